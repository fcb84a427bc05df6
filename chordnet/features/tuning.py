"""Tuning, on spectra with three bins a semitone: flat, in tune at A = 440 Hz, and sharp."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def estimate_tuning(mean_spectrum: Tensor) -> Tensor:
    """Estimate the offset (...) in semitones, from -0.5 to 0.5, from a spectrum (..., bins) averaged over time.

    It is the phase of the spectrum's ripple with a period of one semitone. Taking the second difference
    first keeps the spectral slope from pulling it to one side.
    """
    compressed = (mean_spectrum + 1e-20).sqrt()
    ripple = 2 * compressed[..., 1:-1] - compressed[..., :-2] - compressed[..., 2:]

    angle = torch.arange(ripple.shape[-1], device=ripple.device) * (2 * torch.pi / 3)
    imaginary = (ripple * angle.sin()).sum(-1)
    real = (ripple * angle.cos()).sum(-1)
    return torch.atan2(imaginary, real + 1e-12) / (2 * torch.pi)


def retune(spectrum: Tensor, tuning: Tensor) -> Tensor:
    """Move a spectrum (..., T, bins) down by ``tuning`` (...) semitones, by linear interpolation."""
    bins = spectrum.shape[-1]
    shift = 3 * tuning[..., None, None]  # in bins; half a semitone reaches into the second neighbour
    padded = functional.pad(spectrum, (2, 2))

    result = spectrum * (1 - shift.abs()).clamp_min(0)
    for offset in (-2, -1, 1, 2):
        neighbour = padded[..., 2 + offset : 2 + offset + bins]
        weight = (1 - (shift - offset).abs()).clamp_min(0)
        result = result + neighbour * weight
    return result
