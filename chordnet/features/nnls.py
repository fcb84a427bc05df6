"""NNLS chroma, after Mauch and Dixon (2010).

The tuned spectrum is whitened along frequency and explained as a non-negative sum of harmonic notes. The
notes are then folded into a bass and a treble chroma.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chordnet.errors import within
from chordnet.features.extractor import Extractor
from chordnet.features.transforms import PooledCQT, midi_to_hertz
from chordnet.features.tuning import estimate_tuning, retune
from chordnet.registry import register

LOWEST_NOTE, NOTES = 21, 84  # A0 to G#7
CHROMA_SIZE, CQT_SIZE = 24, 3 * NOTES
_DECAY = 0.7  # of each harmonic's amplitude against the one below
_ROLL_ON = 0.01  # the share of a frame's energy, counted from the bottom, that is taken for rumble
_STEPS = 24  # of the solver
# Floors, as shares of the recording's level, so that gain changes nothing but silence stays empty.
_WHITENING_FLOOR, _LOUDNESS_FLOOR = 3e-4, 0.1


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
        target = (whitened @ self.dictionary * self.rate).reshape(-1, NOTES)
        notes = ahead = target
        descent, onward = self.descent, 1 + self.momentum
        for _ in range(_STEPS):
            previous, notes = notes, torch.addmm(target, ahead, descent).relu_()
            ahead = previous.lerp(notes, onward)
        return notes.view(*whitened.shape[:-1], NOTES)

    def forward(self, spectrum: Tensor, floor: Tensor | float = 1e-9) -> Tensor:
        # Whitening would blow rumble up into notes, so the lowest bins go until they hold some energy.
        energy = (spectrum * spectrum * self.bandwidth).cumsum(-1)
        spectrum = spectrum * (energy >= _ROLL_ON * energy[..., -1:])
        return self.activations(whiten(spectrum, self.mean, floor)) @ self.fold


@register("features", "nnls")
class NNLSFeatures(Extractor):
    """Bass and treble NNLS chroma (24), followed with ``cqt`` by the tuned log CQT (252, from A0).

    Precomputed chroma gives the first 24 values alone. ``lookahead`` dates each frame that many seconds
    before the centre of its window, since a chord sounds mostly after its onset. Billboard's chroma does so.
    Without ``bass``, the chroma is the treble's 12 values.
    """

    size = CHROMA_SIZE
    emphasis: Tensor

    def __init__(
        self,
        *,
        sample_rate: int = 11025,
        hop: int = 1024,
        window: int = 4096,
        tuning: bool = True,
        cqt: bool = True,
        lookahead: float = 0.0,
        bass: bool = True,
    ) -> None:
        super().__init__()
        within("lookahead", lookahead, 0, 0.5)
        self.start, self.size = -lookahead, CHROMA_SIZE if bass else 12
        fmin = midi_to_hertz(LOWEST_NOTE - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=CQT_SIZE)
        self.nnls, self.tuning, self.cqt = NNLSChroma(), tuning, cqt
        # 3 dB an octave, which makes the spectrum of most music roughly level.
        self.register_buffer("emphasis", 2 ** ((torch.arange(CQT_SIZE) - CQT_SIZE / 2) / 72), persistent=False)

    def groups(self) -> dict[str, int]:
        return {"chroma": self.size, "cqt": CQT_SIZE} if self.cqt else {"chroma": self.size}

    def detuning(self, mean: Tensor) -> Tensor:
        return estimate_tuning(mean)

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        if self.tuning:
            spectrum = retune(spectrum, self.detuning(mean))
        level = (mean * self.emphasis).mean(-1)[..., None, None]
        chroma = self.of_chroma(self.nnls(spectrum, _WHITENING_FLOOR * level + 1e-8))
        if not self.cqt:
            return chroma
        spectrum = spectrum * self.emphasis
        loudness = spectrum.mean(-1, keepdim=True) + _LOUDNESS_FLOOR * level + 1e-7
        # Exactly zero would mean "no CQT" to the network, so silence stays just above it.
        return torch.cat([chroma, torch.log1p(2 * spectrum / loudness).clamp_min(1e-6)], -1)

    def of_chroma(self, chroma: Tensor) -> Tensor:
        return chroma[..., -self.size :]
