"""The methods, one to a file, and their constraints. They see a tensor of unit norm."""
