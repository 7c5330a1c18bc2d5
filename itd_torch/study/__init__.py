"""Studies, and the reading of problems from plain data, which the command shares with them."""
