"""One step of a live model as a program, with its whole state as one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chordnet.errors import ChordnetError
from chordnet.export.checks import test_signal
from chordnet.export.program import FORMAT_VERSION, drop_stack_traces
from chordnet.inference.streaming.live import FlatStep, LiveStep
from chordnet.theory.symbols import to_symbol

_CHECK_SECONDS = 9.0
_CONFIDENCE_TOLERANCE = 0.02
_AGREEING_STEPS = 0.97  # the share that an export must reach


class VectorStep(FlatStep):
    """A live step whose state is one vector of floats. The first state is zeros.

    Attributes:
        sizes: How many values each part of the state has.
        is_zero: Whether each part begins as zeros anyway.
        size: The length of the vector.
    """

    def __init__(self, step: LiveStep) -> None:
        super().__init__(step)
        self.sizes = [part.numel() for part in self.first]
        self.is_zero = [not part.any() for part in self.first]
        self.size = sum(self.sizes)

    def forward(self, samples: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        """From ``samples`` (hop,) and ``state`` (size,) to a chord's index, its confidence, and the next state."""
        has_begun = state[-1] > 0  # the last value counts the steps

        parts = []
        for values, first, is_zero in zip(state.split(self.sizes), self.first, self.is_zero, strict=True):
            part = values.view(first.shape).to(first.dtype)
            parts.append(part if is_zero else torch.where(has_begun, part, first))

        chord, confidence, *next_parts = super().forward(samples, *parts)
        next_state = torch.cat([part.flatten().float() for part in next_parts if part.numel()])
        return chord, confidence, next_state


def trace_step(flat: VectorStep) -> torch.export.ExportedProgram:
    """The step as a program with fixed shapes."""
    hop = flat.step.model.features.spectrum.hop
    program = torch.export.export(flat, (torch.zeros(hop), torch.zeros(flat.size)))
    drop_stack_traces(program)
    return program


def describe_step(flat: VectorStep, delay: float) -> dict[str, Any]:
    """What a reader of the export needs to know. ``delay`` is in seconds, and the hop and the lead are in samples."""
    step = flat.step
    features = step.model.features
    return {
        "format_version": FORMAT_VERSION,
        "stream": True,
        "labels": step.vocabulary.labels,
        "symbols": [to_symbol(label) for label in step.vocabulary.labels],
        "sample_rate": features.sample_rate,
        "hop": features.spectrum.hop,
        "start_seconds": features.start,
        "delay": delay,
        "lead": step.lead,
        "waiting": step.waiting,
        "state_size": flat.size,
    }


@torch.no_grad()
def verify_step(flat: VectorStep, run: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]) -> None:
    """Raise ``ChordnetError`` unless ``run``, which is the export's step, decides as the model does."""
    step = flat.step
    rate = step.model.features.sample_rate
    hop = step.model.features.spectrum.hop

    signal = np.pad(test_signal(_CHECK_SECONDS, rate), (rate, 0))  # a second of silence comes first
    hops = np.pad(signal, (0, -len(signal) % hop)).reshape(-1, hop)

    state = step.start()
    exported_state = np.zeros(flat.size, np.float32)
    agreeing = []
    for samples in hops:
        chord, confidence, state = step(torch.from_numpy(samples), state)
        exported_chord, exported_confidence, exported_state = run(samples, exported_state)
        is_as_confident = abs(float(confidence) - exported_confidence) < _CONFIDENCE_TOLERANCE
        agreeing.append(int(chord) == exported_chord and is_as_confident)

    if np.mean(agreeing[step.waiting :]) < _AGREEING_STEPS:
        raise ChordnetError("the exported step differs from the model's, so nothing was written")
