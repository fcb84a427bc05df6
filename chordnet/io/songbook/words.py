"""The words of a line: chords, bar lines, repeat signs, and whatever else stands among them.

Nothing here decides whether a line holds chords. ``Am`` is a chord to this module, even in "Am I late".
"""

from __future__ import annotations

import enum
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from chordnet.io.songbook import phrases
from chordnet.theory import chords
from chordnet.theory.symbols import read_symbol

WIDE_GAP = 3  # this many spaces set two words apart, as prose does not
_LONGEST_SYMBOL = 60  # characters
_LONGEST_COUNT = 30  # characters, as in "(repeat 2 times)"


class Kind(enum.StrEnum):
    """What a word is."""

    CHORD = "chord"
    BASS = "bass"  # /B: the last chord over another note
    HOLD = "hold"  # a slash or a dot: one more beat
    SAME = "same"  # %: the last bar again
    BAR = "bar"
    OPEN = "open"
    CLOSE = "close"
    TIMES = "times"
    ENDING = "ending"
    FINGERING = "fingering"
    MISSPELT = "misspelt"  # it looks like a chord, and is none
    REMARK = "remark"  # words in round brackets
    INSTRUCTION = "instruction"
    UNKNOWN = "unknown"


BAR_LINES = (Kind.BAR, Kind.OPEN, Kind.CLOSE)
PROSE = (Kind.UNKNOWN, Kind.INSTRUCTION)


class Certainty(enum.IntEnum):
    """How surely a symbol is a chord, when nothing is known of its line."""

    RARE = 0  # more often a word than a chord: Go, Ah, Am!
    WORDLIKE = 1  # a usual chord that is also a word: A, Am, Es, La
    FIRM = 2


class Word(NamedTuple):
    """A word or sign.

    Attributes:
        kind: What it is.
        text: As it is written.
        value: A chord's label, a bass note, or the number of times.
        certainty: Of a chord.
        gap: The spaces before it.
    """

    kind: Kind
    text: str = ""
    value: str = ""
    certainty: Certainty = Certainty.RARE
    gap: int = 0

    @property
    def is_firm(self) -> bool:
        """Whether it is a chord that could not be a word."""
        return self.kind == Kind.CHORD and self.certainty == Certainty.FIRM


class Spelling(NamedTuple):
    """How a sheet writes its chords.

    Attributes:
        notations: Each is tried in turn. There is one, once the sheet's is known.
        small_letters: What a small letter such as ``a`` is: ``minor``, ``major``, or None for no chord.
    """

    notations: tuple[str, ...]
    small_letters: str | None = None


ANY_SPELLING = Spelling(("english", "german", "solfege", "brazilian"), "major")

_COUNT = (
    r"(?:(?:repeat|play) )?"
    rf"(?:[x×х] ?\d\d?|\d\d? ?[x×х]|(?:[2-9]|1\d) ?{phrases.TIMES}|{phrases.TWICE})"  # "1 time" may mean the first
)
_TIMES = rf"(?i:[(\[]?{_COUNT}[)\]]?)"
_TIMES_AT_END = re.compile(rf"(?<![^\s\]⟧):}}|/]){_TIMES}$|(?=[(\[×]){_TIMES}$")
_FRET = r"(?:[xX]|[12]?\d)"
FINGERING = rf"(?<![\w/#])(?:[xXoO\d]{{6}}|{_FRET}(?:[- .,]{_FRET}){{5}})(?!\w)"
_ASIAN = "\u3040-\u30fa\u30fc-\u30ff\u3400-\u9fff\uac00-\ud7af"  # these scripts put no space before a chord
_PIECE = re.compile(
    r"(?P<close>:\|{1,2}\]?(?!:)|𝄇)"
    r"|(?P<close_and_open>:\|{0,2}:)"
    r"|(?P<open>\[?\|{1,2}:|𝄆)"
    r"|(?P<bar>\|{1,2}[.\]]?(?![.])|\|)"
    rf"|(?P<fingering>[(\[]?{FINGERING}[)\]]?)"
    rf"|(?P<times>{_TIMES}(?!\w))"
    r"|(?P<ending>(?:(?<=\|)[1-9](?:,[1-9]){0,8}\.?|\[[1-9](?:,[1-9]){0,8}[.\]]{0,2}"
    r"|[1-9](?:\.?,[1-9]){0,8}\.|\([1-9]\.?\))(?![\d/:]))"
    r"|(?P<brackets>(?<!\S)\([^()|]*\)(?![^\s,;|]))"
    rf"|(?P<word>[{_ASIAN}]+|(?:\([^()|\s]*\)|(?!:\|)[^\s,;|}}𝄆𝄇{_ASIAN}])+)"
)

