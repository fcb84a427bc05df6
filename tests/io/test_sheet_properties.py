"""What must hold for any sheet. The answer is the list of chords that the sheet was written from."""

import re
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.errors import InputError
from chordnet.io.songbook.text import examine_text
from chordnet.theory import chords

LETTERS = {"C": "C", "D": "D", "E": "E", "F": "F", "G": "G", "A": "A", "B": "B", "F#": "F#", "Bb": "Bb"}
SYLLABLES = {"C": "Do", "D": "Re", "E": "Mi", "F": "Fa", "G": "Sol", "A": "La", "B": "Si", "F#": "Fa#", "Bb": "Sib"}
GERMAN = LETTERS | {"B": "H", "F#": "Fis", "Bb": "B"}
SUFFIXES = {"maj": "", "min": "m", "7": "7", "min7": "m7", "sus4": "sus4", "maj7": "maj7"}

# Many of these are chords too, in some notation.
SUNG = "A E Am Em Ah Ah! Go Do La Si Mi Sol As Es His Des a e am la be Add Bad Face Cab Dad А В С Dom Solo twice"
PLAIN = "rain roof I the you noche você дождь Regen あめ (oh) don't well,"
REMARKS = [
    "(softly)",
    "let ring",
    "slowly and softly",
    "> 1 раз",
    "(A cappella)",
    "despacio",
    "ゆっくり",
    "then A pause",
]
HEADINGS = ["[Verse {}]", "Chorus {}:", "Куплет {}:", "(Bridge {})", "[Take {}]", "{{c: Verse {}}}", "ESTROFA {}"]
HEADERS = [
    *("Key: Bb", "Tom: F#m", "Tonalità: Sol", "Tonart: H", "Тональность: Hm", "Hangnem: G", "Artist: B B C"),
    *("Tuning: E A D G B E", "Afinação: D G D G B D", "Hangolás: D G D G B D", "E A D G B E", "Capo: none"),
    *("Chords: C G Am", "Akkordok: C G Am", "{key: H}", "{define: C frets x 3 2 0 1 0}", "C x32010", "Tempo: 96"),
    *("Strumming: D D U U D", "Song in G", "Vitamin C", "A Day in June", "e|--0--2--|"),
]


class Song(NamedTuple):
    lines: list[str]
    labels: list[str]


@st.composite
def songs(draw, names=(LETTERS, SYLLABLES, GERMAN)):
    notes = draw(st.sampled_from(names))
    layout = draw(st.sampled_from(["above", "inline", "bars"]))
    chord = st.tuples(st.sampled_from(list(notes)), st.sampled_from(list(SUFFIXES)))
    # The first line shows the notation beyond doubt.
    rows = [[("F#", "min7"), ("B", "7")], *draw(st.lists(st.lists(chord, min_size=1, max_size=4), max_size=5))]

    lines = []
    for row in rows:
        symbols = [notes[root] + SUFFIXES[quality] for root, quality in row]
        if layout == "inline":
            lines.append(" ".join(f"[{symbol}]rain" for symbol in symbols))
        elif layout == "bars":
            lines.append(f"| {' | '.join(symbols)} |")
        else:
            lines.append(draw(st.sampled_from(["   ", "      ", "\t"])).join(symbols) + "\nrain on the roof")
    return Song(lines, [f"{root}:{quality}" for row in rows for root, quality in row])


@st.composite
def lyrics(draw):
    words = draw(st.lists(st.sampled_from(f"{SUNG} {PLAIN}".split()), max_size=6))
    words.insert(draw(st.integers(0, len(words))), draw(st.sampled_from(["rain", "noche", "roof"])))
    return " ".join(words)


def read(lines):
    reading = examine_text("\n".join(lines), "sheet")
    return [chords.parse(label) for label in reading.sheet.labels], reading.doubts


def written(song):
    return [chords.parse(label) for label in song.labels]


def assert_same_or_warned(song, lines):
    played, doubts = read(lines)
    assert played == written(song) or doubts


@given(songs())
def test_a_plain_sheet_gives_its_chords_and_no_doubt(song):
    assert read(song.lines) == (written(song), [])


@given(songs(), st.data())
def test_lyrics_change_no_chord_without_a_warning(song, data):
    lines = list(song.lines)
    for lyric in data.draw(st.lists(lyrics(), min_size=1, max_size=8)):
        lines.insert(data.draw(st.integers(0, len(lines))), lyric)
    assert_same_or_warned(song, lines)


@given(songs(), st.data())
def test_remarks_beside_the_chords_change_none_of_them_without_a_warning(song, data):
    lines = []
    for line in song.lines:
        first, newline, lyric = line.partition("\n")
        lines.append(f"{first}   {data.draw(st.sampled_from(['', *REMARKS]))}{newline}{lyric}")
    lines.append("the end of it")

    played, doubts = read(lines)
    assert played == written(song) or doubts
    assert len(played) >= len(song.labels) or any(doubt.topic == "unused" for doubt in doubts)


@given(songs(), st.data())
def test_headings_change_no_chord(song, data):
    lines = []
    for number, line in enumerate(song.lines, 1):
        heading = data.draw(st.sampled_from(["", *HEADINGS])).format(number)
        lines.append(heading + data.draw(st.sampled_from(["\n", "\n\n", " "])) + line)
    assert read(lines) == (written(song), [])


@given(songs(), st.lists(st.sampled_from(HEADERS), min_size=1, max_size=5))
def test_headers_change_no_chord_without_a_warning(song, headers):
    assert_same_or_warned(song, [*headers, "", *song.lines])


@given(songs(names=[LETTERS]), lyrics(), lyrics(), st.sampled_from(["{}", "({})", "[{}]", "{},", "# {}"]), st.data())
def test_a_chord_anywhere_is_played_or_named_with_its_line(song, before, after, form, data):
    place = data.draw(st.integers(0, len(song.lines)))
    number = sum(line.count("\n") + 1 for line in song.lines[:place]) + 1
    stray = data.draw(st.sampled_from(["{} {} {}", "{1} {2}", "{} {}", "{{c: {} {}}}"]))
    lines = [*song.lines[:place], stray.format(before, form.format("Ebm6"), after), *song.lines[place:]]

    played, doubts = read(lines)
    is_named = any(doubt.line == number and "Ebm6" in doubt.message for doubt in doubts)
    assert chords.parse("Eb:min6") in played or is_named


SIGNS = "D A H m 7 / | : % x2 [ ] ( ) { } . 1 - ^ # o Do a <b> </b> <pre> \\[ * ⟦ ⟧ /G ? 0 <song> <lyrics>"
PIECES = [
    *SIGNS.split(),
    *(" ", "   ", "\n", "Chorus", "capo ", "{transpose: 1}", "{soc}", "{chorus}", "Key: ", "Chords:", "x32010"),
]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.text(max_size=30))
def test_any_text_is_refused_or_accounted_for(text):
    try:
        reading = examine_text(text, "sheet")
    except InputError:
        return

    assert reading.sheet.labels and all(map(chords.is_harte, reading.sheet.labels))
    line_count = len(re.split(r"\r\n|\r|\n", text))
    assert all(1 <= doubt.line <= line_count for doubt in reading.doubts)


@pytest.mark.parametrize("filler", [" ", "-", "(", "<i>", "[", "{", "\n"])
def test_long_runs_are_read(filler):
    """A reader whose time grew with the square of the run would need hours for this."""
    count = 5_000 if filler == "\n" else 100_000
    reading = examine_text(f"C\n{filler * count}</i>\nrain {filler * count} falls\nG", "sheet")
    assert reading.sheet.labels == ["C:maj", "G:maj"]
