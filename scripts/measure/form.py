"""Rebuilds the tables of docs/results/form.md: beats and bars, chords on beats, keys and sections."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import chordnet
from chordnet.evaluation.form import mean_scores, score_beats, score_form, score_keys, score_sections
from chordnet.evaluation.metrics import TrackScore, score_track
from chordnet.evaluation.systems import estimated_form
from chordnet.inference.analysis import Analysis
from chordnet.inference.form.hints import FASTEST_TEMPO, SLOWEST_TEMPO
from chordnet.inference.recognizer import Recognizer
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.model.file import SECOND_BUNDLED
from chordnet.theory.beats import Beats
from chordnet.theory.keys import key_of_chords
from chordnet.theory.metre import Metre, tempo, usual_bar
from chordnet.theory.segments import Segment
from scripts.measure.spectral_clustering import spectral_sections
from scripts.shared.commands import parser_for
from scripts.shared.scores import Scores, all_succeeded, score_folder
from scripts.shared.sets import (
    BILLBOARD_TEST,
    BILLBOARD_VALID,
    GAMES,
    GUITARSET,
    RWC,
    SUNG,
    billboard_with_bars,
    evaluation_sets,
    present,
)
from scripts.shared.tables import NOT_MEASURED, as_percent, interval, markdown, percent, publish

Method = Callable[[Analysis], list[Segment]]  # from an analysis to its keys or its sections
HINTS = {
    "No hint": (),
    "The tempo": ("tempo",),
    "The tempo and the metre": ("tempo", "metre"),
    "All three": ("tempo", "metre", "downbeat"),
}
_COMPARED = {
    "beat_f": "Beat F",
    "downbeat_f": "Downbeat F",
    "local_tonic": "Time in the right tonic",
    "boundary_f": "Boundary F",
    "pairwise_f": "Pairwise F",
}


def analysed(recognizer: Recognizer, folder: Path) -> dict[Song, Analysis]:
    """Return the analysis of every song in ``folder``, with beats and sections. One that fails stops the script."""
    songs = find_songs(folder)
    results = recognizer.analyse_many([song.source for song in songs], beats=True, sections=True)
    return dict(zip(songs, all_succeeded(results), strict=True))


def _cells(scores: Mapping[str, float], *names: str) -> list[str]:
    return [as_percent(scores[name]) if name in scores else NOT_MEASURED for name in names]


def true_beats(songs: Iterable[Song], beat_folder: Path | None) -> dict[Song, Beats]:
    """Return the beats of the songs that have them, beside their labels or in ``beat_folder``."""
    found = {}
    for song in songs:
        annotated = beat_folder / song.labels.name if beat_folder else song.labels
        if beats := annotations_of(annotated).beats:
            found[song] = beats
    return found


def beat_cells(scores: Iterable[Mapping[str, float]]) -> list[str]:
    """Return the mean beat F and downbeat F, from each song's scores."""
    return _cells(mean_scores(scores), "beat_f", "downbeat_f")


