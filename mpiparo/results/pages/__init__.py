"""Results as HTML: for a notebook, and as a report."""
