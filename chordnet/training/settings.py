"""The checked settings of a run: a frozen dataclass for each section of the config, and ``parse`` to fill them.

The defaults that users get are in configs/. A default here only stands in for a key that a config does not have,
such as ``data.root`` with synthetic data. To add a setting, give it a field, a check in ``__post_init__``, a
default in configs/ and a row in the manual's table of config keys.
"""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from chordnet import registry
from chordnet.data.augment import Augmentation
from chordnet.data.cache import default_folder
from chordnet.errors import UsageError, one_of, within
from chordnet.evaluation.metrics import METRICS, SHEET_FIT
from chordnet.training.hints import hint_for

T = TypeVar("T")

_ABOVE_ZERO = 1e-12  # the lower bound of a value that must be positive
_LOWEST_SCALE = 1e-4  # of the emissions against the transitions
_HIGHEST_SCALE = 1e4
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _check_scales(scales: list[float]) -> None:
    for scale in scales:
        within("scales", scale, _LOWEST_SCALE, _HIGHEST_SCALE)


@dataclass(frozen=True)
class EpochLimits:
    """When a stage ends.

    Attributes:
        epochs: The most epochs to run. With 0 the stage is left out.
        patience: The stage ends early after this many validations in a row with no gain above ``trainer.min_delta``.
    """

    epochs: int
    patience: int

    def __post_init__(self) -> None:
        within("epochs", self.epochs, 0)
        within("patience", self.patience, 1)


@dataclass(frozen=True)
class PretrainSettings(EpochLimits):
    """The ``pretrain`` section: training the front end alone on the chroma loss.

    Attributes:
        learning_rate: The peak of the schedule.
        targets: ``labels`` for the notes of the labelled chords, or ``profile`` for the pitch-class profile that is
            computed from the features.
    """

    learning_rate: float
    targets: str

    def __post_init__(self) -> None:
        super().__post_init__()
        within("learning_rate", self.learning_rate, _ABOVE_ZERO)
        one_of("targets", self.targets, ("labels", "profile"))


@dataclass(frozen=True)
class HmmSettings(EpochLimits):
    """The ``hmm`` section: fitting the HMM to a fixed front end. An epoch is one step of EM.

    Attributes:
        supervised: Whether EM follows the labels. If not, Baum-Welch starts from chord templates.
        scales: The emission scales to try on validation. With none, the scale stays as it is.
        max_hours: EM uses an even sample of at most about this much data.
    """

    supervised: bool
    scales: list[float]
    max_hours: float

    def __post_init__(self) -> None:
        super().__post_init__()
        within("max_hours", self.max_hours, 0.01)
        _check_scales(self.scales)


@dataclass(frozen=True)
class JointSettings(EpochLimits):
    """The ``joint`` section: training the front end and the HMM together.

    Attributes:
        learning_rate: The front end's, at the peak of the schedule.
        criterion: The registered name of what is minimised.
        frame_weight: The weight of an added frame-wise chord loss. It applies only if the criterion trains the HMM.
        chroma_weight: The weight of the added chroma loss.
        hmm_learning_rate: For the emissions, their scale, the transitions, and the criterion's own parameters.
        learn_transitions: Whether gradients train the transitions. If not, they stay as they were counted.
        collapse_ratio: With a criterion that does not train the HMM, the stage ends when the variance of the front
            end's output falls below this share of what it began with.
        fine_tune_factor: It multiplies the learning rates when the model comes from ``init_from``.
        max_initial_scale: The stage starts from an emission scale no higher than this.
        scales: Factors on the learned emission scale, which are tried on validation at the end.
        average_epochs: The time constant of the running average of the weights, in epochs; 0 for no average.
        bass_weight: The weight of an added loss on the bass note, given the chord.
        prior_correction: How far, from 0 to 1, the model is kept from learning how common each quality of chord is
            from the extra and the unlabelled songs.
    """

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
    prior_correction: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("criterion", self.criterion, registry.names("criterion"))
        for name in ("learning_rate", "fine_tune_factor", "max_initial_scale"):
            within(name, getattr(self, name), _ABOVE_ZERO)
        for name in ("frame_weight", "chroma_weight", "bass_weight", "hmm_learning_rate", "average_epochs"):
            within(name, getattr(self, name), 0)
        _check_scales(self.scales)
        within("collapse_ratio", self.collapse_ratio, 0, 1)
        within("prior_correction", self.prior_correction, 0, 1)


