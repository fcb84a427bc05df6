"""Scripts that rebuild the bundled models from open data."""
