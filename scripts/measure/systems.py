"""Rebuilds the tables of docs/systems.md: every system's accuracy and time, the papers' claims, and keys."""

from __future__ import annotations

import json
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

import chordnet
from chordnet.errors import InputError
from chordnet.evaluation.comparison import compare_systems
from chordnet.evaluation.metrics import TrackScore, key_score, score_track
from chordnet.inference.inputs import read_frames
from chordnet.inference.pipeline import analyse
from chordnet.inference.recognizer import Recognizer
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.io.sound.audio import read_audio
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import experiment_spec
from chordnet.synth.render import varispeed
from chordnet.theory.keys import Key
from scripts.measuring import (
    billboard_with_bars,
    evaluation_sets,
    interval,
    markdown,
    parser_for,
    percent,
    publish,
    require,
    trained,
    two_hours_of_clips,
)

Scores = dict[str, TrackScore]
Keys = dict[str, Key | None]


def variant(name: str, **changes: dict[str, Any]) -> Recognizer:
    spec = experiment_spec(name)
    return Recognizer(Hybrid(**spec | {part: spec[part] | values for part, values in changes.items()}))


def run(recognizer: Recognizer, songs: list[Song]) -> tuple[Scores, Keys, float]:
    """Scores, keys, and seconds for each minute of input."""
    scores, keys, seconds, length = {}, {}, 0.0, 0.0
    recognizer.predict(songs[0].source)
    for song in songs:
        start = time.perf_counter()
        analysis = recognizer.analyse(song.source)
        seconds, length = seconds + time.perf_counter() - start, length + analysis.frames.duration
        scores[song.name], keys[song.name] = score_track(read_labels(song.labels), analysis.segments), analysis.key
    return scores, keys, 60 * seconds / length


def contrast(claim: str, measure: str, first: Scores, second: Scores, metric: str = "majmin") -> list[str]:
    [gap] = compare_systems({"first": first, "second": second}, metric).differences
    verdict = "yes" if gap.low > 0 else "no" if gap.high < 0 else "not shown"
    scores = f"{percent(first, metric)} against {percent(second, metric)}"
    return [claim, measure, scores, interval(first, second, metric), verdict]


def detuned(recognizer: Recognizer, songs: list[Song], cents: float) -> Scores:
    scores = {}
    for number, song in enumerate(songs):
        steps = cents / 100 * (-1) ** number
        estimate = recognizer.predict(varispeed(read_audio(song.source, 11025), steps), 11025)
        stretch = 2 ** (steps / 12)
        estimate = [s._replace(start=s.start * stretch, end=s.end * stretch) for s in estimate]
        scores[song.name] = score_track(read_labels(song.labels), estimate)
    return scores


def claims(sets: dict[str, list[Song]], results: dict[tuple[str, str], Scores]) -> str:
    rows = [
        contrast("The HMM beats frame-wise templates", f"majmin, {x}", results["fmp_hmm", x], results["template", x])
        for x in ("Billboard test", "games")
        if x in sets
    ]
    for method in ("mean", "median"):
        window = {"smoothing": method, "width": 17}
        after, before = (
            run(variant("template", **{p: window}), sets["Billboard test"])[0] for p in ("decoder", "frontend")
        )
        rows.append(
            contrast(
                f"A {method} filter is sharper after matching than before", "seg, Billboard test", after, before, "seg"
            )
        )
        if method == "mean":
            smooth_first = before
    decoded = results["fmp_hmm", "Billboard test"]
    rows.append(
        contrast("The HMM is sharper than a mean filter before", "seg, Billboard test", decoded, smooth_first, "seg")
    )
    if "games" in sets:
        tuned, plain = (detuned(variant("fmp_hmm", features={"tuning": x}), sets["games"], 45) for x in (True, False))
        rows.append(contrast("Tuning correction rescues audio 45 cents off", "majmin, games", tuned, plain))
    return markdown(["Claim", "Measure", "Percent", "Difference, 95% interval", "Holds"], rows)


def key_row(name: str, found: dict[str, Keys], bars: Path, jams: Path | None) -> list[str]:
    hits = []
    for song, key in found["Billboard test"].items():
        tonics = re.findall(r"# tonic: *([A-G][b#]?)", (bars / f"{song}.txt").read_text())
        hits.append(key is not None and key.tonic == Key.parse(tonics[0]).tonic)
    if jams is None:
        return [name, f"{100 * np.mean(hits):.1f}", "-"]
    scores = []
    for song, key in found["guitarset"].items():
        annotations = json.loads((jams / f"{song}.jams").read_text())["annotations"]
        truth = next(a["data"][0]["value"] for a in annotations if a["namespace"] == "key_mode")
        scores.append(key_score(Key.parse(truth), key))
    return [name, f"{100 * np.mean(hits):.1f}", f"{100 * np.mean(scores):.1f}"]


