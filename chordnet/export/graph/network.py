"""The graph's first half: from samples to features, the front end's outputs, and the chords' scores."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.export.graph.builder import Value
from chordnet.export.graph.sequences import Timing, by_blocks, in_blocks
from chordnet.export.graph.tracing import EXAMPLE_ROWS, Argument, Tracer, fixed, rows
from chordnet.features.extractor import SHORTEST_SECONDS
from chordnet.features.samples import SampleExtractor
from chordnet.inference import repeats
from chordnet.inference.detail import Detail
from chordnet.inference.scoring import BLOCK_FRAMES, force_silence
from chordnet.model.hybrid import Hybrid
from chordnet.theory.tuning import STANDARD_TUNING

# Frames in a block. These change the time and the memory, but no result.
_SPECTRUM_BLOCK = 32
_FEATURE_BLOCK = 512
_REPEATS_BLOCK = 128


class Heard(NamedTuple):
    """What a model makes of a recording, before any chord is scored.

    Attributes:
        model: The model, as the tracer adopted it.
        timing: The times of the T frames.
        mean_spectrum: (bins,) from which the tuning is estimated.
        features: (T, D), as an argument for a piece.
        outputs: (T, size) the front end's packed outputs with repeated passages pooled, likewise.
        log_entry: (T, 1) the scores of a chord's beginning in each frame, if the front end predicts them.
    """

    model: Hybrid
    timing: Timing
    mean_spectrum: Argument
    features: Argument
    outputs: Argument
    log_entry: Value | None


def _title(model: Hybrid, part: str) -> str:
    noun = {"frontend": "front end"}.get(part, part)
    return f"the {noun} {model.spec[part]['kind']!r}"


def _timing(model: Hybrid, samples: Value) -> Timing:
    extractor = model.features
    length = samples.length()
    duration = length.at_least(1).astype(np.float64) / extractor.sample_rate
    return Timing(length // extractor.spectrum.hop + 1, extractor.hop_seconds, extractor.start, duration)


def _spectrum(tracer: Tracer, model: Hybrid, samples: Value, timing: Timing) -> Value:
    """Follows ``Spectrum.in_blocks``: the magnitudes (T, bins). Audio that is too short counts as silence."""
    spectrum = model.features.spectrum
    block_samples = (_SPECTRUM_BLOCK - 1) * spectrum.hop + spectrum.window
    is_long_enough = ~(timing.duration < SHORTEST_SECONDS)

    def transform(piece: Tensor) -> Tensor:
        return spectrum.of_frames(piece.unfold(0, spectrum.window, spectrum.hop))

    def block_from(first: Value) -> Value:
        start = first * spectrum.hop - spectrum.window // 2
        present = samples[start.at_least(0) : (start + block_samples).at_least(0)]
        missing_before = (-start).at_least(0)
        piece = present.padded(missing_before, -present.length() - missing_before + block_samples)
        return tracer.call(_title(model, "features"), transform, fixed(piece.where(is_long_enough, 0), block_samples))

    return by_blocks(timing.frames, _SPECTRUM_BLOCK, block_from)


def _features(tracer: Tracer, model: Hybrid, spectrum: Value, mean: Argument) -> Argument:
    """Follows ``Extractor.from_batch``: the features (T, D)."""
    [bins] = mean.example.shape
    extractor = model.features
    if isinstance(extractor, SampleExtractor):  # its spectrum is the samples, cut into frames
        values = tracer.call(
            _title(model, "features"), lambda cut: extractor.of_samples(cut.flatten()), rows(spectrum, bins)
        )
        return rows(values, extractor.size)

    def finish(block: Tensor, mean: Tensor) -> Tensor:
        return model.features.finish(block[None], mean[None])[0]

    def of_block(block: Value) -> Value:
        return tracer.call(_title(model, "features"), finish, rows(block, bins), mean)

    width = finish(mean.example[None], mean.example).shape[1]
    return rows(in_blocks(spectrum, _FEATURE_BLOCK, 0, of_block), width)


def _frontend_outputs(tracer: Tracer, model: Hybrid, features: Argument) -> tuple[Argument, Value | None]:
    """Follows ``scoring.network_outputs``, in the same blocks: the packed outputs (T, size), and ``log_entry``."""
    size = model.frontend.size

    def infer(block: Tensor) -> Tensor:
        outputs = model.outputs(block[None], recognition=True)
        packed = model.frontend.packed(outputs)
        log_entry = model.log_entry(outputs)
        return packed[0] if log_entry is None else torch.cat([packed, log_entry], 2)[0]

    def of_block(block: Value) -> Value:
        return tracer.call(_title(model, "frontend"), infer, rows(block, features.example.shape[1]))

    values = in_blocks(features.value, BLOCK_FRAMES, model.frontend.radius, of_block)
    if not model.frontend.predicts_entry:
        return rows(values, size), None
    return rows(values.take(np.arange(size), axis=1), size), values.take([size], axis=1)


def _pool_repeats(tracer: Tracer, model: Hybrid, features: Argument, outputs: Argument) -> Argument:
    """Follows ``repeats.with_repeats``: mix the outputs (T, size) with those of repeated passages."""
    if not model.decoder.repeats:
        return outputs

    def fingerprints_of(features: Tensor, outputs: Tensor) -> Tensor:
        return repeats.fingerprints_of(features[:, : model.features.size], model.observations(outputs))

    title = "the search for repeated passages"
    fingerprints = tracer.call(title, fingerprints_of, features, outputs)
    width = fingerprints_of(features.example, outputs.example).shape[1]
    size = model.frontend.size
    margin = 2 * repeats.SPAN

    def block_from(first: Value) -> Value:
        start = (first - repeats.FARTHEST).at_least(0)
        stop = first + (_REPEATS_BLOCK + repeats.FARTHEST)
        return tracer.call(
            title,
            partial(repeats.mixed_with_repeats, share=model.decoder.repeats),
            rows(fingerprints[first : first + (_REPEATS_BLOCK + margin)], width),
            rows(fingerprints[start : stop + margin], width, count=EXAMPLE_ROWS + margin),
            rows(outputs.value[start:stop], size),
            fixed((first - start).astype(np.int32)),
        )

    return rows(by_blocks(outputs.value.length(), _REPEATS_BLOCK, block_from), size)


def listen(tracer: Tracer, model: Hybrid, samples: Value) -> Heard:
    """Run a model's features and front end on mono ``samples`` (N,) at its sample rate."""
    model = tracer.adopt(model)
    timing = _timing(model, samples)

    spectrum = _spectrum(tracer, model, samples, timing)
    _, bins = model.features.spectrum.of_frames(torch.zeros(1, model.features.spectrum.window)).shape
    mean_spectrum = fixed(spectrum.reduce("ReduceMean", 0), bins)
    features = _features(tracer, model, spectrum, mean_spectrum)

    outputs, log_entry = _frontend_outputs(tracer, model, features)
    return Heard(model, timing, mean_spectrum, features, _pool_repeats(tracer, model, features, outputs), log_entry)


