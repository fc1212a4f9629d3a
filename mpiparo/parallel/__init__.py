"""Processes, nodes and distributed tensors. Only this package imports mpi4py."""
