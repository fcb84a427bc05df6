"""Learns how each chord sounds in one recording, so that a weak model can align its sheet.

Within a song, a chord is played in much the same way each time. So the places where the model does hear it tell what to
look for in those where it does not. Speech recognisers adapt to a speaker like this. The weights were chosen on
Billboard's validation songs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from chordnet.inference.align.matching import DOUBT
from chordnet.inference.align.sheet_graph import Slot, graph_of
from chordnet.theory.segments import runs

_SOFTENING = 0.2  # multiplies the scores, since neighbouring frames are far from independent
_PRIOR_FRAMES = 5.0  # of the song's mean, which are added to each chord's own
_SHRINKAGE = 0.1  # the share of the mean variance that is added to each
_LEAST_VARIANCE = 1e-6  # so that silence has a covariance too

_MODEL_WEIGHT = 0.4
_SONG_WEIGHT = 0.9


def slot_shares(path: np.ndarray, emission: Tensor, slots: Sequence[Slot], copies: int, backend: str | None) -> Tensor:
    """Return each frame's probabilities (T, slots), over all the paths that visit the same slots as ``path`` (T,).

    Args:
        path: (T,) the slot of each frame.
        emission: (T, slots) in nats.
        slots: The sheet's.
        copies: The least length of a chord in frames.
        backend: The HMM layer's.
    """
    opening = 0
    closing = len(slots) - 2
    pause = len(slots) - 1

    visited = [int(path[first]) for first, _ in runs(path)]
    inner = [slot for slot in visited if slot not in (opening, closing)]
    if not inner:
        return functional.one_hot(torch.from_numpy(path), len(slots)).to(emission.dtype)

    order = torch.tensor([opening, *inner, closing, pause])
    copies = min(copies, len(path) // len(inner))  # a pause may have been shorter than a chord can be
    chain = graph_of([slots[slot] for slot in order], copies, repeat=False, jumps=None)
    by_visit = chain.posteriors(_SOFTENING * emission[None, :, order], backend)[0]
    return torch.zeros_like(emission).index_add_(1, order, by_visit)


def chord_probabilities(sound: Tensor, shares: Tensor) -> Tensor:
    """Fit a Gaussian to each of K chords, all with one covariance, and return the chords' probabilities (T, K).

    Args:
        sound: (T, D) what each frame sounds like. Its level plays no part.
        shares: (T, K) how far each frame belongs to each chord.
    """
    frames = functional.normalize(sound, dim=1)
    means = (shares.T @ frames + _PRIOR_FRAMES * frames.mean(0)) / (shares.sum(0)[:, None] + _PRIOR_FRAMES)

    residuals = frames - shares @ means
    covariance = residuals.T @ residuals / len(frames)
    added_variance = _SHRINKAGE * covariance.diagonal().mean() + _LEAST_VARIANCE
    covariance = covariance + added_variance * torch.eye(len(covariance), dtype=frames.dtype)

    # With one covariance, the log densities differ only by a linear function of the frame.
    weights = torch.linalg.solve(covariance, means.T)
    return (frames @ weights - (means.T * weights).sum(0) / 2).softmax(1)


def adapted_emission(emission: Tensor, sound: Tensor, shares: Tensor, labels: Sequence[str]) -> Tensor:
    """Mix the model's ``emission`` (T, slots) in nats with that of the song's own chords.

    ``sound`` is (T, D), ``shares`` (T, slots) comes from ``slot_shares``, and ``labels`` has each slot's chord.
    """
    chords = list(dict.fromkeys(labels))
    chord_of_slot = torch.tensor([chords.index(label) for label in labels])
    chord_shares = shares.new_zeros(len(shares), len(chords)).index_add_(1, chord_of_slot, shares)

    own_emission = (chord_probabilities(sound, chord_shares) + DOUBT).log()
    return _MODEL_WEIGHT * emission + _SONG_WEIGHT * own_emission[:, chord_of_slot]
