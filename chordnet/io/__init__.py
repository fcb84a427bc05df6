"""Audio, annotation and result files."""
