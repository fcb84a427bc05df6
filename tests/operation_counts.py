"""Counting what a GPU would be asked to launch, and how often the host would wait for it."""

import collections

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from chordnet.hmm import backends, operators

_INSIDE = {
    "hmm_log_likelihood": operators._run_log_likelihood,
    "hmm_posteriors": operators._run_posteriors,
    "hmm_viterbi": operators._run_viterbi,
}


class OneLaunch:
    """Stands in for the Triton back end, in which a recursion is one launch. Its results mean nothing."""

    def sweep(self, mode, emission, transition, lengths, reverse, entry=None):
        return torch.ones_like(emission), emission.new_ones(emission.shape[:2])

    def best_path(self, emission, transition, lengths, entry=None):
        _, norm = self.sweep(None, emission, transition, lengths, False)
        return emission.argmax(2), norm


class Operations(TorchDispatchMode):
    """Counts every operation that is not a view, also those inside the HMM layer's operators."""

    def __init__(self, monkeypatch):
        super().__init__()
        monkeypatch.setattr(backends, "choose", lambda *_: OneLaunch())
        self.counts = collections.Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name in _INSIDE:
            with self:
                return _INSIDE[name](*args)

        if not operation.is_view and operation.namespace != "profiler":
            self.counts[name] += 1
        return operation(*args, **(kwargs or {}))


class Waits(torch.overrides.TorchFunctionMode):
    """Counts the calls that bring a value to the host. A number that is a Python float on any device is not one."""

    def __init__(self, on_host=()):
        super().__init__()
        self.on_host = on_host
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        reads = getattr(function, "__name__", "") in ("item", "tolist", "numpy", "__bool__", "__float__", "__int__")
        if reads and not any(args[0] is tensor for tensor in self.on_host()):
            self.count += 1
        return function(*args, **(kwargs or {}))
