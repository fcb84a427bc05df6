"""The stage in which a model goes on training with model-labelled songs beside the labelled ones."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch

from chordnet.errors import ChordnetError, InputError, warn
from chordnet.evaluation.metrics import overall
from chordnet.inference.batching import in_pool
from chordnet.model.file import load_model, save_model
from chordnet.model.named import find_model
from chordnet.model.rhythm import find_rhythm_model
from chordnet.training import validation
from chordnet.training.job import BaseJob
from chordnet.training.rhythm import RhythmStage
from chordnet.training.run_folder import RunFolder
from chordnet.training.scarce.beat_teacher import BeatTeacher
from chordnet.training.scarce.mixing import mixed
from chordnet.training.scarce.teacher import Teacher
from chordnet.training.stages import BaseStage, JointTraining, Scores

_TEACHER_NAME = "teacher.safetensors"


def _report(tracks: Sequence[Any], teacher: str | None, what: str) -> None:
    kept_hours = sum(track.labelled_seconds for track in tracks) / 3600
    hours = sum(track.features.duration for track in tracks) / 3600
    teacher = teacher or "the model so far"
    print(f"model-labelled by {teacher}: {kept_hours:.2f} of {hours:.2f} h are sure enough", file=sys.stderr)

    if unsure := [track.name for track in tracks if not track.labelled_seconds]:
        warn(f"{len(unsure)} unlabelled songs are left out, since the teacher is sure of no {what}: {unsure[0]}, ...")


def _model_labelled(job: BaseJob, label: Callable[[Any], Any], what: str, threshold: str) -> list[Any]:
    """Have the ranks ``label`` the job's unlabelled tracks, and return those that the teacher is sure of in part.

    Messages say ``what`` it labels, and name the setting ``threshold``.
    """
    group = job.group
    mine = {track.name: track for track in group.share(job.unlabelled)}
    results = in_pool(lambda name: label(mine[name]), mine, torch.get_num_threads())

    found = []
    for result, name in zip(group.progress(results, "labelling", len(mine)), mine, strict=True):
        if isinstance(result, ChordnetError):
            warn(f"skipping {name}: {result}")
        else:
            found.append(result)

    tracks = sorted(group.gather(found), key=lambda track: track.name)
    kept = [track for track in tracks if track.labelled_seconds]
    if not kept:
        raise InputError(f"the teacher is sure of no {what} in data.unlabelled; lower self_training.{threshold}")
    group.on_rank_zero(lambda: _report(tracks, job.settings.self_training.teacher, what))
    return kept


class _LearningFromTeacher(BaseStage):
    """Turns a stage into one that also trains on the songs that a teacher has labelled.

    The teacher hears each song as it is, and the student hears it augmented. The teacher is kept with the checkpoints,
    so a run that resumes has the same labels even if the cache is gone.
    """

    name = "self_training"

    def __init__(self, job: BaseJob, folder: RunFolder) -> None:
        super().__init__(job, job.settings.self_training)
        self.keeps_start = True
        self.own_settings = job.settings.self_training
        self._teacher_file = folder.last.with_name(_TEACHER_NAME)
        self._model_labelled: list[Any] = []

    def _save_teacher(self) -> None:
        raise NotImplementedError

    def _label_with_teacher(self) -> list[Any]:
        raise NotImplementedError

    def start(self, notes: dict[str, Any]) -> None:
        """Keep a copy of the teacher, which is ``self_training.teacher`` or else the model so far."""
        self.group.on_rank_zero(self._save_teacher)
        super().start(notes)

    def training_tracks(self, epoch: int, notes: dict[str, Any]) -> list[Any]:
        """Return both kinds of song, weighted by ``self_training.share``."""
        labelled = super().training_tracks(epoch, notes)
        if not self._model_labelled:
            self._model_labelled = self._label_with_teacher()
        return mixed(labelled, self._model_labelled, self.own_settings.share)


class SelfTraining(_LearningFromTeacher, JointTraining):
    """Joint training again, with model-labelled chords too."""

    def validate(self, metrics: Sequence[str]) -> Scores:
        """Score the validation tracks at the best of the emission scales from which ``finish`` will choose.

        The starting model has had its scale tuned, so at the scale that MMI learns, a better epoch would lose to it.
        """
        if self.job.start or not self.learns_scale:
            return super().validate(metrics)

        factors = [1.0, *self.settings.scales]
        at_each_scale = validation.score_factors(self.model, self.corpus.valid, factors, metrics, self.group)
        return max((overall(song_scores.values()) for song_scores in at_each_scale), key=self.merit)

    def _save_teacher(self) -> None:
        name = self.own_settings.teacher
        save_model(find_model(name) if name else self.model, self._teacher_file)

    def _label_with_teacher(self) -> list[Any]:
        settings = self.own_settings
        model = load_model(self._teacher_file).to(self.model.device)
        teacher = Teacher(model, self.job.settings.data.cache_folder, settings.min_confidence, settings.min_agreement)
        return _model_labelled(self.job, teacher.label, "chord", "min_confidence")


class RhythmSelfTraining(_LearningFromTeacher, RhythmStage):
    """The rhythm stage again, with model-labelled beats too. Its teacher is a rhythm model."""

    def _save_teacher(self) -> None:
        name = self.own_settings.teacher
        teacher = find_rhythm_model(name) if name else self.model
        teacher.save(self._teacher_file)

    def _label_with_teacher(self) -> list[Any]:
        model = find_rhythm_model(self._teacher_file).to(self.model.device)
        teacher = BeatTeacher(model, self.job.settings.data.cache_folder, self.own_settings.min_agreement)
        return _model_labelled(self.job, teacher.label, "beat", "min_agreement")
