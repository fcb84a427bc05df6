"""A short test of this installation on one device, for ``chordnet info --check``."""

from __future__ import annotations

import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.data.batches import Batch
from chordnet.errors import ChordnetWarning
from chordnet.export.checks import test_signal
from chordnet.inference.recognizer import Recognizer
from chordnet.model.file import load_model
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import BUNDLED
from chordnet.training.config import compose_config
from chordnet.training.criteria import ConditionalLikelihood
from chordnet.training.optimiser import Optimiser, describe_precision
from chordnet.training.preparation import prepare
from chordnet.training.throughput import measure_throughput

STORED_OUTPUT = BUNDLED.with_suffix(".check.json")

_SIGNAL_SECONDS = 12
_SHORT_SIGNAL_SECONDS = 5  # a second length in the batch, so that there is padding

# Each random HMM's number of states, and the share of its transitions that are forbidden.
_HMM_CASES = ((25, 0.0), (170, 0.0), (25, 0.3))
_HMM_SEQUENCES = 3
_HMM_FRAMES = 40
_HMM_TOLERANCE = 1e-3  # of float32 against float64

_TRAINING_STEPS = 8
_LEARNING_RATE = 0.01
_CHORD_SECONDS = 2  # the training labels move up a fourth this often
_REQUIRED_LOSS_RATIO = 0.9  # the last step's loss must be below this share of the first's

_SPEED_SECONDS = 4
_CHORD_TOLERANCES = (0, 0.1, 0.02)  # of a chord's number, its start in seconds, and its confidence
_ERROR_CHARACTERS = 400  # of an exception's message that are shown


class Outcome(NamedTuple):
    """The result of one check: whether it passed, a line on what it found, and how long it took."""

    name: str
    passed: bool
    detail: str
    seconds: float


