"""The one path along which a song is analysed: features, network, beats and keys, chords, sections.

Recognition, validation and the check of an export all take it.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch

from chordnet.errors import InputError, warn
from chordnet.features.extractor import Extractor
from chordnet.features.rhythm import LogMel, rhythm_features
from chordnet.inference import inputs
from chordnet.inference.analysis import Analysis
from chordnet.inference.decoding import decode_songs, with_decoding_scores
from chordnet.inference.form import bars
from chordnet.inference.form.beats import Pulse, find_pulse
from chordnet.inference.form.harmony import gives_harmony, harmony_of
from chordnet.inference.form.hints import with_downbeat_at
from chordnet.inference.form.keys import learned_keys_of_songs
from chordnet.inference.form.sections import find_sections
from chordnet.inference.inputs import HARMONY, MEL, DecodedInput, beat_synchronous
from chordnet.inference.request import Request
from chordnet.inference.scoring import network_outputs
from chordnet.inference.song import Song
from chordnet.io.sound.recording import Recording
from chordnet.io.tabular.columns import fits_audio
from chordnet.model.form import FormModel, find_form_model
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import companions_of, find_model
from chordnet.model.provenance import warn_of_other_chord_model
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre, usual_bar
from chordnet.theory.tuning import warn_of_quarter_tone


class Analyst:
    """A chord model, with the models that go beside it. Each of those is loaded when it is first needed.

    Args:
        model: The chord model, in evaluation mode.
        rhythm: A rhythm model's file, run folder or name. If it learnt from another chord model than the one whose
            chroma it will be given, there is a warning. The default is ``bundled``, or ``bundled-2`` for the chord
            model of that name.
        form: The same for the networks that find keys and sections.
    """

    def __init__(
        self, model: Hybrid, rhythm: str | os.PathLike[str] | None = None, form: str | os.PathLike[str] | None = None
    ) -> None:
        self.model = model
        if rhythm is not None:
            self.rhythm = find_rhythm_model(rhythm).to(model.device)
            self._check_companion(os.fspath(rhythm), self.rhythm)
        if form is not None:
            self.form = find_form_model(form).to(model.device)
            self._check_companion(os.fspath(form), self.form)

    @classmethod
    def for_chords_alone(cls, model: Hybrid) -> Analyst:
        """An analyst that spends no time on keys and beats, and so needs no features but the model's own."""
        model = copy.copy(model)
        model.decoder = replace(model.decoder, key="chords", beat_synchronous=False)
        return cls(model)

    def analyse(self, songs: Sequence[DecodedInput], request: Request, backend: str | None) -> list[Analysis]:
        """All that ``request`` asks of a batch of recordings from ``load``. ``backend`` is the HMM layer's."""
        return self.decode(self.listen(songs, request), request, backend)

    @torch.no_grad()
    def listen(self, decoded: Sequence[DecodedInput], request: Request) -> list[Song]:
        """The first half of ``analyse``: features, network, beats and keys.

        Its result does not depend on the vocabulary, the detail or the emission scale, so validation decodes it in
        several ways.
        """
        songs = self._with_features(decoded)

        if self.model.decoder.beat_synchronous:  # its network reads one mean for each beat, so the beats come first
            songs = [self._with_beats(song, request) for song in songs]
            songs = [replace(song, frames=beat_synchronous(song.frames, song.beats)) for song in songs]
            songs = self._with_outputs(songs)
        else:
            songs = self._with_outputs(songs)
            songs = [self._with_beats(song, request) for song in songs]

        return self._with_keys(songs)

    @torch.no_grad()
    def decode(self, songs: Sequence[Song], request: Request, backend: str | None) -> list[Analysis]:
        """The second half of ``analyse``: chords, bars and sections."""
        songs = with_decoding_scores(self.model, songs, request)
        chords = decode_songs(self.model, songs, request, backend)

        analyses = []
        for song, analysis in zip(songs, chords, strict=True):
            if analysis.tuning and not request.tuning:
                warn_of_quarter_tone(song.name, analysis.tuning)

            analysis = _with_bars(analysis, song.metre)
            if request.sections:
                network = self.form.sections
                sections = find_sections(network, song.harmony, analysis.beats, analysis.key, song.mel, song.local_keys)
                analysis = analysis.having(sections=sections)
            analyses.append(analysis)
        return analyses

    def load(self, recording: Recording, request: Request, *, batched: bool = False) -> DecodedInput:
        """Decode a recording once, for every model that will hear it. ``batched`` is as for ``inputs.load``."""
        others = self.other_extractors(request)
        return inputs.load(self.model.features, recording, others=others, tuning=request.tuning, batched=batched)

    def other_extractors(self, request: Request) -> dict[str, Extractor]:
        """The features that ``request`` needs beside the chord model's own, by their names in ``DecodedInput``."""
        needs_mel = self._tracks_beats(request) or request.sections
        needs_harmony = needs_mel or self.model.decoder.key == "learned"

        others: dict[str, Extractor] = {}
        if needs_mel:
            others[MEL] = self._mel
        if needs_harmony and not gives_harmony(self.model):
            others[HARMONY] = self._bundled.features
        return others

    @cached_property
    def rhythm(self) -> RhythmModel:
        """The network that hears beats and downbeats."""
        return find_rhythm_model(self._companions).to(self.model.device)

    @cached_property
    def form(self) -> FormModel:
        """The networks that find keys and sections."""
        return find_form_model(self._companions).to(self.model.device)

    @cached_property
    def _companions(self) -> str:
        return companions_of(self._harmony_model)

    @cached_property
    def _mel(self) -> LogMel:
        return LogMel().to(self.model.device)

    @cached_property
    def _bundled(self) -> Hybrid:
        return find_model(None).to(self.model.device)

    @property
    def _harmony_model(self) -> Hybrid:
        return self.model if gives_harmony(self.model) else self._bundled

    def _check_companion(self, source: str, network: RhythmModel | FormModel) -> None:
        if source != "bundled":  # those serve every chord model by default
            warn_of_other_chord_model(source, network.learnt_from, self._harmony_model)

    def _chords_need_beats(self, request: Request) -> bool:
        return request.on_beats or self.model.decoder.beat_synchronous

    def _tracks_beats(self, request: Request) -> bool:
        return request.beats is None and (self._chords_need_beats(request) or request.sections)

    def _with_features(self, decoded: Sequence[DecodedInput]) -> list[Song]:
        songs = []
        for source, frames in zip(decoded, inputs.extract(self.model.features, decoded), strict=True):
            borrowed = harmony_of(self._bundled, source.others[HARMONY]) if HARMONY in source.others else None
            songs.append(Song(source.name, frames, mel=source.others.get(MEL), borrowed_harmony=borrowed))
        return songs

    def _with_outputs(self, songs: Sequence[Song]) -> list[Song]:
        outputs = network_outputs(self.model, [song.frames.values for song in songs])
        return [replace(song, outputs=own) for song, own in zip(songs, outputs, strict=True)]

    def _with_beats(self, song: Song, request: Request) -> Song:
        if request.beats is not None:
            _check_beats_fit(song, request.beats)
            grid = bars.given_grid(request.beats, song.frames.duration)
            return replace(song, beats=request.beats, metre=request.metre, grid=grid)

        if not self._tracks_beats(request):
            return song

        features = rhythm_features(song.harmony.frames, song.harmony.heads, song.mel)
        pulse = find_pulse(self.rhythm, features, request.hints)
        if pulse is None:
            warn(f"{song.name}: it has no steady pulse, so the chords are in free time")
            return song
        if request.hints.downbeat is not None:
            pulse = _with_given_downbeat(song, pulse, request.hints.downbeat)

        return replace(
            song,
            beats=pulse.beats,
            metre=pulse.metre,
            beats_guide_chords=self._chords_need_beats(request),
            grid=bars.tracked_grid(pulse, song.frames.edges) if request.on_beats else None,
        )

    def _with_keys(self, songs: list[Song]) -> list[Song]:
        if self.model.decoder.key != "learned":
            return songs
        keys = learned_keys_of_songs(self.form.keys, [song.harmony for song in songs])
        return [replace(song, local_keys=own) for song, own in zip(songs, keys, strict=True)]


def _check_beats_fit(song: Song, beats: Beats) -> None:
    duration = song.frames.duration
    if beats.times[0] >= duration:
        raise InputError(f"{song.name}: the beats begin after its end, at {duration:.1f} s")

    last = beats.times[-1]
    if not fits_audio(max(duration, last), duration):
        warn(f"{song.name}: it lasts {duration:.1f} s, but the beats go on until {last:.1f} s")


def _with_given_downbeat(song: Song, pulse: Pulse, time: float) -> Pulse:
    duration = song.frames.duration
    if time >= duration:
        raise InputError(f"{song.name}: the downbeat at {time:g} s lies after its end, at {duration:.1f} s")
    return pulse._replace(beats=with_downbeat_at(pulse.beats, time, pulse.metre, duration))


def _with_bars(analysis: Analysis, metre: Metre | None) -> Analysis:
    """Where there are beats, make sure of downbeats and a metre too."""
    if analysis.beats is None:
        return analysis

    beats = bars.with_bars(analysis.beats, analysis.segments)
    assert beats.downbeat is not None
    return analysis.having(beats=beats, metre=metre or Metre(usual_bar(beats.downbeat)))
