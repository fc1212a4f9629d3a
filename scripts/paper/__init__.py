"""Rerun the examples of the PARO paper. See docs/paper.md."""
