"""Chord sheets as text: ChordPro, chords above lyrics, bar charts, and chordnet's own chart."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from chordnet.errors import InputError, one_of, warn
from chordnet.io.songbook.lines import Token, is_chord_line, strange_words, times_at_end, tokens_of
from chordnet.io.songbook.markup import spellings, without_markup
from chordnet.theory.notation import NOTATIONS
from chordnet.theory.sheet import Measure, Opens, Sheet, Written, check_length, unfolded
from chordnet.theory.symbols import read_symbol, to_harte

_NAMES = (
    r"intro(?:duction|dução)?|verse|vers[oe]?|(?:pre|post)[- ]?(?:chorus|refrain)|chorus|refrain|refrão|ref|bridge"
    r"|outro|solo|interlude|instrumental|break|coda|ending|tag|hook|middle (?:8|eight)|turnaround|riff|part"
    r"|section|pick-up|strophe|zwischenspiel|couplet|pont|estribillo|coro|estrofa|puente|ritornello|strofa|ponte"
    r"|вступление|куплет|припев|проигрыш"
)
_SECTION = re.compile(
    rf"(?i)[\s(\[*=<-]*(?P<again>(?:repeat|back to|play)(?: the)? )?"
    r"(?P<name>(?:(?:\d\w*\.?|first|second|third|last|final|guitar|piano) )?"
    rf"(?:{_NAMES})(?: ?\d+| [IV]+\b(?=\W*$)| [A-D](?=[:\])]))?)(?![\w'])\.?[)\]*=>]*(?P<colon>\s*:(?!\|))?(?P<rest>.*)"
)
_BRACKETED = re.compile(r"\s*\[(?P<name>[^\[\]|]{1,40})\]:?(?P<rest>.*)")
_LABELLED = re.compile(r"\s*(?P<name>[^\W\d][\w '-]{0,24}):(?=\s|$)(?P<rest>.*)")
_ABOUT = re.compile(
    r"(?i)\W*(key|tuning|tempo|time|title|artist|album|by|chords?(?: used)?|strum\w*|metre|tom|tonart|bpm)\b"
)
_CAPO_WORD = r"(?:capo(?:traste|dastre)?|kapo(?:daster)?|cejilla)"
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh")
_FRET = rf"\d{{1,2}}|(?:{'|'.join(_ROMAN + _ORDINALS)})\b"
_CAPO = re.compile(
    rf"(?i)\b{_CAPO_WORD}\b\W{{0,3}}(?:(?:on|at|in|na|en|im|the|fret)\s+)*({_FRET})|\b({_FRET})\w* fret {_CAPO_WORD}"
)
_TABLATURE = re.compile(
    r"(?![^-]*-+ *[A-H])\s*[A-Ha-h]?[b#]?\s*[|:]?[-\dhpbrxsv/\\~|()<>^*. ]*(---|\|--).*"  # not C---G---
    r"|.*(?<!\w)(?:[xX\d]{6}|[xX\d]\d?(?:[- ][xX\d]\d?){5})(?!\w).*"  # a fingering
    r"|\W*E A D G [BH] [Ee]\W*"
)
_DIRECTIVE = re.compile(r"\s*\{\s*([\w-]+)\s*[:\s]?\s*(.*?)\s*\}\s*")
_DIRECTIVE_WITHIN = re.compile(r"(\{\s*[a-z_]+\s*(?::[^{}]*)?\})")
_SHORT_DIRECTIVES = {"soc": "start_of_chorus", "sov": "start_of_verse", "sob": "start_of_bridge", "sot": "start_of_tab"}
_SHORT_DIRECTIVES |= {"eoc": "end_of_chorus", "eov": "end_of_verse", "eob": "end_of_bridge", "eot": "end_of_tab"}
_SHORT_DIRECTIVES |= {"c": "comment", "ci": "comment", "cb": "comment", "sog": "start_of_grid", "eog": "end_of_grid"}
_VERBATIM = ("tab", "abc", "ly", "svg", "textblock")
_INLINE = re.compile(r"\[([^\[\]]*)\]")


@dataclass
class _Section:
    name: str | None
    times: int = 1
    is_recall: bool = False  # it names an earlier section, though chords may follow
    measures: list[Measure] = field(default_factory=list)


class _Problem(NamedTuple):
    line: int
    word: str


def _fill(measure: Measure, cells: list[str | None], in_bars: bool) -> None:
    """None holds the chord before. Outside bars, C/// is four beats and a bare C has no known length."""
    starts = [place for place, cell in enumerate(cells) if cell]
    for start, end in zip(starts, [*starts[1:], len(cells)], strict=False):
        bars = (end - start) / len(cells) if in_bars else (end - start) / 4 if end - start > 1 else None
        measure.chords.append(Written(cells[start] or "", bars))


