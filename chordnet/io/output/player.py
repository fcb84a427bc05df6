"""The HTML result: one page that holds the audio, and on which its chords are checked and corrected."""

from __future__ import annotations

import base64
import hashlib
import html
import io
import json
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np
import soundfile

from chordnet.io.files import require_file
from chordnet.io.labels import format_lab
from chordnet.io.output.bars import metre_of
from chordnet.io.output.results import Result
from chordnet.io.sound.recording import Recording
from chordnet.theory.chords import SHORTHANDS, split_root
from chordnet.theory.metre import tempo
from chordnet.theory.segments import Segment
from chordnet.theory.symbols import to_symbol

# The first bytes of the files that go into a page as they are, with their media types. Anything else is larger or
# less widely played, and becomes mono MP3.
_PLAYABLE = {b"ID3": "audio/mpeg", b"\xff\xfb": "audio/mpeg", b"OggS": "audio/ogg"}
_MP3_RATE = 32000  # Hz
_WAVEFORM_RATE = 8000  # Hz, at which a file that goes in as it is gets decoded for its waveform
_LEVELS_A_SECOND = 100  # of the waveform; it divides both rates

# Each of the page's scripts uses only those before it.
_SCRIPTS = (
    "song",
    "chords",
    "symbols",
    "beats",
    "labels",
    "view",
    "sound",
    "waveform",
    "timeline",
    "sheet",
    "controls",
    "page",
)

_CANDIDATES = 5  # chords for each step
_FRAMES_A_STEP = 3
_FRAMES_AT_ONCE = 2048 * _FRAMES_A_STEP  # bounds the memory that a long recording takes
_TEMPERING = 0.3  # the power of the posteriors; the HMM is too sure of itself for its second choice to show


class Candidates(NamedTuple):
    """A model's likeliest chords, step by step through a song.

    Attributes:
        labels: The chords of the model's vocabulary.
        start: When the first step begins, in seconds.
        step: The length of a step, in seconds.
        best: For each step, the indices in ``labels`` of its likeliest chords, with the best first.
        percent: For each of those, its share of the step's tempered posterior.
        duration: The length of the recording, in seconds.
    """

    labels: list[str]
    start: float
    step: float
    best: list[list[int]]
    percent: list[list[int]]
    duration: float


class _EmbeddedAudio(NamedTuple):
    """The attributes of the page's audio element, and the waveform as page/song.js describes it."""

    attributes: str
    waveform: dict[str, object] | None


def _playable_type(path: Path) -> str | None:
    """The media type of a file that can go into a page as it is, or None."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(4)
    return next((media_type for mark, media_type in _PLAYABLE.items() if start.startswith(mark)), None)


def for_playback(path: Path) -> Recording:
    """A recording that keeps, from the decoding for its analysis, the samples that the page will need."""
    return Recording(path, keep=[_WAVEFORM_RATE if _playable_type(path) else _MP3_RATE])


def waveform_levels(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The root mean square (N,) of each 10 ms of mono ``samples``, as bytes in which the loudest is 255.

    Peaks would show less, since in a mastered recording nearly all of them are at full scale. ``sample_rate`` is in
    Hz and a multiple of 100. Samples after the last whole 10 ms are left out.
    """
    step = sample_rate // _LEVELS_A_SECOND
    count = len(samples) // step
    blocks = samples[: count * step].reshape(count, step)
    levels = np.sqrt(np.einsum("ij,ij->i", blocks, blocks) / step)  # einsum makes no copy of a long recording

    loudest = levels.max(initial=1e-6)  # so that silence stays 0
    return np.rint(255 * levels / loudest).astype(np.uint8)


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _embedded_audio(recording: Recording) -> _EmbeddedAudio:
    media_type = _playable_type(recording.path) if recording.path else None
    sample_rate = _WAVEFORM_RATE if media_type else _MP3_RATE
    samples = recording.samples(sample_rate)

    if recording.path and media_type:
        content = recording.path.read_bytes()
    else:
        buffer = io.BytesIO()
        soundfile.write(buffer, samples.clip(-1, 1), sample_rate, format="MP3")
        content = buffer.getvalue()
        media_type = "audio/mpeg"

    levels = waveform_levels(samples, sample_rate)
    return _EmbeddedAudio(
        attributes=f'src="data:{media_type};base64,{_base64(content)}" controls',
        waveform={"step": 1 / _LEVELS_A_SECOND, "levels": _base64(levels.tobytes())},
    )


