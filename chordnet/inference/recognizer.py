"""The object that ``chordnet.load`` returns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from chordnet.device import choose_device
from chordnet.errors import ChordnetError, UsageError, warn, within
from chordnet.features.extractor import Frames
from chordnet.inference import batching, inputs
from chordnet.inference.align.alignment import Alignment, align_sheet
from chordnet.inference.analysis import Analysis
from chordnet.inference.analyst import Analyst
from chordnet.inference.form.hints import checked_hints
from chordnet.inference.inputs import DecodedInput
from chordnet.inference.paths import reduction
from chordnet.inference.request import BeatSource, Request, checked_request
from chordnet.inference.streaming.stream import Stream
from chordnet.io.sheets import read_sheet
from chordnet.io.songbook.text import parse_sheet
from chordnet.io.sound.recording import Recording, as_recording, as_recordings
from chordnet.model.hybrid import Hybrid
from chordnet.model.named import LIVE, find_model, is_bundled
from chordnet.theory.metre import Metre
from chordnet.theory.segments import Segment
from chordnet.theory.sheet import Sheet
from chordnet.theory.symbols import to_harte
from chordnet.threads import limited_threads

# Loading the compiled HMM kernels takes longer than one song does without them.
_WORTH_COMPILING = 1 << 28  # frames times states squared: about a quarter of an hour with 169 states
SheetSource = Sheet | str | os.PathLike[str] | Sequence[str]


def _sheet(chords: SheetSource, notation: str | None) -> Sheet:
    if isinstance(chords, Sheet):
        return chords
    if isinstance(chords, os.PathLike):
        return read_sheet(Path(chords), notation)
    if isinstance(chords, str):
        return parse_sheet(chords, "chords", notation)
    return Sheet.of_labels([to_harte(name, notation) for name in chords])


def _is_strict(chords: SheetSource, strict: bool | None) -> bool:
    """By default a list of chords is strict, and a sheet is not."""
    if strict is not None:
        return strict
    return not isinstance(chords, Sheet | str | os.PathLike)


def _mismatch_warning(model: Hybrid) -> str | None:
    """For a model that learnt from chroma files, and computes another kind of chroma from audio."""
    learnt_from = model.about.get("chroma_files")  # release 0.1 did not record it
    if model.spec["features"]["kind"] != "chroma" or not model.about or learnt_from == 0:
        return None
    return (
        f"this model {'was' if learnt_from else 'may have been'} trained on NNLS chroma files, but computes a plainer "
        "chroma from audio, which costs much accuracy. Trained afresh, a model computes the kind that it learnt from"
    )


class Recognizer:
    """Finds the chords of recordings. ``chordnet.load`` makes one from a file, and this from a ``Hybrid``.

    In every method, ``audio`` is the path of an audio or chroma file or, with ``sample_rate`` in Hz, a numpy or
    torch array of shape (samples,), (samples, channels) or (channels, samples). An input that cannot be used
    raises ``InputError``.

    Args:
        model: It is moved to ``device`` and put into evaluation mode.
        device: By default, the model's own.
        rhythm: A rhythm model's file or run folder, in place of the bundled one.
        form: The same for the networks that find keys and sections.
        live: The file, run folder or name of a model that streams in this one's place. It is loaded when needed.
    """

    detail = "normal"  # the level of detail when none is asked for

    def __init__(
        self,
        model: Hybrid,
        device: torch.device | None = None,
        *,
        rhythm: str | os.PathLike[str] | None = None,
        live: str | os.PathLike[str] | None = None,
        form: str | os.PathLike[str] | None = None,
    ) -> None:
        self.model = model.to(device or model.device).eval()
        self._analyst = Analyst(self.model, rhythm, form)
        self._live = live or self.model
        self._unspoken_warning = _mismatch_warning(model)
        self._work = 0  # frames times states squared, over all that has been decoded

    def predict(
        self,
        audio: Any,
        sample_rate: float | None = None,
        *,
        vocabulary: str | None = None,
        beats: BeatSource = None,
        tuning: float | None = None,
        detail: str = "normal",
        tempo: float | None = None,
        metre: str | Metre | None = None,
        downbeat: float | None = None,
    ) -> list[Segment]:
        """The chords of one recording.

        Args:
            audio: A path or an array.
            sample_rate: For an array, in Hz.
            vocabulary: A smaller one to decode in, such as ``majmin``. It has no inversions.
            beats: True tracks them, and puts every change on a beat or half-beat. A file, a ``Beats``, or a list
                or array of times in seconds gives them, and puts every change on one.
            tuning: The recording's A above middle C, in Hz. By default it is estimated, within a quarter tone of 440.
            detail: ``plain`` gives triads unless the model is sure, and ``rich`` every quality that it hears.
            tempo: In beats a minute. The beats are tracked within 15% of it. Like the next two, it implies ``beats``.
            metre: That of the bars, such as ``"3/4"`` or ``"6/8"``.
            downbeat: The time in seconds at which any one bar begins.

        Returns:
            Segments (start, end, label, confidence) that cover the recording, with times in seconds.

        Examples:
            >>> import chordnet, numpy as np
            >>> time = np.arange(2 * 22050) / 22050
            >>> notes = (110, 220, 261.6, 329.6)
            >>> audio = sum(np.sin(2 * np.pi * hertz * n * time) / n**2 for hertz in notes for n in (1, 2, 3))
            >>> [segment.label for segment in chordnet.load().predict(audio, 22050)]
            ['A:min']
        """
        analysis = self.analyse(
            audio,
            sample_rate,
            vocabulary=vocabulary,
            beats=beats,
            tuning=tuning,
            detail=detail,
            tempo=tempo,
            metre=metre,
            downbeat=downbeat,
        )
        return analysis.segments

    def analyse(
        self,
        audio: Any,
        sample_rate: float | None = None,
        *,
        vocabulary: str | None = None,
        beats: BeatSource = None,
        sections: bool = False,
        tuning: float | None = None,
        detail: str = "normal",
        tempo: float | None = None,
        metre: str | Metre | None = None,
        downbeat: float | None = None,
    ) -> Analysis:
        """As ``predict``, but returns an ``Analysis``: also the keys, beats, posteriors and learned chroma.

        ``sections`` finds those too, and the beats that they need. It does not move the chords.
        """
        recordings = [as_recording(audio, sample_rate)]
        [result] = self.analyse_many(
            recordings,
            vocabulary=vocabulary,
            beats=beats,
            sections=sections,
            tuning=tuning,
            detail=detail,
            tempo=tempo,
            metre=metre,
            downbeat=downbeat,
            workers=1,
        )
        if isinstance(result, ChordnetError):
            raise result
        return result

    def predict_many(
        self,
        inputs: Iterable[Any],
        sample_rate: float | None = None,
        *,
        vocabulary: str | None = None,
        beats: BeatSource = None,
        tuning: float | None = None,
        detail: str = "normal",
        tempo: float | None = None,
        metre: str | Metre | None = None,
        downbeat: float | None = None,
        workers: int | None = None,
        memory: float | None = None,
    ) -> Iterator[list[Segment] | ChordnetError]:
        """``predict`` for many recordings, which is faster than one after another.

        On a CPU, songs run side by side. On a GPU they are decoded in a pool and bucketed by length, and each
        bucket goes through the features, the network and the HMM together.

        Args:
            inputs: Paths, arrays, or pairs (array, sample rate). They are read only a little ahead of the results.
            sample_rate: For arrays that come without one, in Hz.
            vocabulary: As for ``predict``.
            beats: As for ``predict``.
            tuning: As for ``predict``.
            detail: As for ``predict``.
            tempo: As for ``predict``.
            metre: As for ``predict``.
            downbeat: As for ``predict``.
            workers: Threads in the pool. By default, as many as torch has.
            memory: The budget for one bucket, in MB. By default, a quarter of what is free on the GPU. Giving it
                turns buckets on for a CPU too.

        Yields:
            For each input in order, its segments, or the ``ChordnetError`` that it caused.

        Examples:
            >>> import chordnet, numpy as np
            >>> silence, missing = chordnet.load().predict_many([(np.zeros(8000), 8000), "missing.wav"])
            >>> silence[0].label, missing
            ('N', InputError('missing.wav: no such file'))
        """
        results = self.analyse_many(
            inputs,
            sample_rate,
            vocabulary=vocabulary,
            beats=beats,
            tuning=tuning,
            detail=detail,
            tempo=tempo,
            metre=metre,
            downbeat=downbeat,
            workers=workers,
            memory=memory,
        )
        return (result if isinstance(result, ChordnetError) else result.segments for result in results)

    def analyse_many(
        self,
        recordings: Iterable[Any],
        sample_rate: float | None = None,
        *,
        vocabulary: str | None = None,
        beats: BeatSource = None,
        sections: bool = False,
        tuning: float | None = None,
        detail: str = "normal",
        tempo: float | None = None,
        metre: str | Metre | None = None,
        downbeat: float | None = None,
        workers: int | None = None,
        memory: float | None = None,
    ) -> Iterator[Analysis | ChordnetError]:
        """As ``predict_many``, but yields each input's ``Analysis``."""
        if isinstance(recordings, str | os.PathLike):
            raise UsageError(f"give a list of inputs, not the one path {os.fspath(recordings)!r}")
        reduction(self.model.vocabulary, vocabulary)  # refuses a vocabulary that the model cannot give

        if workers is None:
            workers = torch.get_num_threads()
        within("workers", workers, 1, whole=True)
        if memory is not None:
            within("memory", memory, 1)

        hints = checked_hints(tempo, metre, downbeat)
        request = checked_request(
            vocabulary=vocabulary, beats=beats, sections=sections, tuning=tuning, detail=detail, hints=hints
        )
        budget = batching.frame_budget(self.model, memory)
        return batching.in_batches(
            as_recordings(recordings, sample_rate),
            partial(self._load, request=request, batched=budget is not None),
            partial(self._analyse_batch, request=request),
            size=self._frame_count,
            budget=budget,
            workers=workers,
            nbytes=lambda song: song.nbytes,
        )

    def align(
        self,
        audio: Any,
        chords: SheetSource,
        sample_rate: float | None = None,
        *,
        repeat: bool = False,
        strict: bool | None = None,
        notation: str | None = None,
    ) -> list[Segment]:
        """The times of chords that are known. A sheet in another key, or one that does not fit, gets a warning.

        Args:
            audio: A path or an array.
            chords: A list of names, text such as ``"C G Am F"`` or a whole chord sheet, or the ``Path`` of a sheet.
            sample_rate: For an array, in Hz.
            repeat: The sequence goes round as often as the recording needs.
            strict: Keep the chords' key and order. Otherwise they are moved to a key that fits much better, and a
                passage is repeated or skipped where the recording clearly does so. By default a list is
                strict, and a sheet is not.
            notation: ``english``, ``german`` or ``solfege``. By default, the one that the whole sheet shows.

        Returns:
            A segment for each chord, with N before and after them where there is none.
        """
        found = self.align_sheet(audio, chords, sample_rate, repeat=repeat, strict=strict, notation=notation)
        if problem := found.problem(_is_strict(chords, strict)):
            warn(problem)
        return found.segments

    def align_sheet(
        self,
        audio: Any,
        chords: SheetSource,
        sample_rate: float | None = None,
        *,
        repeat: bool = False,
        strict: bool | None = None,
        notation: str | None = None,
    ) -> Alignment:
        """As ``align``, but returns an ``Alignment``: also the transposition, the jumps and the doubtful passages.

        ``audio`` may be this recogniser's ``Analysis`` of the recording, which is then not read again.
        """
        sheet = _sheet(chords, notation)
        strict = _is_strict(chords, strict)

        with limited_threads():
            if isinstance(audio, Analysis):
                frames = audio.frames
                outputs = dict(audio.heads)
            else:
                frames = self._features(as_recording(audio, sample_rate))
                outputs = None

            backend = self._backend(len(frames.values))
            return align_sheet(
                self.model, frames, sheet, repeat=repeat, strict=strict, backend=backend, outputs=outputs
            )

    def stream(self, sample_rate: float, delay: float = 0.5, *, vocabulary: str | None = None) -> Stream:
        """Recognise chords while the audio still arrives.

        The bundled model has a live one beside it for this. Any other must itself be able to stream, as one from
        ``experiment=live`` is, or ``UsageError`` says why it cannot.

        Args:
            sample_rate: Of the audio to come, in Hz.
            delay: The whole delay in seconds: resampler, window, the network's look-ahead and the HMM's smoothing.
                A longer one is more accurate. The bundled model needs 0.25.
            vocabulary: As for ``predict``.

        Examples:
            >>> import chordnet, numpy as np
            >>> stream = chordnet.load().stream(8000)
            >>> early, rest = stream.push(np.zeros(16000)), stream.close()
            >>> early[-1].end > 1.5, rest[-1].end, rest[-1].label
            (True, 2.0, 'N')
        """
        if not isinstance(self._live, Hybrid):
            self._live = find_model(self._live).to(self.model.device)
        return Stream(self._live, sample_rate, delay, vocabulary=vocabulary)

    def _warn_once_of_mismatch(self, recording: Recording) -> None:
        message = self._unspoken_warning
        if message and not recording.is_chroma:
            self._unspoken_warning = None
            warn(message)

    def _features(self, recording: Recording) -> Frames:
        self._warn_once_of_mismatch(recording)
        extractor = self.model.features
        [frames] = inputs.extract(extractor, [inputs.load(extractor, recording)])
        return frames

    def _load(self, recording: Recording, request: Request, batched: bool) -> DecodedInput:
        self._warn_once_of_mismatch(recording)
        return self._analyst.load(recording, request, batched=batched)

    def _frame_count(self, song: DecodedInput) -> int:
        return song.count(self.model.features)

    def _analyse_batch(self, songs: list[DecodedInput], request: Request) -> list[Analysis]:
        backend = self._backend(sum(map(self._frame_count, songs)))
        return self._analyst.analyse(songs, request, backend)

    def _backend(self, frames: int) -> str | None:
        """Count ``frames`` more, and name plain torch as the back end until compiled kernels are worth loading."""
        self._work += frames * len(self.model.transitions.chord) ** 2
        is_light = self._work < _WORTH_COMPILING and self.model.device.type == "cpu"
        return "torch" if is_light and "CHORDNET_HMM_BACKEND" not in os.environ else None


def load_recognizer(
    path_or_name: str | os.PathLike[str] | None,
    device: str | torch.device | None,
    rhythm: str | os.PathLike[str] | None = None,
    form: str | os.PathLike[str] | None = None,
) -> Recognizer:
    """Open a model for recognition, with the arguments of ``chordnet.load``."""
    live = LIVE if is_bundled(path_or_name) else None
    with limited_threads():
        return Recognizer(find_model(path_or_name), choose_device(device), rhythm=rhythm, live=live, form=form)