def _fret(word: str) -> int:
    return next((names.index(word) + 1 for names in (_ROMAN, _ORDINALS) if word in names), None) or int(word)


class _Reader:
    """Takes a sheet line by line, in one notation."""

    def __init__(self, text: str, notation: str) -> None:
        self.notation, self.capo, self.count, self.other_lines = notation, 0, 0, 0
        self.sections, self.problems = [_Section(None)], list[_Problem]()
        self._opens, self._verbatim, self._last_line = Opens.SECTION, False, 0
        self._endings: frozenset[int] = frozenset()
        lines = text.split("\n")
        self.is_chordpro = any(_DIRECTIVE.fullmatch(line) or self._has_inline_chords(line) for line in lines)
        is_own_chart = len(lines) > 1 and lines[1].startswith("Key: ") and "    " in lines[1]
        for self._number, line in enumerate(lines, 1):
            if not (is_own_chart and self._number == 1):
                for part in [part for part in _DIRECTIVE_WITHIN.split(line) if part.strip()] or [line]:
                    self._read(part)

    def _has_inline_chords(self, line: str) -> bool:
        chords = [name for name in _INLINE.findall(line) if read_symbol(name, self.notation)]
        rest = _INLINE.sub("", line)
        is_heading = len(chords) == 1 and line.lstrip().startswith("[")
        is_heading &= (
            not rest.strip() or bool(_ABOUT.match(rest)) or is_chord_line(rest, tokens_of(rest, self.notation))
        )
        return bool(chords) and not is_heading and bool(times_at_end(rest)[0].strip() or len(chords) > 1)

    def _begin(self, name: str | None, times: int = 1, is_recall: bool = False) -> None:
        self.sections.append(_Section(name and name.strip(), times, is_recall))
        self._opens, self._last_line, self._endings = Opens.SECTION, 0, frozenset()

    def _directive(self, name: str, value: str) -> None:
        name = _SHORT_DIRECTIVES.get(name, name)
        edge, _, kind = name.partition("_of_")
        value = re.sub(r'^label="(.*)"$', r"\1", value)
        if kind in _VERBATIM:
            self._verbatim = edge == "start"
        elif kind and kind != "grid":
            self._begin(None if edge == "end" else kind if kind == "chorus" else value or kind)
        elif name == "chorus":
            self._begin("chorus", times_at_end(value)[1], is_recall=True)
        elif capo := re.fullmatch(r"(?:meta )?capo (\d+)", f"{name} {value}"):
            self.capo = int(capo[1])
        elif name.startswith("comment"):
            if re.fullmatch(r"[A-Z]'*", value):
                self._begin(value)
            elif _SECTION.match(value) or _CAPO.search(value) or not times_at_end(value)[0].strip():
                self._read(value)

    def _heading(self, line: str) -> str | None:
        """Begin a section if the line names one, and return the rest of it."""
        if counted := re.fullmatch(r"(?i)(\D+?) \(?(\dx|x\d)\)?:(.*)", line):  # as in "Intro 2x: C G"
            line = f"{counted[1]}:{counted[3]} {counted[2]}"
        known, bracketed = _SECTION.fullmatch(line), _BRACKETED.fullmatch(line)
        if bracketed and self.is_chordpro and not _SECTION.match(bracketed["name"]):
            bracketed = None
        found = bracketed or known or _LABELLED.fullmatch(line)
        if found is None:
            return None
        rest, times = times_at_end(found["rest"])
        tokens = tokens_of(_INLINE.sub(r" \1 ", rest) if self.is_chordpro else rest, self.notation)
        has_chords = is_chord_line(rest, tokens)
        if found is bracketed and is_chord_line(found["name"], inside := tokens_of(found["name"], self.notation)):
            if sum(token.kind == "chord" for token in inside) > 1:
                return None
        elif found is not bracketed and not has_chords and strange_words(tokens) and not (known and known["colon"]):
            return None  # a lyric that begins like a heading
        if found is not bracketed and found is not known and not has_chords:
            return None
        name, named_times = times_at_end(found["name"])
        inner = _SECTION.fullmatch(name) if found is bracketed else known
        is_recall = bool(inner and inner["again"])
        self._begin(inner["name"] if inner else name, 1 if has_chords else times * named_times, is_recall)
        return found["rest"] if has_chords else ""

    def _read(self, line: str) -> None:
        if directive := _DIRECTIVE.fullmatch(line):
            self._directive(directive[1].lower(), directive[2])
            return
        if not line.strip():
            self._opens = Opens.SECTION
            return
        if self._verbatim or (line.lstrip().startswith("#") and not _SECTION.match(line.lstrip("# "))):
            return
        if (capo := _CAPO.search(line)) and not self.count and not re.search(r"(?i)\b(no|without) capo", line):
            self.capo = _fret((capo[1] or capo[2]).lower())
        if (
            capo
            or _TABLATURE.fullmatch(line)
            or (_ABOUT.match(line) and re.match(r"[\w\s]+[:=]|\W*(?i:key|tuning)\b[^\[]*$", line))
        ):
            self.other_lines += 1
            return
        rest = self._heading(line.lstrip("# "))
        line = line if rest is None else rest
        if line.strip():
            self._content(line)

    def _content(self, line: str) -> None:
        bare, times = times_at_end(line)
        if self.is_chordpro and (inline := _INLINE.findall(bare)):
            if strange_words(tokens_of(_INLINE.sub(" ", bare), self.notation)):  # the lyrics go
                line = " ".join(name for name in inline if name[:1] != "*") + f" x{times}" * (times > 1)
            else:
                line = _INLINE.sub(r" \1 ", line)
            tokens, is_chords = tokens_of(line, self.notation), True
        else:
            tokens = tokens_of(line, self.notation)
            is_chords = is_chord_line(line, tokens) and not (self.is_chordpro and self._is_lyric(line, tokens))
        if is_chords:
            self.problems += [_Problem(self._number, word) for word in strange_words(tokens)]
            self._chords(tokens)
            return
        self.other_lines += 1
        measures = self.sections[-1].measures
        if times > 1:  # after the lyrics, or on a line of its own
            self._repeat(measures, self._last_line, times)

    @staticmethod
    def _is_lyric(line: str, tokens: list[Token]) -> bool:
        return "|" not in line and sum(token.kind == "chord" for token in tokens) < 2

    def _repeat(self, measures: list[Measure], first: int, times: int) -> None:
        if measures and measures[-1].times:
            measures[-1].times = times
        elif measures[first:]:
            played = unfolded(measures[first:])
            check_length(len(played) * times)
            measures.append(Measure(played * (times - 1), endings=measures[-1].endings))

    def _chords(self, tokens: list[Token]) -> None:
        measures, cells, starts_repeat = self.sections[-1].measures, list[str | None](), False
        in_bars = any(token.kind == "bar" for token in tokens)
        self._last_line = first = len(measures)
        opens = max(self._opens, Opens.LINE)
        for kind, text in (*tokens, Token("end")):
            if kind in ("chord", "hold"):
                held = next((m.chords[-1].label for m in reversed(measures) if m.chords), None) if not cells else None
                cells.append(text or held)
                self.count += kind == "chord"
                continue
            if any(cells):
                measures.append(Measure(starts_repeat=starts_repeat, endings=self._endings))
                _fill(measures[-1], cells, in_bars)
                if opens:
                    measures[-1].chords[0] = measures[-1].chords[0]._replace(opens=opens)
                cells, starts_repeat, opens, self._opens = [], False, Opens.NOTHING, Opens.NOTHING
            if kind == "same":
                for earlier in measures[-2 if text == "%%" else -1 :]:
                    again = [chord._replace(opens=Opens.NOTHING) for chord in earlier.chords[0 if in_bars else -1 :]]
                    measures.append(Measure(again, starts_repeat, endings=self._endings))
                    starts_repeat = False
            elif kind == "open":
                starts_repeat, self._endings = True, frozenset()
            elif kind == "close" and measures:
                measures[-1].times, self._endings = 2, frozenset()
            elif kind == "ending" and (
                in_bars or any(measure.times for measure in measures) or any(t.kind == "close" for t in tokens)
            ):
                self._endings = frozenset(map(int, re.findall(r"\d", text)))
            elif kind == "times":
                self._repeat(measures, first, int(text))
                first = len(measures)
        if self._endings and min(self._endings) > 1:  # the last ending has no closing sign
            self._endings = frozenset()


