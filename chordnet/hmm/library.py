"""Registering a Python function as a torch operator, which ``torch.compile`` calls without looking inside.

``torch.library.custom_op`` does the same, but imports the compiler on its first call, and that takes longer than
recognising a song.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import torch


def define_operator(schema: str, function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Register ``function`` for every device as the operator ``chordnet::NAME``, and return that operator.

    Args:
        schema: ``NAME(ARGUMENTS) -> RESULTS``, in torch's notation.
        function: Computes the results. They must be new, contiguous tensors.
        fake: Gives empty results of the right shapes and types, without a look at any value.
    """
    name, _, signature = schema.partition("(")
    hidden_from_compiler = cache(lambda: torch.compiler.disable(function))

    def implementation(*arguments: Any) -> Any:
        # Where compiled code falls back on Python, the compiler would follow the call into numba.
        if "torch._dynamo" in sys.modules:
            return hidden_from_compiler()(*arguments)
        return function(*arguments)

    qualified_name = f"chordnet::{name}"
    torch.library.define(qualified_name, f"({signature}", tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(qualified_name, "default", implementation)
    torch.library.register_fake(qualified_name, fake)
    return getattr(torch.ops.chordnet, name).default
