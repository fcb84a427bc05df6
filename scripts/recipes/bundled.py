"""Rebuilds the bundled model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from chordnet.model.named import BUNDLED, find_model
from chordnet.synth.material import Material, find_voices
from scripts.measuring import chordnet, extra_data, parser_for, require, trained, unpacked
from scripts.recipes.clips import render
from scripts.recipes.self_label import self_label, soundtracks

_TEACHERS_RARE_COST = 0.15  # less than the bundled model's, so that the clearest suspensions are taught


def corpora(data: Path, work: Path, weights: dict[str, float]) -> tuple[str, ...]:
    return f"data.root={require(data, 'billboard')}", *extra_data({work / name: x for name, x in weights.items()})


def first_round(data: Path, work: Path) -> Path:
    """From nothing, on Billboard's chroma and rendered clips."""
    if not (work / "round1/metrics.json").exists():
        render(data, work, "band", "acoustic")
    return trained(work / "round1", "experiment=large", *corpora(data, work, {"band/train": 1.3, "acoustic": 0.8}))


def recurrent_teacher(data: Path, work: Path) -> Path:
    """It knows only real songs, and errs differently from the convolutional networks."""
    return trained(work / "systems/crnn", "experiment=crnn", f"data.root={require(data, 'billboard')}")


def label_soundtracks(
    data: Path, work: Path, runs: dict[Path, float], folder: str, *, seed: int, with_none: bool
) -> Path:
    teachers = {find_model(run): weight for run, weight in runs.items()}
    for teacher in teachers:
        teacher.decoder = replace(teacher.decoder, rare_cost=_TEACHERS_RARE_COST)
    material = Material(voices=find_voices(unpacked(data, "pjs", work)))
    self_label(teachers, list(soundtracks(work / "debs")), work / folder, material, seed=seed, with_none=with_none)
    return work / folder


def second_corpora(data: Path, work: Path) -> tuple[str, ...]:
    """More clips, and real recordings that the first two networks label."""
    render(data, work, "band", "acoustic", "more band")
    teachers = {first_round(data, work): 0.7, recurrent_teacher(data, work): 0.3}
    label_soundtracks(data, work, teachers, "soundtracks", seed=0, with_none=False)
    return corpora(data, work, {"band/train": 0.55, "acoustic": 0.6, "soundtracks": 0.45})


def second_round(data: Path, work: Path) -> Path:
    """A wider network from nothing, which needs one pass."""
    network = ("frontend.channels=80", "frontend.dropout=0.15", "frontend.chroma_share=0.0", "decoder.rare_cost=0.25")
    everything = () if (work / "round2/metrics.json").exists() else second_corpora(data, work)
    return trained(work / "round2", "experiment=large", *network, "joint.epochs=15", "joint.patience=15", *everything)


def relabelled_soundtracks(data: Path, work: Path) -> Path:
    """The second round hears too many chords where there is none, as no real recording taught it N. These do."""
    teachers = {second_round(data, work): 0.4, first_round(data, work): 0.25, recurrent_teacher(data, work): 0.35}
    return label_soundtracks(data, work, teachers, "soundtracks-again", seed=1000, with_none=True)


def third_round(data: Path, work: Path) -> Path:
    """The second goes on, with all three networks as its teachers."""
    start = ("experiment=large", f"init_from={second_round(data, work)}", "joint.fine_tune_factor=0.5")
    length = ("joint.epochs=20", "joint.patience=20", "joint.average_epochs=2.0", "joint.scales=[1.4]")
    decoder = ("decoder.cache_weight=0.6", "decoder.sharpness=6.0")
    render(data, work, "band", "acoustic", "more band")
    weights = {"band/train": 0.4, "acoustic": 0.6, relabelled_soundtracks(data, work).name: 0.65}
    return trained(work / "round3", *start, *length, *decoder, *corpora(data, work, weights))


def main() -> None:
    options = parser_for(__doc__).parse_args()
    chordnet("export", third_round(options.data, options.work), "--out", BUNDLED, "--overwrite")


if __name__ == "__main__":
    main()