def _without_stray_endings(measures: list[Measure]) -> list[Measure]:
    """Numbers before lines are no endings where nothing repeats."""
    return measures if any(measure.times for measure in measures) else [Measure(measure.chords) for measure in measures]


def _played(sections: list[_Section]) -> list[Written]:
    """A section that has a name and no chords has those of the last one of that name, or else of its kind."""
    known: dict[str, list[Written]] = {}
    played: list[Written] = []
    for section in sections:
        name = (section.name or "").lower()
        kind = found[0] if (found := re.search(_NAMES, name)) else name
        own = unfolded(_without_stray_endings(section.measures))
        recalled = known.get(name) or known.get(kind, []) if name and (section.is_recall or not own) else []
        if own and name and not section.is_recall:
            known[name] = known[kind] = own
        check_length(len(played) + len(own + recalled) * section.times)
        played += (recalled or own) * section.times + (own if recalled else [])
    return played


def _in_its_notation(text: str) -> _Reader:
    """The reading with the most chords. German and solfège must have more than English does."""
    english, *others = (_Reader(text, notation) for notation in NOTATIONS)
    is_german = re.search(r"(?<![\w'])(H|[CDFG]is|[DG]es|[EA]s)(?![a-z]*[aeou][a-z])|/H\b", text)
    best = max([english, *others[not is_german :]], key=lambda reader: reader.count)
    if best is english and others[1].count == english.count > 0 and (word := re.search(r"\bDo\S*", text)):
        to_harte(word[0])  # nothing but Do, which it refuses with the reason
    return best


