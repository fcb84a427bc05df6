"""Settings of the step from chord scores to segments."""

from __future__ import annotations

from dataclasses import dataclass

from chordnet.errors import one_of, within
from chordnet.model.frontends import check_smoothing
from chordnet.theory.keys import PROFILES


@dataclass(frozen=True)
class Decoder:
    """``method`` is one of:

    ``frame``: the best chord in each frame. ``viterbi``: the HMM's best path. ``posterior``: the path with
    the most expected agreement under the HMM's posteriors, less ``change_cost`` seconds for each change.

    ``scale`` multiplies the scores, and is where training starts from. ``smoothing`` and ``width`` filter
    them over time. ``key`` is ``chords``, ``learned``, or a profile to match the chroma with.
    ``beat_synchronous`` averages the features within each beat. ``repeats`` is the weight of a passage's repeats.

    With ``inversions``, the bass may change under a chord at a cost of ``bass_cost`` seconds; at 0 each chord has one.

    In recognition, each frame of a quality beyond major, minor and their three sevenths costs ``rare_cost`` nats.
    ``cache_weight`` is that of a prior for the triads that are heard elsewhere in the song.

    Confidences come from the HMM's posteriors, which are near 1 in any long chord, right or wrong. With ``sharpness``
    they come from each frame alone: the softmax of its scores times that.

    A stream cannot wait for evidence to add up. It multiplies the scores by 1 + ``urgency`` where it has no time to
    smooth, and by less where it has.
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
        within("scale", self.scale, 1e-4, 1e4)
        check_smoothing(self.smoothing, self.width)
        within("change_cost", self.change_cost, 1e-3, 1.0)
        within("bass_cost", self.bass_cost, 0, 10)
        within("rare_cost", self.rare_cost, 0, 10)
        within("cache_weight", self.cache_weight, 0, 10)
        within("sharpness", self.sharpness, 0, 1e3)
        within("urgency", self.urgency, 0, 1e3)
        within("repeats", self.repeats, 0, 1)
        one_of("key", self.key, ("chords", "learned", *PROFILES))
