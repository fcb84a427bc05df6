"""The outline of a sheet: its headers, headings, directives and tablature, which are the same in every notation.

What is left over may be chords or lyrics, and ``roles`` decides which.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from chordnet.io.songbook import guitar
from chordnet.io.songbook.capo import Firmness, Mention, mention_in
from chordnet.io.songbook.directives import Directive, split_at_directives
from chordnet.io.songbook.headings import Header, Heading, header_of, heading_of, is_letter
from chordnet.io.songbook.reading import Role
from chordnet.io.songbook.source import SourceLine, unmarked
from chordnet.io.songbook.words import ANY_SPELLING, WIDE_GAP, Word, chords_among, prose_among, times_at_end, words_of

_LONG_GAP = re.compile(rf"\s{{{WIDE_GAP},}}|\t")
_OWN_CHART_HEADER = re.compile(r"Key: .* {4}(?:Tempo: \d+ beats a minute|Free time)")
_SCORES = ("abc", "ly", "svg", "strum")  # blocks in another language than ChordPro
_LAYOUTS = ("tab", "grid", "grille", "highlight")  # blocks that begin no section
_ABOUT_THE_SONG = {"key": "key", "notation": "notation", "tuning": "tuning"}


@dataclass
class Entry:
    """A line, or a part of one that directives divide, with what is known of it so far.

    Attributes:
        number: The line's place in the file, from 1.
        text: As it is written, without markup.
        role: It is None until ``roles`` has told chords from lyrics.
        body: The text that may hold chords. If the role is already known, they are not played.
        heading: The section that begins here.
        header: What the line says of the whole song.
        directive: ChordPro's.
        capo: What the line says of a capo.
        music: The chords and signs that are played.
    """

    number: int
    text: str
    role: Role | None = None
    body: str = ""
    heading: Heading | None = None
    header: Header | None = None
    directive: Directive | None = None
    capo: Mention | None = None
    music: list[Word] = field(default_factory=list)


def _entry_of_text(number: int, text: str) -> Entry:
    line = _LONG_GAP.sub(" " * WIDE_GAP, text).rstrip()
    plain = unmarked(line)
    if not plain.strip():
        return Entry(number, text, Role.BLANK)

    beside = guitar.after_tablature(plain)
    if beside is not None:
        # A lone letter there names the string once more.
        return Entry(number, text, Role.TABLATURE, beside if len(beside.strip()) > 1 else "")
    if guitar.is_strumming(plain):
        return Entry(number, text, Role.STRUMMING)

    capo = mention_in(number, line)
    if header := header_of(line):
        return Entry(number, text, Role.HEADER, header=header, capo=capo)
    if capo:
        line = capo.rest
    if guitar.tuned_down_by(plain.rpartition(":")[2]) is not None and not _has_known_heading(line):
        return Entry(number, text, Role.HEADER, header=Header("tuning", plain.rpartition(":")[2]))

    fingering_count, chord_count = guitar.count_fingerings(plain)
    if fingering_count and fingering_count >= chord_count:
        return Entry(number, text, Role.FINGERING, capo=capo)

    if found := heading_of(line):
        return Entry(number, text, body=found[1], heading=found[0], capo=capo)
    if line.lstrip().startswith(("#", "//")) and not re.match(r" *//+ *[A-H].*//", line):
        return Entry(number, text, Role.COMMENT, line.lstrip("#/ "), capo=capo)
    return Entry(number, text, body=line, capo=capo)


def _has_known_heading(line: str) -> bool:
    found = heading_of(line)
    return found is not None and found[0].is_known


def _entry_of_comment(number: int, text: str, comment: str) -> Entry:
    """A comment may name a section, a capo or a repeat. Chords in it are played only after a section's name."""
    if is_letter(comment):
        return Entry(number, text, Role.HEADING, heading=Heading(comment))

    entry = _entry_of_text(number, comment)
    entry.text = text
    is_count = bool(comment.strip()) and not times_at_end(comment)[0].strip()
    if entry.heading and not entry.heading.is_known:
        entry.heading = None
    if entry.role is None and not (entry.heading or is_count) or entry.role == Role.BLANK and text.strip():
        entry.role = Role.COMMENT
    return entry


def _entry_of_directive(number: int, directive: Directive) -> Entry:
    name, value, text = directive
    if name == "comment":
        entry = _entry_of_comment(number, text, value)
        entry.directive = directive
        return entry

    entry = Entry(number, text, Role.DIRECTIVE, directive=directive)
    edge, _, block = name.partition("_of_")
    if block and block not in (*_SCORES, *_LAYOUTS, "textblock"):
        label = block if block == "chorus" else times_at_end(value)[0].strip() or block
        entry.heading = Heading(label, times_at_end(value)[1]) if edge == "start" else Heading(None)
    elif name == "chorus":
        entry.heading = Heading("chorus", times_at_end(value)[1], is_recall=True)
    elif name == "capo" and value:
        mention = mention_in(number, f"capo {value}") or Mention(number, None, Firmness.HEDGED)
        is_clear = mention.firmness == Firmness.PLAIN
        entry.capo = mention._replace(firmness=Firmness.DIRECTIVE) if is_clear else mention
    elif name in _ABOUT_THE_SONG:
        entry.header = Header(name, value)
    elif name == "subtitle":
        entry.capo = mention_in(number, value)
    elif found := heading_of(f"{name}: {value}"):  # {intro: C G} is no standard, and is common
        if found[0].is_known:
            return Entry(number, text, body=found[1], heading=found[0], directive=directive)
    elif "[" in value and name not in ("define", "chord", "title"):
        entry.body = value
    return entry


