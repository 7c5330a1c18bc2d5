"""Arrays on tensor grids, in full or in low rank, and ways to compress them."""
