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

# What a guess earns under `posterior` decoding, where the exact chord earns 1.
_TRIAD_SHARE = 0.6  # for the right triad
_PLAIN_SHARE = 0.5  # for the nearest major or minor chord, when the truth is suspended, diminished or augmented


@lru_cache(maxsize=32)
def agreement(vocabulary: Vocabulary) -> Tensor:
    """(C, C) what the guess in each column earns, from 0 to 1, when the truth is the chord of the row."""
    triads = [(chord.root, triad(chord)) for chord in vocabulary.chords] + [None]
    same_triad = torch.tensor([[guess == truth for guess in triads] for truth in triads])
    same_chord = torch.eye(len(triads))

    majmin = Vocabulary("majmin")
    nearest = torch.from_numpy(vocabulary.membership(majmin) > 0).float()
    same_nearest = nearest @ nearest.T > 0
    is_major_or_minor = torch.tensor([majmin.index(label) != UNSCORED for label in vocabulary.labels])
    stands_in = same_nearest & ~is_major_or_minor[:, None] & is_major_or_minor

    return _TRIAD_SHARE * same_triad + (1 - _TRIAD_SHARE) * same_chord + _PLAIN_SHARE * stands_in


@lru_cache(maxsize=32)
def reduction(own: Vocabulary, name: str | None) -> tuple[Vocabulary, Tensor | None]:
    """The vocabulary called ``name``, and the matrix (own chords, its chords) that sums probabilities into it.

    With no name, or the name of ``own``, that is ``own`` and None.
    """
    if name is None or name == own.name:
        return own, None

    smaller = Vocabulary(one_of("vocabulary", name, QUALITIES))
    if own.name != "custom" and not set(smaller.labels) <= set(own.labels):
        raise UsageError(f"this model knows the {own.name!r} vocabulary, and cannot give all the chords of {name!r}")
    return smaller, torch.from_numpy(own.membership(smaller))


def expected_agreement(posterior: Tensor, vocabulary: Vocabulary) -> Tensor:
    """(..., C) what guessing each chord earns, on average, under ``posterior`` (..., C)."""
    return posterior @ agreement(vocabulary).to(posterior.device)


def steady_paths(gain: Tensor, lengths: Tensor | None, backend: str | None, costs: Tensor | None = None) -> Tensor:
    """The paths (B, T) through ``gain`` (B, T, C) with the highest sums, less a cost for each change.

    A change into frame t costs ``costs[b, t]``, or 1 by default.
    """
    chords = gain.shape[2]
    initial = gain.new_zeros(chords)
    if costs is None:
        transition = torch.eye(chords, device=gain.device) - 1
        return hmm.viterbi(gain, transition, initial, lengths, backend=backend).path

    free_moves = gain.new_zeros(chords, chords)
    return hmm.viterbi(gain, free_moves, initial, lengths, backend=backend, log_entry=-costs[..., None]).path


