"""Rebuilds docs/results/systems.md but for its last section: accuracy and time, the papers' claims, and keys.

Run it again to resume the training.
"""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import chordnet
from chordnet.evaluation.metrics import key_score, score_track
from chordnet.inference.analyst import Analyst
from chordnet.inference.inputs import DecodedInput, read_frames
from chordnet.inference.recognizer import Recognizer
from chordnet.inference.request import Request
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.io.sound.audio import read_audio
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import FIRST_BUNDLED, experiment_spec, find_model
from chordnet.synth.render import varispeed
from chordnet.theory.keys import Key
from scripts.shared.commands import parser_for
from scripts.shared.runs import trained
from scripts.shared.scores import Scores, stretched
from scripts.shared.sets import (
    BILLBOARD_TEST,
    GAMES,
    GUITARSET,
    SUNG,
    billboard_with_bars,
    evaluation_sets,
    require,
    two_hours_of_clips,
)
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish, publish_rows, verdict

_NOTHING = "Nothing"
_BILLBOARD = "Billboard"
_AUDIO = "Synthetic audio"  # for the systems that cannot read Billboard's chroma
_ONE_KEY_HMMS = "key_chord transitions.key_change=0"

# What each system is trained on. Its name is an experiment with any further overrides, or else a bundled model.
SYSTEMS = {
    "template": _NOTHING,
    "fmp_hmm": _NOTHING,
    "circle_of_fifths": _NOTHING,
    "gaussian_hmm": _BILLBOARD,
    "key_chord": _BILLBOARD,
    _ONE_KEY_HMMS: _BILLBOARD,
    "crf features=nnls": _BILLBOARD,
    "crf": _AUDIO,
    "steenbergen2013": _AUDIO,
    "khadkevich2009": _BILLBOARD,
    "steenbergen2013_tuned": _AUDIO,
    "crnn": _BILLBOARD,
    "conformer": _BILLBOARD,
    "hybrid": _BILLBOARD,
    FIRST_BUNDLED: "Several corpora",
}

_FILTER_FRAMES = 17
_DETUNING_SEMITONES = 0.45
_DETUNING_RATE = 11025  # Hz
_FOUR_MINUTES = 240.0  # seconds


class Measured(NamedTuple):
    """A system's chord scores and keys on one set, by song, and the seconds that it takes for a minute of that set."""

    scores: Scores
    keys: dict[Song, Key | None]
    seconds_per_minute: float


Sets = Mapping[str, Sequence[Song]]  # by title
Results = Mapping[str, Mapping[str, Measured]]  # by system, and then by set


def train_systems(names: Sequence[str], billboard: Path, audio: Path | None, runs: Path) -> dict[str, Path | str]:
    """Train the systems that need it into ``runs``, and return each system's run folder or name."""
    roots = {_BILLBOARD: billboard, _AUDIO: audio}

    models: dict[str, Path | str] = {}
    for name in names:
        source = SYSTEMS[name]
        if source in roots:
            experiment, *overrides = name.split()
            folder = runs / re.sub(r"\W+", "-", name)
            models[name] = trained(folder, f"experiment={experiment}", *overrides, f"data.root={roots[source]}")
        else:
            models[name] = name
    return models


def measure(recognizer: Recognizer, songs: Sequence[Song]) -> Measured:
    """Recognise the songs one after another. One that fails stops the script."""
    recognizer.predict(songs[0].source)  # whatever is loaded on first use is not timed

    scores = {}
    keys = {}
    seconds_taken = 0.0
    seconds_heard = 0.0
    for song in songs:
        start = time.perf_counter()
        analysis = recognizer.analyse(song.source)
        seconds_taken += time.perf_counter() - start
        seconds_heard += analysis.frames.duration

        scores[song.name] = score_track(read_labels(song.labels), analysis.segments)
        keys[song] = analysis.key
    return Measured(scores, keys, 60 * seconds_taken / seconds_heard)


