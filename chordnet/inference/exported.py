"""Recognition with an ONNX export. Nothing here imports torch."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from chordnet.errors import ChordnetError, InputError, UsageError, import_extra, warn, within
from chordnet.io import remote
from chordnet.io.files import require_file
from chordnet.io.sound.mixing import Samples
from chordnet.io.sound.recording import Recording, as_recording, as_recordings
from chordnet.pool import in_order
from chordnet.theory import chords
from chordnet.theory.keys import Key, key_of_chords, spell
from chordnet.theory.segments import Segment, frame_edges, merge_equal
from chordnet.theory.tuning import STANDARD_TUNING, checked_tuning, warn_of_quarter_tone
from chordnet.theory.vocabulary import Vocabulary

FORMAT_VERSION = 1
_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider", "mps": "CoreMLExecutionProvider"}
_ONLY_FATAL_ERRORS = 4  # ONNX Runtime's level of logging; its errors are raised as well


class FrameTimes(NamedTuple):
    """The seconds between frames, the time of the first one, and the recording's length in seconds."""

    hop: float
    start: float
    duration: float


@dataclass(frozen=True)
class ExportedAnalysis:
    """What an export finds. The attributes are those of an ``Analysis``, but ``posterior`` is a numpy array."""

    segments: list[Segment]
    key: Key | None
    local_keys: list[Segment]
    tuning: float | None
    vocabulary: Vocabulary
    frames: FrameTimes
    posterior: np.ndarray
    beats: None = None
    metre: None = None
    sections: None = None


def is_export(path_or_name: object) -> bool:
    """Whether a model's path or address is that of an ONNX file."""
    return isinstance(path_or_name, str | os.PathLike) and remote.suffix_of(path_or_name) == ".onnx"


def refuse_for_export(what: str) -> NoReturn:
    """Raise the ``UsageError`` for something that only a model file can do."""
    raise UsageError(f"an ONNX export gives chords and keys, and cannot give {what}. Use the model that it came from")


def _usable_threads() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _session(path: Path, device: object) -> Any:
    onnxruntime = import_extra("onnxruntime", "onnx")
    kind, _, number = ("cpu" if device in (None, "auto") else str(device)).partition(":")
    if _PROVIDERS.get(kind) not in onnxruntime.get_available_providers():
        raise UsageError(f"this build of onnxruntime cannot use the device {device}")
    provider = (_PROVIDERS[kind], {"device_id": int(number)} if kind == "cuda" and number.isdigit() else {})

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL_ERRORS
    options.intra_op_num_threads = _usable_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # the cores may be needed by others

    require_file(path)
    try:
        return onnxruntime.InferenceSession(path.read_bytes(), options, providers=[provider])
    except Exception as error:  # ONNX Runtime's errors have no base class of their own
        raise InputError(f"{path}: damaged, or not an ONNX file ({' '.join(str(error).split())[:200]})") from None


def _description(path: Path, session: Any) -> dict[str, Any]:
    metadata = session.get_modelmeta().custom_metadata_map
    if "state_size" in metadata:
        raise InputError(f"{path}: this is one step of a stream. Export the model without --stream")

    try:
        description = {name: json.loads(metadata[name]) for name in ("format_version", "sample_rate", "hop", "spec")}
        description["start_seconds"] = json.loads(metadata["start_seconds"])
        description |= {name: json.loads(metadata[name]) for name in ("detail", "about") if name in metadata}
    except (KeyError, ValueError):
        raise InputError(f"{path}: an ONNX file, but not one that chordnet exported") from None

    if description["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path}: its format version is {description['format_version']}. Upgrade chordnet")
    return description


def _segments(starts: np.ndarray, ends: np.ndarray, *columns: np.ndarray) -> list[Segment]:
    return [Segment(*row) for row in zip(starts.tolist(), ends.tolist(), *(c.tolist() for c in columns), strict=True)]


