"""Entry and final scores, and transitions that differ within a batch, against the enumeration of all paths."""

import itertools

import pytest
import torch
from hmm_reference import BACKENDS, INF, device_for, random_model
from hypothesis import given, settings
from hypothesis import strategies as st

from chordnet import hmm
from chordnet.hmm.structure import Edges, Staged

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # log(0) in Triton's interpreter

STATES = 4
SAME = torch.eye(STATES, dtype=torch.bool)
STATE = torch.arange(STATES)
CHAIN = torch.tensor([[0, 1, 2, 3, 0, 1, 2, 0, 3], [0, 1, 2, 3, 1, 2, 3, 2, 1]])  # with a skip and a repeat


def matrix_of_chain(weights):
    return weights.new_full((STATES, STATES), -INF).index_put(tuple(CHAIN), weights)


def sheet(chain, leave, enter):
    """A chain, and a hub through which a path may jump, as a chord sheet has."""
    state = STATE.to(chain.device)
    source, target = CHAIN.to(chain.device)
    hub = torch.full_like(state, STATES)
    into = Edges(state.repeat(2), torch.cat([state, hub]), torch.cat([torch.zeros_like(leave), leave]), STATES + 1)
    out = Edges(torch.cat([source, hub]), torch.cat([target, state]), torch.cat([chain, enter]), STATES)
    return Staged((into, out))


def sum_of_routes(*routes):
    return torch.stack(routes).logsumexp(0)


def best_of_routes(*routes):
    return torch.stack(routes).amax(0)


# For each kind of transitions: its parameters' shapes, its structure, and its matrix, given how routes are joined.
KINDS = {
    "mixing": ([(4, 4)], lambda matrix: matrix, lambda join, matrix: matrix),
    "wide": ([(4, 4)], lambda matrix: 30 * matrix, lambda join, matrix: 30 * matrix),
    "chain": (
        [(9,)],
        lambda weights: hmm.sparse(*CHAIN.to(weights.device), weights, STATES),
        lambda join, weights: matrix_of_chain(weights),
    ),
    "stay_or_switch": (
        [(4,)] * 3,
        lambda stay, leave, enter: hmm.stay_or_switch(stay.abs(), -leave.abs(), -enter.abs()),
        lambda join, stay, leave, enter: torch.where(SAME, stay.abs(), -leave.abs()[:, None] - enter.abs()),
    ),
    "factored": (
        [(2, 2), (2, 2, 2)],
        hmm.factored,
        lambda join, outer, inner: (outer[:, None, :, None] + inner.transpose(0, 1)[None]).reshape(4, 4),
    ),
    "sheet": (
        [(9,), (4,), (4,)],
        sheet,
        lambda join, chain, leave, enter: join(matrix_of_chain(chain), leave[:, None] + enter),
    ),
}


def scores_of_all_paths(emission, matrix, initial, entry, final):
    """Every path (P, T) of one sequence, and its score (P,)."""
    frames = torch.arange(len(emission))
    paths = torch.tensor(list(itertools.product(range(len(matrix)), repeat=len(emission))))
    before = paths[:, :-1]
    after = paths[:, 1:]
    entries = torch.where(before != after, entry[frames[1:], after], 0)
    steps = (matrix[before, after] + entries).sum(1)
    return paths, initial[paths[:, 0]] + emission[frames, paths].sum(1) + steps + final[paths[:, -1]]


def random_scores(shape, scale, forbidden):
    scores = scale * torch.randn(shape, dtype=torch.float64)
    return scores.masked_fill(torch.rand(shape) < forbidden, -INF).requires_grad_()


def gradients(total, leaves):
    found = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
    return [torch.zeros_like(leaf) if part is None else part for part, leaf in zip(found, leaves, strict=True)]