def four_minutes(recognizer: Recognizer, songs: list[Song]) -> float:
    """Seconds to decode four minutes of features."""
    frames = [read_frames(recognizer.model.features, song.source) for song in songs[:3]]
    count = round(240 / frames[0].hop)
    joined = frames[0]._replace(values=torch.cat([f.values for f in frames])[:count], duration=240.0)
    start = time.perf_counter()
    analyse(recognizer.model, [joined])
    return time.perf_counter() - start


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--audio", type=Path, help="for systems that read the spectrum (default: synthetic clips)")
    parser.add_argument("--train-only", action="store_true", help="train now, to measure later on a quiet machine")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*quarter tone")  # one of the claims is tested there
    data, runs = options.data, options.work / "systems"
    billboard, audio = (
        f"data.root={require(data, 'billboard')}",
        f"data.root={options.audio or two_hours_of_clips(options.work)}",
    )
    recipes = {
        "gaussian_hmm": ("experiment=gaussian_hmm", billboard),
        "key_chord": ("experiment=key_chord", billboard),
        "key_chord transitions.key_change=0": ("experiment=key_chord", "transitions.key_change=0.0", billboard),
        "crf features=nnls": ("experiment=crf", "features=nnls", billboard),
        "crf": ("experiment=crf", audio),
        "steenbergen2013": ("experiment=steenbergen2013", audio),
        "khadkevich2009": ("experiment=khadkevich2009", billboard),
        "steenbergen2013_tuned": ("experiment=steenbergen2013_tuned", audio),
        "crnn": ("experiment=crnn", billboard),
        "hybrid": ("experiment=hybrid", billboard),
    }
    paths = {name: trained(runs / re.sub(r"\W+", "-", name), *recipe) for name, recipe in recipes.items()}
    if options.train_only:
        return
    models = {name: name for name in ("template", "fmp_hmm", "circle_of_fifths")} | paths | {"bundled-1": "bundled-1"}
    folders = {"Billboard test": data / "billboard/test"} | evaluation_sets(
        data, options.work, "guitarset", "games", "sung"
    )
    sets = {title: find_songs(folder) for title, folder in folders.items()}
    results: dict[tuple[str, str], Scores] = {}
    keys: dict[str, dict[str, Keys]] = {}
    rows = []
    for name, model in models.items():
        recognizer, cells, speed = chordnet.load(model, "cpu"), [], {}
        for title, songs in sets.items():
            try:
                results[name, title], keys.setdefault(name, {})[title], speed[title] = run(recognizer, songs)
                cells.append(percent(results[name, title]))
            except InputError:  # it needs audio
                cells.append("-")
        source = "nothing" if name not in recipes else "synthetic audio" if audio in recipes[name] else "Billboard"
        rows.append(
            [f"`{name}`", "[several](model-card.md)" if name == "bundled-1" else source, *cells, f"{speed[title]:.2f}"]
        )
    seconds = four_minutes(chordnet.load(paths["key_chord"], "cpu"), sets["Billboard test"])
    table = markdown(["System", "Trained on", *sets, "Seconds a minute"], rows)
    publish("systems.md", "systems", f"{table}\n`key_chord` decodes four minutes of features in {seconds:.2f} s.\n")
    publish("systems.md", "claims", claims(sets, results))
    temperley = variant("template", decoder={"key": "temperley"})
    methods = {
        "Krumhansl profile on chroma": keys["template"],
        "Temperley profile on chroma": {
            x: run(temperley, sets[x])[1] for x in {"Billboard test", "guitarset"} & sets.keys()
        },
        "24 key-dependent HMMs": keys["key_chord transitions.key_change=0"],
        "`key_chord`, the longest local key": keys["key_chord"],
        "`bundled-1`, from its chords": keys["bundled-1"],
    }
    bars = billboard_with_bars(data, options.work) / "bars"
    key_rows = [key_row(name, found, bars, folders.get("guitarset")) for name, found in methods.items()]
    publish(
        "systems.md", "keys", markdown(["Method", "Billboard test: tonic right", "GuitarSet: MIREX score"], key_rows)
    )


if __name__ == "__main__":
    main()
