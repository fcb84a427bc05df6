"""A run's songs.json: the scores of each held-out song, from which runs are compared in pairs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from chordnet.errors import InputError
from chordnet.evaluation.metrics import TrackScore
from chordnet.io.files import write_json
from chordnet.training.run_folder import FORMAT_VERSION, read_record

SONG_SCORES_NAME = "songs.json"

SongScores = dict[str, TrackScore]  # by the song's name


def write_song_scores(folder: Path, valid: Mapping[str, TrackScore], test: Mapping[str, TrackScore]) -> None:
    """Store each song's length in seconds and its scores, from 0 to 1. ``test`` is empty if it was not scored."""
    record: dict[str, object] = {"format_version": FORMAT_VERSION}
    for split, songs in (("valid", valid), ("test", test)):
        record[split] = {name: {"seconds": song.seconds, "scores": song.scores} for name, song in songs.items()}
    write_json(folder / SONG_SCORES_NAME, record)


def read_song_scores(folder: Path, split: str) -> SongScores:
    """Return the stored scores of a run's ``valid`` or ``test`` songs, which are none if it stored none.

    Only ``scores`` and ``seconds`` are stored, so the other fields of each ``TrackScore`` are empty.
    """
    path = folder / SONG_SCORES_NAME
    record = read_record(path)
    if record is None:
        return {}

    try:
        return {name: TrackScore(song["scores"], song["seconds"], {}, {}) for name, song in record[split].items()}
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged ({error!r})") from None
