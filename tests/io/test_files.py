import os
import sys
import time

import pytest
from helpers import python

from chordnet.io.files import WriteError, write_file


def test_windows_waits_for_a_reader_to_let_go(tmp_path, monkeypatch):
    replace, refusals = os.replace, [2]

    def held_open(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held_open)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    monkeypatch.setattr(sys, "platform", "win32")
    write_file(tmp_path / "a", "first")
    refusals[0] = 99
    with pytest.raises(WriteError, match="Access is denied"):
        write_file(tmp_path / "a", "second")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


@pytest.mark.slow
def test_kernels_run_where_numba_can_write_no_cache():
    code = """
from numba.core import caching
def read_only(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = read_only
import numpy as np
from chordnet.hmm import numba_backend
from chordnet.language import backoff
song = backoff.Sentence(np.array([0, 1, 0, 1]), np.zeros(4, int))
print(backoff.train([song], 2, 2).cross_entropy([song]))
"""
    assert 0 < float(python(code)) < 1.2