def measure_system(name: str, model: Path | str, sets: Sets) -> dict[str, Measured]:
    """Measure a system on each set. One that needs audio is not tried on Billboard."""
    recognizer = chordnet.load(model, "cpu")
    titles = [title for title in sets if title != BILLBOARD_TEST or SYSTEMS[name] != _AUDIO]
    return {title: measure(recognizer, sets[title]) for title in titles}


def system_table(results: Results, sets: Sets) -> str:
    """Return each system's ``majmin`` on each set, and its time on the last set."""
    last_set = list(sets)[-1]

    rows = []
    for name, by_set in results.items():
        scores = [percent(by_set[title].scores) if title in by_set else NOT_MEASURED for title in sets]
        seconds = f"{by_set[last_set].seconds_per_minute:.2f}" if last_set in by_set else NOT_MEASURED
        rows.append([f"`{name}`", SYSTEMS[name], *scores, seconds])
    return markdown(["System", "Trained on", *sets, "Seconds for a minute"], rows)


def time_four_minutes(model: Hybrid, songs: Sequence[Song]) -> float:
    """Return the seconds that it takes to analyse four minutes of features, which are cut from the first songs."""
    first_songs = [read_frames(model.features, song.source) for song in songs[:3]]
    count = round(_FOUR_MINUTES / first_songs[0].hop)
    values = torch.cat([frames.values for frames in first_songs])[:count]
    joined = DecodedInput("four minutes", first_songs[0]._replace(values=values, duration=_FOUR_MINUTES), {})

    start = time.perf_counter()
    Analyst(model).analyse([joined], Request(), None)
    return time.perf_counter() - start


def variant(experiment: str, part: str, **settings: Any) -> Recognizer:
    """Return an experiment that needs no training, with other settings for one of its parts."""
    spec = experiment_spec(experiment)
    spec[part] = spec[part] | settings
    return Recognizer(Hybrid(**spec))


def _detuned_scores(recognizer: Recognizer, songs: Sequence[Song]) -> Scores:
    """The songs are played sharp and flat in turn."""
    scores = {}
    for number, song in enumerate(songs):
        semitones = _DETUNING_SEMITONES * (-1) ** number
        audio = varispeed(read_audio(song.source, _DETUNING_RATE), semitones)
        estimate = stretched(recognizer.predict(audio, _DETUNING_RATE), 2 ** (semitones / 12))
        scores[song.name] = score_track(read_labels(song.labels), estimate)
    return scores


def _claim(claim: str, title: str, metric: str, first: Scores, second: Scores) -> list[str]:
    scores = [percent(first, metric), percent(second, metric)]
    return [claim, title, f"`{metric}`", *scores, interval(first, second, metric), verdict(first, second, metric)]


def _claims_on_filters(songs: Sequence[Song], of_hmm: Scores) -> Iterator[list[str]]:
    def filtered(part: str, method: str) -> Scores:
        return measure(variant("template", part, smoothing=method, width=_FILTER_FRAMES), songs).scores

    before_matching = {method: filtered("frontend", method) for method in ("mean", "median")}
    for method, before in before_matching.items():
        claim = f"A {method} filter is sharper after matching than before"
        yield _claim(claim, BILLBOARD_TEST, "seg", filtered("decoder", method), before)

    claim = "The HMM is sharper than a mean filter before matching"
    yield _claim(claim, BILLBOARD_TEST, "seg", of_hmm, before_matching["mean"])


