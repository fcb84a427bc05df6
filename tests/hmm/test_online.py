import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from chordnet import hmm


def enumerated(emission, matrix, initial):
    """(T, S) posteriors, from the score of every path."""
    frames, states = emission.shape
    paths = torch.tensor(list(itertools.product(range(states), repeat=frames)))
    scores = initial[paths[:, 0]] + emission.gather(1, paths.T).sum(0) + matrix[paths[:, :-1], paths[:, 1:]].sum(1)
    weights = scores.softmax(0).nan_to_num(0.0)
    return torch.einsum("p,pts->ts", weights, torch.nn.functional.one_hot(paths, states).double())


def transitions(kind):
    values = torch.randn(3, 3, dtype=torch.float64)
    if kind == "forbidding":
        return values.masked_fill(torch.rand(3, 3) < 0.4, -torch.inf)
    if kind == "structured":
        return hmm.stay_or_switch(values[0].abs(), -values[1].abs(), -values[2].abs())
    return values * (300 if kind == "wide" else 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["mixing", "wide", "forbidding", "structured"]),
    lag=st.integers(0, 7),
    cuts=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=3),
)
def test_it_equals_the_posteriors_of_each_prefix_however_it_is_cut(seed, kind, lag, cuts):
    torch.manual_seed(seed)
    transition, initial = transitions(kind), torch.randn(3, dtype=torch.float64)
    matrix = transition if isinstance(transition, torch.Tensor) else transition.dense()
    emission = torch.randn(2, 8, 3, dtype=torch.float64) * (300 if seed % 3 == 0 else 2)
    emission[torch.rand(2, 8, 3) < 0.1] = -torch.inf
    online = hmm.OnlineFilter(transition, initial, lag=lag)
    state, done = online.start(2), [0, 0]
    for lengths in cuts:
        block = torch.stack([emission[b, done[b] : done[b] + max(lengths)] for b in range(2)])
        posteriors, state = online(block, state, lengths)
        for b, t in itertools.product(range(2), range(max(lengths))):
            seen = done[b] + t + 1
            is_due = t < lengths[b] and seen > lag
            expected = enumerated(emission[b, :seen], matrix, initial)[-1 - lag] if is_due else initial * 0
            torch.testing.assert_close(posteriors[b, t], expected)
        done = [before + more for before, more in zip(done, lengths, strict=True)]
    for b, pending in enumerate(online.pending(state)):
        if count := min(lag, done[b]):
            torch.testing.assert_close(pending[-count:], enumerated(emission[b, : done[b]], matrix, initial)[-count:])
        assert not pending[: lag - count].any()


def test_a_long_input_keeps_its_precision_and_its_memory():
    torch.manual_seed(0)
    emission, transition, initial = 30 * torch.randn(1, 1500, 25) - 1e3, torch.randn(25, 25), torch.zeros(25)
    online = hmm.OnlineFilter(transition, initial, lag=3)
    posteriors, state = online(emission, online.start(1))
    assert [x.shape for x in state] == [x.shape for x in online.start(1)]
    torch.testing.assert_close(
        posteriors[:, -1], hmm.posteriors(emission, transition, initial)[:, -4], atol=1e-4, rtol=0
    )


def test_wrong_input_is_named():
    online = hmm.OnlineFilter(torch.zeros(3, 3), torch.zeros(3))
    for emission, lengths, cause in (
        (torch.zeros(1, 2, 4), None, "shape"),
        (torch.zeros(1, 2, 3), [3], "lengths"),
        (torch.full((1, 2, 3), torch.nan), None, "NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            online(emission, online.start(1), lengths)
    with pytest.raises(ValueError, match="lag"):
        hmm.OnlineFilter(torch.zeros(3, 3), torch.zeros(3), lag=-1)
