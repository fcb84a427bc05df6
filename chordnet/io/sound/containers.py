"""What the first and last bytes of an audio file tell, without decoding it."""

from __future__ import annotations

import os
import re
from pathlib import Path

_SIGNATURE = re.compile(  # the first bytes of a file, such as b"RIFF\x24\x08\x00\x00WAVE"
    rb"""
      (RIFF|RF64) .... (WAVE|AVI[ ])
    | riff\x2e                           # Wave64
    | FORM .... AIF                      # AIFF and AIFC
    | ID3                                # a tag, usually before MP3
    | \xff [\xf1\xf2\xf3\xf9-\xfd]       # a bare frame of MPEG audio or AAC
    | fLaC | OggS | caff | \.snd         # FLAC, Ogg, CAF, AU
    | wvpk | MAC[ ] | TTA1 | tBaK        # WavPack, Monkey's Audio, True Audio, TAK
    | MPCK | \#!AMR | DSD[ ] | FLV\x01   # Musepack, AMR, DSF, Flash video
    | \x1aE\xdf\xa3                      # Matroska and WebM
    | 0&\xb2u                            # ASF, which holds WMA
    | \x0b\x77                           # AC-3
    | \x00\x00\x01\xba                   # an MPEG program stream
    | .... ftyp (?! hei|mif|avi|crx )    # MP4 and its kin, but not the pictures that use the same container
    """,
    re.VERBOSE | re.DOTALL,
)
_SIGNATURE_BYTES = 16

_ID3V2_HEADER_BYTES = 10
_FRAME_COUNT_HEADER = re.compile(b"Xing|Info|VBRI")
_FRAME_COUNT_REACH = 200  # bytes of the first frame, within which that header begins

_ID3V1_BYTES = 128
_APE_FOOTER_BYTES = 32
_LYRICS3_END = re.compile(rb"(?P<length>\d{6})LYRICS200\Z")


def looks_like_audio(path: Path) -> bool:
    """Whether a file begins as a known audio or video format does. One that cannot be read does not."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return bool(_SIGNATURE.match(file.read(_SIGNATURE_BYTES)))
    except OSError:
        return False


def _opening_tag_bytes(header: bytes) -> int:
    """The size of the ID3v2 tag that begins with these ten bytes, or 0 if they are no tag."""
    if not header.startswith(b"ID3"):
        return 0

    length = 0
    for byte in header[6:]:  # the last four give the length after the header, with seven bits in each
        length = (length << 7) + byte
    return _ID3V2_HEADER_BYTES + length


def states_its_length(path: Path) -> bool:
    """Whether an MP3 has a header with its frame count. Without one, decoders guess from the first frame."""
    with path.open("rb") as file:
        first_frame = _opening_tag_bytes(file.read(_ID3V2_HEADER_BYTES))
        file.seek(first_frame)
        return bool(_FRAME_COUNT_HEADER.search(file.read(_FRAME_COUNT_REACH)))


def _last_tag_bytes(tail: bytes) -> int:
    """The size of the tag that ends with these 128 bytes, or 0 if they end no tag."""
    footer = tail[-_APE_FOOTER_BYTES:]
    if footer.startswith(b"APETAGEX"):
        length = int.from_bytes(footer[12:16], "little")
        has_header = footer[23] & 0x80  # which is as long as the footer, and which the length leaves out
        return length + _APE_FOOTER_BYTES if has_header else length

    if lyrics := _LYRICS3_END.search(tail):
        return int(lyrics["length"]) + len(lyrics[0])
    return _ID3V1_BYTES if tail.startswith(b"TAG") else 0


def closing_tag_bytes(path: Path) -> int:
    """The bytes of ID3, APE and Lyrics3 tags at a file's end. One with a cover picture may be larger than the audio."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        audio_end = size
        while audio_end >= _ID3V1_BYTES:
            file.seek(audio_end - _ID3V1_BYTES)
            length = _last_tag_bytes(file.read(_ID3V1_BYTES))
            if not 0 < length <= audio_end:
                break
            audio_end -= length
    return size - audio_end
