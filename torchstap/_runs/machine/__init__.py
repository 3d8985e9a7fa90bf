"""Devices, memory, signals and processes."""
