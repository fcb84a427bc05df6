"""Each kind of line that published sheets have, with the chords that a musician would play from it."""

import zipfile

import pytest

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io.sheets import examine_sheet, read_sheet
from chordnet.io.songbook.reading import Topic
from chordnet.theory import chords
from chordnet.theory.symbols import to_harte

SONG = "D       A\nRain on the roof\nBm      G\nand tea in the pot\n"
PLAYED = "D A Bm G"

CIFRA = """\
Barco de Papel
Tom: E (forma dos acordes no tom de D)
Afinação: E A D G B E
Capotraste na 2ª casa

[Intro] D7M  G9

[Tab - Intro]
Parte 1 de 1
E|-----2-----|
B|---2---3h5-|

[Primeira Parte]

D7+          A4/7
  E a chuva vem
Em
  Em cima do mar
( Bm7(5-)  C#º )

[Refrão] 2x
G9   A7(4/9)
Lá vou eu
"""
AMDM = """\
Тональность: Em
Каподастр на 1-м ладу
[Вступление]: Em H7 } 2 раза

Куплет 1:
Em          С
А в окне горит свет
Am    Am+7  H7
В доме никого нет
Припев (х2):
G
С нами дождь
"""
LA_CUERDA = """\
Cejilla en el segundo traste
INTRO: DO - SOL - LAm (2 veces)

DO            SOL7
Si la tarde se va
LAm      FA
Mi barca no vuelve
La la la
ESTRIBILLO
REm   SOL
Solo en el mar (bis)
"""
JAPANESE = """\
カポ：２
【イントロ】
｜Ｃ　ＧｏｎＢ｜Ａｍ７－５｜
Aメロ
F△7　　G on B
あめの ひに
（サビ）
C(onE) → F → G
"""
OPENSONG = """<song><title>A B C</title><presentation>V1 C V2 C</presentation><capo print="false"></capo>
<lyrics>[V]
.D      A
1Rain on the roof
2Snow on the step
[C]
;softly
.Bm  |  G
 Tea &amp; toast</lyrics></song>"""
OPENLYRICS = """<?xml version="1.0" encoding="UTF-8"?>
<song xmlns="http://openlyrics.info/namespace/2009/song" version="0.9">
<properties><titles><title>A</title></titles><verseOrder>v1 c v2</verseOrder>
<transposition>2</transposition></properties>
<lyrics>
<verse name="v1"><lines><chord name="C"/>Rain on the <chord root="G" structure="dom7" bass="B">roof</chord><br/>
and <chord root="A" structure="m3-d5-m7"/>tea</lines></verse>
<verse name="c"><lines repeat="2"><chord root="F"/>A <chord root="D" structure="min"/>pot</lines></verse>
<verse name="v2"><lines>Snow on the step</lines></verse>
</lyrics></song>"""
PAGE = """<!DOCTYPE html><html><head><title>Plan B</title><style>b {color: red}</style>
<script>if (a < b) { play("C G F") }</script></head>
<body><nav><a>A</a> <a>B</a> <a>C</a></nav><!-- <pre>F G</pre> -->
<p>Capo 2</p>
<pre><b>C</b>       <b>G</b>
Rain on the roof
<b>Am</b>
and tea
<b>F<sup>7</sup></b></pre></body></html>"""

