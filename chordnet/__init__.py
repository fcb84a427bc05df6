"""Trainable chord recognition. ``chordnet.load().predict("song.mp3")`` gives a song's chords."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from chordnet.errors import ChordnetError, ChordnetWarning

if TYPE_CHECKING:
    import torch

    from chordnet.model.recognizer import Recognizer

__version__ = "0.1.0"
__all__ = ["ChordnetError", "ChordnetWarning", "Recognizer", "load"]


def load(path_or_name: str | os.PathLike[str] | None = None, device: str | torch.device | None = None) -> Recognizer:
    """Open a model file, a run folder or a named model (default: ``bundled``).

    ``device`` is any torch device; by default a GPU where there is one.
    """
    from chordnet.device import choose_device
    from chordnet.model.named import find_model
    from chordnet.model.recognizer import Recognizer

    return Recognizer(find_model(path_or_name), choose_device(device))


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `chordnet --help` does not wait for torch.
    if name == "hmm":
        return importlib.import_module("chordnet.hmm")
    if name == "Recognizer":
        return importlib.import_module("chordnet.model.recognizer").Recognizer
    raise AttributeError(f"module 'chordnet' has no attribute {name!r}")
