"""What the measuring scripts share."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from chordnet.cli import main
from chordnet.evaluation.comparison import compare_systems
from chordnet.evaluation.metrics import TrackScore, overall
from chordnet.io.files import write_file

ROOT = Path(__file__).resolve().parent.parent


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the data folder that docs/model-card.md describes")
    parser.add_argument("--work", type=Path, default=Path("work"), help="for what is made on the way (default: work)")
    return parser


def chordnet(*arguments: object) -> None:
    if status := main([str(argument) for argument in arguments]):
        raise SystemExit(status)


def trained(folder: Path, *overrides: str) -> Path:
    """Train into ``folder``, unless that is done. The test songs are left alone."""
    if not (folder / "metrics.json").exists():
        chordnet("train", *overrides, "trainer.test=false", "trainer.report=false", f"run_dir={folder}")
    return folder


def present(data: Path, name: str) -> bool:
    """Whether ``data`` has a set, as a folder or an archive. One that is absent is named."""
    found = any((data / f"{name}{suffix}").exists() for suffix in ("", ".tar", ".tar.xz"))
    if not found:
        print(f"skipping {name}, which is not in {data}", file=sys.stderr)
    return found


def require(data: Path, name: str) -> Path:
    if not (data / name).exists():
        raise SystemExit(f"{data} has no {name}; get it with: chordnet data {name} {data / name}")
    return data / name


def percent(scores: Mapping[str, TrackScore], metric: str = "majmin") -> str:
    return f"{100 * overall(scores.values())[metric]:.1f}"


def interval(first: Mapping[str, TrackScore], second: Mapping[str, TrackScore], metric: str = "majmin") -> str:
    """``first`` less ``second`` in points, with the 95% interval of a paired bootstrap over tracks."""
    [gap] = compare_systems({"first": first, "second": second}, metric).differences
    return f"{100 * gap.mean:+.1f} [{100 * gap.low:+.1f}, {100 * gap.high:+.1f}]"


def two_hours_of_clips(work: Path) -> Path:
    """Audio for the systems that cannot learn from Billboard's chroma. It needs only the synthesis packages."""
    chordnet("synth", "--out", work / "clips", "--clips=240")
    return work / "clips"


def unpacked(data: Path, name: str, work: Path) -> Path:
    if not (work / name).exists():
        with tarfile.open(data / f"{name}.tar.xz") as archive:
            archive.extractall(work / "unpacking", filter="data")
        (work / "unpacking" / name).rename(work / name)
    return work / name


def in_new_process(*arguments: object) -> tuple[float, float]:
    """Wall seconds and peak MB."""
    # A small parent in between keeps this process's memory out of the child's peak.
    code = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3)\n"
    code += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", code, sys.executable, *map(str, arguments)])
    return time.perf_counter() - start, int(peak) / 1024


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print ``text``, and put it between the page's ``<!-- name -->`` and ``<!-- end -->`` lines."""
    print(text, flush=True)
    path, mark = ROOT / "docs" / page, f"<!-- {name} -->\n"
    before, after = path.read_text().split(mark)
    write_file(path, f"{before}{mark}{text}{after[after.index('<!-- end -->') :]}")
