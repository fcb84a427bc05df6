"""The layer as torch operators: their registration, torch.compile and torch.func."""

import pytest
import torch
from helpers import python
from hmm_reference import random_model
from torch._dynamo.testing import CompileCounterWithBackend

from chordnet import hmm
from chordnet.hmm import operators
from chordnet.hmm.expectation import Posteriors
from chordnet.hmm.inputs import checked_inputs
from chordnet.hmm.planning import plan
from chordnet.hmm.trellis import LogLikelihood

STATES = 4


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def transitions(kind, matrix, batch):
    if kind == "dense":
        return matrix
    switching = hmm.stay_or_switch(matrix[0].abs(), -matrix[1].abs(), -matrix[2].abs())
    if kind == "stacked":
        return hmm.stack([switching, *[matrix] * (batch - 1)])
    if kind == "chain":
        state = torch.arange(STATES)
        return hmm.sparse(state.repeat(2), torch.cat([state, state.roll(1)]), matrix[:2].flatten(), STATES)
    return switching


def call_of(kind, extras):
    emission, matrix, initial = random_model(0, 2, 5, STATES)
    entry = torch.randn(2, 5, 1) if extras else None
    final = torch.randn(STATES) if extras else None
    inputs = checked_inputs(
        emission, transitions(kind, matrix, 2), initial, [5, 3] if extras else None, entry, final, True
    )
    call = operators.call_of(inputs, None, True)
    return [x.clone().requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x for x in call]


def detached(arguments):
    return [x.detach() if torch.is_tensor(x) else x for x in arguments]


@pytest.mark.parametrize(("kind", "extras"), [("dense", False), ("stacked", True)])
def test_opcheck(kind, extras):
    call = call_of(kind, extras)
    torch.library.opcheck(operators.hmm_log_likelihood, (True, extras, True, *call))
    torch.library.opcheck(operators.hmm_log_likelihood, (False, False, False, *detached(call)))
    torch.library.opcheck(operators.hmm_posteriors, tuple(call))
    torch.library.opcheck(operators.hmm_posteriors_backward, (torch.randn(2, 5, STATES), extras, True, *detached(call)))
    torch.library.opcheck(operators.hmm_viterbi, tuple(detached(call)))


def test_opcheck_of_the_value_check():
    values = torch.randn(3, requires_grad=True)
    torch.library.opcheck(torch.ops.chordnet.checked.default, (values, values > 100, "above {}", [100]))


def loss(kind, emission, matrix, initial, entry, final, labels, lengths):
    """Every function of the layer at once."""
    model = (emission, transitions(kind, matrix, len(emission)), initial)
    extras = {"log_entry": entry, "log_final": final}
    path = hmm.viterbi(*model, lengths, **extras).path

    total = hmm.log_likelihood(*model, lengths, **extras) - hmm.path_score(*model, path, lengths, **extras)
    total = total - hmm.labelled_log_likelihood(*model, torch.where(labels, path, -1), lengths, **extras)
    risk = hmm.posteriors(*model, lengths, differentiable=True, **extras)[..., 0] * hmm.posteriors(*model)[..., 1]
    return total.sum() + risk.sum()


def batch_of(batch, frames):
    scores = [*random_model(frames, batch, frames, STATES), torch.randn(batch, frames, 1), torch.randn(STATES)]
    return [x.requires_grad_() for x in scores], torch.rand(batch, frames) < 0.5, torch.randint(1, frames + 1, (batch,))


def assert_compiles_once(kind, backend, shapes):
    counter = CompileCounterWithBackend(backend)
    compiled = torch.compile(loss, backend=counter, fullgraph=True, dynamic=True)
    for shape in shapes:
        scores, labels, lengths = batch_of(*shape)
        found = compiled(kind, *scores, labels, lengths)
        wanted = loss(kind, *scores, labels, lengths)
        torch.testing.assert_close(found, wanted)
        torch.testing.assert_close(torch.autograd.grad(found, scores), torch.autograd.grad(wanted, scores))
    assert counter.frame_count == 1
    return compiled


@pytest.mark.parametrize("kind", ["dense", "chain", "stacked"])
@pytest.mark.slow
def test_one_graph_serves_every_length(kind):
    other_batch = 3 if kind == "stacked" else 5  # a Python list of transitions fixes the batch
    compiled = assert_compiles_once(kind, "aot_eager", [(3, 7), (3, 12), (other_batch, 30)])

    scores, labels, lengths = batch_of(3, 9)
    with pytest.raises(ValueError, match="lengths must lie from 1 to 9, not 10"):
        compiled(kind, *scores, labels, torch.tensor([9, 10, 1]))
    with pytest.raises(ValueError, match="log_initial has NaN"):
        compiled(kind, *scores[:2], scores[2] * torch.nan, *scores[3:], labels, lengths)


@pytest.mark.slow
def test_inductor():
    assert_compiles_once("dense", "inductor", [(3, 7), (5, 12)])


@pytest.mark.parametrize("kind", ["dense", "switching"])
def test_func_grad(kind):
    scores, labels, lengths = batch_of(2, 6)
    wanted = torch.autograd.grad(loss(kind, *scores, labels, lengths), scores)
    found = torch.func.grad(lambda *own: loss(kind, *own, labels, lengths), (0, 1, 2, 3, 4))(*detached(scores))
    torch.testing.assert_close(found, wanted)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_gradient_for_each_sequence():
    emission, matrix, initial = random_model(0, 3, 6, STATES)
    of_matrix = torch.func.grad(lambda matrix, one: hmm.log_likelihood(one[None], matrix, initial)[0])
    found = torch.func.vmap(of_matrix, (None, 0))(matrix, emission)
    wanted = [hmm.expected_counts(one[None], matrix, initial).transitions for one in emission]
    torch.testing.assert_close(found, torch.stack(wanted))


@pytest.mark.parametrize("function", [hmm.log_likelihood, lambda *model: hmm.posteriors(*model, differentiable=True)])
def test_a_second_derivative_is_refused(function):
    emission, matrix, initial = random_model(0, 2, 5, 3)
    emission.requires_grad_()
    [gradient] = torch.autograd.grad(function(emission, matrix, initial).square().sum(), emission, create_graph=True)
    with pytest.raises(RuntimeError, match="only once"):
        gradient.square().sum().backward()


@pytest.mark.parametrize("kind", ["dense", "switching"])
def test_the_functions_over_ready_options_agree_with_the_operators(kind):
    emission, matrix, initial = leaves = [x.requires_grad_() for x in random_model(0, 2, 5, STATES)]
    inputs = checked_inputs(emission, transitions(kind, matrix, 2), initial, [5, 3], None, None, True)
    ready = (plan(inputs, None, True).settings, emission, initial, *inputs.transition.weights)
    model = (emission, inputs.transition, initial, [5, 3])

    found = LogLikelihood.apply(*ready).square().sum() + Posteriors.apply(*ready).square().sum()
    wanted = hmm.log_likelihood(*model).square().sum() + hmm.posteriors(*model, differentiable=True).square().sum()
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(total, leaves, retain_graph=True) for total in (found, wanted)))


@pytest.mark.slow
def test_eager_calls_do_not_import_the_compiler():
    code = """
import sys, torch
from chordnet import hmm
model = torch.randn(1, 5, 3, requires_grad=True), torch.randn(3, 3), torch.randn(3)
hmm.viterbi(*model), hmm.posteriors(*model), hmm.log_likelihood(*model, [4]).sum().backward()
print("torch._dynamo" in sys.modules, "sympy" in sys.modules)
"""
    assert python(code).split() == ["False", "False"]
