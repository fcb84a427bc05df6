"""Arguments and hints on Windows and elsewhere. Windows is imitated by the one switch that the code reads."""

import os
import shlex
import shutil
import subprocess

import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st

from chordnet.cli import shell


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)


@pytest.fixture
def album(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Live [1999]").mkdir()
    for name in ("b.mp3", "a.mp3", "a.lab", "ab.mp3", ".hidden.mp3", "Live [1999]/c.mp3"):
        (tmp_path / name).touch()


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("*.mp3", ["a.mp3", "ab.mp3", "b.mp3"]),
        ("?.mp3", ["a.mp3", "b.mp3"]),
        ("Live [1999]/*.mp3", [os.path.join("Live [1999]", "c.mp3")]),
        ("*.flac", ["*.flac"]),
        ("[ab].mp3", ["[ab].mp3"]),
        ("C:maj(*3) G", ["C:maj(*3) G"]),
        ("~lock.mp3", ["~lock.mp3"]),
    ],
)
def test_windows_patterns_are_expanded(windows, album, word, expected):
    assert shell.expand_arguments(["predict", word, "-"]) == ["predict", *expected, "-"]


def test_windows_expands_the_home_folder(windows, album, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert shell.expand_arguments(["~", "~/*.lab"]) == [str(tmp_path), f"{tmp_path}/a.lab"]


def test_elsewhere_a_pattern_was_quoted_on_purpose(album, monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", False)
    assert shell.expand_arguments(["*.mp3", "~"]) == ["*.mp3", "~"]


def test_predict_takes_a_pattern_on_windows(windows, song, monkeypatch, capsys):
    monkeypatch.chdir(song.parent)
    shutil.copy(song, "-other.wav")

    assert cli("predict", "*.wav", "*.flac", "--model", "template", "--out", "out") == 1
    assert sorted(os.listdir("out")) == ["-other.lab", "song.lab"]
    assert "*.flac: no such file" in capsys.readouterr().err


@given(st.text("a \\\"'&é"))
def test_quoting_agrees_with_the_standard_library(text):
    word = f"my {text}"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shell, "IS_WINDOWS", True)
        assert shell.quote(word) == subprocess.list2cmdline([word])
        patch.setattr(shell, "IS_WINDOWS", False)
        assert shlex.split(shell.quote(word)) == [word]


@pytest.mark.parametrize(
    ("argument", "quoted"),
    [
        (r"data.root=C:\songs", r"data.root=C:\songs"),
        (r"data.root=C:\My Music", r'"data.root=C:\My Music"'),
        ("R&B", '"R&B"'),
        ("Ann's", '"Ann\'s"'),
        ("", '""'),
    ],
)
def test_a_windows_hint_has_double_quotes_where_a_shell_needs_them(windows, monkeypatch, argument, quoted):
    monkeypatch.delenv("CHORDNET_COMMAND", raising=False)
    assert shell.command_line("train", argument) == f"chordnet train {quoted}"


def test_a_command_quotes_its_hint_for_windows(windows, capsys):
    assert cli("listen", "my song.wav") == 2
    assert 'listen < "my song.wav"' in capsys.readouterr().err
