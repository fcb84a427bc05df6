"""The Python entry, criteria, stages, the loop and resuming; ``search`` has grids and sweeps."""
