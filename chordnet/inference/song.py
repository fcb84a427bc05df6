"""The record that carries one song along the path of analysis."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from chordnet.features.extractor import Frames
from chordnet.inference.form.bars import Grid
from chordnet.inference.form.harmony import Harmony
from chordnet.model.frontends import Outputs
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.segments import Segment


@dataclass(frozen=True)
class Song:
    """What is known of one recording so far. Each step of the analysis returns a copy that knows more.

    Attributes:
        name: What messages call it.
        frames: The chord model's features (T, D).
        mel: The log-mel spectrogram, if beats or sections are wanted and there is audio.
        borrowed_harmony: The bundled model's learned chroma, for a chord model that has none of that kind.
        outputs: The front end's outputs by name, each (T, width), with repeated passages pooled.
        beats: The given or tracked beats.
        metre: The metre that came with the beats.
        beats_guide_chords: False if the beats were tracked for the sections alone, and must not move the chords.
        grid: The only times at which a chord may change. None lets it change on any frame.
        local_keys: Segments labelled like ``F# minor``, if a network has found them.
        scores: (T, C) the log emissions with the decoder's priors, in nats.
        biased_scores: (T, C) the same, leaning towards plainer or richer chords. They choose the chords, while
            ``scores`` gives the confidences. None if no leaning was asked for.
    """

    name: str
    frames: Frames
    mel: Frames | None = None
    borrowed_harmony: Harmony | None = None
    outputs: Outputs = field(default_factory=dict)
    beats: Beats | None = None
    metre: Metre | None = None
    beats_guide_chords: bool = True
    grid: Grid | None = None
    local_keys: list[Segment] = field(default_factory=list)
    scores: Tensor | None = None
    biased_scores: Tensor | None = None

    @property
    def harmony(self) -> Harmony:
        """The learned chroma that beats, keys and sections are found from."""
        return self.borrowed_harmony or Harmony(self.frames, self.outputs)
