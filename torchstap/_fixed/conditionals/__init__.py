"""The moves of a sweep. Each keeps the posterior."""
