"""Settings of the step from chord scores to segments."""

from __future__ import annotations

from dataclasses import dataclass

from chordnet.errors import one_of, within
from chordnet.model.frontends import check_smoothing
from chordnet.theory.keys import PROFILES


@dataclass(frozen=True)
class Decoder:
    """How a model's scores become segments. docs/results/decoder.md measures what each setting is worth.

    Attributes:
        method: ``frame`` takes the best chord in each frame, and ``viterbi`` the HMM's best path. ``posterior`` takes
            the path with the most expected agreement under the HMM's posteriors, less a cost for each change.
        scale: Multiplies the log emissions. Training starts from this value and then learns its own.
        smoothing: A filter over time for the scores: ``none``, ``mean`` or ``median``.
        width: That filter's width, in frames.
        change_cost: What a change of chord costs the ``posterior`` method, in seconds of full agreement.
        repeats: The share, from 0 to 1, that a passage's repeats have in the front end's outputs.
        inversions: Whether chords are given a bass note.
        key: Where the key comes from: the ``chords``, the ``learned`` key network, or the name of a profile to match
            the chroma with.
        beat_synchronous: Whether the features are averaged within each beat.
        bass_cost: What a change of bass under one chord costs, in seconds. At 0, each chord has one bass note.
        rare_cost: What a frame of a rare quality costs, in nats. All but major, minor and their three sevenths are
            rare.
        cache_weight: The weight of a prior for the triads that are heard elsewhere in the song.
        sharpness: At 0, confidences come from the HMM's posteriors, which are near 1 in any long chord, right or
            wrong. Otherwise they come from each frame alone, as the softmax of its scores times this number.
        urgency: A stream cannot wait for evidence to add up. It multiplies the scores by 1 + ``urgency`` where it has
            no time to smooth, and by less where it has.
    """

    method: str = "viterbi"
    scale: float = 1.0
    smoothing: str = "none"
    width: int = 1
    change_cost: float = 0.05
    repeats: float = 0.0
    inversions: bool = False
    key: str = "chords"
    beat_synchronous: bool = False
    bass_cost: float = 0.0
    rare_cost: float = 0.0
    cache_weight: float = 0.0
    sharpness: float = 0.0
    urgency: float = 0.0

    def __post_init__(self) -> None:
        one_of("method", self.method, ("frame", "viterbi", "posterior"))
        one_of("key", self.key, ("chords", "learned", *PROFILES))
        check_smoothing(self.smoothing, self.width)

        within("scale", self.scale, 1e-4, 1e4)
        within("change_cost", self.change_cost, 1e-3, 1.0)
        within("bass_cost", self.bass_cost, 0, 10)
        within("rare_cost", self.rare_cost, 0, 10)
        within("cache_weight", self.cache_weight, 0, 10)
        within("sharpness", self.sharpness, 0, 1e3)
        within("urgency", self.urgency, 0, 1e3)
        within("repeats", self.repeats, 0, 1)
