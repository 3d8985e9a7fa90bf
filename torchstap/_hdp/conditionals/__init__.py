"""The moves without which the chains could not reach every value of some unknown."""
