"""The markup that chord sheets come wrapped in, and the brackets that stand for ChordPro's."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator

from chordnet.theory.symbols import read_symbol

_TAG = r"(?i)</?(?:a|b|i|u|p|em|pre|div|span|strong|font|br|h\d|html|body)(?:\s[^<>]*)?/?>"
_BRACKETS = (r"\(([^()\s]+)\)", r"\{([^{}\s]+)\}", r"<([^<>\s]+)>", r"`([^`\s]+)`")
_LATEX_CHORD = re.compile(r"\\\[([^\[\]]*)\]")
_OPENSONG_LINE = re.compile(r"(?m)^\.(?=[ |]*[A-H])")


def without_markup(text: str) -> str:
    """Takes off that of guitar sites, HTML, Markdown, LaTeX's songs package and OpenSong."""
    text = re.sub(r"\[/?(?:ch|tab)\]", "", text)
    if re.search(r"</[a-zA-Z]+>", text):
        text = html.unescape(re.sub(_TAG, "", re.sub(r"(?i)<br ?/?>(?!\r?\n)", "\n", text)))
    text = re.sub(r"\*\*([^*\n]+)\*\*", r"\1", text)
    text = _LATEX_CHORD.sub(lambda chord: f"[{chord[1].replace('&', 'b')}]", text)
    return _OPENSONG_LINE.sub(" ", text).replace("\xa0", " ")


def spellings(text: str) -> Iterator[str]:
    """``text``, and then as ChordPro for each other kind of bracket that holds chords, as in (C)some (G)words."""
    yield text
    for pattern in _BRACKETS:
        if sum(read_symbol(inside) is not None for inside in re.findall(pattern, text)) > 1:
            yield re.sub(pattern, lambda found: f"[{found[1]}]" if read_symbol(found[1]) else found[0], text)
