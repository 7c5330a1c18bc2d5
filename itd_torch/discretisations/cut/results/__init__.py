"""Fields, integrals and fluxes of a solution on cut cells."""
