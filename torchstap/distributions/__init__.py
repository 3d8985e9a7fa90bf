"""The STAP distribution, for use in your own Pyro models."""

from torchstap.distributions._stap import STAP

__all__ = ["STAP"]
