"""The text of a sheet, in the code pages that older Russian and Japanese sheets are saved in as well."""

from __future__ import annotations

import re
from pathlib import Path

from chordnet.io.text import read_text

_JAPANESE = re.compile("[\u3000-\u30ff\uff01-\uff5e]")  # kana, and full-width letters and signs
_RUSSIAN_WORD = re.compile(r"(?<![A-Za-z])[А-Яа-яЁё][а-яё]{2,}(?![A-Za-z])")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")

# Each code page, and what much of a text in it consists of.
_CODE_PAGES = (("cp932", _JAPANESE), ("euc_jp", _JAPANESE), ("cp1251", _RUSSIAN_WORD), ("koi8_r", _RUSSIAN_WORD))
_LEAST_SHARE = 0.4  # of the characters beyond ASCII


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def read_sheet_text(path: Path) -> str:
    """Read a text file as ``read_text`` does, unless it makes Japanese or Russian words in one of their code pages.

    A label file needs no such care, but a sheet's headings and capo are in its own language.
    """
    text = read_text(path)
    data = path.read_bytes()
    if b"\0" in data or _decoded(data, "utf-8") is not None:
        return text

    for encoding, typical in _CODE_PAGES:
        candidate = _decoded(data, encoding)
        if candidate is None:
            continue
        typical_count = sum(map(len, typical.findall(candidate)))
        if typical_count > _LEAST_SHARE * len(_NOT_ASCII.findall(candidate)):
            return candidate.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text
