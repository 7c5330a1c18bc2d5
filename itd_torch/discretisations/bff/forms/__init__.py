"""The weak form of u = Phi v + g, as coefficient fields on a tensor grid."""
