import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.sheets import read_labels_or_sheet, read_sheet
from chordnet.io.songbook.text import parse_sheet
from chordnet.theory import chords
from chordnet.theory.sheet import Opens
from chordnet.theory.symbols import to_harte

GUITAR_SITE = """\
A Day Like This - The Band
Key: D   Tuning: E A D G B E
Chords used: D A Bm G

D   xx0232

[Intro] D  A

e|--2---0--|
B|--3---2--|

[Verse 1]
D            A
Am I on my way
Bm        G  (let ring)
A man can be a fool
Break the bread
Chorus:
Em     A7
Be a dear

[Verse 2]
Words with no chords

Repeat chorus x2
"""
CHORDPRO = """\
# a comment, Am
{title: A}
{define: D base-fret 1 frets x x 0 2 3 2}
[D]Am I [A]on my [*softly]way
A
{start_of_chorus}
[Em]Be a [A7]dear
{end_of_chorus}
{sot}
G|-- 0 --| C
{eot}
[G]
{chorus}
"""
SHEETS = {
    GUITAR_SITE: "D A D A Bm G Em A7 D A Bm G Em A7 Em A7",
    CHORDPRO: "D A Em A7 G Em A7",
    "D-A-Bm-G": "D A Bm G",
    "D - A -> Bm, G; D/F#": "D A Bm G D/F#",
    "D-7 G7 C- A-/G": "Dm7 G7 Cm Am/G",
    "Intro: D/// A/// Bm/ G/": "D A Bm G",
    "D-----A7-----Bm---\n G|-----|\nE|--0-|": "D A7 Bm",
    "Capo on 3rd fret\nIntro 2x: A - D\n[Riff 1]\nE   E7  } x2": "C F C F G G7 G G7",
    "Key of A\nVERSE I\n    A            D/F#\nI   am    here\n(Repeat Verse I)": "A D/F# A D/F#",
    "{c:Intro: [D] [A]}\n{c:Verse}\n[(G)]Oh [D/F#]oh[Em][A7]\nBreak [D]down": "D A G D/F# Em A7 D",
    "D/A/Bm/G": "D A Bm G",
    "[ch]D[/ch]   [ch]A[/ch]\n[tab]some words[/tab]": "D A",
    "D A x2\nG (x3)": "D A D A G G G",
    "D    A\nsome words (2x)\nG": "D A D A G",
    "D (A) N.C. G*": "D A N G",
    "||: D | A :|| G |": "D A D A G",
    "| E |: D | A :| x3\n| G |": "E D A D A D A G",
    "|: D | A |\n| Bm | G :|: E :|": "D A Bm G D A Bm G E E",
    "|: D |1. A | A7 :|2. G | G7 |\n| E |": "D A A7 D G G7 E",
    "|: D [1 A :|\n[2 G |\n|: E | A :|": "D A D G E A E A",
    "|: D |1,2. A :|3. G |": "D A D A D G",
    "| D A | % | G | E | %% |": "D A D A G E G E",
    "| D . A . | / / G / |": "D A A G",
    "1. D A\n2. G E": "D A G E",
    "Capo 2\nC G Am": "D A Bm",
    "Capo: III\nA D": "C F",
    "No capo\nC G": "C G",
    "{capo: 1}\n[E]la [A]la": "F Bb",
    "[Chorus] x2\nD A\n[Bridge]\nG\n(Chorus)": "D A D A G D A",
    "D Fis Hm B Es As Asus4 e7 D/Fis": "D F# Bm Bb Eb Ab Asus4 Em7 D/F#",
    "Do Sol7 Lam Fa Sib Re/Fa#": "C G7 Am F Bb D/F#",
    "RE  LA\nla la la": "D A",
    "C  G  B  Do\nLa La La": "C G B Ddim",
    "Road\n(C)Walking down the (G)road (oh yeah)\n(Am) and so on": "C G Am",
    "{C}Walking {G}on": "C G",
    "<A>Walking <Em>on": "A Em",
    "[V1]\n.C     G\n Walking on\n.F\n the road": "C G F",
    "\\beginverse\n\\[C]Walking \\[B&]on\n\\endverse": "C Bb",
    "## Verse\n**Am**   **F**\nSing it": "Am F",
    "`C` Walking `G` on": "C G",
    '<pre><b>C</b>  <span class="chord">G</span><br>Sing &amp; play<br><u>F</u></pre>': "C G F",
    "{t:Road}{meta: capo 2}\n{soc}[C]la [G]la{eoc}\n{chorus}": "D A D A",
    "3rd fret capo\nAm  x-0-2-2-1-0\nC G": "Eb Bb",
    "Capo: second fret\nC G": "D A",
    "Припев:\nAm    \u0421\n\u0410 я иду\nКуплет:\nF\nПрипев": "Am C F Am C",
    "A\nHe is here\nB\nAs I was": "A B",
}


