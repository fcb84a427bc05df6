"""ChordPro's directives, such as ``{capo: 2}`` and ``{start_of_chorus}``."""

from __future__ import annotations

import re
from typing import NamedTuple

from chordnet.io.songbook.words import ANY_SPELLING, label_of

_DIRECTIVE = re.compile(r"\{ *+(?P<name>[A-Za-z_][\w-]*+)(?P<value>(?:[:\s][^{}]*+)?)\}")
_UNCLOSED_OR_NESTED = re.compile(r" *\{ *(?P<name>[a-z_]+)(?P<value>:.*?)\}?")
_LABEL = re.compile(r"""label=["'](.*?)["']""")
_SHORT_NAMES = {
    **{f"so{kind[0]}": f"start_of_{kind}" for kind in ("chorus", "verse", "bridge", "tab", "grid", "part")},
    **{f"eo{kind[0]}": f"end_of_{kind}" for kind in ("chorus", "verse", "bridge", "tab", "grid", "part")},
    **dict.fromkeys(("c", "ci", "cb", "comment_italic", "comment_box", "highlight", "gc", "guitar_comment"), "comment"),
    "t": "title",
    "st": "subtitle",
    "ns": "new_song",
}


class Directive(NamedTuple):
    """The ``name`` is in small letters and in its long form. ``text`` is the directive as it is written."""

    name: str
    value: str
    text: str


def _directive(found: re.Match[str]) -> Directive | None:
    name = found["name"].lower().partition("-")[0]  # {capo-guitar: 2} is for one instrument
    value = found["value"].strip().removeprefix(":").strip()
    has_colon = found["value"].lstrip().startswith(":")
    if not has_colon and label_of(found["name"], ANY_SPELLING):
        return None  # {Am} is a chord

    if name == "meta":
        name, _, value = value.partition(" ")
        name = name.lower().rstrip(":")
    if label := _LABEL.match(value):
        value = label[1]
    return Directive(_SHORT_NAMES.get(name, name), value.strip(), found[0].strip())


def split_at_directives(line: str) -> list[str | Directive]:
    """Return a line's directives and the text between them, in order. A line with no directive is one text."""
    parts: list[str | Directive] = []
    end = 0
    for found in _DIRECTIVE.finditer(line):
        is_escaped = line[found.start() - 1 : found.start()] == "%"  # %{key} is filled in when the song is printed
        directive = None if is_escaped else _directive(found)
        if directive:
            parts += [line[end : found.start()], directive]
            end = found.end()

    if not parts:
        whole = _UNCLOSED_OR_NESTED.fullmatch(line)
        return [(_directive(whole) if whole else None) or line]

    parts.append(line[end:])
    return [part for part in parts if isinstance(part, Directive) or part.strip()]
