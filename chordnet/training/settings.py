"""The checked settings of a run. Their defaults are in configs/; a value here stands for a key that does not apply."""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from chordnet import registry
from chordnet.data.augment import Augmentation
from chordnet.errors import UsageError, one_of, suggest, within
from chordnet.evaluation.metrics import COMPARISONS

T = TypeVar("T")


@dataclass(frozen=True)
class EpochLimits:
    epochs: int
    patience: int

    def __post_init__(self) -> None:
        within("epochs", self.epochs, 0)
        within("patience", self.patience, 1)


@dataclass(frozen=True)
class PretrainSettings(EpochLimits):
    learning_rate: float
    targets: str

    def __post_init__(self) -> None:
        super().__post_init__()
        within("learning_rate", self.learning_rate, 1e-12)
        one_of("targets", self.targets, ("labels", "profile"))


@dataclass(frozen=True)
class HmmSettings(EpochLimits):
    supervised: bool
    scales: list[float]
    max_hours: float

    def __post_init__(self) -> None:
        super().__post_init__()
        within("max_hours", self.max_hours, 0.01)
        for scale in self.scales:
            within("scales", scale, 1e-4, 1e4)


@dataclass(frozen=True)
class JointSettings(EpochLimits):
    learning_rate: float
    criterion: str
    frame_weight: float
    chroma_weight: float
    hmm_learning_rate: float
    learn_transitions: bool
    collapse_ratio: float
    fine_tune_factor: float
    max_initial_scale: float
    scales: list[float]
    average_epochs: float = 0.0
    bass_weight: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("criterion", self.criterion, registry.names("criterion"))
        for name in ("learning_rate", "fine_tune_factor", "max_initial_scale"):
            within(name, getattr(self, name), 1e-12)
        for name in ("frame_weight", "chroma_weight", "bass_weight", "hmm_learning_rate", "average_epochs"):
            within(name, getattr(self, name), 0)
        for scale in self.scales:
            within("scales", scale, 1e-4, 1e4)
        within("collapse_ratio", self.collapse_ratio, 0, 1)


@dataclass(frozen=True)
class RhythmSettings(EpochLimits):
    learning_rate: float = 1.0
    network: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        within("learning_rate", self.learning_rate, 1e-12)


@dataclass(frozen=True)
class TrainerSettings:
    batch_size: int
    crop_seconds: float
    min_steps: int
    accumulate: int
    optimizer: str
    weight_decay: float
    schedule: str
    warmup: float
    clip: float
    precision: str
    workers: int
    pin_memory: bool
    monitor: list[str]
    min_delta: float
    checkpoint_seconds: float
    tensorboard: bool
    test: bool
    report: bool

    def __post_init__(self) -> None:
        for name in ("batch_size", "crop_seconds"):
            within(name, getattr(self, name), 1)
        for name in ("min_steps", "weight_decay", "clip", "workers", "min_delta", "checkpoint_seconds"):
            within(name, getattr(self, name), 0)
        within("accumulate", self.accumulate, 1, self.batch_size)
        within("warmup", self.warmup, 0, 0.9)
        one_of("optimizer", self.optimizer, ("adamw", "muon", "sgd"))
        one_of("schedule", self.schedule, ("cosine", "linear", "constant"))
        one_of("precision", self.precision, ("auto", "fp32", "bf16", "fp16"))
        for metric in self.monitor or [""]:
            one_of("monitor", metric, COMPARISONS)

    def objective(self, scores: Mapping[str, float]) -> float:
        """What epochs, grids and sweeps are ranked by: the mean of the monitored scores."""
        return sum(scores.get(name, 0.0) for name in self.monitor) / len(self.monitor)


@dataclass(frozen=True)
class DataSettings:
    kind: str
    cache: str | None
    split_seed: int
    valid_share: float
    test_share: float
    folds: int
    fold: int | None
    root: str = ""
    extra: list[str] = field(default_factory=list)
    extra_weights: list[float] = field(default_factory=list)
    group: str = "song"
    clips: int = 3
    seconds: float = 2.0
    match_features: bool = False

    def __post_init__(self) -> None:
        one_of("kind", self.kind, ("folder", "synthetic"))
        one_of("group", self.group, ("song", "artist"))
        within("split_seed", self.split_seed, 0)
        within("clips", self.clips, 3)
        within("seconds", self.seconds, 2, 600)
        for name in ("valid_share", "test_share"):
            within(name, getattr(self, name), 0, 0.9)
        if self.folds or self.fold is not None:
            within("folds", self.folds, 2, 100)
            within("fold", self.fold or 0, 0, self.folds - 1)
        for weight in self.extra_weights:
            within("extra_weights", weight, 1e-6, 1000)
        if self.extra_weights and len(self.extra_weights) != len(self.extra):
            raise UsageError(f"extra_weights has {len(self.extra_weights)} values for {len(self.extra)} folders")


@dataclass(frozen=True)
class LanguageSettings:
    kind: str
    order: int = 3
    backoff: str = "standard"
    weight: float = 1.0
    beam: float = 15.0
    arpa: str | None = None

    def __post_init__(self) -> None:
        one_of("kind", self.kind, ("none", "ngram", "factored"))
        one_of("backoff", self.backoff, ("standard", "parallel"))
        within("order", self.order, 2, 5)
        within("weight", self.weight, 0, 100)
        within("beam", self.beam, 0, 100)


@dataclass(frozen=True)
class RunSettings:
    run_dir: str
    seed: int
    device: str
    init_from: str | None
    data: DataSettings
    pretrain: PretrainSettings
    hmm: HmmSettings
    joint: JointSettings
    language: LanguageSettings
    trainer: TrainerSettings
    augment: Augmentation
    criterion: dict[str, Any] = field(default_factory=dict)
    rhythm: RhythmSettings = RhythmSettings(0, 1)

    def __post_init__(self) -> None:
        within("seed", self.seed, 0, 2**63 - 1)


def _typed(key: str, value: Any, kind: Any) -> Any:
    if dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        return parse(typing.cast(type, kind), value, f"{key}.")
    options = typing.get_args(kind)
    if typing.get_origin(kind) is list and isinstance(value, list):
        return [_typed(key, item, options[0]) for item in value]
    if typing.get_origin(kind) is dict and isinstance(value, dict):
        return value
    if type(value) is kind or (type(None) in options and type(value) in options):
        return value
    if kind is float and type(value) is int:
        return float(value)
    wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    listed = "a list, like [a,b]" if typing.get_origin(kind) is list else "a group of settings"
    raise UsageError(
        f"{key} must be {wanted.get(options[0] if type(None) in options else kind, listed)}, not {value!r}"
    )


def parse(section: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """Fill a dataclass from plain values. Errors name the full key."""
    kinds = typing.get_type_hints(section)
    for key in values.keys() - kinds.keys():
        raise UsageError(f"there is no setting {prefix}{key}.{suggest(key, kinds)}")
    typed = {key: _typed(prefix + key, value, kinds[key]) for key, value in values.items()}
    try:
        return section(**typed)
    except UsageError as error:
        raise UsageError(f"{prefix}{error}") from None
    except TypeError:
        raise UsageError(f"{prefix}{min(kinds.keys() - values.keys())} is missing") from None
