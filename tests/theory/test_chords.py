import contextlib

import mir_eval
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chordnet.errors import InputError, UsageError
from chordnet.theory import chords
from chordnet.theory.segments import Segment, frame_edges, labels_at, runs
from chordnet.theory.symbols import to_harte, to_symbol
from chordnet.theory.vocabulary import QUALITIES, UNSCORED, Vocabulary

roots = st.builds(str.__add__, st.sampled_from("ABCDEFG"), st.sampled_from(["", "b", "#", "bb"]))
degrees = st.sampled_from(["2", "b3", "3", "4", "b5", "5", "#5", "6", "b7", "7", "b9", "9", "#9", "11", "#11", "13"])
labels = st.builds(
    lambda root, quality, extra, bass: (
        f"{root}:{quality}" + f"({','.join(extra)})" * bool(extra) + f"/{bass}" * bool(bass)
    ),
    roots,
    st.sampled_from(list(chords.SHORTHANDS)),
    st.lists(degrees, max_size=2) | st.just(["*5"]),
    st.none() | degrees,
)


@given(labels)
def test_parsing_agrees_with_mir_eval(label):
    root, bitmap, bass = mir_eval.chord.encode(label)
    chord = chords.parse(to_harte(label))
    assert (chord.root, chord.core, chord.bass) == (root, set(np.flatnonzero(bitmap)), bass)


@given(labels, st.integers(-20, 20))
def test_transposition_moves_every_note(label, steps):
    moved = chords.parse(chords.transpose(label, steps))
    assert moved.pitch_classes == {(pc + steps) % 12 for pc in chords.parse(label).pitch_classes}


@given(st.text("ABCGabmdijsuo#/:()*,+-°ø0123456791 MN.", max_size=12) | st.text(max_size=6))
def test_any_text_is_refused_or_becomes_a_label_that_mir_eval_takes(text):
    with contextlib.suppress(InputError):
        assert len(mir_eval.chord.encode(to_harte(text))) == 3


@pytest.mark.parametrize(
    ("typed", "harte"),
    [
        *[("Am", "A:min"), ("F#m7b5", "F#:hdim7"), ("B♭maj7", "Bb:maj7"), ("C/E", "C:maj/3"), ("N.C.", "N")],
        *[("G7sus4", "G:sus4(b7)"), ("CM7", "C:maj7"), ("C-7", "C:min7"), ("C°7", "C:dim7"), ("Cø", "C:hdim7")],
        *[("C+", "C:aug"), ("C5", "C:5"), ("Cadd9", "C:maj(9)"), ("C6/9", "C:maj6(9)"), ("Cm(maj7)", "C:minmaj7")],
        *[("Bb7#9", "Bb:7(#9)"), ("Dm7/C", "D:min7/b7"), ("Asus", "A:sus4"), ("E♭Δ", "Eb:maj7"), ("A minor", "A:min")],
        *[("C:(3,5)", "C:(3,5)"), ("C/5", "C:maj/5"), ("Cmadd9", "C:min(9)"), ("C:aug7", "C:aug(b7)"), ("D", "D:maj")],
        *[("D5+", "D:aug"), ("D7/9", "D:9"), ("Em7/11", "E:min7(11)"), ("F#m7/b5", "F#:hdim7"), ("A7/4", "A:sus4(b7)")],
        *[("F7M", "F:maj7"), ("E7(5+)", "E:aug(b7)"), ("Dh7", "D:hdim7"), ("Dadd(9)", "D:maj(9)"), ("(Em)", "E:min")],
        *[("D:7/9", "D:7/9"), ("D7/3", "D:7/3"), ("F7M(9)", "F:maj9"), ("Dm(7M)", "D:minmaj7"), ("E7(9-)", "E:7(b9)")],
        *[("E7/9/13", "E:9(13)"), ("E7(9/13)", "E:9(13)"), ("Dm7/5-", "D:hdim7"), ("Dm/maj7", "D:minmaj7")],
        *[("DonF#", "D:maj/3"), ("Em7(onA)", "E:min7/4"), ("Dm7/5b", "D:hdim7"), ("D7M(6)", "D:maj7(13)")],
        *[("Em+7", "E:minmaj7"), ("Ｄ＃ｍ７", "D#:min7"), ("D4/7", "D:sus4(b7)"), ("D7(4/9)", "D:sus4(b7,9)")],
        *[("D7(4)(9)", "D:sus4(b7,9)"), ("Dm7(4)", "D:min7(11)"), ("Dsus7", "D:sus4(b7)"), ("D9/7", "D:9")],
        *[("F#5+", "F#:aug"), ("D7(9b)", "D:7(b9)"), ("D7(b9,#9)", "D:7(b9,#9)"), ("DSus4", "D:sus4")],
    ],
)
def test_symbols_as_musicians_type_them(typed, harte):
    assert to_harte(typed) == harte


