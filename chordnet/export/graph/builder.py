"""Writing an ONNX graph as Python expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

OPSET = 18
Shape = Sequence[int | str]  # a text names an axis whose length depends on the input

_END = np.iinfo(np.int64).max  # the stop of a slice that has none


class Value:
    """A tensor in a graph. Its operators and methods act as numpy's do, and each adds a node to the graph.

    A number or an array beside it becomes a constant of its type. Indexing is along the first axis alone.
    """

    __array_ufunc__ = None  # so that numpy leaves ``array + value`` to this class

    def __init__(self, graph: Graph, name: str, dtype: DTypeLike) -> None:
        self.graph = graph
        self.name = name
        self.dtype = np.dtype(dtype)

    def apply(self, operator: str, *others: Operand, dtype: DTypeLike | None = None, **attributes: Any) -> Value:
        """Apply an ONNX operator to this value and ``others`` of its type. The result has that type, or ``dtype``."""
        operands = [self.graph.value(other, self.dtype) for other in others]
        return self.graph.node(operator, self, *operands, dtype=dtype, **attributes)

    def __add__(self, other: Operand) -> Value:
        return self.apply("Add", other)

    def __sub__(self, other: Operand) -> Value:
        return self.apply("Sub", other)

    def __mul__(self, other: Operand) -> Value:
        return self.apply("Mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self.apply("Div", other)

    def __floordiv__(self, other: Operand) -> Value:
        """For whole numbers that are not negative."""
        return self.apply("Div", other)

    def __mod__(self, other: Operand) -> Value:
        return self.apply("Mod", other)

    def __matmul__(self, other: Operand) -> Value:
        return self.apply("MatMul", other)

    def __neg__(self) -> Value:
        return self.apply("Neg")

    def __invert__(self) -> Value:
        return self.apply("Not")

    def __lt__(self, other: Operand) -> Value:
        return self.apply("Less", other, dtype=bool)

    def __gt__(self, other: Operand) -> Value:
        return self.apply("Greater", other, dtype=bool)

    def __getitem__(self, index: Operand | slice) -> Value:
        if not isinstance(index, slice):
            return self.take(index)

        start = self.graph.indices(0 if index.start is None else index.start)
        stop = self.graph.indices(_END if index.stop is None else index.stop)
        return self.graph.node("Slice", self, start, stop)

    def take(self, index: Operand, axis: int = 0) -> Value:
        """The entries at ``index``, which may have any shape, along ``axis``."""
        return self.graph.node("Gather", self, self.graph.value(index, np.int64), axis=axis)

    def in_each_row(self, columns: Value) -> Value:
        """From each row of this matrix (N, C), the entries at that row's ``columns`` (N, K)."""
        return self.graph.node("GatherElements", self, columns, axis=1)

    def equals(self, other: Operand) -> Value:
        """Whether each entry equals ``other``."""
        return self.apply("Equal", other, dtype=bool)

    def at_least(self, other: Operand) -> Value:
        """The greater of each entry and ``other``."""
        return self.apply("Max", other)

    def at_most(self, other: Operand) -> Value:
        """The lesser of each entry and ``other``."""
        return self.apply("Min", other)

    def where(self, condition: Value, otherwise: Operand) -> Value:
        """This value where ``condition`` holds, and ``otherwise`` elsewhere."""
        return self.graph.node("Where", condition, self, self.graph.value(otherwise, self.dtype), dtype=self.dtype)

    def selected(self, is_kept: Value) -> Value:
        """The rows for which ``is_kept`` (N,) holds."""
        return self.graph.node("Compress", self, is_kept, axis=0)

    def astype(self, dtype: DTypeLike) -> Value:
        """The same numbers in another type."""
        if self.dtype == dtype:
            return self
        return self.apply("Cast", dtype=dtype, to=_element_type(dtype))

    def reshape(self, *shape: int) -> Value:
        """The same entries in another shape, in which -1 stands for the rest."""
        return self.graph.node("Reshape", self, self.graph.value(shape, np.int64))

    def column(self) -> Value:
        """This vector (N,) as a matrix (N, 1)."""
        return self.reshape(-1, 1)

    def length(self) -> Value:
        """The length of the first axis."""
        return self.apply("Shape", dtype=np.int64)[0]

    def padded(self, before: Operand, after: Operand) -> Value:
        """This value with so many zeros ``before`` and ``after`` it, along the first axis."""
        pads = self.graph.join(self.graph.indices(before), self.graph.indices(after))
        return self.graph.node("Pad", self, pads, None, self.graph.indices(0))

    def reduce(self, operator: str, axis: int, *, keepdims: bool = False) -> Value:
        """Apply a reduction, such as ``ReduceSum``, along ``axis``."""
        return self.graph.node(operator, self, self.graph.indices(axis), keepdims=int(keepdims))

    def sum(self, axis: int = 0) -> Value:
        """The sum along ``axis``."""
        return self.reduce("ReduceSum", axis)

    def cumsum(self) -> Value:
        """The running sum along the first axis."""
        return self.graph.node("CumSum", self, self.graph.value(0, np.int64))

    def argmax(self, axis: int = 0) -> Value:
        """The place of the first maximum along ``axis``."""
        return self.apply("ArgMax", dtype=np.int64, axis=axis, keepdims=0)

    def less_maximum(self, axis: int = 0) -> Value:
        """Each entry less the maximum along ``axis``."""
        return self - self.reduce("ReduceMax", axis, keepdims=True)


