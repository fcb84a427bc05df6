"""What a line looks like by itself: chords, prose, or something that only the rest of the sheet can decide."""

from __future__ import annotations

import enum
import itertools

from chordnet.io.songbook.words import (
    BAR_LINES,
    PROSE,
    WIDE_GAP,
    Certainty,
    Kind,
    Word,
    chords_among,
    is_laid_out,
    prose_among,
)

_EXCLAMATIONS = ("ah", "eh")  # also half-diminished chords
_SHORT_REMARK = 3  # words
_NOTHING = Word(Kind.UNKNOWN, gap=WIDE_GAP)  # what follows the last word


class Shape(enum.Enum):
    """The look of a line."""

    CHORDS = enum.auto()  # perhaps with a remark
    WORDLIKE = enum.auto()  # every word is a chord and also a word: "A", "La La"
    LED = enum.auto()  # one chord, and then words: "G slowly", "A     long way"
    BESIDE = enum.auto()  # words, and then chords
    INLINE = enum.auto()  # chords in brackets among words
    BRACKETS = enum.auto()  # chords in brackets, and no words
    SIGNS = enum.auto()  # bar lines or a count, and no chords
    PROSE = enum.auto()


def _with_following(words: list[Word]) -> list[tuple[Word, Word]]:
    return list(itertools.pairwise([*words, _NOTHING]))


def _is_initial(words: list[Word], place: int) -> bool:
    """As in "B. King"."""
    signs = [word.text for word in words[place + 1 : place + 3]]
    return len(words[place].text) == 1 and len(signs) == 2 and signs[0] == "." and signs[1] != "."


def without_unlikely_chords(words: list[Word]) -> list[Word]:
    """Turn the symbols that are more often words into words, unless they stand in bars or among chords alone.

    The other way round, ``Am`` is no word where the prose is in another alphabet.
    """
    prose = prose_among(words)
    if not prose and any(word.kind in BAR_LINES for word in words):
        return words

    usual = [chord for chord in chords_among(words) if chord.certainty > Certainty.RARE]
    is_among_chords = not prose and (any(chord.is_firm for chord in usual) or len(usual) > 1)
    letters = [letter for word in prose for letter in word.text if letter.isalpha()]
    is_other_alphabet = bool(letters) and min(letters) >= "\u0370"  # where Greek begins

    result = []
    for place, word in enumerate(words):
        is_rare = word.certainty == Certainty.RARE and (not is_among_chords or word.text.lower() in _EXCLAMATIONS)
        if word.kind != Kind.CHORD:
            result.append(word)
        elif is_rare or (prose and _is_initial(words, place)):
            result.append(Word(Kind.UNKNOWN, word.text, gap=word.gap))
        elif is_other_alphabet and len(word.text) > 1:
            result.append(word._replace(certainty=Certainty.FIRM))
        else:
            result.append(word)
    return result


def _is_unspeakable(first: Word, second: Word) -> bool:
    """Each of "Am Em" is a word somewhere, but the two together are not."""
    are_chords = first.kind == Kind.CHORD and second.kind == Kind.CHORD
    return are_chords and first.text[0].isupper() and second.text in ("Am", "Em")


def standing_as_chords(words: list[Word]) -> list[str]:
    """Return the wordlike chords that stand as no word does: set wide apart, or in a pair such as ``Am Em``."""
    found = []
    for place, (word, following) in enumerate(_with_following(words)):
        is_apart = place > 0 and word.gap >= WIDE_GAP and following.gap >= WIDE_GAP
        if _is_unspeakable(word, following):
            found += [chord.text for chord in (word, following) if not chord.is_firm]
        elif is_apart and word.kind == Kind.CHORD and not word.is_firm and not word.text.islower():
            found.append(word.text)
    return found


def start_of_tail(words: list[Word]) -> int:
    """Return the place after the last word of prose. A wordlike chord between that and a wide gap is prose too."""
    start = max((place + 1 for place, word in enumerate(words) if word.kind in PROSE), default=0)
    for place in range(start, len(words)):
        if words[place].gap >= WIDE_GAP:
            return place
        if words[place].is_firm:
            break
    return start


def _is_run_of_chords(words: list[Word], is_set_apart: bool) -> bool:
    """Words that follow each other are surely chords, given two of: a firm one, more than one, a gap beside them."""
    symbols = [word for word in words if word.kind in (Kind.CHORD, Kind.MISSPELT)]
    has_firm = any(word.is_firm or _is_unspeakable(word, following) for word, following in _with_following(symbols))
    has_several = len(symbols) > 1 and not all(word.text.islower() for word in symbols)
    return has_firm + has_several + is_set_apart >= 2


def _run_from(words: list[Word], start: int) -> list[Word]:
    return list(itertools.takewhile(lambda word: word.kind not in PROSE, words[start:]))


def _has_chords_beside(words: list[Word]) -> bool:
    """All the firm chords are in a run at the end, and more than a label comes before them."""
    start = start_of_tail(words)
    tail = words[start:]
    if not tail or any(word.is_firm for word in words[:start]):
        return False
    is_set_apart = tail[0].gap >= WIDE_GAP
    return _is_run_of_chords(tail, is_set_apart) and (is_set_apart or len(prose_among(words)) > 1)


def _is_mostly_chords(words: list[Word]) -> bool:
    chord_count = len(chords_among(words))
    prose_count = len(prose_among(words))
    if not any(word.is_firm for word in words):
        return False
    if any(word.is_firm and min(word.gap, following.gap) >= WIDE_GAP for word, following in _with_following(words)):
        return True
    return chord_count > prose_count or (chord_count == prose_count and is_laid_out(words[1:]))


def _shape_among_prose(words: list[Word], follows_heading: bool) -> Shape:
    prose = prose_among(words)
    head = _run_from(words, 0)
    is_head_apart = is_laid_out(words[1 : len(head) + 1])
    if _is_run_of_chords(head, is_head_apart or follows_heading):
        return Shape.CHORDS
    if chords_among(head) and any(word.kind in BAR_LINES for word in head):
        return Shape.CHORDS
    if follows_heading and any(word.is_firm for word in words):
        return Shape.CHORDS
    if any(word.is_firm for word in head) and all(word.kind == Kind.INSTRUCTION for word in prose):
        return Shape.CHORDS

    if _has_chords_beside(words):
        return Shape.BESIDE
    is_labelled_run = not head and _is_run_of_chords(_run_from(words, 1), is_set_apart=False)
    if is_labelled_run or _is_mostly_chords(words):
        return Shape.CHORDS

    first = words[0]
    if first.is_firm and len(prose) <= _SHORT_REMARK:
        return Shape.LED
    if first.kind == Kind.CHORD and is_head_apart and first.text[0].isupper():
        return Shape.LED
    return Shape.PROSE


def shape_of(words: list[Word], follows_heading: bool = False) -> Shape:
    """Return the shape of a line that has no chords in brackets. After a heading, chords are what one expects."""
    if prose_among(words):
        return _shape_among_prose(words, follows_heading)

    has_bars = any(word.kind in BAR_LINES for word in words)
    if any(word.is_firm or word.kind in (Kind.MISSPELT, Kind.BASS, Kind.SAME) for word in words):
        return Shape.CHORDS
    if chords_among(words):
        return Shape.CHORDS if has_bars else Shape.WORDLIKE
    if has_bars or any(word.kind == Kind.TIMES for word in words):
        return Shape.SIGNS
    return Shape.PROSE
