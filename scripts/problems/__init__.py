"""Problems with known solutions, which the tests use too."""
