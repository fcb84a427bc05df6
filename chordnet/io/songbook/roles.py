"""Chords or lyrics? Each line is judged by its own words, and a doubtful one by the habits of the whole sheet.

Whatever looks like a chord and is not played becomes a doubt, and so do words that are passed over among chords.
"""

from __future__ import annotations

import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from chordnet.io.songbook.guitar import is_strumming
from chordnet.io.songbook.headings import Heading, is_letter
from chordnet.io.songbook.inline import Inline, inline_of
from chordnet.io.songbook.outline import Entry
from chordnet.io.songbook.reading import Doubt, Role, Topic, quoted
from chordnet.io.songbook.shapes import Shape, shape_of, standing_as_chords, start_of_tail, without_unlikely_chords
from chordnet.io.songbook.source import unmarked
from chordnet.io.songbook.words import (
    ANY_SPELLING,
    PROSE,
    WIDE_GAP,
    Kind,
    Spelling,
    Word,
    chord_like,
    chords_among,
    is_laid_out,
    prose_among,
    times_at_end,
    words_of,
)
from chordnet.theory.notation import NOTATION_NAMES
from chordnet.theory.symbols import other_notation, read_symbol, to_symbol

_LETTER_IN_BRACKETS = re.compile(r" *\[(?P<name>[A-Z][1-3]?'{0,3})\]:?(?P<rest>(?: .*)?)")
_NOT_MUSIC = (*PROSE, Kind.MISSPELT, Kind.REMARK, Kind.FINGERING)
_HOW_TO_USE = "To have a chord played, put it on a line of chords, or in square brackets"


class _Candidate(NamedTuple):
    """An entry that has no role yet, with its words. ``lyrics`` is the text around any chords in brackets."""

    entry: Entry
    shape: Shape
    words: list[Word]
    lyrics: str = ""


class Habits(NamedTuple):
    """How a sheet lays out its chords.

    Attributes:
        is_inline: At least half of its lines of chords have them in brackets.
        is_beside: Many of its lyrics have their chords to the right.
    """

    is_inline: bool
    is_beside: bool


def _candidate(entry: Entry, spelling: Spelling) -> _Candidate:
    inline = inline_of(entry.body, spelling) or _inline_in_another_notation(entry.body, spelling)
    if inline:
        return _Candidate(entry, Shape.INLINE if inline.lyrics else Shape.BRACKETS, inline.words, inline.lyrics)

    words = without_unlikely_chords(words_of(unmarked(entry.body), spelling))
    return _Candidate(entry, shape_of(words, follows_heading=entry.heading is not None), words)


def _inline_in_another_notation(body: str, spelling: Spelling) -> Inline | None:
    """None of these chords can be read, but each must be named."""
    inline = inline_of(body, ANY_SPELLING)
    if inline is None:
        return None
    return inline._replace(words=[Word(Kind.MISSPELT, chord.text) for chord in chords_among(inline.words)])


def _habits(candidates: Sequence[_Candidate]) -> Habits:
    counts = dict.fromkeys(Shape, 0)
    for candidate in candidates:
        may_be_heading = candidate.shape == Shape.BRACKETS and _LETTER_IN_BRACKETS.fullmatch(candidate.entry.body)
        if not (may_be_heading and len(chords_among(candidate.words)) == 1) and not candidate.entry.heading:
            counts[candidate.shape] += 1

    in_brackets = counts[Shape.INLINE] + counts[Shape.BRACKETS]
    return Habits(
        is_inline=in_brackets > 0 and in_brackets >= counts[Shape.CHORDS] + counts[Shape.BESIDE],
        is_beside=counts[Shape.BESIDE] >= max(2, counts[Shape.CHORDS] / 2),
    )


def _not_a_chord(word: str) -> str:
    message = f"{word[:40]!r} is not a chord, and is passed over"
    if notation := other_notation(word):
        meaning = to_symbol(read_symbol(word, notation) or "X")
        return f"{message}; in {NOTATION_NAMES[notation]} it is {meaning}. Write that, or give --notation {notation}"
    return f"{message}; if it is one, write it like Am7 or C/E"


def _unused(entry: Entry, symbols: Sequence[str], taken_for: str) -> Doubt:
    return Doubt(entry.number, Topic.UNUSED, f"not played, being {taken_for}: {quoted(symbols)}. {_HOW_TO_USE}")


