"""Training the networks for keys and sections, in the loop that trains the chords."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Batch
from chordnet.data.form_batches import NOT_KNOWN, FormBatches, sections_of_bars
from chordnet.data.form_tracks import FormTrack
from chordnet.data.plans import plan_of_songs
from chordnet.evaluation.form import score_keys, score_sections
from chordnet.inference.form.harmony import Harmony
from chordnet.inference.form.keys import learned_keys
from chordnet.inference.form.sections import bar_edges, find_sections
from chordnet.model.bar_features import BAR_STEPS, in_steps
from chordnet.model.form import FormModel
from chordnet.model.frontends import Outputs
from chordnet.model.sections import SectionEnsemble, SectionNetwork
from chordnet.theory.keys import longest_key
from chordnet.training.kinds import FORM
from chordnet.training.networks import NetworkJob, NetworkStage
from chordnet.training.stages import Scores

_KEY_SMOOTHING = 0.05  # the share of the target that is spread over all keys
_BOUNDARY_WEIGHT = 2  # of the loss on boundaries, against those on keys and on like pairs of bars
_LENGTH_PSEUDOCOUNT = 2  # added to the count of each length of section


def _mean_by_song(loss: Tensor, is_known: Tensor) -> Tensor:
    """Average (B, ...) over each song's known entries, and sum over the songs."""
    totals = (loss * is_known).flatten(1).sum(1)
    return (totals / is_known.flatten(1).sum(1).clamp_min(1)).sum()


def _binary_loss(logits: Tensor, is_true: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, is_true.to(logits.dtype), reduction="none")


def _loss_of_members(logits: Tensor, is_true: Tensor) -> Tensor:
    """The mean loss (B, ...) of M members' logits (B, M, ...). Each member learns as if it were alone."""
    return _binary_loss(logits, is_true[:, None].expand_as(logits)).mean(1)


def form_loss(outputs: Outputs, targets: dict[str, Tensor]) -> Tensor:
    """Return the losses on keys, boundaries and letters. Each is a song's mean, and they are summed over the songs.

    Args:
        outputs: The logits ``key`` (B, T, 24), and for M members ``boundary`` (B, M, N) and ``alike`` (B, M, N, N).
            ``sections_alike`` (B, N, N) has for each pair of bars the logit of their whole sections.
        targets: As ``FormBatches`` gives them.
    """
    key = targets["key"]
    of_keys = functional.cross_entropy(
        outputs["key"].mT, key, ignore_index=NOT_KNOWN, label_smoothing=_KEY_SMOOTHING, reduction="none"
    )

    section = targets["section"]
    has_section = section != NOT_KNOWN
    of_boundaries = _loss_of_members(outputs["boundary"][..., 1:], section.diff() != 0)

    letter = targets["letter"]
    is_alike = letter[:, :, None] == letter[:, None]
    is_pair = has_section[:, :, None] & has_section[:, None]
    of_letters = _loss_of_members(outputs["alike"], is_alike)
    of_sections = _binary_loss(outputs["sections_alike"], is_alike)

    return (
        _mean_by_song(of_keys, key != NOT_KNOWN)
        + _BOUNDARY_WEIGHT * _mean_by_song(of_boundaries, has_section[:, 1:])
        + _mean_by_song(of_letters, is_pair)
        + _mean_by_song(of_sections, is_pair & (section[:, :, None] != section[:, None]))
    )


def _section_logits(network: SectionEnsemble | SectionNetwork, bars: Tensor, section: Tensor) -> Outputs:
    """One song's part of what ``form_loss`` takes, from its N ``bars`` and the number (N,) of each one's section."""
    if isinstance(network, SectionNetwork):
        boundary, alike = network(in_steps(bars, BAR_STEPS))
        return {"boundary": boundary[None], "alike": alike[None], "sections_alike": torch.zeros_like(alike)}

    scores = network(bars)
    _, place, sizes = section.unique_consecutive(return_inverse=True, return_counts=True)
    first_bars = sizes.cumsum(0) - sizes
    of_sections = network.compare(scores.similarities, first_bars.tolist())
    return {"boundary": scores.boundary, "alike": scores.same, "sections_alike": of_sections[place][:, place]}


