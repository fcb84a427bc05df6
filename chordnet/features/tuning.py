"""Tuning, on spectra with three bins a semitone: flat, in tune at A = 440 Hz, and sharp."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

STANDARD_TUNING = 440.0  # Hz, of the A above middle C


def estimate_tuning(mean_spectrum: Tensor) -> Tensor:
    """The offset in semitones, from -0.5 to 0.5, given a spectrum (..., bins) averaged over time.

    It is the phase of the spectrum's ripple with a period of one semitone. Taking the second difference
    first keeps the spectral slope from pulling it to one side.
    """
    root = (mean_spectrum + 1e-20).sqrt()
    ripple = 2 * root[..., 1:-1] - root[..., :-2] - root[..., 2:]
    angle = torch.arange(ripple.shape[-1], device=ripple.device) * (2 * torch.pi / 3)
    return torch.atan2((ripple * angle.sin()).sum(-1), (ripple * angle.cos()).sum(-1) + 1e-12) / (2 * torch.pi)


def retune(spectrum: Tensor, tuning: Tensor) -> Tensor:
    """Move a spectrum (..., T, bins) down by ``tuning`` (...) semitones, by linear interpolation."""
    bins, shift = spectrum.shape[-1], 3 * tuning[..., None, None]
    padded = functional.pad(spectrum, (2, 2))
    result = spectrum * (1 - shift.abs()).clamp_min(0)
    for offset in (-2, -1, 1, 2):
        result = result + padded[..., 2 + offset : 2 + offset + bins] * (1 - (shift - offset).abs()).clamp_min(0)
    return result
