"""The stage in which a model goes on training with model-labelled songs beside the labelled ones."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from chordnet.data.tracks import Track
from chordnet.errors import ChordnetError, InputError, warn
from chordnet.inference.batching import in_pool
from chordnet.model.file import load_model, save_model
from chordnet.model.named import find_model
from chordnet.theory.chords import UNKNOWN
from chordnet.training.job import Job
from chordnet.training.run_folder import RunFolder
from chordnet.training.scarce.teacher import Teacher
from chordnet.training.stages import JointTraining

_TEACHER_NAME = "teacher.safetensors"


def _labelled_seconds(track: Track) -> float:
    return sum(segment.end - segment.start for segment in track.segments if segment.label != UNKNOWN)


def _heard_seconds(tracks: Sequence[Track]) -> float:
    return sum(track.weight * track.features.duration for track in tracks)


def _weighted(tracks: Sequence[Track], seconds: float) -> list[Track]:
    """Scale the weights of ``tracks`` so that an epoch hears so many ``seconds`` of them."""
    factor = seconds / _heard_seconds(tracks)
    return [replace(track, weight=factor * track.weight) for track in tracks]


class SelfTraining(JointTraining):
    """Joint training again, on the labelled songs and on those that a teacher has labelled.

    The teacher hears each song as it is, and the student hears it augmented. The teacher is kept with the checkpoints,
    so a run that resumes has the same labels even if the cache is gone.
    """

    name = "self_training"

    def __init__(self, job: Job, folder: RunFolder) -> None:
        super().__init__(job, job.settings.self_training)
        self.own_settings = job.settings.self_training
        self._teacher_file = folder.last.with_name(_TEACHER_NAME)
        self._model_labelled: list[Track] = []

    def start(self, notes: dict[str, Any]) -> None:
        """Keep a copy of the teacher, which is ``self_training.teacher`` or else the model so far."""
        name = self.own_settings.teacher
        self.group.on_rank_zero(lambda: save_model(find_model(name) if name else self.model, self._teacher_file))
        super().start(notes)

    def training_tracks(self, epoch: int, notes: dict[str, Any]) -> list[Track]:
        """Return both kinds of song. An epoch is as long as all of them together, and has the set share of each."""
        labelled = super().training_tracks(epoch, notes)
        self._model_labelled = self._model_labelled or self._label_songs()

        seconds = _heard_seconds(labelled) + _heard_seconds(self._model_labelled)
        share = self.own_settings.share
        return _weighted(labelled, (1 - share) * seconds) + _weighted(self._model_labelled, share * seconds)

    def _label_songs(self) -> list[Track]:
        settings = self.own_settings
        model = load_model(self._teacher_file).to(self.model.device)
        teacher = Teacher(model, self.job.settings.data.cache_folder, settings.min_confidence, settings.min_agreement)

        mine = {track.name: track for track in self.group.share(self.job.unlabelled)}
        results = in_pool(lambda name: teacher.label(mine[name]), mine, torch.get_num_threads())

        found = []
        for result, name in zip(self.group.progress(results, "labelling", len(mine)), mine, strict=True):
            if isinstance(result, ChordnetError):
                warn(f"skipping {name}: {result}")
            else:
                found.append(mine[name].with_labels(result))

        tracks = sorted(self.group.gather(found), key=lambda track: track.name)
        kept = [track for track in tracks if _labelled_seconds(track)]
        if not kept:
            raise InputError("the teacher is sure of no chord in data.unlabelled; lower self_training.min_confidence")
        self.group.on_rank_zero(lambda: self._report(tracks))
        return kept

    def _report(self, tracks: Sequence[Track]) -> None:
        kept_hours = sum(map(_labelled_seconds, tracks)) / 3600
        hours = sum(track.features.duration for track in tracks) / 3600
        teacher = self.own_settings.teacher or "the model so far"
        print(f"model-labelled by {teacher}: {kept_hours:.2f} of {hours:.2f} h are sure enough", file=sys.stderr)

        if unsure := [track.name for track in tracks if not _labelled_seconds(track)]:
            warn(
                f"{len(unsure)} unlabelled songs are left out, since the teacher is sure of no chord: {unsure[0]}, ..."
            )