class _Judge:
    """Gives each candidate its role and its music, and collects the doubts."""

    def __init__(self, spelling: Spelling, habits: Habits) -> None:
        self.spelling = spelling
        self.habits = habits
        self.doubts: list[Doubt] = []
        self.last_chords: int | None = None  # the number of the last line whose chords are played

    @property
    def has_begun(self) -> bool:
        return self.last_chords is not None

    def doubt(self, entry: Entry, topic: Topic, message: str) -> None:
        self.doubts.append(Doubt(entry.number, topic, message))

    def report_unused(self, entry: Entry, symbols: Sequence[str], taken_for: str) -> None:
        if symbols:
            self.doubts.append(_unused(entry, symbols, taken_for))

    def report_chords_in(self, entry: Entry, text: str, taken_for: str) -> None:
        """Name the chords in a text that is not played, whatever their notation."""
        inline = inline_of(text, ANY_SPELLING)
        words = inline.words if inline else without_unlikely_chords(words_of(unmarked(text), ANY_SPELLING))
        self.report_unused(entry, chord_like(words) + standing_as_chords(words), taken_for)

    def play(self, entry: Entry, words: list[Word], role: Role) -> None:
        """Take the music among ``words``, and name the rest."""
        entry.role = role
        entry.music += [word for word in words if word.kind not in _NOT_MUSIC]
        if chords_among(words):
            self.last_chords = entry.number

        for text in dict.fromkeys(word.text for word in words if word.kind == Kind.MISSPELT):
            self.doubt(entry, Topic.UNUSED, _not_a_chord(text))
        remarks = [word for word in words if word.kind == Kind.REMARK]
        self.report_unused(entry, chord_like(remarks), "in a remark")

        # An instruction is harmless after a chord, but before one it may be a sentence: "end on G".
        is_led_by_music = bool(words) and words[0].kind not in PROSE
        passed = [word.text for word in prose_among(words) if word.kind == Kind.UNKNOWN or not is_led_by_music]
        if len(passed) == 1:
            self.doubt(entry, Topic.REMARK, _not_a_chord(passed[0]))
        elif passed:
            message = f"passed over among the chords: {quoted(passed)}. If that is a remark, put it in round brackets"
            self.doubt(entry, Topic.REMARK, message)

    def pass_over(self, entry: Entry) -> None:
        """The line is lyrics or prose. A count at its end repeats the chords above it."""
        entry.role = Role.LYRICS
        if entry.heading:
            entry.role = Role.HEADING
        elif entry.capo:
            entry.role = Role.CAPO
            if len(chords_among(words_of(entry.body, self.spelling))) < 2:  # "Capo 2 (key of D)"
                return

        self.report_chords_in(entry, entry.body, "among words")
        if entry.role == Role.LYRICS:
            entry.music = _count_after_lyrics(entry.body)

    def led_by_chord(self, candidate: _Candidate, is_above_lyrics: bool) -> None:
        """ "G slowly" is a chord within the song, and "A     long way" is a lyric under a line of chords."""
        first = candidate.words[0]
        is_under_chords = self.last_chords == candidate.entry.number - 1
        is_in_place = is_above_lyrics and not is_under_chords
        if is_in_place or (first.is_firm and self.has_begun):
            self.chords_with_remark(candidate)
            return

        self.pass_over(candidate.entry)
        if not first.is_firm:
            self.report_unused(candidate.entry, [first.text], "among words")

    def chords_with_remark(self, candidate: _Candidate) -> None:
        """Within a remark, "A" before a word is a word."""
        words = list(candidate.words)
        for place in range(1, len(words) - 1):
            word = words[place]
            is_before_prose = words[place + 1].kind in PROSE and words[place + 1].gap < WIDE_GAP
            is_in_remark = words[place - 1].kind in PROSE or word.text.islower()
            if word.kind == Kind.CHORD and not word.is_firm and is_before_prose and is_in_remark:
                words[place] = Word(Kind.UNKNOWN, word.text, gap=word.gap)
        self.play(candidate.entry, words, Role.CHORDS)

    def wordlike(self, candidate: _Candidate, is_above_lyrics: bool, is_alone: bool) -> None:
        """A line such as "A" or "La La La" is chords, unless it sounds like singing or the sheet is in brackets."""
        entry = candidate.entry
        symbols = [chord.text for chord in chords_among(candidate.words)]
        is_english = all(read_symbol(symbol) and symbol != "Do" for symbol in symbols)
        is_chanted = len(symbols) > 1 and len({symbol.lower() for symbol in symbols}) == 1 and not is_english
        is_small_talk = all(symbol.islower() for symbol in symbols) and not is_above_lyrics

        if entry.heading or is_laid_out(candidate.words[1:]) or is_alone:
            self.play(entry, candidate.words, Role.CHORDS)
        elif is_chanted or is_small_talk:
            entry.role = Role.LYRICS
            self.report_unused(entry, [symbol for symbol in symbols if not symbol.islower()], "taken for lyrics")
        elif self.habits.is_inline and not is_above_lyrics and len("".join(symbols)) == 1:
            entry.role = Role.LYRICS
        else:
            self.play(entry, candidate.words, Role.CHORDS)

    def beside(self, candidate: _Candidate) -> None:
        """Chords to the right of words are played. Unless that is the sheet's habit, the words are named."""
        tail = candidate.words[start_of_tail(candidate.words) :]
        self.play(candidate.entry, tail, Role.CHORDS_AND_LYRICS)
        if not (self.habits.is_beside and tail[0].gap >= WIDE_GAP):
            symbols = quoted(chord.text for chord in chords_among(tail))
            message = f"played, though after other words: {symbols}. If the line is a remark, put # before it"
            self.doubt(candidate.entry, Topic.ROLE, message)

    def inline(self, candidate: _Candidate) -> None:
        entry = candidate.entry
        self.play(entry, candidate.words, Role.CHORDS_AND_LYRICS)
        entry.music += _count_after_lyrics(candidate.lyrics)
        self.report_unused(entry, chord_like(words_of(candidate.lyrics, self.spelling)), "outside the brackets")

        is_glued = bool(re.search(r"[\]⟧][^\W\d]", entry.body))
        if not (self.habits.is_inline or is_glued or entry.heading) and chords_among(candidate.words):
            symbols = quoted(chord.text for chord in chords_among(candidate.words))
            message = f"played, though among words: {symbols}. If the line is a remark, put # before it"
            self.doubt(entry, Topic.ROLE, message)

    def doubt_unknown_heading(self, entry: Entry, had_begun: bool) -> None:
        """A word and a colon may as well begin a remark, or a header in another language, such as that of the key."""
        symbols = [chord.text for chord in chords_among(entry.music)]
        name = entry.heading.name if entry.heading else ""
        if len(symbols) == 1 and not had_begun:
            entry.role = Role.HEADER
            entry.heading = None
            entry.music = []
            self.last_chords = None
            self.report_unused(entry, symbols, f"taken for the value of the header {name!r}")
        elif symbols:
            message = (
                f"{name!r} is taken for the name of a section, and its chords are played. Write [{name}] to confirm "
                "that, or put # before the line if it is no music"
            )
            self.doubt(entry, Topic.ROLE, message)

    def judge(self, candidate: _Candidate, following: _Candidate | None, is_alone: bool) -> None:
        """``following`` is the next line, if that has no role yet. ``is_alone`` says that there is no other line."""
        entry = candidate.entry
        had_begun = self.has_begun
        is_above_lyrics = following is not None and following.shape in (Shape.PROSE, Shape.LED)

        if candidate.shape == Shape.CHORDS:
            self.chords_with_remark(candidate)
        elif candidate.shape == Shape.BRACKETS:
            self.play(entry, candidate.words, Role.CHORDS)
        elif candidate.shape == Shape.INLINE:
            self.inline(candidate)
        elif candidate.shape == Shape.SIGNS:
            self.play(entry, candidate.words, Role.HEADING if entry.heading else Role.REPEAT)
        elif candidate.shape == Shape.WORDLIKE:
            self.wordlike(candidate, is_above_lyrics, is_alone)
        elif candidate.shape == Shape.LED and not entry.capo:
            self.led_by_chord(candidate, is_above_lyrics)
        elif candidate.shape == Shape.BESIDE and not entry.capo:
            self.beside(candidate)
        else:
            self.pass_over(entry)

        if entry.heading and not entry.heading.is_known and not is_alone:
            self.doubt_unknown_heading(entry, had_begun)


