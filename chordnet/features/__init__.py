"""Spectra, tuning, chroma and beats."""

from chordnet.features.transforms import CQT, STFT, PooledCQT
from chordnet.features.tuning import estimate_tuning, retune

__all__ = ["CQT", "STFT", "PooledCQT", "estimate_tuning", "retune"]