Operand = Value | ArrayLike


def _element_type(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _declared(value: Value, shape: Shape | None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(value.name, _element_type(value.dtype), shape)


class Graph:
    """An ONNX graph that is being written. Nodes go into the body of the innermost ``scan`` or ``loop``."""

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._constants: dict[tuple[object, ...], onnx.TensorProto] = {}
        self._names = 0

    def _new_value(self, kind: str, dtype: DTypeLike) -> Value:
        self._names += 1
        return Value(self, f"{kind}/{self._names}", dtype)

    def input(self, name: str, dtype: DTypeLike, shape: Shape) -> Value:
        """Declare one of the graph's inputs."""
        value = Value(self, name, dtype)
        self._inputs.append(_declared(value, shape))
        return value

    def output(self, name: str, value: Value, shape: Shape) -> None:
        """Give ``value`` out under ``name``."""
        self._nodes.append(helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(_declared(Value(self, name, value.dtype), shape))

    def value(self, operand: Operand, dtype: DTypeLike) -> Value:
        """A value as it is, or numbers or texts as a constant of ``dtype``. Texts have the type ``object``."""
        if isinstance(operand, Value):
            return operand

        array = np.asarray(operand, dtype)
        content = tuple(array.flat) if array.dtype == object else array.tobytes()
        identity = (array.dtype, array.shape, content)
        if identity not in self._constants:
            self._constants[identity] = numpy_helper.from_array(array, self._new_value("constant", dtype).name)
        return Value(self, self._constants[identity].name, dtype)

    def indices(self, index: Operand) -> Value:
        """One whole number as a vector (1,), which is how ONNX takes axes and bounds."""
        if isinstance(index, Value):
            return index.reshape(1)
        return self.value(np.reshape(index, 1), np.int64)

    def node(self, operator: str, *inputs: Value | None, dtype: DTypeLike | None = None, **attributes: Any) -> Value:
        """Add a node with one output, whose type is ``dtype`` or else the first input's. None leaves an input out."""
        assert inputs[0] is not None
        output = self._new_value(operator, inputs[0].dtype if dtype is None else dtype)
        names = ["" if value is None else value.name for value in inputs]
        self._nodes.append(helper.make_node(operator, names, [output.name], **attributes))
        return output

    def join(self, *parts: Operand) -> Value:
        """Concatenate along the first axis. At least one part is a value, which gives the others their type."""
        dtype = next(part.dtype for part in parts if isinstance(part, Value))
        return self.node("Concat", *(self.value(part, dtype) for part in parts), axis=0)

    def arange(self, count: Value) -> Value:
        """The whole numbers from 0 up to but not including ``count``."""
        return self.node("Range", self.value(0, np.int64), count, self.value(1, np.int64))

    def _body(self, write: Callable[[], Sequence[Value]]) -> tuple[list[onnx.NodeProto], list[Value]]:
        """The nodes that ``write`` adds, apart from the graph's own, and the values that it returns."""
        outer_nodes = self._nodes
        self._nodes = []
        results = [result.apply("Identity") for result in write()]  # a body cannot give out its own input
        nodes = self._nodes
        self._nodes = outer_nodes
        return nodes, results

    def scan(
        self,
        step: Callable[..., Value],
        initial: Value,
        shape: Sequence[int],
        *sequences: Value,
        backwards: bool = False,
    ) -> Value:
        """Run a recursion over time, and return the state (T, ...) with which each row was met.

        Args:
            step: From the state and one row of each sequence to the next state.
            initial: The first state.
            shape: The state's shape.
            sequences: Each has T rows, and T is at least 1.
            backwards: Begin with the last row. The result is in the order of time either way.
        """
        state = self._new_value("state", initial.dtype)
        rows = [self._new_value("row", sequence.dtype) for sequence in sequences]
        nodes, results = self._body(lambda: [step(state, *rows), state])

        inputs = [_declared(state, shape), *(_declared(row, None) for row in rows)]
        body = helper.make_graph(nodes, f"{state.name}/step", inputs, [_declared(result, shape) for result in results])

        last_state = self._new_value("Scan", initial.dtype)
        states = self._new_value("Scan", initial.dtype)
        scan = helper.make_node(
            "Scan",
            [initial.name, *(sequence.name for sequence in sequences)],
            [last_state.name, states.name],
            body=body,
            num_scan_inputs=len(sequences),
            scan_input_directions=[int(backwards)] * len(sequences),
            scan_output_directions=[int(backwards)],
        )
        self._nodes.append(scan)
        return states

    def loop(self, count: Value, compute: Callable[[Value], Value]) -> Value:
        """Stack the results of ``compute``, which have one shape, for each number from 0 up to ``count``."""
        number = self._new_value("number", np.int64)
        goes_on = self._new_value("goes_on", bool)
        nodes, (still_goes_on, result) = self._body(lambda: [goes_on, compute(number)])

        inputs = [_declared(number, ()), _declared(goes_on, ())]
        outputs = [_declared(still_goes_on, ()), _declared(result, None)]
        body = helper.make_graph(nodes, f"{number.name}/block", inputs, outputs)
        return self.node("Loop", count, self.value(True, bool), dtype=result.dtype, body=body)

    def finished(self) -> onnx.GraphProto:
        """The graph as ONNX stores it."""
        return helper.make_graph(self._nodes, "chordnet", self._inputs, self._outputs, list(self._constants.values()))
