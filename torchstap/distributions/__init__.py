"""The laws of a step, for use in your own Pyro models."""

from torchstap.distributions._stap import STAP
from torchstap.distributions._student_step import StudentStep

__all__ = ["STAP", "StudentStep"]