class ExportedRecognizer:
    """Finds chords with an ONNX file. ``chordnet.load`` returns one for a path or an address that ends in .onnx.

    It takes the audio and the arguments that a ``Recognizer`` does, and raises ``UsageError`` for what an export
    cannot give: beats, sections, another vocabulary or detail, an alignment or a stream.

    Attributes:
        description: The file's ``sample_rate``, ``hop``, ``start_seconds``, ``spec``, ``detail`` and ``about``.
        vocabulary: The chords that it tells apart.
        detail: The level of detail that it was exported with.
    """

    def __init__(self, path: Path, device: object = None) -> None:
        self._session = _session(path, device)
        self._output_names = [output.name for output in self._session.get_outputs()]
        self.description = _description(path, self._session)
        self.vocabulary = Vocabulary(self.description["spec"]["vocabulary"])
        self.detail: str = self.description.get("detail", "normal")

        if "label" not in self._output_names:
            warn(
                "an earlier release wrote this export, so its confidences are not calibrated and its key is judged "
                "from its chords. Export the model again for the whole answer"
            )

    def predict(self, audio: Any, sample_rate: float | None = None, **options: Any) -> list[Segment]:
        """The chords of one recording, as from ``Recognizer.predict``."""
        return self.analyse(audio, sample_rate, **options).segments

    def analyse(self, audio: Any, sample_rate: float | None = None, **options: Any) -> ExportedAnalysis:
        """As ``predict``, but also with the keys, the tuning and the posteriors."""
        [result] = self.analyse_many([as_recording(audio, sample_rate)], workers=1, **options)
        if isinstance(result, ChordnetError):
            raise result
        return result

    def predict_many(
        self, inputs: Iterable[Any], sample_rate: float | None = None, **options: Any
    ) -> Iterator[list[Segment] | ChordnetError]:
        """Yield each input's segments or error, in order, as ``Recognizer.predict_many`` does."""
        results = self.analyse_many(inputs, sample_rate, **options)
        return (result if isinstance(result, ChordnetError) else result.segments for result in results)

    def analyse_many(
        self,
        recordings: Iterable[Any],
        sample_rate: float | None = None,
        *,
        vocabulary: str | None = None,
        beats: Any = None,
        sections: bool = False,
        tuning: float | None = None,
        detail: str | None = None,
        tempo: float | None = None,
        metre: Any = None,
        downbeat: float | None = None,
        workers: int | None = None,
        memory: float | None = None,
    ) -> Iterator[ExportedAnalysis | ChordnetError]:
        """As ``predict_many``, but yields each input's analysis."""
        if isinstance(recordings, str | os.PathLike):
            raise UsageError(f"give a list of inputs, not the one path {os.fspath(recordings)!r}")
        if vocabulary not in (None, self.vocabulary.name):
            refuse_for_export(f"the vocabulary {vocabulary}")
        if detail not in (None, self.detail):
            raise UsageError(f"this file was exported with the detail {self.detail}. Export it with --detail {detail}")
        has_hint = any(hint is not None for hint in (tempo, metre, downbeat))
        if sections or has_hint or (beats is not None and beats is not False):
            refuse_for_export("beats, bars or sections")
        if memory is not None:
            raise UsageError("an ONNX export takes one song at a time, so it has no budget of memory for a batch")

        workers = _usable_threads() if workers is None else workers
        within("workers", workers, 1, whole=True)
        tuning = checked_tuning(tuning)
        return in_order(lambda one: self._attempt(one, tuning), as_recordings(recordings, sample_rate), workers)

    def align(self, *_arguments: Any, **_options: Any) -> NoReturn:
        """Raise ``UsageError``."""
        refuse_for_export("an alignment")

    align_sheet = align

    def stream(self, *_arguments: Any, **_options: Any) -> NoReturn:
        """Raise ``UsageError``."""
        refuse_for_export("a stream")

    def _attempt(self, recording: Recording, tuning: float | None) -> ExportedAnalysis | ChordnetError:
        try:
            return self._analyse(recording, tuning)
        except ChordnetError as error:
            return error
        except OSError as error:
            return InputError(f"{recording}: {error.strerror or error}")

    def _analyse(self, recording: Recording, tuning: float | None) -> ExportedAnalysis:
        if recording.is_chroma:
            raise InputError(f"{recording}: an ONNX export takes audio, and this is a chroma file")

        # A given tuning is undone as a tape would undo it, by a change of speed.
        speed = tuning / STANDARD_TUNING if tuning else 1.0
        rate = self.description["sample_rate"] * speed
        sink = Samples(rate)
        recording.decode([sink])
        samples = sink.finish()

        outputs = dict(zip(self._output_names, self._session.run(None, {"samples": samples}), strict=True))
        start = self.description["start_seconds"] / speed
        frames = FrameTimes(self.description["hop"] / rate, start, max(1, len(samples)) / rate)
        if "label" not in outputs:
            return self._from_frames(outputs, frames)

        analysis = self._from_segments(outputs, frames, speed)
        if analysis.tuning and not tuning:
            warn_of_quarter_tone(str(recording), analysis.tuning)
        return analysis

    def _from_segments(self, outputs: Mapping[str, np.ndarray], frames: FrameTimes, speed: float) -> ExportedAnalysis:
        segments = _segments(outputs["start"] / speed, outputs["end"] / speed, outputs["label"], outputs["confidence"])
        key_times = outputs["local_key_start"] / speed, outputs["local_key_end"] / speed
        local_keys = _segments(*key_times, outputs["local_key"])

        key_name = outputs["key"].item()
        key = Key.parse(key_name) if key_name else None
        hertz = outputs["tuning"].item() * speed
        tuning = None if math.isnan(hertz) else hertz
        return ExportedAnalysis(segments, key, local_keys, tuning, self.vocabulary, frames, outputs["posterior"])

    def _from_frames(self, outputs: Mapping[str, np.ndarray], frames: FrameTimes) -> ExportedAnalysis:
        """Make the segments of a file that has only a chord and a bass for each frame."""
        path = outputs["chords"]
        edges = frame_edges(len(path), *frames)
        names = [self.vocabulary.labels[chord] for chord in path]
        labels = np.array(list(map(chords.invert, names, outputs["bass"].tolist())))
        confidences = outputs["posterior"][np.arange(len(path)), path]
        segments = merge_equal(_segments(edges[:-1], edges[1:], labels, confidences))

        key = key_of_chords(segments)
        spelt = [segment._replace(label=spell(segment.label, key)) for segment in segments]
        return ExportedAnalysis(spelt, key, [], None, self.vocabulary, frames, outputs["posterior"])


def load_export(path_or_address: str | os.PathLike[str], device: object = None) -> ExportedRecognizer:
    """Open an ONNX export, on the CPU unless ``device`` names another that onnxruntime can use."""
    if remote.is_address(path_or_address):
        return remote.open_address(os.fspath(path_or_address), lambda path: ExportedRecognizer(path, device))
    return ExportedRecognizer(Path(path_or_address), device)
