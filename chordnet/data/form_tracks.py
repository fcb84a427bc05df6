"""Tracks with keys and sections, for the form model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch

from chordnet.data.cache import Entry, FeatureCache
from chordnet.errors import InputError, warn
from chordnet.features.extractor import Frames
from chordnet.features.nnls import CHROMA_SIZE
from chordnet.inference.form.beats import find_pulse
from chordnet.inference.form.harmony import Harmony
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song
from chordnet.model.frontends import PITCH_HEADS
from chordnet.model.rhythm import RhythmModel
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment
from chordnet.theory.vocabulary import triad

_MINOR_THIRD = 3  # semitones


@dataclass(frozen=True, slots=True)
class FormTrack:
    """A song with keys, sections or both, whose features are in the cache.

    Attributes:
        name: Its path below its folder, without the suffix.
        features: Where the result of ``packed_harmony`` is.
        keys: Segments that are labelled like ``F# minor``. There are none if its keys are not known.
        sections: Segments whose labels are equal where a section repeats, or none if they are not known.
        tracked_beats: What the rhythm model finds, or None if it hears no pulse.
        annotated_beats: The true beats, if they are known.
        weight: How often it comes up in an epoch, on average.
        extra: Whether it is from an extra folder.
    """

    name: str
    features: Entry
    keys: list[Segment]
    sections: list[Segment]
    tracked_beats: Beats | None
    annotated_beats: Beats | None
    weight: float = 1.0
    extra: bool = False

    @property
    def annotation(self) -> bytes:
        """Its keys and sections as bytes, by which a resumed run notices that they were edited."""
        return str([segment[:3] for segment in (*self.keys, *self.sections)]).encode()

    def harmony(self) -> Harmony:
        """Read what the chord model has heard in it from the cache."""
        frames = self.features.frames()
        heads = frames.values[:, CHROMA_SIZE:].split(12, 1)
        return Harmony(frames, dict(zip(PITCH_HEADS, heads, strict=True)))


def packed_harmony(harmony: Harmony) -> Frames:
    """Return the bass and treble chroma, and after them the logits of root, bass and chroma, for the cache."""
    frames, heads = harmony
    columns = [frames.values[:, :CHROMA_SIZE], *(heads[name] for name in PITCH_HEADS)]
    return frames._replace(values=torch.cat([values.cpu() for values in columns], 1))


def with_mode(key: Segment, labels: Sequence[Segment]) -> Segment:
    """Give a bare tonic the mode that its chord in ``labels`` has for most of the time. Billboard has only tonics."""
    if " " in key.label:
        return key

    tonic = Key.parse(key.label).tonic
    minor_lead = 0.0  # seconds
    for segment in labels:
        chord = chords.parse(segment.label)
        if chord and chord.root == tonic and key.start <= segment.start < key.end:
            seconds = segment.end - segment.start
            minor_lead += seconds if _MINOR_THIRD in triad(chord) else -seconds
    return key._replace(label=str(Key(tonic, minor_lead > 0)))


def load_form_tracks(
    songs: Iterable[Song], harmonies: FeatureCache, rhythm_features: FeatureCache, rhythm_model: RhythmModel
) -> Iterator[FormTrack]:
    """Yield a track for each song. One that cannot be read, or has neither keys nor sections, gets a warning."""
    for song in songs:
        try:
            beats, keys, sections = annotations_of(song.labels)
            if not keys and not sections:
                raise InputError("it has neither keys nor sections")

            entry = harmonies.get(song.source)
            labels = read_labels(song.labels, entry.duration)
            pulse = find_pulse(rhythm_model, rhythm_features.get(song.source).frames())
        except InputError as error:
            warn(f"skipping {song.name}: {error}")
            continue

        keys = [with_mode(key, labels) for key in keys or []]
        yield FormTrack(song.name, entry, keys, sections or [], pulse.beats if pulse else None, beats)
