"""The rendered clips that the bundled chord, live and rhythm models learn from."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from scripts.shared.commands import run_chordnet
from scripts.shared.reuse import content_key, require_same_inputs
from scripts.shared.sets import billboard_with_bars, linked, pop909, unpacked

_SF2 = Path("/usr/share/sounds/sf2")
_SF3 = Path("/usr/share/sounds/sf3")
_SAMPLED_SOUNDFONTS = (_SF2 / "FluidR3_GM.sf2", _SF3 / "MuseScore_General_Lite.sf3", _SF2 / "TimGM6mb.sf2")
# Soundfonts take turns, so each sampled one plays three times as many clips as the FM one.
_SOUNDFONTS = (*_SAMPLED_SOUNDFONTS * 3, _SF2 / "OPL-3_FM_128M.sf2")
_KITS = (_SF2 / "Black_Pearl_4_LV2.sf2", _SF2 / "Red_Zeppelin_4_LV2.sf2")

_BAND_OPTIONS = ("--styles=band,mma,ensemble,guitar,solo,single,none", "--resonance=0.1")
_ACOUSTIC_OPTIONS = ("--styles=guitar,comping,solo", "--resonance=0.75")


class Batch(NamedTuple):
    """The clips of one ``chordnet synth`` command.

    Attributes:
        folder: Where they go, below the work folder. Batches with different seeds can share one.
        part: The part of POP909 and Billboard whose songs they play.
        seed: The command's seed.
        clips: How many there are.
        options: The command's other options.
    """

    folder: str
    part: str
    seed: int
    clips: int
    options: tuple[str, ...]

    @property
    def prefix(self) -> str:
        """The start of the names of this batch's files."""
        return f"s{self.seed}_"


BAND = Batch("band/train", "train", seed=1, clips=2400, options=_BAND_OPTIONS)
MORE_BAND = Batch("band/train", "train", seed=2, clips=2400, options=_BAND_OPTIONS)
ACOUSTIC = Batch("acoustic", "train", seed=4, clips=960, options=_ACOUSTIC_OPTIONS)
VALIDATION = Batch("band/valid", "valid", seed=100, clips=192, options=_BAND_OPTIONS)


def _render_batch(data: Path, work: Path, batch: Batch) -> None:
    songs = (pop909(data, work, batch.part), billboard_with_bars(data, work) / batch.part)
    drums = unpacked(data, "groove", work)
    voices = unpacked(data, "pjs", work)
    options = [f"--soundfont={path}" for path in _SOUNDFONTS]
    options += [f"--kit={path}" for path in _KITS]
    options += [f"--seed={batch.seed}", f"--clips={batch.clips}", "--sample-rate=11025", *batch.options]

    out = work / batch.folder
    inputs = {"the options": options, "the songs, drums or voices": content_key(*songs, drums, voices)}
    require_same_inputs(out, inputs, prefix=batch.prefix)

    # The clips alone do not show success: the command renders them all even when it cannot read some of its songs.
    done = out / f".{batch.prefix}done"
    rendered = list(out.glob(f"{batch.prefix}*.flac"))
    if not done.exists() or len(rendered) < batch.clips:
        run_chordnet("synth", *songs, "--out", out, "--drums", drums, "--voices", voices, *options)
        done.touch()


def render(data: Path, work: Path, *batches: Batch) -> None:
    """Render what is still missing of these batches."""
    for batch in batches:
        _render_batch(data, work, batch)


def batch_alone(work: Path, batch: Batch) -> Path:
    """Return a folder of links to a rendered batch's files, without those of the batches that share its folder."""
    return linked(work / f"batch-{batch.seed}", (work / batch.folder).glob(f"{batch.prefix}*"))
