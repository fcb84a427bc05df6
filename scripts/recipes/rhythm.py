"""Rebuilds the bundled rhythm model from open data. Run it again to resume; finished steps are skipped.

The first round learns from rendered clips and Billboard's bars. It then labels the chord model's soundtracks, each of
which is there at three speeds. Where two of them agree, the second round learns all three.
"""

from __future__ import annotations

from pathlib import Path

from tqdm import tqdm

from chordnet.evaluation.form import score_beats
from chordnet.inference.form.beats import find_pulse
from chordnet.inference.form.harmony import read_rhythm_features
from chordnet.io.beats import format_beats
from chordnet.io.files import write_file
from chordnet.model.named import find_model
from chordnet.model.rhythm import BUNDLED_RHYTHM, RhythmModel, find_rhythm_model
from chordnet.theory.beats import Beats
from scripts.measuring import billboard_with_bars, extra_data, linked, parser_for, trained
from scripts.recipes.bundled import relabelled_soundtracks
from scripts.recipes.clips import render

_AGREEMENT = 0.85  # the least beat and downbeat F between a recording and a copy


def _stretched(beats: Beats, factor: float) -> Beats:
    return Beats(beats.times * factor, beats.downbeat)


def label_beats(teacher: RhythmModel, clips: Path, out: Path) -> None:
    """``clips`` has recordings such as 7_60.flac, and their copies 7_60_0.flac and so on."""
    listener, originals = find_model(None), sorted(x for x in clips.glob("*.flac") if x.stem.count("_") == 1)
    out.mkdir(parents=True, exist_ok=True)
    for original in tqdm(originals, "labelling", leave=False):
        if (done := out / f".{original.stem}.done").exists():
            continue
        paths = [original, *sorted(clips.glob(f"{original.stem}_*.flac"))]
        features = [read_rhythm_features(listener, path) for path in paths]
        pulse, *others = (find_pulse(teacher, frames) for frames in features)
        if pulse is not None:
            labels = [_stretched(pulse.beats, frames.duration / features[0].duration) for frames in features]
            scores = [score_beats(beats, x.beats) for beats, x in zip(labels[1:], others, strict=True) if x]
            if any(min(score["beat_f"], score["downbeat_f"]) >= _AGREEMENT for score in scores):
                linked(out, paths)
                for path, beats in zip(paths, labels, strict=True):
                    write_file(out / f"{path.stem}.beats.txt", format_beats(beats, pulse.metre))
        done.touch()


def main() -> None:
    options = parser_for(__doc__).parse_args()
    data, work = options.data, options.work
    render(data, work, "band", "acoustic", "more band", "validation")
    settings = ("experiment=rhythm", "rhythm.epochs=5", f"data.root={work / 'band'}")
    known = {billboard_with_bars(data, work): 0.4, work / "acoustic": 1.0}
    first = trained(work / "rhythm1", *settings, *extra_data(known))
    label_beats(find_rhythm_model(first), relabelled_soundtracks(data, work), work / "soundtrack-beats")
    onward = (f"init_from={first}", "joint.fine_tune_factor=0.7")
    second = trained(work / "rhythm2", *settings, *onward, *extra_data(known | {work / "soundtrack-beats": 1.5}))
    find_rhythm_model(second).save(BUNDLED_RHYTHM)


if __name__ == "__main__":
    main()
