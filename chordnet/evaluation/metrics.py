"""Chord and key scores. mir_eval compares the labels; the lining up is done here.

Unlabelled time and X in the reference are not scored. In the estimate they are wrong, except that an
estimate is padded with N at both ends, as mir_eval does. Tracks are weighted by their length.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import mir_eval
import numpy as np

from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

# The names of mir_eval's functions that compare two labels.
COMPARISONS = (
    "root",
    "majmin",
    "majmin_inv",
    "sevenths",
    "sevenths_inv",
    "thirds",
    "thirds_inv",
    "triads",
    "triads_inv",
    "tetrads",
    "tetrads_inv",
    "mirex",
)
SEGMENTATION = ("underseg", "overseg", "seg")
RETRIEVAL = ("frame_precision", "frame_recall", "frame_f", "chroma_precision", "chroma_recall")
METRICS = COMPARISONS + SEGMENTATION + RETRIEVAL
SHEET_FIT = "sheet_fit"  # the one score of a song whose reference is a sheet

WRONG_ROOT = "wrong root"  # in a confusion table, the column of estimates on another root
_OTHER_QUALITY = "other"

_MAJMIN = Vocabulary("majmin")
_LARGE = Vocabulary("large")

Pairs = dict[tuple[str, str], float]  # seconds, by the reference's label and the estimate's


class TrackScore(NamedTuple):
    """How well one track's chords were estimated.

    Attributes:
        scores: Each metric, from 0 to 1. One that finds nothing to score is absent.
        seconds: The length of the reference.
        scored: The seconds that each comparison counted.
        pairs: The seconds of each pair of a reference label and an estimated one.
    """

    scores: dict[str, float]
    seconds: float
    scored: dict[str, float]
    pairs: Pairs


@lru_cache(maxsize=1 << 16)
def _cached_comparison(metric: str, reference: str, estimate: str) -> float:
    comparison = getattr(mir_eval.chord, metric)
    [result] = comparison([reference], [estimate.replace(UNKNOWN, NO_CHORD)])

    # mir_eval would give an estimated X full marks on mirex. Here it is never right.
    return min(float(result), 0.0) if estimate == UNKNOWN else float(result)


def compare(metric: str, reference: str, estimate: str) -> float:
    """Compare two labels by one of ``COMPARISONS``. The result is 1 for right, 0 for wrong, and -1 for not scored."""
    # Every comparison is blind to transposition, so all twelve keys share the cache's entry for C.
    chord = chords.parse(reference) or chords.parse(estimate)
    steps_to_c = -chord.root if chord else 0
    return _cached_comparison(metric, chords.transpose(reference, steps_to_c), chords.transpose(estimate, steps_to_c))


def line_up(reference: Sequence[Segment], estimate: Sequence[Segment]) -> tuple[np.ndarray, list[str], list[str]]:
    """Cut the reference's time into the N stretches in which neither side changes its chord.

    Returns:
        Their edges (N + 1,) in seconds, the reference's N labels, and the estimate's N labels.
    """
    start = reference[0].start
    end = reference[-1].end
    times = [time for segment in (*reference, *estimate) for time in (segment.start, segment.end)]
    edges = np.unique(np.clip(times, start, end))

    estimate_start = estimate[0].start if estimate else end
    estimate_end = estimate[-1].end if estimate else end
    padded = [Segment(-np.inf, estimate_start, NO_CHORD), *estimate, Segment(estimate_end, np.inf, NO_CHORD)]

    middles = (edges[:-1] + edges[1:]) / 2
    return edges, labels_at(reference, middles), labels_at(padded, middles)


def _segmentation(edges: np.ndarray, reference_labels: list[str], estimated_labels: list[str]) -> dict[str, float]:
    intervals = np.stack([edges[:-1], edges[1:]], axis=1)
    reference = mir_eval.chord.merge_chord_intervals(intervals, reference_labels)
    estimate = mir_eval.chord.merge_chord_intervals(intervals, estimated_labels)

    under = float(mir_eval.chord.underseg(reference, estimate))
    over = float(mir_eval.chord.overseg(reference, estimate))
    return {"underseg": under, "overseg": over, "seg": min(under, over)}


@dataclass
class _Tally:
    """The items that are right, that the estimate has, and that the reference has, each weighted by its seconds."""

    right: float = 0.0
    given: float = 0.0
    wanted: float = 0.0

    def add(self, wanted: frozenset[int], given: frozenset[int], seconds: float) -> None:
        self.right += seconds * len(wanted & given)
        self.given += seconds * len(given)
        self.wanted += seconds * len(wanted)


def _majmin_items(label: str) -> frozenset[int]:
    """A label is one item, its chord in the majmin vocabulary. N is none."""
    return frozenset({_MAJMIN.index(label)} - {_MAJMIN.none})


def _pitch_classes(label: str) -> frozenset[int]:
    chord = chords.parse(label)
    return chord.pitch_classes if chord else frozenset()


def _retrieval(pairs: Pairs) -> dict[str, float]:
    """Precision and recall, with the major and minor chords as the items to be found, and then the pitch classes."""
    frames = _Tally()
    notes = _Tally()
    for (reference, estimate), seconds in pairs.items():
        if _MAJMIN.index(reference) != UNSCORED:
            frames.add(_majmin_items(reference), _majmin_items(estimate), seconds)
        if reference != UNKNOWN:
            notes.add(_pitch_classes(reference), _pitch_classes(estimate), seconds)

    fractions = {
        "frame_precision": (frames.right, frames.given),
        "frame_recall": (frames.right, frames.wanted),
        "frame_f": (2 * frames.right, frames.given + frames.wanted),
        "chroma_precision": (notes.right, notes.given),
        "chroma_recall": (notes.right, notes.wanted),
    }
    return {name: right / total for name, (right, total) in fractions.items() if total}


def score_track(
    reference: Sequence[Segment], estimate: Sequence[Segment], metrics: Sequence[str] = METRICS
) -> TrackScore:
    """Score one track's estimated chords. Both sides are sorted, timed in seconds and labelled in Harte's syntax.

    Asking for any of ``SEGMENTATION`` or of ``RETRIEVAL`` among the ``metrics`` gives that whole group.
    """
    edges, reference_labels, estimated_labels = line_up(reference, estimate)
    pairs: Pairs = defaultdict(float)
    for wanted, given, seconds in zip(reference_labels, estimated_labels, np.diff(edges).tolist(), strict=True):
        pairs[wanted, given] += seconds
    pair_seconds = np.array(list(pairs.values()))

    scores = {}
    scored = {}
    for metric in COMPARISONS:
        if metric not in metrics:
            continue
        results = np.array([compare(metric, wanted, given) for wanted, given in pairs])
        scored[metric] = float(pair_seconds[results >= 0].sum())
        if scored[metric]:
            scores[metric] = float(pair_seconds[results > 0].sum()) / scored[metric]

    if set(metrics) & set(SEGMENTATION):
        scores |= _segmentation(edges, reference_labels, estimated_labels)
    if set(metrics) & set(RETRIEVAL):
        scores |= _retrieval(pairs)
    return TrackScore(scores, float(edges[-1] - edges[0]), scored, dict(pairs))


def overall(tracks: Iterable[TrackScore]) -> dict[str, float]:
    """Average each metric over the tracks that have it, weighted by their lengths."""
    tracks = list(tracks)
    means = {}
    for metric in (*METRICS, SHEET_FIT):
        with_metric = [track for track in tracks if metric in track.scores]
        if with_metric:
            weighted = sum(track.scores[metric] * track.seconds for track in with_metric)
            means[metric] = weighted / sum(track.seconds for track in with_metric)
    return means


def quality_of(label: str) -> str:
    """Name a label's quality in the large vocabulary, such as ``min7`` or ``N``. Any that it lacks is ``other``."""
    index = _LARGE.index(label)
    if index == UNSCORED:
        return _OTHER_QUALITY
    return _LARGE.labels[index].rpartition(":")[2]


