"""torch's ONNX exporter, made quiet, with the mends that its graphs need."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from chordnet.errors import import_extra

_OPSET = 18
_LONGEST_CAUSE = 300  # characters; the exporter's messages run to pages


def require_onnx() -> None:
    """Raise ``ChordnetError`` unless the packages that write an ONNX file are installed."""
    for name in ("onnx", "onnxscript", "onnxruntime"):
        import_extra(name, "onnx")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """The exporters log and warn of much that no user can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def cause_of(error: BaseException) -> str:
    """The message of the error at the root of an exporter's, on one short line."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split())[:_LONGEST_CAUSE]


def _fix_casts(exported: Any) -> None:
    """ONNX Runtime warns of every CastLike on a constant; a Cast to the known type does the same in silence."""
    from onnx import helper, shape_inference

    graph = shape_inference.infer_shapes(exported).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*graph.input, *graph.value_info)}
    for node in exported.graph.node:
        if node.op_type == "CastLike" and types.get(node.input[1]):
            node.attribute.append(helper.make_attribute("to", types[node.input.pop()]))
            node.op_type = "Cast"


def to_onnx(
    program: torch.export.ExportedProgram,
    inputs: list[str],
    outputs: list[str],
    translations: Mapping[Callable[..., Any], Callable[..., Any]] | None = None,
) -> Any:
    """Turn a traced program into an ONNX model with these names. ``translations`` are for operators that ONNX lacks."""
    settings: dict[str, Any] = {
        "opset_version": _OPSET,
        "custom_translation_table": dict(translations or {}),
        "optimize": False,  # it would fold the weights into the much larger matrices that are built from them
        "verbose": False,
    }
    result = torch.onnx.export(program, input_names=inputs, output_names=outputs, **settings)
    assert result is not None

    exported = result.model_proto
    _fix_casts(exported)
    for node in exported.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this installation
    return exported
