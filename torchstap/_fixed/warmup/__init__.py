"""The search for the best mode, and the tuning of the sampler. Nothing here keeps the posterior."""
