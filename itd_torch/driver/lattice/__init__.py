"""Problems on lattices, and on one period of them."""
