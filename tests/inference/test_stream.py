import dataclasses

import numpy as np
import pytest
import soxr
import torch
from helpers import PROGRESSION, TINY, play, same_chords
from hypothesis import given, settings
from hypothesis import strategies as st

import chordnet
from chordnet.errors import ChordnetWarning, UsageError
from chordnet.io.sound.resampler import Resampler, resampling_delay
from chordnet.model.causal import Causal
from chordnet.theory.segments import labels_at, merge_equal

RATE = 22050


def whole(recognizer, audio, rate=RATE, **options):
    stream = recognizer.stream(rate, **options)
    return merge_equal(stream.push(audio) + stream.close())


def lasting(segments):
    return merge_equal(x._replace(start=0) for x in segments if x.end - x.start > 0.5)


def test_steps_give_what_the_whole_network_gives():
    network, features = (
        Causal(24, channels=8, dilations=[1, 3], memory=9, lookaheads=[0, 3]).eval(),
        torch.rand(30, 276),
    )
    torch.nn.init.normal_(network.spectrum_stem.octaves, std=0.2)
    state, rows = network.start(), []
    for frame in features:
        outputs, state = network.step(frame, state)
        rows.append(outputs)
    for head, stepped, ahead in zip(network.heads(features[None])[:, 0], torch.stack(rows, 1), (0, 3), strict=True):
        torch.testing.assert_close(stepped[ahead:], head[: 30 - ahead], atol=1e-4, rtol=0)


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 47999.5])
def test_the_resampler_keeps_a_tone_and_stops_one_that_would_fold(rate):
    time, resampler = np.arange(int(rate)) / rate, Resampler(rate, 11025, 512, lead=7)
    resampler.add((np.sin(2 * np.pi * 3000 * time) + np.sin(2 * np.pi * 9000 * time) * (rate > 20000)).astype("f4"))
    samples = np.concatenate(list(iter(lambda: None if (x := resampler.take()) is None else list(x), None)))
    expected = np.sin(2 * np.pi * 3000 * (np.arange(len(samples)) - 7) / 11025)
    assert len(samples) > 11025 - 512 - 11025 * resampling_delay(rate, 11025)
    assert np.abs(samples - expected)[100:].max() < 0.01


