"""Hamiltonian Monte Carlo for a batch of chains. It knows a model only as a log density with its gradient."""