def _has_wrong_root(reference: str, estimate: str) -> bool:
    wanted = chords.parse(reference)
    given = chords.parse(estimate)
    return wanted is not None and given is not None and wanted.root != given.root


def quality_confusion(tracks: Iterable[TrackScore]) -> dict[str, dict[str, float]]:
    """Sum the seconds by the reference's quality, and then by the estimate's or under ``wrong root``.

    The commonest quality of the references comes first.
    """
    table: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for track in tracks:
        for (reference, estimate), seconds in track.pairs.items():
            if reference == UNKNOWN:
                continue
            column = WRONG_ROOT if _has_wrong_root(reference, estimate) else quality_of(estimate)
            table[quality_of(reference)][column] += seconds

    commonest_first = sorted(table, key=lambda quality: -sum(table[quality].values()))
    return {quality: dict(table[quality]) for quality in commonest_first}


def by_quality(confusion: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    """Give each row of a confusion table its ``seconds``, and its ``recall``: the share that is exactly right."""
    qualities = {}
    for quality, row in confusion.items():
        if quality != _OTHER_QUALITY:
            seconds = sum(row.values())
            qualities[quality] = {"seconds": seconds, "recall": row.get(quality, 0.0) / seconds}
    return qualities


def key_score(reference: Key, estimate: Key | None) -> float:
    """Give MIREX's score: 1 for the key, 0.5 for the fifth above, 0.3 for the relative and 0.2 for the parallel key."""
    if estimate is None:
        return 0.0
    return float(mir_eval.key.weighted_score(str(reference), str(estimate)))
