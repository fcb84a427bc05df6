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


@register("features", "chroma")
class ChromaFeatures(Extractor):
    """Spectrum -> semitones -> compression -> whitening -> harmonic suppression -> pitch classes.

    ``mapping``: ``hard`` gives a bin to the nearest semitone, ``soft`` shares it between the two nearest.
    ``power``: 1 for magnitudes, 2 for energy. ``compression``: g in log(1 + g x), where x has a mean of 1
    over the recording; 0 for none. ``suppression``: the share of each note that is taken from its third
    and (squared) fifth harmonics. ``bass`` adds a bass band before the treble band.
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
        low, high = (round(69 + 12 * math.log2(hertz / 440)) for hertz in (fmin, fmax))
        notes, thirds = np.arange(low, high + 1), low + (np.arange(3 * (high - low + 1)) - 1) / 3
        if one_of("source", source, ("stft", "cqt")) == "cqt":
            self.spectrum = CQT(sample_rate=sample_rate, hop=hop, fmin=midi_to_hertz(thirds[0]), bins=len(thirds))
            pitch, to_thirds = thirds, torch.eye(len(thirds))
        else:
            within("window", window, 16, 1 << 18, whole=True)
            to_thirds = pooling_matrix(440 * 2 ** ((thirds - 69) / 12), 36, sample_rate / window)
            self.spectrum = STFT(sample_rate=sample_rate, hop=hop, window=window, shape=shape, bins=len(to_thirds))
            pitch = 69 + 12 * np.log2(np.maximum(np.arange(len(to_thirds)), 0.01) * sample_rate / window / 440)
        above = notes - notes[:, None]
        treble = np.clip((notes - _BASS_BELOW) / 12 + 0.5, 0, 1)
        buffers = {
            "pitch": pitch,
            "notes": notes,
            "to_thirds": to_thirds,
            "mean": running_mean(len(notes), 13),
            "harmonics": suppression * (above == 19) + suppression**2 * (above == 28),
            "fold": torch.cat([folding(notes, w) for w in ((1 - treble, treble) if bass else (notes > 0,))], 1),
        }
        for name, value in buffers.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float32), persistent=False)
        self.soft = one_of("mapping", mapping, ("hard", "soft")) == "soft"
        self.tuning, self.power, self.compression, self.whitening = tuning, power, compression, whitening
        self.size = 24 if bass else 12

    def detuning(self, mean: Tensor) -> Tensor:
        return estimate_tuning(mean @ self.to_thirds)

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        offset = self.detuning(mean)[..., None, None] if self.tuning else 0.0
        distance = (self.pitch[:, None] - offset - self.notes).abs()
        mapping = (torch.pi / 2 * distance.clamp_max(1)).cos() ** 2 if self.soft else (distance < 0.5).float()
        level = (mean[..., None, :] ** self.power @ mapping).mean(-1, keepdim=True) + 1e-7**self.power
        values = spectrum**self.power @ mapping / level
        if self.compression:
            values = torch.log1p(self.compression * values)
        if self.whitening:
            values = whiten(values, self.mean, 0.01)
        return (values - values @ self.harmonics).relu() @ self.fold

    def of_chroma(self, chroma: Tensor) -> Tensor:
        return chroma[:, -self.size :]
