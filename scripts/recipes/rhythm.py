"""Rebuilds the bundled rhythm model from open data. Run it again to resume; finished steps are skipped.

The first round learns from rendered clips and Billboard's bars. It then labels the chord model's soundtracks, each of
which is there at three speeds. Where two of them agree, the second round learns all three.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from chordnet.evaluation.form import score_beats
from chordnet.inference.form.beats import find_pulse
from chordnet.inference.form.harmony import read_rhythm_features
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import BUNDLED, find_model
from chordnet.model.rhythm import BUNDLED_RHYTHM, RhythmModel, find_rhythm_model
from chordnet.theory.beats import Beats
from scripts.recipes.bundled import relabelled_soundtracks
from scripts.recipes.clips import ACOUSTIC, BAND, MORE_BAND, VALIDATION, render
from scripts.shared.commands import parser_for
from scripts.shared.reuse import content_key, require_same_inputs
from scripts.shared.runs import extra_data, model_file, trained
from scripts.shared.sets import billboard_with_bars, link

_LEAST_AGREEMENT = 0.85  # beat F and downbeat F between a recording and a copy


def _agree(expected: Beats, found: Beats) -> bool:
    scores = score_beats(expected, found)
    return min(scores["beat_f"], scores["downbeat_f"]) >= _LEAST_AGREEMENT


def _label_recording(teacher: RhythmModel, chord_model: Hybrid, versions: Sequence[Path], out: Path) -> None:
    """Give all versions the beats of the first, if the teacher finds the same beats in one of the others."""
    features = [read_rhythm_features(chord_model, path) for path in versions]
    pulse, *pulses_of_copies = (find_pulse(teacher, frames) for frames in features)
    if pulse is None:
        return

    stretches = [frames.duration / features[0].duration for frames in features]
    labels = [Beats(pulse.beats.times * stretch, pulse.beats.downbeat) for stretch in stretches]
    copies = zip(labels[1:], pulses_of_copies, strict=True)
    if not any(found and _agree(expected, found.beats) for expected, found in copies):
        return

    for path, beats in zip(versions, labels, strict=True):
        link(out / path.name, path)
        write_file(out / f"{path.stem}.beats.txt", format_beats(beats, pulse.metre))


def label_beats(teacher_run: Path, clips: Path, out: Path) -> Path:
    """Fill ``out`` with the clips whose beats the model of ``teacher_run`` is sure of, and return it.

    ``clips`` has recordings such as 7_60.flac, and their copies at other speeds: 7_60_0.flac and so on.
    """
    inputs = {
        "the models": content_key(model_file(teacher_run), BUNDLED),
        "the clips": content_key(clips),
        "the least agreement": _LEAST_AGREEMENT,
    }
    require_same_inputs(out, inputs)

    teacher = find_rhythm_model(teacher_run)
    chord_model = find_model(None)
    originals = sorted(path for path in clips.glob("*.flac") if path.stem.count("_") == 1)
    for original in tqdm(originals, "labelling", leave=False):
        done = out / f".{original.stem}.done"
        if not done.exists():
            copies = sorted(clips.glob(f"{original.stem}_*.flac"))
            _label_recording(teacher, chord_model, [original, *copies], out)
            done.touch()
    return out


def main() -> None:
    """Train the two rounds, and replace the rhythm model's file."""
    options = parser_for(__doc__).parse_args()
    data = options.data
    work = options.work

    render(data, work, BAND, ACOUSTIC, MORE_BAND, VALIDATION)
    settings = ("experiment=rhythm", "rhythm.epochs=5", f"data.root={work / 'band'}")
    weights = {billboard_with_bars(data, work): 0.4, work / ACOUSTIC.folder: 1.0}
    first = trained(work / "rhythm1", *settings, *extra_data(weights))

    soundtracks = label_beats(first, relabelled_soundtracks(data, work), work / "soundtrack-beats")
    start = (f"init_from={first}", "joint.fine_tune_factor=0.7")
    second = trained(work / "rhythm2", *settings, *start, *extra_data(weights | {soundtracks: 1.5}))
    find_rhythm_model(second).save(BUNDLED_RHYTHM)


if __name__ == "__main__":
    main()
