"""From a weak form to quadrature weights and loads on each leaf of the tree."""
