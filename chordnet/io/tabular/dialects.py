"""Timed text that is a table in all but its layout, rewritten as delimited rows."""

from __future__ import annotations

import re

_TIME = r"\d+(?::\d\d){0,2}(?:[.,]\d+)?"
_NUMBER = r"\d+(?:\.\d*)?(?:e[-+]?\d+)?"
# Each finds a row's cells: over several lines, or in one.
_BLOCKS = (
    rf"(?m)^({_TIME}) --> ({_TIME}).*\n(.+)$",  # subtitles: SRT and WebVTT
    r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"',  # Praat's TextGrid
)
_LINES = (
    rf"(?m)^\[({_TIME})\] *(\S.*)$",  # LRC
    rf"(?m)^({_TIME})s? ?[-–] ?({_TIME})s?:? +([A-GNX]\S*) *$",  # 0.0-2.5: C
    rf"(?m)^({_TIME})s?: +([A-GNX]\S*) *$",  # 0.0: C
    rf"""(?m)^\(({_NUMBER}), ({_NUMBER}), ['"](.*)['"]\),?$""",  # Python's tuples
)
_ATTRIBUTE = re.compile(r"""(?im)^@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""")


def _of_arff(text: str) -> str:
    names = ",".join("".join(spellings) for spellings in _ATTRIBUTE.findall(text))
    return re.sub(r"(?m)^[@%].*", lambda line: "" if line.start() else names, f"@{text.lstrip('@%')}")


def as_delimited(text: str) -> str:
    """Any other text stays as it is. Rows keep their line numbers, where they have one each."""
    if _ATTRIBUTE.search(text):
        return _of_arff(text)
    if re.fullmatch(rf"\s*\[?\s*{_NUMBER}(?:[ \t,;]+{_NUMBER}){{7,}}[ ,;]*\]?\s*", text):  # one row of times
        return "\n".join(re.findall(_NUMBER, text))
    for block in _BLOCKS:
        if rows := re.findall(block, text):
            return "\n".join("\t".join(row) for row in rows if row[-1])
    for line in _LINES:
        if 2 * len(re.findall(line, text)) > len(re.findall(r"(?m)^\W?\d", text)):
            return re.sub(line, lambda row: "\t".join(row.groups()), text)
    return text
