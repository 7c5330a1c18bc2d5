"""Optimisation by gradients through a solve."""