def _count_after_lyrics(lyrics: str) -> list[Word]:
    """ "x2" is always a count. "Twice" and "2 times" may be sung, unless they are in brackets or set apart."""
    before, times = times_at_end(lyrics)
    written = lyrics[len(before) :].strip()
    is_set_apart = before.endswith(("  ", "} ", "}", "| ", "|", "/ ")) or not before.strip() or written[:1] in "(["
    is_short = len(written) <= len("x 10") and bool(re.search("[x×хXХ]", written))
    return [Word(Kind.TIMES, written, str(times))] if times > 1 and (is_set_apart or is_short) else []


def _with_lettered_headings(candidates: list[_Candidate], spelling: Spelling) -> tuple[list[_Candidate], list[Doubt]]:
    """In a sheet whose chords are not in brackets, ``[A]`` at the start of a line names a section.

    That is beyond doubt where the letters run on from A, or bars follow.
    """
    found = [_LETTER_IN_BRACKETS.fullmatch(candidate.entry.body) for candidate in candidates]
    letters = {match["name"][0] for match in found if match}
    run_from_a = letters == set(string.ascii_uppercase[: len(letters)])

    result = []
    doubts = []
    for place, (candidate, match) in enumerate(zip(candidates, found, strict=True)):
        entry = candidate.entry
        if match is None or entry.heading or "[" in match["rest"] or not is_letter(match["name"]):
            result.append(candidate)
            continue

        rest, times = times_at_end(match["rest"])
        is_key_change = rest.strip().startswith("Key:")  # as in chordnet's own chart
        has_bars = "|" in rest or any("|" in other.entry.body for other in candidates[place + 1 : place + 2])
        is_beside_lyrics = candidate.shape == Shape.INLINE and not is_key_change
        if is_beside_lyrics or (rest.strip() and not (run_from_a or has_bars or is_key_change)):
            result.append(candidate)
            continue

        has_music = bool(rest.strip()) and not is_key_change
        entry.heading = Heading(match["name"], 1 if has_music else times)
        entry.body = match["rest"] if has_music else ""
        result.append(_candidate(entry, spelling))
        if not (run_from_a or has_bars):
            name = match["name"]
            message = f"[{name}] is taken for a section's name. Write '{name}:' to confirm it, or {name} for the chord"
            doubts.append(Doubt(entry.number, Topic.UNUSED, message))
    return result, doubts


