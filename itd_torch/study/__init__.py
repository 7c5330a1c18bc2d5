"""Study files: many cases, one table."""
