"""Immersions: how a weak form is integrated over a solid and its boundary."""
