"""Aligning a sheet by how its chords sound in the recording itself."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import multivariate_normal

from chordnet.features.extractor import Frames
from chordnet.inference.align import adaptation
from chordnet.inference.align.alignment import align_sheet
from chordnet.inference.align.matching import Evidence
from chordnet.inference.align.sheet_graph import slots_of
from chordnet.model.named import find_model
from chordnet.theory.segments import labels_at
from chordnet.theory.sheet import Sheet


def test_the_chords_probabilities_are_those_of_scipys_gaussians(monkeypatch):
    for name in ("_PRIOR_FRAMES", "_SHRINKAGE", "_LEAST_VARIANCE"):
        monkeypatch.setattr(adaptation, name, 0.0)
    rng = np.random.default_rng(0)
    chord = rng.integers(3, size=200)
    sound = rng.random((3, 5))[chord] + rng.random((200, 5))

    unit = sound / np.linalg.norm(sound, axis=1, keepdims=True)
    means = np.array([unit[chord == one].mean(0) for one in range(3)])
    residuals = unit - means[chord]
    densities = [multivariate_normal(mean, residuals.T @ residuals / 200).logpdf(unit) for mean in means]

    found = adaptation.chord_probabilities(torch.from_numpy(sound), torch.from_numpy(np.eye(3)[chord]))
    np.testing.assert_allclose(found, softmax(densities, 0).T, atol=1e-9)


def test_silence_is_no_chord_in_particular():
    shares = torch.eye(2).repeat(5, 1)
    assert adaptation.chord_probabilities(torch.zeros(10, 12), shares).eq(0.5).all()


@given(st.integers(0, 2**32 - 1), st.lists(st.sampled_from([1, 2, 4]), min_size=1, max_size=3))
def test_the_shares_against_enumeration(seed, visits):
    """Slot 0 is the opening N, 1 and 2 are the chords, 3 is the closing N, and 4 is the pause."""
    visits = [slot for slot, _ in itertools.groupby(visits)]
    slots = slots_of(Sheet.of_labels(["C:maj", "G:maj"]))
    emission = 5 * np.random.default_rng(seed).standard_normal((5, len(slots)))
    order = np.array([0, *visits, 3])

    wanted = np.zeros_like(emission)
    for places in itertools.combinations_with_replacement(range(len(order)), 5):
        if set(places) >= set(range(1, len(order) - 1)):
            path = order[list(places)]
            changes = len(set(places)) - 1
            wanted[range(5), path] += np.exp(adaptation._SOFTENING * emission[range(5), path].sum() - changes)

    path = np.array(visits + visits[-1:] * (5 - len(visits)))
    found = adaptation.slot_shares(path, torch.from_numpy(emission).float(), slots, 1, None)
    np.testing.assert_allclose(found, wanted / wanted.sum(1, keepdims=True), atol=1e-5)


@pytest.mark.parametrize("adapts", [False, True])
def test_a_chord_that_the_model_misses_is_found_by_its_sound_elsewhere(adapts):
    rng = np.random.default_rng(0)
    model = find_model("nnls_hmm")
    labels = ["C:maj", "G:maj"] * 6
    lengths = [30] * 8 + [50, 10, 15, 45]
    truth = np.repeat(labels, lengths)

    heard = torch.tensor([model.vocabulary.index(label) for label in truth])
    heard[240:] = model.vocabulary.index("C:maj")  # the model is deaf to the last two Gs
    evidence = Evidence(torch.eye(25)[heard], None, model.vocabulary)

    timbres = {label: rng.random(12) for label in ("C:maj", "G:maj")}
    sound = torch.tensor(np.array([timbres[label] for label in truth]) + 0.3 * rng.random((len(truth), 12))).float()
    frames = Frames(sound, 0.1, 0.05, len(truth) / 10)

    sheet = Sheet.of_labels(labels)
    alignment = align_sheet(model, frames, sheet, evidence=evidence, strict=True, sound=sound if adapts else None)
    right = np.mean(labels_at(alignment.segments, frames.times) == truth)
    assert right > 0.99 if adapts else right < 0.9
