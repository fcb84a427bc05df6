"""Times recognition beside decoding alone, and measures its memory, for docs/model-card.md. It needs a quiet machine.

The songs are synthetic, since their content does not change the time, so it needs ffmpeg and no data.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile

import chordnet
from chordnet.export.checks import test_signal
from scripts.measuring import in_new_process, markdown, publish

RATE, MINUTES, SONGS, ROUNDS = 44100, 4, 10, 3


def _ffmpeg(*arguments: object, given: bytes | None = None) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], input=given, check=True)


def mp3s(work: Path) -> tuple[list[Path], Path]:
    """A folder of stereo songs at 192 kbit/s, and one file of three hours."""
    songs, long = [work / f"mp3/{number}.mp3" for number in range(SONGS)], work / "three-hours.mp3"
    if not long.exists():
        songs[0].parent.mkdir(parents=True, exist_ok=True)
        left = test_signal(60 * MINUTES, RATE)
        stereo = np.stack([left, np.roll(left, 50)], 1).tobytes()
        _ffmpeg("-f", "f32le", "-ar", RATE, "-ac", 2, "-i", "-", "-b:a", "192k", songs[0], given=stereo)
        for song in songs[1:]:
            song.write_bytes(songs[0].read_bytes())
        _ffmpeg("-stream_loop", 180 // MINUTES - 1, "-i", songs[0], "-c", "copy", long)
    return songs, long


def side_by_side(*jobs: Callable[[], object]) -> list[float]:
    """Each job's median seconds, over rounds in which they take turns."""
    seconds = np.zeros((ROUNDS, len(jobs)))
    for turn, number in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jobs[number]()
        seconds[turn, number] = time.perf_counter() - start
    return np.median(seconds, 0).tolist()


def rows(songs: list[Path], long: Path, out: Path) -> Iterator[list[str]]:
    recognizer = chordnet.load(device="cpu")
    list(recognizer.predict_many(songs))
    ours, alone, decoding = side_by_side(
        lambda: list(recognizer.predict_many(songs)),
        lambda: [recognizer.predict(song) for song in songs],
        lambda: [len(soundfile.read(song, dtype="float32")[0]) for song in songs],
    )
    for title, seconds in (("by `predict_many`", ours), ("by `predict`, one after another", alone)):
        per_minute = f"{seconds / SONGS / MINUTES:.3f} s a minute"
        yield [f"Ten four-minute MP3s {title}", f"{per_minute}: {seconds / decoding:.1f} times soundfile's decoding"]

    def command(*arguments: object) -> None:
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)

    def folder(number: int) -> None:
        command("-m", "chordnet", "predict", songs[0].parent, "--out", out / str(number), "--overwrite")

    with ThreadPoolExecutor(2) as pool:
        two, one = side_by_side(lambda: list(pool.map(folder, range(2))), lambda: folder(0))
    yield ["Two commands on that folder at once", f"{two:.1f} s: {two / one:.1f} times one alone"]
    plain, chart, torch_alone = side_by_side(
        lambda: command("-m", "chordnet", "predict", songs[0]),
        lambda: command("-m", "chordnet", "predict", songs[0], "--format", "chart"),
        lambda: command("-c", "import torch"),
    )
    yield ["One song from a cold start", f"{plain:.1f} s, of which `import torch` takes {torch_alone:.1f}"]
    yield ["Its chart from a cold start", f"{chart:.1f} s: {chart / plain:.2f} times that"]
    seconds, peak = in_new_process("-m", "chordnet", "predict", long)
    yield ["A three-hour MP3 from a cold start", f"{seconds:.0f} s, and {peak:.0f} MB at the peak"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("work"), help="for the MP3s (default: work)")
    work = parser.parse_args().work
    publish(
        "model-card.md", "speed", markdown([f"On {os.cpu_count()} cores", "Time"], rows(*mp3s(work), work / "labs"))
    )


if __name__ == "__main__":
    main()
