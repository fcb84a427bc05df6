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
from chordnet.model.named import BUNDLED
from chordnet.training.config import compose_config
from chordnet.training.criteria import ConditionalLikelihood
from chordnet.training.optimiser import Optimiser, describe_precision
from chordnet.training.preparation import prepare

STORED_OUTPUT = BUNDLED.with_suffix(".check.json")
_SECONDS, _STEPS = 12, 8


class Outcome(NamedTuple):
    name: str
    passed: bool
    detail: str
    seconds: float


def _by_definition(emission: Tensor, transition: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """The log-likelihood and the best score, by the textbook recursions."""
    total = best = initial + emission[:, 0]
    for frame in emission.unbind(1)[1:]:
        total = (total[:, :, None] + transition).logsumexp(1) + frame
        best = (best[:, :, None] + transition).amax(1) + frame
    return total.logsumexp(1), best.amax(1)


def _hmm(device: torch.device, backend: str) -> tuple[bool, str]:
    generator, errors = torch.Generator().manual_seed(0), []
    for states, forbidden in ((25, 0.0), (170, 0.0), (25, 0.3)):
        shapes = ((3, 40, states), (states, states), (states,))
        exact = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
        exact[1][torch.rand(states, states, generator=generator) < forbidden] = -torch.inf
        given = [x.float().to(device).requires_grad_() for x in exact]
        total, best = _by_definition(*(x.requires_grad_() for x in exact))
        found = hmm.log_likelihood(given[0], given[1], given[2], backend=backend)
        ours = [found, hmm.viterbi(given[0], given[1], given[2], backend=backend).score]
        ours += torch.autograd.grad(found.sum(), given)
        theirs = [total, best, *torch.autograd.grad(total.sum(), exact)]
        errors += [(a.detach().cpu() - b.detach()).abs().max() for a, b in zip(ours, theirs, strict=True)]
    error = float(torch.stack(errors).max())
    return error < 1e-3, f"scores and gradients are within {error:.0e} of the reference"


def _training(device: torch.device) -> tuple[bool, str]:
    settings, model, _ = prepare(compose_config(["vocabulary=majmin", "frontend.channels=16"]))
    model.to(device).train()
    samples = torch.from_numpy(test_signal(_SECONDS, model.features.sample_rate)).to(device)
    features = model.features(samples)[None]
    roots = 5 * (torch.arange(features.shape[1]) * model.features.hop_seconds // 2).long() % 12
    batch, criterion = Batch(features, {"chord": roots[None].to(device)}), ConditionalLikelihood()
    optimiser = Optimiser(model.frontend, 0.01, list(model.emissions.parameters()), 0.01, settings.trainer)
    losses = []
    for _ in range(_STEPS):
        with optimiser.autocast():
            outputs = model.outputs(batch.features)
        losses.append(criterion(model, batch, outputs, model.scores(outputs)) / features.shape[1])
        optimiser.backward(losses[-1])
        optimiser.step(0.1)
    first, last = losses[0].item(), losses[-1].item()
    precision = describe_precision(settings.trainer.precision, device)
    return last < 0.9 * first, f"{_STEPS} steps in {precision} took the loss from {first:.3f} to {last:.3f}"


def bundled_output(device: torch.device) -> list[list[float]]:
    """For two lengths of the test signal in one batch, each chord's number, start and confidence."""
    recognizer = Recognizer(load_model(BUNDLED), device)
    rate = recognizer.model.features.sample_rate
    rows = []
    for segments in recognizer.predict_many([test_signal(x, rate) for x in (_SECONDS, 5)], rate, memory=256):
        if isinstance(segments, Exception):
            raise segments
        index = recognizer.model.vocabulary.index
        rows += [[index(s.label), round(s.start, 3), round(s.confidence, 3)] for s in segments]
    return rows


def _bundled(device: torch.device) -> tuple[bool, str]:
    found, stored = bundled_output(device), json.loads(STORED_OUTPUT.read_text())
    if len(found) == len(stored) and np.allclose(found, stored, rtol=0, atol=[0, 0.1, 0.02]):
        return True, f"its {len(found)} chords are the stored ones"
    return False, f"it gave {found}, and not {stored}"


def self_test(device: torch.device) -> Iterator[Outcome]:
    """Each check's outcome. A fallback to slower code is a failure here, with its reason."""
    backends = {"cpu": ["numba"], "cuda": ["auto", "triton"]}.get(device.type, ["auto"])
    checks: dict[str, Callable[[], tuple[bool, str]]] = {
        **{f"HMM, back end {name}": partial(_hmm, device, name) for name in (*backends, "torch")},
        "training": partial(_training, device),
        "bundled model": partial(_bundled, device),
    }
    for name, check in checks.items():
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="error", category=ChordnetWarning):
                passed, detail = check()
        except Exception as error:  # a driver or compiler can fail in any way, and the other checks still tell
            passed, detail = False, f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
        yield Outcome(name, passed, detail, time.perf_counter() - start)
