"""What the graph does with sequences of any length: blocks, runs of equal values, sums, and timed segments."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chordnet.export.graph.builder import Value


def by_blocks(count: Value, size: int, compute: Callable[[Value], Value]) -> Value:
    """Make ``count`` rows, ``size`` at a time, so that only one block's intermediate values are ever held.

    ``compute`` takes the number of a block's first row. It returns a matrix with the block's rows, of which the last
    block may have fewer.
    """

    def whole_block(number: Value) -> Value:
        block = compute(number * size)
        return block.padded(0, -block.length() + size)

    blocks = count.graph.loop((count + (size - 1)) // size, whole_block)
    return blocks.apply("Flatten", axis=2)[:count]


def in_blocks(values: Value, size: int, radius: int | None, compute: Callable[[Value], Value]) -> Value:
    """Follows ``scoring.in_blocks``: map the rows of a matrix in blocks that overlap by ``radius``, or else whole."""
    if radius is None:
        return compute(values)

    def block_from(first: Value) -> Value:
        start = (first - radius).at_least(0)
        overlap = first - start
        return compute(values[start : first + (size + radius)])[overlap : overlap + size]

    return by_blocks(values.length(), size, block_from)


def delayed(values: Value) -> Value:
    """For each row, the one before it. The first row stays as it is."""
    return values.graph.join(values[:1], values)[:-1]


def advanced(values: Value) -> Value:
    """For each row, the one after it. The last row stays as it is."""
    return values.graph.join(values, values[-1:])[1:]


def one_hot(path: Value, classes: int) -> Value:
    """(N, classes) in float64, with a 1 at each number of ``path`` (N,)."""
    return path.graph.value(np.eye(classes), np.float64)[path]


def sums_between(values: Value, first: Value, last: Value) -> Value:
    """The sums, in float64, of the rows from each ``first`` up to but not including each ``last``."""
    running = values.astype(np.float64).cumsum().padded(1, 0)
    return running[last] - running[first]


def means_between(values: Value, first: Value, last: Value) -> Value:
    """As ``sums_between``, but the means (N, D) of a matrix, in its own type. No stretch may be empty."""
    sizes = (last - first).astype(np.float64)
    return (sums_between(values, first, last) / sizes.column()).astype(values.dtype)


class Runs(NamedTuple):
    """The R stretches of equal values in a path of N steps.

    Attributes:
        first: (R,) each one's first step.
        last: (R,) the step after its last.
        of_step: (N,) the run that each step is in.
    """

    first: Value
    last: Value
    of_step: Value


def runs(path: Value) -> Runs:
    """Follows ``theory.segments.runs``, for a path (N,) of whole numbers."""
    graph = path.graph
    begins = graph.join([True], (~path.equals(delayed(path)))[1:])
    first = graph.arange(path.length()).selected(begins)
    last = graph.join(first, path.length().reshape(1))[1:]
    return Runs(first, last, of_step=begins.astype(np.int64).cumsum() - 1)


class Segments(NamedTuple):
    """N segments, each field (N,). Times are float64 seconds, and a label is a number."""

    start: Value
    end: Value
    label: Value
    confidence: Value

    @property
    def seconds(self) -> Value:
        """(N,) their lengths."""
        return self.end - self.start


def merge_equal(segments: Segments) -> Segments:
    """Follows ``theory.segments.merge_equal``, for segments that touch: drop the empty ones, and join equal ones."""
    is_kept = segments.end > segments.start
    kept = Segments(*(field.selected(is_kept) for field in segments))

    first, last, _ = runs(kept.label)
    start = kept.start[first]
    end = kept.end[last - 1]
    confidence = sums_between(kept.confidence.astype(np.float64) * kept.seconds, first, last) / (end - start)
    return Segments(start, end, kept.label[first], confidence.astype(np.float32))


def path_segments(path: Value, edges: Value) -> Segments:
    """Follows ``theory.segments.path_segments``, for a path (N,) between ``edges`` (N + 1,) in seconds."""
    certain = path.astype(np.float32) * 0 + 1
    return merge_equal(Segments(edges[:-1], edges[1:], path, certain))


class Timing(NamedTuple):
    """The times of a recording's frames, as ``Frames`` has them.

    Attributes:
        frames: Their number.
        hop: The seconds between frames.
        start: The centre of the first frame, in seconds.
        duration: The recording's length in seconds, as float64.
    """

    frames: Value
    hop: float
    start: float
    duration: Value

    def edges(self, offsets: Value | None = None) -> Value:
        """Follows ``theory.segments.frame_edges``: the T + 1 times between frames, in float64 seconds.

        ``offsets`` (T,) move the start of each frame, and are in frames.
        """
        graph = self.frames.graph
        numbers = graph.arange(self.frames)[1:].astype(np.float64)
        if offsets is not None:
            numbers = numbers + offsets[1:].astype(np.float64)

        inner = ((numbers - 0.5) * self.hop + self.start).at_least(0).at_most(self.duration)
        return graph.join([0], inner, self.duration.reshape(1))

    def frames_before(self, times: Value) -> Value:
        """How many frames have their centres before each of ``times`` (N,), which are float64 seconds from 0."""
        return ((times - self.start) / self.hop).apply("Ceil").astype(np.int64).at_least(0).at_most(self.frames)
