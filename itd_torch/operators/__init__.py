"""Terms, assembled or compressed into what a solver multiplies by."""
