"""Exact multiplication schemes: the search, the way from floats to fractions, and their files."""
