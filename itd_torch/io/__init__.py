"""Files and pictures for other tools."""
