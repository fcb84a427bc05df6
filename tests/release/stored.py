"""Reads what make_fixtures.py stored for each release."""

import json
from functools import cache

import pytest
import yaml
from helpers import FIXTURES

FIRST = "5ace8df"  # 0.1
SECOND = "242fe8f"  # 0.2
RELEASES = (FIRST, SECOND)
SONGS = (FIXTURES / "format1/songs").resolve()


@cache
def stored(release, name):
    text = (FIXTURES / release / name).read_text()
    return yaml.safe_load(text) if name.endswith(".yaml") else json.loads(text)


def cases(name):
    """Each release with each key of its file ``name``."""
    return [(release, key) for release in RELEASES for key in stored(release, name)]


def _row(text):
    end, label, confidence = text.split()
    return [float(end), label, float(confidence)]


def assert_contains(new, old, tolerance=2e-3):
    """Later releases may add keys. Numbers agree to the last printed digits."""
    if isinstance(old, dict):
        for key, value in old.items():
            if key == "segments" and value and isinstance(value[0], str):
                assert_contains(list(map(_row, new[key])), list(map(_row, value)), tolerance)
            else:
                assert_contains(new[key], value, tolerance)
    elif isinstance(old, list):
        assert len(new) == len(old)
        for ours, theirs in zip(new, old, strict=True):
            assert_contains(ours, theirs, tolerance)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=tolerance, abs=tolerance)
    else:
        assert new == old