def tuning(tracer: Tracer, heard: Heard) -> Value:
    """The recording's A above middle C in Hz, or NaN if the model's features do not estimate it."""
    extractor = heard.model.features
    if extractor.detuning(heard.mean_spectrum.example) is None:
        return tracer.graph.value(np.nan, np.float32)

    def in_hertz(mean_spectrum: Tensor) -> Tensor:
        semitones = extractor.detuning(mean_spectrum)
        assert semitones is not None
        return STANDARD_TUNING * 2 ** (semitones / 12)

    return tracer.call(_title(heard.model, "features"), in_hertz, heard.mean_spectrum)


def change_times(tracer: Tracer, heard: Heard) -> Value:
    """Follows ``decoding._change_times``: the T + 1 times at which the chord may change, in float64 seconds."""
    extractor = heard.model.features
    if extractor.change_offsets(heard.features.example) is None:
        return heard.timing.edges()

    def offsets_of(features: Tensor) -> Tensor:
        offsets = extractor.change_offsets(features)
        assert offsets is not None
        return offsets

    return heard.timing.edges(tracer.call(_title(heard.model, "features"), offsets_of, heard.features))


def bass_probability(tracer: Tracer, heard: Heard) -> Value | None:
    """(T, 12) the probability of each pitch class in the bass, or None if the front end does not predict it."""
    frontend = heard.model.frontend
    if frontend.bass(heard.outputs.example) is None:
        return None

    def bass_of(outputs: Tensor) -> Tensor:
        bass = frontend.bass(outputs)
        assert bass is not None
        return bass

    return tracer.call(_title(heard.model, "frontend"), bass_of, heard.outputs)


def decoding_scores(tracer: Tracer, heard: Heard, *, charge_rare: bool = True) -> Value:
    """Follows ``scoring.decoding_scores``: what the decoder reads, (T, C) in nats."""
    model = heard.model

    def score(block: Tensor) -> Tensor:
        return model.decoding_scores(block[None], charge_rare=charge_rare)[0]

    def of_block(block: Value) -> Value:
        return tracer.call(_title(model, "emissions"), score, rows(block, model.frontend.size))

    scores = in_blocks(heard.outputs.value, BLOCK_FRAMES, model.score_radius, of_block)
    in_silence = partial(force_silence, model)
    return tracer.call("the rule for silence", in_silence, heard.features, rows(scores, len(model.vocabulary)))


def biased_scores(tracer: Tracer, heard: Heard, scores: Value, detail: Detail) -> Value | None:
    """Follows ``decoding.with_decoding_scores``: the scores (T, C) that lean as ``detail`` asks, if it leans at all."""
    vocabulary = heard.model.vocabulary
    if not detail.leans(vocabulary):
        return None

    unbiased = decoding_scores(tracer, heard, charge_rare=False) if detail.refunds else scores
    return tracer.call("the detail", partial(detail.biased, vocabulary=vocabulary), rows(unbiased, len(vocabulary)))
