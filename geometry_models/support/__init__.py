"""Helpers that know no geometry: errors, files, units, and checks and indexing of tensors."""
