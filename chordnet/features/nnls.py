"""NNLS chroma, after Mauch and Dixon (2010).

The tuned spectrum is whitened along frequency and explained as a non-negative sum of harmonic notes. The
notes are then folded into a bass and a treble chroma.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

LOWEST_NOTE, NOTES = 21, 84  # A0 to G#7
_DECAY = 0.7  # of each harmonic's amplitude against the one below
_ROLL_ON = 0.01
_STEPS = 24


def running_mean(bins: int, width: int) -> Tensor:
    """(bins, bins) that averages under a Hamming window of odd ``width``."""
    distance = np.arange(bins)[:, None] - np.arange(bins)
    weights = (0.54 + 0.46 * np.cos(2 * np.pi * distance / (width - 1))) * (abs(distance) <= width // 2)
    return torch.tensor(weights / weights.sum(0), dtype=torch.float32)


def whiten(spectrum: Tensor, mean: Tensor, floor: Tensor | float) -> Tensor:
    """How far each bin stands above its neighbours, in running standard deviations."""
    excess = spectrum - spectrum @ mean
    return excess.relu() / ((excess * excess) @ mean + floor * floor).sqrt()


def folding(notes: np.ndarray, weights: np.ndarray) -> Tensor:
    """(len(notes), 12) that sums weighted MIDI notes by pitch class."""
    return torch.tensor((notes[:, None] % 12 == np.arange(12)) * weights[:, None], dtype=torch.float32)


class NNLSChroma(nn.Module):
    """From a tuned spectrum (..., 252) that starts a third of a semitone below A0, to chroma (..., 24)."""

    mean: Tensor
    dictionary: Tensor
    descent: Tensor
    fold: Tensor
    bandwidth: Tensor

    def __init__(self) -> None:
        super().__init__()
        harmonics = np.arange(1, 21)
        peaks = 3 * (np.arange(NOTES)[:, None] + 12 * np.log2(harmonics)) + 1
        distance = np.arange(3 * NOTES)[:, None, None] - peaks
        dictionary = (np.cos(np.pi * np.clip(distance / 3, -0.5, 0.5)) ** 2) @ _DECAY ** (harmonics - 1)
        gram = dictionary.T @ dictionary
        smallest, largest = np.linalg.eigvalsh(gram)[[0, -1]]
        self.rate = float(1 / largest)
        self.momentum = float((largest**0.5 - smallest**0.5) / (largest**0.5 + smallest**0.5))
        place = np.arange(NOTES) + 0.5
        bands = [np.sin(np.pi * np.minimum(place / width, 1)) ** 2 for width in (37, NOTES)]
        buffers = {
            "bandwidth": 2 ** (torch.arange(3 * NOTES) / 36),
            "mean": running_mean(3 * NOTES, 19),
            "dictionary": torch.tensor(dictionary, dtype=torch.float32),
            "descent": torch.tensor(np.eye(NOTES) - gram / largest, dtype=torch.float32),
            "fold": torch.cat([folding(LOWEST_NOTE + np.arange(NOTES), band) for band in bands], 1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def activations(self, whitened: Tensor) -> Tensor:
        """Solve min |E x - y| for x >= 0 by Nesterov's projected gradient, in a fixed number of steps."""
        target = whitened @ self.dictionary * self.rate
        notes = ahead = target
        for _ in range(_STEPS):
            previous, notes = notes, (ahead @ self.descent + target).relu()
            ahead = notes + self.momentum * (notes - previous)
        return notes

    def forward(self, spectrum: Tensor, floor: Tensor | float = 1e-9) -> Tensor:
        # Whitening would blow rumble up into notes, so the lowest bins go until they hold some energy.
        energy = (spectrum * spectrum * self.bandwidth).cumsum(-1)
        spectrum = spectrum * (energy >= _ROLL_ON * energy[..., -1:])
        return self.activations(whiten(spectrum, self.mean, floor)) @ self.fold