# A chord that is written in several words: "A minor", "G on B".
_SPACED_SUFFIX = re.compile(
    r"(?<!\S)((?:[A-H]|DO|RE|MI|FA|SOL|LA|SI|Do|Re|Mi|Fa|Sol|La|Si)[b#]?m?7?) "
    r"((?:m|min|maj|dim|aug|sus|add)\d{0,2}|minor|major|7(?!\s*[x×])|on(?= [A-H][b#]?(?!\S)))(?!\S)"
)
_SPACED_BASS = re.compile(r"(?<=[A-H\dmb#]on) (?=[A-H][b#]?(?!\S))")

_DECORATION = re.compile(
    r"\(?\d+/\d+\)?|\d+:\d\d|[-–—>→⇒~〜*_=+:(){}\[\]!↓↑・•·…\\'\"]+|(?i:d\.?[cs]\.?|al|fine|coda|segno|to)|[𝄋𝄌]"
)
_INSTRUCTION = re.compile(rf"(?i)\(?{phrases.INSTRUCTION}\d?\W*")
_SAME = ("%", "%%", "𝄎", "./.")
_JOINERS = (
    re.compile(r"[-–—>→⇒~〜_・…]+"),  # C-G-Am
    re.compile(r"(?<=[/.])(?=[A-Z])"),  # C///G///
    re.compile(r"(?<=[\dm#])(?=[A-H])"),  # Am7G, where a space was lost
)
_CHORD_AND_BRACKETS = re.compile(r"([^()]+(?:\([^()]*\))??)(\([^()]+\))")
_LOOK_ALIKES = str.maketrans("АВСЕН", "ABCEH")  # from Cyrillic
_SMALL_LOOK_ALIKES = str.maketrans("м", "m")

_ROOT = r"(?:do|dó|re|ré|mi|fa|fá|sol|la|lá|si|[a-g]is|[cdfg]es|[ae]s|[a-h])"
_STATES_ITS_THIRD = re.compile(rf"{_ROOT}[b#]?(?:m|-|dim|sus|aug|add|°)")
_USUAL_IN_LETTERS = re.compile(
    rf"(?i:{_ROOT}b?(?:m|min|maj|dim|aug|sus|alt|dur|moll|minor|major)?(?:on[a-h]b?)?|[a-h]b?mi|[a-g]ismi|nc)"
)
_ALSO_WORDS = frozenset(
    {"a", "e", "am", "em", "ab", "ami", "emi", "amin", "emin", "as", "es", "des", "dis", "ais", "eis", "asm", "adur"}
    | {"do", "re", "mi", "fa", "sol", "la", "si", "dó", "ré", "fá", "lá", "dom", "rem", "mim", "lam", "sim", "lab"}
)
_NEVER_CHORDS = frozenset({"x", "n", "none", "silence", "solo", "nochord"})
_LOOKS_LIKE_A_CHORD = re.compile(
    r"\(?(?:[A-H]|DO|RE|MI|FA|SOL|LA|SI|Do|Re|Mi|Fa|Sol|La|Si)"
    r"(?=.*(?:[\d#♯♭°º+Δ]|/[A-H]|maj|sus))"
    r"(?:maj|min|dim|aug|sus|add|[A-HM]|[a-z]{1,2}(?![a-z])|[bm]|[^\w\s]|[\dºΔ])++"
)


def times_at_end(line: str) -> tuple[str, int]:
    """Return a line without its closing ``x2``, and that number. It is 1 if there is none."""
    stripped = line.rstrip()
    found = _TIMES_AT_END.search(stripped, max(0, len(stripped) - _LONGEST_COUNT))
    if found is None:
        return line, 1
    return line[: found.start()], _count(found[0])


def _count(times: str) -> int:
    number = re.search(r"\d+", times)
    return max(1, int(number[0])) if number else 2


def is_small(symbol: str) -> bool:
    """Whether a chord begins with a small letter and does not say if it is major or minor, as ``a`` and ``e7``."""
    return symbol[:1].islower() and ":" not in symbol and not _STATES_ITS_THIRD.match(symbol)


