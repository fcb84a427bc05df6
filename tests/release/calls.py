"""Calls as a program written for release 0.2 makes them. make_fixtures.py stores what they give."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import torch
from helpers import PROGRESSION, play, timed

import chordnet

RATE = 22050
LABELS = ("C:maj", "A:min7", "F:maj7", "G:sus4", "C:maj/3", "D:7", "G:maj", "C:maj")


def strummed(labels=LABELS * 2):
    """Each chord struck four times, at 120 beats a minute."""
    return play([label for label in labels for _ in range(4)], seconds=0.5)


def rows(segments):
    return [f"{segment.end:.4f} {segment.label} {segment.confidence:.4f}" for segment in segments]


def summary(analysis):
    return {
        "key": str(analysis.key),
        "segments": rows(analysis.segments),
        "local_keys": [key.label for key in analysis.local_keys],
        "beats": None if analysis.beats is None else len(analysis.beats.times),
        "metre": str(analysis.metre),
        "sections": [section.label for section in analysis.sections or []],
    }


def recognition(model):
    """Each way to ask a ``Recognizer``."""
    recognizer = chordnet.load(model, "cpu")
    samples = strummed()
    ways = {
        "normal": {},
        "plain": {"detail": "plain"},
        "rich": {"detail": "rich"},
        "majmin": {"vocabulary": "majmin"},
        "tracked": {"beats": True, "sections": True},
        "given": {"beats": chordnet.Beats(np.arange(64) / 2, np.arange(64) % 4 == 0)},
        "tuned": {"tuning": 442},
    }
    results = {name: summary(recognizer.analyse(samples, RATE, **options)) for name, options in ways.items()}
    results["aligned"] = {"segments": rows(recognizer.align(samples, LABELS, RATE, repeat=True))}
    return results


def below_the_manual(path):
    """The modules under ``Recognizer``, by the names that they had."""
    from chordnet.inference import analyst, matching, paths, pipeline, scoring
    from chordnet.io.recording import Recording

    model = chordnet.load(path, "cpu").model
    frames = model.features.from_samples(play(LABELS, 11025))
    [scored] = scoring.score(model, [frames.values])
    doubled = scored._replace(scores=2 * scored.scores)
    beats = chordnet.Beats(np.arange(32) / 2, None)
    search = paths.Search(model, [frames], [scored.scores], [None], vocabulary="majmin")

    own = analyst.Analyst(model)
    request = analyst.Request(vocabulary="sevenths")
    loaded = own.load(Recording(play(LABELS), RATE), request)
    [decoded] = pipeline.decode_chords(model, [frames], [scored], [pipeline.Context(None, None, [])], detail="rich")

    with torch.no_grad():
        forward = model(frames.values[None])[0]
    return {
        "forward": forward[::40, ::14].tolist(),
        "score": scored.scores[::40, ::14].tolist(),
        "with_scores": scoring.with_scores(model, frames.values, scored.outputs).scores[::40, ::14].tolist(),
        "evidence": matching.evidence_of(model, scored).posterior.amax(1)[::10].tolist(),
        "search": search.paths[0][::5].tolist(),
        "analyse": summary(pipeline.analyse(model, [frames])[0]),
        "analyse_scored": summary(pipeline.analyse(model, [frames], scored=[doubled], detail="rich")[0]),
        "analyse_beats": summary(pipeline.analyse(model, [frames], beats=[beats])[0]),
        "analyse_off_beats": summary(pipeline.analyse(model, [frames], beats=[beats], on_beats=False)[0]),
        "decode_chords": summary(decoded),
        "analyst": summary(own.analyse([loaded], request, None)[0]),
    }


def beat_synchronous(path):
    model = chordnet.load(path, "cpu").model
    model.decoder = dataclasses.replace(model.decoder, beat_synchronous=True)
    return summary(chordnet.Recognizer(model).analyse(strummed(), RATE))


def streamed(path):
    stream = chordnet.load(path, "cpu").stream(RATE, 0.5)
    return {"segments": rows([*stream.push(play(PROGRESSION)), *stream.close()])}


def onnx_outputs(path):
    """What an export gives for four chords, thinned out."""
    import onnxruntime

    session = onnxruntime.InferenceSession(str(path))
    names = ["scores", "bass_probability", "chords", "bass", "posterior"]
    outputs = session.run(names, {"samples": play(rate=11025)})
    return {name: values[5::20].tolist() for name, values in zip(names, outputs, strict=True)}


def onnx_stream_chords(path, about):
    """The chord after each step of a stream's export, whose description is ``about``."""
    import onnxruntime

    session = onnxruntime.InferenceSession(str(path))
    samples = np.pad(play(rate=about["sample_rate"]), (about["lead"], 0))
    state = np.zeros(about["state_size"], np.float32)

    chords = []
    for first in range(0, len(samples) - about["hop"], about["hop"]):
        inputs = {"samples": samples[first : first + about["hop"]], "state": state}
        chord, _, state = session.run(["chord", "confidence", "next_state"], inputs)
        chords.append(int(chord))
    return chords[about["waiting"] :: 5]


def page_id(song):
    """The name under which the page of a song with these four chords keeps its unsaved edits."""
    from chordnet.io.player import as_html
    from chordnet.io.results import Result

    page = as_html(Result("song.wav", timed(), None, []), Path(song))
    return re.search(r'"id": ?"(\w+)"', page)[1]
