"""What the measuring scripts share."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from chordnet.cli import main
from chordnet.data.corpora.corpus import split_of
from chordnet.evaluation.comparison import compare_systems
from chordnet.evaluation.metrics import TrackScore, overall
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.io.labels import read_labels
from chordnet.theory.beats import Beats

ROOT = Path(__file__).resolve().parent.parent
_HELD_OUT_SOUNDFONT = Path("/usr/share/sounds/sf2/sf_GMbank.sf2")  # Debian's csound-soundfont
_RWC_LEAD = 0.04  # seconds by which the notes come before the labels
_GUITARSET_TAKES = (
    "00_BN1-129-Eb",
    "03_Jazz2-110-Bb",
    "03_SS1-68-E",
    "04_BN2-166-Ab",
    "05_Jazz3-137-Eb",
    "05_Rock1-130-A",
)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the data folder that docs/data.md describes")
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


def extra_data(weights: Mapping[Path, float]) -> tuple[str, str]:
    """The overrides that add folders to a training run."""
    folders = ",".join(f"'{folder}'" for folder in weights)
    return f"data.extra=[{folders}]", f"data.extra_weights={list(weights.values())}"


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
    """A set's folder, from its archive if need be."""
    packed = [path for suffix in (".tar", ".tar.xz") if (path := data / f"{name}{suffix}").exists()]
    if (data / name).exists() or not packed:
        return require(data, name)
    if not (work / name).exists():
        with tarfile.open(packed[0]) as archive:
            archive.extractall(work / "unpacking", filter="data")
        (work / "unpacking" / name).rename(work / name)
    return work / name


def linked(folder: Path, files: Iterable[Path]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for path in files:
        if not (folder / path.name).exists():
            (folder / path.name).unlink(missing_ok=True)  # a link to data that has moved
            (folder / path.name).symlink_to(path.resolve())
    return folder


def pop909(data: Path, work: Path, part: str) -> Path:
    """One part's songs, from the output of `chordnet data` or from an archive of them all."""
    if (data / "pop909" / part).exists():
        return data / "pop909" / part
    split, files = split_of("pop909"), unpacked(data, "pop909", work).glob("[0-9]*")
    return linked(work / f"pop909-{part}", (path for path in files if split[path.name[:3]] == part))


def billboard_with_bars(data: Path, work: Path) -> Path:
    """Billboard as `chordnet data` makes it, also where its bars are an archive apart."""
    if (require(data, "billboard") / "bars").exists():
        return data / "billboard"
    for part in ("train", "valid", "test"):
        linked(work / "billboard" / part, (data / "billboard" / part).iterdir())
    linked(work / "billboard/bars", unpacked(data, "billboard-bars", work).iterdir())
    return work / "billboard"


def _midi_beats(path: Path) -> Beats:
    """From a MIDI file's tempi and time signatures."""
    import pretty_midi

    midi = pretty_midi.PrettyMIDI(str(path))
    times = midi.get_beats()
    return Beats(times, np.isin(times, midi.get_downbeats()))


def _fits_labels(beats: Beats, labels: Path) -> bool:
    """Whether a quarter of the chords begin on a bar line. Most of RWC's songs are shifted against their tempo maps."""
    changes = np.array([segment.start for segment in read_labels(labels)[1:]]) - _RWC_LEAD
    return bool((np.abs(changes[:, None] - beats.times[beats.downbeat]).min(1) < 0.04).mean() >= 0.25)


def rwc_audio(data: Path, work: Path) -> Path:
    """RWC's MIDI songs, played with a soundfont that training never uses."""
    source, out = unpacked(data, "rwc-pop", work), work / "rwc-audio"
    chordnet("synth", source, "--as-written", "--soundfont", _HELD_OUT_SOUNDFONT, "--out", out)
    for path in source.glob("*.mid"):
        if _fits_labels(beats := _midi_beats(path), out / f"{path.stem}.lab"):
            write_file(out / f"{path.stem}.beats.txt", format_beats(beats, None))
    return out


def evaluation_sets(data: Path, work: Path, *names: str) -> dict[str, Path]:
    """The folders of those that are there. Of the whole of GuitarSet, six takes stand for it."""
    sets = {name: data / name for name in names if present(data, name)}
    if "guitarset" in sets:
        folders = [sets["guitarset"], *data.glob("guitarset-jams")]
        takes = (path for folder in folders for take in _GUITARSET_TAKES for path in folder.rglob(f"{take}_comp_mic.*"))
        sets["guitarset"] = linked(work / "guitarset", takes)
    return sets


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
