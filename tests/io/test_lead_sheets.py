import io
import json

import mido
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.io.annotations import annotations_of
from chordnet.io.beats import format_beats, read_beats, read_metre
from chordnet.io.output.chart import as_chart, as_chordpro
from chordnet.io.output.midi import as_midi
from chordnet.io.output.musicxml import as_musicxml
from chordnet.io.output.results import Result, as_jams, as_json
from chordnet.io.salami import read_salami
from chordnet.io.sheets import examine_sheet
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.keys import Key
from chordnet.theory.metre import Metre, positions
from chordnet.theory.segments import Segment

BEAT = 0.6


def laid_out(*rows):
    """From (beats, label), after 0.3 s of nothing."""
    edges = 0.3 + BEAT * np.cumsum([0] + [beats for beats, _ in rows])
    return [Segment(float(a), float(b), label) for a, b, (_, label) in zip(edges, edges[1:], rows, strict=False)]


@pytest.fixture
def song():
    """A pick-up, a pushed chord, a short bar, two sections and a change of key."""
    played = [(1, "G:7"), (3.5, "C:maj"), (4.5, "A:min7/b7"), (3, "F:maj7"), (1, "G:sus4"), (2, "G:maj")]
    played += [(4, "D:maj"), (2, "B:hdim7"), (2, "N"), (4, "F#:7(b9)")]
    segments = [Segment(0, 0.3, "N"), *laid_out(*played)]
    beats = Beats(0.3 + BEAT * np.arange(27), np.isin(np.arange(27), [1, 5, 9, 13, 15, 19, 23]))
    keys, sections = laid_out((15, "C major"), (12, "D major")), laid_out((15, "A"), (12, "B"))
    return Result("a & b.mp3", segments, Key(0), keys, beats, Metre(4), sections, 443.0)


def test_the_chart(song):
    assert as_chart(song).splitlines() == [
        "a & b.mp3",
        "Key: C major    Tempo: 100 beats a minute    Metre: 4/4    Tuning: A = 443 Hz",
        "",
        "Pick-up:",
        "| G7              |",
        "",
        "[A]",
        "| C               | ^Am7/G          | Fmaj7 / / Gsus4 | (2/4) G         |",
        "",
        "[B]  Key: D major",
        "| (4/4) D         | Bm7b5 N.C.      | F#7(b9)         |",
    ]


def chart_of(bars):
    """The chart of a song in C whose bars each have these four chords."""
    segments = laid_out(*[(1, label) for bar in bars for label in bar])
    count = 4 * len(bars)
    beats = Beats(0.3 + BEAT * np.arange(count), np.arange(count) % 4 == 0)
    return as_chart(Result("a", segments, Key(0), [], beats))


def bar_line_columns(chart):
    rows = [row for row in chart.splitlines() if row.startswith("|")]
    return [[column for column, character in enumerate(row) if character == "|"] for row in rows]


@given(
    st.integers(2, 45),
    st.dictionaries(st.integers(0, 44), st.tuples(*[st.sampled_from(["C:maj", "G:7", "F#:hdim7/b7"])] * 4), max_size=3),
)
def test_bar_lines_stand_below_each_other_however_wide_a_cell_is(count, busy_bars):
    chart = chart_of([busy_bars.get(number, ["C:maj"] * 4) for number in range(count)])

    rows = bar_line_columns(chart)
    longest = max(rows, key=len)
    assert all(row == longest[: len(row)] for row in rows)
    assert sum(len(row) - 1 for row in rows) == count


def test_a_very_wide_cell_widens_only_its_own_column():
    plain = ["C:maj"] * 4
    busy = ["F#:hdim7/b7", "B:7", "E:min7", "A:7/3"]
    assert chart_of([plain, busy, *[plain] * 6]).splitlines()[3:] == [
        "| C      | F#m7b5/E B7 Em7 A7/C# | C      | C      |",
        "| C      | C                     | C      | C      |",
    ]


def test_a_chart_in_roman_numerals_follows_the_key(song):
    assert as_chart(song, roman=True).splitlines()[3:] == [
        "Pick-up:",
        "| V7               |",
        "",
        "[A]",
        "| I                | ^vi7/5           | IVmaj7 / / Vsus4 | (2/4) V          |",
        "",
        "[B]  Key: D major",
        "| (4/4) I          | viø7 N.C.        | III7(b9)         |",
    ]


def test_numerals_stay_the_same_in_another_key_and_in_free_time(song):
    def bars(result):
        return [row for row in as_chart(result, roman=True).splitlines() if row.startswith("|")]

    assert bars(song.transposed(3)) == bars(song)

    # Free time names only one key, so every numeral is in that key.
    free = as_chart(song._replace(beats=None), roman=True)
    assert "Key: C major" in free
    assert "0:00  V7  I  vi7/5  IVmaj7  Vsus4  V  II  viiø7" in free


def test_free_time_transposition_and_capo(song):
    chart = as_chart(song._replace(beats=None).transposed(-2)._replace(capo=2))
    assert "Key: Bb major    Free time: no steady pulse    Capo: 2" in chart and "0:00  F7  Bb  Gm7/F  Ebmaj7" in chart


def test_chordpro(song):
    lines = as_chordpro(song).splitlines()
    assert lines[:4] == ["{title: a & b.mp3}", "{key: C}", "{time: 4/4}", "{tempo: 100}"]
    assert lines[-5:-1] == [
        "{key: D}",
        "{comment: B}",
        "{start_of_grid: 3x4}",
        "| D . . . | Bm7b5 . N.C. . | F#7b9 . . . |",
    ]


