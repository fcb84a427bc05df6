"""Classical chroma, from the STFT or the CQT."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from chordnet.errors import one_of, within
from chordnet.features.extractor import Extractor
from chordnet.features.nnls import folding, running_mean, whiten
from chordnet.features.transforms import CQT, STFT, midi_to_hertz, pooling_matrix
from chordnet.features.tuning import estimate_tuning
from chordnet.registry import register

_BASS_BELOW = 55  # MIDI; the bands cross over in the octave around it
_THIRD_HARMONIC = 19  # semitones above a note
_FIFTH_HARMONIC = 28
_WHITENING_NOTES = 13  # the width of the running mean
_WHITENING_FLOOR = 0.01


def _nearest_note(hertz: float) -> int:
    return round(69 + 12 * math.log2(hertz / 440))


def _stft_pitches(bins: int, sample_rate: int, window: int) -> np.ndarray:
    """Return the MIDI pitch of each of an STFT's first bins. Bin 0, at 0 Hz, is put far below any note."""
    hertz = np.maximum(np.arange(bins), 0.01) * sample_rate / window
    return 69 + 12 * np.log2(hertz / 440)


def _harmonic_shares(notes: np.ndarray, suppression: float) -> np.ndarray:
    """Return the share (notes, notes) of the row's note that is taken from the column's."""
    interval = notes - notes[:, None]
    shares = np.zeros(interval.shape)
    shares[interval == _THIRD_HARMONIC] = suppression
    shares[interval == _FIFTH_HARMONIC] = suppression**2
    return shares


def _band_folding(notes: np.ndarray, bass: bool) -> Tensor:
    """Return the matrix from notes to one band (notes, 12), or to a bass and a treble band (notes, 24)."""
    if not bass:
        return folding(notes, np.ones(len(notes)))
    treble = np.clip((notes - _BASS_BELOW) / 12 + 0.5, 0, 1)
    return torch.cat([folding(notes, 1 - treble), folding(notes, treble)], 1)


@register("features", "chroma")
class ChromaFeatures(Extractor):
    """Chroma from a spectrum: its bins are summed into notes, compressed, whitened, rid of harmonics, and folded.

    Args:
        source: The spectrum, ``stft`` or ``cqt``.
        sample_rate: In Hz.
        hop: The samples between frames.
        window: The STFT's length in samples.
        shape: The STFT's window, ``hann`` or ``hamming``.
        fmin: The lowest note, in Hz.
        fmax: The highest note, in Hz.
        mapping: ``hard`` gives a bin to the nearest semitone, and ``soft`` shares it between the two nearest.
        tuning: Whether the notes follow the recording's estimated tuning.
        power: 1 for magnitudes, 2 for energy.
        compression: g in log(1 + g x), where x has a mean of 1 over the recording; 0 for none.
        whitening: Whether each note is measured against its neighbours.
        suppression: The share of each note that is taken from its third harmonic. Its square is taken from the fifth.
        bass: Whether a bass band comes before the treble band.
    """

    pitch: Tensor
    notes: Tensor
    to_thirds: Tensor
    mean: Tensor
    harmonics: Tensor
    fold: Tensor

    def __init__(
        self,
        *,
        source: str = "stft",
        sample_rate: int = 11025,
        hop: int = 1024,
        window: int = 2048,
        shape: str = "hann",
        fmin: float = 65.0,
        fmax: float = 2100.0,
        mapping: str = "hard",
        tuning: bool = True,
        power: float = 2.0,
        compression: float = 0.0,
        whitening: bool = False,
        suppression: float = 0.0,
        bass: bool = False,
    ) -> None:
        super().__init__()
        within("fmin", fmin, 20)
        within("fmax", fmax, 2 * fmin, 0.45 * sample_rate)
        within("power", power, 0.1, 4)
        within("compression", compression, 0)
        within("suppression", suppression, 0, 1)

        lowest = _nearest_note(fmin)
        notes = np.arange(lowest, _nearest_note(fmax) + 1)
        # The MIDI pitches of three bins for each note: flat, in tune and sharp. The tuning is estimated on these.
        thirds = lowest + (np.arange(3 * len(notes)) - 1) / 3

        if one_of("source", source, ("stft", "cqt")) == "cqt":
            self.spectrum = CQT(sample_rate=sample_rate, hop=hop, fmin=midi_to_hertz(thirds[0]), bins=len(thirds))
            to_thirds = torch.eye(len(thirds))
            pitch = thirds
        else:
            within("window", window, 16, 1 << 18, whole=True)
            thirds_hertz = 440 * 2 ** ((thirds - 69) / 12)
            to_thirds = pooling_matrix(thirds_hertz, bins_per_octave=36, spacing=sample_rate / window)
            self.spectrum = STFT(sample_rate=sample_rate, hop=hop, window=window, shape=shape, bins=len(to_thirds))
            pitch = _stft_pitches(len(to_thirds), sample_rate, window)

        buffers = {
            "pitch": pitch,
            "notes": notes,
            "to_thirds": to_thirds,
            "mean": running_mean(len(notes), _WHITENING_NOTES),
            "harmonics": _harmonic_shares(notes, suppression),
            "fold": _band_folding(notes, bass),
        }
        for name, value in buffers.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float32), persistent=False)

        self.soft = one_of("mapping", mapping, ("hard", "soft")) == "soft"
        self.tuning = tuning
        self.power = power
        self.compression = compression
        self.whitening = whitening
        self.size = 24 if bass else 12

    def detuning(self, mean: Tensor) -> Tensor:
        """Estimate the tuning (...) in semitones above A = 440 Hz, from the mean spectrum (..., bins)."""
        return estimate_tuning(mean @ self.to_thirds)

    def _bins_to_notes(self, mean: Tensor) -> Tensor:
        """Return the weight (..., bins, notes) of each bin in each note, at the recording's tuning."""
        offset = self.detuning(mean)[..., None, None] if self.tuning else 0.0
        distance = (self.pitch[:, None] - offset - self.notes).abs()
        if self.soft:
            return (torch.pi / 2 * distance.clamp_max(1)).cos() ** 2
        return (distance < 0.5).float()

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        """Map a spectrum (..., T, bins) and its mean over time (..., bins) to chroma (..., T, size)."""
        to_notes = self._bins_to_notes(mean)
        mean_notes = mean[..., None, :] ** self.power @ to_notes
        level = mean_notes.mean(-1, keepdim=True) + 1e-7**self.power
        notes = spectrum**self.power @ to_notes / level

        if self.compression:
            notes = torch.log1p(self.compression * notes)
        if self.whitening:
            notes = whiten(notes, self.mean, _WHITENING_FLOOR)
        fundamentals = (notes - notes @ self.harmonics).relu()
        return fundamentals @ self.fold

    def of_chroma(self, chroma: Tensor) -> Tensor:
        """Take the treble band of precomputed chroma (T, 24), or both bands with ``bass``."""
        return chroma[:, -self.size :]
