"""Files and pictures of solutions: the stored solution, and the formats of other tools."""
