"""The single-song calls of release 0.1, for the table of aliases."""

from __future__ import annotations

from torch import Tensor

from chordnet.features.extractor import Frames
from chordnet.inference.analysis import Analysis
from chordnet.inference.paths import Search, steady_paths
from chordnet.inference.pipeline import analyse
from chordnet.inference.scoring import Scored, score
from chordnet.model.hybrid import Hybrid
from chordnet.theory.beats import Beats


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
