"""Cut cells: weights from the clipped surface, for any conditions and materials."""
