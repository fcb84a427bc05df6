"""Rebuilds the tables of recognition in docs/results/speed.md. Run it on a quiet machine.

The songs are synthetic, since their content does not change the time. So it needs ffmpeg, and no data.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile

import chordnet
from chordnet.export.checks import test_signal
from scripts.shared.scores import all_succeeded
from scripts.shared.tables import NOT_MEASURED, markdown, publish
from scripts.shared.timing import in_new_process, side_by_side

_RATE = 44100  # Hz
_SONGS = 10
_SONG_MINUTES = 4
_LONG_MINUTES = 180
_PREDICT = ("-m", "chordnet", "predict")


def _ffmpeg(*arguments: object, given: bytes | None = None) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], input=given, check=True)


def _python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def write_songs(folder: Path) -> list[Path]:
    """Write ten equal four-minute stereo MP3s at 192 kbit/s into ``folder``, and return them."""
    folder.mkdir(parents=True, exist_ok=True)
    songs = [folder / f"{number}.mp3" for number in range(_SONGS)]

    left = test_signal(60 * _SONG_MINUTES, _RATE)
    stereo = np.stack([left, np.roll(left, 50)], 1)
    _ffmpeg("-f", "f32le", "-ar", _RATE, "-ac", 2, "-i", "-", "-b:a", "192k", songs[0], given=stereo.tobytes())

    for copy in songs[1:]:
        shutil.copyfile(songs[0], copy)
    return songs


def write_long_file(path: Path, song: Path) -> Path:
    """Write an MP3 that repeats ``song`` for three hours, and return it."""
    _ffmpeg("-stream_loop", _LONG_MINUTES // _SONG_MINUTES - 1, "-i", song, "-c", "copy", path)
    return path


def call_table(songs: list[Path]) -> str:
    """Return the times of the two ways to recognise many songs from Python, against decoding them alone."""
    recognizer = chordnet.load(device="cpu")
    all_succeeded(recognizer.predict_many(songs))  # whatever is loaded on first use is not timed

    together, one_by_one, decoding = side_by_side(
        lambda: all_succeeded(recognizer.predict_many(songs)),
        lambda: [recognizer.predict(song) for song in songs],
        lambda: [len(soundfile.read(song, dtype="float32")[0]) for song in songs],
    )

    minutes = len(songs) * _SONG_MINUTES
    rows = []
    for title, seconds in (("`predict_many`", together), ("`predict`, one song after another", one_by_one)):
        rows.append([title, f"{seconds / minutes:.3f}", f"{seconds / decoding:.1f}"])
    return markdown(["Call", "Seconds for a minute of audio", "Ratio to decoding alone"], rows)


def command_table(song: Path, long_file: Path, out: Path) -> str:
    """Return the times of whole commands, on one song, on the folder that holds it, and on the long file."""

    def predict_folder(number: int) -> None:
        _python(*_PREDICT, song.parent, "--out", out / str(number), "--overwrite")

    with ThreadPoolExecutor(2) as pool:
        two_at_once, one_alone = side_by_side(
            lambda: list(pool.map(predict_folder, range(2))),
            lambda: predict_folder(0),
        )

    plain, chart, torch_alone = side_by_side(
        lambda: _python(*_PREDICT, song),
        lambda: _python(*_PREDICT, song, "--format", "chart"),
        lambda: _python("-c", "import torch"),
    )
    long_cost = in_new_process(*_PREDICT, long_file)

    no_ratio = [NOT_MEASURED, NOT_MEASURED]
    sharing_ratio = two_at_once / one_alone
    rows = [
        ["Python with only `import torch`", f"{torch_alone:.1f}", *no_ratio],
        ["One song", f"{plain:.1f}", *no_ratio],
        ["One song, with `--format chart`", f"{chart:.1f}", "One song", f"{chart / plain:.2f}"],
        ["Two commands on the folder at once", f"{two_at_once:.1f}", "One such command", f"{sharing_ratio:.1f}"],
        ["The three-hour file", f"{long_cost.seconds:.0f}", *no_ratio],
    ]
    table = markdown(["Command", "Seconds", "Compared with", "Ratio"], rows)
    return f"{table}\nThe three-hour file takes {long_cost.peak_megabytes:.0f} MB of memory at the peak.\n"


def main() -> None:
    """Make the MP3s, time their recognition, and write the tables into the manual."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("work"), help="for the MP3s (default: work)")
    work = parser.parse_args().work

    songs = write_songs(work / "mp3")
    long_file = write_long_file(work / "three-hours.mp3", songs[0])

    calls = call_table(songs)
    commands = command_table(songs[0], long_file, work / "labs")
    publish("recognition-speed", f"{calls}\n{commands}")


if __name__ == "__main__":
    main()
