"""Batches, and the two halves of making one.

The host's half makes each crop's random draws, and finds its frames and labels. That is little work, and it may be
done ahead, in a thread or another process. The device's half gathers and changes the features of all crops at once.

A crop's draws come from the seed in its own row of the plan. So a crop is the same on any device, in any batch and on
any rank.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from chordnet.data.augment import Augmentation
from chordnet.data.cache import Entry
from chordnet.data.frame_tables import FrameTable, Span, read_spans
from chordnet.data.plans import LENGTH_COLUMN

T = TypeVar("T")


class Origin(NamedTuple):
    """Where a batch's crops were cut from. It stays on the host, so reading it never waits for the device.

    Attributes:
        tracks: The B crops' tracks.
        frames: (B, T) the frame of the track that is nearest to each frame of the crop, and -1 in the padding.
        rates: (B,) how many frames of the track pass in one frame of the crop.
        semitones: (B,) how far each crop and its targets were transposed upwards.
    """

    tracks: list[Any]
    frames: np.ndarray
    rates: np.ndarray
    semitones: np.ndarray


class _BatchValues(NamedTuple):
    features: Tensor
    targets: dict[str, Tensor]
    lengths: Tensor | None = None


class Batch(_BatchValues):
    """Crops of songs, padded to one length. It unpacks into its first three attributes.

    Attributes:
        features: (B, T, D), zero in the padding.
        targets: By name. ``chord`` (B, T) is an index into the vocabulary, and -1 where unscored or padded.
            ``chroma``, ``bass`` and ``root`` (B, T, 12) are 1 at the label's notes, and hold where ``known`` (B, T).
        lengths: (B,) in frames; None if there is no padding.
        origin: Each crop's track and source frames. A batch that was made by hand has None.
    """

    origin: Origin | None = None

    @property
    def labels(self) -> Tensor:
        """Each frame's index (B, T) into the vocabulary, which is -1 where it is unscored or padded."""
        return self.targets["chord"]

    @property
    def known(self) -> Tensor:
        """Whether each frame (B, T) has a label other than X, even one that the vocabulary lacks."""
        return self.targets["known"]

    @property
    def real(self) -> Tensor:
        """Whether each frame (B, T) belongs to its crop, and not to the padding."""
        batch, frames = self.features.shape[:2]
        time = torch.arange(frames, device=self.features.device).expand(batch, frames)
        ends = frames if self.lengths is None else self.lengths[:, None]
        return time < ends

    def having(self, **attributes: Any) -> Self:
        """Return a copy with other values for any attributes."""
        origin = attributes.pop("origin", self.origin)
        copy = type(self)(**(self._asdict() | attributes))
        copy.origin = origin
        return copy

    _replace = having

    def to(self, device: torch.device) -> Batch:
        """Return the batch on ``device``."""
        return moved(self, device).having(origin=self.origin)