def heard(labels):
    return [chords.parse(to_harte(label)) for label in labels]


@pytest.mark.parametrize("text", SHEETS, ids=lambda text: text[:30])
@pytest.mark.filterwarnings("error")
def test_sheets(text, tmp_path):
    (tmp_path / "sheet.txt").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert heard(read_sheet(tmp_path / "sheet.txt").labels) == heard(SHEETS[text].split())


def test_sections_and_lengths_are_kept(tmp_path):
    sheet = parse_sheet("Verse:\n| D | A / / G |\n| E |\nChorus: G/ A", "sheet")
    assert [(x.bars, x.opens) for x in sheet.chords] == [
        *[(1, Opens.SECTION), (0.75, Opens.NOTHING), (0.25, Opens.NOTHING)],
        *[(1, Opens.LINE), (0.5, Opens.SECTION), (None, Opens.NOTHING)],
    ]
    (tmp_path / "bare.txt").write_text("| D | A G |")
    assert [x[:2] for x in read_labels_or_sheet(tmp_path / "bare.txt")] == [(0, 2), (2, 3), (3, 4)]


def test_the_user_names_the_notation():
    assert parse_sheet("Do", "sheet", "solfege").labels == ["C:maj"]
    assert parse_sheet("B F", "sheet", "german").labels == ["Bb:maj", "F:maj"]
    with pytest.raises(InputError, match="in German it is Bm"):
        parse_sheet("D A Hm G", "sheet", "english")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Do", "solfège"),
        ("D A Bx7 G", "line 1: 'Bx7' is not a chord"),
        ("D A\nG E D Qm", "line 2: 'Qm'"),
        ("Am I on my way\nto you", "no chords"),
        ("Capo 20\nD", "fret 20"),
        ("[Verse] x99\n|: D A x99 :| x99", "more than"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_sheet(text, "sheet")


def test_a_few_chords_in_round_brackets_are_named_and_not_played():
    with pytest.warns(ChordnetWarning, match="line 2: not played.*'B'"):
        assert parse_sheet("C  G\nsing it (A) and (B) too\nF\nla la", "sheet").labels == ["C:maj", "G:maj", "F:maj"]


def test_a_slip_among_lyrics_is_named_and_passed_over():
    with pytest.warns(ChordnetWarning, match="line 1: 'Bx7'"):
        assert parse_sheet("D   A   Bx7   G\nsome words", "sheet").labels == ["D:maj", "A:maj", "G:maj"]


@given(st.text("DAHm7/|:%x2[](){}.1 \n-^#o", max_size=40))
@pytest.mark.filterwarnings("ignore")
def test_any_text_is_refused_or_gives_chords(text):
    try:
        labels = parse_sheet(text, "sheet").labels
    except InputError:
        return
    assert labels and all(map(chords.is_harte, labels))


def test_a_score_by_music21_unfolds_as_music21_plays_it(tmp_path):
    from music21 import bar, harmony, note, spanner, stream

    part = stream.Part()
    for number, figures in enumerate((["D"], ["Bm7", "E-7"], ["A7/C#"], ["G"], ["Csus4"]), 1):
        measure = stream.Measure(number=number)
        for figure in figures:
            measure.append([harmony.ChordSymbol(figure), note.Note(quarterLength=4 / len(figures))])
        part.append(measure)
    measures = list(part.getElementsByClass(stream.Measure))
    measures[1].leftBarline, measures[2].rightBarline = bar.Repeat(direction="start"), bar.Repeat(direction="end")
    for number in (1, 2):
        part.insert(0, spanner.RepeatBracket(measures[number + 1], number=number))
    path = part.write("musicxml", tmp_path / "score.musicxml")
    played = part.expandRepeats().recurse().getElementsByClass(harmony.ChordSymbol)
    with zipfile.ZipFile(tmp_path / "score.mxl", "w") as archive:
        archive.write(path, "score.xml")
    expected = [{pitch.pitchClass for pitch in symbol.pitches} for symbol in played]
    for file in (path, tmp_path / "score.mxl"):
        assert [chord.pitch_classes for chord in heard(read_sheet(file).labels)] == expected and len(expected) == 8
