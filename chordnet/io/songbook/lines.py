"""One line of a chord sheet: is it chords, and what are its bars and repeat signs?"""

from __future__ import annotations

import re
from typing import NamedTuple

from chordnet.theory.symbols import read_symbol

_TIMES = r"[(\[]?(?:(?:repeat|play) )?(?:[x×] ?(\d{1,2})|(\d{1,2}) ?(?:[x×]|times)|(twice))[)\]]?"
_TOKEN = re.compile(
    r"(?P<close>:\|{1,2}\]?(?!:)|𝄇)|(?P<both>:\|{0,2}:)|(?P<open>\[?\|{1,2}:|𝄆)|(?P<bar>\|{1,2}[.\]]?(?![.])|\|)"
    rf"|(?P<times>(?i:{_TIMES})(?![\w]))"
    r"|(?P<ending>(?:(?<=\|)[1-9](?:,[1-9])*\.?|\[[1-9](?:,[1-9])*[.\]]{0,2}|[1-9](?:\.?,[1-9])*\.|\([1-9]\.?\))(?![\d/:]))"
    r"|(?P<word>(?:\([^()|\s]*\)|(?!:\|)[^\s,;|𝄆𝄇])+)"
)
_DECORATION = re.compile(
    r"\(?\d+/\d+\)?|\d+:\d\d|[-–—>→~*_=+:(){}\[\]!↓↑]+|(?i:d\.?[cs]\.?|al|fine|coda|segno|to)|[𝄋𝄌]"
)
_INSTRUCTION = re.compile(
    r"(?i)\(?(riff|fill|hold|stop|break|mute[d]?|let|ring|strum|once|fade|out|pause|end|repeat|rit)\b.*"
)
_LOOK_ALIKES = str.maketrans("АВСЕН", "ABCEH")  # from Cyrillic
_HOLDS = re.compile(r"[/.]+")
_REMARK = re.compile(r"(?<!\S)\((?=[^()]*[a-z]{3})[^()]*\)")  # such as (let ring)


class Token(NamedTuple):
    """``kind`` is chord, hold, same (for %), bar, open, close, times, ending or unknown."""

    kind: str
    text: str = ""


def times_at_end(line: str) -> tuple[str, int]:
    """A line without its closing x2, and that number; 1 if there is none."""
    found = re.search(rf"(?i)(?<![^\s\]):]){_TIMES}\s*$", line)
    return (line[: found.start()], int(found[1] or found[2] or 2)) if found else (line, 1)


def _chord(word: str, notation: str) -> list[Token] | None:
    """With what clings to it: C///, ^C, Am*, or one bracket of several chords."""
    word = word.translate(_LOOK_ALIKES)
    core = re.fullmatch(r"\^?(.*?)[*~!↓↑]*([/.]*)", word, re.S)
    assert core is not None
    body = core[1] if core[1].count("(") == core[1].count(")") else re.sub(r"^\(|\)$", "", core[1])
    for text, holds in ((word, ""), (body, core[2]), (body.strip("[]"), core[2])):
        if text not in ("x", "n", "none", "silence", "None", "Silence") and (label := read_symbol(text, notation)):
            return [Token("chord", label), *[Token("hold")] * len(holds)]
    return None


def _word(word: str, notation: str) -> list[Token]:
    if _HOLDS.fullmatch(word):
        return [Token("hold")] * len(word)
    if word in ("%", "%%", "𝄎", "./."):
        return [Token("same", word)]
    if found := _chord(word, notation):
        return found
    if _DECORATION.fullmatch(word):
        return []
    for joiner in (r"[-–—>→~_]+", r"(?<=[/.])(?=[A-Z])"):  # C-G-Am-F, and C///G///
        parts = [_chord(part, notation) for part in re.split(joiner, word) if part]
        if parts and all(parts):
            return [token for part in parts for token in part or []]
    return [Token("unknown", word)]


def tokens_of(line: str, notation: str) -> list[Token]:
    def unless_remark(found: re.Match[str]) -> str:
        inside = tokens_of(found[0][1:-1], notation)
        return " " if any(token.kind == "unknown" for token in inside) else found[0]

    tokens = []
    for found in _TOKEN.finditer(_REMARK.sub(unless_remark, line)):
        kind = next(name for name, text in found.groupdict().items() if text)
        if kind == "word":
            tokens += _word(found[0], notation)
        elif kind == "both":
            tokens += [Token("close"), Token("open")]
        else:
            tokens.append(Token(kind, str(times_at_end(found[0])[1]) if kind == "times" else found[0]))
    return tokens


def strange_words(tokens: list[Token]) -> list[str]:
    return [token.text for token in tokens if token.kind == "unknown" and not _INSTRUCTION.fullmatch(token.text)]


def is_chord_line(line: str, tokens: list[Token]) -> bool:
    """ "Am I on my way" is not. Chords are most of the words, or half of them and set wide apart or in bars."""
    count, strange = sum(token.kind in ("chord", "same") for token in tokens), len(strange_words(tokens))
    is_laid_out = "|" in line or bool(re.search(r"\S(\s{3,}|\t)\S", line))
    return count > 0 and (count >= 2 * strange + (strange > 0) or (count >= strange and is_laid_out))
