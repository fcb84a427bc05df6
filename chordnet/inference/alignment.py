"""Forced alignment: the times of a known chord sequence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from chordnet import hmm
from chordnet.errors import InputError
from chordnet.features.extractor import Frames
from chordnet.inference.paths import agreement
from chordnet.inference.scoring import score
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.chords import NO_CHORD
from chordnet.theory.segments import Segment, runs
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

_MAX_CELLS = 60_000_000  # frames times chords
_SHORTEST = 3  # frames for each chord, where the recording is long enough
_SHARPNESS = 6  # frames are judged alone: the HMM would smooth away short chords that are known to be there
_DOUBT = 0.01  # the probability left to a chord that the model does not hear at all


def _meaning(label: str, vocabulary: Vocabulary) -> torch.Tensor:
    """(C,) how far each of the model's chords counts as ``label``."""
    if (index := vocabulary.index(label)) != UNSCORED:
        return agreement(vocabulary)[index]
    chord = chords.parse(label)
    if chord is None:
        return torch.full((len(vocabulary),), 0.3)
    return torch.tensor([0.7 * (other.root == chord.root) for other in vocabulary.chords] + [0.1])


@torch.no_grad()
def align(
    model: Hybrid, frames: Frames, labels: Sequence[str], *, repeat: bool = False, backend: str | None = None
) -> list[Segment]:
    """Give each of ``labels`` a stretch, in order. N may come before and after them.

    Equal neighbours become one segment, since nothing can be heard between them. With ``repeat`` the
    sequence goes round as often as the recording needs, and may stop anywhere.
    """
    given = [label for label, _ in itertools.groupby(labels)]
    count = len(frames.values)
    if not 0 < len(given) <= count:
        raise InputError(f"{len(given)} chords do not fit into {frames.duration:.1f} s")
    names = [NO_CHORD, *given, NO_CHORD]
    copies = min(_SHORTEST, count // len(given))
    if count * len(names) * copies > _MAX_CELLS:
        raise InputError(f"{len(given)} chords in {frames.duration / 60:.0f} minutes are too many; align it in parts")
    posterior = (_SHARPNESS * score(model, [frames.values])[0].scores).softmax(1).cpu()
    match = posterior @ torch.stack([_meaning(name, model.vocabulary) for name in names], 1)
    slot = torch.tensor([0, *np.repeat(np.arange(1, len(names) - 1), copies), len(names) - 1])
    last = len(slot) - 1
    emission = (match + _DOUBT).log()[:, slot]
    step = -5.0 if repeat else -1.0  # in a loop the number of changes is free, so each must earn its place
    moves = {(s, s): 0.0 for s in range(last + 1)} | {(s, s + 1): step for s in range(last)}
    if repeat:
        moves = {(last - 1, 1): step} | {(s, last): step for s in range(copies, last, copies)} | moves
    else:
        emission[-1, : last - 1] = -math.inf
    source, target = torch.tensor(list(moves)).T
    transition = hmm.sparse(source, target, torch.tensor(list(moves.values())), last + 1)
    initial = (torch.arange(last + 1) < 2).float().log()
    path = slot[hmm.viterbi(emission[None], transition, initial, backend=backend).path[0]].numpy()
    edges = frames.edges
    first_of_name = np.array([names.index(name) for name in names])
    return [
        Segment(float(edges[a]), float(edges[b]), names[path[a]], float(match[a:b, path[a]].mean().clamp(0, 1)))
        for a, b in runs(first_of_name[path])
        if edges[b] > edges[a]
    ]
