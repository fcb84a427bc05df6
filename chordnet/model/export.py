"""Export to ONNX and to torch's pt2: samples in, chord scores out. docs/export.md describes the files."""

from __future__ import annotations

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx.experimental import _config as export_config

from chordnet.errors import ChordnetError, import_extra, warn
from chordnet.io.files import write_file
from chordnet.model.decoding import decode
from chordnet.model.file import load_model, save_model
from chordnet.model.hybrid import Hybrid
from chordnet.theory import chords
from chordnet.theory.segments import labels_at

FORMAT_VERSION = 1
_CHECK_SECONDS = (0.01, 1.3, 31.0)


class _Scorer(nn.Module):
    def __init__(self, model: Hybrid) -> None:
        super().__init__()
        self.model = model

    def forward(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        # One frame of padding, since a traced convolution insists on at least two frames.
        features = self.model.features(samples[None])
        frames = torch.full((1,), features.shape[1])
        outputs = self.model.frontend.infer(nn.functional.pad(features, (0, 0, 0, 1)), frames)[0, :-1]
        outputs = self.model.pool_repeats(features[0], outputs)
        bass = self.model.frontend.bass(outputs)
        return self.model.hush(features, self.model.scores(outputs)), outputs.new_zeros(
            outputs.shape[0], 12
        ) if bass is None else bass


@torch.no_grad()
def _metadata(model: Hybrid) -> dict[str, Any]:
    structure, initial = model.transitions()
    return {
        "format_version": FORMAT_VERSION,
        "labels": model.vocabulary.labels,
        "sample_rate": model.features.sample_rate,
        "hop": model.features.spectrum.hop,
        "start_seconds": model.features.start,
        "chord_of_state": model.transitions.chord.tolist(),
        "log_transition": structure.dense().clamp_min(-1e30).double().round(decimals=6).tolist(),
        "log_initial": initial.clamp_min(-1e30).tolist(),
        "spec": model.spec,
    }


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _test_signal(seconds: float, rate: int) -> np.ndarray:
    """A new triad every two seconds, a little out of tune, in noise."""
    rng, time = np.random.default_rng(0), np.arange(max(2, round(seconds * rate))) / rate
    root = 48.1 + 5 * (time // 2) % 12
    notes = [root + step + 12 * octave for step in (0, 4 - time // 2 % 2, 7) for octave in (0, 1)]
    tones = sum(np.sin(2 * np.pi * 440 * 2 ** ((note - 69) / 12) * time) for note in notes)
    return (0.05 * tones + rng.normal(0, 0.01, len(time))).astype(np.float32)


def _verify(model: Hybrid, run: Callable[[np.ndarray], Sequence[np.ndarray]]) -> None:
    """``run`` gives scores and bass probabilities, and then chords and basses if it decodes."""
    for seconds in _CHECK_SECONDS:
        samples = _test_signal(seconds, model.features.sample_rate)
        frames, (scores, _, *decoded) = model.features.from_samples(samples), run(samples)
        expected = model.in_blocks(frames.values)[1].numpy()
        agrees = scores.shape == expected.shape and np.isclose(scores, expected, rtol=0.01, atol=0.02).mean() > 0.99
        if agrees and decoded:
            labels = labels_at(decode(model, frames).segments, frames.times.clip(0, frames.duration * 0.9999))
            theirs = [chords.invert(model.vocabulary.labels[c], b) for c, b in zip(*decoded[:2], strict=True)]
            agrees = np.mean([chords.parse(a) == chords.parse(b) for a, b in zip(labels, theirs, strict=True)]) > 0.98
        if not agrees:
            raise ChordnetError(f"the export differs from the model on {seconds} s of audio, so nothing was written")


def _program(model: Hybrid) -> torch.export.ExportedProgram:
    example = torch.from_numpy(_test_signal(5, model.features.sample_rate))
    # By default, torch.export takes it that no axis has length 1, and would refuse audio shorter than a hop.
    with export_config.patch(backed_size_oblivious=True):  # type: ignore[attr-defined]
        program = torch.export.export(
            _Scorer(model).eval(), (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
        )
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    return program


def _as_pt2(model: Hybrid) -> bytes:
    buffer, program = io.BytesIO(), _program(model)
    program.example_inputs = None
    torch.export.save(program, buffer, extra_files={"chordnet.json": json.dumps(_metadata(model))})
    loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    _verify(model, lambda samples: [x.detach().numpy() for x in loaded(torch.from_numpy(samples))])
    return buffer.getvalue()


def _fix_casts(exported: Any) -> None:
    """ONNX Runtime warns of every CastLike on a constant; a Cast to the known type does the same in silence."""
    from onnx import helper, shape_inference

    values = shape_inference.infer_shapes(exported).graph.value_info
    types = {value.name: value.type.tensor_type.elem_type for value in values}
    for node in exported.graph.node:
        if node.op_type == "CastLike" and types.get(node.input[1]):
            node.attribute.append(helper.make_attribute("to", types[node.input.pop()]))
            node.op_type = "Cast"


def _as_onnx(model: Hybrid) -> bytes:
    onnx, _, runtime = (import_extra(name, "onnx") for name in ("onnx", "onnxscript", "onnxruntime"))
    from chordnet.model.onnx_decoder import add_decoder

    names: dict[str, Any] = {"input_names": ["samples"], "output_names": ["scores", "bass_probability"]}
    # The optimiser would fold the weights into their much larger circulant matrices.
    result = torch.onnx.export(_program(model), opset_version=18, verbose=False, optimize=False, **names)
    assert result is not None
    exported = result.model_proto
    _fix_casts(exported)
    add_decoder(exported, model)
    onnx.helper.set_model_props(exported, {name: json.dumps(value) for name, value in _metadata(model).items()})
    onnx.checker.check_model(exported)
    options = runtime.SessionOptions()
    options.log_severity_level = 3
    session = runtime.InferenceSession(exported.SerializeToString(), options, providers=["CPUExecutionProvider"])
    _verify(model, lambda samples: session.run(None, {"samples": samples}))
    return exported.SerializeToString()


def export_model(model: Hybrid, form: str, path: Path) -> None:
    """Write ``safetensors``, ``onnx`` or ``pt2``. The last two are first run at other lengths, and compared."""
    if form == "safetensors":
        save_model(model, path)
        load_model(path)
        return
    if model.second_pass or model.decoder.beat_synchronous:
        warn("language models and beat tracking are not exported; the file holds the acoustic model and its HMM")
        model.second_pass = None
    with _quietly():
        content = {"onnx": _as_onnx, "pt2": _as_pt2}[form](model.requires_grad_(False))
    write_file(path, content)
