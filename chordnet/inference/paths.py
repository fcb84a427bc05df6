"""The ways to choose a chord for each frame, for a batch of recordings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from chordnet import hmm
from chordnet.errors import UsageError, one_of
from chordnet.features.extractor import Frames
from chordnet.hmm.structure import Structure
from chordnet.inference.scoring import padded
from chordnet.model.hybrid import Hybrid
from chordnet.theory.beats import Beats
from chordnet.theory.vocabulary import QUALITIES, UNSCORED, Vocabulary, triad

# Under `posterior` decoding the right triad earns this share, and the exact chord the rest.
_TRIAD_SHARE = 0.6
_PLAIN_SHARE = 0.5  # for the nearest major or minor chord, when the truth is suspended, diminished or augmented
_LONG = 1 << 16  # frames, beyond which Viterbi's table of scores sets the peak memory, and one of flags takes its place


@lru_cache(maxsize=32)
def agreement(vocabulary: Vocabulary) -> Tensor:
    """(C, C) what a guess earns when the truth is each chord."""
    triads = [(chord.root, triad(chord)) for chord in vocabulary.chords] + [None]
    same = torch.tensor([[a == b for a in triads] for b in triads])
    majmin = Vocabulary("majmin")
    nearest = torch.from_numpy(vocabulary.membership(majmin) > 0).float()
    plain = torch.tensor([majmin.index(label) != UNSCORED for label in vocabulary.labels])
    stands_in = (nearest @ nearest.T > 0) & ~plain[:, None] & plain
    return _TRIAD_SHARE * same + (1 - _TRIAD_SHARE) * torch.eye(len(triads)) + _PLAIN_SHARE * stands_in


@lru_cache(maxsize=32)
def reduction(own: Vocabulary, name: str | None) -> tuple[Vocabulary, Tensor | None]:
    """The vocabulary to decode in, and the matrix that sums probabilities into it."""
    if name is None or name == own.name:
        return own, None
    smaller = Vocabulary(one_of("vocabulary", name, QUALITIES))
    if own.name != "custom" and not set(smaller.labels) <= set(own.labels):
        raise UsageError(f"this model knows the {own.name!r} vocabulary, and cannot give all the chords of {name!r}")
    return smaller, torch.from_numpy(own.membership(smaller))


def expected_agreement(posterior: Tensor, vocabulary: Vocabulary) -> Tensor:
    """(..., C) what guessing each chord earns, on average, under ``posterior`` (..., C)."""
    return posterior @ agreement(vocabulary).to(posterior.device)


def steady_paths(gain: Tensor, lengths: Tensor | None, backend: str | None) -> Tensor:
    """The paths through ``gain`` (B, T, C) with the highest sums, less 1 for each change."""
    if len(gain) == 1 and lengths is None and gain.shape[1] > _LONG:
        path = switching_path(gain[0].cpu().numpy(), np.ones(gain.shape[1]))
        return torch.from_numpy(path).to(gain.device)[None]
    same = torch.eye(gain.shape[2], device=gain.device)
    return hmm.viterbi(gain, same - 1, torch.zeros_like(same[0]), lengths, backend=backend).path


def switching_path(gain: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """As ``steady_paths`` for one ``gain`` (N, C), where a change into step n costs ``costs[n]``.

    The HMM layer's transitions cannot vary with time.
    """
    best, leaders, entered = gain[0], np.zeros(len(gain), np.int64), np.zeros(gain.shape, bool)
    for step in range(1, len(gain)):
        leaders[step] = best.argmax()
        behind = best - best[leaders[step]]
        entered[step] = behind < -costs[step]
        best = np.maximum(behind, -costs[step]) + gain[step]
    path = np.full(len(gain), best.argmax())
    for step in range(len(gain) - 1, 0, -1):
        path[step - 1] = leaders[step] if entered[step, path[step]] else path[step]
    return path


class Search:
    """The HMM over a batch of recordings' scores, each (T, C). Each recursion is run once, and only if needed.

    Posteriors and paths are in ``vocabulary``: the model's own, or the smaller one that is named.
    """

    def __init__(
        self,
        model: Hybrid,
        frames: Sequence[Frames],
        scores: Sequence[Tensor],
        beats: Sequence[Beats | None],
        *,
        vocabulary: str | None = None,
        backend: str | None = None,
    ) -> None:
        self.model, self.frames, self.beats, self.backend = model, frames, beats, backend
        self.scores, self.lengths = padded(scores)
        self.vocabulary, membership = reduction(model.vocabulary, vocabulary)
        self.membership = None if membership is None else membership.to(model.device)
        self.rescores = model.second_pass is not None and model.decoder.method != "frame"

    def unpadded(self, batch: Tensor) -> list[Tensor]:
        return [row[: len(frames.values)] for row, frames in zip(batch, self.frames, strict=True)]

    def _hmm(self) -> tuple[Tensor, Structure, Tensor, Tensor | None]:
        transition, initial = self.model.transitions()
        return self.model.transitions.expand(self.scores), transition, initial, self.lengths

    @cached_property
    def posteriors(self) -> Tensor:
        """(B, T, C) chord probabilities."""
        transitions, decoder = self.model.transitions, self.model.decoder
        if decoder.method == "frame":
            chords = self.scores.softmax(2)
        else:
            chords = hmm.posteriors(*self._hmm(), backend=self.backend)
            if chords.shape != self.scores.shape:
                chords = torch.zeros_like(self.scores).index_add_(2, transitions.chord, chords)
        seeks_path = decoder.method != "posterior" or self.rescores or chords.shape[2] != len(transitions.chord)
        if not (seeks_path or decoder.sharpness):
            del self.scores  # for hours of audio every array counts
        return chords if self.membership is None else chords @ self.membership

    def certainties(self, song: int) -> Tensor:
        """(T, C) the probabilities that one recording's confidences come from."""
        count, sharpness = len(self.frames[song].values), self.model.decoder.sharpness
        if not sharpness:
            return self.posteriors[song, :count]
        chords = sharpness * self.scores[song, :count]
        chords.sub_(chords.amax(1, keepdim=True)).exp_()  # a softmax in place
        chords.div_(chords.sum(1, keepdim=True))
        return chords if self.membership is None else chords @ self.membership

    @cached_property
    def states(self) -> Tensor:
        """(B, T) the HMM's best state sequences."""
        return hmm.viterbi(*self._hmm(), backend=self.backend).path

    @cached_property
    def paths(self) -> list[Tensor]:
        """Each recording's chords (T,), by the model's own decoder."""
        if self.rescores:
            return self._by_language_model()
        ways = {"frame": self._by_frame, "viterbi": self._by_viterbi, "posterior": self._by_expected_agreement}
        return self.unpadded(ways[self.model.decoder.method]())

    def _reduced(self, path: Tensor) -> Tensor:
        return path if self.membership is None else self.membership.argmax(1)[path]

    def _by_frame(self) -> Tensor:
        return (self.scores if self.membership is None else self.posteriors).argmax(2)

    def _by_viterbi(self) -> Tensor:
        return self._reduced(self.model.transitions.chord[self.states])

    def _by_expected_agreement(self) -> Tensor:
        gain = expected_agreement(self.posteriors, self.vocabulary)
        change_costs = gain.new_tensor([self.model.decoder.change_cost / frames.hop for frames in self.frames])
        return steady_paths(gain.div_(change_costs[:, None, None]), self.lengths, self.backend)

    def _by_language_model(self) -> list[Tensor]:
        second_pass, transitions = self.model.second_pass, self.model.transitions
        assert second_pass is not None
        stay, switch, shortest = transitions.segmental()
        songs = zip(self.unpadded(self.scores), self.unpadded(self.states), self.frames, self.beats, strict=True)
        paths = []
        for scores, states, frames, beats in songs:
            arrays = [values.cpu().numpy() for values in (scores, transitions.chord[states], stay, switch)]
            path = second_pass(*arrays, shortest=shortest, edges=frames.edges, beats=beats)
            paths.append(self._reduced(torch.from_numpy(path).to(scores.device)))
        return paths
