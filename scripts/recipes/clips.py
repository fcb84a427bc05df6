"""Renders the clips that the recipes in configs/recipe/ train on, into WORK/clips. Run it again to resume.

python -m scripts.recipes.clips data --work data
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from scripts.shared.commands import parser_for, run_chordnet
from scripts.shared.reuse import content_key, require_same_inputs
from scripts.shared.sets import billboard_with_bars, pop909, require, unpacked

_SF2 = Path("/usr/share/sounds/sf2")
_SF3 = Path("/usr/share/sounds/sf3")
_SAMPLED_SOUNDFONTS = (_SF2 / "FluidR3_GM.sf2", _SF3 / "MuseScore_General_Lite.sf3", _SF2 / "TimGM6mb.sf2")
# Soundfonts take turns, so each sampled one plays three times as many clips as the FM one.
_SOUNDFONTS = (*_SAMPLED_SOUNDFONTS * 3, _SF2 / "OPL-3_FM_128M.sf2")
_KITS = (_SF2 / "Black_Pearl_4_LV2.sf2", _SF2 / "Red_Zeppelin_4_LV2.sf2")

_BAND_OPTIONS = ("--styles=band,mma,ensemble,guitar,solo,single,none", "--resonance=0.1")
_ACOUSTIC_OPTIONS = ("--styles=guitar,comping,solo", "--resonance=0.75")
_TUNE_OPTIONS = ("--styles=mma,ensemble,guitar,solo", "--resonance=0.3")


class Batch(NamedTuple):
    """The clips of one ``chordnet synth`` command.

    Attributes:
        folder: Where they go, below WORK/clips. Batches with different seeds can share one.
        songs: What they play: ``openewld``, or the part ``train`` or ``valid`` of POP909 and Billboard.
        seed: The command's seed.
        clips: How many there are.
        options: The command's other options.
    """

    folder: str
    songs: str
    seed: int
    clips: int
    options: tuple[str, ...]


BATCHES = {
    "band": Batch("band/train", "train", seed=1, clips=2400, options=_BAND_OPTIONS),
    "more-band": Batch("band/train", "train", seed=2, clips=2400, options=_BAND_OPTIONS),
    "acoustic": Batch("acoustic", "train", seed=4, clips=960, options=_ACOUSTIC_OPTIONS),
    "tunes": Batch("tunes", "openewld", seed=5, clips=960, options=_TUNE_OPTIONS),
    "validation": Batch("band/valid", "valid", seed=100, clips=192, options=_BAND_OPTIONS),
}


def _song_folders(data: Path, work: Path, songs: str) -> list[Path]:
    if songs == "openewld":
        return [require(data, "openewld")]
    return [pop909(data, work, songs), billboard_with_bars(data, work) / songs]


def render(data: Path, work: Path, batch: Batch) -> None:
    """Render what is still missing of a batch."""
    songs = _song_folders(data, work, batch.songs)
    drums = unpacked(data, "groove", work)
    voices = unpacked(data, "pjs", work)
    options = [f"--soundfont={path}" for path in _SOUNDFONTS]
    options += [f"--kit={path}" for path in _KITS]
    options += [f"--seed={batch.seed}", f"--clips={batch.clips}", "--sample-rate=11025", *batch.options]

    out = work / "clips" / batch.folder
    prefix = f"s{batch.seed}_"  # of the names of this batch's files
    inputs = {"the options": options, "the songs, drums or voices": content_key(*songs, drums, voices)}
    require_same_inputs(out, inputs, prefix=prefix)

    # The clips alone do not show success: the command renders them all even when it cannot read some of its songs.
    done = out / f".{prefix}done"
    rendered = list(out.glob(f"{prefix}*.flac"))
    if not done.exists() or len(rendered) < batch.clips:
        run_chordnet("synth", *songs, "--out", out, "--drums", drums, "--voices", voices, *options)
        done.touch()


def main() -> None:
    """Render the batches."""
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=BATCHES, default=BATCHES, help="to share the work between cores")
    options = parser.parse_args()

    for name in options.only:
        render(options.data, options.work, BATCHES[name])


if __name__ == "__main__":
    main()
