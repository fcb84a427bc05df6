import re

import pytest

from chordnet.io.songbook.chordpro_names import chordpro_definitions, chordpro_name
from chordnet.io.songbook.text import parse_sheet
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary


@pytest.mark.parametrize(
    ("label", "name"),
    [
        *[("Fb:maj", "E"), ("B#:dim", "Cdim"), ("C#:maj/3", "C#/F"), ("G#:7/3", "G#7/C"), ("Cb:min/5", "Bm/F#")],
        *[("D:7(b9)", "D7b9"), ("D:7(#9)", "D7#9"), ("D:min6(9)", "Dm69"), ("D:sus4(b7,9)", "D9sus")],
        *[("D:minmaj7", "Dmmaj7"), ("D:hdim7", "Dm7b5"), ("Ab:min7/b7", "Abm7/Gb"), ("N", "N.C.")],
    ],
)
def test_names_are_those_that_chordpro_knows(label, name):
    assert chordpro_name(label) == name
    assert chordpro_definitions([label]) == []


def test_every_chord_of_the_models_reads_back_and_needs_no_definition():
    labels = [label for name in ("large", "pentads") for label in Vocabulary(name).labels[:-1]]
    labels = [chords.invert(label, bass) for label in labels for bass in chords.parse(label).core]
    names = list(map(chordpro_name, labels))

    read_back = parse_sheet(" ".join(f"[{name}]" for name in names), "names", "english").labels
    assert list(map(chords.parse, read_back)) == list(map(chords.parse, labels))
    assert not [name for name in names if re.search(r"[(),]|/\d|[CF]b|[EB]#|bb|##", name)]
    assert chordpro_definitions(labels) == []


def test_another_chord_is_defined_once_by_its_keys():
    assert chordpro_definitions(["D:min7(b9)", "D:maj", "D:min7(b9)"]) == ["{define: Dm7(b9) keys 0 3 7 10 13}"]