def _true_hints(truth: Beats) -> dict[str, Any]:
    hints: dict[str, Any] = {}
    if SLOWEST_TEMPO <= tempo(truth) <= FASTEST_TEMPO:
        hints["tempo"] = tempo(truth)
    if truth.downbeat is not None and truth.downbeat.any():
        downbeats = truth.times[truth.downbeat]
        hints["metre"] = Metre(usual_bar(truth.downbeat))
        hints["downbeat"] = float(downbeats[len(downbeats) // 2])
    return hints


def hinted_cell(recognizer: Recognizer, truths: Mapping[Song, Beats], names: Sequence[str]) -> str:
    """Return beat F and downbeat F when each song gets the named hints from its true beats."""
    scores = []
    for song, truth in truths.items():
        hints = {name: value for name, value in _true_hints(truth).items() if name in names}
        analysis = recognizer.analyse(song.source, beats=True, **hints)
        scores.append(score_beats(truth, analysis.beats))
    return " / ".join(beat_cells(scores))


def chord_cells(recognizer: Recognizer, folder: Path, analyses: Mapping[Song, Analysis]) -> list[str]:
    """Return the ``majmin`` of chords that change on beats, and its gain over chords that change on any frame."""
    on_beats = {}
    for song, analysis in analyses.items():
        on_beats[song.name] = score_track(read_labels(song.labels), analysis.segments, ["majmin"])
    return [percent(on_beats), interval(on_beats, score_folder(folder, recognizer))]


def _key_from_chords(analysis: Analysis) -> list[Segment]:
    return [Segment(0.0, analysis.frames.duration, str(key_of_chords(analysis.segments)))]


def key_table(analyses: Mapping[Song, Analysis]) -> str:
    """Return the scores of the key network, beside those of the key that best fits the chords."""
    methods: dict[str, Method] = {
        "The key network": lambda analysis: analysis.local_keys,
        "The chords alone": _key_from_chords,
    }

    rows = []
    for title, find_keys in methods.items():
        scores = []
        for song, analysis in analyses.items():
            scores.append(score_keys(annotations_of(song.labels).keys or [], find_keys(analysis)))
        rows.append([title, *_cells(mean_scores(scores), "tonic", "local_tonic")])
    return markdown(["Method", "Tonic right", "Time in the right tonic"], rows)


def section_table(analyses: Mapping[Song, Analysis]) -> str:
    """Return the scores of the section network, beside those of spectral clustering."""
    methods: dict[str, Method] = {
        "The section network": lambda analysis: analysis.sections or [],
        "Spectral clustering": spectral_sections,
    }

    rows = []
    for title, find_sections in methods.items():
        scores = []
        for song, analysis in analyses.items():
            scores.append(score_sections(annotations_of(song.labels).sections or [], find_sections(analysis)))
        rows.append([title, *_cells(mean_scores(scores), "boundary_f", "inner_boundary_f", "pairwise_f")])
    return markdown(["Method", "Boundary F", "Inner boundary F", "Pairwise F"], rows)


def form_scores(analyses: Mapping[Song, Analysis], truths: Mapping[Song, Beats]) -> Scores:
    """Return each song's scores of beats, keys and sections, as far as it has them. All songs weigh the same."""
    by_song = {}
    for song, analysis in analyses.items():
        reference = annotations_of(song.labels)._replace(beats=truths.get(song))
        estimate = estimated_form(analysis)
        by_song[song.name] = TrackScore(score_form(reference, estimate), seconds=1.0, scored={}, pairs={})
    return by_song


def gain_rows(title: str, scores: Scores, earlier_scores: Scores) -> list[list[str]]:
    """Return the earlier score and the gain over it, for each measure that the set has."""
    rows = []
    for metric, name in _COMPARED.items():
        if any(metric in song.scores for song in scores.values()):
            rows.append([title, name, percent(earlier_scores, metric), interval(scores, earlier_scores, metric)])
    return rows


def main() -> None:
    """Analyse every set, and write the tables into the manual."""
    options = parser_for(__doc__).parse_args()
    data = options.data
    recognizer = chordnet.load(device="cpu")
    earlier = chordnet.load(SECOND_BUNDLED, "cpu")
    warnings.filterwarnings("ignore", ".*(no steady pulse|quarter tone)")  # such songs are scored like the others

    sets = evaluation_sets(data, options.work, SUNG, GAMES, GUITARSET, RWC)
    billboard = billboard_with_bars(data, options.work)
    sets |= {BILLBOARD_VALID: billboard / "valid", BILLBOARD_TEST: billboard / "test"}

    rows = []
    hinted_rows = []
    gains = []
    for title, folder in sets.items():
        analyses = analysed(recognizer, folder)
        beat_folder = data / "sung-beats" if title == SUNG and present(data, "sung-beats") else None
        truths = true_beats(analyses, beat_folder)
        scores = form_scores(analyses, truths)
        of_beats = beat_cells(song.scores for song in scores.values())
        rows.append([title, *of_beats, *chord_cells(recognizer, folder, analyses)])

        if truths:
            earlier_scores = form_scores(analysed(earlier, folder), truths)
            gains += gain_rows(title, scores, earlier_scores)
        if truths and title in (SUNG, GUITARSET):
            hinted_rows.append([title, *(hinted_cell(recognizer, truths, names) for names in HINTS.values())])
        if title == BILLBOARD_TEST:
            publish("keys", key_table(analyses))
            publish("sections", section_table(analyses))

    publish("form-gains", markdown(["Set", "Measure", f"Score of `{SECOND_BUNDLED}`", "Gain"], gains))
    publish("hints", markdown(["Set", *HINTS], hinted_rows))
    publish("beats", markdown(["Set", "Beat F", "Downbeat F", "`majmin` with `--beats`", "Gain from `--beats`"], rows))


if __name__ == "__main__":
    main()
