"""The result of analysing one recording."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from torch import Tensor

from chordnet.features.extractor import Frames
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.metre import Metre
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import Vocabulary


class _Values(NamedTuple):
    segments: list[Segment]
    key: Key | None
    local_keys: list[Segment]
    vocabulary: Vocabulary
    frames: Frames
    outputs: Tensor
    posterior: Tensor
    beats: Beats | None


class Analysis(_Values):
    """What ``Recognizer.analyse`` found. It unpacks into its first eight attributes; the others go by name alone.

    Attributes:
        segments: The chords.
        key: The key of the whole recording; None if it has no chords.
        local_keys: Segments labelled like ``F# minor``, from the bundled model and others that decode keys.
        vocabulary: The chords that were told apart.
        frames: The features (T, D), with their times.
        outputs: (T, size) the front end's outputs that the HMM read.
        posterior: (T, C) the probability of each chord of ``vocabulary``.
        beats: Their ``times`` and which are a ``downbeat``, if they were asked for and there is a steady pulse.
        metre: With the beats; it prints as ``4/4`` or ``6/8``.
        sections: Segments labelled A, B, A and so on, if they were asked for.
        tuning: The A above middle C, in Hz. None for chroma files, and where there are no chords.
        heads: Every output of the front end by name, each (T, width).
    """

    metre: Metre | None = None
    sections: list[Segment] | None = None
    tuning: float | None = None
    heads: Mapping[str, Tensor] = MappingProxyType({})

    def having(self, **attributes: Any) -> Self:
        """A copy with other values for any attributes."""
        fields: dict[str, Any] = {name: attributes.get(name, value) for name, value in self._asdict().items()}
        by_name_alone = {name: value for name, value in attributes.items() if name not in fields}

        copy = type(self)(**fields)
        vars(copy).update(vars(self) | by_name_alone)
        return copy

    _replace = having
