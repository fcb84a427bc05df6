"""Rebuilds the figures of training in docs/results/speed.md: peak memory against the corpus's size, and a step's time.

Run it on a quiet machine.
"""

from __future__ import annotations

import contextlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from chordnet.data.frame_tables import ResidentFrames
from chordnet.training.throughput import random_job
from scripts.shared import ROOT
from scripts.shared.commands import parser_for
from scripts.shared.sets import link, require
from scripts.shared.tables import markdown, publish
from scripts.shared.timing import in_new_process

_ROUNDS = 5
_BATCHES = 200
_COPIES = (1, 10)  # of the training songs

# Every stage reads every frame once, through a network that is small so that the corpus's memory is what shows.
_FOR_MEMORY = (
    "frontend.channels=2",
    "frontend.dilations=[1]",
    "frontend.context=0",
    "vocabulary=majmin",
    "pretrain.epochs=1",
    "hmm.max_hours=1000",
    "hmm.scales=[]",
    "joint.epochs=1",
    "trainer.batch_size=64",
    "trainer.test=false",
    "trainer.report=false",
)
# The default model, which reaches its joint stage as soon as it can.
_FOR_STEPS = ("pretrain.epochs=0", "hmm.max_hours=1", "hmm.scales=[]")


def peak_megabytes(billboard: Path, copies: int, scratch: Path) -> float:
    """Return the peak memory of a run on so many copies of Billboard's training songs."""
    root = scratch / f"billboard-x{copies}"
    for part, count in (("train", copies), ("valid", 1)):
        for path in (billboard / part).iterdir():
            for copy in range(count):
                link(root / part / f"{copy}-{path.name}", path)

    run = (f"data.root={root}", f"run_dir={scratch / f'memory-x{copies}'}")
    return in_new_process("-m", "chordnet", "train", *_FOR_MEMORY, *run).peak_megabytes


def check_out(commit: str, folder: Path) -> Path:
    """Write the package as it was at ``commit`` into ``folder``, laid out as if installed, and return that folder."""
    archive = subprocess.check_output(["git", "archive", commit, "chordnet", "configs"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "configs").rename(folder / "chordnet/configs")
    return folder


def _start_training(source: Path, billboard: Path, run: Path) -> subprocess.Popen[bytes]:
    """Start timed_steps.py on one thread, with the chordnet that is in ``source``."""
    script = Path(__file__).with_name("timed_steps.py")
    command = [sys.executable, str(script), "train", *_FOR_STEPS, f"data.root={billboard}", f"run_dir={run}"]
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(command, cwd=source, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _read_seconds(process: subprocess.Popen[bytes]) -> float:
    assert process.stdout is not None
    line = process.stdout.readline()
    if not line:
        raise SystemExit("the training command ended before its steps were timed")
    return float(line)


def _time_more_steps(process: subprocess.Popen[bytes]) -> float:
    assert process.stdin is not None
    process.stdin.write(b"\n")
    process.stdin.flush()
    return _read_seconds(process)


def step_seconds(sources: Sequence[Path], billboard: Path, scratch: Path) -> list[float]:
    """Return the median seconds of a joint step with the chordnet in each of ``sources``.

    The commands take turns, and each waits while another is timed.
    """
    with contextlib.ExitStack() as stack:
        processes = []
        for number, source in enumerate(sources):
            process = stack.enter_context(_start_training(source, billboard, scratch / f"steps-{number}"))
            _read_seconds(process)  # the first steps are slow
            processes.append(process)

        rounds = [[_time_more_steps(process) for process in processes] for _ in range(_ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def preparation_seconds() -> float:
    """Return the median seconds in which the host prepares a default batch, when the corpus is on the device."""
    device = torch.device("cpu")
    with random_job(device, [f"trainer.min_steps={_BATCHES}"]) as job:
        tracks = job.corpus.train
        crops = job.crops(tracks, job.plan(tracks, [0]), job.settings.augment)
        _, first_rows = ResidentFrames.read([track.features for track in tracks], crops.size, device)

        seconds = []
        for index in range(_BATCHES):
            began = time.perf_counter()
            crops.prepare(index, first_rows)
            seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def main() -> None:
    """Measure a step, a batch and the peak memory, and write them into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="only compare a step with that commit's, and write nothing")
    options = parser.parse_args()
    billboard = require(options.data, "billboard").resolve()
    options.work.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(dir=options.work) as folder:
        scratch = Path(folder).resolve()
        if options.against:
            now, before = step_seconds([ROOT, check_out(options.against, scratch / "old")], billboard, scratch)
            print(f"A step takes {1000 * now:.0f} ms. That is {before / now:.2f} times as fast as {options.against}.")
            return

        [seconds] = step_seconds([ROOT], billboard, scratch)
        rows = [[copies, f"{peak_megabytes(billboard, copies, scratch):.0f}"] for copies in _COPIES]

    table = markdown(["Copies of Billboard", "Peak memory in MB"], rows)
    step = f"A step of joint training with the default settings takes {1000 * seconds:.0f} ms on one core."
    batch = f"The host prepares a batch in {1000 * preparation_seconds():.1f} ms, when the corpus is on the device."
    publish("training-cost", f"{table}\n{step}\n{batch}\n")


if __name__ == "__main__":
    main()