def candidates(posterior: np.ndarray, labels: Sequence[str], hop: float, start: float, duration: float) -> Candidates:
    """Find the likeliest chords from a model's ``posterior`` (T, C) over its C ``labels``.

    The frames are ``hop`` seconds apart, the first is centred on ``start``, and the recording lasts ``duration``.
    """
    best: list[list[int]] = []
    percent: list[list[int]] = []
    for first in range(0, len(posterior), _FRAMES_AT_ONCE):
        tempered = posterior[first : first + _FRAMES_AT_ONCE] ** _TEMPERING
        step_sums = np.add.reduceat(tempered, np.arange(0, len(tempered), _FRAMES_A_STEP))
        likeliest = np.argsort(-step_sums, 1)[:, :_CANDIDATES]
        shares = np.take_along_axis(step_sums, likeliest, 1) / step_sums.sum(1, keepdims=True).clip(1e-30)

        best += likeliest.tolist()
        percent += np.rint(100 * shares).astype(int).tolist()

    return Candidates(
        labels=list(labels),
        start=start - hop / 2,
        step=_FRAMES_A_STEP * hop,
        best=best,
        percent=percent,
        duration=duration,
    )


def _storage_id(result: Result) -> str:
    """The name under which a browser keeps the page's edits. Other chords for the same song get another name."""
    identity = result.name + format_lab(result.segments)
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _time_in_words(result: Result) -> str:
    if result.beats is None or result.beats.downbeat is None:
        return "free time"
    return f"{metre_of(result)}, {tempo(result.beats):.0f} beats a minute"


def _symbol_suffixes(labels: Iterable[str]) -> dict[str, str]:
    """What follows the root in a symbol, as ``m7`` for ``:min7``, for each shorthand and each label's quality."""
    qualities = {f":{name}" for name in SHORTHANDS}
    for label in labels:
        _, rest = split_root(label)
        if rest.startswith(":"):
            qualities.add(rest.partition("/")[0])
    return {quality: to_symbol(f"C{quality}").removeprefix("C") for quality in sorted(qualities)}


def _song(result: Result, found: Candidates | None, transpose: int) -> dict[str, object]:
    """What the page's scripts are given. page/song.js describes each field."""
    labels = [segment.label for segment in result.segments] + (found.labels if found else [])
    return {
        "name": result.name,
        "id": _storage_id(result),
        "key": result.key._asdict() if result.key else None,
        "time": _time_in_words(result),
        "duration": found.duration if found else 0,
        "tuning": result.tuning or 440,
        "transpose": transpose,
        "segments": [{field: row[field] for field in Segment._fields} for row in result.rows()],
        "beats": result.beat_rows(),
        "sections": [section._asdict() for section in result.sections or []],
        "candidates": found._asdict() if found else None,
        "shorthands": SHORTHANDS,
        "suffixes": _symbol_suffixes(labels),
    }


def _page_file(name: str) -> str:
    return (resources.files("chordnet.io.output") / "page" / name).read_text("utf-8")


def as_html(
    result: Result, audio: Recording | Path | None, found: Candidates | None = None, *, transpose: int = 0
) -> str:
    """One HTML file that holds the song, and on which its chords are checked and corrected.

    Args:
        result: The chords, with whatever else is known of the song.
        audio: The song. With None or a chroma file, the page has no sound.
        found: The model's likeliest chords, which the page offers as corrections.
        transpose: The semitones by which the page first moves what it shows. It always saves chords as they sound.
    """
    recording = Recording(audio) if isinstance(audio, Path) else audio
    if recording is None or recording.is_chroma:
        embedded = _EmbeddedAudio(attributes="hidden", waveform=None)
    else:
        embedded = _embedded_audio(recording)

    song = json.dumps(_song(result, found, transpose) | {"waveform": embedded.waveform}, separators=(",", ":"))
    return Template(_page_file("page.html")).substitute(
        name=html.escape(result.name),
        audio=embedded.attributes,
        song=song.replace("<", "\\u003c"),  # so that no name can end the element that holds it
        style=_page_file("page.css"),
        script="\n".join(_page_file(f"{name}.js") for name in _SCRIPTS),
    )
