"""The markup that chord sheets come wrapped in, and the brackets that stand for ChordPro's."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator

from chordnet.io.songbook.source import CHORD_CLOSES, CHORD_OPENS, Source, SourceLine, marked, unmarked
from chordnet.io.songbook.web import is_html, lines_of_html
from chordnet.theory.symbols import read_symbol

# Besides square ones, these may hold the chords among the lyrics: (C)some (G)words.
OTHER_BRACKETS = (
    re.compile(r"\(((?:[^()\s]|\([^()\s]{1,12}\)){1,30})\)"),
    re.compile(r"\{([^{}\s]{1,30})\}"),
    re.compile(r"<([^<>\s]{1,30})>"),
    re.compile(r"`([^`\s]{1,30})`"),
    re.compile(r"《([^《》\s]{1,30})》"),
)

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN_CHARACTERS = {
    **_FULL_WIDTH,
    **str.maketrans({"\u3000": "  ", "、": ",", "【": "[", "】": "]", "│": "|", "‖": "||", "¦": "|"}),
    **str.maketrans(dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u202f\v\f\x85\u2028\u2029", " ")),
    **str.maketrans(dict.fromkeys("\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad\ufe0f")),
    **str.maketrans(dict.fromkeys("‐‑‒−", "-")),
}

_SITE_CHORD_IN_A_WORD = re.compile(r"\[ch\]([^\[\]]*)\[/ch\](?=[^\W\d])|(?<=[^\W\d])\[ch\]([^\[\]]*)\[/ch\]")
_SITE_TAG = re.compile(r"\[/?(?:ch|tab)\]|\[/[biu]\]|\[[biu]\](?=[^\[\]]*\[/[biu]\])")
_MARKDOWN_BOLD = re.compile(r"\*\*([^*]+)\*\*")
_MARKDOWN_FENCE = re.compile(r" *```\w* *")
_MARKDOWN_QUOTE = re.compile(r"^> ")

_IS_LATEX = re.compile(r"\\\[[^\[\]]{1,30}\]|\\begin(?:song|verse|chorus|\{song\})")
_LATEX_CHORD = re.compile(r"\\\[\^?([^\[\]]*)\]|(?:\\(?:[Cc]h(?:ord)?)|[\^_]\*?)\{([^{}]*)\}")
_LATEX_COMMANDS = (
    (re.compile(r"(?<!\\)%.*"), ""),
    (re.compile(r"\\begin\{?(verse|chorus)\*?\}?"), r"{start_of_\1}"),
    (re.compile(r"\\end\{?(verse|chorus)\*?\}?"), r"{end_of_\1}"),
    (re.compile(r"\\beginsong\{([^{}]*)\}(?:\[[^\[\]]*\])?"), r"{new_song}{title: \1}"),
    (re.compile(r"\\(capo|transpose)\{([^{}]*)\}"), r"{\1: \2}"),
    (re.compile(r"\\gtab\{([^{}]*)\}\{([^{}]*)\}"), r"{define: \1 \2}"),
    (re.compile(r"\\rep\{(\d+)\}"), r" x\1"),
    (re.compile(r"\\lrep\b"), " |: "),
    (re.compile(r"\\rrep\b"), " :| "),
    (re.compile(r"\{\\nolyrics([^{}]*)\}"), r"\1"),
    (re.compile(r"\\[a-zA-Z]+\*?|\\\\"), " "),
)

_OPENSONG_CHORDS = re.compile(r"\.(?=[ |]*+[A-H])")
_OPENSONG_HEADING = re.compile(r"^ *\[([A-Z]\d?)\] *$")


def _latex_chord(found: re.Match[str]) -> str:
    symbol = found[1] or found[2] or ""
    return marked(symbol.replace("&", "b").replace("\\#", "#"))


def _without_latex(line: str) -> str:
    """The commands of the packages ``songs`` and ``leadsheets`` become ChordPro's directives."""
    line = _LATEX_CHORD.sub(_latex_chord, line)
    for command, replacement in _LATEX_COMMANDS:
        line = command.sub(replacement, line)
    return line


def without_opensong(line: SourceLine) -> SourceLine:
    """Take off OpenSong's signs: a dot begins a line of chords, a semicolon a comment, and ``[C]`` is a heading."""
    if line.text.startswith(";"):
        return line._replace(text=line.text[1:], is_aside=True)
    if line.text.startswith("."):
        return line._replace(text=f" {line.text[1:]}")
    return line._replace(text=_OPENSONG_HEADING.sub(r"\1:", line.text))


def _without_light_markup(line: str) -> str:
    """That of guitar sites, forums and Markdown."""
    line = _SITE_CHORD_IN_A_WORD.sub(lambda found: marked(found[1] or found[2] or ""), line)
    line = _SITE_TAG.sub("", line)
    line = _MARKDOWN_BOLD.sub(r"\1", line)
    line = _MARKDOWN_QUOTE.sub("", line)
    return "" if _MARKDOWN_FENCE.fullmatch(line) else line


def in_plain_characters(line: SourceLine) -> SourceLine:
    """Replace full-width letters and unusual spaces by the usual ones, and drop invisible characters."""
    return line._replace(text=line.text.translate(_PLAIN_CHARACTERS).rstrip())


def source_of_text(text: str) -> Source:
    """Take off the markup of HTML, LaTeX, OpenSong, Markdown and guitar sites, and number the lines."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    markup = None
    if is_html(text):
        markup = "HTML"
        lines = lines_of_html(text)
    else:
        if re.search(r"&(?:nbsp|amp|quot|#\d+);", text):
            text = html.unescape(text)
        lines = [SourceLine(number, line) for number, line in enumerate(text.split("\n"), 1)]

    lines = [in_plain_characters(line) for line in lines]
    if _IS_LATEX.search(text):
        markup = "LaTeX"
        lines = [line._replace(text=_without_latex(line.text)) for line in lines]
    elif any(_OPENSONG_CHORDS.match(line.text) for line in lines):
        markup = "OpenSong"
        lines = [without_opensong(line) for line in lines]

    return Source([line._replace(text=_without_light_markup(line.text)) for line in lines], markup)


def without_markup(text: str) -> str:
    """Return a sheet's text without its markup. Chords that the markup put among the lyrics are in square brackets."""
    lines = []
    for line in source_of_text(text).lines:
        outside = re.sub(f"{CHORD_OPENS}[^{CHORD_OPENS}{CHORD_CLOSES}]*{CHORD_CLOSES}", "", line.text)
        in_brackets = line.text.replace(CHORD_OPENS, "[").replace(CHORD_CLOSES, "]")
        lines.append(in_brackets if outside.strip() else unmarked(line.text))
    return "\n".join(lines)


def spellings(text: str) -> Iterator[str]:
    """Yield ``text``, and then the same as ChordPro for each other kind of bracket that holds several chords."""
    yield text
    for brackets in OTHER_BRACKETS:
        if sum(read_symbol(inside) is not None for inside in brackets.findall(text)) > 1:
            yield brackets.sub(lambda found: f"[{found[1]}]" if read_symbol(found[1]) else found[0], text)
