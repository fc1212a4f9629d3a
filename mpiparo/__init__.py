"""CP decomposition of dense tensors."""
