"""The decoder of local keys, on made-up evidence."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from chordnet.inference.form.keys import decode_keys
from chordnet.theory.keys import Key

KEYS = [Key.from_number(number) for number in range(24)]


def evidence(passages):
    """Log probabilities in which each passage, given as (key, steps), prefers its key by 3 nats a step."""
    numbers = [Key.parse(name).number for name, steps in passages for _ in range(steps)]
    return (3.0 * torch.eye(24)[numbers]).log_softmax(1)


def decoded(passages):
    path = decode_keys(evidence(passages))
    return [(KEYS[number].symbol, len(list(steps))) for number, steps in itertools.groupby(path)]


@pytest.mark.parametrize(
    ("passages", "expected"),
    [
        ([("C", 60), ("Am", 50), ("C", 60)], [("C", 170)]),
        ([("C", 60), ("Am", 70)], [("Am", 130)]),
        ([("C", 40), ("Am", 60), ("C", 40)], [("C", 140)]),
        ([("Am", 40), ("C", 60), ("Bm", 70), ("D", 40)], [("C", 100), ("Bm", 110)]),
    ],
)
def test_a_key_and_its_relative_become_the_likelier_one(passages, expected):
    assert decoded(passages) == expected


@pytest.mark.parametrize(
    "passages",
    [
        [("C", 60), ("Db", 40)],
        [("Am", 60), ("A", 40)],
        [("Am", 60), ("Cm", 40)],
        [("C", 60), ("E", 40), ("Am", 40)],
    ],
)
def test_other_modulations_are_kept(passages):
    assert decoded(passages) == passages


@given(st.lists(st.tuples(st.sampled_from(["C", "Am", "G", "Em", "A"]), st.integers(1, 60)), min_size=1, max_size=6))
def test_every_change_of_key_changes_the_signature(passages):
    path = decode_keys(evidence(passages))
    for step in np.flatnonzero(np.diff(path)):
        assert KEYS[path[step]].fifths != KEYS[path[step + 1]].fifths
