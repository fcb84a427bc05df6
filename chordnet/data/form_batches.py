"""Batches of whole songs for the form model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from chordnet.data.augment import Augmentation
from chordnet.data.crop_reader import Batch
from chordnet.data.form_tracks import FormTrack
from chordnet.inference.form import keys, sections
from chordnet.inference.form.harmony import Harmony
from chordnet.model.bar_features import BAR_STEPS, FINE_STEPS
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.keys import Key, longest_key
from chordnet.theory.segments import labels_at

NOT_KNOWN = -1  # a target's value where it is not annotated, and in the padding
_WRONG_KEY_SHARE = 0.15  # of the songs, since recognition may find the wrong key too
_ANNOTATED_BARS_SHARE = 0.5  # of the songs that have true bars; the others are divided by their tracked ones
_SHORTENED_SHARE = 0.7  # of the songs, from which sections are cut so that their forms are not learnt by heart
_CUT_SHARE = 0.2  # of such a song's sections
_LEAST_KEPT_BARS = 16


class _Example(NamedTuple):
    """One song, in T steps of the key network and in N bars."""

    steps: Tensor  # (T, 12, PROFILES)
    key: Tensor  # (T,)
    bars: Tensor  # (N, FINE_STEPS, 12, PROFILES)
    section: Tensor  # (N,)
    letter: Tensor  # (N,)


def sections_of_bars(track: FormTrack, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers (N,) of each bar's section and of its letter. A bar belongs to the section that holds its middle."""
    middles = (edges[:-1] + edges[1:]) / 2
    if not track.sections:
        return np.full(len(middles), NOT_KNOWN), np.full(len(middles), NOT_KNOWN)

    later_starts = [section.start for section in track.sections[1:]]
    section = np.searchsorted(later_starts, middles, "right")
    _, letters = np.unique([section.label for section in track.sections], return_inverse=True)
    return section, letters[section]


def _key_numbers(track: FormTrack, edges: np.ndarray) -> Tensor:
    middles = (edges[:-1] + edges[1:]) / 2
    names = labels_at(track.keys, middles) if track.keys else [UNKNOWN] * len(middles)
    return torch.tensor([NOT_KNOWN if name == UNKNOWN else Key.parse(name).number for name in names])


def _random_gains(shape: Sequence[int], noise: float, rng: Generator) -> Tensor:
    """Each kind of profile, which is the last axis, gets one gain for the whole song. Each value gets another."""
    log_gains = rng.standard_normal(shape[-1]) + 0.8 * rng.standard_normal(shape)
    return torch.from_numpy(noise * log_gains).float().exp()


def _noisy_bars(bars: Tensor, noise: float, rng: Generator) -> Tensor:
    """The gains change no faster than the chords, and so leave the rhythm as it is."""
    gains = _random_gains((len(bars), BAR_STEPS, *bars.shape[2:]), noise, rng)
    return bars * gains.repeat_interleave(FINE_STEPS // BAR_STEPS, 1)


def _kept_bars(section: np.ndarray, rng: Generator) -> np.ndarray:
    """(N,) whether each bar stays, given the number of its section."""
    is_cut = rng.random(section.max() + 2) < _CUT_SHARE  # the last stands for NOT_KNOWN
    is_kept = ~is_cut[section]
    is_shortened = rng.random() < _SHORTENED_SHARE and is_kept.sum() > _LEAST_KEPT_BARS
    return is_kept if is_shortened else np.ones_like(is_kept)


def _example(track: FormTrack, harmony: Harmony, noise: float, rng: Generator) -> _Example:
    duration = harmony.frames.duration
    step_edges = keys.step_edges(duration)
    steps = harmony.profiles(step_edges)
    steps = steps * _random_gains(steps.shape, noise, rng)

    has_true_bars = track.annotated_beats is not None and track.annotated_beats.downbeat is not None
    takes_true_bars = has_true_bars and rng.random() < _ANNOTATED_BARS_SHARE
    bar_edges = sections.bar_edges(track.annotated_beats if takes_true_bars else track.tracked_beats, duration)
    bar_edges = bar_edges[: sections.MOST_BARS + 1]
    section, letter = sections_of_bars(track, bar_edges)

    key = longest_key(track.keys) if track.keys else None
    bars = sections.fine_profiles(harmony, bar_edges, key, track.keys)
    if not track.keys or rng.random() < _WRONG_KEY_SHARE:
        bars = bars.roll(int(rng.integers(12)), 2)

    kept = _kept_bars(section, rng)
    bars = _noisy_bars(bars[kept], noise, rng)
    key_numbers = _key_numbers(track, step_edges)
    return _Example(steps, key_numbers, bars, torch.from_numpy(section[kept]), torch.from_numpy(letter[kept]))


class FormBatches(torch.utils.data.Dataset):
    """Reads the batches of a plan of whole songs. Each item is a ``Batch``.

    Its features are the key network's steps (B, T, 12, PROFILES), with the target ``key`` (B, T). The section network
    reads ``bars`` (B, N, FINE_STEPS, 12, PROFILES), with the targets ``section`` and ``letter`` (B, N). Each target is
    ``NOT_KNOWN`` where it is not annotated, and in the padding.

    Args:
        tracks: The tracks that the plan was made for.
        batches: The plan.
        augmentation: Of its settings, only ``noise`` applies.
    """

    def __init__(
        self, tracks: Sequence[FormTrack], batches: Sequence[np.ndarray], augmentation: Augmentation | None
    ) -> None:
        self.tracks = tracks
        self.batches = batches
        self.noise = augmentation.noise if augmentation else 0.0

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> Batch:
        examples = []
        for number, _, _, seed in self.batches[index].tolist():
            track = self.tracks[number]
            examples.append(_example(track, track.harmony(), self.noise, np.random.default_rng(seed)))

        def padded(name: str, value: int) -> Tensor:
            return pad_sequence([getattr(example, name) for example in examples], True, value)

        targets = {name: padded(name, NOT_KNOWN) for name in ("key", "section", "letter")}
        lengths = torch.tensor([len(example.steps) for example in examples])
        return Batch(padded("steps", 0), targets | {"bars": padded("bars", 0)}, lengths)
