"""check_versions.py, with its commands recorded in place of being run."""

import pytest

from scripts import check_versions


@pytest.fixture
def commands(monkeypatch):
    recorded = []

    def succeed(command):
        recorded.append([str(word) for word in command])
        return True

    monkeypatch.setattr(check_versions, "_succeeds", succeed)
    monkeypatch.setattr(check_versions, "find_python", lambda version: f"python{version}")
    monkeypatch.setattr(check_versions.subprocess, "check_output", lambda *command, text: "9.9.9\n")
    return recorded


def test_the_lowest_environment_pins_torch(commands, tmp_path):
    check_versions.check("lowest", tmp_path, [])
    [install] = [command for command in commands if ".[dev]" in command]

    assert any(word.startswith("torch==") for word in install)
    assert not any(">" in word or "<" in word for word in install)


def test_the_newest_environment_upgrades_and_names_its_torch(commands, tmp_path):
    outcome = check_versions.check("newest", tmp_path, ["tests/io"])
    [install] = [command for command in commands if ".[dev]" in command]

    assert "--upgrade" in install
    assert not any("==" in word for word in install)
    assert commands[-1][1:] == ["-m", "pytest", "-q", "tests/io"]
    assert outcome == "passed, with torch 9.9.9"


def test_a_failed_install_is_no_pass(commands, tmp_path, monkeypatch):
    monkeypatch.setattr(check_versions, "_succeeds", lambda command: ".[dev]" not in command)
    assert check_versions.check("newest", tmp_path, []) == "FAILED in installing"
