"""Files of surfaces."""