def check_against_enumeration(backend, kinds, lengths, entry_shape, scale, forbidden, differentiable=True):
    """With one of ``kinds`` all the sequences share their transitions, and otherwise each has its own."""
    batch = len(lengths)
    shape = (batch, max(lengths), STATES)
    emission = random_scores(shape, 2, forbidden / 3)
    initial = random_scores((batch, STATES), 1, forbidden)
    final = random_scores((batch, STATES), 3, forbidden)
    entry = None if entry_shape is None else random_scores(entry_shape, scale, forbidden)
    parameters = [[random_scores(own, 1, 0) for own in KINDS[kind][0]] for kind in kinds]
    leaves = [emission, initial, final, *([] if entry is None else [entry]), *itertools.chain(*parameters)]

    device = device_for(backend)
    structures = [KINDS[kind][1](*(x.to(device) for x in own)) for kind, own in zip(kinds, parameters, strict=True)]
    model = (emission.to(device), structures[0] if len(kinds) == 1 else hmm.stack(structures), initial.to(device))
    extras = {"log_entry": None if entry is None else entry.to(device), "log_final": final.to(device)}
    options = {"lengths": lengths, "backend": backend, **extras}

    labels = torch.randint(-1, STATES, shape[:2])
    total = hmm.log_likelihood(*model, **options).cpu()
    labelled = hmm.labelled_log_likelihood(*model, labels, **options).cpu()
    posterior = hmm.posteriors(*model, **options, differentiable=differentiable).cpu()
    best = hmm.viterbi(*model, **options)
    walked = hmm.path_score(*model, labels.abs(), lengths, **extras).cpu()

    weight = torch.randn(batch, dtype=torch.float64)
    gain = torch.randn(shape, dtype=torch.float64)
    wanted_total = wanted_gain = 0 * final.nan_to_num(0, 0, 0).sum()
    for b, length in enumerate(lengths):
        to_matrix = KINDS[kinds[b % len(kinds)]][2]
        own = parameters[b % len(kinds)]
        own_entry = torch.zeros(shape[1:]) if entry is None else entry.expand(shape)[b]
        rest = (initial[b], own_entry, final[b])
        paths, scores = scores_of_all_paths(emission[b, :length], to_matrix(sum_of_routes, *own), *rest)
        _, maxima = scores_of_all_paths(emission[b, :length], to_matrix(best_of_routes, *own), *rest)

        agrees = ((paths == labels[b, :length]) | (labels[b, :length] < 0)).all(1)
        is_walked = (paths == labels[b, :length].abs()).all(1)
        torch.testing.assert_close(total[b], scores.logsumexp(0))
        torch.testing.assert_close(labelled[b], scores[agrees].logsumexp(0))
        torch.testing.assert_close(walked[b], scores[is_walked][0])
        torch.testing.assert_close(best.score[b].cpu(), maxima.max())
        assert (best.path[b, length:] == -1).all() and not posterior[b, length:].any()
        if scores.max() == -INF:
            assert (best.path[b] == -1).all() and not posterior[b].any()
            continue

        is_best = (paths == best.path[b, :length].cpu()).all(1)
        torch.testing.assert_close(maxima[is_best][0], maxima.max())
        visits = torch.nn.functional.one_hot(paths, STATES).double()
        marginal = torch.einsum("p,pts->ts", scores.softmax(0), visits)
        torch.testing.assert_close(posterior[b, :length], marginal, atol=1e-10, rtol=1e-9)
        wanted_total = wanted_total + weight[b] * scores.logsumexp(0)
        wanted_gain = wanted_gain + (marginal * gain[b, :length]).sum()

    torch.testing.assert_close(gradients((weight * total).sum(), leaves), gradients(wanted_total, leaves))
    if differentiable:
        torch.testing.assert_close(gradients((posterior * gain).sum(), leaves), gradients(wanted_gain, leaves))


seeds = st.integers(0, 10**6)
entry_shapes = st.sampled_from([(2, 4, 4), (2, 4, 1), (4,), (4, 1), (), None])
scales = st.sampled_from([1, 15, 1000])  # these reach the scaled sums in both precisions, and log space
shares = st.sampled_from([0, 0, 0.3])


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=20)
@given(seeds, st.integers(1, 4), entry_shapes, scales, shares)
def test_every_algorithm_and_gradient(backend, kind, seed, length, entry_shape, scale, forbidden):
    torch.manual_seed(seed)
    check_against_enumeration(backend, [kind], [length, 4], entry_shape, scale, forbidden)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@settings(max_examples=25)
@given(seeds, st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=2), entry_shapes, scales, shares)
def test_each_sequence_with_transitions_of_its_own(backend, seed, kinds, entry_shape, scale, forbidden):
    torch.manual_seed(seed)
    check_against_enumeration(backend, kinds, [4, 3], entry_shape, scale, forbidden)


@pytest.mark.parametrize("backend", BACKENDS[2:])
@pytest.mark.parametrize(
    ("kinds", "entry_shape", "scale", "forbidden"),
    [
        (["mixing"], (2, 3, 4), 1, 0),
        (["mixing"], (2, 3, 1), 15, 0),
        (["wide"], (2, 3, 4), 1000, 0.3),
        (["chain"], None, 1, 0),
        (["chain"], (2, 3, 4), 3, 0.3),
        (["stay_or_switch"], None, 1, 0),
        (["stay_or_switch"], (2, 3, 1), 1000, 0),
        (["sheet"], (2, 3, 4), 3, 0.2),
        (["sheet", "chain"], (2, 3, 4), 3, 0),
        (["factored"], None, 1, 0),
    ],
)
def test_triton(backend, kinds, entry_shape, scale, forbidden):
    check_against_enumeration(backend, kinds, [2, 3], entry_shape, scale, forbidden, differentiable=False)


