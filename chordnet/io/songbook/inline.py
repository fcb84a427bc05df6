"""Chords in brackets among the lyrics, as ChordPro writes them: ``[C]some [G]words``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.io.songbook.markup import OTHER_BRACKETS
from chordnet.io.songbook.source import CHORD_OPENS, marked
from chordnet.io.songbook.words import (
    ANY_SPELLING,
    Certainty,
    Kind,
    Spelling,
    Word,
    chords_among,
    label_of,
    prose_among,
    words_of,
)

_BRACKETS = re.compile(r"\[([^\[\]⟦⟧]*)\]|⟦([^⟦⟧]*)⟧")
_SIGNS_AMONG_LYRICS = (Kind.OPEN, Kind.CLOSE)


class Inline(NamedTuple):
    """A line that has brackets.

    Attributes:
        words: All that is inside the brackets, and the music outside them, in order.
        lyrics: The text outside the brackets, if it is not music.
    """

    words: list[Word]
    lyrics: str


def _inside(text: str, spelling: Spelling) -> list[Word]:
    """In brackets, even ``Ah`` is a chord, and one short word that is none was meant as one."""
    if text.startswith("*"):  # an annotation
        return [Word(Kind.REMARK, f"({text[1:]})")]
    if label := label_of(text.strip(), spelling):
        return [Word(Kind.CHORD, text.strip(), label, Certainty.FIRM)]

    words = words_of(text, spelling)
    if len(prose_among(words)) > sum(word.is_firm for word in words) and len(words) > 1:
        return [Word(Kind.REMARK, f"({text})")]
    return [word._replace(certainty=Certainty.FIRM) for word in words]


def _is_music(outside: list[Word], is_glued: bool) -> bool:
    """ "[G]A" is a syllable under a chord, and "Am [F] F" is three chords."""
    chords = chords_among(outside)
    if prose_among(outside) or any(word.kind == Kind.REMARK for word in outside):
        return False
    if not chords:
        return True
    return not is_glued and any(chord.is_firm for chord in chords)


def inline_of(line: str, spelling: Spelling) -> Inline | None:
    """Read a line that has chords in square brackets or marked ones. Return None if it has neither."""
    brackets = list(_BRACKETS.finditer(line))
    insides = [_inside(found[1] or found[2] or "", spelling) for found in brackets]
    if not any(word.kind in (Kind.CHORD, Kind.MISSPELT, Kind.BASS) for inside in insides for word in inside):
        return None

    starts = [0, *(found.end() for found in brackets)]
    ends = [*(found.start() for found in brackets), len(line)]
    texts = [line[start:end] for start, end in zip(starts, ends, strict=True)]
    outsides = [words_of(text, spelling) for text in texts]

    is_glued = any(text[:1].isalpha() for text in texts[1:])
    is_music = _is_music([word for outside in outsides for word in outside], is_glued)
    words = []
    for outside, inside in zip(outsides, [*insides, []], strict=True):
        words += [word for word in outside if is_music or word.kind in _SIGNS_AMONG_LYRICS]
        words += inside
    return Inline(words, "" if is_music else "".join(texts))


def _is_chord(text: str) -> bool:
    return not text[:1].islower() and label_of(text, ANY_SPELLING) is not None


def with_other_brackets_marked(bodies: Sequence[str]) -> list[str]:
    """Mark the chords in round or other brackets, if the whole sheet shows that it writes its chords so.

    It does if most of its chords are in such brackets, or if several of them touch the syllable that follows.
    """
    plain_count = 0
    for body in bodies:
        words = words_of(body, ANY_SPELLING)
        plain_count += 0 if prose_among(words) else len(chords_among(words))
        plain_count += body.count(CHORD_OPENS) + len(re.findall(r"\[[A-H]", body))

    bodies = list(bodies)
    for brackets in OTHER_BRACKETS:
        count = 0
        glued_count = 0
        for body in bodies:
            found = [match for match in brackets.finditer(body) if _is_chord(match[1])]
            if found and (brackets is not OTHER_BRACKETS[0] or prose_among(words_of(body, ANY_SPELLING))):
                count += len(found)
                glued_count += sum(body[match.end() : match.end() + 1].isalpha() for match in found)

        if count >= max(2, plain_count) or glued_count >= 2:
            bodies = [brackets.sub(_marked_if_chord, body) for body in bodies]
    return bodies


def _marked_if_chord(found: re.Match[str]) -> str:
    words = words_of(found[1], ANY_SPELLING)
    is_chord_like = bool(words) and not prose_among(words) and words[0].kind in (Kind.CHORD, Kind.MISSPELT)
    return marked(found[1]) if is_chord_like and not found[1][0].islower() else found[0]