def length_scores(tracks: Sequence[FormTrack], longest: int) -> Tensor:
    """The log frequencies (longest,) of sections of 1 to ``longest`` tracked bars, against the commonest length."""
    counts = np.full(longest, float(_LENGTH_PSEUDOCOUNT))
    for track in tracks:
        section, _ = sections_of_bars(track, bar_edges(track.tracked_beats, track.features.duration))
        first_bars = np.flatnonzero(np.diff(section, prepend=NOT_KNOWN))
        counts += np.bincount(np.diff(first_bars).clip(max=longest) - 1, minlength=longest)
    return torch.from_numpy(np.log(counts / counts.max()))


@dataclass(frozen=True)
class FormJob(NetworkJob):
    """A form model, with its corpus of ``FormTrack``s. A song counts as one frame, and is never cropped."""

    model: FormModel
    kind = FORM

    @property
    def hop_seconds(self) -> float:
        """The mean length of a training song."""
        return float(np.mean([track.features.duration for track in self.corpus.train]))

    def plan(self, tracks: Sequence[Any], seed: Sequence[int] | None = None) -> list[np.ndarray]:
        """Plan an epoch's batches of whole songs."""
        trainer = self.settings.trainer
        return plan_of_songs(tracks, batch_size=trainer.batch_size, seed=seed or [0], min_batches=trainer.min_steps)

    def crops(
        self, tracks: Sequence[Any], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> FormBatches:
        """Return the data set that reads the planned ``batches``, with their keys and sections."""
        return FormBatches(tracks, batches, augmentation)

    @torch.no_grad()
    def score_track(self, track: FormTrack) -> Scores:
        """Find a song's keys, and its sections on its tracked bars, and score those that are annotated."""
        frames, heads = track.harmony()
        harmony = Harmony(frames, {name: logits.to(self.model.device) for name, logits in heads.items()})
        local_keys = learned_keys(self.model.keys, harmony)

        scores = score_keys(track.keys, local_keys) if track.keys else {}
        if track.sections:
            key = longest_key(local_keys)
            found = find_sections(self.model.sections, harmony, track.tracked_beats, key, None, local_keys)
            scores |= score_sections(track.sections, found)
        return {name: scores[name] for name in FORM.metrics if name in scores}


class FormStage(NetworkStage):
    """The one stage of a form run, which trains both networks."""

    name = "form"
    job: FormJob

    def start(self, notes: dict[str, Any]) -> None:
        """Count the usual lengths of sections, unless the model has them from ``init_from``."""
        if not self.job.settings.init_from:
            lengths = self.job.model.sections.lengths
            lengths.copy_(length_scores(self.corpus.train, len(lengths)))

    @torch.compiler.disable  # each song has its own number of bars
    def outputs(self, batch: Batch) -> Outputs:
        """Return the logits that ``form_loss`` takes. The section networks hear one song at a time."""
        model = self.job.model
        members = max(1, model.spec["members"])
        bars = batch.targets["bars"]
        songs, most_bars = bars.shape[:2]
        boundary = bars.new_zeros(songs, members, most_bars)
        alike = bars.new_zeros(songs, members, most_bars, most_bars)
        sections_alike = bars.new_zeros(songs, most_bars, most_bars)

        for song, section in enumerate(batch.targets["section"]):
            count = int((section != NOT_KNOWN).sum())
            if count > 1:
                logits = _section_logits(model.sections, bars[song, :count], section[:count])
                boundary[song, :, :count] = logits["boundary"]
                alike[song, :, :count, :count] = logits["alike"]
                sections_alike[song, :count, :count] = logits["sections_alike"]

        key = model.keys(batch.features, batch.lengths).float()
        return {"key": key, "boundary": boundary, "alike": alike, "sections_alike": sections_alike}

    def loss(self, batch: Batch, outputs: Outputs) -> Tensor:
        """Return ``form_loss``."""
        return form_loss(outputs, batch.targets)