def by_recursion(emission, matrix, initial, entry, final):
    """The log-likelihood and the best score of one sequence, by a plain loop that autograd can follow."""
    total = best = initial + emission[0]
    is_move = ~torch.eye(len(matrix), dtype=torch.bool)
    for frame, frame_entry in zip(emission[1:], entry[1:], strict=True):
        step = matrix + torch.where(is_move, frame_entry, 0)
        total = (total[:, None] + step).logsumexp(0) + frame
        best = (best[:, None] + step).amax(0) + frame
    return (total + final).logsumexp(0), (best + final).max()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(("states", "frames"), [(5, 300), (25, 140), (70, 30)])  # torch cuts the first into chunks
@pytest.mark.parametrize(("spread", "entry_spread"), [(3, 1), (3, 12), (10_000, 1), (10_000, 12), (30, 300)])
@pytest.mark.parametrize("states_share_entries", [False, True])
def test_longer_sequences_in_float32(backend, states, frames, spread, entry_spread, states_share_entries):
    emission, matrix, initial = random_model(states, 5, frames, states, spread=spread)
    entry = entry_spread * torch.randn(5, frames, 1 if states_share_entries else states)
    final = spread * torch.randn(states)
    lengths = [frames, 1, 2, frames // 2, 7]
    entry[:, 0] = entry[2, 2:] = torch.nan  # neither is ever read

    given = [x.requires_grad_() for x in (emission, matrix, initial, entry, final)]
    options = {"log_entry": entry, "log_final": final, "backend": backend}
    total = hmm.log_likelihood(emission, matrix, initial, lengths, **options)
    path, score = hmm.viterbi(emission, matrix, initial, lengths, **options)
    walked = hmm.path_score(emission, matrix, initial, path, lengths, log_entry=entry, log_final=final)

    wanted = [
        by_recursion(emission[b, :n].double(), matrix.double(), initial.double(), entry[b, :n].double(), final.double())
        for b, n in enumerate(lengths)
    ]
    wanted_total, wanted_best = (torch.stack(column).float() for column in zip(*wanted, strict=True))
    torch.testing.assert_close([total, score, walked], [wanted_total, wanted_best, wanted_best], rtol=2e-6, atol=2e-5)
    torch.testing.assert_close(
        gradients(total.sum(), given), gradients(wanted_total.sum(), given), rtol=1e-4, atol=2e-5
    )


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("entries", [False, True])
def test_stacked_chains_of_different_sizes_equal_each_alone(backend, entries):
    sizes = [3, 6, 4]
    lengths = [300, 290, 9]
    emission = random_model(0, 3, 300, 6)[0].requires_grad_()
    entry = torch.randn(3, 300, 1) if entries else None
    initial = torch.full((3, 6), -INF).index_fill(1, torch.tensor(0), 0)
    final = torch.nn.functional.one_hot(torch.tensor(sizes) - 1).log()

    chains = []
    for size in sizes:
        state = torch.arange(size)
        source = torch.cat([state, state[:-1], state[-1:]])
        target = torch.cat([state, state[1:], state[:1]])
        chains.append(hmm.sparse(source, target, torch.randn(len(source)), size))

    batch = (emission, hmm.stack(chains), initial, lengths)
    options = {"log_entry": entry, "log_final": final, "backend": backend}
    total = hmm.log_likelihood(*batch, **options)
    [posterior] = torch.autograd.grad(total.sum(), emission)
    path, _ = hmm.viterbi(*batch, **options)

    for b, (size, length) in enumerate(zip(sizes, lengths, strict=True)):
        alone = (emission[b : b + 1, :length, :size], chains[b].dense(), initial[b, :size])
        own = {"log_entry": None if entry is None else entry[b, :length], "log_final": final[b, :size]}
        torch.testing.assert_close(total[b], hmm.log_likelihood(*alone, **own)[0])
        torch.testing.assert_close(posterior[b, :length, :size], hmm.posteriors(*alone, **own)[0])
        assert torch.equal(path[b, :length], hmm.viterbi(*alone, **own).path[0]) and path[b, length - 1] == size - 1


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("structured", [False, True])
def test_on_a_tie_a_path_stays_and_else_comes_from_the_first_state(backend, structured):
    device = device_for(backend)
    zeros = torch.zeros(4, device=device)
    transition = hmm.stay_or_switch(zeros, zeros - 1, zeros) if structured else torch.eye(4, device=device) - 1
    emission = torch.tensor(
        [[[2.0, 2, 0, 0], [0, 0, 0, 9]], [[0, 3, 3, 3], [9, 0, 0, 0]], [[3, 3, 3, 0], [0, 0, 0, 9]]]
    )
    path, _ = hmm.viterbi(emission.to(device), transition, zeros, log_entry=zeros - 1, backend=backend)
    assert path.tolist() == [[3, 3], [1, 0], [0, 3]]


def test_expected_counts_take_both():
    emission, matrix, initial = random_model(0, 1, 4, STATES, dtype=torch.float64)
    entry = torch.randn(4, STATES, dtype=torch.float64)
    final = torch.randn(STATES, dtype=torch.float64)
    expected = hmm.expected_counts(emission, matrix, initial, log_entry=entry, log_final=final)

    paths, scores = scores_of_all_paths(emission[0], matrix, initial, entry, final)
    visits = torch.nn.functional.one_hot(paths, STATES).double()
    counts = torch.einsum("p,pti,ptj->ij", scores.softmax(0), visits[:, :-1], visits[:, 1:])
    torch.testing.assert_close(expected.transitions, counts)


@pytest.mark.parametrize("kind", ["mixing", "chain", "sheet"])
@pytest.mark.parametrize("lag", [0, 2])
def test_the_online_filter(kind, lag):
    shapes, to_structure, to_matrix = KINDS[kind]
    parameters = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    matrix = to_matrix(sum_of_routes, *parameters)
    emission, _, initial = random_model(0, 1, 5, STATES, dtype=torch.float64)
    entry = random_scores((5, STATES), 5, 0.2).detach()
    final = torch.randn(STATES, dtype=torch.float64)

    def marginals(frames, ending):
        paths, scores = scores_of_all_paths(emission[0, :frames], matrix, initial, entry, ending)
        return torch.einsum("p,pts->ts", scores.softmax(0), torch.nn.functional.one_hot(paths, STATES).double())

    online = hmm.OnlineFilter(to_structure(*parameters), initial, lag=lag, entries=True)
    early, state = online(emission[:, :2], online.start(1), log_entry=entry[:2])
    late, state = online(emission[:, 2:], state, log_entry=entry[2:])
    rows = torch.cat([early, late], 1)[0]
    for t in range(lag, 5):
        torch.testing.assert_close(rows[t], marginals(t + 1, 0 * final)[t - lag])
    torch.testing.assert_close(online.pending(state, log_final=final)[0], marginals(5, final)[5 - lag :])

    plain = hmm.OnlineFilter(matrix, initial)
    with pytest.raises(ValueError, match="entries=True"):
        plain(emission, plain.start(1), log_entry=entry)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("function", [hmm.log_likelihood, hmm.posteriors, hmm.viterbi])
def test_wrong_input_is_named(function, backend):
    emission, matrix, initial = random_model(0, 2, 5, 3)
    broken = torch.zeros(2, 5, 1)
    broken[1, 3] = torch.nan
    for options, message in [
        ({"log_entry": torch.zeros(5)}, r"log_entry must broadcast to \(2, 5, 3\)"),
        ({"log_entry": torch.zeros(1, 2, 5, 3)}, "log_entry must broadcast"),
        ({"log_entry": -1.0}, "log_entry must be a floating-point tensor"),
        ({"log_entry": broken}, "log_entry has NaN or .* sequence 1, frame 3"),
        ({"log_final": torch.zeros(3, 3)}, r"log_final must have shape \(3,\) or \(2, 3\)"),
        ({"log_final": initial + INF}, "log_final has NaN or"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(emission, matrix, initial, backend=backend, **options)

    with pytest.raises(ValueError, match="stacked for 3 sequences"):
        function(emission, hmm.stack([matrix] * 3), initial, backend=backend)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_an_unchecked_nan_spoils_its_own_sequence_alone(backend):
    model = random_model(0, 2, 5, 3)
    entry = torch.zeros(2, 5, 3)
    entry[1, 3, 0] = torch.nan
    options = {"log_entry": entry, "backend": backend, "check": False}
    assert hmm.log_likelihood(*model, **options).isnan().tolist() == [False, True]
    assert hmm.viterbi(*model, **options).path.amin(1).clamp_max(0).tolist() == [0, -1]
    torch.testing.assert_close(hmm.posteriors(*model, **options)[0], hmm.posteriors(*model)[0])
