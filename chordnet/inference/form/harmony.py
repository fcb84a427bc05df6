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
from chordnet.inference.inputs import MEL, load
from chordnet.inference.scoring import network_outputs
from chordnet.io.sound.recording import Recording
from chordnet.model.frontends import PITCH_HEADS, Outputs
from chordnet.model.hybrid import Hybrid

_CHROMA_COLUMNS = 24  # 12 of the bass, then 12 of the treble


class Harmony(NamedTuple):
    """What a chord model hears in one recording.

    Attributes:
        frames: Features (T, D) that begin with bass and treble NNLS chroma.
        heads: The logits (T, 12) of the root, the bass and the chroma.
    """

    frames: Frames
    heads: Outputs

    def profiles(self, edges: np.ndarray) -> Tensor:
        """Average each learned and each input chroma between N + 1 ``edges`` in seconds, giving (N, 12, PROFILES)."""
        values = frame_profiles(self.frames.values, self.heads)
        return by_pitch_class(means_between(values, self.frames.times, edges))


def frame_profiles(features: Tensor, heads: Outputs) -> Tensor:
    """Put each learned chroma of ``heads`` and each input chroma of ``features`` side by side, (T, 12 * PROFILES)."""
    learned = [heads[name].sigmoid() for name in PITCH_HEADS]
    chroma = features[:, :_CHROMA_COLUMNS].to(learned[0].device)
    scaled_chroma = chroma / (3 * chroma.mean() + 1e-3)  # to a mean of a third, about that of a probability
    return torch.cat([*learned, scaled_chroma], 1)


def by_pitch_class(profiles: Tensor) -> Tensor:
    """Rearrange profiles that lie side by side, (N, 12 * PROFILES), as the networks read them: (N, 12, PROFILES)."""
    return profiles.unflatten(1, (-1, 12)).mT


def gives_harmony(model: Hybrid) -> bool:
    """Tell whether a model's own features and outputs make a ``Harmony``. If not, the bundled model runs as well."""
    has_heads = set(PITCH_HEADS) <= model.frontend.head_sizes().keys()
    has_chroma = model.spec["features"]["kind"] in ("nnls", "nnls_onsets") and model.features.size == _CHROMA_COLUMNS
    return has_heads and has_chroma and not model.decoder.beat_synchronous


def harmony_of(model: Hybrid, frames: Frames) -> Harmony:
    """Run a model that ``gives_harmony`` on one recording's features (T, D)."""
    [outputs] = network_outputs(model, [frames.values])
    return Harmony(frames, outputs)


def hear_file(model: Hybrid, path: Path) -> tuple[Harmony, Frames]:
    """Return what a chord ``model`` hears in an audio or chroma file, and the file's ``rhythm_features``."""
    song = load(model.features, Recording(path), others={MEL: LogMel()})
    assert isinstance(song.content, Frames)

    harmony = harmony_of(model, song.content)
    return harmony, rhythm_features(harmony.frames, harmony.heads, song.others.get(MEL))


def read_rhythm_features(model: Hybrid, path: Path) -> Frames:
    """Read an audio or chroma file as ``rhythm_features``, with the chord ``model`` to hear its harmony."""
    _, features = hear_file(model, path)
    return features