def claim_table(results: Results, sets: Sets) -> str:
    """Return a test of each of the papers' claims."""
    of_hmm = results["fmp_hmm"]
    of_templates = results["template"]

    rows = []
    for title in (BILLBOARD_TEST, GAMES):
        if title in sets:
            claim = "The HMM beats frame-wise templates"
            rows.append(_claim(claim, title, "majmin", of_hmm[title].scores, of_templates[title].scores))

    rows += _claims_on_filters(sets[BILLBOARD_TEST], of_hmm[BILLBOARD_TEST].scores)

    if GAMES in sets:
        corrected = _detuned_scores(variant("fmp_hmm", "features", tuning=True), sets[GAMES])
        uncorrected = _detuned_scores(variant("fmp_hmm", "features", tuning=False), sets[GAMES])
        claim = "Tuning correction beats none on audio that is 45 cents off"
        rows.append(_claim(claim, GAMES, "majmin", corrected, uncorrected))
    return markdown(["Claim", "Set", "Measure", "First", "Second", "Gain", "Holds"], rows)


def _first_key(song: Song) -> Key:
    keys = annotations_of(song.labels).keys
    if not keys:
        raise SystemExit(f"{song.labels} has no annotation of its key")
    return Key.parse(keys[0].label)


def _key_cells(by_set: Mapping[str, Measured]) -> list[str]:
    hits = []
    for song, key in by_set[BILLBOARD_TEST].keys.items():
        hits.append(key is not None and key.tonic == _first_key(song).tonic)
    tonic_right = as_percent(sum(hits) / len(hits))
    if GUITARSET not in by_set:
        return [tonic_right, NOT_MEASURED]

    key_scores = [key_score(_first_key(song), key) for song, key in by_set[GUITARSET].keys.items()]
    return [tonic_right, as_percent(float(np.mean(key_scores)))]


def key_table(results: Results, sets: Sets) -> str:
    """Return how well each classical method finds the key."""
    temperley = variant("template", "decoder", key="temperley")
    of_temperley = {title: measure(temperley, sets[title]) for title in (BILLBOARD_TEST, GUITARSET) if title in sets}

    methods = {
        "Krumhansl's profile": results["template"],
        "Temperley's profile": of_temperley,
        "24 key-dependent HMMs": results[_ONE_KEY_HMMS],
        "The longest local key of `key_chord`": results["key_chord"],
        f"The chords of `{FIRST_BUNDLED}`": results[FIRST_BUNDLED],
    }
    rows = [[title, *_key_cells(by_set)] for title, by_set in methods.items()]
    return markdown(["Method", "Tonic right on Billboard test", "Key score on GuitarSet"], rows)


def main() -> None:
    """Train and measure every system, and write the three tables into the manual."""
    parser = parser_for(__doc__)
    parser.add_argument("--audio", type=Path, help="for systems that read the spectrum (default: synthetic clips)")
    parser.add_argument("--train-only", action="store_true", help="train now, to measure later on a quiet machine")
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, help="rebuild only these rows of the first table")
    options = parser.parse_args()
    data = options.data
    work = options.work
    warnings.filterwarnings("ignore", ".*quarter tone")  # one of the claims is tested there

    names = options.only or list(SYSTEMS)
    needs_audio = any(SYSTEMS[name] == _AUDIO for name in names)
    audio = options.audio or (two_hours_of_clips(work) if needs_audio else None)
    models = train_systems(names, require(data, "billboard"), audio, work / "systems")
    if options.train_only:
        return

    folders = {BILLBOARD_TEST: billboard_with_bars(data, work) / "test"}
    folders |= evaluation_sets(data, work, GUITARSET, GAMES, SUNG)
    sets = {title: find_songs(folder) for title, folder in folders.items()}
    results = {name: measure_system(name, model, sets) for name, model in models.items()}
    if options.only:
        publish_rows("systems", system_table(results, sets))
        return

    seconds = time_four_minutes(find_model(models["key_chord"]), sets[BILLBOARD_TEST])
    timing = f"`key_chord` decodes four minutes of features in {seconds:.2f} s."
    publish("systems", f"{system_table(results, sets)}\n{timing}\n")
    publish("claims", claim_table(results, sets))
    publish("classical-keys", key_table(results, sets))


if __name__ == "__main__":
    main()
