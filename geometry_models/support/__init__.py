"""Errors, files and checked tensors."""
