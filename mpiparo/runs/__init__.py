"""Whole runs: check the request, place the data, solve, and report."""

import logging

# Process 0 tells here how it read the input and what it chose. The command line listens.
log = logging.getLogger("mpiparo")
