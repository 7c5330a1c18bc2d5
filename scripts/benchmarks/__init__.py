"""Times and memory, for docs/performance.md."""
