"""The key of a recording, and chords spelt for it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn import functional

from chordnet.features.extractor import Frames
from chordnet.inference.form.harmony import Harmony
from chordnet.inference.paths import steady_paths
from chordnet.inference.scoring import padded
from chordnet.model.form import KeyNetwork
from chordnet.model.hybrid import Hybrid
from chordnet.theory import keys
from chordnet.theory.keys import Key, longest_key
from chordnet.theory.segments import Segment, path_segments, runs

KEY_STEP = 0.75  # the seconds that the key network takes as one step
KEY_CHANGE_COST = 40.0  # nats
_KEY_NAMES = [str(Key.from_number(number)) for number in range(24)]
# A major key and its relative minor have one signature, and so the same number here.
_SIGNATURES = np.array([Key.from_number(number).steps_to_home for number in range(24)])


def local_keys(key_path: Tensor, frames: Frames) -> list[Segment]:
    """Turn each frame's key number (T,) into segments that are labelled like ``F# minor``."""
    return path_segments(key_path.cpu().numpy(), frames.edges, _KEY_NAMES)


def _without_relative_flips(path: np.ndarray, log_probabilities: np.ndarray) -> np.ndarray:
    """Give each stretch of one key signature a single key: the major or its relative minor, whichever is likelier.

    The two have the same notes, so the network leans to whichever tonic chord a passage dwells on, where a listener
    keeps the key. A higher cost for this one change would not do, as the path then goes round it by a third key.
    """
    steady = path.copy()
    for first, after in runs(_SIGNATURES[path]):
        visited = np.unique(path[first:after])
        totals = log_probabilities[first:after, visited].sum(0)
        steady[first:after] = visited[totals.argmax()]
    return steady


def _key_paths(log_probabilities: Tensor, lengths: Tensor | None, change_cost: float) -> list[np.ndarray]:
    """Each song's key numbers (T,), from the log probabilities (B, T, 24) of the keys."""
    # So few steps are not worth loading the CPU's kernels for.
    backend = "torch" if log_probabilities.device.type == "cpu" else None
    paths = steady_paths(log_probabilities / change_cost, lengths, backend)  # in its unit, a change costs 1

    rows = zip(paths.cpu().numpy(), log_probabilities.detach().cpu().numpy(), strict=True)
    return [_without_relative_flips(path[path >= 0], own) for path, own in rows]


def decode_keys(log_probabilities: Tensor, change_cost: float = KEY_CHANGE_COST) -> np.ndarray:
    """Decode each step's key number (T,) from the log probabilities (T, 24) of the keys.

    A modulation costs ``change_cost`` nats, and none leads straight from a key to its relative.
    """
    [path] = _key_paths(log_probabilities[None], None, change_cost)
    return path


def step_edges(duration: float) -> np.ndarray:
    """The times between the key network's steps, in seconds."""
    steps = max(1, round(duration / KEY_STEP))
    return np.linspace(0, duration, steps + 1)


def learned_keys_of_songs(
    network: KeyNetwork, songs: Sequence[Harmony], change_cost: float = KEY_CHANGE_COST
) -> list[list[Segment]]:
    """``learned_keys`` for several songs, which go through the network and the HMM together."""
    edges = [step_edges(song.frames.duration) for song in songs]
    profiles, lengths = padded([song.profiles(own) for song, own in zip(songs, edges, strict=True)])

    paths = _key_paths(network(profiles, lengths).log_softmax(2), lengths, change_cost)
    return [path_segments(path, own, _KEY_NAMES) for path, own in zip(paths, edges, strict=True)]


def learned_keys(network: KeyNetwork, harmony: Harmony, change_cost: float = KEY_CHANGE_COST) -> list[Segment]:
    """Find segments like those of ``local_keys`` with the key network. A modulation costs ``change_cost`` nats."""
    [segments] = learned_keys_of_songs(network, [harmony], change_cost)
    return segments


def global_key(model: Hybrid, frames: Frames, segments: list[Segment], spans: list[Segment]) -> Key | None:
    """Return the key of a whole recording, or None if it has no chords.

    Args:
        model: Where its ``decoder.key`` names a profile, the mean chroma is matched with that.
        frames: The model's features (T, D).
        segments: The chords, which decide if nothing else does.
        spans: The local keys, if any were found. Without a profile, the one that lasts longest is taken.
    """
    key_of_chords = keys.key_of_chords(segments)
    if key_of_chords is None:
        return None

    if model.decoder.key in keys.PROFILES:
        chroma = model.features.profile(frames.values)
        mean_chroma = functional.normalize(chroma, p=1).mean(0)
        scores = keys.profile_scores(mean_chroma.cpu().numpy(), model.decoder.key)
        return Key.from_number(int(scores.argmax()))

    return longest_key(spans) if spans else key_of_chords


def spelt(segments: Sequence[Segment], key: Key | None, spans: Sequence[Segment]) -> list[Segment]:
    """Spell each chord for the local key at its middle, from ``spans``, or for ``key`` where there is none."""
    result = []
    for segment in segments:
        local_key = keys.key_at(spans, (segment.start + segment.end) / 2)
        label = keys.spell(segment.label, local_key or key)
        result.append(segment._replace(label=label))
    return result
