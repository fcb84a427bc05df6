"""From the values that a trial has drawn to the config that it trains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from optuna.distributions import CategoricalDistribution

from chordnet import registry
from chordnet.errors import UsageError
from chordnet.model.hybrid import REGISTERED_PARTS
from chordnet.training.config import Config, compose_config
from chordnet.training.overrides import key_of, quote_paths
from chordnet.training.preparation import prepare
from chordnet.training.search.saved_runs import has_settings_of
from chordnet.training.search.space import Parameter, Space, extremes, parameters_of, values_in
from chordnet.training.settings import RunSettings

# The keys that choose a part, each with the config section whose settings depend on that choice.
_SECTION_CHOSEN_BY = {
    **{section: section for section in (*REGISTERED_PARTS, "language", "criterion")},
    **{f"{section}.kind": section for section in REGISTERED_PARTS},
    "joint.criterion": "criterion",
}


class TrialConfigs:
    """Composes the configs of a sweep's trials.

    Where the space chooses between parts, as ``frontend: [conv, gru]`` does, a setting such as ``frontend.hidden``
    goes only to the parts that have it. That holds for a searched setting and for a shared override alike.

    Args:
        shared: The overrides that all trials share, with their paths quoted.
        space: What is searched. A searched value replaces a shared override of its key.

    Attributes:
        parameters: What Optuna draws. Each comes after the one that it depends on.
        remarks: A sentence for each setting that goes to only some of the parts.
    """

    def __init__(self, shared: Sequence[str], space: Space) -> None:
        self.shared = list(shared)
        self.remarks: list[str] = []
        self.parameters = parameters_of(space)

        # For each key that chooses a part, the keys of each choice's settings. None stands for the default part.
        self._settings_by_choice: dict[str, dict[str | None, set[str]]] = {}
        for chooser in [parameter for parameter in self.parameters if parameter.key in _SECTION_CHOSEN_BY]:
            by_choice = self._settings_by_choice.setdefault(chooser.key, {})
            for choice in (None, *extremes(chooser.distribution)):
                by_choice[choice] = self._settings_of_part(chooser.key, choice)
            self._tie_settings_to(chooser)

    def settings(self, drawn: Mapping[str, Any]) -> dict[str, Any]:
        """Turn a trial's values by parameter name into values by config key."""
        return {parameter.key: drawn[parameter.name] for parameter in self.parameters if parameter.name in drawn}

    def overrides(self, settings: Mapping[str, Any]) -> list[str]:
        """Return all the overrides of a run with these values of the searched keys, with their paths quoted."""
        dropped = set(settings)
        for key, by_choice in self._settings_by_choice.items():
            of_any_part = set().union(*by_choice.values())
            dropped |= of_any_part - by_choice[settings.get(key)]

        shared = [override for override in self.shared if key_of(override) not in dropped]
        return quote_paths([*shared, *(f"{key}={value}" for key, value in settings.items())])

    def config(self, settings: Mapping[str, Any], *, is_trial: bool = True) -> Config:
        """Compose the config for these values of the searched keys. A trial scores no test song and has no report."""
        forced = ["trainer.test=false", "trainer.report=false"] if is_trial else []
        return compose_config([*self.overrides(settings), *forced])

    def check(self) -> list[RunSettings]:
        """Check the extremes of each parameter, so that a mistake uses up no trial, and return their settings."""
        checked = []
        for parameter in self.parameters:
            for branch in self._branches_to(parameter):
                for value in extremes(parameter.distribution):
                    checked.append(self._checked(branch | {parameter.key: value}))
        return checked

    def defaults(self, default_config: Config) -> dict[str, Any]:
        """Return, by parameter name, those values of the defaults' full config that lie in the space."""
        drawn: dict[str, Any] = {}
        for parameter in self.parameters:
            if not parameter.applies(drawn):
                continue

            if inside := values_in({parameter.key: parameter.distribution}, default_config):
                drawn[parameter.name] = inside[parameter.key]
            elif choice := self._choice_that_changes_nothing(parameter, default_config):
                drawn[parameter.name] = choice
        return drawn

    # Parts and their settings

    def _settings_of_part(self, chooser: str, choice: str | None) -> set[str]:
        section = _SECTION_CHOSEN_BY[chooser]
        overrides = [override for override in self.shared if not key_of(override).startswith(f"{section}.")]
        overrides += [override for override in self.shared if key_of(override) == f"{section}.kind"]
        if choice is not None:
            overrides = [override for override in overrides if key_of(override) != chooser]
            overrides.append(f"{chooser}={choice}")
        config = compose_config(overrides)

        if section == "language":
            names = config[section]
        else:
            kind = config["joint"]["criterion"] if section == "criterion" else config[section]["kind"]
            names = registry.defaults(registry.lookup(section, kind))
        return {f"{section}.{name}" for name in names}

    def _choices_with(self, key: str, chooser: Parameter) -> tuple[str, ...]:
        """The choices whose part has the setting ``key``, if only some have. Otherwise none."""
        choices = extremes(chooser.distribution)
        having = tuple(choice for choice in choices if key in self._settings_by_choice[chooser.key][choice])
        return having if len(having) < len(choices) else ()

    def _tie_settings_to(self, chooser: Parameter) -> None:
        """Make each parameter beside ``chooser`` depend on it, if only some of its parts have that setting."""
        tied = []
        for parameter in self.parameters:
            is_beside = (parameter.parent, parameter.when) == (chooser.parent, chooser.when)
            choices = self._choices_with(parameter.key, chooser)
            if is_beside and choices:
                parameter = parameter._replace(parent=chooser.name, when=choices)
                self.remarks.append(f"{parameter.key} is searched only with {chooser.key}={' or '.join(choices)}")
            tied.append(parameter)
        self.parameters = _parents_first(tied)

        for override in self.shared:
            if choices := self._choices_with(key_of(override), chooser):
                self.remarks.append(f"{override} applies only with {chooser.key}={' or '.join(choices)}")

    # Checks

    def _branches_to(self, parameter: Parameter) -> Iterator[dict[str, Any]]:
        """Each combination of choices, by config key, under which ``parameter`` is drawn."""
        if parameter.parent is None:
            yield {}
            return

        parent = next(other for other in self.parameters if other.name == parameter.parent)
        for branch in self._branches_to(parent):
            for choice in parameter.when:
                yield branch | {parent.key: choice}

    def _with_branch_values(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Add a value for each other key in the branches of ``settings``. A part may be valid only with those."""
        drawn: dict[str, Any] = {}
        for parameter in self.parameters:
            if not parameter.applies(drawn):
                continue
            if parameter.key in settings:
                drawn[parameter.name] = settings[parameter.key]
            elif parameter.parent is not None:
                drawn[parameter.name] = extremes(parameter.distribution)[0]
        return self.settings(drawn)

    def _checked(self, settings: Mapping[str, Any]) -> RunSettings:
        settings = self._with_branch_values(settings)
        try:
            run_settings, _, _ = prepare(self.config(settings))
        except UsageError as error:
            described = " ".join(f"{key}={value}" for key, value in settings.items())
            raise UsageError(f"the search space allows {described}, but {error}") from None
        return run_settings

    def _choice_that_changes_nothing(self, parameter: Parameter, default_config: Config) -> str | None:
        """A config does not name the option of a group, such as ``frontend=conv``, so each is tried."""
        if not isinstance(parameter.distribution, CategoricalDistribution):
            return None

        for choice in extremes(parameter.distribution):
            try:
                _, _, config = prepare(self.config({parameter.key: choice}))
            except UsageError:  # the defaults are valid, so this is not one of them
                continue
            if has_settings_of(config, default_config):
                return choice
        return None


def _parents_first(parameters: Sequence[Parameter], parent: str | None = None) -> list[Parameter]:
    """The parameters that depend on ``parent``, each followed by those that depend on it."""
    ordered = []
    for parameter in parameters:
        if parameter.parent == parent:
            ordered += [parameter, *_parents_first(parameters, parameter.name)]
    return ordered
