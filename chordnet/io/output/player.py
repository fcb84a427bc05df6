"""The HTML result: one page that holds the audio, and on which its chords are checked and corrected."""

from __future__ import annotations

import base64
import hashlib
import html
import io
import json
from collections.abc import Sequence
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
from chordnet.theory.symbols import to_symbol

_AS_THEY_ARE = {b"ID3": "audio/mpeg", b"\xff\xfb": "audio/mpeg", b"OggS": "audio/ogg"}
_RATE = 32000
_SCRIPTS = ("chords", "labels", "sound", "timeline", "sheet", "page")  # each uses those before it
_CANDIDATES, _FRAMES_A_STEP, _STEPS_AT_ONCE, _TEMPER = 5, 3, 2048, 0.3


class Candidates(NamedTuple):
    """For each ``step`` in seconds from ``start``, the ``best`` of the model's ``labels`` and their ``percent``."""

    labels: list[str]
    start: float
    step: float
    best: list[list[int]]
    percent: list[list[int]]
    duration: float


def _playable_type(path: Path) -> str | None:
    """MP3 and Ogg go in as they are; anything else is larger or less widely played, and becomes mono MP3."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(4)
    return next((kind for mark, kind in _AS_THEY_ARE.items() if start.startswith(mark)), None)


def for_playback(path: Path) -> Recording:
    """A recording that keeps, from the decoding for its analysis, the samples that the page will need."""
    return Recording(path, keep=[] if _playable_type(path) else [_RATE])


def _audio_uri(recording: Recording) -> str:
    if recording.path and (kind := _playable_type(recording.path)):
        data = recording.path.read_bytes()
    else:
        buffer = io.BytesIO()
        soundfile.write(buffer, recording.samples(_RATE).clip(-1, 1), _RATE, format="MP3")
        data, kind = buffer.getvalue(), "audio/mpeg"
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def candidates(posterior: np.ndarray, labels: Sequence[str], hop: float, start: float, duration: float) -> Candidates:
    """From the model's posteriors (T, C), on frames ``hop`` seconds apart."""
    best, shares = [], []
    for first in range(0, len(posterior), _FRAMES_A_STEP * _STEPS_AT_ONCE):
        # The HMM is too sure of itself for its second choice to show.
        tempered = posterior[first : first + _FRAMES_A_STEP * _STEPS_AT_ONCE] ** _TEMPER
        sums = np.add.reduceat(tempered, np.arange(0, len(tempered), _FRAMES_A_STEP))
        best.append(np.argsort(-sums, 1)[:, :_CANDIDATES])
        shares.append(np.take_along_axis(sums, best[-1], 1) / sums.sum(1, keepdims=True).clip(1e-30))
    percent = np.rint(100 * np.concatenate(shares)).astype(int).tolist()
    return Candidates(
        list(labels), start - hop / 2, _FRAMES_A_STEP * hop, np.concatenate(best).tolist(), percent, duration
    )


def _song(result: Result, found: Candidates | None, transpose: int) -> dict[str, object]:
    """What the page's script is given."""
    has_bars = result.beats is not None and result.beats.downbeat is not None
    labels = {segment.label for segment in result.segments} | set(found.labels if found else ())
    qualities = {split_root(label)[1].partition("/")[0] for label in labels} | {f":{name}" for name in SHORTHANDS}
    return {
        "name": result.name,
        "id": hashlib.sha256((result.name + format_lab(result.segments)).encode()).hexdigest()[:16],
        "key": result.key and {"tonic": result.key.tonic, "minor": result.key.minor},
        "time": f"{metre_of(result)}, {tempo(result.beats):.0f} beats a minute"
        if result.beats and has_bars
        else "free time",
        "duration": found.duration if found else 0,
        "tuning": result.tuning or 440,
        "transpose": transpose,
        "segments": [{key: row[key] for key in ("start", "end", "label", "confidence")} for row in result.rows()],
        "beats": result.beat_rows(),
        "sections": [section._asdict() for section in result.sections or []],
        "candidates": found and found._asdict(),
        "shorthands": SHORTHANDS,
        "suffixes": {quality: to_symbol(f"C{quality}")[1:] for quality in sorted(qualities) if quality[:1] == ":"},
    }


def as_html(
    result: Result, audio: Recording | Path | None, found: Candidates | None = None, *, transpose: int = 0
) -> str:
    """``transpose`` is how the page first shows the chords; it always saves them as they sound."""
    recording, folder = (
        Recording(audio) if isinstance(audio, Path) else audio,
        resources.files("chordnet.io.output") / "page",
    )
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        name=html.escape(result.name),
        audio=f'src="{_audio_uri(recording)}" controls' if recording and not recording.is_chroma else "hidden",
        song=json.dumps(_song(result, found, transpose), separators=(",", ":")).replace("<", "\\u003c"),
        style=(folder / "page.css").read_text("utf-8"),
        script="\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS),
    )
