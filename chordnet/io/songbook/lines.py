"""One line of a chord sheet, judged by itself.

The reader of sheets has the whole sheet's evidence as well: see ``roles``.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from chordnet.io.songbook.words import Kind, Spelling, times_at_end, words_of

__all__ = ["Token", "is_chord_line", "strange_words", "times_at_end", "tokens_of"]

_LEFT_OUT = (Kind.REMARK, Kind.INSTRUCTION, Kind.FINGERING)
_STRANGE = (Kind.MISSPELT, Kind.BASS)
_IS_LAID_OUT = re.compile(r"\||\S(?:\s{3}|\t)\s*+\S")


class Token(NamedTuple):
    """``kind`` is chord, hold, same (for %), bar, open, close, times, ending or unknown.

    ``text`` is a chord's label, the number of times, or else the word as it is written.
    """

    kind: str
    text: str = ""


def tokens_of(line: str, notation: str) -> list[Token]:
    """Split a line into chords, signs and unknown words. Remarks in brackets and instructions are left out."""
    tokens = []
    for word in words_of(line, Spelling((notation,))):
        if word.kind in _STRANGE:
            tokens.append(Token("unknown", word.text))
        elif word.kind == Kind.HOLD:
            tokens.append(Token("hold"))
        elif word.kind not in _LEFT_OUT:
            tokens.append(Token(word.kind.value, word.value or word.text))
    return tokens


def strange_words(tokens: list[Token]) -> list[str]:
    """Return the words that are neither chords nor signs."""
    return [token.text for token in tokens if token.kind == "unknown"]


def is_chord_line(line: str, tokens: list[Token]) -> bool:
    """Whether chords are more than two thirds of the words, or half of them and set wide apart or in bars."""
    chord_count = sum(token.kind in ("chord", "same") for token in tokens)
    strange_count = len(strange_words(tokens))
    if chord_count > 2 * strange_count:
        return True
    return 0 < strange_count <= chord_count and bool(_IS_LAID_OUT.search(line))
