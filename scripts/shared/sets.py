"""Finding the corpora and evaluation sets in the data folder, and laying them out in the work folder."""

from __future__ import annotations

import sys
import tarfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from chordnet.data.corpora.corpus import split_of
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.io.labels import read_labels
from chordnet.theory.beats import Beats
from scripts.shared.commands import run_chordnet
from scripts.shared.reuse import content_key

# The sets' titles in the tables. docs/results/index.md describes each.
BILLBOARD_VALID = "Billboard validation"
BILLBOARD_TEST = "Billboard test"
GAMES = "Game music"
GUITARSET = "GuitarSet"
RWC = "RWC pop, rendered"
SUNG = "Sung songs"

_NAMES_IN_DATA = {
    BILLBOARD_VALID: "billboard/valid",
    BILLBOARD_TEST: "billboard/test",
    GAMES: "games",
    GUITARSET: "guitarset",
    RWC: "rwc-pop",
    SUNG: "sung",
}
_GUITARSET_TAKES = (
    "00_BN1-129-Eb",
    "03_Jazz2-110-Bb",
    "03_SS1-68-E",
    "04_BN2-166-Ab",
    "05_Jazz3-137-Eb",
    "05_Rock1-130-A",
)
_HELD_OUT_SOUNDFONT = Path("/usr/share/sounds/sf2/sf_GMbank.sf2")  # Debian's csound-soundfont
_RWC_LEAD = 0.04  # seconds by which the notes come before the labels
_BAR_LINE_TOLERANCE = 0.04  # seconds
_LEAST_ON_BAR_LINES = 0.25  # the share of a song's chord changes, for its tempo map to be trusted


def _archive(data: Path, name: str) -> Path | None:
    candidates = (data / f"{name}.tar", data / f"{name}.tar.xz")
    return next((path for path in candidates if path.exists()), None)


def present(data: Path, name: str) -> bool:
    """Return whether ``data`` has a set, as a folder or an archive. One that is absent is named on standard error."""
    if (data / name).exists() or _archive(data, name):
        return True
    print(f"skipping {name}, which is not in {data}", file=sys.stderr)
    return False


def require(data: Path, name: str) -> Path:
    """Return a corpus's folder, or stop and say how to get it."""
    if not (data / name).exists():
        raise SystemExit(f"{data} has no {name}; get it with: chordnet data {name} {data / name}")
    return data / name


def unpacked(data: Path, name: str, work: Path) -> Path:
    """Return a set's folder. If ``data`` has only its archive, that is unpacked into ``work``."""
    archive = _archive(data, name)
    if (data / name).exists() or archive is None:
        return require(data, name)

    parent = work / "unpacked" / content_key(archive)
    if not (parent / name).exists():
        with tarfile.open(archive) as files:
            files.extractall(parent / "unfinished", filter="data")
        (parent / "unfinished" / name).rename(parent / name)
    return parent / name


def link(path: Path, target: Path) -> None:
    """Make ``path`` a symbolic link to ``target``, in place of any link that it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():
        if path.readlink() == target.resolve():
            return
        path.unlink()
    path.symlink_to(target.resolve())


def linked(folder: Path, files: Iterable[Path]) -> Path:
    """Give ``folder`` a link to each of these files, remove its other links, and return it."""
    targets = {path.name: path for path in files}
    folder.mkdir(parents=True, exist_ok=True)
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.name not in targets:
            path.unlink()

    for name, target in targets.items():
        link(folder / name, target)
    return folder


def two_hours_of_clips(work: Path) -> Path:
    """Render audio for the systems that cannot learn from Billboard's chroma. It needs only the synthesis packages."""
    run_chordnet("synth", "--out", work / "clips", "--clips=240")
    return work / "clips"


def pop909(data: Path, work: Path, part: str) -> Path:
    """Return the folder of one part of POP909, from the output of ``chordnet data`` or from an archive of all songs."""
    if (data / "pop909" / part).exists():
        return data / "pop909" / part

    part_of_song = split_of("pop909")
    files = unpacked(data, "pop909", work).glob("[0-9]*")  # each name begins with the song's three digits
    return linked(work / f"pop909-{part}", (path for path in files if part_of_song[path.name[:3]] == part))


def billboard_with_bars(data: Path, work: Path) -> Path:
    """Return Billboard as ``chordnet data`` lays it out, also where its bars are in an archive of their own."""
    billboard = require(data, "billboard")
    if (billboard / "bars").exists():
        return billboard

    for part in ("train", "valid", "test"):
        linked(work / "billboard" / part, (billboard / part).iterdir())
    linked(work / "billboard/bars", unpacked(data, "billboard-bars", work).iterdir())
    return work / "billboard"


def _midi_beats(path: Path) -> Beats:
    """The beats that follow from a MIDI file's tempi and time signatures."""
    import pretty_midi

    midi = pretty_midi.PrettyMIDI(str(path))
    times = midi.get_beats()
    return Beats(times, np.isin(times, midi.get_downbeats()))


def _fits_labels(beats: Beats, labels: Path) -> bool:
    """Whether enough chords begin on a bar line. Most of RWC's songs are shifted against their tempo maps."""
    changes = np.array([segment.start for segment in read_labels(labels)[1:]]) - _RWC_LEAD
    bar_lines = beats.times[beats.downbeat]
    distances = np.abs(changes[:, None] - bar_lines).min(1)
    return bool((distances < _BAR_LINE_TOLERANCE).mean() >= _LEAST_ON_BAR_LINES)


def _rwc_audio(data: Path, work: Path) -> Path:
    """RWC's MIDI songs, played with a soundfont that training never uses."""
    if not _HELD_OUT_SOUNDFONT.exists():
        raise SystemExit(f"RWC is rendered with {_HELD_OUT_SOUNDFONT}; install Debian's csound-soundfont")

    source = unpacked(data, "rwc-pop", work)
    out = work / "rwc-audio" / content_key(source, _HELD_OUT_SOUNDFONT)
    run_chordnet("synth", source, "--as-written", "--soundfont", _HELD_OUT_SOUNDFONT, "--out", out)

    for path in source.glob("*.mid"):
        beats = _midi_beats(path)
        if _fits_labels(beats, out / f"{path.stem}.lab"):
            write_file(out / f"{path.stem}.beats.txt", format_beats(beats, None))
    return out


def _guitarset_takes(data: Path, work: Path) -> Path:
    """The six takes that stand for GuitarSet, with their labels and JAMS files."""
    folders = [data / "guitarset", *data.glob("guitarset-jams")]
    files = []
    for take in _GUITARSET_TAKES:
        found = [path for folder in folders for path in folder.rglob(f"{take}_comp_mic.*")]
        if not found:
            raise SystemExit(f"{data / 'guitarset'} lacks the take {take}")
        files += found
    return linked(work / "guitarset", files)


def evaluation_sets(data: Path, work: Path, *titles: str) -> dict[str, Path]:
    """Return the folder of each of these sets by its title, such as ``GAMES``. Absent sets are named and left out."""
    folders = {}
    for title in titles:
        if not present(data, _NAMES_IN_DATA[title]):
            continue
        if title == GUITARSET:
            folders[title] = _guitarset_takes(data, work)
        elif title == RWC:
            folders[title] = _rwc_audio(data, work)
        else:
            folders[title] = unpacked(data, _NAMES_IN_DATA[title], work)
    return folders
