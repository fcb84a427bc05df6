"""The notation of a sheet, from the evidence of all its chords. Lyrics are no evidence."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.errors import InputError
from chordnet.io.songbook import phrases
from chordnet.io.songbook.inline import inline_of
from chordnet.io.songbook.outline import Entry
from chordnet.io.songbook.reading import Doubt, Topic, quoted
from chordnet.io.songbook.words import (
    ANY_SPELLING,
    Certainty,
    Spelling,
    chords_among,
    in_latin_letters,
    is_laid_out,
    is_small,
    label_of,
    prose_among,
    words_of,
)
from chordnet.theory import chords
from chordnet.theory.notation import NOTATIONS
from chordnet.theory.symbols import to_harte, to_symbol

_ENGLISH = Spelling(("english",), "major")
_GERMAN = Spelling(("german",))
_SOLFEGE = Spelling(("solfege",), "major")
_BRAZILIAN = Spelling(("brazilian",), "major")

_BRAZILIAN_SUFFIX = re.compile(r"7M(?!aj)|4/7|7/4|7\(4|7[/(](?:9|13|5)[-+]")
_PORTUGUESE = re.compile(rf"(?i)(?<!\w){phrases.PORTUGUESE}")
_GERMAN_ACCIDENTAL = re.compile(r"(?i)(?:^|/)(?:[a-g]is|[cdfg]es|[ae]s(?!us))")
_BARE_B = re.compile(r"(?:^|/)[Bb](?![b#♭♯])")
_AMBIGUOUS_SEVENTH = re.compile(r"7\+(?!\d)")
_NUMBER_AS_BASS = re.compile(r"[^:/]+/[24679]")
_F_SHARP = chords.pitch_class("F#")
_F_AND_B_FLAT = {chords.pitch_class("F"), chords.pitch_class("Bb")}
_WEAK = 0.25  # the weight of a symbol that may as well be a word of the lyrics


class _Sighting(NamedTuple):
    """A symbol on a line that seems to hold chords. It ``is_sure`` if the line could not be lyrics."""

    line: int
    symbol: str
    is_sure: bool


def _sightings(entries: Sequence[Entry]) -> list[_Sighting]:
    sightings = []
    for entry in entries:
        if entry.role is not None:
            continue
        inline = inline_of(entry.body, ANY_SPELLING)
        words = inline.words if inline else words_of(entry.body, ANY_SPELLING)
        symbols = [word for word in chords_among(words) if word.certainty > Certainty.RARE]
        firm = [word for word in symbols if word.is_firm]

        if prose_among(words) and not inline:
            symbols = firm if len(firm) > 1 or (firm and is_laid_out(words[1:])) else []
        is_sure = bool(firm) or is_laid_out(words[1:])
        for word in symbols:
            if is_sure or not word.text.islower():
                sightings.append(_Sighting(entry.number, in_latin_letters(word.text), is_sure))
    return sightings


def _weight(sightings: Sequence[_Sighting]) -> float:
    """Each distinct symbol counts once, so that a chorus of "La La La" counts for little."""
    sure = {sighting.symbol for sighting in sightings if sighting.is_sure}
    others = {sighting.symbol for sighting in sightings} - sure
    return len(sure) + _WEAK * len(others)


def _settle(*notations: str) -> str:
    choices = " or ".join(notations)
    return f"Say which it is, {choices}, with --notation or in a line such as {{notation: {notations[0]}}}"


def _flat_and_sharp_chords(sightings: Sequence[_Sighting]) -> tuple[int, int]:
    """Of the distinct chords that are no kind of B or H: how many have an F or a B flat, and how many an F sharp.

    The chords on B flat have an F, and those on B an F sharp, so this shows which of them is at home in the song.
    """
    symbols = {sighting.symbol for sighting in sightings if sighting.symbol[0] not in "BbHh"}
    parsed = [chords.parse(label_of(symbol, _GERMAN) or chords.NO_CHORD) for symbol in symbols]
    notes = [chord.pitch_classes for chord in parsed if chord]
    sharp_count = sum(_F_SHARP in chord for chord in notes)
    flat_count = sum(bool(chord & _F_AND_B_FLAT) and _F_SHARP not in chord for chord in notes)
    return flat_count, sharp_count


def _german_or_not(sightings: Sequence[_Sighting], german: Sequence[_Sighting]) -> tuple[str, list[Doubt]]:
    """Some symbols are ``german``. Only the meaning of B is at stake, since some writers use both B and H for B."""
    with_b = [sighting for sighting in sightings if _BARE_B.search(sighting.symbol)]
    has_accidentals = any(_GERMAN_ACCIDENTAL.search(sighting.symbol) for sighting in german)
    if not with_b or (has_accidentals and len(german) > 1):
        return "german", []

    flat_count, sharp_count = _flat_and_sharp_chords(sightings)
    spells_b_flat = any(sighting.symbol.startswith("Bb") for sighting in sightings)
    if len(german) == 1 and len(with_b) > 1 and not flat_count:
        message = f"{german[0].symbol!r} is German, but it is the only such chord, so B is read as B natural. "
        return "english", [Doubt(german[0].line, Topic.NOTATION, message + _settle("english", "german"))]
    if flat_count >= max(1, sharp_count) and not spells_b_flat:
        return "german", []

    message = (
        f"{with_b[0].symbol!r} is read with a B flat, since {german[0].symbol!r} on line {german[0].line} is German. "
        "Write H where B natural is meant; --notation german, or a line {notation: german}, confirms the reading"
    )
    return "german", [Doubt(with_b[0].line, Topic.NOTATION, message)]


def _doubt_of_english_b(sightings: Sequence[_Sighting]) -> list[Doubt]:
    """A German or Russian sheet in a flat key has no H to show that its B is B flat."""
    symbols = [sighting.symbol for sighting in sightings]
    if "B" not in symbols or any(symbol[1:2] in ("b", "♭") or symbol.startswith(("Bm", "A#")) for symbol in symbols):
        return []

    leads_to_e = any(first == "B" and second[0] == "E" for first, second in itertools.pairwise(symbols))
    flat_count, sharp_count = _flat_and_sharp_chords(sightings)
    if leads_to_e or sharp_count or flat_count < 2:
        return []
    message = "'B' is read as B natural, though the German B, which is B flat, would suit the other chords. "
    return [Doubt(sightings[symbols.index("B")].line, Topic.NOTATION, message + _settle("german", "english"))]


def _brazilian_or_not(entries: Sequence[Entry], sightings: Sequence[_Sighting]) -> tuple[str, list[Doubt]]:
    """Its suffixes show a Brazilian sheet, and so do headers in Portuguese. Only both together leave no doubt."""
    has_suffixes = any(_BRAZILIAN_SUFFIX.search(sighting.symbol) for sighting in sightings)
    about_the_song = (entry for entry in entries if entry.header or entry.heading or entry.capo)
    is_portuguese = any(_PORTUGUESE.search(entry.text) for entry in about_the_song)
    if not (has_suffixes or is_portuguese):
        return "english", _doubt_of_english_b(sightings)

    differing = [each for each in sightings if label_of(each.symbol, _ENGLISH) != label_of(each.symbol, _BRAZILIAN)]
    if not differing or (has_suffixes and is_portuguese):
        return "brazilian", []

    meaning = to_symbol(label_of(differing[0].symbol, _BRAZILIAN) or chords.UNKNOWN)
    message = f"the sheet seems Brazilian, so {differing[0].symbol!r} is read as {meaning}. "
    return "brazilian", [Doubt(differing[0].line, Topic.NOTATION, message + _settle("brazilian", "english"))]


def _notation(entries: Sequence[Entry], sightings: Sequence[_Sighting]) -> tuple[str, list[Doubt]]:
    syllables = [sighting for sighting in sightings if label_of(sighting.symbol, _SOLFEGE)]
    syllables = [sighting for sighting in syllables if sighting.symbol[0] not in "Nn?"]
    in_syllables = set(syllables)
    letters = [sighting for sighting in sightings if sighting not in in_syllables]

    # Do and Do7 are diminished chords in English, so they cannot decide.
    only_solfege = [sighting for sighting in syllables if not label_of(sighting.symbol, _ENGLISH)]
    if only_solfege and _weight(syllables) > _weight(letters):
        return "solfege", []
    if syllables and not letters:
        to_harte(syllables[0].symbol)  # which refuses it, with the reason

    german = [each for each in letters if each.is_sure and not label_of(each.symbol, _BRAZILIAN)]
    german = [sighting for sighting in german if label_of(sighting.symbol, _GERMAN)]
    if german:
        return _german_or_not(letters, german)
    return _brazilian_or_not(entries, letters)


def _small_letters(sightings: Sequence[_Sighting], notation: str) -> tuple[str | None, list[Doubt]]:
    """Small letters are minor chords where nothing else is, and major ones where there are no capitals."""
    spelling = Spelling((notation,), "major")
    readable = [sighting for sighting in sightings if label_of(sighting.symbol, spelling)]
    small = [sighting for sighting in readable if is_small(sighting.symbol)]
    if notation == "german" or len(small) < 2:
        return None, []

    labels = [label_of(sighting.symbol, spelling) or "" for sighting in readable]
    if not any(sighting.symbol[0].isupper() for sighting in readable):
        meaning = "major"
    elif not any(":min" in label for label in labels):
        meaning = "minor"
    else:
        return None, []

    symbols = quoted(sighting.symbol for sighting in small)
    message = f"small letters are read as {meaning} chords: {symbols}. To settle it, write capitals, with m for minor"
    if notation != "solfege" and meaning == "minor":
        message += ", or give --notation german"
    return meaning, [Doubt(small[0].line, Topic.NOTATION, message)]


def named_notation(entries: Sequence[Entry]) -> str | None:
    """Return the notation that a line such as ``{notation: german}`` or ``Notation: German`` names, if any does."""
    for entry in entries:
        if entry.header is None or entry.header.topic != "notation":
            continue
        name = entry.header.value.lower().replace("è", "e")
        if name in NOTATIONS:
            return name
        if entry.directive:
            raise InputError(f"line {entry.number}: the notation must be one of {', '.join(NOTATIONS)}, not {name!r}")
    return None


def choose_spelling(entries: Sequence[Entry], notation: str | None) -> tuple[Spelling, list[Doubt]]:
    """Return how the sheet writes its chords, and the doubts about that. A ``notation`` that is given is kept."""
    sightings = _sightings(entries)
    doubts: list[Doubt] = []
    if notation is None:
        notation, doubts = _notation(entries, sightings)

    small_letters, more_doubts = _small_letters(sightings, notation)
    return Spelling((notation,), small_letters), doubts + more_doubts


def doubts_of_symbols(entries: Sequence[Entry], notation: str) -> list[Doubt]:
    """Name each played symbol that means different chords in different places, once.

    This is for a sheet whose notation nobody has named.
    """
    if notation == "brazilian":
        return []

    is_russian = any(re.search("[а-я]{3}", entry.text) for entry in entries)
    doubts: dict[str, Doubt] = {}
    for entry in entries:
        for chord in chords_among(entry.music):
            is_plus_seven = "+7" in chord.text and "m+7" not in chord.text and (is_russian or notation != "english")
            if _AMBIGUOUS_SEVENTH.search(chord.text) or is_plus_seven:
                advice = "Write maj7 for a major seventh, or 7#5 for a raised fifth"
            elif _NUMBER_AS_BASS.fullmatch(chord.text) and "/" in chord.value:
                advice = "Write the bass as a note, or add9 and the like for an added one"
            else:
                continue

            if notation == "english" and not is_plus_seven:
                advice += "; or name the notation, as with --notation brazilian"
            message = f"{chord.text!r} is read as {to_symbol(chord.value)}. {advice}"
            doubts.setdefault(chord.text, Doubt(entry.number, Topic.SYMBOL, message))
    return list(doubts.values())
