"""Checks that look at a tensor's values, in a form that ``torch.compile`` can keep in one graph."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from chordnet.hmm.library import define_operator


def _raise_if_any(values: Tensor, is_wrong: Tensor, message: str, numbers: Sequence[int]) -> None:
    if bool(is_wrong.any()):
        raise ValueError(message.format(*numbers, value=values[is_wrong][0].item()))


def _checked_copy(values: Tensor, is_wrong: Tensor, message: str, numbers: Sequence[int]) -> Tensor:
    _raise_if_any(values, is_wrong, message, numbers)
    return values.clone(memory_format=torch.contiguous_format)


_checked = define_operator(
    "checked(Tensor values, Tensor is_wrong, str message, SymInt[] numbers) -> Tensor",
    _checked_copy,
    fake=lambda values, *_: values.new_empty(values.shape),
)
torch.library.register_autograd(_checked, lambda _context, gradient: (gradient, None, None, None))


def checked(values: Tensor, is_wrong: Tensor, message: str, *numbers: int) -> Tensor:
    """Return ``values``, or raise ValueError if ``is_wrong``, which has their shape, is true anywhere.

    This waits for the device. The caller must use the result, or a compiler would drop the check.

    In ``message``, each ``{}`` stands for one of ``numbers``, and ``{value}`` for the first wrong value. A size that
    was written into the text itself would be compiled anew whenever it changed.
    """
    if torch.compiler.is_compiling():
        return _checked(values, is_wrong, message, list(numbers))
    _raise_if_any(values, is_wrong, message, numbers)
    return values
