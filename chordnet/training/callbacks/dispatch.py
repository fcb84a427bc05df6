"""The callbacks of one run: making them from its config, calling them, and keeping their state."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from chordnet import registry
from chordnet.errors import UsageError, one_of, warn
from chordnet.training.callbacks.base import ActiveRun, Callback, Step
from chordnet.training.settings import RunSettings

Listener = Callable[[dict[str, Any]], None]
CallbackStates = Mapping[str, Mapping[str, Any]]  # what each callback's state_dict returned, by the callback's name


def configured_callbacks(settings: RunSettings) -> list[Callback]:
    """Make the callbacks that a config names, each with its settings from the section ``callback``."""
    names = list(settings.trainer.callbacks)
    if settings.trainer.tensorboard:
        names.append("tensorboard")

    for name in (*names, *settings.callback):
        one_of("each of trainer.callbacks", name, registry.names("callback"))
    for name, keywords in settings.callback.items():
        if not isinstance(keywords, Mapping):
            raise UsageError(f"a callback's settings are given one by one, as in callback.{name}.KEY=VALUE")
        if name not in names:
            raise UsageError(f"callback.{name} would have no effect; add trainer.callbacks=[{name}]")

    callbacks = []
    for name in dict.fromkeys(names):
        factory = registry.lookup("callback", name)
        callbacks.append(registry.construct(f"callback.{name}", factory, settings.callback.get(name, {})))
    return callbacks


def require_callbacks(callbacks: Sequence[Callback]) -> None:
    """Refuse anything but a list of instances of ``Callback``."""
    if not isinstance(callbacks, list | tuple):
        raise UsageError(f"callbacks must be a list, not {callbacks!r}")

    for callback in callbacks:
        if isinstance(callback, str):
            raise UsageError(f"a callback's name goes into an override, as in 'trainer.callbacks=[{callback}]'")
        if not isinstance(callback, Callback):
            raise UsageError(f"each callback must be an instance of chordnet.Callback, not {callback!r}")


class ListenerCallback(Callback):
    """Passes the record of each validation to a function."""

    def __init__(self, listener: Listener) -> None:
        self.listener = listener

    def on_validation(self, run: ActiveRun, record: dict[str, Any]) -> None:
        """Call the function."""
        self.listener(record)


def _by_name(callbacks: Sequence[Callback]) -> dict[str, Callback]:
    """A callback's state is stored under its class's name, with a number from the second of that class on."""
    counts: Counter[str] = Counter()
    named = {}
    for callback in callbacks:
        name = type(callback).__name__
        counts[name] += 1
        named[name if counts[name] == 1 else f"{name} {counts[name]}"] = callback
    return named


def _require_storable(name: str, state: object) -> None:
    if not isinstance(state, Mapping) or not all(isinstance(key, str) for key in state):
        raise UsageError(f"{name}.state_dict must return a dict whose keys are strings, not {state!r}")

    for key, value in state.items():
        if isinstance(value, Tensor):
            continue
        try:
            json.dumps(value, sort_keys=True)
        except (TypeError, ValueError) as error:
            raise UsageError(
                f"{name}.state_dict: {key!r} must be a tensor or something that JSON can hold ({error})"
            ) from None


class CallbackList(Callback):
    """Several callbacks as one. Each hook calls theirs in order."""

    def __init__(self, callbacks: Sequence[Callback]) -> None:
        self._callbacks = _by_name(callbacks)
        self._started: list[Callback] = []  # those that have yet to hear how the run ends
        self._saved: CallbackStates = {}

    def __len__(self) -> int:
        return len(self._callbacks)

    def on_run_start(self, run: ActiveRun) -> None:
        """Start each callback."""
        for callback in self._callbacks.values():
            callback.on_run_start(run)
            self._started.append(callback)

    def on_stage_start(self, run: ActiveRun) -> None:
        """Tell each callback that a stage begins."""
        for callback in self._callbacks.values():
            callback.on_stage_start(run)

    def on_step(self, run: ActiveRun, step: Step) -> None:
        """Give each callback the step."""
        for callback in self._callbacks.values():
            callback.on_step(run, step)

    def on_validation(self, run: ActiveRun, record: dict[str, Any]) -> None:
        """Give each callback the validation."""
        for callback in self._callbacks.values():
            callback.on_validation(run, record)

    def on_stage_end(self, run: ActiveRun, scores: dict[str, float]) -> None:
        """Give each callback the stage's scores."""
        for callback in self._callbacks.values():
            callback.on_stage_end(run, scores)

    def on_run_end(self, run: ActiveRun, metrics: dict[str, Any]) -> None:
        """Give each callback the run's metrics."""
        while self._started:
            self._started.pop(0).on_run_end(run, metrics)

    def on_exception(self, run: ActiveRun, error: BaseException) -> None:
        """Tell the callbacks that have started and not ended. A failure in one must not hide ``error``."""
        while self._started:
            callback = self._started.pop(0)
            try:
                callback.on_exception(run, error)
            except Exception as failure:
                warn(f"{type(callback).__name__}.on_exception failed: {type(failure).__name__}: {failure}")

    def state_dict(self) -> dict[str, Any]:
        """Return each callback's state by its name. That of a callback that this resume lacks is kept for later."""
        states = dict(self._saved)
        for name, callback in self._callbacks.items():
            state = callback.state_dict()
            _require_storable(name, state)
            states[name] = state
        return {name: state for name, state in states.items() if state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Give each callback the state that was saved under its name, if there is one."""
        self._saved = state
        for name, callback in self._callbacks.items():
            if name in state:
                callback.load_state_dict(dict(state[name]))