@pytest.mark.parametrize(
    ("typed", "english", "brazilian"),
    [
        ("D7+", "D:aug(b7)", "D:maj7"),
        ("Dm7+(9)", "D:1(b3,#5,b7,9)", "D:minmaj7(9)"),
        ("D7+5", "D:aug(b7)", "D:aug(b7)"),
        ("D9/F#", "D:9/3", "D:maj(9)/3"),
        ("D7(9)", "D:9", "D:9"),
        ("Dº", "D:dim", "D:dim7"),
        ("D/9", "D:maj/9", "D:maj(9)"),
    ],
)
def test_brazil_means_other_chords_by_some_suffixes(typed, english, brazilian):
    assert to_harte(typed) == english
    assert to_harte(typed, "brazilian") == brazilian


@pytest.mark.parametrize("text", ["H7", "am", "Chorus", "Bridge", "C:", "C/H", "C:maj(", "", "Add"])
def test_what_is_no_chord_is_refused(text):
    with pytest.raises(InputError):
        to_harte(text)


@pytest.mark.parametrize(("text", "hint"), [("Hm", "German it is Bm"), ("Sol7", "solfège it is G7"), ("Do", "it is C")])
def test_other_notations_get_a_hint(text, hint):
    with pytest.raises(InputError, match=hint):
        to_harte(text)


@pytest.mark.parametrize(
    "symbol", ["D7b5", "A7sus4", "Em7#5", "Dadd9", "F6/9", "E7(#9)/G#", "Bbmaj7(#11)", "D9sus4", "Cm(maj7)"]
)
def test_symbols_are_written_as_musicians_write_them(symbol):
    assert to_symbol(to_harte(symbol)) == symbol


@given(labels)
def test_any_chord_that_is_printed_reads_back(label):
    assert chords.parse(to_harte(to_symbol(label))) == chords.parse(label)


def test_symbols_read_back():
    for label in Vocabulary("large").labels[:-1]:
        for bass in chords.parse(label).core:
            inverted = chords.invert(label, bass)
            assert chords.parse(to_harte(to_symbol(inverted))) == chords.parse(inverted)


def test_vocabulary_sizes():
    assert [len(Vocabulary(name)) for name in ("majmin", "sevenths", "large")] == [25, 61, 169]
    assert Vocabulary(["C", "Am", "B#", "N.C."]).labels == ("C:maj", "A:min", "N")
    with pytest.raises(UsageError, match="Did you mean 'majmin'"):
        Vocabulary("majmn")


@pytest.mark.parametrize(
    ("name", "label", "reduced"),
    [
        *[("majmin", "Db:9/3", "C#:maj"), ("sevenths", "C:9", "C:7"), ("large", "C:min/b7", "C:min7")],
        *[("majmin", "C:sus4", None), ("majmin", "C:hdim7", None), ("large", "C:5", None), ("large", "X", None)],
        *[("large", "C:sus4(b7)", "C:sus4"), ("pentads", "C:13", "C:9"), ("triads", "C:dim7", "C:dim")],
    ],
)
def test_reduction(name, label, reduced):
    vocabulary = Vocabulary(name)
    assert vocabulary.index(label) == (vocabulary.labels.index(reduced) if reduced else UNSCORED)


@given(labels, st.sampled_from(list(QUALITIES)))
def test_no_chord_is_reduced_to_n_and_majmin_follows_mir_eval(label, name):
    vocabulary = Vocabulary(name)
    assert vocabulary.index(label) != vocabulary.none
    if name == "majmin" and mir_eval.chord.majmin([label], [label])[0] == 1:
        assert mir_eval.chord.majmin([label], [vocabulary.labels[vocabulary.index(label)]])[0] == 1


def test_membership_keeps_all_probability_and_gives_none_to_n():
    table = Vocabulary("large").membership(Vocabulary("majmin"))
    np.testing.assert_allclose(table.sum(1), 1)
    assert table[:, -1].tolist() == [0] * 168 + [1]


@given(st.lists(st.integers(0, 2), min_size=1, max_size=40))
def test_frames_survive_the_trip_through_segments(path):
    edges = frame_edges(len(path), 0.1, 0.02, 0.1 * len(path))
    segments = [Segment(edges[a], edges[b], "CDE"[path[a]]) for a, b in runs(np.array(path))]
    assert labels_at(segments, 0.02 + 0.1 * np.arange(len(path))) == ["CDE"[state] for state in path]
