"""Timed text that is a table in all but its layout, rewritten as delimited rows."""

from __future__ import annotations

import re

_TIME = r"\d+(?::\d\d){0,2}(?:[.,]\d+)?"  # 2.5, 1:02.5 or 00:01:02,500
_NUMBER = r"\d+(?:\.\d*)?(?:e[-+]?\d+)?"  # 2, 2.5 or 2.5e+00
_CHORD = r"[A-GNX]\S*"  # C#:min
_DASH = r" ?[-–] ?"
_QUOTE = r"""['"]"""

# Layouts in which a row takes several lines. The groups are its cells.
_BLOCK_LAYOUTS = (
    # SRT and WebVTT subtitles: "00:00:00,000 --> 00:00:02,500", and the label on the next line
    rf"(?m)^({_TIME}) --> ({_TIME}).*\n(.+)$",
    # Praat's TextGrid: xmin = 0, xmax = 2.5 and text = "C", each on its own line
    r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"',
)

# Layouts in which a row takes one line.
_LINE_LAYOUTS = (
    # LRC: [00:02.50]C
    rf"(?m)^\[({_TIME})\] *(\S.*)$",
    # A range: 0.0-2.5: C
    rf"(?m)^({_TIME})s?{_DASH}({_TIME})s?:? +({_CHORD}) *$",
    # An onset: 0.0s: C
    rf"(?m)^({_TIME})s?: +({_CHORD}) *$",
    # A printed Python tuple: (0.0, 2.5, 'C'),
    rf"(?m)^\(({_NUMBER}), ({_NUMBER}), {_QUOTE}(.*){_QUOTE}\),?$",
)
_TIMED_LINE = re.compile(r"^\W?\d", re.MULTILINE)  # begins with a digit, perhaps after a bracket

_ONE_ROW_OF_TIMES = re.compile(  # [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0]
    rf"""
    \s* \[? \s*
    {_NUMBER} (?: [ \t,;]+ {_NUMBER} ){{7,}}  # eight or more; fewer may be one row of a table
    [ ,;]* \]? \s*
    """,
    re.VERBOSE,
)
_ARFF_ATTRIBUTE = re.compile(  # @ATTRIBUTE 'Start time' REAL
    r"""
    ^@attribute \s+
    (?: '([^']*)' | "([^"]*)" | (\S+) )  # the column's name, quoted or bare
    """,
    re.VERBOSE | re.IGNORECASE | re.MULTILINE,
)
_ARFF_DECLARATION_OR_COMMENT = re.compile(r"^[@%].*", re.MULTILINE)


def _of_arff(text: str) -> str:
    """Put the columns' names on the first line, and empty the other declarations and the comments."""
    header = ",".join("".join(spellings) for spellings in _ARFF_ATTRIBUTE.findall(text))

    def replacement(line: re.Match[str]) -> str:
        return header if line.start() == 0 else ""

    marked = "@" + text.lstrip("@%")  # so that the first line is always replaced
    return _ARFF_DECLARATION_OR_COMMENT.sub(replacement, marked)


def as_delimited(text: str) -> str:
    """Rewrite ARFF, subtitles, TextGrid, LRC and the like as delimited rows. Any other text stays as it is.

    Where each row has a line of its own, it keeps that line's number.
    """
    if _ARFF_ATTRIBUTE.search(text):
        return _of_arff(text)

    if _ONE_ROW_OF_TIMES.fullmatch(text):
        return "\n".join(re.findall(_NUMBER, text))

    for layout in _BLOCK_LAYOUTS:
        if rows := re.findall(layout, text):
            labelled = [cells for cells in rows if cells[-1]]
            return "\n".join("\t".join(cells) for cells in labelled)

    timed_lines = len(_TIMED_LINE.findall(text))
    for layout in _LINE_LAYOUTS:
        if len(re.findall(layout, text)) > timed_lines / 2:
            return re.sub(layout, lambda row: "\t".join(row.groups()), text)
    return text
