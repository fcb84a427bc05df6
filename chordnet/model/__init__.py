"""Front ends, musical priors, the hybrid that joins them, and its file."""
