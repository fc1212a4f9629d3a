"""What solvers see: a tensor cut among the processes, in one of several kinds."""
