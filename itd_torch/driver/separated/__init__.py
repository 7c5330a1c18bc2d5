"""Solutions over a span of time or ranges of parameters, as short sums of modes."""
