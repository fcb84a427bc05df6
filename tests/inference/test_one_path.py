"""Recognition, validation and the check of an export analyse a song in the same way."""

import dataclasses
import math

import numpy as np
import pytest
import soundfile
import torch
from helpers import PROGRESSION, cli, job_for, play, timed

import chordnet
from chordnet.errors import UsageError
from chordnet.evaluation.metrics import score_track
from chordnet.inference.analyst import Analyst
from chordnet.inference.request import Request
from chordnet.io.labels import format_lab
from chordnet.language.second_pass import SecondPass, train_second_pass
from chordnet.model.convolutional import Convolutional
from chordnet.model.named import find_model
from chordnet.training import validation

RATE = 22050


def strummed(labels=PROGRESSION * 2, cents=0.0):
    """Each chord struck four times, at 120 beats a minute."""
    return play([label for label in labels for _ in range(4)], seconds=0.5, cents=cents)


def with_decoder(model, **settings):
    model.decoder = dataclasses.replace(model.decoder, **settings)
    return model


@pytest.fixture(scope="module")
def strummed_songs(tmp_path_factory):
    root = tmp_path_factory.mktemp("strummed")
    for part in ("train", "valid", "test"):
        (root / part).mkdir()
        soundfile.write(root / part / "song.wav", strummed(), RATE)
        (root / part / "song.lab").write_text(format_lab(timed(PROGRESSION * 2)))
    return root


def test_validation_tracks_beats_and_finds_keys_as_predict_does(strummed_songs):
    decoder = ["decoder.beat_synchronous=true", "decoder.key=learned"]
    job = job_for("experiment=fmp_hmm", *decoder, f"data.root={strummed_songs}", "device=cpu")
    predicted = chordnet.Recognizer(job.model).analyse(strummed_songs / "valid/song.wav")

    [track] = job.corpus.valid
    [validated] = Analyst(job.model).analyse([track.as_input()], Request(), None)
    assert len(validated.beats.times) > 25 and validated.local_keys == predicted.local_keys != []
    assert [x[:3] for x in validated.segments] == [x[:3] for x in predicted.segments]

    expected = score_track(track.segments, predicted.segments, ["majmin"])
    assert job.score([track], ["majmin"])[track.name].scores == expected.scores


def test_validation_at_a_factor_is_the_model_that_is_saved_with_it(corpus):
    job = job_for("init_from=bundled", f"data.root={corpus}", "device=cpu")
    model = with_decoder(job.model.eval(), rare_cost=2.0, cache_weight=5.0)

    def segments(factor):
        variants = [validation.Variant(factor)]
        rows = validation._judge_tracks(model, job.corpus.valid, variants, lambda _, found: found.segments, job.group)
        return [segment for [row] in rows.values() for segment in row]

    at_factor = segments(0.2)
    model.log_scale.data.add_(math.log(0.2))
    saved = segments(1.0)
    assert [x[:3] for x in at_factor] == [x[:3] for x in saved]
    assert [x.confidence for x in at_factor] == pytest.approx([x.confidence for x in saved], abs=1e-4)


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor])
def test_beats_may_be_a_list_or_an_array(kind, bundled):
    times = [0.25, 1.25, 2.25, 3.25, 4.25, 5.25, 6.25, 7.25]
    analysis = bundled.analyse(play(), RATE, beats=kind(times))
    assert analysis.beats.times.tolist() == times
    assert [segment.start for segment in analysis.segments] == [0, 2.25, 4.25, 6.25]


@pytest.mark.parametrize(
    ("beats", "message"),
    [
        ([2, 1], "must rise"),
        ([-1, 1], "from 0"),
        ([0, np.nan], "from 0"),
        ([[0, 1]], "shape"),
        (["a"], "a list"),
    ],
)
def test_beats_that_make_no_sense_are_refused(beats, message, bundled):
    with pytest.raises(UsageError, match=message):
        bundled.predict(play(), RATE, beats=beats)


def test_too_few_beats_get_a_warning(bundled):
    with pytest.warns(chordnet.ChordnetWarning, match="fewer than two beats"):
        assert bundled.analyse(play(), RATE, beats=np.zeros(0)).beats is None


def test_a_tuning_may_be_one_of_numpys_numbers(bundled):
    assert bundled.predict(play(), RATE, tuning=np.float32(442)) == bundled.predict(play(), RATE, tuning=442)


def test_a_beat_synchronous_model_keeps_the_tuning():
    recognizer = chordnet.Recognizer(with_decoder(find_model(None), beat_synchronous=True))
    with pytest.warns(chordnet.ChordnetWarning, match="quarter tone"):
        analysis = recognizer.analyse(strummed(cents=48), RATE)
    assert analysis.beats is not None
    assert analysis.tuning == pytest.approx(440 * 2 ** (48 / 1200), abs=1)


def test_beats_that_only_the_sections_need_do_not_reach_the_language_model(monkeypatch):
    model = find_model("fmp_hmm")
    model.second_pass = train_second_pass(model.vocabulary, [timed(PROGRESSION * 2)], factored=True)
    given = []

    def rescore(self, scores, path, *arrays, beats, **timing):
        given.append(beats)
        return path

    monkeypatch.setattr(SecondPass, "__call__", rescore)
    recognizer = chordnet.Recognizer(model)
    assert recognizer.analyse(strummed(), RATE, sections=True).beats is not None
    recognizer.analyse(strummed(), RATE, beats=True)
    assert given[0] is None and len(given[1].times) > 25


@pytest.mark.parametrize("form", ["lab", "chart", "html"])
def test_align_reads_the_song_and_runs_the_network_once(form, song, tmp_path, monkeypatch):
    calls = []
    open_file = soundfile.SoundFile.__init__
    infer = Convolutional.infer

    def counted_open(self, file, mode="r", *arguments, **options):
        calls.append(f"open {mode}")
        open_file(self, file, mode, *arguments, **options)

    def counted_infer(self, *arguments):
        calls.append("network")
        return infer(self, *arguments)

    monkeypatch.setattr(soundfile.SoundFile, "__init__", counted_open)
    monkeypatch.setattr(Convolutional, "infer", counted_infer)
    assert cli("align", song, "C Am F G", "--format", form, "--out", tmp_path) == 0
    assert calls.count("open r") == 1 and calls.count("network") == 1
