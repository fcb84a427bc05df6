import itertools
import os
import subprocess
import sys
import types

import pytest
import torch
from helpers import python
from hmm_reference import BACKENDS, device_for, needs_triton, random_model
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from chordnet import ChordnetWarning, hmm
from chordnet.hmm import backends, planning, torch_backend
from chordnet.hmm.expectation import posterior_gradients
from chordnet.hmm.inputs import checked_inputs
from chordnet.hmm.trellis import Trellis


def plan(emission, transition, initial, lengths=None, entry=None, final=None, check=True):
    """What an operator does inside, where a dispatch mode can watch it, and meta tensors can reach it."""
    return planning.plan(checked_inputs(emission, transition, initial, lengths, entry, final, check), "torch", check)


@pytest.mark.parametrize("function", [hmm.log_likelihood, hmm.posteriors, hmm.viterbi])
def test_wrong_input_is_named(function):
    emission, transition, initial = random_model(0, 2, 5, 3)
    broken = emission.clone()
    broken[1, 2, 0] = torch.nan
    for arguments, message in [
        ((emission[0], transition, initial), r"log_emission .* \(5, 3\)"),
        ((emission[:, :0], transition, initial), "non-empty"),
        ((emission, transition[:2], initial), r"log_transition .* \(2, 3\)"),
        ((emission, transition, initial[:1]), "log_initial"),
        ((emission.numpy(), transition, initial), "floating-point tensor"),
        ((emission, transition, initial, [5, 6]), "lengths .* not 6"),
        ((emission, transition, initial, [5, 0]), "lengths .* not 0"),
        ((emission, transition, initial, [5.0, 1.0]), "lengths must be integers"),
        ((broken, transition, initial), "sequence 1, frame 2"),
        ((emission, transition * torch.nan, initial), "log_transition has NaN"),
        ((emission, transition, initial + torch.inf), "log_initial has NaN or"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(*arguments)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("forbidden", [0, 0.1])
def test_unchecked_nan_never_gives_a_path(backend, forbidden):
    emission, transition, initial = (x.to(device_for(backend)) for x in random_model(1, 2, 5, 6, forbidden=forbidden))
    emission[0, 2, 1] = torch.nan
    path, score = hmm.viterbi(emission, transition, initial, backend=backend, check=False)
    assert score[0].isnan() and (path[0] == -1).all() and (path[1] >= 0).all()
    assert hmm.log_likelihood(emission, transition, initial, backend=backend, check=False).isnan().tolist() == [1, 0]


class OneDevice(TorchDispatchMode):
    """Meta kernels let some CPU tensors through that CUDA would refuse."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        assert len({x.device for x in tensors}) < 2, operation
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("kind", "frames", "entries"),
    [
        *itertools.product(["mixing", "unknown", "factored"], [3], [False, True]),
        ("mixing", 256, False),  # long enough for chunks
        ("unknown", 256, True),
    ],
)
def test_no_host_synchronisation(kind, frames, entries):
    """Meta tensors have no values, so any look at one fails."""
    emission, matrix, initial = (x.to("meta") for x in random_model(0, 2, frames, 4))
    transition = hmm.Dense(matrix, kind == "mixing" or None)
    if kind == "factored":
        transition = hmm.factored(matrix[:2, :2], matrix[:2].view(2, 2, 2))
    lengths = torch.tensor([frames, 2], device="meta")

    with OneDevice():
        planned = plan(emission, transition, initial, lengths, emission if entries else None, initial, check=False)
        found = planned.trellis().expectations(entries=entries, transitions=True)
        assert len(found.counts) == len(transition.weights)
        assert planned.trellis(best=True).best_path().path.shape == (2, frames)
        if frames == 3:
            assert posterior_gradients(Trellis(*planned), emission, entries=entries, transitions=True).emission.is_meta


@pytest.mark.parametrize("best", [False, True])
def test_one_long_sequence_takes_far_fewer_launches_than_frames(best):
    class Count(TorchDispatchMode):
        launches = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.launches += 1
            return operation(*args, **(kwargs or {}))

    with Count() as count:
        trellis = plan(*random_model(0, 1, 100_000, 5)).trellis(best=best)
        trellis.best_path() if best else trellis.expectations()
    assert 1000 < count.launches < 25_000


def test_threads_change_nothing():
    model = random_model(0, 5, 300, 170)
    alone = hmm.posteriors(*model, backend="numba")
    torch.set_num_threads(3)
    try:
        torch.testing.assert_close(hmm.posteriors(*model, backend="numba"), alone)
    finally:
        torch.set_num_threads(1)


def test_a_gpu_without_a_kernel_hands_the_work_to_the_cpu(monkeypatch):
    monkeypatch.setattr(backends, "_compiled", lambda name, device: backends._load("numba"))  # stands in for Triton
    dense, staged = hmm.Dense(torch.zeros(2, 2)), hmm.factored(torch.randn(2, 2), torch.randn(2, 3, 3))
    many_hubs = hmm.factored(torch.randn(9, 9), torch.randn(9, 3, 3))
    cases = [(None, "mps", dense), (None, "cuda", many_hubs), (None, "cuda", dense), ("torch", "mps", dense)]
    assert [backends.runs_on_host(n, torch.device(d), t) for n, d, t in cases] == [True, True, False, False]
    emission, _, initial = random_model(0, 2, 5, 6)
    expected = hmm.viterbi(emission, staged.dense(), initial, [5, 3])
    monkeypatch.setattr(backends, "runs_on_host", lambda *_: True)
    torch.testing.assert_close(hmm.viterbi(emission, staged, initial, [5, 3]), expected)


def test_chains_and_hubs_stay_on_a_gpu(monkeypatch):
    monkeypatch.setattr(backends, "_compiled", lambda name, device: backends._load("numba"))  # stands in for Triton
    state = torch.arange(500)
    chain = hmm.sparse(torch.cat([state, state[:-1]]), torch.cat([state, state[1:]]), torch.zeros(999), 500)
    hub = hmm.stay_or_switch(torch.zeros(170), -torch.ones(170), -torch.ones(170))
    for transition in (chain, hub, hmm.stack([chain, hub])):
        assert not backends.runs_on_host(None, torch.device("cuda"), transition)


def test_no_operation_that_mps_lacks():
    class LikeMps(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            assert not ("scatter_reduce" in str(operation) and args[0].dtype == torch.int64)
            return operation(*args, **(kwargs or {}))

    staged, (emission, _, initial) = hmm.factored(torch.randn(2, 2), torch.randn(2, 3, 3)), random_model(0, 2, 300, 6)
    with LikeMps():
        found = plan(emission, staged, initial).trellis(best=True).best_path()
        plan(emission, staged, initial, entry=emission).trellis().expectations(entries=True, transitions=True)
    torch.testing.assert_close(found, hmm.viterbi(emission, staged.dense(), initial))


def test_override(monkeypatch):
    dense, cpu = hmm.Dense(torch.zeros(2, 2)), torch.device("cpu")
    assert backends.choose(None, cpu, dense).__name__.endswith("numba_backend")
    monkeypatch.setenv("CHORDNET_HMM_BACKEND", "torch")
    assert backends.choose(None, cpu, dense) is torch_backend
    with pytest.raises(ValueError, match="Did you mean 'numba'"):
        backends.choose("numa", cpu, dense)


@pytest.mark.parametrize("sweep", [lambda *a: 1 / 0, lambda *a: tuple(2 * x for x in torch_backend.sweep(*a))])
def test_kernels_that_fail_or_differ_fall_back_with_one_warning(monkeypatch, sweep):
    monkeypatch.setattr(backends, "_load", lambda _: types.SimpleNamespace(sweep=sweep))
    backends._compiled.cache_clear()
    with pytest.warns(ChordnetWarning, match="using a slower one") as caught:
        assert all(backends._compiled("triton", torch.device("cpu")) is torch_backend for _ in range(2))
    backends._compiled.cache_clear()
    assert len(caught) == 1


@needs_triton
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_triton_passes_its_own_check():
    assert backends._agrees_with_torch(backends._load("triton"), torch.device(device_for("triton")))


COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from chordnet.hmm import triton_backend, triton_chain, triton_dense

TYPES = {"lengths": "*i64", "path": "*i64", "frames": "i32", "states": "i32", "entry_width": "i32"}
TYPES |= {"source": "*i64", "stacked": "i32"}

def build(kernel, kind, **fixed):
    types = TYPES | dict.fromkeys(fixed, "constexpr")
    source = triton.compiler.ASTSource(kernel, {name: types.get(name, kind) for name in kernel.arg_names}, fixed)
    print(len(triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]))

for mode, kind, reverse, entries, states in [
    (0, "*fp32", False, False, 170),
    (0, "*fp32", True, True, 25),
    (1, "*fp64", False, True, 25),
    (2, "*fp32", False, True, 25),
    (2, "*fp64", False, False, 25),
]:
    sizes = triton_backend.block_sizes(states)
    build(triton_dense.sweep_kernel, kind, MODE=mode, REVERSE=reverse, ENTRIES=entries, **sizes)
for kind, entries in (("*fp32", False), ("*fp64", True)):
    build(triton_dense.trace_kernel, kind, ENTRIES=entries, WIDTH=256)
CHAIN = {"ENTRIES": True, "WIDTH": 256, "EDGES": 2, "HUBS": 1}
for mode, reverse in ((1, True), (2, False)):
    build(triton_chain.chain_sweep_kernel, "*fp64", MODE=mode, REVERSE=reverse, **CHAIN)
build(triton_chain.chain_trace_kernel, "*fp64", **CHAIN)
"""


@needs_triton
@pytest.mark.slow
def test_triton_kernels_compile_for_sm_80(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [int(size) > 1000 for size in done.stdout.split()] == [True] * 10


WITHOUT_INTERNALS = """
import sys, warnings, numba, torch
sys.modules["numba.cpython.unsafe"] = None
from chordnet import hmm
with warnings.catch_warnings(record=True) as caught:
    print(float(hmm.log_likelihood(torch.zeros(1, 3, 2), torch.zeros(2, 2), torch.zeros(2)).exp().round()))
print(*[warning.message for warning in caught])
"""


@pytest.mark.slow
def test_a_numba_without_the_internals_that_the_kernels_use_gives_way_to_torch():
    paths, warning = python(WITHOUT_INTERNALS).splitlines()
    assert float(paths) == 2**3
    assert "the numba HMM back end does not work" in warning
