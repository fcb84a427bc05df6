"""Scripts that rebuild the manual's tables of accuracy."""
