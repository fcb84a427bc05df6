"""Other forms of the layers that torch's exporter turns into ONNX badly, or not at all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from onnxscript import opset18
from torch import Tensor, nn

from chordnet.errors import ChordnetError
from chordnet.model.pitch_layers import PitchMix

# For each of ONNX's gates in turn, its place among torch's.
_GATE_ORDERS = {"GRU": (1, 0, 2), "LSTM": (0, 3, 1, 2)}


class OnnxRecurrent(nn.Module):
    """Stands for a GRU or an LSTM, which tracing would unroll for one length, by ONNX's operator of the same name.

    It can only be traced. A real call gives zeros of the right shapes.
    """

    def __init__(self, layer: nn.GRU | nn.LSTM) -> None:
        super().__init__()
        if layer.proj_size:
            raise ChordnetError("ONNX has no LSTM with a proj_size. The format safetensors takes every model")

        self.operator = layer.mode
        self.hidden_size = layer.hidden_size
        self.num_layers = layer.num_layers
        self.batch_first = layer.batch_first
        self.bidirectional = layer.bidirectional
        self.directions = 2 if layer.bidirectional else 1

        for depth in range(layer.num_layers):
            biases = [self._stacked(layer, name, depth) for name in ("bias_ih", "bias_hh")]
            self.register_buffer(f"input_weight{depth}", self._stacked(layer, "weight_ih", depth))
            self.register_buffer(f"state_weight{depth}", self._stacked(layer, "weight_hh", depth))
            self.register_buffer(f"bias{depth}", torch.cat(biases, 1))

    def _stacked(self, layer: nn.Module, name: str, depth: int) -> Tensor:
        """One kind of weight for each direction, with the gates in ONNX's order. A bias that is absent is zero."""
        order = _GATE_ORDERS[self.operator]
        no_bias = torch.zeros(len(order) * self.hidden_size)

        weights = []
        for suffix in ("", "_reverse")[: self.directions]:
            gates = getattr(layer, f"{name}_l{depth}{suffix}", no_bias).detach().chunk(len(order))
            weights.append(torch.cat([gates[place] for place in order]))
        return torch.stack(weights)

    def flatten_parameters(self) -> None:
        """Do nothing. Code that is written for torch's layers often calls this."""

    def _layer(self, values: Tensor, depth: int, states: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """From inputs (T, B, D) and first states (directions, B, H) to outputs (T, B, directions * H) and last ones."""
        frames, batch, _ = values.shape
        weights = [self.get_buffer(f"{name}{depth}") for name in ("input_weight", "state_weight", "bias")]
        attributes: dict[str, Any] = {
            "hidden_size": self.hidden_size,
            "direction": "bidirectional" if self.bidirectional else "forward",
        }
        if self.operator == "GRU":
            attributes["linear_before_reset"] = 1  # as torch has it

        shapes = [(frames, self.directions, batch, self.hidden_size), *(state.shape for state in states)]
        outputs, *last_states = torch.onnx.ops.symbolic_multi_out(
            self.operator,
            [values, *weights, None, *states],
            attributes,
            dtypes=[values.dtype] * len(shapes),
            shapes=shapes,
        )
        return outputs.transpose(1, 2).flatten(2), last_states

    def forward(self, input: Tensor, hx: Any = None) -> tuple[Tensor, Any]:
        """Take and return what torch's layer does, for a batch that is not packed."""
        values = input.transpose(0, 1) if self.batch_first else input
        has_cell = self.operator == "LSTM"
        if hx is None:
            zeros = values.new_zeros(self.num_layers * self.directions, values.shape[1], self.hidden_size)
            hx = (zeros, zeros) if has_cell else zeros
        first_states = hx if has_cell else (hx,)

        by_depth = []
        for depth in range(self.num_layers):
            own = slice(depth * self.directions, (depth + 1) * self.directions)
            values, last_states = self._layer(values, depth, [state[own] for state in first_states])
            by_depth.append(last_states)

        outputs = values.transpose(0, 1) if self.batch_first else values
        states = tuple(torch.cat(parts) for parts in zip(*by_depth, strict=True))
        return outputs, states if has_cell else states[0]


def make_portable(module: nn.Module) -> None:
    """Give the layers inside ``module`` the forms that suit ONNX. It is changed in place."""
    for name, layer in module.named_children():
        if type(layer) is nn.GRU or type(layer) is nn.LSTM:
            setattr(module, name, OnnxRecurrent(layer))
        elif isinstance(layer, PitchMix):
            layer.always_by_frequency = True  # its circulant matrix takes hundreds of nodes to build
        else:
            make_portable(layer)


def _median(values: Any) -> Any:
    """torch's median of all the entries, which is the lower of the two in the middle."""
    operators: Any = opset18  # they take lists as constants, which their annotations do not say
    flat = operators.Reshape(values, [-1])
    half = operators.Div(operators.Add(operators.Shape(flat), [1]), [2])
    lower_half, _ = operators.TopK(flat, half, largest=0)
    return operators.ReduceMax(lower_half, keepdims=0)


# ONNX for those of torch's operators that the exporter does not know.
TRANSLATIONS: dict[Callable[..., Any], Callable[..., Any]] = {torch.ops.aten.median.default: _median}
