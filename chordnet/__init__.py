"""Trainable chord recognition. ``chordnet.load().predict("song.mp3")`` gives a song's chords."""

from __future__ import annotations

import concurrent.futures.thread  # noqa: F401  (it cannot be imported once the main thread has returned)
import importlib
import os
from typing import TYPE_CHECKING, Any, cast

from chordnet import aliases
from chordnet.errors import ChordnetError, ChordnetWarning, InputError, UsageError

if TYPE_CHECKING:
    import torch

    from chordnet.data.batches import Batch
    from chordnet.evaluation.checking import check
    from chordnet.evaluation.systems import evaluate
    from chordnet.features.extractor import Extractor
    from chordnet.features.samples import SampleExtractor
    from chordnet.inference.analysis import Analysis
    from chordnet.inference.recognizer import Recognizer
    from chordnet.inference.streaming.stream import Stream
    from chordnet.model.emissions import Emissions
    from chordnet.model.frontends import FrontEnd
    from chordnet.model.hybrid import Hybrid
    from chordnet.model.transitions import Transitions
    from chordnet.registry import register
    from chordnet.theory.beats import Beats
    from chordnet.theory.segments import Segment
    from chordnet.training.callbacks.base import Callback
    from chordnet.training.criteria import Criterion
    from chordnet.training.entry import Run, train
    from chordnet.training.search.comparison import compare
    from chordnet.training.search.entry import sweep

__version__ = "0.2.0"
__all__ = [
    "Analysis",
    "Batch",
    "Beats",
    "Callback",
    "ChordnetError",
    "ChordnetWarning",
    "Criterion",
    "Emissions",
    "Extractor",
    "FrontEnd",
    "Hybrid",
    "InputError",
    "Recognizer",
    "Run",
    "SampleExtractor",
    "Segment",
    "Stream",
    "Transitions",
    "UsageError",
    "check",
    "compare",
    "evaluate",
    "load",
    "register",
    "sweep",
    "train",
]

# Imported on first use, so that `chordnet --help` does not wait for torch.
_LAZY = {
    "Analysis": "inference.analysis",
    "Batch": "data.batches",
    "Beats": "theory.beats",
    "Callback": "training.callbacks.base",
    "Criterion": "training.criteria",
    "Emissions": "model.emissions",
    "Extractor": "features.extractor",
    "FrontEnd": "model.frontends",
    "Hybrid": "model.hybrid",
    "Recognizer": "inference.recognizer",
    "Run": "training.entry",
    "SampleExtractor": "features.samples",
    "Segment": "theory.segments",
    "Stream": "inference.streaming.stream",
    "Transitions": "model.transitions",
    "check": "evaluation.checking",
    "compare": "training.search.comparison",
    "evaluate": "evaluation.systems",
    "register": "registry",
    "sweep": "training.search.entry",
    "train": "training.entry",
}

aliases.install()


def load(
    path_or_name: str | os.PathLike[str] | None = None,
    device: str | torch.device | None = None,
    *,
    rhythm: str | os.PathLike[str] | None = None,
    form: str | os.PathLike[str] | None = None,
) -> Recognizer:
    """Open a model for recognition.

    Args:
        path_or_name: A model file, a run folder, an address (``hf://OWNER/NAME[@REVISION]`` or ``https://...``), or
            a name: ``bundled`` (the default), ``template``, ``fmp_hmm`` or ``circle_of_fifths``. A file that ends in
            .onnx is run without torch. Its recogniser finds chords and keys, and refuses the rest by name.
        device: Any torch device. By default, a GPU if there is one that works.
        rhythm: A rhythm model's file or run folder, to track beats with in place of the bundled one.
        form: A form model's file or run folder, to find keys and sections with in place of the bundled one.

    Examples:
        >>> import chordnet
        >>> len(chordnet.load(device="cpu").model.vocabulary)
        169
    """
    from chordnet.inference import exported

    if path_or_name is not None and exported.is_export(path_or_name):
        if rhythm is not None:
            exported.refuse_for_export("beats")
        if form is not None:
            exported.refuse_for_export("keys and sections by another form model")
        return cast("Recognizer", exported.load_export(path_or_name, device))

    from chordnet.inference.recognizer import load_recognizer

    return load_recognizer(path_or_name, device, rhythm, form)


def __getattr__(name: str) -> Any:
    if name in ("export", "features", "hmm"):
        return importlib.import_module(f"chordnet.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"chordnet.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'chordnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