def _by_definition(emission: Tensor, transition: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """The (B,) log-likelihoods and best scores, by the textbook recursions."""
    forward = initial + emission[:, 0]
    best = forward
    for frame in emission.unbind(1)[1:]:
        forward = (forward[:, :, None] + transition).logsumexp(1) + frame
        best = (best[:, :, None] + transition).amax(1) + frame
    return forward.logsumexp(1), best.amax(1)


def _random_hmm(states: int, forbidden_share: float, generator: torch.Generator) -> list[Tensor]:
    """Log emissions (B, T, S), transitions (S, S) and initial scores (S,), in float64."""
    emission = torch.randn(_HMM_SEQUENCES, _HMM_FRAMES, states, generator=generator, dtype=torch.float64)
    transition = torch.randn(states, states, generator=generator, dtype=torch.float64)
    initial = torch.randn(states, generator=generator, dtype=torch.float64)

    is_forbidden = torch.rand(states, states, generator=generator) < forbidden_share
    transition[is_forbidden] = -torch.inf
    return [emission, transition, initial]


def _hmm_errors(inputs: list[Tensor], device: torch.device, backend: str) -> list[Tensor]:
    """The back end's largest error in the log-likelihood, in the best score, and in each input's gradient."""
    exact_inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    exact_likelihood, exact_best = _by_definition(*exact_inputs)
    exact_gradients = torch.autograd.grad(exact_likelihood.sum(), exact_inputs)

    emission, transition, initial = (tensor.float().to(device).requires_grad_() for tensor in inputs)
    likelihood = hmm.log_likelihood(emission, transition, initial, backend=backend)
    best = hmm.viterbi(emission, transition, initial, backend=backend).score
    gradients = torch.autograd.grad(likelihood.sum(), [emission, transition, initial])

    pairs = zip([likelihood, best, *gradients], [exact_likelihood, exact_best, *exact_gradients], strict=True)
    return [(found.detach().cpu() - exact.detach()).abs().max() for found, exact in pairs]


def _hmm(device: torch.device, backend: str) -> tuple[bool, str]:
    """Check that a back end of the HMM layer agrees with the textbook recursions."""
    generator = torch.Generator().manual_seed(0)
    errors = []
    for states, forbidden_share in _HMM_CASES:
        inputs = _random_hmm(states, forbidden_share, generator)
        errors += _hmm_errors(inputs, device, backend)

    error = float(torch.stack(errors).max())
    return error < _HMM_TOLERANCE, f"scores and gradients are within {error:.0e} of the reference"


def _training_batch(model: Hybrid, device: torch.device) -> Batch:
    """The test signal as a batch of one, labelled with a chord that changes every two seconds."""
    samples = torch.from_numpy(test_signal(_SIGNAL_SECONDS, model.features.sample_rate)).to(device)
    features = model.features(samples)[None]

    times = torch.arange(features.shape[1]) * model.features.hop_seconds
    changes = (times // _CHORD_SECONDS).long()
    labels = 5 * changes % 12
    return Batch(features, {"chord": labels[None].to(device)})


def _training(device: torch.device) -> tuple[bool, str]:
    """Check that a few gradient steps lower a small model's loss."""
    settings, model, _ = prepare(compose_config(["vocabulary=majmin", "frontend.channels=16"]))
    model.to(device).train()
    batch = _training_batch(model, device)
    frames = batch.features.shape[1]

    criterion = ConditionalLikelihood()
    emission_parameters = list(model.emissions.parameters())
    optimiser = Optimiser(model.frontend, _LEARNING_RATE, emission_parameters, _LEARNING_RATE, settings.trainer)

    losses = []
    for _ in range(_TRAINING_STEPS):
        with optimiser.autocast():
            outputs = model.outputs(batch.features)
        loss = criterion(model, batch, outputs, model.scores(outputs)) / frames
        optimiser.backward(loss)
        optimiser.step(0.1)  # just past the warm-up, near the peak learning rate
        losses.append(loss)

    first = losses[0].item()
    last = losses[-1].item()
    precision = describe_precision(settings.trainer.precision, device)
    detail = f"{_TRAINING_STEPS} steps in {precision} took the loss from {first:.3f} to {last:.3f}"
    return last < _REQUIRED_LOSS_RATIO * first, detail


def bundled_output(device: torch.device) -> list[list[float]]:
    """Recognise two lengths of the test signal in one batch with the bundled model.

    Returns:
        A row for each segment: its chord's number in the vocabulary, its start in seconds, and its confidence.
    """
    recognizer = Recognizer(load_model(BUNDLED), device)
    vocabulary = recognizer.model.vocabulary
    rate = recognizer.model.features.sample_rate
    signals = [test_signal(seconds, rate) for seconds in (_SIGNAL_SECONDS, _SHORT_SIGNAL_SECONDS)]

    rows = []
    for segments in recognizer.predict_many(signals, rate, memory=256):
        if isinstance(segments, Exception):
            raise segments
        for segment in segments:
            rows.append([vocabulary.index(segment.label), round(segment.start, 3), round(segment.confidence, 3)])
    return rows


def _bundled(device: torch.device) -> tuple[bool, str]:
    """Check that the bundled model gives the chords that are stored beside it."""
    found = bundled_output(device)
    stored = json.loads(STORED_OUTPUT.read_text())
    if len(found) == len(stored) and np.allclose(found, stored, rtol=0, atol=np.array(_CHORD_TOLERANCES)):
        return True, f"its {len(found)} chords are the stored ones"
    return False, f"it gave {found}, and not {stored}"


def _speed(device: torch.device) -> tuple[bool, str]:
    """Measure the default model's joint steps. No speed is a failure."""
    steps_per_second, waiting_share = measure_throughput(device, _SPEED_SECONDS)
    return True, f"{steps_per_second:.1f} default steps a second, with {waiting_share:.0%} of the time waiting for data"


def _run_check(name: str, check: Callable[[], tuple[bool, str]]) -> Outcome:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="error", category=ChordnetWarning):
            passed, detail = check()
    except Exception as error:  # a driver or compiler can fail in any way, and the other checks still tell
        message = " ".join(str(error).split())
        passed = False
        detail = f"{type(error).__name__}: {message[:_ERROR_CHARACTERS]}"
    return Outcome(name, passed, detail, time.perf_counter() - start)


def self_test(device: torch.device) -> Iterator[Outcome]:
    """Check the HMM's back ends, training and the bundled model on ``device``, and time some steps.

    A fallback to slower code, which is otherwise a warning, is a failure here.
    """
    fast_backends = {"cpu": ["numba"], "cuda": ["auto", "triton"]}.get(device.type, ["auto"])
    for backend in (*fast_backends, "torch"):
        yield _run_check(f"HMM, back end {backend}", partial(_hmm, device, backend))
    yield _run_check("training", partial(_training, device))
    yield _run_check("bundled model", partial(_bundled, device))
    yield _run_check("speed", partial(_speed, device))
