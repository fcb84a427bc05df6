"""Headings, which name a section, and headers, which say something of the whole song."""

from __future__ import annotations

import re
from typing import NamedTuple

from chordnet.io.songbook import phrases
from chordnet.io.songbook.source import unmarked
from chordnet.io.songbook.words import ANY_SPELLING, Kind, chords_among, prose_among, times_at_end, words_of

_SECTION_NAME = (
    rf"(?:{phrases.SECTION_ADJECTIVE} )?{phrases.SECTION}"
    r"(?: ?\d\d?(?![\dx×]| ?(?:[x×] ?$|раз))| (?-i:[IV]{1,4})\b(?=\W{0,9}$)| (?-i:[A-D])(?=[:\])]))?"
)
_KNOWN = re.compile(
    rf"(?i)[\s(\[*=<#_/-]*+(?P<again>{phrases.AGAIN}(?: the| o| el)? )?(?P<name>{_SECTION_NAME})(?![\w'])"
    r"\.?[)\]*=>_]*+(?P<colon> *+:(?!\|))?(?P<rest>.*)"
)
_IN_BRACKETS = re.compile(r" *+\[(?P<name>[^\[\]|]{1,60})\]:?(?P<rest>.*)")
_LABELLED = re.compile(r"[ #*]*+(?P<name>[^\W\d][\w '.-]{0,30}?) ?:(?=[\s\[⟦]|$|(?<=[^\0-\x7f]:))(?P<rest>.*)")
_BEFORE_COLON = re.compile(r"(?P<name>[^:|]{1,60}):(?!\|)(?P<rest>.*)")
_LETTER = re.compile(r"[A-Z]\d?'{0,3}")
_SECTION_WORD = re.compile(rf"(?i)(?<!\w){phrases.SECTION}(?![^\W\d])")

_TOPICS = {"key": phrases.KEY, "tuning": phrases.TUNING, "chords": phrases.CHORD_LIST, "credit": phrases.CREDIT}
_TOPICS |= {"notation": "notation", "transpose": "transposed?"}
_TOPIC = "|".join(f"(?P<{topic}>{words})" for topic, words in _TOPICS.items())
_HEADER = re.compile(rf"(?i)\W{{0,9}}(?:[^\W\d]{{1,15}} )??(?:{_TOPIC})(?: [^\W\d]{{1,15}})?[\])]? *[:=](?P<value>.*)")
_HEADER_WITHOUT_COLON = re.compile(rf"(?i)\W{{0,9}}(?:(?:original|standard|in the) )?(?:{_TOPIC})(?!\w)(?P<value>.*)")


class Heading(NamedTuple):
    """The start of a section.

    Attributes:
        name: As it is written, or None where a section ends and no other is named.
        times: How often the section is played.
        is_recall: It says to play an earlier section, though chords may follow.
        is_known: The name is a usual one, or stands in square brackets.
    """

    name: str | None
    times: int = 1
    is_recall: bool = False
    is_known: bool = True


class Header(NamedTuple):
    """``topic`` is key, tuning, chords, credit, notation or transpose. ``value`` is what the line says of it."""

    topic: str
    value: str


def kind_of_section(name: str) -> str:
    """Return what two sections have in common if one may stand for the other: ``Verse 2`` gives ``verse``."""
    usual = _SECTION_WORD.search(name)
    return (usual[0] if usual else name.rstrip("0123456789 ")).lower()


def is_letter(name: str) -> bool:
    """Whether a section's name is a letter, as in ``A``, ``B'`` and ``V2``."""
    return bool(_LETTER.fullmatch(name))


def header_of(line: str) -> Header | None:
    """Return the header that a line is, such as ``Key: G``, or None."""
    line = unmarked(line)
    found = _HEADER.fullmatch(line) or _HEADER_WITHOUT_COLON.fullmatch(line)
    if found is None:
        return None

    header = Header(next(topic for topic in _TOPICS if found[topic]), found["value"].strip())
    if re.search(r"\][^\W\d]", header.value):
        return None  # chords among lyrics that begin like a header
    if found.re is _HEADER:
        names_a_section = _SECTION_WORD.search(line, 0, found.start("value"))
        has_qualifier = line[: found.start(header.topic)].strip(" ([")
        if (names_a_section or has_qualifier) and header.topic == "credit" and _is_music(header.value):
            return None  # "Last time: C G"
        return None if names_a_section and header.topic == "chords" else header  # "Verse chords: C G"

    # With no colon, the value must be what the topic calls for: "Key of A", "Tuning E A D G B E", "Chords".
    words = words_of(header.value, ANY_SPELLING)
    if header.topic == "key":
        is_header = len(chords_among(words)) == 1 and len(prose_among(words)) <= 1
    elif header.topic == "tuning":
        is_header = "[" not in header.value
    else:
        is_header = header.topic == "chords" and not words
    return header if is_header else None


