"""Stages, the loop, resuming and sweeps."""
