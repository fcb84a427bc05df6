import numpy as np
import pytest
import torch
from hmm_reference import BACKENDS, INF, device_for, enumerate_paths, random_model, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from chordnet import hmm

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # log(0) in numpy and Triton's interpreter


def check(backend, emission, transition, initial, lengths, *, structure=None, atol=2e-5):
    device = device_for(backend)
    emission, transition, initial = (x.to(device).requires_grad_() for x in (emission, transition, initial))
    inputs = (emission, transition if structure is None else structure, initial, torch.tensor(lengths))
    total = hmm.log_likelihood(*inputs, backend=backend)
    weights = torch.arange(1.0, len(lengths) + 1, device=device, dtype=total.dtype)
    total.backward(weights)
    posterior, best = hmm.posteriors(*inputs, backend=backend).cpu(), hmm.viterbi(*inputs, backend=backend)
    counts, starts = 0, 0
    for b, length in enumerate(lengths):
        want = reference(emission[b, :length], transition, initial)
        np.testing.assert_allclose([total[b].item(), best.score[b].item()], [want[0], want[3]], rtol=2e-6, atol=atol)
        np.testing.assert_allclose(posterior[b, :length], want[1], atol=atol)
        np.testing.assert_allclose(emission.grad[b, :length].cpu() / (b + 1), want[1], atol=atol)
        assert not posterior[b, length:].any() and not emission.grad[b, length:].any()
        assert (best.path[b, length if want[0] > -INF else 0 :] == -1).all()
        if want[0] > -INF:
            walked = hmm.path_score(emission[b : b + 1], transition, initial, best.path[b : b + 1], [length])
            assert walked.item() == pytest.approx(want[3], rel=2e-6, abs=atol)
        counts, starts = counts + (b + 1) * want[2], starts + (b + 1) * want[1][0]
    np.testing.assert_allclose(initial.grad.cpu(), starts, atol=10 * atol)
    if structure is None:
        np.testing.assert_allclose(transition.grad.cpu(), counts, rtol=1e-4, atol=10 * atol)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4), st.sampled_from([0, 0.3]))
def test_against_enumeration(backend, seed, frames, states, forbidden):
    model = random_model(seed, 1, frames, states, forbidden=forbidden, dtype=torch.float64)
    paths, scores = enumerate_paths(model[0][0].numpy(), model[1].numpy(), model[2].numpy())
    assert hmm.log_likelihood(*model, backend=backend).item() == pytest.approx(logsumexp(scores))
    best = hmm.viterbi(*model, backend=backend)
    assert best.score.item() == pytest.approx(scores.max())
    if scores.max() > -INF:
        assert scores[(paths == best.path[0].numpy()).all(1)] == pytest.approx(scores.max())
        marginal = np.einsum("p,pts->ts", np.exp(scores - logsumexp(scores)), np.eye(states)[paths])
        np.testing.assert_allclose(hmm.posteriors(*model, backend=backend)[0], marginal, atol=1e-12)
    labels = torch.randint(-1, states, (1, frames), generator=torch.Generator().manual_seed(seed))
    agree = ((paths == labels.numpy()) | (labels.numpy() < 0)).all(1)
    assert hmm.labelled_log_likelihood(*model, labels, backend=backend).item() == pytest.approx(
        logsumexp(scores[agree])
    )
    assert hmm.path_score(*model, torch.tensor(paths[-1:])).item() == pytest.approx(scores[-1])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("states", [1, 25, 170])
@pytest.mark.parametrize(("forbidden", "spread"), [(0, 3), (0.4, 3), (0, 10_000), (0.7, 10_000)])
def test_ragged_batches(backend, states, forbidden, spread):
    emission, transition, initial = random_model(states, 3, 9, states, forbidden=forbidden, spread=spread)
    emission[1, 1:] = torch.nan
    check(backend, emission, transition, initial, [9, 1, 4])


