"""Placing labels in a recording. What the model hears is made from the true labels, so the answer is known."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chordnet.inference.fit import edits
from chordnet.inference.fit.agreement import CLASSES, Heard, Written, gain, heard_as
from chordnet.inference.fit.placement import Passage, Placement
from chordnet.inference.fit.verdict import fit_labels, plain_fit
from chordnet.theory import chords
from chordnet.theory.segments import Segment, excerpt, labels_at, transposed

KEY_OF_C = ("C:maj", "D:min", "E:min7", "F:maj", "G:7", "A:min")


def song(seed, seconds=120):
    """Chords of one key, with random lengths."""
    rng = np.random.default_rng(seed)
    times = np.cumsum([0, *rng.uniform(1, 4, seconds)])
    steps = np.cumsum(rng.integers(1, len(KEY_OF_C), seconds)) % len(KEY_OF_C)
    labels = [Segment(*pair, KEY_OF_C[step]) for pair, step in zip(itertools.pairwise(times), steps, strict=True)]
    return excerpt(labels, 0, seconds)


def noisily_heard(labels, seed=0):
    exact = heard_as(labels)
    noise = np.random.default_rng(seed).dirichlet(np.full(CLASSES, 0.1), len(exact.shares))
    return Heard(0.7 * exact.shares + 0.3 * noise, exact.edges)


def of_another_edition(labels, offset, speed=1.0, semitones=0):
    """The labels that this placement would turn into ``labels``."""
    return [
        Segment(max(0, (start - offset) / speed), (end - offset) / speed, label)
        for start, end, label, _ in transposed(labels, -semitones)
        if end > offset
    ]


def share_right(mended, truth):
    """Of the time that the mended labels cover."""
    times = np.arange(0, truth[-1].end, 0.05)
    pairs = zip(labels_at(mended, times), labels_at(truth, times), strict=True)
    return np.mean([chords.parse(found) == chords.parse(true) for found, true in pairs if found != "X"])


@settings(max_examples=25)
@given(st.integers(0, 99), st.floats(0.5, 15), st.sampled_from([-1, 1]), st.floats(0.98, 1.02), st.integers(-5, 6))
def test_an_offset_a_speed_and_a_key_are_found(seed, distance, sign, speed, semitones):
    truth = song(seed)
    labels = of_another_edition(truth, sign * (distance + 2.5), speed, semitones)
    heard = noisily_heard(truth)

    fit = fit_labels(heard, labels)

    assert (fit.verdict, fit.placement.semitones, fit.placement.edits) == ("moved", semitones, [])
    assert fit.placement.speed == pytest.approx(speed, abs=0.001)
    assert share_right(fit.placement.apply(labels, 120), truth) > 0.98
    assert plain_fit(heard, labels) is None


@pytest.mark.parametrize("offset", [0, 0.1, -0.1])
def test_labels_that_are_nearly_right_are_left_alone(offset):
    heard = noisily_heard(song(0))
    labels = of_another_edition(song(0), offset)
    fit = fit_labels(heard, labels)
    assert (fit.verdict, fit.placement) == ("ok", Placement())
    assert plain_fit(heard, labels) == fit


def test_a_transposition_alone_moves_no_time():
    fit = fit_labels(noisily_heard(song(0)), transposed(song(0), 1))
    assert (fit.verdict, fit.placement) == ("moved", Placement(semitones=-1))


def test_a_drift_that_is_zero_in_the_middle_is_not_plain():
    assert plain_fit(noisily_heard(song(0)), of_another_edition(song(0), -0.6, 1.01)) is None


@pytest.mark.parametrize("seed", range(1, 6))
def test_another_song_in_the_same_key_is_a_mismatch(seed):
    fit = fit_labels(noisily_heard(song(0)), song(seed))
    assert (fit.verdict, fit.placement) == ("mismatch", Placement())


def without(labels, start, end):
    later = excerpt(labels, end, labels[-1].end)
    return excerpt(labels, 0, start) + of_another_edition(later, -start)


def test_a_passage_that_the_recording_cuts():
    labels = song(3)
    truth = without(labels, 50, 62)
    placement = fit_labels(noisily_heard(truth), labels).placement

    [edit] = placement.edits
    assert edit.cut - edit.added == pytest.approx(12, abs=0.1) and edit.time == pytest.approx(50, abs=2)
    assert placement.describe().startswith(("cuts 12.0 s at 0:", "offset"))
    assert share_right(placement.apply(labels, 108), truth) > 0.98


def test_a_passage_that_the_recording_adds_is_left_unlabelled():
    truth = song(3)
    labels = without(truth, 50, 62)
    mended = fit_labels(noisily_heard(truth), labels).placement.apply(labels, 120)

    assert labels_at(mended, np.array([53.0, 59.0])) == ["X", "X"]
    assert sum(end - start for start, end, label, _ in mended if label == "X") == pytest.approx(12, abs=0.6)
    assert share_right(mended, truth) > 0.98


def test_a_song_of_one_chord_is_judged_by_its_key():
    heard = noisily_heard([Segment(0, 60, "E:min")])
    assert fit_labels(heard, [Segment(0, 60, "E:min")]).verdict == "ok"
    assert fit_labels(heard, [Segment(0, 60, "D:min")]).placement == Placement(semitones=2)
    assert fit_labels(heard, [Segment(0, 60, "X")]).verdict == "ok"


def test_the_gain_is_the_sum_over_fine_frames():
    heard = noisily_heard(song(1, 30))
    written = Written(song(2, 30))
    placement = Placement((Passage(-1.3, 0, 12), Passage(2.1, 14)), 1.01, 5)

    times = np.arange(0, 30, 0.001) + 0.0005
    above_chance = (heard.shares - 0.8 * heard.shares.mean(0))[np.searchsorted(heard.edges, times) - 1]
    expected = 0.001 * (above_chance * written.placed_at(times, placement)).sum()
    assert gain(heard, written, placement) == pytest.approx(expected, abs=0.01)


@given(st.integers(0, 999))
def test_the_table_of_edits_against_every_alignment(seed):
    gains = np.random.default_rng(seed).normal(2, edits.EDIT_COST, (4, 4))

    def best_ending_in(row, column):
        if not row or not column:
            return gains[row, column]
        earlier = itertools.product(range(row), range(column))
        jumps = [best_ending_in(*cell) - edits.EDIT_COST for cell in earlier]
        return gains[row, column] + max(best_ending_in(row - 1, column - 1), -edits.EDIT_COST, *jumps)

    expected = [[best_ending_in(row, column) for column in range(4)] for row in range(4)]
    np.testing.assert_allclose(edits._best_totals(gains), expected)


@given(st.floats(-200, 200), st.floats(0.9, 1.1), st.floats(0, 100), st.floats(0, 30), st.floats(-30, 30))
def test_placed_labels_cover_the_recording_without_overlap(offset, speed, cut, length, jump):
    placement = Placement((Passage(offset, 0, cut), Passage(offset + jump, cut + length)), speed)
    mended = placement.apply(song(0), 100)
    assert mended[0].start == 0 and mended[-1].end == pytest.approx(100, abs=1e-5)
    assert all(before.end == after.start for before, after in itertools.pairwise(mended))
    assert all(segment.end > segment.start for segment in mended)
