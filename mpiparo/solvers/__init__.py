"""The CP solvers and the one loop that drives them. They see a tensor of unit norm."""
