"""The key of a recording, and chords spelt for it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from chordnet.features.extractor import Frames
from chordnet.inference.form.harmony import Harmony
from chordnet.inference.paths import steady_paths
from chordnet.model.form import KeyNetwork
from chordnet.model.hybrid import Hybrid
from chordnet.theory import keys
from chordnet.theory.keys import Key, longest_key
from chordnet.theory.segments import Segment, path_segments

KEY_STEP = 0.75  # seconds
KEY_CHANGE_COST = 40.0  # nats
_NAMES = [str(Key.from_number(number)) for number in range(24)]


def local_keys(key_path: Tensor, frames: Frames) -> list[Segment]:
    """Segments labelled like ``F# minor``, from each frame's key number."""
    return path_segments(key_path.cpu().numpy(), frames.edges, _NAMES)


def learned_keys(network: KeyNetwork, harmony: Harmony, change_cost: float = KEY_CHANGE_COST) -> list[Segment]:
    """As ``local_keys``, by the key network and an HMM in which a modulation costs ``change_cost`` nats."""
    duration = harmony.frames.duration
    edges = np.linspace(0, duration, max(1, round(duration / KEY_STEP)) + 1)
    scores = network(harmony.profiles(edges)[None]).log_softmax(2)
    return path_segments(steady_paths(scores / change_cost, None, "torch")[0].cpu().numpy(), edges, _NAMES)


def global_key(model: Hybrid, frames: Frames, segments: list[Segment], spans: list[Segment]) -> Key | None:
    key = keys.key_of_chords(segments)
    if key is not None and model.decoder.key in keys.PROFILES:
        chroma = torch.nn.functional.normalize(model.features.profile(frames.values), 1).mean(0)
        return Key.from_number(int(keys.profile_scores(chroma.cpu().numpy(), model.decoder.key).argmax()))
    if key is not None and spans:
        return longest_key(spans)
    return key


def spelt(segments: Sequence[Segment], key: Key | None, spans: Sequence[Segment]) -> list[Segment]:
    return [s._replace(label=keys.spell(s.label, keys.key_at(spans, (s.start + s.end) / 2) or key)) for s in segments]
