"""Tables of frames, from which a batch's crops are gathered: one for the whole corpus, or one for each batch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.cache import Entry

_VALUE_BYTES = 4


class Span(NamedTuple):
    """The ``frames`` frames of a song's features that begin at frame ``first``."""

    entry: Entry
    first: int
    frames: int


class FrameTable(NamedTuple):
    """The frames of many songs, one below the other. Row 0 is all zeros, and stands for a frame that is not there.

    Songs from audio have a spectrum after their first feature group, and songs from chroma files do not. Those with
    one come first, so that a frame has the same row in both tensors and no memory goes to spectra that do not exist.

    Attributes:
        values: (1 + N, size) the first feature group.
        spectrum: (1 + M, bins) the other columns, for the first M frames.
    """

    values: Tensor
    spectrum: Tensor


class _Layout(NamedTuple):
    """The row at which each span begins in a table, and the shapes of that table's tensors."""

    first_rows: list[int]
    values_shape: tuple[int, int]
    spectrum_shape: tuple[int, int]


def _layout(spans: Sequence[Span], size: int) -> _Layout:
    first_rows = [0] * len(spans)
    rows = 1
    spectrum_rows = 1
    for number, span in sorted(enumerate(spans), key=lambda numbered: -numbered[1].entry.width):
        first_rows[number] = rows
        rows += span.frames
        if span.entry.width > size:
            spectrum_rows = rows

    bins = max(span.entry.width for span in spans) - size
    return _Layout(first_rows, (rows, size), (spectrum_rows, bins))


def read_spans(spans: Sequence[Span], size: int) -> tuple[FrameTable, list[int]]:
    """Read ``spans`` from the cache into the host's memory. ``size`` is the width of the first feature group.

    Returns:
        The table, and the row at which each span begins.
    """
    layout = _layout(spans, size)
    values = np.zeros(layout.values_shape, np.float32)
    spectrum = np.zeros(layout.spectrum_shape, np.float32)

    for span, first_row in zip(spans, layout.first_rows, strict=True):
        features = span.entry.rows(span.first, span.frames)
        rows = slice(first_row, first_row + span.frames)
        values[rows] = features[:, :size]
        if span.entry.width > size:
            spectrum[rows] = features[:, size:]
    return FrameTable(torch.from_numpy(values), torch.from_numpy(spectrum)), layout.first_rows


def _whole_spans(entries: Iterable[Entry]) -> list[Span]:
    """A span for all of each entry. An entry that is listed twice gets one."""
    return [Span(entry, 0, entry.count) for entry in dict.fromkeys(entries)]


def megabytes(entries: Iterable[Entry]) -> float:
    """Return the memory in MB that ``entries`` take on a device."""
    values = sum(span.frames * span.entry.width for span in _whole_spans(entries))
    return _VALUE_BYTES * values / 2**20


class ResidentFrames(NamedTuple):
    """The features of whole songs, which stay on a device. No labels are kept, so those may change at any time.

    Attributes:
        table: The frames.
        first_rows: The row of each song's first frame.
    """

    table: FrameTable
    first_rows: Mapping[Entry, int]

    @classmethod
    def read(cls, entries: Iterable[Entry], size: int, device: torch.device) -> ResidentFrames:
        """Copy ``entries`` to ``device`` one at a time, so that the host never holds more than one song."""
        spans = _whole_spans(entries)
        layout = _layout(spans, size)
        values = torch.zeros(layout.values_shape, device=device)
        spectrum = torch.zeros(layout.spectrum_shape, device=device)

        first_rows = {}
        for span, first_row in zip(spans, layout.first_rows, strict=True):
            features = span.entry.frames().values.to(device)
            rows = slice(first_row, first_row + span.frames)
            values[rows] = features[:, :size]
            if span.entry.width > size:
                spectrum[rows] = features[:, size:]
            first_rows[span.entry] = first_row
        return cls(FrameTable(values, spectrum), first_rows)
