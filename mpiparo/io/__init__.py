"""Reading tensors, and reading and writing results and checkpoints."""
