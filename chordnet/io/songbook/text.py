"""Chord sheets as text: chords over lyrics, ChordPro, bar charts, web pages, OpenSong and OpenLyrics."""

from __future__ import annotations

import re
from collections.abc import Sequence

from chordnet.errors import InputError, one_of
from chordnet.io.songbook import guitar
from chordnet.io.songbook.capo import choose_capo
from chordnet.io.songbook.formats import refuse_foreign_text, xml_format
from chordnet.io.songbook.inline import with_other_brackets_marked
from chordnet.io.songbook.markup import source_of_text
from chordnet.io.songbook.outline import Entry, outline
from chordnet.io.songbook.playing import play
from chordnet.io.songbook.reading import Doubt, Line, Reading, Role, Topic
from chordnet.io.songbook.roles import Habits, assign_roles
from chordnet.io.songbook.source import CHORD_CLOSES, CHORD_OPENS, Source
from chordnet.io.songbook.spelling import choose_spelling, doubts_of_symbols, named_notation
from chordnet.io.songbook.words import Kind, Spelling, chords_among, words_of
from chordnet.io.songbook.worship import source_of_openlyrics, source_of_opensong
from chordnet.theory.notation import NOTATIONS
from chordnet.theory.sheet import Sheet
from chordnet.theory.symbols import to_harte

_DEGREE = r"[b#]?(?:[1-7]|[IViv]{1,3})(?:m|-|°|maj|sus|dim)?\d?(?:/[b#]?[1-7])?"
_IN_DEGREES = re.compile(rf"[ |]*{_DEGREE}(?:[ |-]+{_DEGREE}){{2,}}[ |]*|.*\[{_DEGREE}\][^\W\d].*")


class _LineError(InputError):
    """An error whose message begins with the number of its line."""


def _source(text: str) -> Source:
    refuse_foreign_text(text)
    xml = xml_format(text)
    if xml == "OpenSong":
        return source_of_opensong(text)
    if xml == "OpenLyrics":
        return source_of_openlyrics(text)
    if xml:
        raise InputError(f"it is {xml}; give the file that holds it, and not its text")
    return source_of_text(text)


def _mark_other_brackets(entries: Sequence[Entry]) -> None:
    undecided = [entry for entry in entries if entry.role is None]
    bodies = with_other_brackets_marked([entry.body for entry in undecided])
    for entry, body in zip(undecided, bodies, strict=True):
        entry.body = body


def _require_all_chords(entries: Sequence[Entry], spelling: Spelling) -> None:
    """A bare progression has no lyrics that a stray word could belong to, so a slip in it is an error."""
    filled = [entry for entry in entries if entry.role != Role.BLANK]
    is_bare = all(entry.role == Role.CHORDS for entry in filled)
    is_one_line = len(filled) == 1 and not filled[0].music
    if not (is_bare or is_one_line) or any(entry.heading or re.search(r"[\[⟦]", entry.body) for entry in filled):
        return

    for entry in filled:
        words = words_of(entry.body, spelling)
        unknown = [word.text for word in words if word.kind == Kind.UNKNOWN]
        is_remark = is_bare and (len(unknown) > 1 or any(len(text) > 3 and text.islower() for text in unknown))
        slips = [word.text for word in words if word.kind == Kind.MISSPELT] + ([] if is_remark else unknown)
        for slip in slips:
            try:
                to_harte(slip, spelling.notations[0])
            except InputError as error:
                raise _LineError(f"line {entry.number}: {error}") from None


def _no_chords(entries: Sequence[Entry], doubts: Sequence[Doubt]) -> InputError:
    """Say what the sheet has in their place."""
    reason = ""
    if any(_IN_DEGREES.fullmatch(entry.body[:200]) for entry in entries):
        reason = ". It seems to be in Nashville numbers or Roman numerals, which chordnet does not read"
    elif doubts:
        reason = f". Line {doubts[0].line}: {doubts[0].message}"
    elif any(entry.role == Role.TABLATURE for entry in entries):
        reason = ", only tablature, which chordnet does not read"
    return InputError(f"there are no chords in it{reason}")