def switching_path(gain: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """``steady_paths`` for one array ``gain`` (N, C), where a change into step n costs ``costs[n]``."""
    one_gain = torch.as_tensor(gain)[None]
    one_cost = torch.as_tensor(costs, dtype=one_gain.dtype)[None]
    return steady_paths(one_gain, None, None, one_cost)[0].numpy()


class Search:
    """The HMM over a batch of recordings. Each recursion is run once, and only if it is needed.

    Args:
        model: Its transitions, decoder settings and language model are used.
        frames: Each recording's features, for their times.
        scores: Each recording's decoding scores (T, C), in nats.
        beats: Each recording's beats, by which a language model counts the lengths of chords.
        vocabulary: The name of a smaller vocabulary for the posteriors and paths. By default, the model's own.
        backend: The HMM layer's.
        log_entries: Each recording's ``Hybrid.log_entry`` (T, 1), if the model has that.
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
        log_entries: Sequence[Tensor] = (),
    ) -> None:
        self.model = model
        self.frames = frames
        self.beats = beats
        self.backend = backend
        self.scores, self.lengths = padded(scores)
        self.log_entries = log_entries
        self.log_entry = model.transitions.entry(padded(log_entries)[0]) if log_entries else None

        self.vocabulary, membership = reduction(model.vocabulary, vocabulary)
        self.membership = None if membership is None else membership.to(model.device)
        self.rescores = model.second_pass is not None and model.decoder.method != "frame"

    def unpadded(self, batch: Tensor) -> list[Tensor]:
        """Each recording's own frames of ``batch`` (B, T, ...)."""
        return [row[: len(frames.values)] for row, frames in zip(batch, self.frames, strict=True)]

    def _hmm_arguments(self) -> tuple[Tensor, Structure, Tensor, Tensor | None]:
        transition, initial = self.model.transitions()
        return self.model.transitions.expand(self.scores), transition, initial, self.lengths

    def _in_vocabulary(self, probabilities: Tensor) -> Tensor:
        return probabilities if self.membership is None else probabilities @ self.membership

    def _path_in_vocabulary(self, path: Tensor) -> Tensor:
        return path if self.membership is None else self.membership.argmax(1)[path]

    @cached_property
    def posteriors(self) -> Tensor:
        """(B, T, C) the probability of each chord in each frame."""
        if self.model.decoder.method == "frame":
            return self._in_vocabulary(self.scores.softmax(2))

        posteriors = hmm.posteriors(*self._hmm_arguments(), backend=self.backend, log_entry=self.log_entry)
        if posteriors.shape != self.scores.shape:  # a chord has several states
            posteriors = torch.zeros_like(self.scores).index_add_(2, self.model.transitions.chord, posteriors)
        return self._in_vocabulary(posteriors)

    def certainties(self, song: int) -> Tensor:
        """(T, C) the probabilities that the confidences of recording number ``song`` come from."""
        count = len(self.frames[song].values)
        sharpness = self.model.decoder.sharpness
        if not sharpness:
            return self.posteriors[song, :count]

        # A softmax in place, since for hours of audio every array counts.
        probabilities = sharpness * self.scores[song, :count]
        probabilities.sub_(probabilities.amax(1, keepdim=True)).exp_()
        probabilities.div_(probabilities.sum(1, keepdim=True))
        return self._in_vocabulary(probabilities)

    @cached_property
    def states(self) -> Tensor:
        """(B, T) the HMM's best state sequences."""
        return hmm.viterbi(*self._hmm_arguments(), backend=self.backend, log_entry=self.log_entry).path

    @cached_property
    def paths(self) -> list[Tensor]:
        """Each recording's chords (T,), by the model's own decoder."""
        if self.rescores:
            return self._by_language_model()

        methods = {"frame": self._by_frame, "viterbi": self._by_viterbi, "posterior": self._by_expected_agreement}
        return self.unpadded(methods[self.model.decoder.method]())

    def _by_frame(self) -> Tensor:
        evidence = self.scores if self.membership is None else self.posteriors
        return evidence.argmax(2)

    def _by_viterbi(self) -> Tensor:
        return self._path_in_vocabulary(self.model.transitions.chord[self.states])

    def _by_expected_agreement(self) -> Tensor:
        gain = expected_agreement(self.posteriors, self.vocabulary)
        frames_per_change = gain.new_tensor([self.model.decoder.change_cost / frames.hop for frames in self.frames])
        gain.div_(frames_per_change[:, None, None])
        return steady_paths(gain, self.lengths, self.backend)

    def _by_language_model(self) -> list[Tensor]:
        second_pass = self.model.second_pass
        assert second_pass is not None
        transitions = self.model.transitions
        stay, switch, shortest = transitions.segmental()

        paths = []
        for row, frames in enumerate(self.frames):
            count = len(frames.values)
            first_path = transitions.chord[self.states[row, :count]]
            arrays = [values.cpu().numpy() for values in (self.scores[row, :count], first_path, stay, switch)]
            entry = self.log_entries[row][:, 0].cpu().numpy() if self.log_entries else None

            path = second_pass(*arrays, shortest=shortest, edges=frames.edges, beats=self.beats[row], log_entry=entry)
            paths.append(self._path_in_vocabulary(torch.from_numpy(path).to(self.scores.device)))
        return paths
