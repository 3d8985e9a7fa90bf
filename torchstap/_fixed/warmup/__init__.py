"""The search for the best mode. Nothing here keeps the posterior."""
