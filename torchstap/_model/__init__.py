"""The model: its data, priors and draws. NumPy records, and the density in torch."""
