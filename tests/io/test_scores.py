"""The chord symbols of MusicXML scores."""

import io
import re
import tarfile
import zipfile
from xml.etree import ElementTree

import pytest
from helpers import SHARED

from chordnet.errors import InputError
from chordnet.io.sheets import examine_sheet
from chordnet.io.songbook.harmony import label_of_harmony
from chordnet.theory import chords


def harmony(root, kind="major", more=""):
    return f"<harmony><root><root-step>{root}</root-step></root><kind>{kind}</kind>{more}</harmony>"


def rest(duration):
    return f"<note><rest/><duration>{duration}</duration></note>"


def ending(number, repeats=False):
    repeat = '<repeat direction="backward"/>' if repeats else ""
    return f'<barline><ending number="{number}" type="start"/><ending number="{number}" type="stop"/>{repeat}</barline>'


def words(text):
    return f"<direction><direction-type><words>{text}</words></direction-type></direction>"


@pytest.fixture
def examine(tmp_path):
    def examine(*parts):
        content = "".join(f"<part>{''.join(f'<measure>{bar}</measure>' for bar in bars)}</part>" for bars in parts)
        (tmp_path / "score.xml").write_text(f"<score-partwise>{content}</score-partwise>")
        return examine_sheet(tmp_path / "score.xml")

    return examine


def roots_and_bars(reading):
    return [(chords.split_root(chord.label)[0], chord.bars) for chord in reading.sheet.chords]


D, E, G, A = map(harmony, "DEGA")


@pytest.mark.parametrize(
    ("bar", "expected"),
    [
        (D + A + rest(4), [("D", 0.5), ("A", 0.5)]),
        (D + A + rest(2) + rest(1) + G + rest(1), [("D", 0.25), ("A", 0.5), ("G", 0.25)]),
        (D + harmony("A", more="<offset>3</offset>") + rest(4), [("D", 0.75), ("A", 0.25)]),
        (D + rest(2) + rest(2) + A, [("D", 0.5), ("A", 0.5)]),
        (D + rest(4) + A, [("D", 0.5), ("A", 0.5)]),
        (harmony("D", more="<offset>-1</offset>") + rest(4), [("D", 1)]),
        (rest(3) + A + rest(1) + "<backup><duration>4</duration></backup>" + D + rest(4), [("D", 0.75), ("A", 0.25)]),
        (D + A, [("D", None), ("A", None)]),
    ],
    ids=range(8),
)
def test_every_symbol_gets_a_share_of_its_bar(examine, bar, expected):
    assert roots_and_bars(examine([bar])) == expected


def test_a_transposing_part_and_a_capo_give_the_pitch_that_sounds(examine):
    clarinet = "<attributes><transpose><diatonic>-1</diatonic><chromatic>-2</chromatic></transpose></attributes>"
    assert examine([clarinet + D + rest(4), A + rest(4)]).sheet.labels == ["C:maj", "G:maj"]
    assert examine([words("Capo 3rd fret") + D + rest(4)]).sheet.labels == ["F:maj"]


def test_an_ending_that_no_repeat_leads_to_is_played(examine):
    bars = [D + rest(4), A + rest(4) + ending(1, repeats=True), rest(2) + G + rest(2) + ending(2), E + ending(3)]
    assert "".join(root for root, _ in roots_and_bars(examine(bars))) == "DADDGE"


def test_an_ending_lasts_up_to_its_repeat_sign(examine):
    bars = [D, A + ending(1), E + '<barline><repeat direction="backward"/></barline>', G + ending(2)]
    assert "".join(root for root, _ in roots_and_bars(examine(bars))) == "DAEDG"


def test_other_parts_fill_the_gaps_and_their_other_chords_are_named(examine):
    reading = examine([E + rest(4), G + rest(4), rest(4)], [rest(4), D + A + rest(4), D + rest(4)])
    assert [root for root, _ in roots_and_bars(reading)] == list("EDAD")
    assert [doubt[:2] for doubt in reading.doubts] == [(2, "unused")]


def test_what_cannot_be_read_is_named_with_its_bar(examine):
    reading = examine([D + rest(4), harmony("A", "mystic") + rest(4), words("F#m7 B7") + rest(4)])
    assert reading.sheet.labels == ["D:maj", "X", "X"]
    assert "bar 2: 'A mystic' cannot be read" in reading.warnings[0]
    assert "bar 3: not played, being plain text: 'F#m7', 'B7'" in reading.warnings[1]

    with pytest.raises(InputError, match="no chord symbols. Bar 1: .*'F#m7'"):
        examine([words("F#m7 B7") + rest(4)])
    with pytest.raises(InputError, match="not a readable MusicXML score"):
        examine([D + rest("nan")])


def test_a_chord_in_plain_text_is_played_with_a_doubt(examine):
    reading = examine([words("N.C.") + words("A") + rest(4), D + rest(2) + words("E7(b9)") + words("Fine") + rest(2)])
    assert roots_and_bars(reading) == [("D", 0.5), ("E", 0.5)]
    assert [doubt[:2] for doubt in reading.doubts] == [(2, "role")]


def test_a_score_of_bars_that_hold_parts(tmp_path):
    bars = "".join(f'<measure><part id="a">{chord}{rest(4)}</part></measure>' for chord in (D, A))
    (tmp_path / "score.xml").write_text(f"<score-timewise>{bars}</score-timewise>", "utf-16")
    assert examine_sheet(tmp_path / "score.xml").sheet.labels == ["D:maj", "A:maj"]


@pytest.mark.parametrize(
    ("element", "label"),
    [
        (harmony("D", "augmented-ninth"), "D:aug(b7,9)"),
        (harmony("D", "minor", "<inversion>1</inversion>"), "D:min/b3"),
        (harmony("D", "m7", "<bass><bass-step>C</bass-step></bass>"), "D:min7/b7"),
        (harmony("D", ""), "D:maj"),
        (harmony("D", "other"), None),
        ("<harmony><function>V</function><kind>major</kind></harmony>", None),
    ],
    ids=range(6),
)
def test_rarer_symbols(element, label):
    assert label_of_harmony(ElementTree.fromstring(element)) == label


def is_in_order(some, among):
    remaining = iter(among)
    return all(item in remaining for item in some)


@pytest.mark.skipif(not (SHARED / "openewld.tar.xz").exists(), reason="needs the OpenEWLD scores")
@pytest.mark.slow
def test_every_symbol_of_openewld_is_read_and_played(tmp_path):
    with tarfile.open(SHARED / "openewld.tar.xz") as archive:
        scores = [archive.extractfile(member).read() for member in archive if member.name.endswith(".mxl")]
    assert len(scores) == 502

    for score in scores:
        with zipfile.ZipFile(io.BytesIO(score)) as zipped:
            text = b"".join(map(zipped.read, zipped.namelist())).decode()
        (tmp_path / "score.mxl").write_bytes(score)
        reading = examine_sheet(tmp_path / "score.mxl")

        read = [label for bar in reading.lines for label in bar.labels]
        roots = re.findall(r"<root-step[^>]*>(.)<", text)
        in_plain_text = sum(doubt.topic == "role" for doubt in reading.doubts)
        assert len(read) == len(roots) + in_plain_text and "X" not in read
        assert is_in_order(roots, [label[0] for label in read])

        # Repeats and held chords add to what is written, and one score is for a transposing instrument.
        assert "<transpose>" in text or is_in_order(read, reading.sheet.labels)
