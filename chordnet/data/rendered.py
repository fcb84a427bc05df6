"""MIDI files as songs to train on. Each is played as it is written, once, into the cache."""

from __future__ import annotations

from pathlib import Path

from chordnet.io.files import content_hash
from chordnet.io.midi import MIDI_SUFFIXES
from chordnet.io.songs import Song
from chordnet.synth import tools
from chordnet.synth.generate import as_written
from chordnet.synth.material import Material

_SYNTHESISER_VERSION = 1


def audible(song: Song, cache_folder: Path) -> Song:
    """The song itself or, if its source is a MIDI file, the song with that file's audio as its source."""
    if song.source.suffix.lower() not in MIDI_SUFFIXES:
        return song

    soundfonts = tools.installed_soundfonts()[:1]
    player = soundfonts[0].stem if soundfonts else "built-in"
    out = cache_folder / "rendered" / player / content_hash(song.source)[:32]
    [audio] = as_written(out, material=Material([(song.source, song.labels)]), soundfonts=soundfonts)
    return song._replace(source=audio)


def synthetic_folder(cache_folder: Path, clips: int, seconds: float) -> Path:
    """Where so many built-in clips of that length are kept."""
    return cache_folder / "synthetic" / f"v{_SYNTHESISER_VERSION}-{clips}x{seconds:g}s"