def test_a_batch_of_several_groups_with_one_impossible():
    emission, transition, initial = random_model(0, 9, 12, 40)
    emission[5, 2] = -INF
    check("numba", emission, transition, initial, [12, 1, 7, 3, 2, 9, 12, 5, 4])


@pytest.mark.parametrize("backend", ["torch", "numba"])
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.3]), st.sampled_from([1, 30, 10_000]), st.booleans())
def test_long_sequences_in_chunks(backend, seed, forbidden, spread, mixing):
    emission, transition, initial = random_model(seed, 2, 301, 6, forbidden=forbidden, spread=spread)
    transition = (8 * transition).clamp(-9.9, 9.9) if mixing else 20 * transition
    check(backend, emission, transition, initial, [301, 170], atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_state_far_behind_wins_in_the_end(backend):
    emission = torch.tensor([[[0.0, -10_000, -10_000.5], [0, 0, 0], [-INF, 0, 0]]])
    check(backend, emission, torch.eye(3).log(), torch.zeros(3), [3])


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_impossible_sequence_leaves_the_others_alone(backend):
    emission, transition, initial = random_model(0, 2, 6, 4)
    emission[0, 3] = -INF
    check(backend, emission, transition, initial, [6, 6])


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("mixing", [True, False])
@pytest.mark.slow
def test_a_million_frames(backend, mixing):
    from hmmlearn import _hmmc

    emission, transition, initial = random_model(1, 1, 10**6, 3)
    transition[0, 2] = 0 if mixing else -INF
    peer = (initial.double().exp().numpy(), transition.double().exp().numpy(), emission[0].double().numpy())
    total, alpha = _hmmc.forward_log(*peer)
    joint = alpha + _hmmc.backward_log(*peer)
    model = (emission, transition, initial)
    assert hmm.log_likelihood(*model, backend=backend).item() == pytest.approx(total, rel=2e-7)
    want = np.exp(joint - logsumexp(joint, 1, keepdims=True))
    assert np.abs(hmm.posteriors(*model, backend=backend)[0].numpy() - want).max() < 1e-5
    path = hmm.viterbi(*model, backend=backend).path
    assert hmm.path_score(*(x.double() for x in model), path).item() == pytest.approx(_hmmc.viterbi(*peer)[0], abs=1e-3)


def structures():
    stay, leave, enter = torch.rand(7).double() + 1, -torch.rand(7).double(), -torch.rand(7).double()
    yield hmm.stay_or_switch, (stay, leave, enter), lambda s, a, b: torch.where(torch.eye(7) > 0, s, a[:, None] + b)
    source, target = torch.tensor([0, 0, 1, 1, 2, 2, 3]), torch.tensor([0, 1, 1, 2, 2, 3, 3])
    yield (
        lambda w: hmm.sparse(source, target, w, 4),
        (torch.randn(7).double(),),
        lambda w: torch.full((4, 4), -INF).double().index_put((source, target), w),
    )
    yield (
        hmm.factored,
        (torch.randn(3, 3).double(), torch.randn(3, 4, 4).double()),
        lambda outer, inner: (outer[:, None, :, None] + inner.transpose(0, 1)[None]).reshape(12, 12),
    )


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("frames", [5, 300])
def test_structures_equal_their_matrices(backend, frames):
    for make, parameters, as_matrix in structures():
        matrix = as_matrix(*parameters)
        emission, _, initial = random_model(2, 2, frames, len(matrix), dtype=torch.float64, spread=200)
        check(backend, emission, matrix, initial, [frames, 3], structure=make(*parameters), atol=1e-8)
        parameters = [p.requires_grad_() for p in parameters]
        got, want = (
            torch.autograd.grad(
                hmm.log_likelihood(emission, f(*parameters), initial, backend=backend).sum(), parameters
            )
            for f in (make, as_matrix)
        )
        torch.testing.assert_close(got, want)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("gap", [0, -30])
def test_gradcheck(backend, gap):
    model = random_model(3, 2, 4, 3, dtype=torch.float64)
    model[1][0, 1] += gap
    model = [x.requires_grad_() for x in model]
    labels = torch.tensor([[0, -1, 2, 2], [-1, 1, 0, 0]])
    assert torch.autograd.gradcheck(lambda *m: hmm.log_likelihood(*m, [4, 2], backend=backend), model)
    assert torch.autograd.gradcheck(lambda *m: hmm.labelled_log_likelihood(*m, labels, [4, 2], backend=backend), model)
    assert torch.autograd.gradcheck(lambda *m: hmm.path_score(*m, labels.abs(), [4, 2]), model)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_autocast_does_not_reach_the_recursion(backend):
    emission, transition, initial = random_model(4, 2, 200, 25)
    emission = emission.bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        total = hmm.log_likelihood(emission, transition, initial, backend=backend)
        total.sum().backward()
        posterior = hmm.posteriors(emission, transition, initial, backend=backend)
    want = reference(emission[0], transition, initial)
    assert total.dtype == torch.float32 and total[0].item() == pytest.approx(want[0], rel=1e-6)
    np.testing.assert_allclose(posterior[0], want[1], atol=1e-5)
    torch.testing.assert_close(emission.grad, posterior.bfloat16())


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("gap", [0, -30, -INF])
def test_gradcheck_of_posteriors(backend, gap):
    model = random_model(5, 2, 5, 3, dtype=torch.float64)
    model[1][0, 1] += gap
    model = [x.requires_grad_() for x in model]
    assert torch.autograd.gradcheck(lambda *m: hmm.posteriors(*m, [5, 3], backend=backend, differentiable=True), model)
    assert not hmm.posteriors(*model, backend=backend).requires_grad


def test_the_kernels_exponential_is_right_to_the_last_digit():
    from chordnet.hmm.mixing_kernels import _exponentials

    logs = np.linspace(0, -70, 100_003, dtype=np.float32)[None]
    values = np.empty_like(logs)
    _exponentials(logs, -60.0, values)
    np.testing.assert_allclose(values, np.exp(logs.astype(float)) * (logs >= -60), rtol=1.5e-7)


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 3), st.integers(1, 3), st.integers(1, 4))
def test_the_best_events_are_the_best_path_of_the_sparse_hmm(seed, frames, kinds, intervals, shortest):
    generator = torch.Generator().manual_seed(seed)
    shapes = (frames, kinds), (frames, intervals), (kinds, kinds), (intervals, intervals)
    scores = log_kind, log_interval, kind_change, interval_change = [
        torch.randn(x, generator=generator) for x in shapes
    ]
    states = [(k, d, age) for k in range(kinds) for d in range(intervals) for age in range(shortest + d)]
    edges = [
        (i, j, 0.0 if new_age else kind_change[k, new_k] + interval_change[d, new_d])
        for i, (k, d, age) in enumerate(states)
        for j, (new_k, new_d, new_age) in enumerate(states)
        if (new_k, new_d, new_age) == (k, d, age + 1) or (age, new_age) == (shortest + d - 1, 0)
    ]
    transition = hmm.sparse(*map(torch.tensor, zip(*edges, strict=True)), len(states))
    emission = torch.stack([(log_kind[:, k] + log_interval[:, d]) * (age == 0) for k, d, age in states], 1)
    # One frame more at the front, in which the path may be anywhere.
    path, score = hmm.viterbi(torch.cat([0 * emission[:1], emission])[None], transition, 0 * emission[0])
    events = hmm.best_events(*scores, shortest)
    expected = [(t, *states[state][:2]) for t, state in enumerate(path[0, 1:].tolist()) if states[state][2] == 0]
    assert list(zip(*events[:3], strict=True)) == expected and events.score == pytest.approx(score.item(), abs=1e-4)
