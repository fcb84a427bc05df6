import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import cli, play, same_chords

from chordnet.errors import ChordnetWarning
from chordnet.inference.align.durations import with_likely_lengths
from chordnet.inference.align.matching import Evidence
from chordnet.inference.align.sheet_graph import graph_of, slots_of
from chordnet.io.labels import read_labels
from chordnet.io.songbook.text import parse_sheet
from chordnet.theory.symbols import to_harte
from chordnet.theory.vocabulary import Vocabulary

VERSE, CHORUS, BRIDGE = "D A Bm G", "Em A F#m B", "C F Bb E"


def labels(*parts):
    return [to_harte(name) for name in " ".join(parts).split()]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("aligned") / "song.wav"
    soundfile.write(path, play(labels(CHORUS, VERSE, CHORUS, CHORUS), 11025), 11025)
    return path


def test_sections_are_repeated_and_skipped(recording, bundled):
    sheet = f"[Verse]\n{VERSE}\n[Chorus]\n{CHORUS}\n[Bridge]\n{BRIDGE}"
    found = bundled.align_sheet(recording, sheet)
    assert same_chords(found.segments, labels(CHORUS, VERSE, CHORUS, CHORUS)) and found.fits and not found.doubtful
    np.testing.assert_allclose([segment.start for segment in found.segments], np.arange(0, 32, 2), atol=0.2)
    np.testing.assert_allclose(found.jumps, [0, 8, 24, 32], atol=0.2)
    strict = bundled.align_sheet(recording, sheet, strict=True)
    assert (
        same_chords([x for x in strict.segments if x.label != "N"], labels(VERSE, CHORUS, BRIDGE)) and strict.doubtful
    )


def test_an_analysis_is_aligned_without_the_network(recording, bundled, monkeypatch):
    sheet, analysis = f"{CHORUS} {VERSE} {CHORUS} {CHORUS}", bundled.analyse(recording)
    wanted = bundled.align_sheet(recording, sheet)
    monkeypatch.setattr(bundled.model.frontend, "forward", None)
    assert bundled.align_sheet(analysis, sheet) == wanted


def test_a_sheet_for_a_capo_is_moved_but_a_list_is_kept(recording, bundled):
    shapes = " ".join(["Dm G Em A", "C G Am F", "Dm G Em A", "Dm G Em A"])
    with pytest.warns(ChordnetWarning, match="2 semitones higher, as with a capo on fret 2; they are transposed"):
        assert same_chords(bundled.align(recording, shapes), labels(CHORUS, VERSE, CHORUS, CHORUS))
    with pytest.warns(ChordnetWarning, match="kept as written"):
        assert same_chords([x for x in bundled.align(recording, shapes.split()) if x.label != "N"], labels(shapes))


def test_the_command_says_what_is_wrong(recording, tmp_path, capsys):
    assert cli("align", recording, "Cdim Ebm Aaug F#dim") == 1 and "do not fit" in capsys.readouterr().err
    for name in ("sheet.cho", "sheet"):
        assert cli("align", recording, tmp_path / name) == 1 and "no such file" in capsys.readouterr().err
    assert cli("align", recording, CHORUS, "D Ebm Fm G", CHORUS, CHORUS, "--strict") == 0
    assert "not heard there: 0:1" in capsys.readouterr().err
    assert cli("align", recording, "--format=json", "Mim La Fa#m Si Re La Sim Sol |: Mim La Fa#m Si :|") == 0
    assert json.loads(capsys.readouterr().out)["segments"][0]["label"] == "E:min"


@pytest.mark.parametrize(("form", "suffix"), [("chart", ".chart.txt"), ("chordpro", ".cho"), ("musicxml", ".musicxml")])
def test_its_own_sheets_align_again(recording, tmp_path, form, suffix):
    (tmp_path / "beats.txt").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(64)))
    options = ("--beats", tmp_path / "beats.txt", "--capo=3", "--format", form, "--out", tmp_path)
    assert cli("predict", recording, *options) == 0
    assert cli("align", recording, tmp_path / f"song{suffix}", "--strict", "--out", tmp_path) == 0
    assert same_chords(read_labels(tmp_path / "song.lab"), labels(CHORUS, VERSE, CHORUS, CHORUS))


def test_a_riff_on_the_next_chord_is_not_the_change():
    """Under E, the riff is on A for longer than it is on E, but the bass stays."""
    vocabulary, slots = Vocabulary("majmin"), slots_of(parse_sheet("E A", "sheet"))
    heard, bass = np.repeat([4, 9, 4, 9], [20, 24, 6, 50]), np.repeat([4, 9], 50)
    evidence = Evidence(torch.eye(25)[heard], torch.eye(12)[bass], vocabulary)
    emission = evidence.emission([slot.label for slot in slots])
    path, _ = graph_of(slots, 3, repeat=False, jumps=None).best_paths(emission[None], None)
    assert path[0].tolist() == [1] * 50 + [2] * 50


def test_written_lengths_settle_what_the_sound_leaves_open():
    slots = slots_of(parse_sheet("| D | D | G | A | Bm |", "sheet"))
    path, truth = np.repeat([1, 2, 3, 4], [20, 40, 20, 20]), np.repeat([1, 2, 3, 4], [40, 20, 20, 20])
    emission = np.where(np.arange(len(slots)) == path[:, None], 0.0, -3.0)
    emission[20:40, 1] = -0.5
    assert (with_likely_lengths(path, emission, slots, 3) == truth).all()
    emission[20:40, 1] = -6
    assert (with_likely_lengths(path, emission, slots, 3) == path).all()
