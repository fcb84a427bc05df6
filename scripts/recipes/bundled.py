"""Rebuilds the bundled model from open data. Run it again to resume; finished steps are skipped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from chordnet.model.named import BUNDLED, find_model
from chordnet.synth.material import Material, find_voices
from scripts.recipes.clips import ACOUSTIC, BAND, MORE_BAND, batch_alone, render
from scripts.recipes.self_label import self_label, soundtracks
from scripts.shared.commands import parser_for, run_chordnet
from scripts.shared.reuse import content_key, require_same_inputs
from scripts.shared.runs import extra_data, model_file, trained
from scripts.shared.sets import require, unpacked

_TEACHERS_RARE_COST = 0.15  # less than the bundled model's, so that the clearest suspensions are taught


def billboard_and(data: Path, weights: Mapping[Path, float]) -> tuple[str, ...]:
    """Return the overrides that train on Billboard and on these weighted folders."""
    return f"data.root={require(data, 'billboard')}", *extra_data(weights)


def first_round(data: Path, work: Path) -> Path:
    """Train from scratch on Billboard's chroma and rendered clips, and return the run's folder."""
    render(data, work, BAND, ACOUSTIC)
    weights = {batch_alone(work, BAND): 1.3, work / ACOUSTIC.folder: 0.8}
    return trained(work / "round1", "experiment=large", *billboard_and(data, weights))


def recurrent_teacher(data: Path, work: Path) -> Path:
    """Train a recurrent network on Billboard alone. It errs differently from the convolutional networks."""
    return trained(work / "systems/crnn", "experiment=crnn", f"data.root={require(data, 'billboard')}")


def label_soundtracks(
    data: Path, work: Path, runs: Mapping[Path, float], folder: str, *, seed: int, label_no_chord: bool
) -> Path:
    """Label the soundtracks with the weighted models of ``runs``, and return the folder of clips."""
    sources = list(soundtracks(work / "debs"))
    voices = unpacked(data, "pjs", work)
    inputs = {
        "the teachers": content_key(*map(model_file, runs)),
        "the recordings or voices": content_key(*sources, voices),
        "the settings": [list(runs.values()), _TEACHERS_RARE_COST, seed, label_no_chord],
    }
    out = work / folder
    require_same_inputs(out, inputs)

    teachers = {find_model(run): weight for run, weight in runs.items()}
    for teacher in teachers:
        teacher.decoder = replace(teacher.decoder, rare_cost=_TEACHERS_RARE_COST)

    material = Material(voices=find_voices(voices))
    self_label(teachers, sources, out, material, seed=seed, label_no_chord=label_no_chord)
    return out


def second_round_data(data: Path, work: Path) -> tuple[str, ...]:
    """Render more clips, label real recordings with the first two networks, and return the overrides for it all."""
    render(data, work, BAND, ACOUSTIC, MORE_BAND)
    teachers = {first_round(data, work): 0.7, recurrent_teacher(data, work): 0.3}
    labelled = label_soundtracks(data, work, teachers, "soundtracks", seed=0, label_no_chord=False)
    return billboard_and(data, {work / BAND.folder: 0.55, work / ACOUSTIC.folder: 0.6, labelled: 0.45})


def second_round(data: Path, work: Path) -> Path:
    """Train a wider network from scratch. It runs once for a song, and not both with and without the CQT."""
    network = ("frontend.channels=80", "frontend.dropout=0.15", "frontend.chroma_share=0.0", "decoder.rare_cost=0.25")
    length = ("joint.epochs=15", "joint.patience=15")
    return trained(work / "round2", "experiment=large", *network, *length, *second_round_data(data, work))


def relabelled_soundtracks(data: Path, work: Path) -> Path:
    """Label the soundtracks again with all three networks, N included, and return the folder of clips.

    The second round hears too many chords where there is none, because no real recording has taught it N.
    """
    teachers = {second_round(data, work): 0.4, first_round(data, work): 0.25, recurrent_teacher(data, work): 0.35}
    return label_soundtracks(data, work, teachers, "soundtracks-again", seed=1000, label_no_chord=True)


def third_round(data: Path, work: Path) -> Path:
    """Train the second round's network further, on the relabelled soundtracks."""
    start = ("experiment=large", f"init_from={second_round(data, work)}", "joint.fine_tune_factor=0.5")
    length = ("joint.epochs=20", "joint.patience=20", "joint.average_epochs=2.0", "joint.scales=[1.4]")
    decoder = ("decoder.cache_weight=0.6", "decoder.sharpness=6.0")
    weights = {work / BAND.folder: 0.4, work / ACOUSTIC.folder: 0.6, relabelled_soundtracks(data, work): 0.65}
    return trained(work / "round3", *start, *length, *decoder, *billboard_and(data, weights))


def main() -> None:
    """Train the three rounds, and replace the bundled model's file."""
    options = parser_for(__doc__).parse_args()
    run = third_round(options.data, options.work)
    run_chordnet("export", run, "--out", BUNDLED, "--overwrite")


if __name__ == "__main__":
    main()
