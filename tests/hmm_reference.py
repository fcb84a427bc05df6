"""Independent answers for the HMM tests: enumeration, and a plain float64 loop."""

import importlib.util
import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

INF = float("inf")
needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")
BACKENDS = ["torch", "numba", pytest.param("triton", marks=needs_triton)]


def device_for(backend):
    return "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"


def enumerate_paths(emission, transition, initial):
    frames, states = emission.shape
    paths = np.array(list(itertools.product(range(states), repeat=frames)))
    scores = initial[paths[:, 0]] + emission[np.arange(frames), paths].sum(1)
    return paths, scores + transition[paths[:, :-1], paths[:, 1:]].sum(1)


def reference(emission, transition, initial):
    """Log-likelihood, posteriors, expected transitions and best score of one sequence."""
    emission, transition, initial = (x.detach().cpu().double().numpy() for x in (emission, transition, initial))
    alpha, beta, best = np.empty_like(emission), np.zeros_like(emission), initial + emission[0]
    alpha[0] = best
    for t in range(1, len(emission)):
        alpha[t] = np.logaddexp.reduce(alpha[t - 1][:, None] + transition, 0) + emission[t]
        beta[-t - 1] = np.logaddexp.reduce(transition + emission[-t] + beta[-t], 1)
        best = (best[:, None] + transition).max(0) + emission[t]
    total = logsumexp(alpha[-1])
    if total == -INF:
        return total, np.zeros_like(alpha), np.zeros_like(transition), total
    counts = np.exp(alpha[:-1, :, None] + transition + (emission + beta)[1:, None] - total).sum(0)
    return total, np.exp(alpha + beta - total), counts, best.max()


def random_model(seed, batch, frames, states, *, forbidden=0.0, spread=3.0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    shapes = ((batch, frames, states), (states, states), (states,))
    tensors = [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]
    tensors[0] *= spread
    return [x.masked_fill(torch.rand(x.shape, generator=generator) < forbidden, -INF) for x in tensors]
