"""Notices references that seem to be made for another edition or another song. It never changes one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from chordnet.errors import warn
from chordnet.evaluation.metrics import TrackScore
from chordnet.inference.fit.agreement import heard_as
from chordnet.inference.fit.verdict import MISMATCH, MOVED, fit_labels
from chordnet.theory.segments import Segment

_GOOD_ENOUGH = 0.9  # a `root` score that no misplaced reference gives, which saves the search
_SHORTEST_SECONDS = 20.0  # less fits somewhere by chance
_LEAST_GAIN = 0.05  # of agreement, for a move to be worth a warning
_MOST_NAMED = 20


def describe_misfit(reference: Sequence[Segment], estimate: Sequence[Segment], score: TrackScore) -> str:
    """Say how ``reference`` fails to fit a system's ``estimate``, which earned ``score``. If it fits, say nothing."""
    if score.scores.get("root", 1.0) >= _GOOD_ENOUGH or score.seconds < _SHORTEST_SECONDS:
        return ""

    fit = fit_labels(heard_as(estimate), reference)
    if fit.verdict == MISMATCH:
        return "it has no more in common with the estimate than another song would"
    if fit.verdict == MOVED and fit.after.agreement - fit.before.agreement >= _LEAST_GAIN:
        return f"it fits the estimate much better once it is moved ({fit.describe()})"
    return ""


def warn_of_misfits(misfits: Mapping[str, str], track_count: int) -> None:
    """Name the tracks whose references do not fit, out of ``track_count`` that were scored."""
    if not misfits:
        return

    lines = [f"\n  {name}: {description}" for name, description in misfits.items()]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = [f"\n  and {len(lines) - _MOST_NAMED} more"]
    warn(
        f"{len(misfits)} of {track_count} references may not fit their recordings, unless the system is at fault:"
        f"{''.join(lines)}\nThey are scored as they are written. `chordnet check` compares them with the audio"
    )
