"""What the first and last bytes of an audio file tell, without decoding it."""

from __future__ import annotations

import os
import re
from pathlib import Path

_MARKS = re.compile(
    rb"(RIFF|RF64)....(WAVE|AVI )|FORM....AIF|ID3|fLaC|OggS|wvpk|MAC |TTA1|tBaK|MPCK|caff|\.snd|#!AMR|DSD "
    rb"|FLV\x01|riff\x2e"
    rb"|\x1aE\xdf\xa3|0&\xb2u|\x0b\x77|\x00\x00\x01\xba|\xff[\xf1\xf2\xf3\xf9-\xfd]|....ftyp(?!hei|mif|avi|crx)",
    re.S,
)
_ID3V1, _APE_FOOTER = 128, 32  # bytes


def looks_like_audio(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return bool(_MARKS.match(file.read(16)))
    except OSError:
        return False


def states_its_length(path: Path) -> bool:
    """Whether an MP3 has a header with its frame count. Without one, decoders guess from the first frame."""
    with path.open("rb") as file:
        tag = file.read(10)
        file.seek(10 + sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1])) if tag[:3] == b"ID3" else 0)
        return bool(re.search(b"Xing|Info|VBRI", file.read(200)))


def closing_tag_bytes(path: Path) -> int:
    """The size of the ID3, APE and Lyrics3 tags at the end. One with a cover picture may be larger than the audio."""
    with path.open("rb") as file:
        end = size = file.seek(0, os.SEEK_END)
        while end >= _ID3V1:
            file.seek(end - _ID3V1)
            last = file.read(_ID3V1)
            if (footer := last[-_APE_FOOTER:]).startswith(b"APETAGEX"):
                length = int.from_bytes(footer[12:16], "little") + (_APE_FOOTER if footer[23] & 0x80 else 0)
            elif lyrics := re.search(rb"(\d{6})LYRICS200\Z", last):
                length = int(lyrics[1]) + len(lyrics[0])
            else:
                length = _ID3V1 if last.startswith(b"TAG") else 0
            if not 0 < length <= end:
                break
            end -= length
    return size - end
