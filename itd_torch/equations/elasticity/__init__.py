"""Linear elasticity, for small strains."""
