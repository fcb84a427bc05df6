"""Calling torch functions from an ONNX graph that is written by hand.

Each call becomes a piece. All the pieces go through torch's exporter together, since it takes seconds to start. Its
result is then cut up, and each piece is put where it was called.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import onnx
import onnx.inliner
import torch
from onnx import helper
from torch import Tensor, nn

from chordnet.errors import ChordnetError
from chordnet.export.exporter import cause_of, to_onnx
from chordnet.export.graph.builder import OPSET, Graph, Value
from chordnet.export.graph.layers import TRANSLATIONS, make_portable

Module = TypeVar("Module", bound=nn.Module)

EXAMPLE_ROWS = 67  # a prime, so that the exporter cannot take it for a multiple of a stride
_DOMAIN = "chordnet"  # of the nodes that stand for pieces until those are traced
_IR_VERSION = 8  # the oldest that has the opset


class Argument(NamedTuple):
    """A value that a piece takes, with a tensor to trace it on, and whether its first axis may have any length."""

    value: Value
    example: Tensor
    has_any_length: bool


def _example(value: Value, shape: Sequence[int]) -> Tensor:
    return torch.ones(tuple(shape), dtype=getattr(torch, value.dtype.name))


def rows(value: Value, *row_shape: int, count: int = EXAMPLE_ROWS) -> Argument:
    """An argument with any number of rows, each of ``row_shape``. It is traced with ``count`` of them."""
    return Argument(value, _example(value, (count, *row_shape)), has_any_length=True)


def fixed(value: Value, *shape: int) -> Argument:
    """An argument that always has ``shape``."""
    return Argument(value, _example(value, shape), has_any_length=False)


class _Piece(NamedTuple):
    name: str
    title: str
    function: Callable[..., Tensor]
    arguments: Sequence[Argument]

    @property
    def input_names(self) -> list[str]:
        return [f"{self.name}_input_{number}" for number in range(len(self.arguments))]


class _SideBySide(nn.Module):
    """Several pieces as one module. It takes all their arguments in a row, and returns each one's result."""

    def __init__(self, pieces: Sequence[_Piece], modules: Sequence[nn.Module]) -> None:
        super().__init__()
        self.pieces = pieces
        self.used = nn.ModuleList(modules)  # the exporter must find the weights that the pieces use

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        remaining = iter(tensors)
        return [piece.function(*(next(remaining) for _ in piece.arguments)) for piece in self.pieces]


def _names_read_by(node: onnx.NodeProto) -> Iterator[str]:
    """A node's inputs, and those of the nodes in its bodies."""
    yield from node.input
    for attribute in node.attribute:
        for inner_node in attribute.g.node:
            yield from _names_read_by(inner_node)


def _cut_out(piece: _Piece, traced: onnx.GraphProto) -> onnx.FunctionProto:
    """The nodes and weights of ``traced`` that a piece's result depends on, as a function."""
    needed = {piece.name}
    nodes = []
    for node in reversed(traced.node):
        if needed.intersection(node.output):
            needed.update(_names_read_by(node))
            nodes.append(node)

    used_weights = [weight for weight in traced.initializer if weight.name in needed]
    weights = [helper.make_node("Constant", [], [weight.name], value=weight) for weight in used_weights]
    body = [*weights, *reversed(nodes)]
    return helper.make_function(
        _DOMAIN, piece.name, piece.input_names, [piece.name], body, [helper.make_opsetid("", OPSET)]
    )


class Tracer:
    """Adds calls of torch functions to ``graph``, and in the end makes a model of it."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._pieces: list[_Piece] = []
        self._modules: list[nn.Module] = []

    def adopt(self, module: Module) -> Module:
        """A copy of a module for the pieces to use, in which the layers have the forms that suit ONNX."""
        adopted = copy.deepcopy(module).cpu().eval().requires_grad_(False)
        make_portable(adopted)
        self._modules.append(adopted)
        return adopted

    def call(self, title: str, function: Callable[..., Tensor], *arguments: Argument) -> Value:
        """Call a torch function that returns one tensor. An error names it by ``title``, as in ``the key network``."""
        # A real call gives the result's type. It also fills any cache, which tracing would fill with fake tensors.
        result = function(*(argument.example for argument in arguments))

        piece = _Piece(f"piece_{len(self._pieces)}", title, function, arguments)
        self._pieces.append(piece)
        values = [argument.value for argument in arguments]
        return self.graph.node(piece.name, *values, dtype=result.detach().numpy().dtype, domain=_DOMAIN)

    def _trace(self, pieces: Sequence[_Piece]) -> onnx.ModelProto:
        arguments = [argument for piece in pieces for argument in piece.arguments]
        examples = [argument.example.clone() for argument in arguments]  # one tensor given twice would be one input
        shapes = [{0: torch.export.Dim.DYNAMIC} if argument.has_any_length else None for argument in arguments]
        program = torch.export.export(_SideBySide(pieces, self._modules).eval(), (examples,), dynamic_shapes=(shapes,))

        inputs = [name for piece in pieces for name in piece.input_names]
        traced = to_onnx(program, inputs, [piece.name for piece in pieces], TRANSLATIONS)
        return onnx.inliner.inline_local_functions(traced)

    def _refuse_faulty_piece(self) -> None:
        """Trace each piece alone, and raise ``ChordnetError`` with the title of the first that fails."""
        for piece in self._pieces:
            try:
                self._trace([piece])
            except Exception as error:  # the exporter has many kinds of error
                raise ChordnetError(
                    f"torch cannot export {piece.title} as onnx for audio of any length ({cause_of(error)}). "
                    "The format safetensors takes every model"
                ) from error

    def _functions(self) -> list[onnx.FunctionProto]:
        if not self._pieces:
            return []

        try:
            traced = self._trace(self._pieces)
        except Exception:
            self._refuse_faulty_piece()
            raise
        return [_cut_out(piece, traced.graph) for piece in self._pieces]

    def finished(self) -> onnx.ModelProto:
        """Trace the pieces, and return the whole graph as a model with standard operators only."""
        standard = helper.make_opsetid("", OPSET)
        with_calls = helper.make_model(
            self.graph.finished(),
            functions=self._functions(),
            opset_imports=[standard, helper.make_opsetid(_DOMAIN, 1)],
        )
        inlined = onnx.inliner.inline_local_functions(with_calls)
        return helper.make_model(
            inlined.graph, opset_imports=[standard], ir_version=_IR_VERSION, producer_name="chordnet"
        )
