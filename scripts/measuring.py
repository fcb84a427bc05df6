"""What the measuring scripts share."""

from __future__ import annotations

import argparse
import tarfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from chordnet.cli import main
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
    """Train into ``folder``, unless that is done."""
    if not (folder / "metrics.json").exists():
        chordnet("train", *overrides, f"run_dir={folder}")
    return folder


def unpacked(data: Path, name: str, work: Path) -> Path:
    if not (work / name).exists():
        with tarfile.open(data / f"{name}.tar.xz") as archive:
            archive.extractall(work / "unpacking", filter="data")
        (work / "unpacking" / name).rename(work / name)
    return work / name


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print ``text``, and put it between the page's ``<!-- name -->`` and ``<!-- end -->`` lines."""
    print(text, flush=True)
    path, mark = ROOT / "docs" / page, f"<!-- {name} -->\n"
    before, after = path.read_text().split(mark)
    write_file(path, f"{before}{mark}{text}{after[after.index('<!-- end -->') :]}")
