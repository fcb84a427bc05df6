"""Rebuilds docs/results/decoder.md, which removes each setting of the decoder in turn.

Every field of ``Decoder`` must be in an ablation below, which a test checks.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from chordnet.inference.analysis import Analysis
from chordnet.inference.analyst import Analyst
from chordnet.inference.form.keys import learned_keys
from chordnet.inference.recognizer import Recognizer
from chordnet.inference.request import Request
from chordnet.inference.scoring import pool_repeats
from chordnet.inference.song import Song
from chordnet.io.annotations import annotations_of
from chordnet.io.labels import read_labels
from chordnet.io.songs import find_songs
from chordnet.io.sound.recording import Recording
from chordnet.model.decoder import Decoder
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import LIVE, find_model
from scripts.measure.decoder_scores import Judged, judge, with_confidence_scores
from scripts.shared.commands import parser_for
from scripts.shared.scores import Scores, score_streams
from scripts.shared.sets import SUNG, billboard_with_bars, evaluation_sets
from scripts.shared.tables import interval, markdown, percent, publish, verdict


class Ablation(NamedTuple):
    """One comparison of a decoder that has a setting with a decoder that lacks it.

    Attributes:
        without: The values that remove the setting.
        measures: What the setting is meant to improve.
        added: The values that switch the setting on, if the model does not have it already.
    """

    without: Mapping[str, Any]
    measures: tuple[str, ...]
    added: Mapping[str, Any] = {}


_CHORDS = ("majmin", "sevenths")
_CHORDS_AND_CHANGES = (*_CHORDS, "seg")
_BASS_NOTES = ("majmin_inv", "sevenths_inv")
_TRIADS_AND_CHANGES = ("majmin", "seg")
_NO_FILTER = {"smoothing": "none", "width": 1}

ON_BUNDLED = (
    Ablation({"scale": 1.0}, _CHORDS_AND_CHANGES),
    Ablation({"method": "frame"}, _CHORDS_AND_CHANGES),
    Ablation({"method": "viterbi"}, _CHORDS_AND_CHANGES),
    Ablation({"change_cost": 0.001}, (*_CHORDS_AND_CHANGES, "change_f")),  # the least that is allowed
    Ablation({"repeats": 0.0}, _CHORDS),
    Ablation({"rare_cost": 0.0}, _CHORDS),
    Ablation({"cache_weight": 0.0}, _CHORDS, added={"cache_weight": 0.6}),
    Ablation({"inversions": False}, _BASS_NOTES),
    Ablation({"bass_cost": 0.0}, (*_BASS_NOTES, "change_f")),
    Ablation({"key": "chords"}, ("local_tonic",)),
    Ablation({"sharpness": 0.0}, ("confidence_order", "confidence_fit")),
    Ablation(_NO_FILTER, _CHORDS, added={"smoothing": "mean", "width": 5}),
)
ON_TEMPLATE = (
    Ablation(_NO_FILTER, _TRIADS_AND_CHANGES, added={"smoothing": "mean", "width": 17}),
    Ablation({"beat_synchronous": False}, _TRIADS_AND_CHANGES, added={"beat_synchronous": True}),
)
ON_STREAMS = (Ablation({"urgency": 0.0}, _TRIADS_AND_CHANGES),)

_DELAYS = (0.25, 0.5)  # seconds
_COLUMNS = ("With", "Without", "Measure", "Score with", "Score without", "Gain", "Helps")
_DIGITS = 2  # since some gains are a few hundredths of a point


def decoder_pair(model: Hybrid, ablation: Ablation) -> tuple[Decoder, Decoder]:
    """Return the decoders with and without the setting. Their ``scale`` is the one to decode at, and no mere start."""
    learned = replace(model.decoder, scale=model.emission_scale)
    complete = replace(learned, **ablation.added)
    return complete, replace(complete, **ablation.without)


def distinct_decoders(model: Hybrid, ablations: Sequence[Ablation]) -> list[Decoder]:
    """Return each decoder that these ablations compare, once."""
    return list(dict.fromkeys(decoder for ablation in ablations for decoder in decoder_pair(model, ablation)))


def with_decoder(model: Hybrid, decoder: Decoder) -> Hybrid:
    """Return a copy of ``model`` that has this decoder, and its emission scale."""
    changed = copy.deepcopy(model)
    changed.decoder = decoder
    changed.log_scale.data.fill_(math.log(decoder.scale))
    return changed


class SharedNetwork:
    """Analyses a song with several decoders, and runs the model's network only once for them."""

    def __init__(self, model: Hybrid, decoders: Sequence[Decoder]) -> None:
        # These three are the settings that act before ``Analyst.decode``.
        network_alone = replace(model.decoder, repeats=0.0, key="chords", beat_synchronous=False)
        self._listener = Analyst(with_decoder(model, network_alone))
        self._analysts = {decoder: Analyst(with_decoder(model, decoder)) for decoder in decoders}

    @torch.no_grad()
    def analyse(self, source: Path) -> dict[Decoder, Analysis]:
        """Return each decoder's analysis of an audio or chroma file."""
        request = Request()
        [heard] = self._listener.listen([self._listener.load(Recording(source), request)], request)

        songs: dict[tuple[float, str], Song] = {}
        analyses = {}
        for decoder, analyst in self._analysts.items():
            if decoder.beat_synchronous:  # it changes what the network reads
                [analyses[decoder]] = analyst.analyse([analyst.load(Recording(source), request)], request, None)
                continue

            settings = (decoder.repeats, decoder.key)
            if settings not in songs:
                songs[settings] = _with_repeats_and_keys(analyst, heard)
            [analyses[decoder]] = analyst.decode([songs[settings]], request, None)
        return analyses


