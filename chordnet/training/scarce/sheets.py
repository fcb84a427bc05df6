"""Timed labels for the songs that have only a chord sheet. They are made again as the model learns."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.cache import FeatureCache
from chordnet.data.tracks import Track
from chordnet.errors import ChordnetError, InputError, warn
from chordnet.features.extractor import Frames
from chordnet.inference.align.alignment import align_sheet
from chordnet.inference.align.matching import gather_evidence
from chordnet.inference.batching import in_pool
from chordnet.inference.scoring import network_outputs
from chordnet.io.files import write_json
from chordnet.io.text import clock
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.theory import chords
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.sheet import Sheet
from chordnet.theory.vocabulary import Vocabulary, triad
from chordnet.training.job import Job
from chordnet.training.run_folder import FORMAT_VERSION, RunFolder, read_record

RECORD_NAME = "sheets.json"
UNTRAINED = "nnls_hmm"
_MOST_NAMED = 10
_NOTES_OF_A_TRIAD = 3


class Aligned(NamedTuple):
    """What became of one sheet, in values that JSON can hold.

    Attributes:
        labels: Rows of start, end and chord, with X where a passage is left out. There are none if the song is.
        semitones: How far the sheet was moved up.
        passages: The start and the end of each passage that is left out.
        problem: Why the song is left out, if it is.
    """

    labels: Sequence[Sequence[Any]] = ()
    semitones: int = 0
    passages: Sequence[Sequence[float]] = ()
    problem: str = ""


def _is_simplified(sheet: Sheet) -> bool:
    """A sheet that has nothing but triads says nothing of sevenths, one way or the other."""
    parsed = filter(None, map(chords.parse, sheet.labels))
    return all(len(chord.intervals) <= _NOTES_OF_A_TRIAD for chord in parsed)


def _with_heard_sevenths(
    segments: Sequence[Segment], posterior: np.ndarray, times: np.ndarray, vocabulary: Vocabulary
) -> list[Segment]:
    """Replace each triad by the likeliest of the common chords that are built on it, in ``posterior`` (T, C)."""
    triads = [(chord.root, triad(chord)) for chord in vocabulary.chords]

    heard = []
    for segment in segments:
        chord = chords.parse(segment.label)
        first, last = np.searchsorted(times, (segment.start, segment.end))
        own_triad = (chord.root, triad(chord)) if chord and not chord.bass else None
        candidates = [
            index for index, other in enumerate(triads) if other == own_triad and not vocabulary.is_rare[index]
        ]
        if candidates and last > first:
            likeliest = candidates[posterior[first:last, candidates].sum(0).argmax()]
            segment = segment._replace(label=vocabulary.labels[likeliest])
        heard.append(segment)
    return heard


def _without_passages(segments: Sequence[Segment], passages: Sequence[tuple[float, float]]) -> list[Segment]:
    """Label each of the ``passages`` X."""
    edges = np.unique([time for span in (*segments, *passages) for time in span[:2]])
    middles = (edges[:-1] + edges[1:]) / 2

    pieces = []
    for start, end, middle, label in zip(edges, edges[1:], middles, labels_at(segments, middles), strict=False):
        is_doubtful = any(first < middle < last for first, last in passages)
        pieces.append(Segment(float(start), float(end), UNKNOWN if is_doubtful else label))
    return pieces


def _sound(model: Hybrid, frames: Frames, outputs: Outputs) -> Tensor:
    """(T, D) what the song's own chords are learnt from. Chroma is best, since it has none of the network's errors."""
    if "chroma" in model.features.groups():
        return frames.values[:, : model.features.size]
    return model.observations(outputs)


@torch.no_grad()
def align_for_training(model: Hybrid, frames: Frames, sheet: Sheet) -> Aligned:
    """Align a sheet in whatever key and order fit best, and leave out what is not heard."""
    [outputs] = network_outputs(model, [frames.values])
    evidence = gather_evidence(model, frames, outputs)
    alignment = align_sheet(model, frames, sheet, evidence=evidence, sound=_sound(model, frames, outputs))
    if not alignment.fits:
        return Aligned(problem="its sheet fits it in no key")

    segments = alignment.segments
    if _is_simplified(sheet):
        segments = _with_heard_sevenths(segments, evidence.posterior.numpy(), frames.times, model.vocabulary)

    labels = [segment[:3] for segment in _without_passages(segments, alignment.doubtful)]
    return Aligned(labels, alignment.transposition, alignment.doubtful)


def _relabelled(track: Track, aligned: Aligned, weight: float) -> Track:
    """A song that is left out keeps its place in the corpus, and is not drawn."""
    if aligned.problem:
        return replace(track.with_labels([Segment(0, track.features.duration, UNKNOWN)]), weight=0.0)
    return replace(track.with_labels([Segment(*row) for row in aligned.labels]), weight=weight)


def _listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(items[:_MOST_NAMED]) + more


class SheetLabels:
    """Keeps the labels of a job's sheet songs up to date, by replacing those tracks in its corpus.

    The latest alignment is in the run's sheets.json, so a run that resumes goes on with the very same labels.
    """

    def __init__(self, job: Job, folder: RunFolder) -> None:
        self.job = job
        self.path = folder.path / RECORD_NAME
        self._weights = {track.name: track.weight for track in job.corpus.tracks if track.sheet}

        has_state = job.group.on_rank_zero(folder.last.exists)
        record = job.group.on_rank_zero(lambda: read_record(self.path) if has_state else None)
        self._made_before = record["made_before"] if record else None
        self._songs = {name: Aligned(**song) for name, song in record["songs"].items()} if record else {}
        self._apply()

    def begin(self) -> None:
        """Make the first alignment, with ``sheets.aligner`` or the starting model, or else with chord templates."""
        if self._made_before is not None:
            return

        settings = self.job.settings
        name = settings.sheets.aligner or settings.init_from or UNTRAINED
        aligner = find_model(name).to(self.job.model.device)
        cache = FeatureCache(settings.data.cache_folder, aligner.features, aligner.spec["features"])

        def read(track: Track) -> Frames:
            assert track.source is not None
            return cache.get(track.source).frames()

        # Held-out sheets get times once, for the loss that pretraining validates by.
        self._align([*self.job.corpus.train, *self.job.corpus.valid], aligner, read, "the first epoch", by=name)

    def before_epoch(self, stage: str, epoch: int) -> None:
        """Align the training songs again with the model as it is, if that is due before ``epoch``, counted from 0."""
        settings = self.job.settings
        is_due = epoch % settings.sheets.realign_every == 0
        has_just_begun = stage == "joint" and epoch == 0 and bool(settings.init_from or settings.sheets.aligner)

        moment = f"{stage} epoch {epoch + 1}"
        if is_due and not has_just_begun and self._made_before != moment:
            self._align(self.job.corpus.train, self.job.model, lambda track: track.features.frames(), moment)

    def _align(
        self, tracks: Sequence[Track], model: Hybrid, read: Callable[[Track], Frames], moment: str, by: str = ""
    ) -> None:
        group = self.job.group
        mine = {track.name: track for track in group.share([track for track in tracks if track.sheet])}

        def align(name: str) -> Aligned:
            track = mine[name]
            assert track.sheet is not None
            return align_for_training(model, read(track), track.sheet)

        found = []
        results = in_pool(align, mine, torch.get_num_threads())
        for result, name in zip(group.progress(results, "aligning sheets", len(mine)), mine, strict=True):
            found.append((name, Aligned(problem=str(result)) if isinstance(result, ChordnetError) else result))

        latest = dict(sorted(group.gather(found)))
        self._songs |= latest
        self._made_before = moment
        group.on_rank_zero(self._write)
        group.on_rank_zero(lambda: self._report(latest, by or "the model so far"))
        self._apply()

    def _write(self) -> None:
        songs = {name: aligned._asdict() for name, aligned in self._songs.items()}
        write_json(self.path, {"format_version": FORMAT_VERSION, "made_before": self._made_before, "songs": songs})

    def _report(self, songs: Mapping[str, Aligned], aligner: str) -> None:
        if not songs:
            return

        moved = sum(bool(song.semitones) for song in songs.values())
        print(f"aligned {len(songs)} sheets with {aligner}; {moved} were in another key", file=sys.stderr)
        if left_out := [f"{name} ({song.problem})" for name, song in songs.items() if song.problem]:
            warn(f"{len(left_out)} of the {len(songs)} songs with sheets left out for now: {_listed(left_out)}")

        passages = [f"{name} at {clock(start)}" for name, song in songs.items() for start, _ in song.passages]
        if passages:
            text = f"passages that do not fit their sheets are left out for now: {_listed(passages)}"
            print(f"{text}. {self.path} lists them all", file=sys.stderr)

    def _apply(self) -> None:
        corpus = self.job.corpus
        for tracks in (corpus.train, corpus.valid):
            for place, track in enumerate(tracks):
                if track.name in self._songs:
                    tracks[place] = _relabelled(track, self._songs[track.name], self._weights[track.name])

        if not any(track.weight for track in corpus.train):
            raise InputError(
                f"no sheet fits its song, so there is nothing to train on; see {self.path}. "
                "With sheets.aligner=bundled, a trained model makes the first alignment"
            )
