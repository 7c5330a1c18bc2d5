"""Errors, for docs/accuracy.md and docs/paper.md."""
