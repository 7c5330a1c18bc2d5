"""From a problem and a grid to terms: coefficient fields with their 1D tables."""