@dataclass(frozen=True)
class SheetSettings:
    """The ``sheets`` section: how songs that have only a chord sheet are trained on.

    Attributes:
        method: ``realign`` trains on the times of the latest alignment. ``sum`` takes only the order of each crop's
            chords from that, and sums over all their times. ``auto`` is ``sum`` under MMI with one state for each
            chord, and otherwise ``realign``.
        realign_every: The sheets are aligned again before every so many epochs of joint training.
        aligner: The model that makes the first alignment. None is that of ``init_from``, or else chord templates.
        timed_share: Timed songs that would have less than this share of the crops are heard more often.
    """

    method: str = "auto"
    realign_every: int = 2
    aligner: str | None = None
    timed_share: float = 0.2

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "realign", "sum"))
        within("realign_every", self.realign_every, 1)
        within("timed_share", self.timed_share, 0, 1)


@dataclass(frozen=True)
class SelfTrainingSettings(EpochLimits):
    """The ``self_training`` section. The stage runs if there are unlabelled songs, and trains as ``joint`` says.

    Attributes:
        teacher: The model that labels them, or None for the run's own as the stage begins.
        share: The share of the crops that come from them.
        min_confidence: A chord is kept only if the teacher's mean probability for it is at least this.
        min_agreement: The share of its frames that must get the same triad when the song is heard at other tempi.
    """

    teacher: str | None = None
    share: float = 0.7
    min_confidence: float = 0.4
    min_agreement: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        within("share", self.share, 0.01, 1)
        for name in ("min_confidence", "min_agreement"):
            within(name, getattr(self, name), 0, 1)


@dataclass(frozen=True)
class RhythmSettings(EpochLimits):
    """The ``rhythm`` section. With ``epochs`` above 0, the run trains a rhythm model and no chord model.

    Attributes:
        learning_rate: The peak of the schedule.
        network: The keywords of the model's class.
        average_epochs: The time constant of the running average of the weights, in epochs; 0 for no average.
        chord_model: The file, run folder or name of the model whose chroma the network reads.
    """

    learning_rate: float = 1.0
    network: dict[str, Any] = field(default_factory=dict)
    average_epochs: float = 0.0
    chord_model: str = "bundled"

    def __post_init__(self) -> None:
        super().__post_init__()
        within("learning_rate", self.learning_rate, _ABOVE_ZERO)
        within("average_epochs", self.average_epochs, 0)


@dataclass(frozen=True)
class FormSettings(RhythmSettings):
    """The ``form`` section, which is like ``rhythm`` but trains the networks for keys and sections.

    Attributes:
        rhythm_model: The file, run folder or name of the model that finds the bars.
        keys_from: The same of a form model whose key network is taken as it is. With None, one is trained.
    """

    rhythm_model: str = "bundled"
    keys_from: str | None = None


