"""One input, decoded once for all that is asked of it."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chordnet.errors import UsageError
from chordnet.io.chroma import is_chroma_file
from chordnet.io.sound.audio import decode_array, decode_file
from chordnet.io.sound.mixing import Samples, Sink


class Recording:
    """An input to analyse, which is decoded when it is needed.

    Args:
        audio: The path of an audio or chroma file, or an array of samples.
        sample_rate: The array's rate in Hz. A path takes none.
        keep: Sample rates in Hz at which the audio is wanted afterwards, as for a page that plays the song. They are
            filled in while the recording is decoded for its analysis.

    Attributes:
        path: The file, or None for an array.
    """

    def __init__(self, audio: Any, sample_rate: float | None = None, *, keep: Collection[int] = ()) -> None:
        is_path = isinstance(audio, str | os.PathLike)
        if is_path != (sample_rate is None):
            raise UsageError("give either a path, or samples together with their sample_rate")

        self.path = Path(audio) if is_path else None
        self._audio = audio
        self._sample_rate = sample_rate
        self._rates_to_keep = keep
        self._kept: dict[float, np.ndarray] = {}

    def __str__(self) -> str:
        return str(self.path or "samples")

    @property
    def name(self) -> str:
        """The file's name without its folder, or ``samples`` for an array."""
        return self.path.name if self.path else "samples"

    @property
    def is_chroma(self) -> bool:
        """Whether this is a file of precomputed chroma, which has no samples to decode."""
        return self.path is not None and is_chroma_file(self.path)

    def decode(self, sinks: Sequence[Sink]) -> None:
        """Decode the input in one pass, for ``sinks`` and for the rates that are to be kept."""
        keepers = [Samples(rate) for rate in self._rates_to_keep if rate not in self._kept]
        if self._sample_rate is None:
            decode_file(Path(self._audio), [*sinks, *keepers])
        else:
            decode_array(self._audio, self._sample_rate, [*sinks, *keepers])

        for keeper in keepers:
            self._kept[keeper.sample_rate] = keeper.finish()

    def samples(self, sample_rate: int) -> np.ndarray:
        """Return mono samples (samples,) at ``sample_rate`` Hz. They are decoded only if they were not kept."""
        if sample_rate in self._kept:
            return self._kept[sample_rate]

        sink = Samples(sample_rate)
        self.decode([sink])
        return sink.finish()


def as_recording(audio: Any, sample_rate: float | None) -> Recording:
    """A path, or an array with its rate in Hz, as a ``Recording``. One that is already a ``Recording`` stays."""
    return audio if isinstance(audio, Recording) else Recording(audio, sample_rate)


def as_recordings(items: Iterable[Any], sample_rate: float | None) -> Iterator[Recording]:
    """Paths, arrays and pairs (array, sample rate) as recordings. ``sample_rate`` is for arrays that have none."""
    for item in items:
        if isinstance(item, tuple) and len(item) == 2:
            yield Recording(*item)
        elif isinstance(item, str | os.PathLike):
            yield Recording(item)
        else:
            yield as_recording(item, sample_rate)
