"""Songs that occur twice: as the same file, as another encoding or cut of one recording, or with the same labels.

Comparing every two recordings would take too long. Each gets a signature that does not depend on where it starts, and
only those with the nearest signatures are compared in time.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from chordnet.data.cache import Entry
from chordnet.data.tracks import Track
from chordnet.features.extractor import Extractor

SAME_FILE = "the same file"
SAME_RECORDING = "the same recording"
SAME_LABELS = "the same labels"

_NEIGHBOURS = 3  # songs with the nearest signatures, which each song is compared with
_LEAST_SIMILARITY = 0.8  # of two signatures, for their songs to be compared at all
_BLOCK = 256  # signatures whose neighbours are sought at once

_EXCERPT_SECONDS = 20.0  # short enough for a change of speed to matter little
_EXCERPTS = 3
_LEAST_CORRELATION = 0.8  # of an excerpt with the best place in the other song
_FEWEST_LABELS = 20  # shorter label files may be equal by chance


class Duplicate(NamedTuple):
    """Two songs, by their names, and ``kind``, which says what they have in common."""

    first: str
    second: str
    kind: str


def _chroma(extractor: Extractor, features: Entry) -> np.ndarray:
    """A song's pitch-class profile (T, 12), each frame of unit length."""
    profile = extractor.profile(features.frames().values).numpy()
    return profile / np.maximum(np.linalg.norm(profile, axis=1, keepdims=True), 1e-6)


def _signature(chroma: np.ndarray) -> np.ndarray:
    """A unit vector of how the pitch classes vary together."""
    centred = chroma - chroma.mean(0)
    covariance = (centred.T @ centred).ravel()
    return covariance / max(np.linalg.norm(covariance), 1e-6)


def _near_pairs(signatures: np.ndarray) -> set[tuple[int, int]]:
    pairs: set[tuple[int, int]] = set()
    for first_row in range(0, len(signatures), _BLOCK):
        similarities = signatures[first_row : first_row + _BLOCK] @ signatures.T
        for song, row in enumerate(similarities, first_row):
            nearest = np.argsort(-row, kind="stable")[: _NEIGHBOURS + 1].tolist()
            others = [other for other in nearest if other != song and row[other] >= _LEAST_SIMILARITY]
            pairs.update((min(song, other), max(song, other)) for other in others)
    return pairs


def _best_correlation(excerpt: np.ndarray, song: np.ndarray) -> float:
    """The highest correlation of an excerpt (N, 12) with any N frames of a song (T, 12)."""
    length = len(excerpt)
    places = len(song) - length + 1
    excerpt = excerpt - excerpt.mean(0)

    size = 1 << len(song).bit_length()
    spectrum = (np.fft.rfft(song, size, axis=0) * np.fft.rfft(excerpt, size, axis=0).conj()).sum(1)
    products = np.fft.irfft(spectrum, size)[:places]

    def sums_of_windows(values: np.ndarray) -> np.ndarray:
        totals = np.vstack([np.zeros(12), values.cumsum(0, dtype=float)])
        return totals[length:] - totals[:places]

    variances = (sums_of_windows(song**2) - sums_of_windows(song) ** 2 / length).sum(1)
    spreads = np.sqrt(np.maximum(variances, 1e-3)) * max(np.linalg.norm(excerpt), 1e-3)
    return float((products / spreads).max())


def _is_same_recording(one: Entry, other: Entry, extractor: Extractor) -> bool:
    """Whether most excerpts of the shorter song are found in the longer."""
    shorter, longer = sorted((_chroma(extractor, one), _chroma(extractor, other)), key=len)
    length = min(round(_EXCERPT_SECONDS / one.hop), len(shorter))
    starts = np.linspace(0, len(shorter) - length, _EXCERPTS + 2)[1:-1].astype(int)
    correlations = [_best_correlation(shorter[start : start + length], longer) for start in starts]
    return bool(np.median(correlations) >= _LEAST_CORRELATION)


def _equal_pairs(keys: Mapping[str, Hashable]) -> Iterator[tuple[str, str]]:
    groups = defaultdict(list)
    for name, key in keys.items():
        groups[key].append(name)
    for names in groups.values():
        yield from itertools.combinations(names, 2)


def find_duplicates(
    tracks: Sequence[Track], extractor: Extractor, across: Mapping[str, str] | None = None
) -> list[Duplicate]:
    """Find the pairs of tracks that are one song.

    Args:
        tracks: Their features must be those of ``extractor``.
        extractor: It knows where the features hold the chroma.
        across: The set that each name belongs to. If it is given, only pairs from two sets are sought.
    """
    tracks = sorted(tracks, key=lambda track: track.name)

    def is_sought(first: str, second: str) -> bool:
        return across is None or across[first] != across[second]

    # A cache entry is named after the content of its file.
    kinds = dict.fromkeys(_equal_pairs({track.name: track.features.path for track in tracks}), SAME_FILE)

    signatures = np.array([_signature(_chroma(extractor, track.features)) for track in tracks])
    for first_index, second_index in _near_pairs(signatures):
        first = tracks[first_index]
        second = tracks[second_index]
        if is_sought(first.name, second.name) and _is_same_recording(first.features, second.features, extractor):
            kinds.setdefault((first.name, second.name), SAME_RECORDING)

    annotations = {track.name: track.annotation for track in tracks if len(track.labels) >= _FEWEST_LABELS}
    for pair in _equal_pairs(annotations):
        kinds.setdefault(pair, SAME_LABELS)

    return [
        Duplicate(first, second, kind) for (first, second), kind in sorted(kinds.items()) if is_sought(first, second)
    ]