def _with_repeats_and_keys(analyst: Analyst, song: Song) -> Song:
    """The steps of ``Analyst.listen`` that follow the network."""
    model = analyst.model
    pooled = pool_repeats(model, song.frames.values, model.frontend.packed(song.outputs))
    song = replace(song, outputs=song.outputs | model.frontend.named(pooled))

    if model.decoder.key != "learned":
        return song
    return replace(song, local_keys=learned_keys(analyst.form.keys, song.harmony))


def score_offline(model: Hybrid, decoders: Sequence[Decoder], folder: Path) -> dict[Decoder, Scores]:
    """Return each decoder's scores on the songs of ``folder``, which must have their keys annotated."""
    network = SharedNetwork(model, decoders)

    judged: dict[Decoder, dict[str, Judged]] = {decoder: {} for decoder in decoders}
    for song in tqdm(find_songs(folder), "decoding", leave=False, disable=None):
        truth = read_labels(song.labels)
        true_keys = annotations_of(song.labels).keys
        if not true_keys:
            raise SystemExit(f"{song.labels} has no annotation of its key")

        for decoder, analysis in network.analyse(song.source).items():
            judged[decoder][song.name] = judge(truth, true_keys, analysis)
    return {decoder: with_confidence_scores(songs) for decoder, songs in judged.items()}


def _settings_cell(decoder: Decoder, ablation: Ablation) -> str:
    settings = []
    for name in ablation.without:
        value = getattr(decoder, name)
        text = f"{value:.3g}" if isinstance(value, float) else str(value).lower()
        settings.append(f"`{name}={text}`")
    return " ".join(settings)


def _rows(model: Hybrid, ablations: Sequence[Ablation], scores: Mapping[Decoder, Scores]) -> Iterator[list[str]]:
    for ablation in ablations:
        complete, ablated = decoder_pair(model, ablation)
        if complete == ablated:
            raise SystemExit(f"the model already has {dict(ablation.without)}, so there is nothing to remove")

        for measure in ablation.measures:
            yield [
                _settings_cell(complete, ablation),
                _settings_cell(ablated, ablation),
                f"`{measure}`",
                percent(scores[complete], measure, _DIGITS),
                percent(scores[ablated], measure, _DIGITS),
                interval(scores[complete], scores[ablated], measure, _DIGITS),
                verdict(scores[complete], scores[ablated], measure),
            ]


def offline_table(model: Hybrid, ablations: Sequence[Ablation], folder: Path) -> str:
    """Return the table of these ablations on the songs of ``folder``."""
    scores = score_offline(model, distinct_decoders(model, ablations), folder)
    return markdown(_COLUMNS, _rows(model, ablations, scores))


def stream_table(folder: Path) -> str:
    """Return the table for the live model. A stream takes audio, and each row streams it afresh."""
    model = find_model(LIVE)
    songs = find_songs(folder)

    rows = []
    for delay in _DELAYS:
        scores = {}
        for decoder in distinct_decoders(model, ON_STREAMS):
            scores[decoder] = score_streams(Recognizer(with_decoder(model, decoder)), songs, delay).scores
        rows += [[f"{delay} s", *row] for row in _rows(model, ON_STREAMS, scores)]
    return markdown(["Delay", *_COLUMNS], rows)


def main() -> None:
    """Measure the ablations, and write their tables into the manual."""
    tables = ("bundled", "template", "stream")
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="rebuild only these tables")
    options = parser.parse_args()
    validation = billboard_with_bars(options.data, options.work) / "valid"

    if "bundled" in options.only:
        publish("decoder-bundled", offline_table(find_model("bundled"), ON_BUNDLED, validation))
    if "template" in options.only:
        publish("decoder-template", offline_table(find_model("template"), ON_TEMPLATE, validation))
    if "stream" in options.only:
        for folder in evaluation_sets(options.data, options.work, SUNG).values():
            publish("decoder-stream", stream_table(folder))


if __name__ == "__main__":
    main()