@pytest.mark.parametrize("write", [as_chart, as_chordpro])
@pytest.mark.parametrize("has_beats", [True, False])
def test_charts_read_back_without_a_doubt(song, write, has_beats, tmp_path):
    song = song._replace(name="G7 blues.mp3", beats=song.beats if has_beats else None)
    (tmp_path / "chart.txt").write_text(write(song))
    reading = examine_sheet(tmp_path / "chart.txt")

    played = [segment.label for segment in song.segments if segment.label != "N"]
    assert [label for label in reading.sheet.labels if label != "N"] == played
    assert reading.doubts == []


def test_music21_reads_the_musicxml(song):
    import music21

    part = music21.converter.parseData(as_musicxml(song), format="musicxml").parts[0]
    measures = list(part.getElementsByClass("Measure"))
    assert [measure.duration.quarterLength for measure in measures] == [1, 4, 4, 4, 2, 4, 4, 4]
    read = [
        (0.3 + BEAT * x.offset, {p.pitchClass for p in x.pitches}) for x in part.flatten().getElementsByClass("Harmony")
    ]
    expected = [
        (s.start, chord.pitch_classes if (chord := chords.parse(s.label)) else set()) for s in song.segments[1:]
    ]
    assert read == [(pytest.approx(time), notes) for time, notes in expected]
    assert [key.sharps for key in part.flatten().getElementsByClass("KeySignature")] == [0, 2]
    assert [mark.content for mark in part.flatten().getElementsByClass("RehearsalMark")] == ["A", "B"]


@pytest.mark.parametrize(
    ("metre", "signatures"), [(Metre(4), "2/4 4/4 2/4 4/4"), (Metre(4, True), "6/8 12/8 6/8 12/8")]
)
def test_midi_bars_are_the_songs_at_the_songs_times(song, metre, signatures):
    import pretty_midi

    song = song._replace(beats=song.beats._replace(times=song.beats.times + 0.05 * np.sin(np.arange(27))), metre=metre)
    content = as_midi(song, 25)
    midi = pretty_midi.PrettyMIDI(io.BytesIO(content))
    np.testing.assert_allclose(midi.get_downbeats()[1:8], song.beats.times[song.beats.downbeat], atol=0.005)
    assert " ".join(f"{x.numerator}/{x.denominator}" for x in midi.time_signature_changes) == signatures
    starts = sorted({round(note.start, 2) for note in midi.instruments[0].notes})
    assert starts == pytest.approx([s.start for s in song.segments if s.label != "N"], abs=0.011)
    assert midi.instruments[0].program == 25
    assert [x.key for x in mido.MidiFile(file=io.BytesIO(content)) if x.type == "key_signature"] == ["C", "D"]


@pytest.mark.parametrize(("suffix", "write"), [(".json", as_json), (".jams", as_jams)])
def test_beats_keys_and_sections_read_back(song, tmp_path, suffix, write):
    import jams

    (tmp_path / f"a{suffix}").write_text(text := write(song))
    beats, keys, sections = annotations_of(tmp_path / "a.mp3")
    np.testing.assert_allclose(beats, song.beats)
    assert [x.label for x in (*keys, *sections)] == ["C major", "D major", "A", "B"]
    assert json.loads(text).get("sandbox", json.loads(text))["tuning"] == 443
    if suffix == ".jams":
        assert len(jams.load(str(tmp_path / "a.jams"), validate=True, strict=True).annotations) == 5


@given(st.lists(st.integers(1, 5), min_size=2, max_size=9), st.integers(0, 3), st.booleans())
def test_written_beats_read_back(tmp_path_factory, bars, pick_up, compound):
    downbeat = np.array([False] * pick_up + [beat == 0 for length in [*bars, 4] for beat in range(length)])
    beats, path = Beats(np.arange(len(downbeat)) / 2, downbeat), tmp_path_factory.getbasetemp() / "a.beats.txt"
    path.write_text(format_beats(beats, Metre(4, compound)))
    np.testing.assert_array_equal(read_beats(path), beats)
    assert read_metre(path, beats) == Metre(4, compound) and ((positions(downbeat) == 1) == downbeat).all()


def test_billboards_bars(tmp_path):
    rows = [
        "0.0\tsilence",
        "1.0\tA, verse, | C:maj | (3/8) G:maj | x2, (voice",
        "# tonic: D",
        "7.0\tA', verse, | D:maj |",
    ]
    (tmp_path / "a.txt").write_text("\n".join(["# metre: 6/8", "# tonic: C", "", *rows, "9.0\tsilence", "9.5\tend"]))
    (times, downbeat), metre, tonics, sections = read_salami(tmp_path / "a.txt")
    assert times.tolist() == [*range(1, 9)] and times[downbeat].tolist() == [1, 3, 4, 6, 7] and str(metre) == "6/8"
    assert [x[1:3] for x in tonics] == [(7, "C"), (9.5, "D")]
    assert [x[1:3] for x in sections] == [(1, "silence"), (7, "A"), (9, "A"), (9.5, "silence")]


def test_key_signatures_match_music21():
    import music21

    for key in map(Key.from_number, range(24)):
        assert key.fifths == music21.key.Key(key.note[0] + key.note[1:].replace("b", "-"), str(key).split()[1]).sharps
