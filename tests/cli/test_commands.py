import contextlib
import csv
import io
import json
import os
import shutil
import subprocess
import sys

import mido
import pytest
import soundfile
from helpers import PROGRESSION, cli, play, python, same_chords, timed

from chordnet.io.labels import format_lab, read_labels


def printed(capfd, *arguments, status=0):
    assert cli(*arguments) == status
    return capfd.readouterr()


def test_help_has_examples_and_needs_no_heavy_import():
    code = """
import contextlib, sys
from chordnet.cli import main
for command in "predict listen sheet align edit check evaluate train sweep compare data synth export info".split():
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {"torch", "numpy"} & set(sys.modules)
"""
    assert python(code).count("examples:\n  chordnet ") == 14


def test_one_input_is_printed_and_a_dash_is_a_name(song, capfd, monkeypatch):
    monkeypatch.chdir(song.parent)
    song.rename("-a.wav")
    out, err = printed(capfd, "predict", "-a.wav", "--roman")
    assert [line.split("\t")[2:] for line in out.splitlines()] == [
        [x, n, "C major"] for x, n in zip(PROGRESSION, ["I", "vi", "IV", "V"], strict=True)
    ]
    assert err == "" and os.listdir() == ["-a.wav"]


def test_standard_input(song):
    done = subprocess.run(
        [sys.executable, "-m", "chordnet", "predict", "-"], input=song.read_bytes(), capture_output=True
    )
    assert done.stdout.decode().split()[2::3] == list(PROGRESSION) and done.stderr == b""


def test_batches(song, tmp_path, capfd):
    for name in ("in/a.wav", "in/a.FLAC", "in/deep/a.wav", "in/v1.2.wav", "other/a.wav"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(song, tmp_path / name)
    (tmp_path / "in/bad.mp3").write_bytes(b"not audio" * 50)
    command = ["predict", tmp_path / "in", "--out", tmp_path / "out", tmp_path / "other/a.wav", tmp_path / "gone.wav"]
    _, err = printed(capfd, *command, status=1)
    assert "bad.mp3" in err and "gone.wav: no such file" in err
    results = sorted((tmp_path / "out").rglob("*.lab"))
    assert len(results) == 5 and all(same_chords(read_labels(path), PROGRESSION) for path in results)
    mine = tmp_path / "out/v1.2.lab"
    mine.write_text("my own labels")
    assert "--overwrite" in printed(capfd, *command, status=1).err and mine.read_text() == "my own labels"
    printed(capfd, *command, "--overwrite", status=1)
    assert same_chords(read_labels(mine), PROGRESSION)


@pytest.mark.parametrize("form", ["json", "csv", "jams"])
def test_text_formats_read_back(song, tmp_path, form):
    song = song.rename(tmp_path / "=1+1, <b>.wav")
    assert cli("predict", song, "--format", form, "--out", tmp_path) == 0
    path = song.with_suffix(f".{form}")
    assert same_chords(read_labels(path), PROGRESSION)
    if form == "jams":
        import jams

        document = jams.load(str(path), validate=True, strict=True)
        assert document.search(namespace="key_mode")[0].data[0].value == "C:major"
    elif form == "csv":
        row = next(csv.DictReader(io.StringIO(path.read_text())))
        assert (row["file"], row["key"]) == ("'=1+1, <b>.wav", "C major") and 0.5 < float(row["confidence"]) <= 1
    else:
        assert json.loads(path.read_text())["key"] == "C major"


def test_midi(song, tmp_path):
    assert cli("predict", song, "--format", "midi", "--out", tmp_path) == 0
    file = mido.MidiFile(tmp_path / "song.mid")
    assert [m.text for m in file if m.type == "marker"] == ["C", "Am", "F", "G"] and file.length == pytest.approx(
        8, abs=0.01
    )
    assert {m.note % 12 for m in [m for m in file if m.type == "note_on"][:4]} == {0, 4, 7}


def test_chart(tmp_path, capfd):
    soundfile.write(tmp_path / "a.wav", play(["C:maj"] * 2 + ["A:min", "F:maj"] + ["G:maj"] * 2, seconds=1), 22050)
    (tmp_path / "beats.txt").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(12)))
    out, _ = printed(capfd, "predict", tmp_path / "a.wav", "--format", "chart", "--beats", tmp_path / "beats.txt")
    assert "Tempo: 120" in out and out.splitlines()[-1] == "| C      | Am F   | G      |"


def test_roman_numerals_go_into_a_chart_and_other_formats_say_that_they_have_none(song, tmp_path, capfd):
    (tmp_path / "beats.txt").write_text("".join(f"{n / 2} {n % 4 + 1}\n" for n in range(16)))
    command = ["predict", song, "--roman", "--beats", tmp_path / "beats.txt", "--format"]

    assert printed(capfd, *command, "chart").out.splitlines()[-1] == "| I      | vi     | IV     | V      |"
    assert "--format chordpro has no Roman numerals" in printed(capfd, *command, "chordpro").err


def test_plot(song, tmp_path):
    (tmp_path / "truth.lab").write_text(format_lab(timed()))
    assert (
        cli(
            "predict",
            song.rename(tmp_path / "$_{.wav"),
            "--plot",
            "--reference",
            tmp_path / "truth.lab",
            "--out",
            tmp_path,
        )
        == 0
    )
    assert (tmp_path / "$_{.png").read_bytes().startswith(b"\x89PNG")


def test_align_and_evaluate(song, tmp_path, capfd):
    (tmp_path / "song.lab").write_text(format_lab(timed()))
    estimates = tmp_path.with_name(f"{tmp_path.name}-out")
    printed(capfd, "align", song, "C Am F G", "--out", estimates)
    result = json.loads(printed(capfd, "evaluate", "--reference", tmp_path, "--estimate", estimates, "--json").out)
    assert result["overall"]["majmin"] == result["tracks"]["song"]["majmin"] > 0.95

    comparison = ("evaluate", "--reference", tmp_path, "--estimate", estimates, "--model", "template")
    out, _ = printed(capfd, *comparison)
    assert "too few for an interval" in out and "Friedman" not in out

    shutil.copy(song, song.with_stem("again"))
    for folder in (tmp_path, estimates):
        shutil.copy(folder / "song.lab", folder / "again.lab")
    out, _ = printed(capfd, *comparison)
    assert "paired bootstrap" in out and "Friedman" in out

    (tmp_path / "more.lab").write_text(format_lab(timed()))
    assert (
        "more.lab: there is no estimate"
        in printed(capfd, "evaluate", "--reference", tmp_path, "--estimate", estimates, status=1).err
    )


def test_wrong_calls(song, capfd):
    assert "Did you mean 'majmin'" in printed(capfd, "predict", song, "--vocabulary", "majmn", status=2).err
    assert "no model file" in printed(capfd, "predict", song, "--model", "nothing", status=2).err
    assert "--estimate" in printed(capfd, "evaluate", "--reference", song.parent, status=2).err
    assert json.loads(printed(capfd, "info", "--json").out)["chords"] == 169


def test_a_command_prints_where_standard_output_takes_only_text(song, capfd):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert cli("predict", song, "--model", "fmp_hmm") == 0
    assert output.getvalue() == printed(capfd, "predict", song, "--model", "fmp_hmm").out
