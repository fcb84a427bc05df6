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
from chordnet.inference.align.adaptation import adapted_emission, slot_shares
from chordnet.inference.align.durations import with_likely_lengths
from chordnet.inference.align.matching import DOUBT, Evidence, confidences, gather_evidence, matches
from chordnet.inference.align.sheet_graph import Slot, graph_of, slots_of
from chordnet.inference.decoding import change_times
from chordnet.inference.paths import agreement
from chordnet.inference.scoring import Scored, network_outputs
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.keys import key_of_chords, spell
from chordnet.theory.segments import Segment, path_segments, runs
from chordnet.theory.sheet import Sheet
from chordnet.theory.vocabulary import Vocabulary

_MAX_CELLS = 60_000_000  # frames times states
_SHORTEST = 3  # frames for each chord, where the recording is long enough
_SLOTS_WITHOUT_CHORDS = 3  # N before the first chord, after the last, and in a pause

# By how many nats a frame a sheet must fit better, before it is changed.
_OTHER_KEY = 0.1
_JUMPS = 0.02

# A sheet is another song's if it is far below the model's own choice, or well below it and no key stands out.
# These are in nats a frame too.
_FAR_BELOW = 1.0
_WELL_BELOW = 0.6
_STANDS_OUT = 0.15

# These hold where the chords' sounds are learnt from the recording.
_ADAPTATIONS = 3
_DEARER_JUMPS = 2.5  # a factor on their costs, since what is learnt from a wrong jump would confirm it
_N_AT_THE_ENDS = 0.7  # nats a frame for the opening and the closing N, which a weak model hears only in silence

_DOUBTFUL_MATCH = 0.2  # a passage is doubtful where the mean match stays below this
_DOUBTFUL_SECONDS = 1.5
_HIGHEST_CAPO = 7  # the last fret that a message suggests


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
        """What the user should know of the sheet as a whole, or None. ``strict`` is as it was for the alignment."""
        if not self.fits:
            return "these chords do not fit the recording in any key; are they another song's?"
        if not self.transposition:
            return None

        size = abs(self.transposition)
        unit = "semitones" if size > 1 else "semitone"
        direction = "higher" if self.transposition > 0 else "lower"
        fret = self.transposition % 12
        capo = f", as with a capo on fret {fret}" if fret <= _HIGHEST_CAPO else ""
        outcome = "they are kept as written" if strict else "they are transposed to it"
        return f"the chords fit the recording much better {size} {unit} {direction}{capo}; {outcome}"


def _chord_count(slots: list[Slot]) -> int:
    return len(slots) - _SLOTS_WITHOUT_CHORDS


