"""One input, decoded once for all that is asked of it."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chordnet.errors import UsageError
from chordnet.io.chroma import is_chroma_file
from chordnet.io.sound.audio import decode_array, decode_file
from chordnet.io.sound.mixing import Samples, Sink


class Recording:
    """The path of an audio or chroma file or, with ``sample_rate``, an array.

    ``keep`` lists sample rates that are wanted afterwards, as for a page that plays the song. They are filled in
    while the recording is decoded for its analysis.
    """

    def __init__(self, audio: Any, sample_rate: float | None = None, *, keep: Collection[int] = ()) -> None:
        is_path = isinstance(audio, str | os.PathLike)
        if is_path != (sample_rate is None):
            raise UsageError("give either a path, or samples together with their sample_rate")
        self.path = Path(audio) if is_path else None
        self._audio, self._sample_rate, self._keep = audio, sample_rate, keep
        self._kept: dict[float, np.ndarray] = {}

    def __str__(self) -> str:
        return str(self.path or "samples")

    @property
    def name(self) -> str:
        return self.path.name if self.path else "samples"

    @property
    def is_chroma(self) -> bool:
        return self.path is not None and is_chroma_file(self.path)

    def decode(self, sinks: Sequence[Sink]) -> None:
        """One pass over the input, for ``sinks`` and for the rates to keep."""
        keeping = [Samples(rate) for rate in self._keep if rate not in self._kept]
        if self._sample_rate is None:
            decode_file(Path(self._audio), [*sinks, *keeping])
        else:
            decode_array(self._audio, self._sample_rate, [*sinks, *keeping])
        self._kept |= {sink.sample_rate: sink.finish() for sink in keeping}

    def samples(self, sample_rate: int) -> np.ndarray:
        """Mono samples, which are decoded only if they were not kept."""
        if sample_rate in self._kept:
            return self._kept[sample_rate]
        self.decode([sink := Samples(sample_rate)])
        return sink.finish()
