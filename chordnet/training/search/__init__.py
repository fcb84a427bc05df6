"""Grids and sweeps over hyperparameters."""
