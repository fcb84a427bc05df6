"""Rebuilds the table of exports in docs/results/speed.md. Run it on a quiet machine. It needs ffmpeg."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import chordnet
from chordnet.export import export_model
from chordnet.export.checks import test_signal
from chordnet.io.songs import find_sources
from scripts.benchmarks.recognition import write_songs
from scripts.shared.commands import parser_for
from scripts.shared.sets import require
from scripts.shared.tables import markdown, publish
from scripts.shared.timing import side_by_side

_RATE = 11025  # Hz
_COLD_STARTS = 5

# ONNX Runtime alone, with its default options. It prints the best of some times, and the peak memory in kB.
_BARE_RUNTIME = """
import re, sys, time
import numpy as np, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
samples = np.tile(np.load(sys.argv[2]), int(sys.argv[3]))
seconds = []
for _ in range(int(sys.argv[4])):
    began = time.perf_counter()
    session.run(None, {"samples": samples})
    seconds.append(time.perf_counter() - began)
print(min(seconds), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _python(*arguments: object) -> str:
    return subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def _agreement_rows(graph: Path, songs: list[Path]) -> list[list[str]]:
    export = chordnet.load(graph)
    source = chordnet.load(device="cpu")

    equal = 0
    time_gap = 0.0
    confidence_gap = 0.0
    for song in songs:
        found = export.analyse(song)
        expected = source.analyse(song)
        if found.key != expected.key or [x.label for x in found.segments] != [x.label for x in expected.segments]:
            continue

        equal += 1
        for ours, theirs in zip(found.segments, expected.segments, strict=True):
            time_gap = max(time_gap, abs(ours.end - theirs.end))
            confidence_gap = max(confidence_gap, abs(ours.confidence - theirs.confidence))

    return [
        ["Sung songs with the labels and key of `predict`", f"{equal} of {len(songs)}"],
        ["The largest difference between their times", f"{1000 * time_gap:.3f} ms"],
        ["The largest difference between their confidences", f"{confidence_gap:.5f}"],
    ]


def _length_rows(graph: Path, minute: Path) -> list[list[str]]:
    np.save(minute, test_signal(60, _RATE))
    short, long = (float(_python("-c", _BARE_RUNTIME, graph, minute, count, 3).split()[0]) for count in (4, 40))
    kilobytes = int(_python("-c", _BARE_RUNTIME, graph, minute, 60, 1).split()[1])

    return [
        ["Time for 40 minutes against 4", f"{long / short:.1f} times ({long:.1f} s and {short:.2f} s)"],
        ["Peak memory for an hour, with the samples", f"{kilobytes / 1024:.0f} MB"],
    ]


def _cold_start_row(graph: Path, song: Path) -> list[str]:
    predict = partial(_python, "-m", "chordnet", "predict", song, "--device", "cpu", "--model")
    export, source = side_by_side(partial(predict, graph), partial(predict, "bundled"), rounds=_COLD_STARTS)

    title = "`chordnet predict` on a four-minute MP3, against the torch model"
    return [title, f"{export / source:.2f} times ({export:.1f} s and {source:.1f} s)"]


def main() -> None:
    """Export the bundled model, compare it with its source, and time it."""
    options = parser_for(__doc__).parse_args()
    sung = find_sources(require(options.data, "sung"))
    folder = options.work / "export"
    graph = folder / "bundled.onnx"
    export_model(chordnet.load(device="cpu").model, "onnx", graph)

    rows = [
        *_agreement_rows(graph, sung),
        *_length_rows(graph, folder / "minute.npy"),
        _cold_start_row(graph, write_songs(folder)[0]),
    ]
    publish("export", markdown(["Measure", "Result"], rows))


if __name__ == "__main__":
    main()