def _is_music(text: str) -> bool:
    """Whether what follows a heading is chords, perhaps with a remark, and not the rest of a sentence."""
    if re.search(r"[\[⟦]", text):
        return not prose_among(words_of(re.sub(r"[\[⟦][^\[\]⟦⟧]*[\]⟧]", " ", text), ANY_SPELLING))

    words = words_of(text, ANY_SPELLING)
    chords = chords_among(words)
    if prose_among(words):
        is_led_by_chords = words[0].is_firm or words[:2] == chords[:2]
        return is_led_by_chords or sum(chord.is_firm for chord in chords) > 1
    return bool(chords) or any(word.kind == Kind.MISSPELT for word in words)


def _heading(name: str, rest: str, *, is_recall: bool = False, is_known: bool = True) -> tuple[Heading, str]:
    """A count that follows the name is the section's. One that follows chords is theirs."""
    name, times = times_at_end(name)
    rest_without_count, times_after = times_at_end(rest)
    if not chords_among(words_of(unmarked(rest_without_count), ANY_SPELLING)) and "[" not in rest_without_count:
        rest = rest_without_count
        times *= times_after
    return Heading(name.strip(), times, is_recall, is_known), rest


def _in_square_brackets(line: str) -> tuple[Heading, str] | None:
    found = _IN_BRACKETS.fullmatch(line)
    if found is None:
        return None

    if known := _KNOWN.fullmatch(found["name"]):
        if _is_music(known["rest"]):  # [Intro: C G]
            return _heading(known["name"], f"{known['rest']} {found['rest']}")
        count = times_at_end(known["rest"])[1]
        return _heading(f"{known['name']} x{count}", found["rest"], is_recall=bool(known["again"]))

    # Any other words name a section too, unless they are chords or stand among lyrics.
    words = words_of(found["name"], ANY_SPELLING)
    is_name = len(prose_among(words)) >= max(1, len(chords_among(words))) and not found["name"].startswith("*")
    is_name = is_name and not any(word.kind == Kind.MISSPELT for word in words if len(words) == 1)
    rest = times_at_end(found["rest"])[0]
    if is_name and (not prose_among(words_of(rest, ANY_SPELLING)) or ("[" not in rest and _is_music(rest))):
        return _heading(found["name"], found["rest"])
    return None


def _with_count_last(line: str) -> str:
    """``Intro 2x: C G`` becomes ``Intro: C G x2``."""
    found = _BEFORE_COLON.fullmatch(line)
    if found is None:
        return line
    name, times = times_at_end(found["name"])
    return f"{name.rstrip()}:{found['rest']} x{times}" if times > 1 else line


def heading_of(line: str) -> tuple[Heading, str] | None:
    """Return the heading that a line begins with and the rest of the line, or None.

    ``[A]`` is not taken for a heading here: that needs the whole sheet.
    """
    line = _with_count_last(line)
    if in_brackets := _in_square_brackets(line):
        return in_brackets

    known = _KNOWN.fullmatch(line)
    if known and (known["colon"] or _is_music(known["rest"]) or not prose_among(words_of(known["rest"], ANY_SPELLING))):
        return _heading(known["name"], known["rest"], is_recall=bool(known["again"]))

    labelled = _LABELLED.fullmatch(line)
    if labelled is None or len(chords_among(words_of(labelled["name"], ANY_SPELLING))) > 1:
        return None
    name = labelled["name"]
    is_known = is_letter(name) or bool(_SECTION_WORD.search(name))
    if _is_music(labelled["rest"]) or (is_known and not labelled["rest"].strip()):
        return _heading(name, labelled["rest"], is_known=is_known)
    return None
