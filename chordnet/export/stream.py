"""One step of a live model as a program, with its whole state as one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chordnet.errors import ChordnetError
from chordnet.export.checks import test_signal
from chordnet.export.program import FORMAT_VERSION
from chordnet.inference.streaming.live import FlatStep, LiveStep
from chordnet.theory.symbols import to_symbol

_CHECK_SECONDS = 9.0


class VectorStep(FlatStep):
    """From ``samples`` (hop,) and ``state`` to ``chord``, ``confidence`` and the next state. The first is zeros."""

    def __init__(self, step: LiveStep) -> None:
        super().__init__(step)
        self.sizes, self.is_zero = [part.numel() for part in self.first], [not part.any() for part in self.first]
        self.size = sum(self.sizes)

    def forward(self, samples: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        has_begun, given = state[-1] > 0, []  # the last value counts the steps
        for part, first, is_zero in zip(state.split(self.sizes), self.first, self.is_zero, strict=True):
            part = part.view(first.shape).to(first.dtype)
            given.append(part if is_zero else torch.where(has_begun, part, first))
        chord, confidence, *later = super().forward(samples, *given)
        return chord, confidence, torch.cat([part.flatten().float() for part in later if part.numel()])


def trace_step(flat: VectorStep) -> torch.export.ExportedProgram:
    program = torch.export.export(flat, (torch.zeros(flat.step.model.features.spectrum.hop), torch.zeros(flat.size)))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    return program


def describe_step(flat: VectorStep, delay: float) -> dict[str, Any]:
    step, features = flat.step, flat.step.model.features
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
    """``run`` is the export's step."""
    features = flat.step.model.features
    hop, signal = features.spectrum.hop, test_signal(_CHECK_SECONDS, features.sample_rate)
    state, exported_state, agreeing = flat.step.start(), np.zeros(flat.size, np.float32), []
    for samples in np.pad(signal, (features.sample_rate, -(len(signal) + features.sample_rate) % hop)).reshape(-1, hop):
        chord, confidence, state = flat.step(torch.from_numpy(samples), state)
        exported_chord, exported_confidence, exported_state = run(samples, exported_state)
        agreeing.append(int(chord) == exported_chord and abs(float(confidence) - exported_confidence) < 0.02)
    if np.mean(agreeing[flat.step.waiting :]) < 0.97:
        raise ChordnetError("the exported step differs from the model's, so nothing was written")
