"""Measures peak memory against the size of the corpus, and a joint step beside release 0.1's, for docs/training.md."""

from __future__ import annotations

import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from scripts.measuring import ROOT, in_new_process, markdown, parser_for, publish, require

RELEASE, ROUNDS = "5ace8df", 5
# In the names of release 0.1, which both have. It fits the HMM, and then prints the seconds of a step, again and again.
TIMED_STEPS = """
import contextlib, sys, time
from chordnet.cli import main
from chordnet.training import loop
original, times = getattr(loop, "steps", loop).gradient_step, []
def timed(stage, *rest):
    if stage.name == "joint":
        times.append(time.perf_counter())
        if len(times) == 12:
            print((times[-1] - times[1]) / 10, flush=True)
            times.clear()
            sys.stdin.readline() or sys.exit()
    return original(stage, *rest)
getattr(loop, "steps", loop).gradient_step = timed
main(sys.argv[1:])
"""
# Every stage reads every frame, through a network that is small so that the corpus is what shows.
SMALL = (
    "frontend.channels=2",
    "frontend.dilations=[1]",
    "frontend.context=0",
    "vocabulary=majmin",
    "hmm.max_hours=1000",
)
SHORT = ("pretrain.epochs=1", "joint.epochs=1", "hmm.scales=[]", "trainer.batch_size=64", "trainer.test=false")


def peak_memory(billboard: Path, work: Path, copies: int) -> float:
    root = work / f"billboard-x{copies}"
    for path in billboard.glob("[tv][ra]*/*"):
        for copy in range(copies if path.parent.name == "train" else 1):
            link = root / path.parent.name / f"{copy}-{path.name}"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(path.resolve())
    run = (f"data.root={root}", f"run_dir={root}-{time.time_ns()}", "trainer.report=false")
    return in_new_process("-m", "chordnet", "train", *SMALL, *SHORT, *run)[1]


def step_times(billboard: Path, work: Path) -> str:
    """Two training commands take turns, each waiting while the other is timed."""
    old = (work / RELEASE).resolve()
    archive = subprocess.check_output(["git", "archive", RELEASE, "chordnet", "configs"], cwd=ROOT)
    if not old.exists():
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        (old / "configs").rename(old / "chordnet/configs")
    short = (f"data.root={billboard.resolve()}", "pretrain.epochs=0", "hmm.max_hours=1", "hmm.scales=[]")
    processes, times = {}, {}
    for name, source in (("This release", ROOT), ("Release 0.1", old)):
        command = [sys.executable, "-c", TIMED_STEPS, "train", *short, f"run_dir={old}/runs/{time.time_ns()}"]
        environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(command, cwd=source, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert process.stdin is not None and process.stdout is not None
        process.stdout.readline()
        processes[name], times[name] = (process.stdin, process.stdout), list[float]()
    for _ in range(ROUNDS):
        for name, (go, answer) in processes.items():
            os.write(go.fileno(), b"\n")
            times[name].append(float(answer.readline()))
    for go, _answer in processes.values():
        go.close()
    now, before = map(statistics.median, times.values())
    return (
        f"A default joint step takes {1000 * now:.0f} ms on one core: {before / now:.2f} times release 0.1's speed.\n"
    )


def main() -> None:
    options = parser_for(__doc__).parse_args()
    billboard = require(options.data, "billboard")
    step = step_times(billboard, options.work)
    rows = [[f"Billboard × {copies}", f"{peak_memory(billboard, options.work, copies):.0f}"] for copies in (1, 10)]
    publish("training.md", "cost", f"{markdown(['Corpus, with a small network', 'Peak MB'], rows)}\n{step}")


if __name__ == "__main__":
    main()
