"""The recursions as torch operators, with their shapes and gradients.

To ``torch.compile``, each is one step of the graph, whatever the number of frames. All that depends on the values
happens inside it: the look for NaN, the choice of arithmetic, and the back end's kernels.

The gradient of a log-likelihood is a set of expectations. ``hmm_log_likelihood`` finds them in the same call, while
a sequence is still in the cache, and its backward pass only multiplies them by the gradient that comes in.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from chordnet.hmm.expectation import posterior_gradients
from chordnet.hmm.inputs import Inputs
from chordnet.hmm.library import define_operator
from chordnet.hmm.numerics import full_precision, last_frames, result_type
from chordnet.hmm.planning import Plan, plan
from chordnet.hmm.structure import Dense, Edges, Staged, Structure
from chordnet.hmm.trellis import Trellis, summed_over_batch

_CALL_SCHEMA = (
    "Tensor emission, Tensor weights, Tensor initial, Tensor? entry, Tensor? final, Tensor? lengths, "
    "Tensor? source, Tensor? target, SymInt[] stage_edges, SymInt[] stage_sizes, bool? mixing, str? backend, bool check"
)
_ONLY_ONCE = "the HMM layer's likelihoods and posteriors can be differentiated only once"


class Call(NamedTuple):
    """The arguments that all the operators end with: ``Inputs`` as plain tensors and numbers, and two options.

    ``weights`` is a matrix (S, S), or else the weights of all the stages' edges, joined along the last axis as
    ``source`` and ``target`` are. ``stage_edges`` and ``stage_sizes`` count each stage's edges and nodes.
    """

    emission: Tensor
    weights: Tensor
    initial: Tensor
    entry: Tensor | None
    final: Tensor | None
    lengths: Tensor | None
    source: Tensor | None
    target: Tensor | None
    stage_edges: list[int]
    stage_sizes: list[int]
    mixing: bool | None
    backend: str | None
    check: bool


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def call_of(inputs: Inputs, backend: str | None, check: bool) -> Call:
    """Flatten ``inputs`` into an operator's arguments."""
    transition = inputs.transition
    stages = transition.stages if isinstance(transition, Staged) else ()
    return Call(
        emission=inputs.emission,
        weights=_joined(transition.weights),
        initial=inputs.initial,
        entry=inputs.entry,
        final=inputs.final,
        lengths=inputs.lengths,
        source=_joined([stage.source for stage in stages]) if stages else None,
        target=_joined([stage.target for stage in stages]) if stages else None,
        stage_edges=[stage.source.shape[-1] for stage in stages],
        stage_sizes=[stage.size for stage in stages],
        mixing=transition.mixing,
        backend=backend,
        check=check,
    )


def _structure_of(call: Call) -> Structure:
    weights = call.weights.detach()
    if call.source is None or call.target is None:
        return Dense(weights, call.mixing)

    by_stage = [joined.split(call.stage_edges, -1) for joined in (call.source, call.target, weights)]
    return Staged(tuple(Edges(*fields) for fields in zip(*by_stage, call.stage_sizes, strict=True)))


def _plan_of(call: Call) -> Plan:
    inputs = Inputs(call.emission, _structure_of(call), call.initial, call.lengths, call.entry, call.final)
    return plan(inputs, call.backend, call.check)


def _empty(call: Call, shape: Sequence[int], is_wanted: bool = True) -> Tensor:
    """An empty result of ``shape``. One that is not wanted has no elements."""
    return call.emission.new_empty(shape if is_wanted else (0,), dtype=result_type(call.emission))


def _result(call: Call, values: Tensor | None) -> Tensor:
    """``values`` on the caller's device and in the type of results. None gives a tensor with no elements."""
    if values is None:
        return _empty(call, (0,))
    return values.to(call.emission.device, result_type(call.emission)).contiguous()


