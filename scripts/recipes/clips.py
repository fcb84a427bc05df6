"""The rendered clips that the bundled chord, live and rhythm models learn from."""

from __future__ import annotations

from pathlib import Path

from scripts.measuring import billboard_with_bars, chordnet, pop909, unpacked

_SF2, _SF3 = Path("/usr/share/sounds/sf2"), Path("/usr/share/sounds/sf3")
# They take turns, so one that is listed twice plays twice as many clips.
_SOUNDFONTS = (
    *(_SF2 / "FluidR3_GM.sf2", _SF3 / "MuseScore_General_Lite.sf3", _SF2 / "TimGM6mb.sf2") * 3,
    _SF2 / "OPL-3_FM_128M.sf2",
)
_KITS = (_SF2 / "Black_Pearl_4_LV2.sf2", _SF2 / "Red_Zeppelin_4_LV2.sf2")
_BAND = ("--styles=band,mma,ensemble,guitar,solo,single,none", "--resonance=0.1")
_ACOUSTIC = ("--styles=guitar,comping,solo", "--resonance=0.75")
# Folder, the split of POP909 and Billboard whose songs it plays, seed, clips, options.
_BATCHES = {
    "band": ("band/train", "train", 1, 2400, _BAND),
    "more band": ("band/train", "train", 2, 2400, _BAND),
    "acoustic": ("acoustic", "train", 4, 960, _ACOUSTIC),
    "validation": ("band/valid", "valid", 100, 192, _BAND),
}


def render(data: Path, work: Path, *batches: str) -> None:
    for folder, split, seed, clips, options in (_BATCHES[name] for name in batches):
        if len(list((work / folder).glob(f"s{seed}_*.flac"))) < clips:
            chordnet(
                *("synth", pop909(data, work, split), billboard_with_bars(data, work) / split, "--out", work / folder),
                *("--drums", unpacked(data, "groove", work), "--voices", unpacked(data, "pjs", work)),
                *(f"--soundfont={path}" for path in _SOUNDFONTS),
                *(f"--kit={path}" for path in _KITS),
                *(f"--seed={seed}", f"--clips={clips}", "--sample-rate=11025", *options),
            )
