"""The single-song calls of release 0.1, for the table of aliases."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chordnet.features.beats import means_between
from chordnet.features.extractor import Frames
from chordnet.inference.analysis import Analysis
from chordnet.inference.form.bars import given_grid, path_on_grid
from chordnet.inference.paths import Search, steady_paths
from chordnet.inference.pipeline import analyse
from chordnet.inference.recognizer import load_recognizer
from chordnet.inference.scoring import Scored, score
from chordnet.model.hybrid import Hybrid
from chordnet.theory.beats import Beats

TRACKER_RATE = 22050


def in_blocks(model: Hybrid, features: Tensor) -> tuple[Tensor, Tensor]:
    [(outputs, scores)] = score(model, [features])
    return model.frontend.packed(outputs), scores


def steady_path(gain: Tensor, change_cost: float, backend: str | None) -> Tensor:
    return steady_paths(gain[None] / change_cost, None, backend)[0]


def chord_posteriors(model: Hybrid, scores: Tensor, backend: str | None) -> Tensor:
    return Search(model, [], [scores], [], backend=backend).posteriors[0]


def decode(
    model: Hybrid,
    frames: Frames,
    *,
    vocabulary: str | None = None,
    beats: Beats | None = None,
    on_beats: bool = True,
    backend: str | None = None,
    heard: tuple[Tensor, Tensor] | None = None,
) -> Analysis:
    scored = heard and [Scored(model.frontend.named(heard[0]), heard[1])]
    return analyse(
        model, [frames], vocabulary=vocabulary, beats=[beats], on_beats=on_beats, backend=backend, scored=scored
    )[0]


def beat_groups(beats: Beats, frames: Frames) -> tuple[np.ndarray, Tensor]:
    edges = given_grid(beats, frames.duration).edges
    return edges, torch.from_numpy(np.searchsorted(edges[1:-1], frames.times))


def by_beat(values: Tensor, group: Tensor, edges: np.ndarray) -> Tensor:
    return means_between(values, group.cpu().numpy(), np.arange(len(edges)))


def best_path(gain: Tensor, group: Tensor, edges: np.ndarray, beats: Beats, backend: str | None) -> Tensor:
    return path_on_grid(gain, edges[group.cpu().numpy()], given_grid(beats, edges[-1]))


def track_beats(samples: np.ndarray) -> Beats | None:
    return load_recognizer(None, "cpu").analyse(samples, TRACKER_RATE, beats=True).beats
