"""Model-made beats for songs that have none: those that a teacher also finds when it hears the song at other tempi."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from chordnet.data.beat_tracks import BeatTrack
from chordnet.features.extractor import Frames
from chordnet.inference.form.beats import Pulse, find_pulse
from chordnet.model.provenance import model_digest
from chordnet.model.rhythm import RhythmModel
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.training.scarce.teacher import OTHER_TEMPI, LabelCache

_METHOD_VERSION = 1  # raise it when the method changes, so that cached labels are not used again
_TOLERANCE = 0.07  # seconds between two beats that count as the same
_PASSAGE_BEATS = 17  # around a beat, over which the agreement is taken


def _at_tempo(features: Frames, tempo: float) -> Frames:
    """The features of the song played ``tempo`` times as fast, by interpolation."""
    values = features.values
    positions = torch.arange(0, len(values) - 1, tempo, dtype=torch.float64)
    lower = positions.long()
    retimed = torch.lerp(values[lower], values[lower + 1], positions.frac().float()[:, None])
    return Frames(retimed, features.hop, features.start, features.duration / tempo)


def _agrees(beats: Beats, other: Beats) -> np.ndarray:
    """(N,) whether ``other`` has each beat too, with no beat before the next, and agrees on its being a downbeat."""
    assert beats.downbeat is not None and other.downbeat is not None
    nearest = np.searchsorted(other.times, beats.times - _TOLERANCE).clip(max=len(other.times) - 1)
    is_found = np.abs(other.times[nearest] - beats.times) <= _TOLERANCE
    has_none_between = np.diff(nearest, append=nearest[-1] + 1) == 1
    return is_found & has_none_between & (other.downbeat[nearest] == beats.downbeat)


class BeatTeacher:
    """Tracks the beats of songs, and keeps them in the cache.

    Args:
        model: In evaluation mode.
        cache_folder: Where its labels are kept.
        min_agreement: A beat is kept if the hearings at other tempi have this share of the beats around it.
    """

    def __init__(self, model: RhythmModel, cache_folder: Path, min_agreement: float) -> None:
        self.model = model
        self.min_agreement = min_agreement
        self._cache = LabelCache(cache_folder, ["beats", _METHOD_VERSION, min_agreement], model_digest(model))

    def label(self, track: BeatTrack) -> BeatTrack:
        """The track with the teacher's beats, and with the passages marked in which those are in doubt."""
        song = Path(track.features.path)  # its folder is named after the chord model that heard it
        rows = self._cache.rows(f"{song.parent.name}-{song.stem}", lambda: self._beat_rows(track.features.frames()))
        if not rows:
            return track

        times, downbeat, is_sure, beats_in_bar, compound = map(np.array, zip(*rows, strict=True))
        metre = Metre(int(beats_in_bar[0]), bool(compound[0]))
        return replace(track, beats=Beats(times, downbeat), metre=metre, is_sure=is_sure)

    def _agreement_at(self, tempo: float, features: Frames, pulse: Pulse) -> np.ndarray:
        other = find_pulse(self.model, _at_tempo(features, tempo))
        if other is None:
            return np.zeros(len(pulse.beats.times))
        return _agrees(pulse.beats, Beats(other.beats.times * tempo, other.beats.downbeat))

    def _beat_rows(self, features: Frames) -> list[list[float]]:
        """Each beat's time, whether it is a downbeat, whether it is sure, and the two fields of the metre."""
        pulse = find_pulse(self.model, features)
        if pulse is None:
            return []

        agreement = np.mean([self._agreement_at(tempo, features, pulse) for tempo in OTHER_TEMPI], axis=0)
        is_sure = uniform_filter1d(agreement, _PASSAGE_BEATS) >= self.min_agreement

        assert pulse.beats.downbeat is not None
        columns = zip(pulse.beats.times.tolist(), pulse.beats.downbeat.tolist(), is_sure.tolist(), strict=True)
        return [[*row, *pulse.metre] for row in columns]
