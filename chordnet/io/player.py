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

from chordnet.io.audio import read_audio
from chordnet.io.results import Result

_AS_THEY_ARE = {b"ID3": "audio/mpeg", b"\xff\xfb": "audio/mpeg", b"OggS": "audio/ogg"}
_RATE = 32000


def _audio_uri(path: Path) -> str:
    """MP3 and Ogg go in as they are; anything else is larger or less widely played, and becomes mono MP3."""
    with path.open("rb") as file:
        start = file.read(4)
    kind = next((kind for mark, kind in _AS_THEY_ARE.items() if start.startswith(mark)), None)
    if kind:
        data = path.read_bytes()
    else:
        buffer = io.BytesIO()
        soundfile.write(buffer, read_audio(path, _RATE).clip(-1, 1), _RATE, format="MP3")
        data, kind = buffer.getvalue(), "audio/mpeg"
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def as_html(result: Result, audio: Path | None) -> str:
    return Template(resources.files("chordnet.io").joinpath("player.html").read_text("utf-8")).substitute(
        name=html.escape(result.name),
        key=html.escape(str(result.key or "none")),
        audio=f'src="{_audio_uri(audio)}" controls' if audio else "hidden",
        segments=json.dumps(result.rows()).replace("<", "\\u003c"),
    )
