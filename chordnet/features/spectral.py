"""Features for neural front ends, which keep the constant-Q spectrum."""

from __future__ import annotations

import torch
from torch import Tensor

from chordnet.errors import within
from chordnet.features.extractor import Extractor
from chordnet.features.nnls import LOWEST_NOTE, NOTES, NNLSChroma
from chordnet.features.spectra import PooledCQT, midi_to_hertz
from chordnet.features.tuning import estimate_tuning, retune

CHROMA_SIZE, CQT_SIZE = 24, 3 * NOTES


class NNLSFeatures(Extractor):
    """Bass and treble NNLS chroma (24), followed with ``cqt`` by the tuned log CQT (252, from A0).

    Precomputed chroma gives the first 24 values alone. ``lookahead`` dates each frame that many seconds
    before the centre of its window, since a chord sounds mostly after its onset. Billboard's chroma does so.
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
    ) -> None:
        super().__init__()
        within("lookahead", lookahead, 0, 0.5)
        self.start = -lookahead
        fmin = midi_to_hertz(LOWEST_NOTE - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=CQT_SIZE)
        self.nnls, self.tuning, self.cqt = NNLSChroma(), tuning, cqt
        # 3 dB an octave, which makes the spectrum of most music roughly level.
        self.register_buffer("emphasis", 2 ** ((torch.arange(CQT_SIZE) - CQT_SIZE / 2) / 72), persistent=False)

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        if self.tuning:
            spectrum = retune(spectrum, estimate_tuning(mean))
        # Floors follow the recording's level, so that gain changes nothing but silence stays empty.
        level = (mean * self.emphasis).mean(-1)[..., None, None]
        chroma = self.nnls(spectrum, 3e-4 * level + 1e-8)
        if not self.cqt:
            return chroma
        spectrum = spectrum * self.emphasis
        loudness = spectrum.mean(-1, keepdim=True) + 0.1 * level + 1e-7
        # Exactly zero would mean "no CQT" to the network, so silence stays just above it.
        return torch.cat([chroma, torch.log1p(2 * spectrum / loudness).clamp_min(1e-6)], -1)

    def of_chroma(self, chroma: Tensor) -> Tensor:
        return chroma


class SemitoneFeatures(Extractor):
    """One value a semitone: in each frame, the strongest of the CQT's three sub-bin combs, peak at 1."""

    def __init__(
        self, *, sample_rate: int = 44100, hop: int = 2048, window: int = 8192, lowest_c: int = 1, octaves: int = 6
    ) -> None:
        super().__init__()
        within("lowest_c", lowest_c, 0, 6, whole=True)
        within("octaves", octaves, 1, 9, whole=True)
        fmin = midi_to_hertz(12 * (lowest_c + 1) - 1 / 3)
        self.spectrum = PooledCQT(sample_rate=sample_rate, hop=hop, window=window, fmin=fmin, bins=36 * octaves)
        self.size = 12 * octaves

    def finish(self, spectrum: Tensor, mean: Tensor) -> Tensor:
        combs = spectrum.unflatten(-1, (-1, 3))
        strongest = combs.sum(-2, keepdim=True).argmax(-1, keepdim=True)
        values = (combs * (strongest == torch.arange(3, device=combs.device))).sum(-1)
        return values / (values.amax(-1, keepdim=True) + 0.01 * mean.amax(-1)[..., None, None] + 1e-7)

    def profile(self, features: Tensor) -> Tensor:
        return features.unflatten(-1, (-1, 12)).sum(-2)
