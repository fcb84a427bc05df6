"""The learned chroma that beats, keys and sections are found from."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.features.rhythm import LogMel, rhythm_features
from chordnet.inference.inputs import load
from chordnet.inference.scoring import score
from chordnet.io.sound.recording import Recording
from chordnet.model.frontends import PITCH_HEADS, Outputs
from chordnet.model.hybrid import Hybrid


class Harmony(NamedTuple):
    """Features that begin with bass and treble NNLS chroma, and logits (T, 12) of root, bass and chroma."""

    frames: Frames
    heads: Outputs

    def profiles(self, edges: np.ndarray) -> Tensor:
        """(N, 12, PROFILES) means between N + 1 ``edges`` in seconds."""
        learned = [self.heads[name].sigmoid() for name in PITCH_HEADS]
        chroma = self.frames.values[:, :24].to(learned[0].device)
        values = torch.cat([*learned, chroma / (3 * chroma.mean() + 1e-3)], 1)
        return means_between(values, self.frames.times, edges).unflatten(1, (-1, 12)).mT


def gives_harmony(model: Hybrid) -> bool:
    """For a model that does not, the bundled one is run beside it."""
    has_heads = set(PITCH_HEADS) <= model.frontend.head_sizes().keys()
    has_chroma = model.spec["features"]["kind"] == "nnls" and model.features.size == 24
    return has_heads and has_chroma and not model.decoder.beat_synchronous


def harmony_of(model: Hybrid, frames: Frames) -> Harmony:
    return Harmony(frames, score(model, [frames.values])[0].outputs)


def read_rhythm_features(model: Hybrid, path: Path) -> Frames:
    """What the rhythm network reads, of an audio or chroma file."""
    song = load(model.features, Recording(path), others={"mel": LogMel()})
    assert isinstance(song.content, Frames)
    return rhythm_features(*harmony_of(model, song.content), song.others.get("mel"))