def _label_in(symbol: str, notation: str, small_letters: str | None) -> str | None:
    if label := read_symbol(symbol, notation):
        return label
    if notation == "german" or not symbol[:1].islower():
        return None

    capital = re.sub(r"(?:^|(?<=/))\w", lambda letter: letter[0].upper(), symbol)
    if not is_small(symbol) or small_letters == "major":
        return read_symbol(capital, notation)
    if small_letters == "minor":
        return read_symbol(re.sub(rf"(?i)^{_ROOT}[b#]?", r"\g<0>m", capital), notation)
    return None


def in_latin_letters(symbol: str) -> str:
    """Replace the Cyrillic letters that look like the names of notes."""
    latin = symbol.translate(_LOOK_ALIKES)
    return latin.translate(_SMALL_LOOK_ALIKES) if symbol[:1].isascii() else latin


def label_of(symbol: str, spelling: Spelling) -> str | None:
    """Return the label of one bare symbol, or None if it is no chord in that spelling."""
    if symbol.lower() in _NEVER_CHORDS and symbol not in (chords.NO_CHORD, chords.UNKNOWN):
        return None

    latin = in_latin_letters(symbol)
    labels = (_label_in(latin, notation, spelling.small_letters) for notation in spelling.notations)
    return next(filter(None, labels), None)


def _certainty(symbol: str) -> Certainty:
    latin = in_latin_letters(symbol)
    if latin == "?":
        return Certainty.RARE
    if not latin.rstrip("-").isalpha():
        return Certainty.FIRM
    if not _USUAL_IN_LETTERS.fullmatch(latin.rstrip("-")):
        return Certainty.RARE

    is_in_two_cases = latin[:2].isupper() and latin[-1] == "m" and len(latin) > 2  # LAm
    is_a_word = latin.rstrip("-").lower() in _ALSO_WORDS and not is_in_two_cases
    is_cyrillic_letter = len(symbol) == 1 and not symbol.isascii()
    if is_a_word or is_cyrillic_letter or latin.islower():
        return Certainty.WORDLIKE
    return Certainty.FIRM


def _chord(text: str, spelling: Spelling) -> list[Word]:
    """One chord with what clings to it, as in C///, ^C, Am* and (C. It is empty if there is no chord."""
    if len(text) > _LONGEST_SYMBOL:
        return []

    without_holds = text.rstrip("/.…")
    bare = without_holds.removeprefix("^").rstrip("*~!?↓↑").strip("[]{}*")
    if bare.count("(") != bare.count(")"):
        bare = bare.removeprefix("(") if bare.count("(") > bare.count(")") else bare.removesuffix(")")
    elif bare.startswith("(") and bare.endswith(")"):
        bare = bare[1:-1]

    for symbol, holds in ((bare, text[len(without_holds) :]), (text, "")):
        if label := label_of(symbol, spelling):
            certainty = _certainty(symbol)
            is_the_verb = symbol == "Do" and spelling != ANY_SPELLING and label == "D:dim"
            if is_the_verb or (text.endswith(("!", "?")) and certainty < Certainty.FIRM):
                certainty = Certainty.RARE
            if label == chords.NO_CHORD and text.endswith("C."):  # that dot is part of N.C.
                holds = ""
            return [Word(Kind.CHORD, symbol, label, certainty), *(Word(Kind.HOLD, sign) for sign in holds)]
    return []


def _joined_chords(text: str, spelling: Spelling) -> list[Word]:
    for joiner in _JOINERS:
        parts = [_chord(part, spelling) for part in joiner.split(text) if part]
        if parts and all(parts):
            return [word for part in parts for word in part]
    return []


def _bass(text: str, spelling: Spelling) -> list[Word]:
    note = label_of(text[1:].upper()[:1] + text[2:], spelling) if text.startswith("/") else None
    if note is None or not note.endswith(":maj"):
        return []
    return [Word(Kind.BASS, text, chords.split_root(note)[0])]


