"""The loop of solve, estimate and refine, and what all discretisations share in it."""
