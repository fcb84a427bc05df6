"""Writing a model in each format."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from chordnet.errors import ChordnetError, import_extra, one_of, warn
from chordnet.export.checks import verify
from chordnet.export.program import describe, trace
from chordnet.export.stream import VectorStep, describe_step, trace_step, verify_step
from chordnet.inference.streaming.live import LiveStep
from chordnet.io.files import write_file
from chordnet.model.file import load_model, save_model
from chordnet.model.hybrid import Hybrid


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporters log and warn of much that no user can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def _as_pt2(model: Hybrid) -> bytes:
    program = trace(model)
    program.example_inputs = None
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"chordnet.json": json.dumps(describe(model))})

    loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    verify(model, lambda samples: [output.detach().numpy() for output in loaded(torch.from_numpy(samples))])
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


def _onnx_graph(program: torch.export.ExportedProgram, inputs: list[str], outputs: list[str]) -> Any:
    for name in ("onnx", "onnxscript", "onnxruntime"):
        import_extra(name, "onnx")

    # The optimiser would fold the weights into their much larger circulant matrices.
    settings: dict[str, Any] = {"opset_version": 18, "verbose": False, "optimize": False}
    result = torch.onnx.export(program, input_names=inputs, output_names=outputs, **settings)
    assert result is not None

    exported = result.model_proto
    _fix_casts(exported)
    for node in exported.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this installation
    return exported


def _session(exported: Any, description: dict[str, Any]) -> Any:
    """Give the graph its description, check it, and load it."""
    import onnx
    import onnxruntime

    onnx.helper.set_model_props(exported, {name: json.dumps(value) for name, value in description.items()})
    onnx.checker.check_model(exported)

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(exported.SerializeToString(), options, providers=["CPUExecutionProvider"])


def _as_onnx(model: Hybrid) -> bytes:
    import_extra("onnx", "onnx")
    from chordnet.export.onnx_decoder import add_decoder

    exported = _onnx_graph(trace(model), ["samples"], ["scores", "bass_probability"])
    add_decoder(exported, model)

    session = _session(exported, describe(model))
    verify(model, lambda samples: session.run(None, {"samples": samples}))
    return exported.SerializeToString()


@contextlib.contextmanager
def _explaining_failure(model: Hybrid, what: str) -> Iterator[None]:
    try:
        with _quietly():
            yield
    except ChordnetError:
        raise
    except Exception as error:  # the exporters have many kinds of error
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise ChordnetError(
            f"torch cannot export this model, with its front end {model.spec['frontend']['kind']!r}, as {what} "
            f"({cause}). The format safetensors takes every model"
        ) from error


def description_path(path: Path) -> Path:
    """Where an ONNX file's description goes too, since onnxruntime-web cannot read a model's metadata."""
    return path.with_name(f"{path.name}.json")


def _frozen_copy(model: Hybrid) -> Hybrid:
    return copy.deepcopy(model).cpu().eval().requires_grad_(False)


def export_model(model: Hybrid, form: str, path: str | os.PathLike[str]) -> None:
    """Write a model for chordnet or for another runtime. The model itself is left as it is.

    Args:
        model: Such as ``chordnet.load().model``, on any device.
        form: ``safetensors``, ``onnx`` or ``pt2``. The last two are first run at three lengths, and compared with
            the model.
        path: The file to write. ONNX also writes its description to ``PATH.json``.
    """
    path = Path(path)
    if one_of("format", form, ("safetensors", "onnx", "pt2")) == "safetensors":
        save_model(model, path)
        load_model(path)
        return

    if model.second_pass or model.decoder.beat_synchronous:
        warn("language models and beat tracking are not exported; the file holds the acoustic model and its HMM")
    model = _frozen_copy(model)
    model.second_pass = None
    model.decoder = dataclasses.replace(model.decoder, beat_synchronous=False)

    with _explaining_failure(model, f"{form} for audio of any length"):
        content = _as_onnx(model) if form == "onnx" else _as_pt2(model)

    write_file(path, content)
    if form == "onnx":
        write_file(description_path(path), json.dumps(describe(model)))


def export_stream(
    model: Hybrid, path: str | os.PathLike[str], *, delay: float = 0.5, vocabulary: str | None = None
) -> None:
    """Write one step of a live model as ONNX, and its description as ``PATH.json``.

    Args:
        model: One that can stream, such as ``chordnet.load("bundled-live").model``.
        path: The file to write.
        delay: As for ``Recognizer.stream``, in seconds. Resampling is the caller's, and comes on top.
        vocabulary: A smaller one to decode in.
    """
    model = _frozen_copy(model)
    flat = VectorStep(LiveStep(model, delay, vocabulary=vocabulary))
    description = describe_step(flat, delay)

    with _explaining_failure(model, "one step of a stream"):
        exported = _onnx_graph(trace_step(flat), ["samples", "state"], ["chord", "confidence", "next_state"])
        session = _session(exported, description)
        verify_step(flat, lambda samples, state: session.run(None, {"samples": samples, "state": state}))

    write_file(Path(path), exported.SerializeToString())
    write_file(description_path(Path(path)), json.dumps(description))


def load_pt2(path: str | os.PathLike[str], device: str | torch.device = "cpu") -> tuple[nn.Module, dict[str, Any]]:
    """A pt2 export as a module on ``device``, and its description. It is a program: load only what you trust."""
    from torch.export.passes import move_to_device_pass

    extra = {"chordnet.json": ""}
    program = torch.export.load(Path(path), extra_files=extra)

    # The graph names the device of the tensors that it makes, which `.to(device)` would not change.
    program = move_to_device_pass(program, torch.device(device))
    return program.module(), json.loads(extra["chordnet.json"])
