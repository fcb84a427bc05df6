"""A model as a traced torch program, and the description that travels with it."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental import _config as export_config
from torch.nn import functional

from chordnet.export.checks import test_signal
from chordnet.inference.exported import FORMAT_VERSION
from chordnet.inference.scoring import force_silence, pool_repeats
from chordnet.model.frontends import Outputs
from chordnet.model.hybrid import Hybrid

FORBIDDEN = -1e30  # stands for a log probability of -inf, which neither JSON nor ONNX Runtime's reductions can take
_EXAMPLE_SECONDS = 5
_PADDING = 4  # frames. A traced convolution insists on two steps or more, and a step may be this long


class Scorer(nn.Module):
    """All of a model that comes before the HMM, as one module that can be traced.

    It has two results, so that a program can run any model. ``with_entry`` adds a third.
    """

    def __init__(self, model: Hybrid, *, with_entry: bool = False) -> None:
        super().__init__()
        self.model = model
        self.with_entry = with_entry

    def _outputs(self, features: Tensor) -> Outputs:
        """The named outputs, each (T, width), of features (1, T, D)."""
        model = self.model
        if not model.frontend.masks_padding:
            return {name: values[0] for name, values in model.outputs(features, recognition=True).items()}

        lengths = torch.full((1,), features.shape[1])
        outputs = model.outputs(functional.pad(features, (0, 0, 0, _PADDING)), lengths, recognition=True)
        return {name: values[0, :-_PADDING] for name, values in outputs.items()}

    def forward(self, samples: Tensor) -> tuple[Tensor, ...]:
        """From mono samples (N,) to decoding scores (T, C), bass probabilities (T, 12) and ``log_entry`` (T, 1)."""
        model = self.model
        features = model.features(samples)[None]  # as a batch of one, torch 2.9 would insist on two frames
        named = self._outputs(features)
        outputs = pool_repeats(model, features[0], model.frontend.packed(named))
        scores = force_silence(model, features, model.decoding_scores(outputs))

        bass = model.frontend.bass(outputs)
        if bass is None:
            bass = outputs.new_zeros(outputs.shape[0], 12)
        if not self.with_entry:
            return scores, bass

        log_entry = model.log_entry(named)
        return scores, bass, outputs.new_zeros(outputs.shape[0], 1) if log_entry is None else log_entry


@torch.no_grad()
def describe(model: Hybrid, detail: str = "normal") -> dict[str, Any]:
    """What a reader of an export needs to know, in a form that JSON can hold. The hop is in samples."""
    structure, initial = model.transitions()
    return {
        "format_version": FORMAT_VERSION,
        "labels": model.vocabulary.labels,
        "sample_rate": model.features.sample_rate,
        "hop": model.features.spectrum.hop,
        "start_seconds": model.features.start,
        "chord_of_state": model.transitions.chord.tolist(),
        "log_transition": structure.dense().clamp_min(FORBIDDEN).double().round(decimals=6).tolist(),
        "log_initial": initial.clamp_min(FORBIDDEN).tolist(),
        "spec": model.spec,
        "detail": detail,
        "about": model.about,
    }


@contextlib.contextmanager
def _recurrent_layers_as_loops() -> Iterator[None]:
    """Otherwise a GRU or LSTM is unrolled for one length. Older releases of torch cannot do this."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, AttributeError):
            patches = importlib.import_module("torch.export._patches")
            stack.enter_context(patches.register_gru_while_loop_decomposition())
            stack.enter_context(patches.register_lstm_while_loop_decomposition())
        yield


def drop_stack_traces(program: torch.export.ExportedProgram) -> None:
    """Remove what a program knows of its source code, which names the paths of this installation."""
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)


def trace(model: Hybrid, *, with_entry: bool = False) -> torch.export.ExportedProgram:
    """The model's ``Scorer`` as a program for samples (N,) of any length."""
    example = torch.from_numpy(test_signal(_EXAMPLE_SECONDS, model.features.sample_rate))
    scorer = Scorer(model, with_entry=with_entry).eval()

    # By default, torch.export takes it that no axis has length 1, and would refuse audio shorter than a hop.
    with export_config.patch(backed_size_oblivious=True), _recurrent_layers_as_loops():  # type: ignore[attr-defined]
        program = torch.export.export(scorer, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))

    drop_stack_traces(program)
    return program
