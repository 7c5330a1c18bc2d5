"""Heat conduction, steady and in time."""