WITHOUT_DOUBT = {
    CIFRA: "Emaj7 Aadd9 Emaj7 B7sus4 F#m C#m7b5 D#dim7 Aadd9 B9sus4 Aadd9 B9sus4",
    AMDM: "Fm C7 Fm C7 Fm C# Bbm Bbm(maj7) C7 Ab Ab",
    LA_CUERDA: "D A Bm D A Bm D A7 Bm G Em A Em A",
    JAPANESE: "D A/C# Bm7b5 Gmaj7 A/C# D/F# G A",
    OPENSONG: "D A Bm G D A Bm G",
    OPENLYRICS: "D A7/C# Bm7b5 G Em G Em D A7/C# Bm7b5",
    PAGE: "D A Bm G7",
    # Lyrics are no evidence of a notation, and no chords.
    "[B]His hat, [E]As I [F#]said\n[asus2]Des Moines": "B E F# Asus2",
    "B   E\nHis\nF#\nAs\nB\nEs": "B E F# B",
    f"{SONG}Ah! Ah!\nEh, eh\nGo! Go!\nAh Ah Ah\nA-a-ah\nDo\nLa La La\nAm I?\nDo Do Do": PLAYED,
    f"{SONG}I had to think twice\nKiss me 2 times\nTime: a thief\nKey to my door\nChords of love": PLAYED,
    "Do    Sol\nSolo\nLam   Fa\nSolo tu": "C G Am F",
    "E\nA casa\nA\nE a rua\nEm\nEm paz": "E A Em",
    # Brackets.
    "[D]Rain [A]falls\n(on the [Bm]roof, the [G]roof)": PLAYED,
    "([D]rain [A]falls) ([Bm]down [G]down)": PLAYED,
    "[D]A[A]men\n[Bm]Ah [G]ah": PLAYED,
    "[D]Time: is [A]short\nKey of [Bm]mine\nChorus of [G]birds": PLAYED,
    "[Chorus] [D]Rain [A]falls\nVerse 2: [Bm]on the [G]roof": PLAYED,
    "[D] [A]\n[Bm]\n[G]": PLAYED,
    "[D A]Rain [Bm - G]falls": PLAYED,
    "[D]Rain [A]falls [x2]\n[Bm]down [G]down (x2)": "D A D A Bm G Bm G",
    "|: [D]Rain [A]falls :|\n[G]down": "D A D A G",
    "{title: Rain}\nD\nRain on\nA\nthe roof\nBm\nand\nG\ntea": PLAYED,
    "D\nRain on\nA\nthe roof\n[Bm] G\nand tea": PLAYED,
    "[A]\nD A\n[B]\nBm G\n[A]": "D A Bm G D A",
    "(D)Rain (A7(b9))falls\nBm G\nE F#m\nD G": "D A7b9 Bm G E F#m D G",
    "《D》Rain 《A》falls": "D A",
    '<p><span class="chord">A</span>Rain on <span class="chord">E</span>the roof</p>': "A E",
    "<div><b>A</b>ll day <sup>D</sup>rain <sup>A</sup>falls</div>": "D A",
    '<p><span data-chord="D">Rain</span> <ruby>falls<rt>A</rt></ruby></p>': "D A",
    "<table><tr><td>D</td><td>A</td></tr><tr><td>Rain</td><td>falls</td></tr></table>": "D A",
    "Rain [ch]D[/ch]falls [ch]A[/ch]down": "D A",
    "\\beginsong{A}\\capo{2}\n\\beginverse\n\\[C]Rain \\[G]falls \\rep{2}\n\\endverse\n\\endsong": "D A D A",
    # Chords beside the lyrics.
    "Rain on the roof     D A\nand tea in a pot\tBm G": PLAYED,
    "Deszcz na dachu     C a\nherbata i ty     d G H7": "C Am Dm G B7",
    # Headers, and what is for the guitarist's hands.
    **{
        f"{header}\n\n{SONG}": PLAYED
        for header in (
            *("Afinación: E A D G B E", "Строй: E A D G H E", "Viritys: E A D G B E", "e B G D A E", "D A D G A D"),
            *("Tuning: G C E A", "Standard tuning (EADGBE)", "Afinación: Mi La Re Sol Si Mi", "Tonart: H"),
            *(
                "B. B. Nobody",
                "Original key: F#m",
                "Key: [G]",
                "Tono: Sol",
                "Tom: C",
                "Artist: AC/DC",
                "Аккорды: D, A, Bm, G",
            ),
            *("Strumming: D D D D", "D DU UDU", "Бой: В В Н", "Capo: no capo", "Sin cejilla", "Без каподастра"),
            *("D: xx0232\nA = x02220", "Bm [x 2 4 4 3 2]", "C 0003\nG 0232", "D      G\nxx0232 320003"),
            *("e|--------|\nB|--3--5--| x2", "E--------\nA--2--0--\nD--------", "{define: H7 frets x 2 1 2 0 2}"),
        )
    },
    "D   A(x02220)  Bm\nRain on the roof\nG (320003)\nand tea": PLAYED,
    "Chords: D A Bm G": PLAYED,
    f"Chords\nD\nA\nBm\nStrumming\n\n{SONG}": PLAYED,
    "D  A? }x2\nRain": "D A D A",
    "Chords:\nD A\nRain on the roof\nBm G": PLAYED,
    "{sot}\nD     A\ne|--2--0--|\n{eot}\n[Bm]Rain [G]falls": PLAYED,
    # Capos.
    **{
        f"{capo}\nC G Am F": PLAYED
        for capo in (
            *("Capo en el 2do traste", "CAPO 2º TRASTE", "Cejilla: 2", "Con capotraste en la segunda casilla"),
            *("Капо 2", "Каподастр на втором ладу", "(капо на II ладу)", "2 лад каподастр", "Capotasto al 2° tasto"),
            *("Kapo 2. Bund", "Capo en 2ème case", "Kapodaster na II progu", "2カポ", "Capo2", "capo - 2nd fret"),
            *("Key: D | Capo: 2", "Capo 2 (key of D)", "{c: Capo 2}", "{st: Capo II}", "{capo 2}", "# capo 2"),
            "Tuning: E A D G B E   Capo: 2nd fret",
        )
    },
    "Intro: C G (capo 2)\nAm F": PLAYED,
    f"Da capo 2 volte\n{SONG}Ho posato il capo sul tuo cuscino": PLAYED,
    "{capo: 0}\nCapo 3 if you sing it high\nD A Bm G": PLAYED,
    # Transpositions add up, an empty one undoes the last, and a chorus comes back in the new key.
    "{transpose: 2}\n[C]a {transpose: -1}[C]b\n{transpose}\n[C]c\n{transpose:}\n[C]d": "D C# D C",
    "{soc}\n[C]Rain [G]falls\n{eoc}\n{transpose: +2s}\n{chorus}": "C G D A",
    "{capo: 1}{transpose: 1}\n[C]Rain": "D",
    "Tuning: Eb Ab Db Gb Bb Eb\n{transpose: -1}\nEb Bb": "D A",
    # Symbols.
    "D  /C#  Bm  /A\nRain": "D D/C# Bm Bm/A",
    "D maj7   A minor   E 7\nRain": "Dmaj7 Am E7",
    "D(hold)  A(x2)\nBm7G\nRain": "D A D A Bm7 G",
    "D  em  f#m7  G\nRain": "D Em F#m7 G",
    "Do7+  La-  Re-7  SOL4\nPiove\n{notation: solfege}": "Cmaj7 Am Dm7 Gsus4",
    "Notation: German\nF B C": "F Bb C",
    "Dm  B  C  H7\nRegen": "Dm Bb C B7",
    "|: D | A |\n| Bm | G\n:| x3": "D A Bm G " * 3,
    "{c: Intro: D A}\n{c: x2}\n[G]Rain": "D A D A G",
    "1 Rain on the roof\n2 Snow on the step\nD A": "D A",
}

