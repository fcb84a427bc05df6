import contextlib
import json
import tarfile
import warnings
from pathlib import Path

import pytest
from helpers import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st

from chordnet.errors import ChordnetWarning, InputError
from chordnet.io import limits
from chordnet.io.beats import read_beats
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.sheets import read_chord_sequence
from chordnet.theory.segments import Segment

CLEAN = [Segment(0, 1.5, "C:maj"), Segment(1.5, 3, "Bb:7(9,13)"), Segment(3, 4.25, "A:min")]
LAB = "0 1.5 C:maj\n1.5 3 Bb:7(9,13)\n3 4.25 A:min\n"
OBSERVATIONS = [{"time": a, "duration": b - a, "value": x} for a, b, x, _ in CLEAN]
FORMS = {
    "lab": LAB,
    "audacity": "0,0\t1,5\tC\n\\\t20\t400\n1,5\t3,0\tBb:7(9,13)\n3,0\t4,25\tAm\n",
    "csv": 'start,end,chord\n0,1.5,C\n1.5,3,"Bb:7(9,13)"\n3,4.25,Am\n',
    "unquoted commas": LAB.replace(" ", ","),
    "comma and space": LAB.replace(" ", ", "),
    "semicolons": 'My song, take 2\n\n"Start";"End";"Chord"\n0;1,5;C;\n1,5;3;Bb:7(9,13);\n;;\n3;4,25;Am;\n',
    "quoted decimal commas": '"0","1,5","C"\n"1,5","3","Bb:7(9,13)"\n"3","4,25","Am"\n',
    "spaces and decimal commas": LAB.replace(".", ","),
    "pipes": LAB.replace(" ", " | "),
    "columns in another order": "id;chord;duration;onset\n1;C;1.5;0\n2;Bb:7(9,13);1.5;1.5\n3;Am;1.25;3\n",
    "milliseconds": "start (ms)\tend (ms)\tlabel\n0\t1500\tC\n1500\t3000\tBb:7(9,13)\n3000\t4250\tAm\n",
    "clock times": "0:00 0:01.5 C\n0:01.5 0:03 Bb:7(9,13)\n0:03 0:04.25 A minor\n",
    "onsets": "0 C\n1.5 Bb:7(9,13)\n3 Am\n4.25 N.C.\n",
    "point labels": "0\t0\tC\n1.5\t1.5\tBb:7(9,13)\n3\t3\tAm\n4.25\t4.25\tN\n",
    "title with a number": "1999 by somebody\n" + LAB,
    "to be mended": "# note\n3 4.25 A:min\n\n0 1.52 C:maj\n1.5 1.5 G\n1.5 2.9995 Bb:7(9,13)\n3 4.25 A:min\n",
    "jams": json.dumps(
        {"annotations": [{"namespace": "beat", "data": []}, {"namespace": "chord", "data": OBSERVATIONS}]}
    ),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "song.lab"

    def read(content, *arguments, reader=read_labels):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, *arguments)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")]
)
def test_every_form_reads_as_the_clean_file(read, form, encoding, newline):
    assert read(FORMS[form].replace("\n", newline).encode(encoding)) == CLEAN


@pytest.mark.parametrize(("title", "encoding"), [("Björk – Jóga", "cp1252"), ("Песня", "cp1251"), ("曲", "cp932")])
def test_code_pages(read, title, encoding):
    assert read(f"{title}\n{LAB}".encode(encoding)) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 5 C\n2 6 G\n", "line 2: it starts 3.00 s before"),
        ("0 1 C\n1 2 H7\n", "line 2: 'H7' is not a chord"),
        ("0 1 H7\n1 2 C\n", "line 1: 'H7' is not a chord"),
        ("0 1 C\n1 x G\n", "line 2"),
        ("O.5 1 C\n1 2 G\n", "line 1: .*O.5"),
        ("0 2 C\n4 2 G\n", "line 2: it ends at 2 s, before"),
        ("0,0,1,5,C\n1,5,3,0,G\n", "line 1: 4 numbers"),
        ("-3 1 C\n", "line 1: -3 is not a time"),
        ("0 1e99 C\n", "line 1"),
        ("start,end,chord\n#N/A,1,C\n1,2,G\n", "line 2: '#N/A' is not a time"),
        ("0 1\n1 2\n", "times but no chords"),
        ("", "no chord labels"),
        ('{"annotations": []}', "no chord annotation"),
        ('{\n"a": }', "line 2: not valid JSON"),
        ("RIFF\0\0\1\2 this is a sound file", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=f"song.lab.*{message}"):
        read(text)


def test_gaps_stay_and_lengths_are_compared(read):
    assert read("0 1 C\n2 3 G\n") == [Segment(0, 1, "C:maj"), Segment(2, 3, "G:maj")]
    assert read("0 C\n2 G\n", 5.0)[-1] == Segment(2, 5, "G:maj")
    with pytest.warns(ChordnetWarning, match="end at 4.2 s but the audio lasts 200"):
        read(LAB, 200.0)
    with pytest.warns(ChordnetWarning, match="last chord has no end"):
        read("0 C\n2 G\n")


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LABEL_BYTES", 10)
    with pytest.raises(InputError, match="the limit"):
        read(LAB)


@given(
    st.lists(st.tuples(st.integers(1, 9999), st.sampled_from(["N", "X", "C#:min7/b3", "F:(3,5)"])), min_size=1),
    st.sampled_from("\t ;,|"),
)
def test_written_labels_read_back(read, rows, separator):
    edges = [sum(length for length, _ in rows[:i]) / 100 for i in range(len(rows) + 1)]
    segments = [Segment(edges[i], edges[i + 1], label) for i, (_, label) in enumerate(rows)]
    assert read(format_lab(segments).replace("\t", separator)) == segments


@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 200),
    st.integers(0, 5),
    st.binary(max_size=4) | st.text('0129.,;\t\n "-eC{}[', max_size=5).map(str.encode),
)
def test_damaged_files_are_refused_or_tidy(read, text, place, removed, inserted):
    data = text.encode()
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        segments = read(data[:place] + inserted + data[place + removed :])
        edges = [time for segment in segments for time in segment[:2]]
        assert edges == sorted(edges) and all(0 <= s.start < s.end for s in segments)


def test_sequences_and_beats(read):
    assert read("| C  G/B | Am, F(add9) |\n", reader=read_chord_sequence) == ["C:maj", "G:maj/3", "A:min", "F:maj(9)"]
    assert read(LAB, reader=read_chord_sequence) == [s.label for s in CLEAN]
    for text in ("0.5 4\n1.0 1\n1.5 2\n", "time;beat\n0,5;4\n1,0;1\n1,5;2\n", "0.5,4\n1.0,1\n1.5,2\n"):
        beats = read(text, reader=read_beats)
        assert beats.times.tolist() == [0.5, 1, 1.5] and beats.downbeat.tolist() == [False, True, False]
    assert read("0.5\n1\n", reader=read_beats).downbeat is None


@needs_shared
@pytest.mark.slow
def test_every_shared_label_reads(tmp_path):
    for name in ("pop909", "rwc-pop", "isophonics"):
        with tarfile.open(SHARED / f"{name}.tar.xz") as archive:
            archive.extractall(
                tmp_path, [m for m in archive if m.name.endswith((".lab", ".csv", ".jams"))], filter="data"
            )
    paths = [*SHARED.rglob("*.lab"), *SHARED.rglob("*.jams"), *filter(Path.is_file, tmp_path.rglob("*"))]
    assert len(paths) > 1700 and all(read_labels(path) for path in paths)
