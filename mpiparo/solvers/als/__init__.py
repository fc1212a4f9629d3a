"""Alternating least squares: one sweep, and three rules for its steps."""
