"""The start, and the search for a good mode. Nothing here keeps the posterior, or runs after warm-up."""
