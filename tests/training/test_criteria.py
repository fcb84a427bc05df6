"""Each criterion's value and gradient, against a sum over every path."""

import itertools

import pytest
import torch

import chordnet
from chordnet import registry
from chordnet.inference.paths import agreement

LABELS, LENGTHS = torch.tensor([[0, 0, -1, 1, 1], [3, 3, 2, -1, -1]]), [5, 4]


def by_enumeration(name, model, scores, labels, log_entry=None):
    transition, initial = model.transitions()
    states = torch.tensor(list(itertools.product(range(len(initial)), repeat=len(labels))))
    moves = initial[states[:, 0]] + transition.dense()[states[:, :-1], states[:, 1:]].sum(1)
    paths = model.transitions.chord[states]
    if log_entry is not None:
        moves = moves + (paths.diff() != 0).double() @ log_entry[1:, 0]
    totals, known = moves + scores[torch.arange(len(labels)), paths].sum(1), labels >= 0
    labelled = totals[((paths == labels) | ~known).all(1)].logsumexp(0)
    if name == "frame":
        return -(8 * scores).log_softmax(1)[known, labels[known]].sum()
    if name == "smbr":
        return totals.softmax(0) @ ((1 - agreement(model.vocabulary).double()[labels, paths]) * known).sum(1)
    return -labelled if name == "ml" else totals.logsumexp(0) - labelled


@pytest.mark.parametrize("name", ["mmi", "ml", "smbr", "frame"])
@pytest.mark.parametrize(
    "transitions", [{"kind": "counted", "invariant": False}, {"kind": "left_to_right", "states": 2}]
)
def test_value_and_gradient(name, transitions):
    emissions = {"kind": "gaussian", "tied": False, "components": 2}
    parts = {"frontend": {"kind": "mlp", "hidden": 3}, "emissions": emissions, "transitions": transitions}
    model = chordnet.Hybrid(**parts, vocabulary=["C", "C7", "Am"]).double()
    for parameter in model.parameters():
        parameter.data.add_(0.3 * torch.randn_like(parameter))
    batch = chordnet.Batch(torch.rand(2, 5, 24).double(), {"chord": LABELS}, torch.tensor(LENGTHS))
    ours = registry.build("criterion", name)[0].per_frame(model, batch) * sum(LENGTHS)
    songs = zip(model(batch.features), LABELS, LENGTHS, strict=True)
    expected = sum(by_enumeration(name, model, scores[:length], labels[:length]) for scores, labels, length in songs)
    torch.testing.assert_close(ours, expected, atol=1e-6, rtol=1e-6)
    gradients = [torch.autograd.grad(x, list(model.parameters()), materialize_grads=True) for x in (ours, expected)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)
    assert gradients[0][1].abs().max() > 1e-4


@pytest.mark.parametrize("name", ["mmi", "ml", "smbr"])
@pytest.mark.parametrize("transitions", ["counted", {"kind": "left_to_right", "states": 2}])
def test_a_change_of_chord_gains_the_entry_score(name, transitions):
    frontend = {"kind": "conv", "channels": 2, "entry": True}
    parts = {"frontend": frontend, "emissions": {"kind": "linear", "tied": False}}
    transitions = {"kind": "counted", "invariant": False} if transitions == "counted" else transitions
    model = chordnet.Hybrid(**parts, transitions=transitions, vocabulary=["C", "C7", "Am"]).double()
    batch = chordnet.Batch(torch.rand(2, 5, 24).double(), {"chord": LABELS}, torch.tensor(LENGTHS))
    scores = torch.randn(2, 5, 4).double()
    log_entry = torch.randn(2, 5, 1).double().requires_grad_()

    ours = registry.build("criterion", name)[0](model, batch, {"log_entry": log_entry}, scores)
    expected = sum(
        by_enumeration(name, model, scores[row, :length], LABELS[row, :length], log_entry[row, :length])
        for row, length in enumerate(LENGTHS)
    )
    torch.testing.assert_close(ours, expected)
    torch.testing.assert_close(torch.autograd.grad(ours, log_entry), torch.autograd.grad(expected, log_entry))
