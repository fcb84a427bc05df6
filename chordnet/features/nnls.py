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

LOWEST_NOTE = 21  # MIDI, which is A0
NOTES = 84  # up to G#7
CHROMA_SIZE = 24  # a bass and a treble band
CQT_SIZE = 3 * NOTES

_HARMONICS = 20  # of each note in the dictionary
_HARMONIC_DECAY = 0.7  # of each harmonic's amplitude against the one below
_BASS_NOTES = 37  # that the bass band's window spans, from the lowest
_WHITENING_BINS = 19  # the width of the running mean
_RUMBLE_SHARE = 0.01  # the share of a frame's energy, counted from the bottom, that is taken for rumble
_SOLVER_STEPS = 24

# Floors, as shares of the recording's level, so that gain changes nothing but silence stays empty.
_WHITENING_FLOOR = 3e-4
_LOUDNESS_FLOOR = 0.1


def running_mean(bins: int, width: int) -> Tensor:
    """Return the matrix (bins, bins) that averages a spectrum under a Hamming window of an odd ``width`` in bins."""
    distance = np.arange(bins)[:, None] - np.arange(bins)
    hamming = 0.54 + 0.46 * np.cos(2 * np.pi * distance / (width - 1))
    weights = np.where(abs(distance) <= width // 2, hamming, 0)
    return torch.tensor(weights / weights.sum(0), dtype=torch.float32)


def whiten(spectrum: Tensor, mean: Tensor, floor: Tensor | float) -> Tensor:
    """Return how far each bin of (..., bins) stands above its neighbours, in running standard deviations.

    ``mean`` is a matrix from ``running_mean``, and ``floor`` is the least standard deviation.
    """
    excess = spectrum - spectrum @ mean
    return excess.relu() / ((excess * excess) @ mean + floor * floor).sqrt()


def folding(notes: np.ndarray, weights: np.ndarray) -> Tensor:
    """Return the matrix (N, 12) that sums MIDI ``notes`` (N,) by pitch class, each with its weight (N,)."""
    in_pitch_class = notes[:, None] % 12 == np.arange(12)
    return torch.tensor(np.where(in_pitch_class, weights[:, None], 0), dtype=torch.float32)


def _note_dictionary() -> np.ndarray:
    """Return each note's spectrum (CQT_SIZE, NOTES): a raised cosine, one semitone wide, at each harmonic."""
    harmonics = np.arange(1, _HARMONICS + 1)
    peak_bins = 3 * (np.arange(NOTES)[:, None] + 12 * np.log2(harmonics)) + 1
    distance = np.arange(CQT_SIZE)[:, None, None] - peak_bins
    peaks = np.cos(np.pi * np.clip(distance / 3, -0.5, 0.5)) ** 2
    return peaks @ _HARMONIC_DECAY ** (harmonics - 1)


def _band_folding(width: int) -> Tensor:
    """Return the matrix (NOTES, 12) that folds the lowest ``width`` notes under a Hann window."""
    centres = np.arange(NOTES) + 0.5
    window = np.sin(np.pi * np.minimum(centres / width, 1)) ** 2
    return folding(LOWEST_NOTE + np.arange(NOTES), window)


class NNLSChroma(nn.Module):
    """Explains a spectrum as a non-negative sum of harmonic notes, and folds those into bass and treble chroma."""

    mean: Tensor
    dictionary: Tensor
    descent: Tensor
    fold: Tensor
    bandwidth: Tensor

    def __init__(self) -> None:
        super().__init__()
        dictionary = _note_dictionary()
        gram = dictionary.T @ dictionary

        # Nesterov's step size and momentum follow from the extreme eigenvalues.
        smallest, largest = np.linalg.eigvalsh(gram)[[0, -1]]
        self.rate = float(1 / largest)
        self.momentum = float((largest**0.5 - smallest**0.5) / (largest**0.5 + smallest**0.5))

        buffers = {
            "bandwidth": 2 ** (torch.arange(CQT_SIZE) / 36),
            "mean": running_mean(CQT_SIZE, _WHITENING_BINS),
            "dictionary": torch.tensor(dictionary, dtype=torch.float32),
            "descent": torch.tensor(np.eye(NOTES) - gram / largest, dtype=torch.float32),
            "fold": torch.cat([_band_folding(_BASS_NOTES), _band_folding(NOTES)], 1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def activations(self, whitened: Tensor) -> Tensor:
        """Return the strength x (..., 84) of each note in a whitened spectrum y (..., 252).

        It minimises |E x - y| for x >= 0, where E is the dictionary, in a fixed number of steps of Nesterov's
        projected gradient.
        """
        # A gradient step from x goes to x (I - rate E'E) + rate y E, which is ``x @ descent + target``.
        target = (whitened @ self.dictionary * self.rate).reshape(-1, NOTES)
        descent = self.descent
        overshoot = 1 + self.momentum

        notes = target
        extrapolated = target
        for _ in range(_SOLVER_STEPS):
            previous = notes
            notes = torch.addmm(target, extrapolated, descent).relu_()
            extrapolated = previous.lerp(notes, overshoot)
        return notes.view(*whitened.shape[:-1], NOTES)

    def forward(self, spectrum: Tensor, floor: Tensor | float = 1e-9) -> Tensor:
        """Map a tuned spectrum (..., 252), which starts a third of a semitone below A0, to chroma (..., 24).

        ``floor`` is as for ``whiten``.
        """
        # Whitening would blow rumble up into notes, so the lowest bins go until they hold some energy.
        energy_below = (spectrum * spectrum * self.bandwidth).cumsum(-1)
        is_above_rumble = energy_below >= _RUMBLE_SHARE * energy_below[..., -1:]

        whitened = whiten(spectrum * is_above_rumble, self.mean, floor)
        return self.activations(whitened) @ self.fold


@register("features", "nnls")
class NNLSFeatures(Extractor):
    """Bass and treble NNLS chroma (24 values), and after them the tuned log CQT (252 values, from A0).

    Precomputed chroma gives the first 24 values alone.

    Args:
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The STFT's length in samples.
        tuning: Whether the spectrum is moved to A = 440 Hz.
        cqt: Whether the log CQT is included.
        lookahead: Each frame is dated this many seconds before the centre of its window, since a chord sounds mostly
            after its onset. Billboard's chroma does so.
        bass: Without it, the chroma is the treble's 12 values.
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
        self.start = -lookahead
        self.size = CHROMA_SIZE if bass else 12
        self.tuning = tuning
        self.cqt = cqt

        fmin = midi_to_hertz(LOWEST_NOTE - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=CQT_SIZE)
        self.nnls = NNLSChroma()

        # 3 dB an octave, which makes the spectrum of most music roughly level.
        emphasis = 2 ** ((torch.arange(CQT_SIZE) - CQT_SIZE / 2) / 72)
        self.register_buffer("emphasis", emphasis, persistent=False)

    def groups(self) -> dict[str, int]:
        """Return the widths of the chroma and, if it is included, of the CQT."""
        if self.cqt:
            return {"chroma": self.size, "cqt": CQT_SIZE}
        return {"chroma": self.size}

    def detuning(self, mean: Tensor) -> Tensor:
        """Estimate the tuning (...) in semitones above A = 440 Hz, from the mean spectrum (..., 252)."""
        return estimate_tuning(mean)

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Map a spectrum (..., T, 252) and its mean over time to (..., T, size), or size + 252 with the CQT."""
        if self.tuning:
            spectrum = retune(spectrum, self.detuning(mean))

        level = (mean * self.emphasis).mean(-1)[..., None, None]
        both_bands = self.nnls(spectrum, _WHITENING_FLOOR * level + 1e-8)
        chroma = self.of_chroma(both_bands)
        if not self.cqt:
            return chroma

        spectrum = spectrum * self.emphasis
        loudness = spectrum.mean(-1, keepdim=True) + _LOUDNESS_FLOOR * level + 1e-7
        # Exactly zero would mean "no CQT" to the network, so silence stays just above it.
        log_cqt = torch.log1p(2 * spectrum / loudness).clamp_min(1e-6)
        return torch.cat([chroma, log_cqt], -1)

    def of_chroma(self, chroma: Tensor) -> Tensor:
        """Take both bands of chroma (..., 24), or the treble band alone without ``bass``."""
        return chroma[..., -self.size :]
