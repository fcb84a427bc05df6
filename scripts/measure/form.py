"""Rebuilds the tables of docs/form.md: beats and bars, chords on beats, keys and sections."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

import chordnet
from chordnet.evaluation.form import mean_scores, score_beats, score_keys, score_sections
from chordnet.evaluation.metrics import score_track
from chordnet.evaluation.systems import score_model
from chordnet.features.beats import means_between
from chordnet.inference.analysis import Analysis
from chordnet.inference.recognizer import Recognizer
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import Song, find_songs
from chordnet.theory.keys import key_of_chords
from chordnet.theory.segments import Segment, path_segments
from scripts.measuring import (
    billboard_with_bars,
    evaluation_sets,
    interval,
    markdown,
    parser_for,
    percent,
    present,
    publish,
    rwc_audio,
)

Analysed = list[tuple[Song, Analysis]]
_CLUSTERS = 5  # as in librosa's example


def analysed(recognizer: Recognizer, folder: Path) -> Analysed:
    songs = find_songs(folder)
    results = recognizer.analyse_many([song.source for song in songs], beats=True, sections=True)
    return [(song, result) for song, result in zip(songs, results, strict=True) if isinstance(result, Analysis)]


def _cells(scores: Mapping[str, float], *names: str) -> list[str]:
    return [f"{100 * scores[name]:.1f}" if name in scores else "-" for name in names]


def beat_row(recognizer: Recognizer, name: str, folder: Path, found: Analysed, beat_folder: Path | None) -> list[str]:
    truths = (annotations_of(beat_folder / song.labels.name if beat_folder else song.labels).beats for song, _ in found)
    beats = mean_scores(score_beats(truth, x.beats) for truth, (_, x) in zip(truths, found, strict=True) if truth)
    on_beats = {song.name: score_track(read_labels(song.labels), x.segments, ["majmin"]) for song, x in found}
    plain = score_model(folder, recognizer).tracks
    return [name, *_cells(beats, "beat_f", "downbeat_f"), percent(on_beats), interval(on_beats, plain)]


def spectral_clustering(analysis: Analysis) -> list[Segment]:
    """McFee and Ellis (2014), with the settings of librosa's example, on the same beats and on the chroma."""
    import librosa
    from scipy import linalg, ndimage
    from scipy.sparse import csgraph
    from sklearn.cluster import KMeans

    frames = analysis.frames
    times = analysis.beats.times if analysis.beats else np.arange(0, frames.duration, 0.5)
    edges = np.unique([0, *times[times < frames.duration], frames.duration])
    chroma = means_between(frames.values[:, :24], frames.times, edges).numpy()
    repeats = librosa.segment.recurrence_matrix(chroma.T, width=3, mode="affinity", sym=True)
    repeats = librosa.segment.timelag_filter(ndimage.median_filter)(repeats, size=(1, 7))
    steps = np.square(np.diff(chroma, axis=0)).sum(1)
    neighbours = np.diag(np.exp(-steps / (np.median(steps) + 1e-9)), 1)
    neighbours += neighbours.T
    degrees = neighbours.sum(1) + repeats.sum(1)
    share = neighbours.sum(1) @ degrees / (degrees @ degrees)
    vectors = linalg.eigh(csgraph.laplacian(share * repeats + (1 - share) * neighbours, normed=True))[1]
    vectors = ndimage.median_filter(vectors[:, :_CLUSTERS], size=(9, 1))
    clusters = KMeans(_CLUSTERS, n_init=4, random_state=0).fit_predict(librosa.util.normalize(vectors, norm=2, axis=1))
    return path_segments(clusters, edges, "ABCDE")


def key_rows(found: Analysed) -> Iterator[list[str]]:
    def of_chords(analysis: Analysis) -> list[Segment]:
        return [Segment(0.0, analysis.frames.duration, str(key_of_chords(analysis.segments)))]

    for name, keys in (("The key network", lambda analysis: analysis.local_keys), ("From the chords alone", of_chords)):
        scores = mean_scores(score_keys(annotations_of(song.labels).keys or [], keys(x)) for song, x in found)
        yield [name, *_cells(scores, "tonic", "local_tonic")]


def section_rows(found: Analysed) -> Iterator[list[str]]:
    for name, sections in (("The section network", lambda x: x.sections), ("Spectral clustering", spectral_clustering)):
        scores = mean_scores(
            score_sections(annotations_of(song.labels).sections or [], sections(x)) for song, x in found
        )
        yield [name, *_cells(scores, "boundary_f", "inner_boundary_f", "pairwise_f")]


def main() -> None:
    options = parser_for(__doc__).parse_args()
    data, work, recognizer = options.data, options.work, chordnet.load(device="cpu")
    warnings.simplefilter("ignore", chordnet.ChordnetWarning)
    sets = evaluation_sets(data, work, "sung", "games", "guitarset")
    if present(data, "rwc-pop"):
        sets["RWC pop, rendered"] = rwc_audio(data, work)
    sets["Billboard test, chroma alone"] = billboard_with_bars(data, work) / "test"
    rows = []
    for name, folder in sets.items():
        found = analysed(recognizer, folder)
        rows.append(beat_row(recognizer, name, folder, found, data / "sung-beats" if name == "sung" else None))
    publish(
        "form.md", "beats", markdown(["Set", "Beat F", "Downbeat F", "majmin with `--beats`", "Against without"], rows)
    )
    publish("form.md", "keys", markdown(["Billboard test", "Tonic right", "Time in the right tonic"], key_rows(found)))
    columns = ["Billboard test", "Boundary F", "Without the two ends", "Pairwise F"]
    publish("form.md", "sections", markdown(columns, section_rows(found)))


if __name__ == "__main__":
    main()