def _states_per_chord(slots: list[Slot], frames: Frames) -> int:
    """A chord's least length in frames. This also checks that the sheet can be aligned at all."""
    chord_count = _chord_count(slots)
    frame_count = len(frames.values)
    if not 0 < chord_count <= frame_count:
        raise InputError(f"{chord_count} chords do not fit into {frames.duration:.1f} s")

    copies = min(_SHORTEST, frame_count // chord_count)
    if frame_count * (chord_count + 2) * copies > _MAX_CELLS:
        raise InputError(f"{chord_count} chords in {frames.duration / 60:.0f} minutes are too many; align it in parts")
    return copies


def _scores_by_key(
    posterior: Tensor, slots: list[Slot], vocabulary: Vocabulary, repeat: bool, backend: str | None
) -> Tensor:
    """(12,) how well the sheet fits when it is moved up by each number of semitones.

    The scores are in nats a frame, against the model's own choice. Frames are taken in threes, to save time.
    """
    pooled = min(_SHORTEST, len(posterior) // _chord_count(slots))
    coarse = posterior[: len(posterior) // pooled * pooled].unflatten(0, (-1, pooled)).mean(1)
    graph = graph_of(slots, 1, repeat=repeat, jumps=1 / pooled)
    keys_at_once = max(1, _MAX_CELLS // 8 // (len(coarse) * len(slots)))

    distinct_labels, label_of_slot = np.unique([slot.label for slot in slots], return_inverse=True)
    columns = torch.from_numpy(label_of_slot).expand(len(coarse), -1)

    totals = []
    for transpositions in torch.arange(12).split(keys_at_once):
        emissions = []
        for semitones in transpositions.tolist():
            labels = [chords.transpose(label, semitones) for label in distinct_labels.tolist()]
            by_label = (matches(coarse, labels, vocabulary) + DOUBT).log()
            emissions.append(by_label.gather(1, columns))
        totals.append(graph.best_paths(torch.stack(emissions), backend)[1])

    own_choice = ((coarse @ agreement(vocabulary)).amax(1) + DOUBT).log().sum()
    return (torch.cat(totals) - own_choice) / len(coarse)


def _fits_in_some_key(by_key: Tensor) -> bool:
    best, second = by_key.topk(2).values.tolist()
    return best > -_WELL_BELOW or (best > -_FAR_BELOW and best - second > _STANDS_OUT)


def _best_transposition(by_key: Tensor) -> int:
    """In semitones from -5 to 6. It is 0 unless another key fits much better."""
    if float(by_key.max()) - by_key[0] <= _OTHER_KEY:
        return 0
    return (int(by_key.argmax()) + 5) % 12 - 5


class _SlotSearch:
    """Finds the slot of each frame. ``jumps`` is a factor for the costs of jumps, and None forbids them."""

    def __init__(
        self, slots: list[Slot], copies: int, *, repeat: bool, jumps: float | None, backend: str | None
    ) -> None:
        self.slots = slots
        self.copies = copies
        self.backend = backend
        self._in_order = graph_of(slots, copies, repeat=repeat, jumps=None)
        self._with_jumps = None if jumps is None else graph_of(slots, copies, repeat=repeat, jumps=jumps)

    def path(self, emission: Tensor) -> np.ndarray:
        """(T,) the best path through ``emission`` (T, slots). It keeps to the order, unless jumps fit much better."""
        path, total = self._in_order.best_paths(emission[None], self.backend)
        if self._with_jumps is not None:
            free_path, free_total = self._with_jumps.best_paths(emission[None], self.backend)
            if free_total - total > _JUMPS * len(emission):
                path = free_path
        return path[0].numpy()

    def adapted(self, emission: Tensor, sound: Tensor, labels: Sequence[str]) -> Tensor:
        """Align, and learn each chord's ``sound`` (T, D) from that, in turns. Return the last emission (T, slots)."""
        opening_and_closing = torch.tensor([0, len(self.slots) - 2])
        of_model = emission.index_add(1, opening_and_closing, emission.new_full((len(emission), 2), _N_AT_THE_ENDS))

        emission = of_model
        for _ in range(_ADAPTATIONS):
            shares = slot_shares(self.path(emission), emission, self.slots, self.copies, self.backend)
            emission = adapted_emission(of_model, sound, shares, labels)
        return emission


def _doubtful_passages(match: np.ndarray, frames: Frames) -> list[tuple[float, float]]:
    """Their starts and ends in seconds, from how well each frame matches its chord (T,)."""
    width = min(len(match), max(1, round(_DOUBTFUL_SECONDS / frames.hop)))
    padded = np.pad(match, (width // 2, (width - 1) // 2), "edge")
    is_low = np.convolve(padded, np.ones(width) / width, "valid") < _DOUBTFUL_MATCH

    edges = frames.edges
    low_runs = [(first, last) for first, last in runs(is_low) if is_low[first] and last - first >= width]
    return [(float(edges[first]), float(edges[last])) for first, last in low_runs]


def _jump_times(path: np.ndarray, edges: np.ndarray, closing: int, repeat: bool) -> list[float]:
    """When ``path`` (T,) leaves the order of the slots, of which ``closing`` is the N after the last chord."""
    visits = [(0, 0.0)]
    for first, _ in runs(path):
        if 0 < path[first] < closing:  # a pause is no jump
            visits.append((int(path[first]), float(edges[first])))
    if not repeat:
        visits.append((closing, float(edges[-1])))

    jumps = []
    for (before, _), (slot, time) in itertools.pairwise(visits):
        goes_on = slot - before in (0, 1)
        goes_round = repeat and before == closing - 1 and slot == 1
        if not (goes_on or goes_round):
            jumps.append(time)
    return jumps


def _spelt_for_their_key(segments: list[Segment]) -> list[Segment]:
    key = key_of_chords(segments)
    return [segment._replace(label=spell(segment.label, key)) for segment in segments]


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
    outputs: Outputs | None = None,
    evidence: Evidence | None = None,
    sound: Tensor | None = None,
) -> Alignment:
    """Give a sheet's chords their times, in seconds. N may come before and after them.

    Equal neighbours become one segment, since nothing can be heard between them.

    Args:
        model: It hears the recording.
        frames: The recording's features (T, D).
        sheet: The chords in order.
        repeat: The sequence goes round as often as the recording needs, and may stop anywhere.
        strict: Keep the sheet's key and order. Otherwise it is moved to the key that fits, and passages are repeated
            or skipped where that fits clearly better.
        backend: The HMM layer's.
        scored: The result of ``scoring.score``, whose outputs are then used.
        outputs: The network's outputs, each (T, width), which saves running it again.
        evidence: What ``gather_evidence`` makes of those, likewise.
        sound: (T, D) features, such as chroma, from which to learn how each chord sounds in this recording. That takes
            longer, and helps a weak model.
    """
    slots = slots_of(sheet)
    copies = _states_per_chord(slots, frames)
    if evidence is None:
        outputs = outputs or (scored.outputs if scored else network_outputs(model, [frames.values])[0])
        evidence = gather_evidence(model, frames, outputs)

    by_key = _scores_by_key(evidence.posterior, slots, model.vocabulary, repeat, backend)
    fits = _fits_in_some_key(by_key)
    transposition = _best_transposition(by_key) if fits else 0
    is_transposed = bool(transposition) and not strict
    labels = [chords.transpose(slot.label, transposition) if is_transposed else slot.label for slot in slots]

    jump_factor = 1.0 if sound is None else _DEARER_JUMPS
    may_jump = fits and not strict
    search = _SlotSearch(slots, copies, repeat=repeat, jumps=jump_factor if may_jump else None, backend=backend)

    emission = evidence.emission(labels)
    if sound is not None:
        emission = search.adapted(emission, sound.cpu(), labels)
    path = with_likely_lengths(search.path(emission), emission.numpy(), slots, copies, evidence.entry)

    segments = path_segments(path, change_times(model, frames), labels)
    segments = confidences(evidence.posterior, model.vocabulary, frames, segments)
    if sheet.capo or is_transposed:
        segments = _spelt_for_their_key(segments)

    match = matches(evidence.posterior, labels, model.vocabulary).numpy()[np.arange(len(path)), path]
    jumps = _jump_times(path, frames.edges, _chord_count(slots) + 1, repeat)
    return Alignment(segments, transposition, fits, jumps, _doubtful_passages(match, frames))


def align(
    model: Hybrid, frames: Frames, labels: Sequence[str], *, repeat: bool = False, backend: str | None = None
) -> list[Segment]:
    """Give each of ``labels`` a stretch of the recording whose features are ``frames``, in order."""
    return align_sheet(model, frames, Sheet.of_labels(labels), repeat=repeat, strict=True, backend=backend).segments
