"""The model with a fixed number of states, which all animals have in common."""
