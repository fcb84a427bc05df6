"""Forced alignment: the times of a sheet's chords."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.errors import InputError
from chordnet.features.extractor import Frames
from chordnet.inference.align.durations import with_likely_lengths
from chordnet.inference.align.matching import DOUBT, confidences, evidence_of, matches
from chordnet.inference.align.sheet_graph import Slot, graph_of, slots_of
from chordnet.inference.paths import agreement
from chordnet.inference.scoring import Scored, score
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.keys import key_of_chords, spell
from chordnet.theory.segments import Segment, path_segments, runs
from chordnet.theory.sheet import Sheet
from chordnet.theory.vocabulary import Vocabulary

_MAX_CELLS = 60_000_000  # frames times states
_SHORTEST = 3  # frames for each chord, where the recording is long enough
# In nats a frame. Another key, or jumps, must fit this much better.
_OTHER_KEY, _JUMPS = 0.1, 0.02
# A sheet is another song's if it is far below the model's own choice, or well below it and no key stands out.
_FAR_BELOW, _WELL_BELOW, _STANDS_OUT = 1.0, 0.6, 0.15
_DOUBTFUL, _DOUBTFUL_SECONDS = 0.2, 1.5


class Alignment(NamedTuple):
    """A sheet's chords with their times.

    Attributes:
        segments: They cover the recording.
        transposition: The semitones up, from -5 to 6, by which the sheet fits best; 0 unless that is much better.
        fits: False if the sheet seems to be another song's. Its chords are then kept as they are written.
        jumps: The times at which the recording leaves the sheet's order, to repeat or skip a passage.
        doubtful: The starts and ends of passages whose chords are not heard.
    """

    segments: list[Segment]
    transposition: int
    fits: bool
    jumps: list[float]
    doubtful: list[tuple[float, float]]

    def problem(self, strict: bool) -> str | None:
        """What the user should know of the sheet as a whole."""
        if not self.fits:
            return "these chords do not fit the recording in any key; are they another song's?"
        if not self.transposition:
            return None
        size, up = abs(self.transposition), self.transposition > 0
        distance = f"{size} semitone{'s' if size > 1 else ''} {'higher' if up else 'lower'}"
        capo = f", as with a capo on fret {self.transposition % 12}" if self.transposition % 12 <= 7 else ""
        done = "they are kept as written" if strict else "they are transposed to it"
        return f"the chords fit the recording much better {distance}{capo}; {done}"


def _scores_by_key(
    posterior: Tensor, slots: list[Slot], vocabulary: Vocabulary, repeat: bool, backend: str | None
) -> Tensor:
    """(12,) the score a frame of the sheet moved up by each number of semitones, on frames taken in threes."""
    pooled = min(_SHORTEST, len(posterior) // (len(slots) - 3))
    coarse = posterior[: len(posterior) // pooled * pooled].unflatten(0, (-1, pooled)).mean(1)
    graph, scores = graph_of(slots, 1, repeat=repeat, jumps=1 / pooled), []
    for group in torch.arange(12).split(max(1, _MAX_CELLS // 8 // (len(coarse) * len(slots)))):
        moved = ([chords.transpose(slot.label, steps) for slot in slots] for steps in group.tolist())
        emission = torch.stack([(matches(coarse, labels, vocabulary) + DOUBT).log() for labels in moved])
        scores.append(graph.best_paths(emission, backend)[1])
    best = ((coarse @ agreement(vocabulary)).amax(1) + DOUBT).log().sum()
    return (torch.cat(scores) - best) / len(coarse)


def _doubtful(match: np.ndarray, frames: Frames) -> list[tuple[float, float]]:
    """From how well each frame matches its chord (T,)."""
    width, edges = min(len(match), max(1, round(_DOUBTFUL_SECONDS / frames.hop))), frames.edges
    is_low = (
        np.convolve(np.pad(match, (width // 2, (width - 1) // 2), "edge"), np.ones(width) / width, "valid") < _DOUBTFUL
    )
    return [(float(edges[a]), float(edges[b])) for a, b in runs(is_low) if is_low[a] and b - a >= width]


def _jump_times(path: np.ndarray, edges: np.ndarray, closing: int, repeat: bool) -> list[float]:
    """A pause is no jump, nor is going round a loop."""
    visits = [(int(path[first]), float(edges[first])) for first, _ in runs(path) if 0 < path[first] < closing]
    steps = itertools.pairwise([(0, 0.0), *visits, *([] if repeat else [(closing, float(edges[-1]))])])
    return [time for (a, _), (b, time) in steps if b - a not in (0, 1) and not (repeat and (a, b) == (closing - 1, 1))]


@torch.no_grad()
def align_sheet(
    model: Hybrid,
    frames: Frames,
    sheet: Sheet,
    *,
    repeat: bool = False,
    strict: bool = False,
    backend: str | None = None,
    scored: Scored | None = None,
) -> Alignment:
    """Give the sheet's chords their times. N may come before and after them.

    Equal neighbours become one segment, since nothing can be heard between them. With ``repeat`` the sequence goes
    round as often as the recording needs, and may stop anywhere. Unless it is ``strict``, the sheet is moved to the key
    that fits, and passages are repeated or skipped where that fits clearly better. ``scored`` saves running the
    network again.
    """
    slots, count, vocabulary = slots_of(sheet), len(frames.values), model.vocabulary
    if not 0 < (given := len(slots) - 3) <= count:
        raise InputError(f"{given} chords do not fit into {frames.duration:.1f} s")
    copies = min(_SHORTEST, count // given)
    if count * (given + 2) * copies > _MAX_CELLS:
        raise InputError(f"{given} chords in {frames.duration / 60:.0f} minutes are too many; align it in parts")
    evidence = evidence_of(model, scored or score(model, [frames.values])[0])
    by_key = _scores_by_key(evidence.posterior, slots, vocabulary, repeat, backend)
    best, second = by_key.topk(2).values.tolist()
    fits = best > -_WELL_BELOW or (best > -_FAR_BELOW and best - second > _STANDS_OUT)
    steps = (int(by_key.argmax()) + 5) % 12 - 5 if fits and best - by_key[0] > _OTHER_KEY else 0
    labels = [chords.transpose(slot.label, steps) if steps and not strict else slot.label for slot in slots]
    emission = evidence.emission(labels)[None]
    path, total = graph_of(slots, copies, repeat=repeat, jumps=None).best_paths(emission, backend)
    if fits and not strict:
        free, free_total = graph_of(slots, copies, repeat=repeat, jumps=1.0).best_paths(emission, backend)
        path = free if free_total - total > _JUMPS * count else path
    visited, edges = with_likely_lengths(path[0].numpy(), emission[0].numpy(), slots, copies), frames.edges
    segments = confidences(evidence.posterior, vocabulary, frames, path_segments(visited, edges, labels))
    if sheet.capo or (steps and not strict):
        key = key_of_chords(segments)
        segments = [segment._replace(label=spell(segment.label, key)) for segment in segments]
    match = matches(evidence.posterior, labels, vocabulary).numpy()[np.arange(count), visited]
    return Alignment(segments, steps, fits, _jump_times(visited, edges, given + 1, repeat), _doubtful(match, frames))


def align(
    model: Hybrid, frames: Frames, labels: Sequence[str], *, repeat: bool = False, backend: str | None = None
) -> list[Segment]:
    """Give each of ``labels`` a stretch, in order."""
    return align_sheet(model, frames, Sheet.of_labels(labels), repeat=repeat, strict=True, backend=backend).segments