def _chord_and_remark(text: str, spelling: Spelling) -> list[Word]:
    """G(hold), G(x2), and G(A), whose second chord is for another player or another verse."""
    parts = _CHORD_AND_BRACKETS.fullmatch(text) if len(text) <= _LONGEST_SYMBOL else None
    chord = _chord(parts[1], spelling) if parts else []
    if not (parts and chord):
        return []

    if re.fullmatch(_TIMES, parts[2]):
        return [*chord, Word(Kind.TIMES, parts[2], str(_count(parts[2])))]
    if re.fullmatch(FINGERING, parts[2][1:-1]):
        return [*chord, Word(Kind.FINGERING, parts[2])]
    if re.search(r"\d", parts[2]) and not label_of(parts[2][1:-1], spelling):
        return []  # the number may change the chord
    return [*chord, Word(Kind.REMARK, parts[2])]


@lru_cache(maxsize=16384)
def _word(text: str, spelling: Spelling) -> tuple[Word, ...]:
    """What stands between two spaces may be several words, or a mere ornament and so none."""
    if text in _SAME:
        return (Word(Kind.SAME, text),)
    if not text.strip("/."):
        return tuple(Word(Kind.HOLD, sign) for sign in text)
    if chord := _chord(text, spelling):
        return tuple(chord)
    if _DECORATION.fullmatch(text):
        return ()

    for reader in (_bass, _joined_chords, _chord_and_remark):
        if words := reader(text, spelling):
            return tuple(words)

    if _INSTRUCTION.fullmatch(text):
        return (Word(Kind.INSTRUCTION, text),)
    if _is_misspelt(text):
        return (Word(Kind.MISSPELT, text),)
    return (Word(Kind.UNKNOWN, text),)


def _is_misspelt(text: str) -> bool:
    """It begins like a chord and has a chord's signs, or is one in another notation, or is joined to one."""
    for part in _JOINERS[0].split(text):
        bare = in_latin_letters(part.strip("\"'“”«».:?!"))
        if len(bare) > _LONGEST_SYMBOL:
            continue
        if any(word.is_firm for word in _chord(bare, ANY_SPELLING)) and (len(bare) > 1 or bare == text):
            return True
        if _LOOKS_LIKE_A_CHORD.fullmatch(bare):
            return True
    return False


def _in_brackets(text: str, spelling: Spelling) -> list[Word]:
    """Round brackets hold chords that may be left out, or a remark."""
    inside = _words(text[1:-1], spelling)
    firm_count = sum(word.is_firm for word in inside)
    prose_count = len(prose_among(inside))
    if prose_count and firm_count <= prose_count:
        return [Word(Kind.REMARK, text)]
    return inside


def _piece(kind: str, text: str, spelling: Spelling) -> list[Word]:
    if kind == "word":
        return list(_word(text, spelling))
    if kind == "brackets":
        return _in_brackets(text, spelling)
    if kind == "close_and_open":
        return [Word(Kind.CLOSE, text), Word(Kind.OPEN, text)]
    if kind == "times":
        return [Word(Kind.TIMES, text, str(_count(text)))]
    return [Word(Kind(kind), text)]


def _words(line: str, spelling: Spelling) -> list[Word]:
    words: list[Word] = []
    end = 0
    for piece in _PIECE.finditer(line):
        found = _piece(piece.lastgroup or "word", piece[0], spelling)
        if found:
            found[0] = found[0]._replace(gap=line.count(" ", end, piece.start()))
        words += found
        end = piece.end()
    return words


def words_of(line: str, spelling: Spelling) -> list[Word]:
    """Split a line into words and signs. Ornaments, such as dashes and arrows, are left out."""
    line = line.replace("\t", " " * WIDE_GAP)
    line = _SPACED_BASS.sub("", _SPACED_SUFFIX.sub(r"\1\2", line))
    return _words(line, spelling)


def chords_among(words: Iterable[Word]) -> list[Word]:
    """Return the words that are chords."""
    return [word for word in words if word.kind == Kind.CHORD]


def prose_among(words: Iterable[Word]) -> list[Word]:
    """Return the words that are neither music nor a remark in brackets."""
    return [word for word in words if word.kind in PROSE]


def is_laid_out(words: Iterable[Word]) -> bool:
    """Whether words are set wide apart or in bars, as chords are and prose is not."""
    return any(word.gap >= WIDE_GAP or word.kind in BAR_LINES for word in words)


def chord_like(words: Iterable[Word]) -> list[str]:
    """Return the words that could be nothing but chords, be they misspelt or inside a remark."""
    found = []
    for word in words:
        if word.is_firm or word.kind == Kind.MISSPELT:
            found.append(word.text)
        elif word.kind == Kind.REMARK:
            found += chord_like(_words(word.text[1:-1], ANY_SPELLING))
    return found
