"""From checked options to a result: the plan, the fit and its report."""
