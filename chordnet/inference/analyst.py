"""All that is asked of a recording, in order: its features, beats, keys, chords and sections."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch

from chordnet.errors import InputError, warn
from chordnet.features.extractor import Extractor, Frames
from chordnet.features.rhythm import LogMel, rhythm_features
from chordnet.features.tuning import STANDARD_TUNING
from chordnet.inference import inputs, pipeline
from chordnet.inference.analysis import Analysis
from chordnet.inference.form import bars
from chordnet.inference.form.beats import Pulse, find_pulse
from chordnet.inference.form.harmony import Harmony, gives_harmony, harmony_of
from chordnet.inference.form.keys import learned_keys
from chordnet.inference.form.sections import find_sections
from chordnet.inference.inputs import DecodedInput
from chordnet.inference.scoring import score
from chordnet.io.sound.recording import Recording
from chordnet.io.tabular.columns import fits_audio
from chordnet.model.form import FormModel, load_form_model
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import find_model
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, usual_bar

_DOUBTFUL_CENTS = 45  # from here to a quarter tone, the neighbouring semitone fits about as well


@dataclass(frozen=True)
class Request:
    """``beats`` and ``metre`` are the user's own. ``on_beats`` puts changes on those, or else on tracked ones."""

    vocabulary: str | None = None
    beats: Beats | None = None
    metre: Metre | None = None
    on_beats: bool = False
    sections: bool = False
    tuning: float | None = None
    detail: str = "normal"


class Analyst:
    """A chord model, with the models that go beside it. Each of those is loaded when it is first needed."""

    def __init__(self, model: Hybrid, rhythm: str | os.PathLike[str] | None = None) -> None:
        self.model = model
        if rhythm is not None:
            self.rhythm = find_rhythm_model(rhythm).to(model.device)

    @cached_property
    def rhythm(self) -> RhythmModel:
        return find_rhythm_model(None).to(self.model.device)

    @cached_property
    def form(self) -> FormModel:
        return load_form_model().to(self.model.device)

    @cached_property
    def _mel(self) -> LogMel:
        return LogMel().to(self.model.device)

    @cached_property
    def _bundled(self) -> Hybrid:
        return find_model(None).to(self.model.device)

    def _tracks(self, request: Request) -> bool:
        return request.beats is None and (request.on_beats or request.sections or self.model.decoder.beat_synchronous)

    def load(self, recording: Recording, request: Request, *, batched: bool = False) -> DecodedInput:
        others: dict[str, Extractor] = {}
        if self._tracks(request) or request.sections:
            others["mel"] = self._mel
        if (others or self.model.decoder.key == "learned") and not gives_harmony(self.model):
            others["harmony"] = self._bundled.features
        return inputs.load(self.model.features, recording, others=others, tuning=request.tuning, batched=batched)

    def _pulse(self, song: DecodedInput, harmony: Harmony) -> Pulse | None:
        pulse = find_pulse(self.rhythm, rhythm_features(*harmony, song.others.get("mel")))
        if pulse is None:
            warn(f"{song.name}: it has no steady pulse, so the chords are in free time")
        return pulse

    def _context(
        self, song: DecodedInput, frames: Frames, harmony: Harmony, request: Request
    ) -> tuple[pipeline.Context, Metre | None]:
        local_keys = learned_keys(self.form.keys, harmony) if self.model.decoder.key == "learned" else []
        if request.beats is not None:
            if request.beats.times[0] >= frames.duration:
                raise InputError(f"{song.name}: the beats begin after its end, at {frames.duration:.1f} s")
            if not fits_audio(max(frames.duration, request.beats.times[-1]), frames.duration):
                last = request.beats.times[-1]
                warn(f"{song.name}: it lasts {frames.duration:.1f} s, but the beats go on until {last:.1f} s")
            return pipeline.Context(
                request.beats, bars.given_grid(request.beats, frames.duration), local_keys
            ), request.metre
        if not self._tracks(request) or (pulse := self._pulse(song, harmony)) is None:
            return pipeline.Context(None, None, local_keys), None
        grid = bars.tracked_grid(pulse, frames.edges) if request.on_beats else None
        return pipeline.Context(pulse.beats, grid, local_keys), pulse.metre

    def _finished(
        self, analysis: Analysis, song: DecodedInput, harmony: Harmony, metre: Metre | None, request: Request
    ) -> Analysis:
        if analysis.tuning and not request.tuning:
            _warn_of_quarter_tone(song.name, analysis.tuning)
        if analysis.beats is not None:
            beats = bars.with_bars(analysis.beats, analysis.segments)
            assert beats.downbeat is not None
            analysis = analysis.having(beats=beats, metre=metre or Metre(usual_bar(beats.downbeat)))
        if request.sections:
            sections = find_sections(self.form.sections, harmony, analysis.beats, analysis.key, song.others.get("mel"))
            analysis = analysis.having(sections=sections)
        return analysis

    @torch.no_grad()
    def analyse(self, songs: Sequence[DecodedInput], request: Request, backend: str | None) -> list[Analysis]:
        model, frames = self.model, inputs.extract(self.model.features, songs)
        # A beat-synchronous model needs the beats before its network runs, so they never come from its own chroma.
        scored = [] if model.decoder.beat_synchronous else score(model, [song.values for song in frames])
        harmonies = [
            harmony_of(self._bundled, song.others["harmony"])
            if "harmony" in song.others
            else Harmony(frames[number], scored[number].outputs if scored else {})
            for number, song in enumerate(songs)
        ]
        contexts, metres = zip(
            *(self._context(*x, request) for x in zip(songs, frames, harmonies, strict=True)), strict=True
        )
        if not scored:
            frames = [pipeline.beat_synchronous(song, x.beats) for song, x in zip(frames, contexts, strict=True)]
            scored = score(model, [song.values for song in frames])
        analyses = pipeline.decode_chords(
            model, frames, scored, contexts, vocabulary=request.vocabulary, backend=backend, detail=request.detail
        )
        return [self._finished(*x, request) for x in zip(analyses, songs, harmonies, metres, strict=True)]


def _warn_of_quarter_tone(name: str, tuning: float) -> None:
    cents = 1200 * math.log2(tuning / STANDARD_TUNING)
    if abs(cents) >= _DOUBTFUL_CENTS:
        other, side = tuning * 2 ** (-math.copysign(1, cents) / 12), "high" if cents < 0 else "low"
        warn(
            f"{name}: it is tuned about a quarter tone from A = 440 Hz ({cents:+.0f} cents), so every chord may be a "
            f"semitone too {side}. If so, give the tuning {other:.0f} Hz"
        )
