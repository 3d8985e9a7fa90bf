"""The run folder: its description, draws, checkpoints, lock and TensorBoard's log."""