# The chords, and the line, the topic and some words of the one doubt.
WITH_DOUBT = {
    f"Intro: E B slowly, with the thumb\n{SONG}": (f"E B {PLAYED}", 1, Topic.REMARK, "'slowly'"),
    f"Проигрыш: Am Em перебором до конца\n{SONG}": (f"Am Em {PLAYED}", 1, Topic.REMARK, "'перебором'"),
    f"{SONG}E     let it all die away": (f"{PLAYED}", 5, Topic.UNUSED, "'E'"),
    f"{SONG}E    softly\nla": (f"{PLAYED} E", 5, Topic.REMARK, "'softly'"),
    f"{SONG}Em медленно": (f"{PLAYED} Em", 5, Topic.REMARK, "'медленно'"),
    f"{SONG}F#m very slowly": (f"{PLAYED} F#m", 5, Topic.REMARK, "'very'"),
    f"{SONG}piano only    F#m    then all of us": (f"{PLAYED} F#m", 5, Topic.REMARK, "'piano'"),
    f"{SONG}Outro: piano plays F#m": (f"{PLAYED} F#m", 5, Topic.REMARK, "'piano'"),
    "D A Bm G slowly": (PLAYED, 1, Topic.REMARK, "'slowly'"),
    f"{SONG}F#m     and let it all die away": (f"{PLAYED} F#m", 5, Topic.REMARK, "'away'"),
    f"{SONG}  E  F#7(17)\nla": (f"{PLAYED} E", 5, Topic.UNUSED, "'F#7(17)' is not a chord"),
    f"{SONG}Gmaj77\nla": (PLAYED, 5, Topic.UNUSED, "'Gmaj77'"),
    f"{SONG}Some people play a G7 here": (PLAYED, 5, Topic.UNUSED, "'G7'"),
    f"{SONG}and so we end   Em D": (f"{PLAYED} Em D", 5, Topic.ROLE, "put # before it"),
    f"{SONG}or try [F#m] here": (f"{PLAYED} F#m", 5, Topic.ROLE, "put # before it"),
    f"{SONG}# F#m E": (PLAYED, 5, Topic.UNUSED, "'F#m'"),
    f"{SONG}Do   Sol   Lam": (PLAYED, 5, Topic.UNUSED, "'Sol'"),
    f"{SONG}E (or C#m7)": (f"{PLAYED} E", 5, Topic.UNUSED, "'C#m7'"),
    f"{SONG}[G]\nla": (PLAYED, 5, Topic.UNUSED, "section's name"),
    f"Sävellaji: D\n{SONG}": (PLAYED, 1, Topic.UNUSED, "'Sävellaji'"),
    f"Soinnut: E B\n{SONG}": (f"E B {PLAYED}", 1, Topic.ROLE, "[Soinnut]"),
    f"Chords\nD A E7 G\n\n{SONG}": (PLAYED, 2, Topic.UNUSED, "header: 'E7'."),
    f"{SONG}Chords: A D\nE": (f"{PLAYED} E", 5, Topic.UNUSED, "'A', 'D'"),
    f"{SONG}Last time: F#m E": (f"{PLAYED} F#m E", 5, Topic.ROLE, "[Last time]"),
    f"{SONG}Repeat chorus": (PLAYED, 5, Topic.ORDER, "'chorus'"),
    "[D]Rain [Aqq7]falls": ("D", 1, Topic.UNUSED, "'Aqq7'"),
    "[D]Rain [A]falls\n{c: then G to F#m}": ("D A", 2, Topic.UNUSED, "'F#m'"),
    "[D]Rain\n{new_song}\n[A]Snow": ("D A", 2, Topic.ORDER, "another song"),
    "{transpose: up}\n[D]Rain": ("D", 1, Topic.PITCH, "in semitones"),
    "D      A\nA      long way\nG": ("D A G", 2, Topic.UNUSED, "'A'"),
    "C7+  F\nRain": ("C7#5 F", 1, Topic.SYMBOL, "--notation brazilian"),
    "C/9  F\nRain": ("C:maj/9 F", 1, Topic.SYMBOL, "add9"),
    "Tom: C\nC7+  F\nChuva": ("Cmaj7 F", 2, Topic.NOTATION, "--notation"),
    "Dm  Gm  B  A\nДождь": ("Dm Gm B A", 1, Topic.NOTATION, "German B"),
    "Em  H7  Bm  D  H7\nДождь": ("Em B7 Bbm D B7", 1, Topic.NOTATION, "Write H"),
    "C  a  d  G\nDeszcz": ("C Am Dm G", 1, Topic.NOTATION, "as minor"),
    "g   d   em   c\nrain on the roof": ("G D Em C", 1, Topic.NOTATION, "as major"),
    "DO   la   re   SOL\nLlueve": ("C Am Dm G", 1, Topic.NOTATION, "as minor"),
    "Capo 2 to play along with the record\nC G Am F": (PLAYED, 1, Topic.PITCH, "{capo: 2}"),
    "C G Am F\nCapo 2": (PLAYED, 2, Topic.PITCH, "after the first chords"),
    "Capo 2\nC G\nCapo 4\nAm F": (PLAYED, 3, Topic.PITCH, "{transpose: N}"),
    f"Capo: wherever\n{SONG}": (PLAYED, 1, Topic.PITCH, "cannot be read"),
    f"No capo (the record has capo 3)\n{SONG}": (PLAYED, 1, Topic.PITCH, "no capo"),
    f"Tune half a step down\n{SONG}": (PLAYED, 1, Topic.PITCH, "{transpose: -1}"),
    f"Afinação: Eb Ab Db Gb Bb Eb\n{SONG}": (PLAYED, 1, Topic.PITCH, "tuned down"),
    OPENSONG.replace("></capo>", ">3</capo>"): ("D A Bm G D A Bm G", 1, Topic.PITCH, "{capo: 3}"),
    OPENSONG.replace("V1 C V2 C", "V1"): ("D A", 6, Topic.UNUSED, "'C' is not played"),
    PAGE.replace("<p>", "<p>Bb C# Eb</p><p>"): ("D A Bm G7", 4, Topic.UNUSED, "'C#'"),
}


