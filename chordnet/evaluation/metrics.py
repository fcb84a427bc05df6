"""Chord and key scores. mir_eval compares the labels; the lining up is done here.

Unlabelled time and X in the reference are not scored. In the estimate they are wrong, except that an
estimate is padded with N at both ends, as mir_eval does. Tracks are weighted by their length.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import mir_eval
import numpy as np

from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

COMPARISONS = (
    *("root", "majmin", "majmin_inv", "sevenths", "sevenths_inv", "thirds", "thirds_inv"),
    *("triads", "triads_inv", "tetrads", "tetrads_inv", "mirex"),
)
SEGMENTATION = ("underseg", "overseg", "seg")
RETRIEVAL = ("frame_precision", "frame_recall", "frame_f", "chroma_precision", "chroma_recall")
METRICS = COMPARISONS + SEGMENTATION + RETRIEVAL
_MAJMIN, _LARGE = Vocabulary("majmin"), Vocabulary("large")

Pairs = dict[tuple[str, str], float]


class TrackScore(NamedTuple):
    """A metric that finds nothing to score is absent from ``scores``.

    ``scored`` has the seconds that each comparison counted, ``pairs`` the seconds of each (reference,
    estimate) pair of labels.
    """

    scores: dict[str, float]
    seconds: float
    scored: dict[str, float]
    pairs: Pairs


@lru_cache(maxsize=1 << 16)
def _compare_at_c(metric: str, reference: str, estimate: str) -> float:
    result = float(getattr(mir_eval.chord, metric)([reference], [estimate.replace(UNKNOWN, NO_CHORD)])[0])
    return min(result, 0.0) if estimate == UNKNOWN else result


def compare(metric: str, reference: str, estimate: str) -> float:
    """1 for right, 0 for wrong, -1 for not scored."""
    chord = chords.parse(reference) or chords.parse(estimate)
    steps = -chord.root if chord else 0  # every comparison is blind to transposition, which the cache can use
    return _compare_at_c(metric, chords.transpose(reference, steps), chords.transpose(estimate, steps))


def line_up(reference: Sequence[Segment], estimate: Sequence[Segment]) -> tuple[np.ndarray, list[str], list[str]]:
    """The edges of the stretches in which neither changes, and both labels for each."""
    start, end = reference[0].start, reference[-1].end
    edges = np.unique(np.clip([time for s in (*reference, *estimate) for time in s[:2]], start, end))
    before, after = (estimate[0].start, estimate[-1].end) if estimate else (end, end)
    padded = [Segment(-np.inf, before, NO_CHORD), *estimate, Segment(after, np.inf, NO_CHORD)]
    middles = (edges[:-1] + edges[1:]) / 2
    return edges, labels_at(reference, middles), labels_at(padded, middles)


def _segmentation(edges: np.ndarray, truth: list[str], guess: list[str]) -> dict[str, float]:
    intervals = np.stack([edges[:-1], edges[1:]], 1)
    merged = [mir_eval.chord.merge_chord_intervals(intervals, labels) for labels in (truth, guess)]
    under, over = float(mir_eval.chord.underseg(*merged)), float(mir_eval.chord.overseg(*merged))
    return {"underseg": under, "overseg": over, "seg": min(under, over)}


def _retrieval(pairs: Pairs) -> dict[str, float]:
    """Major and minor chords, and pitch classes, as items to be found; N is no item."""
    frames, notes = np.zeros(3), np.zeros(3)  # seconds that are right, estimated, in the reference
    for (reference, estimate), seconds in pairs.items():
        truth, guess = _MAJMIN.index(reference), _MAJMIN.index(estimate)
        if truth != UNSCORED:
            frames += seconds * np.array([truth == guess != _MAJMIN.none, guess != _MAJMIN.none, truth != _MAJMIN.none])
        if reference != UNKNOWN:
            wanted, given = (c.pitch_classes if (c := chords.parse(x)) else frozenset() for x in (reference, estimate))
            notes += seconds * np.array([len(wanted & given), len(given), len(wanted)])
    ratios = [(frames[0], frames[1]), (frames[0], frames[2]), (2 * frames[0], frames[1] + frames[2])]
    ratios += [(notes[0], notes[1]), (notes[0], notes[2])]
    return {name: float(right / total) for name, (right, total) in zip(RETRIEVAL, ratios, strict=True) if total}


def score_track(
    reference: Sequence[Segment], estimate: Sequence[Segment], metrics: Sequence[str] = METRICS
) -> TrackScore:
    edges, truth, guess = line_up(reference, estimate)
    pairs: Pairs = defaultdict(float)
    for pair, seconds in zip(zip(truth, guess, strict=True), np.diff(edges).tolist(), strict=True):
        pairs[pair] += seconds
    lengths = np.array(list(pairs.values()))
    scores, scored = {}, {}
    for metric in (name for name in COMPARISONS if name in metrics):
        results = np.array([compare(metric, *pair) for pair in pairs])
        scored[metric] = float(lengths[results >= 0].sum())
        if scored[metric]:
            scores[metric] = float(lengths[results > 0].sum()) / scored[metric]
    if set(metrics) & set(SEGMENTATION):
        scores |= _segmentation(edges, truth, guess)
    if set(metrics) & set(RETRIEVAL):
        scores |= _retrieval(pairs)
    return TrackScore(scores, float(edges[-1] - edges[0]), scored, dict(pairs))


def overall(tracks: Iterable[TrackScore]) -> dict[str, float]:
    tracks = list(tracks)
    rows = {name: [(t.scores[name], t.seconds) for t in tracks if name in t.scores] for name in METRICS}
    return {name: sum(x * w for x, w in row) / sum(w for _, w in row) for name, row in rows.items() if row}


def quality_of(label: str) -> str:
    index = _LARGE.index(label)
    return "other" if index == UNSCORED else _LARGE.labels[index].rpartition(":")[2]


def quality_confusion(tracks: Iterable[TrackScore]) -> dict[str, dict[str, float]]:
    """Seconds by the reference's quality, then by the estimate's or ``wrong root``."""
    table: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for track in tracks:
        for (reference, estimate), seconds in track.pairs.items():
            truth, guess = chords.parse(reference), chords.parse(estimate)
            if reference != UNKNOWN:
                astray = truth and guess and truth.root != guess.root
                table[quality_of(reference)]["wrong root" if astray else quality_of(estimate)] += seconds
    return {quality: dict(row) for quality, row in sorted(table.items(), key=lambda item: -sum(item[1].values()))}


def by_quality(confusion: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    return {
        quality: {"seconds": sum(row.values()), "recall": row.get(quality, 0.0) / sum(row.values())}
        for quality, row in confusion.items()
        if quality != "other"
    }


def key_score(reference: Key, estimate: Key | None) -> float:
    """MIREX's: 1 for the key, 0.5 for the fifth above, 0.3 for the relative, 0.2 for the parallel key."""
    return float(mir_eval.key.weighted_score(str(reference), str(estimate))) if estimate else 0.0
