"""The graph's keys, and its labels spelt for them. Keys are numbered as ``Key.number`` has them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import functional

from chordnet.export.graph.builder import Value
from chordnet.export.graph.network import Heard
from chordnet.export.graph.paths import switching_path
from chordnet.export.graph.sequences import Segments, means_between, one_hot, path_segments, runs, sums_between
from chordnet.export.graph.tracing import Tracer, rows
from chordnet.inference.form.harmony import by_pitch_class, frame_profiles
from chordnet.inference.form.keys import KEY_CHANGE_COST, KEY_STEP
from chordnet.model.form import PROFILES, load_form_model
from chordnet.theory import keys
from chordnet.theory.keys import Key
from chordnet.theory.symbols import to_symbol

_KEYS = [Key.from_number(number) for number in range(24)]
_NEVER = -1e30  # the score of a key that cannot be chosen


def key_names(numbers: Value) -> Value:
    """The names, such as ``F# minor``, of key numbers of any shape. The number -1 gives an empty text."""
    return numbers.graph.value([*map(str, _KEYS), ""], object)[numbers]


def _profiles_between(tracer: Tracer, harmony: Heard, edges: Value) -> Value:
    """Follows ``Harmony.profiles``: the means (N, 12 * PROFILES) between ``edges`` (N + 1,) in seconds."""

    def profiles_of(features: Tensor, outputs: Tensor) -> Tensor:
        return frame_profiles(features, harmony.model.frontend.named(outputs))

    by_frame = tracer.call("the key network", profiles_of, harmony.features, harmony.outputs)

    # The first and last steps also take any frames beyond them, and a step with no frame takes the next one.
    frames = harmony.timing.frames
    bounds = tracer.graph.join([0], harmony.timing.frames_before(edges[1:-1]), frames.reshape(1))
    first = bounds[:-1].at_most(frames - 1)
    return means_between(by_frame, first, bounds[1:].at_least(first + 1))


def _without_relative_flips(path: Value, log_probabilities: Value) -> Value:
    """Give each stretch of one key signature a single key: of those that it visits, the likeliest."""
    signatures = path.graph.value([key.steps_to_home for key in _KEYS], np.int64)
    first, last, run_of_step = runs(signatures[path])

    is_visited = sums_between(one_hot(path, len(_KEYS)), first, last) > 0
    totals = sums_between(log_probabilities, first, last)
    return totals.where(is_visited, _NEVER).argmax(1)[run_of_step]


def decode_keys(log_probabilities: Value) -> Value:
    """Follows ``form.keys.decode_keys``: each step's key (N,), from the keys' log probabilities (N, 24)."""
    path = switching_path(log_probabilities / KEY_CHANGE_COST, len(_KEYS), 1.0)
    return _without_relative_flips(path, log_probabilities)


def learned_keys(tracer: Tracer, harmony: Heard) -> Segments:
    """Follows ``form.keys.learned_keys``: the local keys that the key network finds in what a model has heard."""
    graph = tracer.graph
    network = tracer.adopt(load_form_model().keys)

    duration = harmony.timing.duration
    steps = (duration / KEY_STEP).apply("Round").at_least(1)
    starts = graph.arange(steps.astype(np.int64)).astype(np.float64) * (duration / steps)
    edges = graph.join(starts, duration.reshape(1))

    def log_probabilities_of(profiles: Tensor) -> Tensor:
        return network(by_pitch_class(profiles)[None])[0].log_softmax(1)

    profiles = _profiles_between(tracer, harmony, edges)
    log_probabilities = tracer.call("the key network", log_probabilities_of, rows(profiles, 12 * PROFILES))
    return path_segments(decode_keys(log_probabilities), edges)


def key_of_profile(tracer: Tracer, heard: Heard) -> Value:
    """The key whose profile, of the kind that the decoder names, correlates best with the mean chroma."""
    model = heard.model

    def mean_chroma_of(features: Tensor) -> Tensor:
        return functional.normalize(model.features.profile(features), p=1).mean(0)

    # A correlation is linear in the chroma but for a factor that all keys share, so single notes give its weights.
    weights = keys.profile_scores(np.eye(12), model.decoder.key)
    mean_chroma = tracer.call("the key's profile", mean_chroma_of, heard.features)
    return (mean_chroma.column() * weights).sum().argmax()


def key_of_chords(segments: Segments, labels: Sequence[str]) -> Value:
    """Follows ``theory.keys.key_of_chords``, for segments whose labels are places among ``labels``."""
    evidence = segments.label.graph.value([keys.chord_evidence(label) for label in labels], np.float64)
    return (evidence[segments.label] * segments.seconds.column()).sum().argmax()


def longest_key(local_keys: Segments) -> Value:
    """Follows ``theory.keys.longest_key``: the key that lasts longest in all. A tie goes by the alphabet."""
    seconds = (one_hot(local_keys.label, len(_KEYS)) * local_keys.seconds.column()).sum()
    by_alphabet = seconds.graph.value([key.number for key in sorted(_KEYS, key=str)], np.int64)
    return by_alphabet[seconds[by_alphabet].argmax()]


def keys_at(local_keys: Segments, times: Value) -> Value:
    """Follows ``theory.keys.key_at``: the key (N,) at each of ``times`` (N,), in seconds before the last one's end."""
    is_unfinished = times.column() < local_keys.end
    return local_keys.label[is_unfinished.astype(np.float32).argmax(1)]


class Spelt(NamedTuple):
    """The texts (N,) of N chords: their ``label`` in Harte's syntax, and their ``symbol`` as musicians write it."""

    label: Value
    symbol: Value


def spelt(label_numbers: Value, key_numbers: Value, labels: Sequence[str]) -> Spelt:
    """Spell N chords, which are places among ``labels``, for their N keys or for one key."""
    graph = label_numbers.graph
    spellings = [keys.spell(label, key) for label in labels for key in _KEYS]
    texts, places = np.unique(spellings, return_inverse=True)

    place = graph.value(places, np.int32)[label_numbers * len(_KEYS) + key_numbers]
    return Spelt(
        label=graph.value(texts.tolist(), object)[place],
        symbol=graph.value([to_symbol(text) for text in texts.tolist()], object)[place],
    )