def _doubts_of_headers(entries: Sequence[Entry], spelling: Spelling) -> list[Doubt]:
    """A header may name the key, or list chords that the song has. Within the song, its chords may be music."""
    lines_with_chords = [entry.number for entry in entries if chords_among(entry.music)] or [0]
    played = {chord.value for entry in entries for chord in chords_among(entry.music)}

    doubts = []
    for entry in entries:
        if entry.header is None or entry.role != Role.HEADER or entry.header.topic == "tuning":
            continue
        chords = chords_among(words_of(entry.header.value, spelling))
        is_within_song = lines_with_chords[0] < entry.number < lines_with_chords[-1]
        if entry.header.topic == "chords":
            unused = [chord for chord in chords if is_within_song or chord.value not in played]
        elif is_within_song and not is_strumming(entry.header.value):
            is_key = entry.header.topic == "key" and len(chords) == 1
            unused = [] if is_key else [chord for chord in chords if chord.is_firm]
        else:
            unused = []

        if unused:
            doubts.append(_unused(entry, [chord.text for chord in unused], "in a header"))
    return doubts


def assign_roles(entries: Sequence[Entry], spelling: Spelling) -> tuple[Habits, list[Doubt]]:
    """Set the role and the music of every entry that has no role yet. Return the sheet's habits and the doubts."""
    settled = [entry for entry in entries if entry.role is not None]
    candidates = [_candidate(entry, spelling) for entry in entries if entry.role is None]
    habits = _habits(candidates)
    judge = _Judge(spelling, habits)

    has_plain_chords = any(candidate.shape in (Shape.CHORDS, Shape.WORDLIKE) for candidate in candidates)
    if not habits.is_inline and has_plain_chords:
        candidates, judge.doubts = _with_lettered_headings(candidates, spelling)

    is_alone = sum(entry.role != Role.BLANK for entry in entries) == 1
    for candidate, following in zip(candidates, [*candidates[1:], None], strict=False):
        is_next_line = following is not None and following.entry.number <= candidate.entry.number + 1
        judge.judge(candidate, following if is_next_line else None, is_alone)

    for entry in settled:
        place = "beside tablature" if entry.role == Role.TABLATURE else f"in a {entry.role}"
        judge.report_chords_in(entry, entry.body, place)
    return habits, judge.doubts + _doubts_of_headers(entries, spelling)
