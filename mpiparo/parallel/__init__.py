"""MPI's plumbing: processes, nodes and their resources. Only this package imports mpi4py."""
