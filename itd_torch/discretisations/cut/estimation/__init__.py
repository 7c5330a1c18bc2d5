"""Where the error is, how large it is, and where the stress peaks."""