@dataclass(frozen=True)
class TrainerSettings:
    """The ``trainer`` section: what the stages have in common.

    Attributes:
        batch_size: The crops in one update, over all processes.
        crop_seconds: The length of a crop.
        min_steps: A small corpus is repeated until an epoch has about this many updates.
        accumulate: The micro-batches that each process splits its share of a batch into, to save memory.
        optimizer: ``adamw``, ``muon`` or ``sgd``.
        weight_decay: It applies to the network's matrices and kernels alone.
        schedule: How the learning rate falls after the warm-up: ``cosine``, ``linear`` or ``constant``.
        warmup: The share of a stage in which the learning rate rises.
        clip: The largest norm of the gradient; 0 for no limit.
        precision: The network's: ``auto``, ``fp32``, ``bf16`` or ``fp16``.
        workers: The processes that load batches from the cache. With 0 the training process loads its own, and with
            None their number is chosen automatically.
        pin_memory: Whether batches that go to a CUDA device are loaded into pinned memory.
        monitor: The metrics whose mean picks the best epoch.
        min_delta: A gain must be larger than this to renew a stage's patience.
        checkpoint_seconds: The time between saves of the resume state during gradient steps.
        tensorboard: Whether to write TensorBoard's files, as ``tensorboard`` among the ``callbacks`` does.
        test: Whether to score the test songs at the end.
        report: Whether to write report.html.
        corpus_memory: The most MB of features to keep on the device, or None to choose automatically.
        compile: Whether the loss is compiled with ``torch.compile``.
        callbacks: The registered names of the run's callbacks.
        keep_epochs: Whether to keep the model of every epoch.
        encoder_learning_rate: The peak learning rate of a front end's pretrained layers or filters, in every stage.
    """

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
    workers: int | None
    pin_memory: bool
    monitor: list[str]
    min_delta: float
    checkpoint_seconds: float
    tensorboard: bool
    test: bool
    report: bool
    corpus_memory: int | None = None
    compile: bool = False
    callbacks: list[str] = field(default_factory=list)
    keep_epochs: bool = False
    encoder_learning_rate: float = 1e-4

    def __post_init__(self) -> None:
        for name in ("batch_size", "crop_seconds"):
            within(name, getattr(self, name), 1)
        for name in ("min_steps", "weight_decay", "clip", "min_delta", "checkpoint_seconds", "encoder_learning_rate"):
            within(name, getattr(self, name), 0)
        for name in ("workers", "corpus_memory"):
            within(name, getattr(self, name) or 0, 0)
        within("accumulate", self.accumulate, 1, self.batch_size)
        within("warmup", self.warmup, 0, 0.9)

        one_of("optimizer", self.optimizer, ("adamw", "muon", "sgd"))
        one_of("schedule", self.schedule, ("cosine", "linear", "constant"))
        one_of("precision", self.precision, ("auto", "fp32", "bf16", "fp16"))
        for metric in self.monitor or [""]:  # an empty list is refused like a wrong name
            one_of("monitor", metric, (*METRICS, SHEET_FIT))

    def objective(self, scores: Mapping[str, float]) -> float:
        """Return the mean of the monitored scores, which ranks epochs, grids and sweeps. A missing score is 0.

        Where the validation songs have only sheets, the one score that there is takes their place.
        """
        if SHEET_FIT in scores:
            return scores[SHEET_FIT]
        return sum(scores.get(name, 0.0) for name in self.monitor) / len(self.monitor)


@dataclass(frozen=True)
class DataSettings:
    """The ``data`` section: which songs a run uses, and how they are split.

    Attributes:
        kind: ``folder`` for the songs in ``root``, or ``synthetic`` for clips that are generated.
        cache: The folder for computed features, or None for the user's default.
        split_seed: It draws the split, unless the songs are already in train, valid and test folders.
        valid_share: The share of the songs that is held out for validation.
        test_share: The share of the songs that is held out for the test.
        folds: The number of folds for cross-validation; 0 for none.
        fold: The one fold to train, counted from 0 or as ``split`` numbers it, or None for all of them.
        root: The main folder of songs.
        extra: More folders. Transitions, language models and calibration are fitted on ``root`` alone.
        extra_weights: How often each extra folder is heard in an epoch. If it is empty, each is heard once.
        group: ``song`` or ``artist``, which is kept on one side of the split.
        clips: The number of synthetic clips.
        seconds: The length of each synthetic clip.
        match_features: Whether chroma files in the data switch ``features.kind=chroma`` to their own, NNLS chroma.
        labels: The folder of the labels of ``root``, or None if they lie beside its songs.
        split: The file or the folder of lists that holds a published split of ``root``, or None for none.
        unlabelled: Folders of songs for self-training. Any labels in them are not used.
        check: What becomes of songs whose labels do not fit: ``warn``, ``fix`` or ``skip``; or ``off`` for no check.
    """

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
    labels: str | None = None
    split: str | None = None
    unlabelled: list[str] = field(default_factory=list)
    check: str = "off"

    def __post_init__(self) -> None:
        one_of("kind", self.kind, ("folder", "synthetic"))
        one_of("group", self.group, ("song", "artist"))
        one_of("check", self.check, ("warn", "fix", "skip", "off"))
        within("split_seed", self.split_seed, 0)
        within("clips", self.clips, 3)
        within("seconds", self.seconds, 2, 600)

        for name in ("valid_share", "test_share"):
            within(name, getattr(self, name), 0, 0.9)
        if self.split is None and (self.folds or self.fold is not None):
            within("folds", self.folds, 2, 100)
            within("fold", self.fold or 0, 0, self.folds - 1)

        for weight in self.extra_weights:
            within("extra_weights", weight, 1e-6, 1000)
        if self.extra_weights and len(self.extra_weights) != len(self.extra):
            raise UsageError(f"extra_weights has {len(self.extra_weights)} values for {len(self.extra)} folders")

    @property
    def cache_folder(self) -> Path:
        """The folder that ``cache`` stands for."""
        return Path(self.cache) if self.cache else default_folder()