def _entries(lines: Sequence[SourceLine]) -> list[Entry]:
    entries = []
    block = ""
    for line in lines:
        for part in split_at_directives(line.text):
            if isinstance(part, Directive):
                entries.append(_entry_of_directive(line.number, part))
                edge, _, name = part.name.partition("_of_")
                if name:
                    block = name if edge == "start" else ""
            elif block in _SCORES:
                entries.append(Entry(line.number, part, Role.COMMENT, part.replace('"', " ") if block == "abc" else ""))
            elif line.is_aside or block == "textblock":
                entries.append(_entry_of_comment(line.number, part, part))
            else:
                entries.append(_entry_of_text(line.number, part))
    return entries


def _is_all_chords(entry: Entry) -> bool:
    if entry.role is not None or entry.heading:
        return False
    words = words_of(unmarked(entry.body), ANY_SPELLING)
    return bool(chords_among(words)) and not prose_among(words)


def _is_prose(entry: Entry) -> bool:
    return entry.role is None and not entry.heading and bool(prose_among(words_of(entry.body, ANY_SPELLING)))


def _mark_empty_strings(entries: list[Entry]) -> None:
    """``G--------`` is tablature beside other strings, and by itself a chord."""
    is_string = [guitar.is_empty_string(entry.body) or entry.role == Role.TABLATURE for entry in entries]
    for place, entry in enumerate(entries):
        has_neighbour = any(is_string[max(0, place - 1) : place]) or any(is_string[place + 1 : place + 2])
        if entry.role is None and is_string[place] and has_neighbour:
            entry.role = Role.TABLATURE
            entry.body = ""


def _mark_fingerings(entries: list[Entry]) -> None:
    """Names above a row of fingerings belong to it. A lone fingering above a lyric, within the song, is a chord."""
    has_begun = False
    for place, entry in enumerate(entries):
        above = entries[place - 1] if place else Entry(0, "", Role.BLANK)
        below = entries[place + 1] if place + 1 < len(entries) else Entry(0, "", Role.BLANK)
        if entry.role == Role.FINGERING:
            chord_count = guitar.count_fingerings(unmarked(entry.text))[1]
            if not chord_count and _is_all_chords(above) and not _is_prose(below):
                above.role = Role.FINGERING
                above.body = ""
            elif chord_count and _is_prose(below) and above.role != Role.FINGERING and (has_begun or chord_count > 1):
                entry.role = None
                entry.body = entry.text
        has_begun = has_begun or bool(entry.heading) or _is_all_chords(entry)


def _mark_chord_lists(entries: list[Entry]) -> None:
    """Under a bare "Chords:", lines that name each chord once are a list, if more chords follow.

    With no other chords in the sheet, the list is all that there is to play.
    """
    last_chords = max((place for place, entry in enumerate(entries) if _is_all_chords(entry)), default=-1)
    has_inline_chords = any(entry.role is None and re.search(r"[\[⟦][A-H]", entry.body) for entry in entries)
    has_music = last_chords >= 0 or has_inline_chords or any(entry.heading and entry.body.strip() for entry in entries)

    for place, entry in enumerate(entries):
        if entry.header is None or entry.header.topic != "chords":
            continue
        if entry.header.value:
            if not has_music:
                entry.role = None
                entry.body = entry.header.value
            continue

        end = place + 1
        while end < len(entries) and _is_all_chords(entries[end]):
            end += 1
        listed = entries[place + 1 : end]
        names = [word.text for line in listed for word in words_of(line.body, ANY_SPELLING)]
        is_above_lyrics = end < len(entries) and _is_prose(entries[end]) and len(listed) == 1
        if len(set(names)) == len(names) and (end <= last_chords or has_inline_chords) and not is_above_lyrics:
            for line in listed:
                line.role = Role.HEADER
                line.header = Header("chords", unmarked(line.body))
                line.body = ""


def outline(lines: Sequence[SourceLine]) -> list[Entry]:
    """Return an entry for each line. Those that may be chords or lyrics have no role yet."""
    entries = _entries(lines)
    if len(lines) > 1 and _OWN_CHART_HEADER.match(lines[1].text):  # the title of chordnet's own chart
        entries = [Entry(lines[0].number, lines[0].text, Role.HEADER), *_entries(lines[1:])]

    _mark_empty_strings(entries)
    _mark_fingerings(entries)
    _mark_chord_lists(entries)
    return entries
