"""The public functions: each checks its arguments, states a problem and runs an analysis."""