@dataclass(frozen=True)
class LanguageSettings:
    """The ``language`` section: the language model that rescores a lattice in a second pass.

    Attributes:
        kind: ``none``, ``ngram`` or ``factored``.
        order: The number of chords in an n-gram.
        backoff: For a factored model, ``standard`` or generalised ``parallel`` back-off.
        weight: The language model's weight against the acoustic scores.
        beam: The lattice's width, in nats.
        arpa: An ARPA file to use in place of a trained n-gram model.
    """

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


class Upstream(NamedTuple):
    """The files, run folders or names of the models whose outputs a rhythm or form model reads."""

    chord_model: str = "bundled"
    rhythm_model: str = "bundled"


@dataclass(frozen=True)
class RunSettings:
    """A whole config but for the model's parts, which their own constructors check.

    The fields that are not listed here hold the sections of the same names.

    Attributes:
        run_dir: The folder that the run writes to and resumes from.
        seed: It fixes the initial weights, the crops, their augmentation and dropout.
        device: ``auto``, or a torch device such as ``cuda:1``.
        init_from: The file, run folder or name of a model to fine-tune, or None to train a new one.
        criterion: The keywords of the criterion that ``joint.criterion`` names.
        callback: The keywords of each callback in ``trainer.callbacks``, by its name.
    """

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
    rhythm: RhythmSettings = RhythmSettings(epochs=0, patience=1)
    callback: dict[str, Any] = field(default_factory=dict)
    sheets: SheetSettings = SheetSettings()
    self_training: SelfTrainingSettings = SelfTrainingSettings(epochs=0, patience=1)
    form: FormSettings = FormSettings(epochs=0, patience=1)

    def __post_init__(self) -> None:
        within("seed", self.seed, 0, 2**63 - 1)
        if self.rhythm.epochs and self.form.epochs:
            raise UsageError("a run trains one model, so rhythm.epochs or form.epochs must be 0")

    @property
    def upstream(self) -> Upstream:
        """The models that the run's rhythm or form model listens through."""
        if self.form.epochs:
            return Upstream(self.form.chord_model, self.form.rhythm_model)
        return Upstream(self.rhythm.chord_model)


def parse(section: type[T], values: Mapping[str, Any], prefix: str = "") -> T:
    """Fill a dataclass, and those nested in it, from plain values.

    Args:
        section: The dataclass.
        values: Its fields by name, as a config has them.
        prefix: The section's place in the config, such as ``"joint."``, so that errors name the full key.

    Raises:
        UsageError: For a key that is unknown or missing, and for a value of the wrong type or out of range.
    """
    annotations = typing.get_type_hints(section)
    if unknown := values.keys() - annotations.keys():
        key = next(iter(unknown))
        raise UsageError(
            f"there is no setting {prefix}{key}.{hint_for(prefix + key, [prefix + name for name in annotations])}"
        )

    fields = {key: _parse_value(prefix + key, value, annotations[key]) for key, value in values.items()}
    try:
        return section(**fields)
    except UsageError as error:
        raise UsageError(f"{prefix}{error}") from None
    except TypeError:
        missing = annotations.keys() - values.keys()
        raise UsageError(f"{prefix}{min(missing)} is missing") from None


def _parse_value(key: str, value: Any, annotation: Any) -> Any:
    """Return ``value`` as the type that its field is annotated with, or raise a UsageError that names ``key``."""
    container = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    is_optional = type(None) in arguments

    if dataclasses.is_dataclass(annotation) and isinstance(value, Mapping):
        return parse(typing.cast(type, annotation), value, f"{key}.")
    if container is list and isinstance(value, list):
        return [_parse_value(key, item, arguments[0]) for item in value]
    if container is dict and isinstance(value, dict):
        return value

    # Types are compared exactly, because isinstance takes true and false for whole numbers.
    if type(value) is annotation or (is_optional and type(value) in arguments):
        return value
    if annotation is float and type(value) is int:
        return float(value)
    if annotation is str and value is False:
        return "off"  # YAML reads a bare off as false

    if container is list:
        wanted = "a list, like [a,b]"
    else:
        wanted = _TYPE_NAMES.get(arguments[0] if is_optional else annotation, "a group of settings")
    raise UsageError(f"{key} must be {wanted}, not {value!r}")
