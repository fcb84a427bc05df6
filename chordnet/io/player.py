"""The HTML result: one page that holds the audio and plays it under its chords."""

from __future__ import annotations

import base64
import html
import io
import json
from importlib import resources
from pathlib import Path
from string import Template

import soundfile

from chordnet.io.files import require_file
from chordnet.io.recording import Recording
from chordnet.io.results import Result

_AS_THEY_ARE = {b"ID3": "audio/mpeg", b"\xff\xfb": "audio/mpeg", b"OggS": "audio/ogg"}
_RATE = 32000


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


def as_html(result: Result, audio: Recording | Path | None) -> str:
    recording = Recording(audio) if isinstance(audio, Path) else audio
    return Template(resources.files("chordnet.io").joinpath("player.html").read_text("utf-8")).substitute(
        name=html.escape(result.name),
        key=html.escape(str(result.key or "none")),
        audio=f'src="{_audio_uri(recording)}" controls' if recording and not recording.is_chroma else "hidden",
        segments=json.dumps(result.rows()).replace("<", "\\u003c"),
    )
