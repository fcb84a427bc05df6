"""The key of a recording, and chords spelt for it."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from chordnet.features.extractor import Frames
from chordnet.model.hybrid import Hybrid
from chordnet.theory import keys
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, path_segments

_NAMES = [str(Key.from_number(number)) for number in range(24)]


def local_keys(key_path: Tensor, frames: Frames) -> list[Segment]:
    """Segments labelled like ``F# minor``, from each frame's key number."""
    return path_segments(key_path.cpu().numpy(), frames.edges, _NAMES)


def global_key(model: Hybrid, frames: Frames, segments: list[Segment], spans: list[Segment]) -> Key | None:
    key = keys.key_of_chords(segments)
    if key is not None and model.decoder.key != "chords":
        chroma = torch.nn.functional.normalize(model.features.profile(frames.values), 1).mean(0)
        return Key.from_number(int(keys.profile_scores(chroma.cpu().numpy(), model.decoder.key).argmax()))
    if key is not None and spans:
        names = sorted({k.label for k in spans})
        return Key.parse(max(names, key=lambda name: sum(k.end - k.start for k in spans if k.label == name)))
    return key


def spelt(segments: Sequence[Segment], key: Key | None, spans: Sequence[Segment]) -> list[Segment]:
    return [s._replace(label=keys.spell(s.label, keys.key_at(spans, (s.start + s.end) / 2) or key)) for s in segments]