@pytest.mark.parametrize(("delay", "rate"), [(0.25, 8000), (0.25, 48000), (0.5, 44100), (2, RATE)])
def test_the_delay_is_the_whole_delay(bundled, delay, rate):
    stream, audio, segments = bundled.stream(rate, delay), soxr.resample(play(), RATE, rate), []
    for first in range(0, len(audio), rate // 250):
        segments += stream.push(audio[first : first + rate // 250])
        assert stream.seconds - (segments[-1].end if segments else 0) <= delay
    segments += stream.close()
    assert [x.start for x in segments] == [0, *(x.end for x in segments[:-1])] and segments[-1].end == len(audio) / rate
    assert same_chords(lasting(merge_equal(segments)), PROGRESSION)


@settings(max_examples=6)
@given(st.lists(st.integers(0, 3 * RATE), max_size=8), st.sampled_from([1, 2, 5]))
def test_the_chords_do_not_depend_on_the_cuts(bundled, cuts, channels):
    rng = np.random.default_rng(0)
    audio = play(seconds=0.8)[:, None] + rng.normal(0, 0.1, (round(3.2 * RATE), channels))
    stream = bundled.stream(RATE)
    pushed = [x for block in np.split(audio, sorted([1, 2, *cuts])) for x in stream.push(block)] + stream.close()
    expected = whole(bundled, torch.from_numpy(audio.T))
    assert [x[:3] for x in merge_equal(pushed)] == [x[:3] for x in expected]
    assert [x.confidence for x in merge_equal(pushed)] == pytest.approx([x.confidence for x in expected])


def test_later_audio_never_changes_what_was_returned(bundled):
    first, cut = play(), round(3.9 * RATE)
    returned = bundled.stream(RATE).push(first[:cut])
    times = np.arange(0, returned[-1].end, 0.01)
    for rest in (first[cut:], 30 * play(["F#:min"], cents=40), np.zeros(1)):
        assert labels_at(whole(bundled, np.concatenate([first[:cut], rest])), times) == labels_at(returned, times)


def test_urgency_brings_the_changes_sooner():
    starts = []
    for urgency in (0.0, 5.0):
        recognizer = chordnet.load("bundled-live")
        recognizer.model.decoder = dataclasses.replace(recognizer.model.decoder, urgency=urgency)
        found = whole(recognizer, play(), delay=0.25, vocabulary="majmin")
        starts.append(sum(next(x.start for x in found if x.label == label) for label in PROGRESSION[1:]))
    assert starts[1] < starts[0] - 0.15


def test_a_stream_pays_the_rare_cost():
    found = {}
    for rare_cost in (0.0, 10.0):
        recognizer = chordnet.load("bundled-live")
        recognizer.model.decoder = dataclasses.replace(recognizer.model.decoder, rare_cost=rare_cost)
        found[rare_cost] = {segment.label for segment in whole(recognizer, play(["B:dim"]))}

    vocabulary = recognizer.model.vocabulary
    rare = {label for label, is_rare in zip(vocabulary.labels, vocabulary.is_rare, strict=True) if is_rare}
    assert found[0.0] & rare
    assert not found[10.0] & rare


def test_it_recovers_after_silence_a_jump_in_level_and_a_new_tuning(bundled):
    songs = [play(cents=-40), np.zeros(3 * RATE), 1e-3 * play(PROGRESSION * 2, cents=40), play()]
    found = whole(bundled, np.concatenate(songs), vocabulary="majmin")
    assert labels_at(found, np.array([9.5, 10.5])) == ["N", "N"]
    assert labels_at(found, np.arange(14.5, 35, 2)) == list(PROGRESSION * 3)[1:]


def test_each_frame_is_computed_once_and_nothing_grows(bundled, monkeypatch):
    monkeypatch.delattr(torch.jit, "trace")  # so this also runs the step as it would be without TorchScript
    stream, calls, step = bundled.stream(11025), [], Causal.step
    monkeypatch.setattr(Causal, "step", lambda *arguments: calls.append(1) or step(*arguments))
    sizes = []
    for _ in range(2):
        stream.push(np.zeros(20 * 1024, np.int16))
        sizes.append([len(stream._resampler._buffer), *map(torch.numel, stream._state)])
    assert len(calls) == 40 and sizes[0] == sizes[1]


def test_what_cannot_stream_is_refused_with_the_reason(bundled):
    for recognizer, options, reason in (
        (chordnet.load("bundled-1"), {}, "needs the audio after each frame.*experiment=live"),
        (bundled, {"delay": 0.1}, "at least 0.24"),
        (bundled, {"delay": float("nan")}, "delay must be"),
    ):
        with pytest.raises(UsageError, match=reason):
            recognizer.stream(RATE, **options)
    stream = bundled.stream(RATE)
    with pytest.warns(ChordnetWarning, match="NaN"):
        stream.push(np.full(RATE, np.nan))
    assert stream.close()[-1].label == "N" and stream.close() == []
    with pytest.raises(UsageError, match="closed"):
        stream.push(np.zeros(1))


def test_other_models_stream(corpus, tmp_path):
    tiny = [x for x in TINY if "context" not in x]
    run = chordnet.train("experiment=live", *tiny, f"data.root={corpus}", f"run_dir={tmp_path}", "frontend.memory=8")
    for recognizer in (chordnet.load(run.path), chordnet.load("fmp_hmm")):
        offline = labels_at(recognizer.predict(play(), RATE), times := np.arange(1, 8, 2))
        assert labels_at(whole(recognizer, play(), delay=2), times) == offline and len(set(offline)) >= 3
