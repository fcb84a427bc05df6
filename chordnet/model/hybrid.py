"""The one pipeline: features, front end, emissions, transitions."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from chordnet.features.extractor import Extractor
from chordnet.language.second_pass import SecondPass
from chordnet.model import parts
from chordnet.model.decoder import Decoder
from chordnet.model.emissions import Emissions
from chordnet.model.frontends import FrontEnd, smooth
from chordnet.model.repeats import with_repeats
from chordnet.model.transitions import Transitions
from chordnet.theory.vocabulary import Vocabulary

PARTS = ("features", "frontend", "emissions", "transitions", "vocabulary", "decoder")
_BLOCK = 4096


class Hybrid(nn.Module):
    """A recogniser of any kind. ``Hybrid(**model.spec)`` builds an untrained one like ``model``.

    ``calibration`` maps a vocabulary's name to the slope and offset that correct the logit of a segment's
    confidence. ``about`` is free-form information on how the model was trained.
    """

    features: Extractor
    frontend: FrontEnd
    emissions: Emissions
    transitions: Transitions

    def __init__(
        self,
        *,
        features: Mapping[str, Any],
        frontend: Mapping[str, Any],
        emissions: Mapping[str, Any],
        transitions: Mapping[str, Any],
        vocabulary: str | Sequence[str],
        decoder: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.vocabulary = Vocabulary(vocabulary)
        self._spec: dict[str, Any] = {"vocabulary": vocabulary}
        self.features, self._spec["features"] = parts.build("features", features)
        self.frontend, self._spec["frontend"] = parts.build("frontend", frontend, self.features.size)
        self.emissions, self._spec["emissions"] = parts.build("emissions", emissions, self.vocabulary, self.frontend)
        self.transitions, self._spec["transitions"] = parts.build("transitions", transitions, self.vocabulary)
        self.decoder: Decoder = parts.construct("decoder", Decoder, decoder)
        self.log_scale = nn.Parameter(torch.tensor(math.log(self.decoder.scale)))
        self.second_pass: SecondPass | None = None
        self.calibration: dict[str, tuple[float, float]] = {}
        self.about: dict[str, Any] = {}

    @property
    def spec(self) -> dict[str, Any]:
        return json.loads(json.dumps(self._spec | {"decoder": dataclasses.asdict(self.decoder)}))

    @property
    def device(self) -> torch.device:
        return self.log_scale.device

    @property
    def needs_training(self) -> bool:
        return self.transitions.estimated or len(list(self.parameters())) > 1

    def scores(self, outputs: Tensor) -> Tensor:
        """(..., T, C) log emissions from the front end's outputs."""
        scores = self.emissions(self.frontend.observe(outputs)) * self.log_scale.exp()
        return smooth(scores, self.decoder.smoothing, self.decoder.width)

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.scores(self.frontend(features, lengths))

    def pool_repeats(self, features: Tensor, outputs: Tensor) -> Tensor:
        """Mix one recording's front-end outputs (T, D) with those of its repeated passages."""
        if not self.decoder.repeats:
            return outputs
        chroma = features[:, : self.features.size]
        return with_repeats(chroma, self.frontend.observe(outputs), outputs, self.decoder.repeats)

    def hush(self, features: Tensor, scores: Tensor) -> Tensor:
        """A recording with no sound at all is N, whatever the model has learned to expect."""
        none = torch.arange(len(self.vocabulary), device=scores.device) == self.vocabulary.none
        return scores + 1000.0 * (none & (features.max() < 1e-4))

    @torch.no_grad()
    def in_blocks(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Front-end outputs (T, D) and scores (T, C) of one recording, in bounded memory.

        Blocks overlap by the front end's whole context, so there are no seams.
        """
        features = features.to(self.device)
        outputs = _blockwise(lambda block: self.frontend.infer(block[None])[0], features, self.frontend.radius)
        outputs = self.pool_repeats(features, outputs)
        return outputs, self.hush(features, _blockwise(self.scores, outputs, self.decoder.width // 2))


def _blockwise(function: Callable[[Tensor], Tensor], values: Tensor, radius: int) -> Tensor:
    results = []
    for first in range(0, len(values), _BLOCK):
        start = max(0, first - radius)
        results.append(function(values[start : first + _BLOCK + radius])[first - start :][:_BLOCK])
    return torch.cat(results)