def heard(symbols):
    return [chords.parse(to_harte(symbol)) for symbol in symbols]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="sheet.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("text", WITHOUT_DOUBT, ids=lambda text: text[:30])
def test_clear_sheets_are_read_without_a_doubt(text, saved):
    reading = examine_sheet(saved(text))
    assert heard(reading.sheet.labels) == heard(WITHOUT_DOUBT[text].split())
    assert reading.doubts == []


@pytest.mark.parametrize("text", WITH_DOUBT, ids=lambda text: text.replace(SONG, "")[:30])
def test_a_doubt_names_its_line(text, saved):
    played, line, topic, words = WITH_DOUBT[text]
    reading = examine_sheet(saved(text))
    assert heard(reading.sheet.labels) == heard(played.split())
    assert [doubt[:2] for doubt in reading.doubts] == [(line, topic)]
    assert words in reading.doubts[0].message


@pytest.mark.parametrize(
    ("doubtful", "remedy", "played"),
    [
        ("C7+  F\nRain", "{notation: brazilian}", "Cmaj7 F"),
        ("Tom: C\nC7+  F\nChuva", "{notation: english}", "C7#5 F"),
        ("Dm  Gm  B  A\nДождь", "{notation: german}", "Dm Gm Bb A"),
        ("C  a  d  G\nDeszcz", "{notation: german}", "C Am Dm G"),
        ("Capo 2 to play along\nC G", "{capo: 2}", "D A"),
        ("Capo 2 to play along\nC G", "{capo: 0}", "C G"),
        ("Capo: wherever\nC G", "{capo: 0}", "C G"),
        ("Tune half a step down\nC G", "{transpose: 0}", "C G"),
    ],
)
def test_the_remedy_that_a_warning_names_settles_it(doubtful, remedy, played, saved):
    with pytest.warns(ChordnetWarning, match=r"sheet.txt, line \d"):
        read_sheet(saved(doubtful))

    reading = examine_sheet(saved(f"{remedy}\n{doubtful}"))
    assert heard(reading.sheet.labels) == heard(played.split())
    assert reading.doubts == []


