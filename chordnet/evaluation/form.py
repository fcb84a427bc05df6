"""Scores of beats, keys and sections, by mir_eval. Each is from 0 to 1, and a set's is the mean over its tracks."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence

import mir_eval
import numpy as np

from chordnet.evaluation.metrics import key_score
from chordnet.io.annotations import Annotations
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key, longest_key
from chordnet.theory.segments import Segment, labels_at

BEAT_METRICS = ("beat_f", "downbeat_f")
_BOUNDARY_WINDOW, _PAIR_FRAME = 3.0, 0.5  # seconds


def score_beats(reference: Beats, estimate: Beats | None) -> dict[str, float]:
    """F-measures at 70 ms, over the whole track. Nothing is scored where the reference has no beats."""
    if len(reference.times) == 0:
        return {}
    estimate = estimate or Beats(np.zeros(0))
    pairs = {"beat_f": (reference.times, estimate.times)}
    if reference.downbeat is not None:
        found = np.zeros(0) if estimate.downbeat is None else estimate.times[estimate.downbeat]
        pairs["downbeat_f"] = reference.times[reference.downbeat], found
    with warnings.catch_warnings(action="ignore"):  # of an empty estimate, which scores 0
        return {name: float(mir_eval.beat.f_measure(*pair)) for name, pair in pairs.items()}


def score_keys(reference: Sequence[Segment], estimate: Sequence[Segment]) -> dict[str, float]:
    """Segments are labelled with keys, or in a reference with tonics alone. The key of a track is its longest."""
    truth, guess = longest_key(reference), longest_key(estimate) if estimate else None
    end = min(reference[-1].end, estimate[-1].end) if estimate else reference[-1].end
    times = np.arange(reference[0].start, max(end, reference[0].start + _PAIR_FRAME), _PAIR_FRAME)
    tonics = [[x != "X" and Key.parse(x).tonic + 1 for x in labels_at(spans, times)] for spans in (reference, estimate)]
    scores = {
        "tonic": float(guess is not None and guess.tonic == truth.tonic),
        "local_tonic": float(np.mean([ours == theirs for theirs, ours in zip(*tonics, strict=True) if theirs])),
    }
    return scores | {"key": key_score(truth, guess)} if " " in reference[0].label else scores


def score_sections(reference: Sequence[Segment], estimate: Sequence[Segment]) -> dict[str, float]:
    """The F-measures of boundaries within 3 s, and of pairs of frames in like sections.

    ``boundary_f`` counts the track's two ends, as mir_eval does by default, and ``inner_boundary_f`` does not.
    """
    end, arguments = reference[-1].end, []
    for spans in (reference, estimate or [Segment(0.0, end, "A")]):
        spans = [span for span in spans if span.start < end]
        intervals, labels = np.array([span[:2] for span in spans]), [span.label for span in spans]
        arguments += mir_eval.util.adjust_intervals(intervals, labels, 0.0, end)
    with warnings.catch_warnings(action="ignore"):  # of a single section, which has no inner boundary
        outer, inner = (mir_eval.segment.detection(*arguments[::2], _BOUNDARY_WINDOW, trim=x)[2] for x in (False, True))
    pairwise = mir_eval.segment.pairwise(*arguments, frame_size=_PAIR_FRAME)[2]
    return {"boundary_f": float(outer), "inner_boundary_f": float(inner), "pairwise_f": float(pairwise)}


def score_form(reference: Annotations, estimate: Annotations) -> dict[str, float]:
    """Of whatever both have."""
    scores: dict[str, float] = {}
    if reference.beats is not None and estimate.beats is not None:
        scores |= score_beats(reference.beats, estimate.beats)
    if reference.keys and estimate.keys is not None:
        scores |= score_keys(reference.keys, estimate.keys)
    if reference.sections and estimate.sections is not None:
        scores |= score_sections(reference.sections, estimate.sections)
    return scores


def mean_scores(tracks: Iterable[Mapping[str, float]]) -> dict[str, float]:
    rows = list(tracks)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}
