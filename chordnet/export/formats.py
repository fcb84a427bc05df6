"""Writing a model in each format."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from chordnet.errors import ChordnetError, UsageError, one_of, warn
from chordnet.export.card import model_card
from chordnet.export.checks import verify, verify_whole
from chordnet.export.exporter import cause_of, quietly, require_onnx, to_onnx
from chordnet.export.program import describe, trace
from chordnet.export.stream import VectorStep, describe_step, trace_step, verify_step
from chordnet.inference.detail import DETAILS
from chordnet.inference.streaming.live import LiveStep
from chordnet.io.files import write_file
from chordnet.io.remote import HUB_MODEL
from chordnet.model.file import load_model, save_model
from chordnet.model.hybrid import Hybrid, change_decoder

FORMATS = ("safetensors", "onnx", "pt2", "hub")
_HUB_GRAPH = "model.onnx"
_HUB_CARD = "README.md"
_LICENCE_NAME = re.compile(r"[A-Za-z0-9][\w.+-]*")


def _as_pt2(model: Hybrid, with_entry: bool) -> bytes:
    program = trace(model, with_entry=with_entry)
    program.example_inputs = None
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={"chordnet.json": json.dumps(describe(model))})

    loaded = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    verify(model, lambda samples: [output.detach().numpy() for output in loaded(torch.from_numpy(samples))[:2]])
    return buffer.getvalue()


def _session(exported: Any, description: dict[str, Any]) -> Any:
    """Give the graph its description, check it, and load it."""
    import onnx
    import onnxruntime

    onnx.helper.set_model_props(exported, {name: json.dumps(value) for name, value in description.items()})
    onnx.checker.check_model(exported)

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(exported.SerializeToString(), options, providers=["CPUExecutionProvider"])


def _as_onnx(model: Hybrid, detail: str) -> bytes:
    from chordnet.export.graph.whole import whole_graph

    exported = whole_graph(model, detail)
    session = _session(exported, describe(model, detail))

    names = [output.name for output in session.get_outputs()]
    verify_whole(model, detail, lambda samples: dict(zip(names, session.run(None, {"samples": samples}), strict=True)))
    return exported.SerializeToString()


@contextlib.contextmanager
def _explaining_failure(model: Hybrid, what: str) -> Iterator[None]:
    try:
        with quietly():
            yield
    except ChordnetError:
        raise
    except Exception as error:  # the exporters have many kinds of error
        raise ChordnetError(
            f"torch cannot export this model, with its front end {model.spec['frontend']['kind']!r}, as {what} "
            f"({cause_of(error)}). The format safetensors takes every model"
        ) from error


def description_path(path: Path) -> Path:
    """Where an ONNX file's description goes too, since onnxruntime-web cannot read a model's metadata."""
    return path.with_name(f"{path.name}.json")


def _frozen_copy(model: Hybrid) -> Hybrid:
    return copy.deepcopy(model).cpu().eval().requires_grad_(False)


def files_of(form: str, path: Path) -> list[Path]:
    """The files that an export to ``path`` writes."""
    if form == "hub":
        return [path / HUB_MODEL, *files_of("onnx", path / _HUB_GRAPH), path / _HUB_CARD]
    return [path, description_path(path)] if form == "onnx" else [path]


def _refuse_unexportable(model: Hybrid, form: str, changes: Mapping[str, Any]) -> None:
    for part, noun in (("features", "features"), ("frontend", "front end")):
        if not getattr(model, part).exportable:
            raise UsageError(
                f"the {noun} {model.spec[part]['kind']!r} cannot be exported as {form}. "
                "The format safetensors takes every model"
            )
    if changes.get("beat_synchronous"):
        raise UsageError(f"decoder.beat_synchronous needs the beat tracker, which cannot be exported as {form}")


def with_settings(model: Hybrid, decoder: Mapping[str, Any], licence: str | None = None) -> Hybrid:
    """A copy of a model on the CPU, with other ``decoder`` settings and with a ``licence`` if one is given."""
    changed = _frozen_copy(model)
    change_decoder(changed, decoder)
    if model.calibration and not changed.calibration:
        warn("the confidences were calibrated for another decoder.sharpness, so those of this export are not")

    if licence is not None:
        if not _LICENCE_NAME.fullmatch(licence):
            raise UsageError(f"give the licence by its short name, such as MIT or CC-BY-4.0, and not as {licence!r}")
        changed.about = changed.about | {"licence": licence}
    return changed


def _without_second_pass(model: Hybrid) -> Hybrid:
    if model.second_pass or model.decoder.beat_synchronous:
        warn("language models and beat tracking are not exported; the file holds the acoustic model and its HMM")

    acoustic = _frozen_copy(model)
    acoustic.second_pass = None
    acoustic.decoder = dataclasses.replace(model.decoder, beat_synchronous=False)
    return acoustic


def _write_model_file(model: Hybrid, path: Path) -> None:
    save_model(model, path)
    load_model(path)


def _write_program(model: Hybrid, form: str, path: Path, detail: str, *, with_entry: bool = False) -> None:
    if form == "onnx":
        require_onnx()
    elif model.frontend.predicts_entry and not with_entry:
        warn("this model also predicts where chords begin, which sharpens its changes. --with-entry exports that too")
    model = _without_second_pass(model)

    with _explaining_failure(model, f"{form} for audio of any length"):
        content = _as_onnx(model, detail) if form == "onnx" else _as_pt2(model, with_entry)

    write_file(path, content)
    if form == "onnx":
        write_file(description_path(path), json.dumps(describe(model, detail)))


def export_model(
    model: Hybrid,
    form: str,
    path: str | os.PathLike[str],
    *,
    decoder: Mapping[str, Any] | None = None,
    detail: str = "normal",
    licence: str | None = None,
    run: str | os.PathLike[str] | None = None,
    with_entry: bool = False,
) -> None:
    """Write a model for chordnet, for another runtime or for the Hub. The model itself is left as it is.

    Args:
        model: Such as ``chordnet.load().model``, on any device.
        form: ``safetensors``, ``onnx``, ``pt2`` or ``hub``. An ONNX or pt2 file is first run at three lengths, and
            compared with the model.
        path: The file to write, or the folder for ``hub``. ONNX also writes its description to ``PATH.json``.
        decoder: Settings that replace those of the model's decoder, such as ``{"repeats": 0}``.
        detail: For an ONNX file: ``plain``, ``normal`` or ``rich``, as in ``Recognizer.predict``.
        licence: The short name of the model's licence, such as ``MIT``. It is stored with the model.
        run: For ``hub``: the model's run folder, from which the card takes the test scores and the settings.
        with_entry: For ``pt2``: give ``log_entry`` as a third result.
    """
    path = Path(path)
    changes = decoder or {}
    one_of("format", form, FORMATS)
    if one_of("detail", detail, DETAILS) != "normal" and form not in ("onnx", "hub"):
        raise UsageError(f"only an ONNX file is fixed to a level of detail, and a {form} file is not")
    if with_entry and form != "pt2":
        raise UsageError(f"--with-entry is for pt2. The format {form} has all of a model without it")
    if form != "safetensors":
        _refuse_unexportable(model, form, changes)
    model = with_settings(model, changes, licence)

    if form == "safetensors":
        _write_model_file(model, path)
    elif form == "hub":
        if path.exists() and not path.is_dir():
            raise UsageError(f"the format hub writes a folder, and {path} is a file")
        if "licence" not in model.about:
            warn("this model has no licence, so others may not use it. Give it one, as with --licence MIT")

        card = model_card(model, path.resolve().name, Path(run) if run else None, changes)
        _write_program(model, "onnx", path / _HUB_GRAPH, detail)  # it goes first, since it alone may fail
        _write_model_file(model, path / HUB_MODEL)
        write_file(path / _HUB_CARD, card)
    else:
        _write_program(model, form, path, detail, with_entry=with_entry)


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
    require_onnx()
    model = _frozen_copy(model)
    flat = VectorStep(LiveStep(model, delay, vocabulary=vocabulary))
    description = describe_step(flat, delay)

    with _explaining_failure(model, "one step of a stream"):
        exported = to_onnx(trace_step(flat), ["samples", "state"], ["chord", "confidence", "next_state"])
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