def test_every_line_has_a_role(saved):
    lines = {
        "Key: D": "header",
        "Capo 2": "capo",
        "{tempo: 90}": "directive",
        "# by ear": "comment",
        "G 320003": "fingering",
        "D DU UDU": "strumming",
        "": "blank",
        "[Verse]": "heading",
        "e|--2--0--|": "tablature",
        "D   A": "chords",
        "Rain on the roof": "lyrics",
        "x2": "repeat",
        "[G]Tea": "chords+lyrics",
    }
    reading = examine_sheet(saved("\n".join(lines)))
    assert [line[:3] for line in reading.lines] == [(n, *line) for n, line in enumerate(lines.items(), 1)]
    assert reading.lines[9].labels == ("D:maj", "A:maj")


@pytest.mark.parametrize(("text", "encoding"), [(AMDM, "cp1251"), (AMDM, "koi8_r"), (JAPANESE, "cp932")], ids=len)
def test_older_code_pages(text, encoding, saved):
    assert heard(read_sheet(saved(text.encode(encoding))).labels) == heard(WITHOUT_DOUBT[text].split())


def test_windows_latin_is_not_taken_for_another_code_page(saved):
    assert heard(read_sheet(saved(CIFRA.encode("cp1252"))).labels) == heard(WITHOUT_DOUBT[CIFRA].split())


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('X: 7\nT: Rain\nK: D\n"D"d2 f2|"A"A4|\nD4', "ABC"),
        ("irealb://Rain=Nobody==Ballad=C==1r34LbKcu7", "iReal Pro"),
        ('<html><a href="irealbook://Rain%3DNobody">Rain</a></html>', "iReal Pro"),
        (b"\x18FICHIER GUITAR PRO v5.00\0\0\0", "Guitar Pro"),
        (b"BCFZ\0\1\2", "Guitar Pro"),
        (b"%PDF-1.7\n\0", "PDF"),
        ("{\\rtf1 D A}", "RTF"),
        (b"MThd\0\0\0\6", "MIDI"),
        ('\\version "2.24"\n\\chordmode { d1 a }', "LilyPond"),
        ("**kern\t**harm\n4d\tI", "Humdrum"),
        ('<?xml version="1.0"?>\n<museScore version="4"/>', "MuseScore"),
        ('<?xml version="1.0"?>\n<!-- a --><playlist>D A</playlist>', "root <playlist>"),
        ("Verse\n1  5  6m  4\nRain on the roof", "Nashville"),
        ("e|--2--0--|\nB|--3--2--|", "only tablature"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_other_formats_are_refused_by_name(content, name, saved):
    with pytest.raises(InputError, match=f"sheet.txt: .*{name}"):
        read_sheet(saved(content))


@pytest.mark.parametrize(
    ("inside", "name"), [("Content/score.gpif", "Guitar Pro"), ("a.mscx", "MuseScore"), ("word/document.xml", "Word")]
)
def test_other_archives_are_refused_by_name(inside, name, tmp_path):
    with zipfile.ZipFile(tmp_path / "song", "w") as archive:
        archive.writestr(inside, "<a/>")
    with pytest.raises(InputError, match=name):
        read_sheet(tmp_path / "song")


def test_many_definitions_are_no_table_of_times(saved):
    definitions = "".join(f"{{define {name} base-fret 1 frets 0 2 2 1 0 0}}\n" for name in "ABCDEFG")
    assert read_sheet(saved(f"{definitions}[D]Rain")).labels == ["D:maj"]


def test_a_flood_of_warnings_is_counted_and_kept_as_data(saved):
    path = saved(SONG + "try a G7 here\n" * 50)
    with pytest.warns(ChordnetWarning) as caught:
        read_sheet(path)
    assert len(caught) == 31 and "20 more warnings from line 35" in str(caught[-1].message)
    assert [doubt.line for doubt in examine_sheet(path).doubts] == list(range(5, 55))
