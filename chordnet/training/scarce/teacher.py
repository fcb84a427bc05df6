"""Model-made labels for songs that have none: the chords on which a teacher is sure, and agrees with itself."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chordnet.data.cache import Entry, FeatureCache
from chordnet.data.tracks import Track
from chordnet.features.extractor import Frames
from chordnet.inference.align.matching import gather_evidence, matches
from chordnet.inference.analyst import Analyst
from chordnet.inference.inputs import DecodedInput
from chordnet.inference.request import Request
from chordnet.io.files import atomic
from chordnet.model.hybrid import Hybrid
from chordnet.model.provenance import model_digest
from chordnet.theory.chords import UNKNOWN
from chordnet.theory.segments import Segment, labels_at
from chordnet.theory.vocabulary import Vocabulary

_METHOD_VERSION = 1  # raise it when the method changes, so that cached labels are not used again
OTHER_TEMPI = (0.8, 1.25)
_MAJMIN = Vocabulary("majmin")


def _triad_numbers(segments: list[Segment], times: np.ndarray) -> np.ndarray:
    return np.array([_MAJMIN.index(label) for label in labels_at(segments, times)])


class LabelCache:
    """Model-made labels on disk, under the ``settings`` of the method and the ``digest`` of the model."""

    def __init__(self, cache_folder: Path, settings: list[Any], digest: bytes) -> None:
        method = hashlib.sha256(json.dumps(settings).encode() + digest)
        self.folder = cache_folder / "model-labelled" / method.hexdigest()[:16]

    def rows(self, song: str, compute: Callable[[], list[Any]]) -> list[Any]:
        """Return the rows that are kept under the name ``song``. They are computed if they are missing or damaged."""
        path = self.folder / f"{song}.json"
        with contextlib.suppress(OSError, ValueError, TypeError):
            return [list(row) for row in json.loads(path.read_text())]

        rows = compute()
        with atomic(path, durable=False) as temporary:
            temporary.write_text(json.dumps(rows))
        return rows


class Teacher:
    """Labels songs, and keeps the labels in the cache.

    It hears each song at three tempi. A chord is kept if the other two hearings have its triad for nearly all its
    length, and if its frames, each judged alone, are sure of it. Every other passage is labelled X.

    Args:
        model: In evaluation mode.
        cache_folder: Where its features and its labels are kept.
        min_confidence: The least mean match of a chord's frames, from 0 to 1.
        min_agreement: The least share of them on which the other hearings agree.
    """

    def __init__(self, model: Hybrid, cache_folder: Path, min_confidence: float, min_agreement: float) -> None:
        self.model = model
        self.min_confidence = min_confidence
        self.min_agreement = min_agreement
        self._analyst = Analyst.for_chords_alone(model)
        self._features = FeatureCache(cache_folder, model.features, model.spec["features"])
        self._labels = LabelCache(cache_folder, [_METHOD_VERSION, min_confidence, min_agreement], model_digest(model))

    def label(self, track: Track) -> Track:
        """The track with the teacher's chords, and with X where those are in doubt."""

        def compute() -> list[Any]:
            assert track.source is not None
            return [segment[:3] for segment in self._sure_chords(self._features.get(track.source))]

        rows = self._labels.rows(track.features.content_hash, compute)
        return track.with_labels([Segment(*row) for row in rows])

    def _triads_at_tempo(self, frames: Frames, tempo: float) -> np.ndarray:
        """(T,) each frame's triad, when frames are skipped or repeated to make the song ``tempo`` times as fast."""
        count = len(frames.values)
        kept = torch.arange(0, count, tempo).long().clamp_max(count - 1)
        retimed = Frames(frames.values[kept], frames.hop, frames.start, frames.start + frames.hop * len(kept))

        [analysis] = self._analyst.analyse([DecodedInput("", retimed, {})], Request(), None)
        times = retimed.start + frames.hop * np.arange(count) / tempo
        return _triad_numbers(analysis.segments, times.clip(0, retimed.duration - frames.hop / 2))

    @torch.no_grad()
    def _sure_chords(self, features: Entry) -> list[Segment]:
        frames = features.frames()
        [analysis] = self._analyst.analyse([DecodedInput(features.path, frames, {})], Request(), None)
        posterior: Tensor = gather_evidence(self.model, frames, dict(analysis.heads)).posterior

        own_triads = _triad_numbers(analysis.segments, frames.times)
        agrees = np.mean([self._triads_at_tempo(frames, tempo) == own_triads for tempo in OTHER_TEMPI], axis=0)

        labels = []
        for segment in analysis.segments:
            inside = slice(*np.searchsorted(frames.times, (segment.start, segment.end)))
            match = matches(posterior[inside], [segment.label], self.model.vocabulary)
            is_sure = len(match) and match.mean() >= self.min_confidence and agrees[inside].mean() >= self.min_agreement
            labels.append(segment if is_sure else segment._replace(label=UNKNOWN))
        return labels