def map_tensors(change: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """Return a copy of nested named tuples and dicts, with ``change`` applied to each tensor in them."""
    if isinstance(nested, Tensor):
        return change(nested)
    if isinstance(nested, dict):
        return {name: map_tensors(change, value) for name, value in nested.items()}
    if isinstance(nested, tuple) and hasattr(nested, "_fields"):
        return type(nested)(*(map_tensors(change, value) for value in nested))
    return nested


def moved(nested: T, device: torch.device) -> T:
    """Return a copy of nested named tuples and dicts, with their tensors on ``device``."""
    non_blocking = device.type == "cuda"  # only CUDA makes sure that the host's memory outlives the copy
    return map_tensors(lambda tensor: tensor.to(device, non_blocking=non_blocking), nested)


class Placement(NamedTuple):
    """Where the B crops of a batch lie in their tracks, once they are stretched.

    Attributes:
        tracks: The crops' tracks.
        lengths: (B,) in frames.
        positions: (B, T) in frames of the track, with fractions. The padding repeats a crop's last position.
        rates: (B,) the distance between neighbouring positions.
        generators: The source of each crop's further random draws. Without augmentation there are none.
    """

    tracks: list[Any]
    lengths: np.ndarray
    positions: np.ndarray
    rates: np.ndarray
    generators: list[Generator]

    @property
    def real(self) -> np.ndarray:
        """Whether each frame (B, T) belongs to its crop, and not to the padding."""
        return np.arange(self.positions.shape[1]) < self.lengths[:, None]

    @property
    def nearest_frames(self) -> np.ndarray:
        """The frame (B, T) of the track that is nearest to each position."""
        return np.rint(self.positions).astype(np.int64)


class Recipe(NamedTuple):
    """What a ``CropReader`` has decided about a batch.

    Attributes:
        frames: (..., B, T) the frames to gather from each crop's track.
        with_spectrum: (B,) whether each crop gets its track's spectrum, or zeros in its place.
        semitones: (B,) how far each crop is transposed.
        details: All else that ``finish`` needs, as named tuples or dicts. Their tensors are moved to the device.
    """

    frames: np.ndarray
    with_spectrum: np.ndarray
    semitones: np.ndarray
    details: Any


class PreparedBatch(NamedTuple):
    """The result of the host's half. Its tensors go to the device, and its arrays do not.

    Attributes:
        table: The frames that the batch needs, or None if the corpus is on the device.
        rows: (..., B, T) the rows to gather from the table's values, and 0 in the padding.
        spectrum_rows: The same for its spectrum, or None if no crop has one.
        lengths: As in ``Batch``.
        details: As in ``Recipe``.
        origin: As in ``Batch``, but with the numbers of the tracks, which are cheap to send between processes.
    """

    table: FrameTable | None
    rows: Tensor
    spectrum_rows: Tensor | None
    lengths: Tensor | None
    details: Any
    origin: Origin


def _stretched(
    firsts: np.ndarray, lengths: np.ndarray, rates: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Place B crops, each with its frames ``rates`` apart, within tracks of ``counts`` frames. All four are (B,).

    A crop starts at its first frame, or earlier if it would pass the track's end. Its rate is lowered if even the
    whole track is too short.

    Returns:
        The position (B, T) of each of the crops' frames, and the rates (B,) that were used.
    """
    fastest = np.maximum(counts - 1, 1) / np.maximum(lengths - 1, 1)
    rates = np.minimum(rates, fastest)

    steps = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    offsets = rates[:, None] * steps
    latest_starts = np.floor(counts - 1 - offsets[:, -1])
    starts = np.minimum(firsts, latest_starts).clip(min=0)
    return starts[:, None] + offsets, rates


def _gathered(table: Tensor, rows: Tensor) -> Tensor:
    """The ``rows`` (...) of a table (N, width), as (..., width)."""
    return table.index_select(0, rows.flatten()).unflatten(0, rows.shape)


class CropReader(torch.utils.data.Dataset):
    """Reads the batches of a plan. Each item is a whole ``Batch`` on the CPU.

    A subclass defines ``decide``, which runs on the host, and ``finish``, which runs on the device.

    Args:
        tracks: The tracks that the plan was made for.
        batches: The plan.
        size: The width of the first feature group. Any other columns are the spectrum.
        augmentation: The changes to make to each crop, if any.
    """

    def __init__(
        self, tracks: Sequence[Any], batches: Sequence[np.ndarray], size: int, augmentation: Augmentation | None
    ) -> None:
        self.tracks = tracks
        self.batches = batches
        self.size = size
        self.augmentation = augmentation

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> Batch:
        return self.assemble(self.prepare(index))

    def draw_rate(self, rng: Generator) -> float:
        """Draw the number of frames of a track that pass in one frame of an augmented crop."""
        assert self.augmentation is not None
        return self.augmentation.draw_rate(rng)

    def decide(self, placement: Placement) -> Recipe:
        """Make the crops' random draws, choose their frames, and look up their labels."""
        raise NotImplementedError

    def finish(self, values: Tensor, spectrum: Tensor | None, details: Any, lengths: Tensor | None) -> Batch:
        """Make the batch from the frames that were gathered, which this method may overwrite.

        Args:
            values: (..., B, T, size) the first feature group, zero in the padding.
            spectrum: (..., B, T, bins) likewise, or None if no crop has one.
            details: Those of the ``Recipe``, on the device.
            lengths: (B,) in frames, or None if there is no padding.
        """
        raise NotImplementedError

    def prepare(self, index: int, first_rows: Mapping[Entry, int] | None = None) -> PreparedBatch:
        """Do the host's half of batch ``index``.

        ``first_rows`` says where each song begins in a table that is on the device. Without it, the frames are read
        from the cache.
        """
        crops = self.batches[index]
        placement = self._place(crops)
        recipe = self.decide(placement)
        entries = [track.features for track in placement.tracks]

        if first_rows is None:
            table, offsets = self._read(entries, recipe.frames)
        else:
            table = None
            offsets = np.array([first_rows[entry] for entry in entries])

        real = placement.real
        rows = (recipe.frames + offsets[:, None]) * real
        spectrum_rows = rows * recipe.with_spectrum[:, None]

        source_frames = np.where(real, placement.nearest_frames, -1)
        return PreparedBatch(
            table=table,
            rows=torch.from_numpy(rows),
            spectrum_rows=torch.from_numpy(spectrum_rows) if recipe.with_spectrum.any() else None,
            lengths=None if real.all() else torch.from_numpy(placement.lengths),
            details=recipe.details,
            origin=Origin(crops[:, 0].tolist(), source_frames, placement.rates, recipe.semitones),
        )

    def assemble(self, prepared: PreparedBatch, resident: FrameTable | None = None) -> Batch:
        """Do the device's half of a batch. ``resident`` is the table that ``first_rows`` described, if it was given."""
        table = prepared.table or resident
        assert table is not None

        values = _gathered(table.values, prepared.rows)
        spectrum = None if prepared.spectrum_rows is None else _gathered(table.spectrum, prepared.spectrum_rows)
        batch = self.finish(values, spectrum, prepared.details, prepared.lengths)

        tracks = [self.tracks[number] for number in prepared.origin.tracks]
        return batch.having(origin=prepared.origin._replace(tracks=tracks))

    def _place(self, crops: np.ndarray) -> Placement:
        """Stretch and place the crops that a plan's rows (B, 4) describe."""
        numbers, firsts, _, seeds = crops.T
        lengths = crops[:, LENGTH_COLUMN].astype(np.int64)
        tracks = [self.tracks[number] for number in numbers.tolist()]

        generators = []
        rates = np.ones(len(crops))
        if self.augmentation:
            generators = [np.random.default_rng(seed) for seed in seeds.tolist()]
            rates = np.array([self.draw_rate(rng) for rng in generators])

        counts = np.array([track.features.count for track in tracks])
        positions, rates = _stretched(firsts, lengths, rates, counts)
        return Placement(tracks, lengths, positions, rates, generators)

    def _read(self, entries: list[Entry], frames: np.ndarray) -> tuple[FrameTable, np.ndarray]:
        """Read a table with each crop's ``frames`` (..., B, T). Also return what turns them into its rows, as (B,)."""
        by_crop = np.moveaxis(frames, -2, 0).reshape(len(entries), -1)
        firsts = by_crop.min(1)
        counts = by_crop.max(1) + 1 - firsts

        spans = [Span(*fields) for fields in zip(entries, firsts.tolist(), counts.tolist(), strict=True)]
        table, first_rows = read_spans(spans, self.size)
        return table, np.array(first_rows) - firsts
