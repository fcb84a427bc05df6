"""The songs and examples that the networks for keys and sections learn from."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from chordnet.features.extractor import Frames
from chordnet.features.rhythm import rhythm_features
from chordnet.inference.form import keys, sections
from chordnet.inference.form.beats import find_pulse
from chordnet.inference.form.harmony import Harmony, harmony_of
from chordnet.inference.inputs import read_frames
from chordnet.io.annotations import read_keys, read_sections
from chordnet.io.files import atomic
from chordnet.io.labels import read_labels
from chordnet.model.named import BUNDLED, find_model
from chordnet.model.rhythm import BUNDLED_RHYTHM, find_rhythm_model
from chordnet.theory import chords
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, labels_at, segment_at
from chordnet.theory.vocabulary import chroma_targets, triad
from scripts.shared.reuse import content_key

NO_KEY = -1  # the target of a step whose key is unknown
_MINOR_THIRD = 3  # semitones
_POP909_HOP = 0.25  # seconds
_LOGIT_OF_ABSENT_NOTE = -3  # where labels stand in for learned chroma
_LOGIT_GAIN_OF_CHORD_NOTE = 5


class Song(NamedTuple):
    """A Billboard song: its learned chroma, the edges of its tracked bars in seconds, and its annotations."""

    harmony: Harmony
    bar_edges: np.ndarray
    chords: list[Segment]
    tonics: list[Segment]
    sections: list[Segment]


class KeyExample(NamedTuple):
    """A song's pitch profiles (N, 12, P) in N steps, and the number of the key (N,) at each, or ``NO_KEY``."""

    profiles: Tensor
    targets: Tensor


class SectionExample(NamedTuple):
    """The profiles of a song's N bars, whether a section begins at each (N,), and its section's letter (N,)."""

    bars: Tensor
    begins: Tensor
    letters: Tensor


def billboard_songs(root: Path, part: str, cache: Path) -> list[Song]:
    """Read one part of Billboard, with the chroma and bars that the bundled chord and rhythm models find.

    Those are kept in ``cache``, under the content of the song and of both models.
    """
    chord_model = find_model(BUNDLED)
    rhythm_model = find_rhythm_model(BUNDLED_RHYTHM)
    folder = cache / content_key(BUNDLED, BUNDLED_RHYTHM)

    songs = []
    for path in tqdm(sorted((root / part).glob("*.npz")), part, leave=False, disable=None):
        frames = read_frames(chord_model.features, path)
        entry = folder / f"{content_key(path)}.pt"
        if not entry.exists():
            harmony = harmony_of(chord_model, frames)
            pulse = find_pulse(rhythm_model, rhythm_features(*harmony, None))
            edges = sections.bar_edges(pulse.beats if pulse else None, frames.duration)
            with atomic(entry) as temporary:
                torch.save((harmony.heads, torch.from_numpy(edges)), temporary)

        heads, bar_edges = torch.load(entry)
        labels = read_labels(path.with_suffix(".lab"))
        bars = root / f"bars/{path.stem}.txt"
        songs.append(Song(Harmony(frames, heads), bar_edges.numpy(), labels, read_keys(bars), read_sections(bars)))
    return songs


def _key_example(harmony: Harmony, local_keys: list[Segment]) -> KeyExample:
    edges = np.arange(0, harmony.frames.duration, keys.KEY_STEP)
    names = labels_at(local_keys, edges[:-1] + keys.KEY_STEP / 2)
    targets = [NO_KEY if name == chords.UNKNOWN else Key.parse(name).number for name in names]
    return KeyExample(harmony.profiles(edges), torch.tensor(targets))


def _with_mode(span: Segment, labels: list[Segment]) -> Segment:
    """Billboard gives tonics alone. The mode is the one that the tonic's chord has for most of its time."""
    tonic = Key.parse(span.label).tonic
    major_seconds = 0.0
    minor_seconds = 0.0
    for segment in labels:
        chord = chords.parse(segment.label) if span.start <= segment.start < span.end else None
        if not chord or chord.root != tonic:
            continue
        if _MINOR_THIRD in triad(chord):
            minor_seconds += segment.end - segment.start
        else:
            major_seconds += segment.end - segment.start

    return span._replace(label=str(Key(tonic, minor_seconds > major_seconds)))


def billboard_key_example(song: Song) -> KeyExample:
    """Return a Billboard song's example for the key network."""
    return _key_example(song.harmony, [_with_mode(span, song.chords) for span in song.tonics])


def pop909_key_examples(folder: Path) -> Iterator[KeyExample]:
    """Yield POP909's examples. It has no audio, so labels stand in for the learned chroma, and the NNLS chroma is 0."""
    for path in sorted(folder.glob("*.lab")):
        labels = read_labels(path)
        duration = labels[-1].end
        names = labels_at(labels, np.arange(0, duration, _POP909_HOP))

        notes_of = {name: torch.from_numpy(chroma_targets(name)) for name in set(names)}
        notes = torch.stack([notes_of[name] for name in names])  # (T, 3, 12)
        logits = notes * _LOGIT_GAIN_OF_CHORD_NOTE + _LOGIT_OF_ABSENT_NOTE
        heads = dict(zip(("chroma", "bass", "root"), logits.unbind(1), strict=True))

        frames = Frames(torch.zeros(len(names), 24), _POP909_HOP, 0.0, duration)
        yield _key_example(Harmony(frames, heads), read_keys(path.with_suffix(".key.txt")))


def section_example(song: Song) -> SectionExample:
    """Return a song's example for the section network. A bar belongs to the section that holds its middle."""
    starts, ends = np.array([(section.start, section.end) for section in song.sections]).T
    _, letters = np.unique([section.label for section in song.sections], return_inverse=True)

    # Bars after the end of the annotation belong to its last section.
    middles = (song.bar_edges[:-1] + song.bar_edges[1:]).clip(max=2 * ends[-1] - 1e-3) / 2
    section_of_bar = segment_at(starts, ends, middles)
    begins = np.diff(section_of_bar, prepend=-1) != 0

    bars = sections.bar_profiles(song.harmony, song.bar_edges, Key.parse(song.tonics[0].label))
    return SectionExample(bars, torch.from_numpy(begins).float(), torch.from_numpy(letters[section_of_bar]))