def _doubts_of_pitch(entries: Sequence[Entry]) -> list[Doubt]:
    """A lower tuning, or a site's "Transpose: 2", may or may not be in the chords already."""
    if any(entry.directive and entry.directive.name == "transpose" for entry in entries):
        return []

    for entry in entries:
        topic = entry.header.topic if entry.header else None
        is_about_tuning = topic == "tuning" or entry.role in (Role.LYRICS, Role.COMMENT, Role.CAPO)
        if is_about_tuning and guitar.is_tuned_down(entry.text.strip("{}")):
            cause = "the guitar is tuned down"
        elif entry.header and topic == "transpose" and re.search("[1-9]", entry.header.value):
            cause = "the sheet names a transposition"
        else:
            continue
        message = (
            f"{cause}, but the chords are kept as they are written. A line such as {{transpose: -1}} at the top moves "
            "them by semitones, and {transpose: 0} confirms them"
        )
        return [Doubt(entry.number, Topic.PITCH, message)]
    return []


def _doubts_of_other_songs(entries: Sequence[Entry], first_chords: int) -> list[Doubt]:
    message = "another song begins here, and its chords follow the first one's; give each song a file of its own"
    starts = [entry for entry in entries if entry.directive and entry.directive.name == "new_song"]
    return [Doubt(entry.number, Topic.ORDER, message) for entry in starts if entry.number > first_chords]


def _format(entries: Sequence[Entry], habits: Habits) -> str:
    if habits.is_inline or any(entry.directive for entry in entries):
        return "ChordPro"
    if habits.is_beside:
        return "chords beside lyrics"
    return "chords over lyrics" if any(entry.role == Role.LYRICS for entry in entries) else "chords alone"


def _line(entry: Entry) -> Line:
    text = entry.text.replace(CHORD_OPENS, "[").replace(CHORD_CLOSES, "]")
    labels = tuple(chord.value for chord in chords_among(entry.music))
    return Line(entry.number, text, entry.role or Role.LYRICS, labels)


def _examine(text: str, name: str, notation: str | None) -> Reading:
    source = _source(text)
    entries = outline(source.lines)
    _mark_other_brackets(entries)

    notation = notation or named_notation(entries)
    spelling, spelling_doubts = choose_spelling(entries, notation)
    habits, role_doubts = assign_roles(entries, spelling)
    _require_all_chords(entries, spelling)

    played, order_doubts = play(entries, source.order)
    if not played:
        raise _no_chords(entries, role_doubts + order_doubts)

    first_chords = next(entry.number for entry in entries if entry.music)
    fret, capo_doubts = choose_capo([entry.capo for entry in entries if entry.capo], first_chords)

    doubts = [*source.doubts, *spelling_doubts, *role_doubts, *order_doubts, *capo_doubts]
    doubts += _doubts_of_pitch(entries)
    doubts += _doubts_of_other_songs(entries, first_chords)
    if notation is None:
        doubts += doubts_of_symbols(entries, spelling.notations[0])

    return Reading(
        sheet=Sheet(played).with_capo(fret),
        source=name,
        format=source.format or _format(entries, habits),
        notation=spelling.notations[0],
        lines=[_line(entry) for entry in entries],
        doubts=sorted(doubts, key=lambda doubt: doubt.line),
    )


def examine_text(text: str, source: str, notation: str | None = None) -> Reading:
    """Read a sheet's text, and return its chords with an account of each line. This issues no warning.

    Args:
        text: The sheet.
        source: What messages call it.
        notation: One of ``NOTATIONS``. By default it is the one that the sheet names, or that its chords show.
    """
    if notation is not None:
        one_of("notation", notation, NOTATIONS)

    try:
        return _examine(text, source, notation)
    except _LineError as error:
        raise InputError(f"{source}, {error}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def parse_sheet(text: str, source: str, notation: str | None = None) -> Sheet:
    """Read a sheet's text as ``examine_text`` does, and issue a ``ChordnetWarning`` for each doubt."""
    reading = examine_text(text, source, notation)
    reading.warn()
    return reading.sheet
