"""The capo of a sheet, from all that its lines say of one."""

from __future__ import annotations

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.errors import InputError
from chordnet.io.songbook import phrases
from chordnet.io.songbook.reading import Doubt, Topic

_HIGHEST_FRET = 12
_REACH = 60  # characters on either side of the word, within which the fret is sought
_MOST_WORDS_BETWEEN = 5

_LETTER = r"A-Za-zÀ-ÿА-Яа-яЁё"
_CAPO = re.compile(rf"(?i)(?<![{_LETTER}])(?<!\bda ){phrases.CAPO}(?![{_LETTER}])")  # "da capo" is a repeat
_WORD = re.compile(rf"\d+(?:-?[{_LETTER}ºª°]{{1,4}}(?![{_LETTER}]))?|[^\W\d]+")
_FILLER = re.compile(rf"(?i){phrases.CAPO_FILLER}")
_NO = re.compile(rf"(?i){phrases.NO}")
_ORDINALS = [re.compile(f"(?i){ordinal}") for ordinal in phrases.ORDINALS]
_NEXT_FIELD = re.compile(rf"(?i) {{2}}|\t|[|;]|(?<!\w)(?:{phrases.KEY}|{phrases.TUNING}|tempo|bpm|play)(?: ?[:=]| of)")
_SETTLE = "A line {{capo: {fret}}} confirms it, and {{capo: 0}} keeps the chords as they are written"


class Firmness(enum.IntEnum):
    """How clearly a line names a capo."""

    HEDGED = 0  # among other words: "capo 2 if you sing it high"
    PLAIN = 1
    DIRECTIVE = 2


class Mention(NamedTuple):
    """What one line says of a capo.

    Attributes:
        line: The line's number.
        fret: It is 0 for no capo, and None if it cannot be read.
        firmness: How clearly the line says so.
        rest: The line without the words about the capo.
    """

    line: int
    fret: int | None
    firmness: Firmness
    rest: str = ""


def _fret(word: str) -> int | None:
    if digits := re.match(r"\d{1,2}(?!\d)", word):
        return int(digits[0])
    return next((fret for fret, ordinal in enumerate(_ORDINALS, 1) if ordinal.fullmatch(word)), None)


def _nearest_fret(words: Sequence[re.Match[str]]) -> re.Match[str] | None:
    """A numeral in words counts only if nothing but fillers lead to it, since "I" and "one" have other uses."""
    is_direct = True
    for word in words[: _MOST_WORDS_BETWEEN + 1]:
        if _fret(word[0]) is not None and (is_direct or word[0][0].isdigit()):
            return word
        is_direct = is_direct and bool(_FILLER.fullmatch(word[0]))
    return None


def mention_in(number: int, line: str) -> Mention | None:
    """Return what the line of that ``number`` says of a capo, or None if it is about something else."""
    capo = _CAPO.search(line)
    if capo is None:
        return None

    # A header may hold several fields, and only the capo's own counts.
    start = max(0, capo.start() - _REACH)
    start = max([start, *(field.end() for field in _NEXT_FIELD.finditer(line, start, capo.start()))])
    value_start = len(line) - len(line[capo.end() :].lstrip(" \t:="))
    next_field = _NEXT_FIELD.search(line, value_start)
    end = min(capo.end() + _REACH, next_field.start() if next_field else len(line))
    start = max(start, line.rfind("(", start, capo.start()))

    before = list(_WORD.finditer(line, start, capo.start()))
    after = list(_WORD.finditer(line, capo.end(), end))
    fret = _nearest_fret(after) or _nearest_fret(before[::-1])
    others = [word[0] for word in before + after if word is not fret and not _CAPO.fullmatch(word[0])]

    is_denied = any(_NO.fullmatch(word[0]) for word in before[-2:])
    is_denied = is_denied or (fret is None and any(_NO.fullmatch(word[0]) for word in after[:2]))
    if is_denied:
        return Mention(number, 0, Firmness.HEDGED if fret else Firmness.PLAIN, line[:start] + line[end:])
    if fret is None:  # in Italian and Spanish, these words have other meanings
        is_about_a_capo = len(others) <= 2 or bool(re.search(r"(?i)fret|trast|лад|:", line[start:end]))
        return Mention(number, None, Firmness.HEDGED, line) if is_about_a_capo else None

    is_negative = line[fret.start() - 2 : fret.start()] in (" -", ":-")
    is_plain = all(_FILLER.fullmatch(word) for word in others) and not is_negative
    if is_plain:
        return Mention(number, _fret(fret[0]), Firmness.PLAIN, line[:start] + line[end:])

    rest = line[: min(capo.start(), fret.start())] + line[max(capo.end(), fret.end()) :]
    return Mention(number, None if is_negative else _fret(fret[0]), Firmness.HEDGED, rest)


def _doubt_of_chosen(chosen: Mention, first_chords: int) -> list[Doubt]:
    if chosen.firmness == Firmness.HEDGED:
        reading = f"a capo on fret {chosen.fret}" if chosen.fret else "no capo"
        message = f"this is taken to mean {reading}. "
    elif chosen.line > first_chords and chosen.fret:
        message = f"the capo on fret {chosen.fret} is named after the first chords, and is applied to them all. "
    else:
        return []

    if chosen.firmness == Firmness.DIRECTIVE:
        advice = "Move it to the top to confirm that, or write {transpose: N} where the song changes key"
    elif chosen.fret:
        advice = _SETTLE.format(fret=chosen.fret)
    else:
        advice = "A line {capo: 0} confirms it, and {capo: N} puts one on fret N"
    return [Doubt(chosen.line, Topic.PITCH, message + advice)]


def choose_capo(mentions: Sequence[Mention], first_chords: int) -> tuple[int, list[Doubt]]:
    """Return the fret of the first of the clearest mentions, and the doubts that remain.

    ``first_chords`` is the number of the first line that has chords. A directive overrules all other words.
    """
    readable = [mention for mention in mentions if mention.fret is not None]
    chosen = max(readable, key=lambda mention: mention.firmness, default=None)
    fret = (chosen.fret or 0) if chosen else 0
    if chosen and fret > _HIGHEST_FRET:
        if chosen.firmness > Firmness.HEDGED:
            raise InputError(f"a capo on fret {fret} is not on a guitar")
        chosen = None
        fret = 0

    doubts = _doubt_of_chosen(chosen, first_chords) if chosen else []
    is_settled = chosen is not None and chosen.firmness == Firmness.DIRECTIVE
    for mention in mentions:
        if mention.fret == fret or (is_settled and mention.firmness < Firmness.DIRECTIVE):
            continue
        if chosen is None:
            message = "a capo is named, but its fret cannot be read, so none is applied. Write {capo: N}, or {capo: 0}"
        elif mention.fret is not None:
            message = (
                f"this differs from the capo on fret {fret}, which is applied throughout. One line "
                "{capo: N} at the top settles it, and {transpose: N} moves the chords that follow it"
            )
        else:
            continue
        doubts.append(Doubt(mention.line, Topic.PITCH, message))
    return fret, doubts
