"""One input, decoded once for all that is asked of it."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from chordnet.errors import UsageError
from chordnet.io.audio import Signals, decode_array, decode_file
from chordnet.io.chroma import is_chroma_file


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
        self._kept: Signals = {}

    def __str__(self) -> str:
        return str(self.path or "samples")

    @property
    def name(self) -> str:
        return self.path.name if self.path else "samples"

    @property
    def is_chroma(self) -> bool:
        return self.path is not None and is_chroma_file(self.path)

    def decode(self, sample_rates: Collection[int]) -> Signals:
        """Mono samples at each rate, from one pass over the input."""
        signals = dict(self._kept)
        if set(sample_rates) - signals.keys():
            wanted = {*sample_rates, *self._keep} - signals.keys()
            if self._sample_rate is None:
                signals |= decode_file(Path(self._audio), wanted)
            else:
                signals |= decode_array(self._audio, self._sample_rate, wanted)
            self._kept = {rate: signals[rate] for rate in self._keep}
        return {rate: signals[rate] for rate in sample_rates}