def _for_all_arguments(call_gradients: Sequence[Tensor | None], leading: int) -> tuple[Tensor | None, ...]:
    """The gradients of all an operator's arguments, from those of the first five of its ``Call``."""
    return (*[None] * leading, *call_gradients, *[None] * (len(Call._fields) - len(call_gradients)))


def _with_gradient(
    operator: Any, setup_context: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """Register the gradient of ``operator``. Returns a function that calls it, also under ``torch.func``."""

    def setup_operator_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        setup_context(ctx, inputs, output)
        # Only the first result has a gradient. The function below leaves the others marked as differentiable, so
        # that a second derivative reaches `backward` and is refused, where it would otherwise be zero.
        if isinstance(output, tuple):
            ctx.mark_non_differentiable(*output[1:])

    torch.library.register_autograd(operator, backward, setup_context=setup_operator_context)

    # torch.func refuses the autograd function that torch.library makes, and takes this one.
    methods = {
        "forward": staticmethod(lambda *arguments: operator(*arguments)),
        "setup_context": staticmethod(setup_context),
        "backward": staticmethod(backward),
        "generate_vmap_rule": True,
    }
    function: Any = type(operator.name().partition("::")[2], (torch.autograd.Function,), methods)

    def call(*arguments: Any) -> Any:
        return operator(*arguments) if torch.compiler.is_compiling() else function.apply(*arguments)

    return call


# Viterbi


def _run_viterbi(*arguments: Any) -> tuple[Tensor, Tensor]:
    call = Call(*arguments)
    with full_precision(call.emission.device):
        path, score = _plan_of(call).trellis(best=True).best_path()
    return path.to(call.emission.device).contiguous(), _result(call, score)


def _fake_viterbi(*arguments: Any) -> tuple[Tensor, Tensor]:
    call = Call(*arguments)
    batch, frames, _ = call.emission.shape
    return call.emission.new_empty((batch, frames), dtype=torch.long), _empty(call, (batch,))


hmm_viterbi = define_operator(f"hmm_viterbi({_CALL_SCHEMA}) -> (Tensor, Tensor)", _run_viterbi, _fake_viterbi)


# The log-likelihood, and those of the posteriors, entries and counts that the first three arguments ask for


def _run_log_likelihood(states: bool, entries: bool, transitions: bool, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    with full_precision(call.emission.device):
        trellis = _plan_of(call).trellis()
        if not (states or entries or transitions):
            return tuple(_result(call, values) for values in (trellis.forward(), None, None, None))
        found = trellis.expectations(entries=entries, transitions=transitions)

    posterior = found.posterior if states else None
    counts = _joined(found.counts) if transitions else None
    return tuple(_result(call, values) for values in (found.log_likelihood, posterior, found.entered, counts))


def _fake_log_likelihood(states: bool, entries: bool, transitions: bool, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    batch = call.emission.shape[0]
    edges = call.weights.shape if call.source is None else call.weights.shape[-1:]
    return (
        _empty(call, (batch,)),
        _empty(call, call.emission.shape, states),
        _empty(call, call.emission.shape, entries),
        _empty(call, (batch, *edges), transitions),
    )


def _keep_expectations(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    call = Call(*inputs[3:])
    ctx.save_for_backward(*output[1:], call.lengths)
    ctx.weights_shape = call.weights.shape
    ctx.set_materialize_grads(False)


def _log_likelihood_gradients(ctx: Any, gradient: Tensor, *of_expectations: Tensor | None) -> tuple[Tensor | None, ...]:
    if any(other is not None for other in of_expectations):
        raise RuntimeError(_ONLY_ONCE)
    if gradient is None:
        return _for_all_arguments([], leading=3)

    posterior, entered, counts, lengths = ctx.saved_tensors
    needs = Call(*ctx.needs_input_grad[3:])
    by_sequence = gradient[:, None]
    by_frame = gradient[:, None, None]

    gradients = [
        posterior * by_frame if needs.emission else None,
        summed_over_batch(counts, ctx.weights_shape, gradient) if needs.weights else None,
        posterior[:, 0] * by_sequence if needs.initial else None,
        entered * by_frame if needs.entry else None,
        last_frames(posterior, lengths) * by_sequence if needs.final else None,
    ]
    return _for_all_arguments(gradients, leading=3)


hmm_log_likelihood = define_operator(
    f"hmm_log_likelihood(bool states, bool entries, bool transitions, {_CALL_SCHEMA}) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _run_log_likelihood,
    _fake_log_likelihood,
)
_log_likelihood_with_gradient = _with_gradient(hmm_log_likelihood, _keep_expectations, _log_likelihood_gradients)


def _needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def log_likelihood(call: Call) -> Tensor:
    """The log-likelihood (B,), for which the operator finds just the expectations that its gradient will need."""
    states = _needs_gradient(call.emission, call.initial, call.final)
    entries = _needs_gradient(call.entry)
    transitions = _needs_gradient(call.weights)

    if states or entries or transitions:
        return _log_likelihood_with_gradient(states, entries, transitions, *call)[0]
    return hmm_log_likelihood(False, False, False, *call)[0]


# The posteriors, and their gradient with respect to the emissions, the entry scores and the weights


def _run_posteriors(*arguments: Any) -> Tensor:
    call = Call(*arguments)
    with full_precision(call.emission.device):
        return _result(call, _plan_of(call).trellis().expectations().posterior)


def _fake_posteriors(*arguments: Any) -> Tensor:
    call = Call(*arguments)
    return _empty(call, call.emission.shape)


def _run_posteriors_backward(gain: Tensor, entries: bool, transitions: bool, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    with full_precision(call.emission.device):
        trellis = Trellis(*_plan_of(call))
        gain = gain.to(trellis.emission.device)
        found = posterior_gradients(trellis, gain, entries=entries, transitions=transitions)

    of_weights = _joined(found.weights) if transitions else None
    return tuple(_result(call, values) for values in (found.emission, found.entry, of_weights))


def _fake_posteriors_backward(_gain: Tensor, entries: bool, transitions: bool, *arguments: Any) -> tuple[Tensor, ...]:
    call = Call(*arguments)
    return (
        _empty(call, call.emission.shape),
        _empty(call, call.emission.shape, entries),
        _empty(call, call.weights.shape, transitions),
    )


def _refuse(_context: Any, *_gradients: Tensor) -> None:
    raise RuntimeError(_ONLY_ONCE)


hmm_posteriors = define_operator(f"hmm_posteriors({_CALL_SCHEMA}) -> Tensor", _run_posteriors, _fake_posteriors)
hmm_posteriors_backward = define_operator(
    f"hmm_posteriors_backward(Tensor gain, bool entries, bool transitions, {_CALL_SCHEMA}) -> (Tensor, Tensor, Tensor)",
    _run_posteriors_backward,
    _fake_posteriors_backward,
)
_posteriors_backward = _with_gradient(hmm_posteriors_backward, lambda ctx, inputs, output: None, _refuse)

_TENSORS = Call._fields.index("stage_edges")  # how many of a call's fields are tensors or None


def _keep_call(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:_TENSORS])
    ctx.options = inputs[_TENSORS:]


def _posteriors_gradients(ctx: Any, gain: Tensor) -> tuple[Tensor | None, ...]:
    call = Call(*ctx.saved_tensors, *ctx.options)._replace(check=False)  # the forward pass has checked
    needs = Call(*ctx.needs_input_grad)
    of_emission, of_entry, of_weights = _posteriors_backward(gain, needs.entry, needs.weights, *call)

    gradients = [
        of_emission if needs.emission else None,
        of_weights if needs.weights else None,
        of_emission[:, 0] if needs.initial else None,
        of_entry if needs.entry else None,
        last_frames(of_emission, call.lengths) if needs.final else None,
    ]
    return _for_all_arguments(gradients, leading=0)


differentiable_posteriors = _with_gradient(hmm_posteriors, _keep_call, _posteriors_gradients)
