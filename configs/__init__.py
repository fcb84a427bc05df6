"""Hydra config groups, installed as ``chordnet.configs``."""