def parse_sheet(text: str, source: str, notation: str | None = None) -> Sheet:
    """``source`` names the text in messages. By default, the notation is the one that the whole sheet shows."""
    if notation is not None:
        one_of("notation", notation, NOTATIONS)
    if text.startswith(("{\\rtf", "%PDF")):
        raise InputError(f"{source}: it is an RTF or PDF document; copy its text into a plain text file")
    text = without_markup(text)
    try:
        plain, *bracketed = (_Reader(x, notation) if notation else _in_its_notation(x) for x in spellings(text))
        # A few chords in brackets among the lyrics do not make that the sheet's way of writing.
        reader = max([plain, *(x for x in bracketed if x.count >= 2 * plain.count)], key=lambda x: x.count)
        played = _played(reader.sections)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    problems, lines = reader.problems, [x for x in enumerate(text.split("\n"), 1) if x[1].strip()]
    if not played and len(lines) == 1:
        problems = [_Problem(lines[0][0], word) for word in strange_words(tokens_of(lines[0][1], reader.notation))]
    for line, word in problems:
        try:
            to_harte(word, reader.notation)
        except InputError as error:
            if not played or not (reader.other_lines or reader.is_chordpro):  # a bare progression must be all chords
                raise InputError(f"{source}, line {line}: {error}") from None
            warn(f"{source}, line {line}: {word[:40]!r} is not a chord, and is passed over")
    if not played:
        raise InputError(f"{source}: there are no chords in it")
    if reader.capo > 12:
        raise InputError(f"{source}: a capo on fret {reader.capo} is not on a guitar")
    return Sheet(played).with_capo(reader.capo)
