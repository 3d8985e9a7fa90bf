"""Everything around a kernel: the loop, the run folder, TensorBoard and the machine."""
