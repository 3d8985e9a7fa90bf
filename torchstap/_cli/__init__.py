"""The command line. Commands import what is heavy only when they run."""

from torchstap._cli.app import main

__all__ = ["main"]
