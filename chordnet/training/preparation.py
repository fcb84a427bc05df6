"""From a composed config to checked settings and the model that a run starts with."""

from __future__ import annotations

import copy
import dataclasses
from pathlib import Path
from typing import Any

import torch

from chordnet import registry
from chordnet.data.augment import TRANSPOSABLE
from chordnet.errors import UsageError
from chordnet.io.chroma import is_chroma_file
from chordnet.io.songs import find_sources
from chordnet.model.form import FormModel, find_form_model
from chordnet.model.hybrid import PARTS, Hybrid, change_decoder
from chordnet.model.named import find_model, read_config
from chordnet.model.provenance import identify
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.training.callbacks.dispatch import configured_callbacks
from chordnet.training.config import Config
from chordnet.training.kinds import CHORD, FORM, RHYTHM, ModelKind, kind_of
from chordnet.training.readers import load_chord_model
from chordnet.training.settings import DataSettings, RhythmSettings, RunSettings, parse

# These are recorded as absolute paths, so that a run can be resumed from another working directory.
_ABSOLUTE_PATHS = (("data", "root"), ("data", "labels"), ("data", "split"), ("language", "arpa"))

_SECTION_NETWORKS = 3  # unless form.network.members is given


def run_settings(config: Config) -> RunSettings:
    """Check all of a config but for the model's parts, which their own constructors check."""
    return parse(RunSettings, {key: value for key, value in config.items() if key not in PARTS})


def prepare(config: Config) -> tuple[RunSettings, Any, Config]:
    """Check a config before any work, and build the model that the run starts with.

    Returns:
        The checked settings, the model, and a copy of the config with every default filled in. The model is a
        ``RhythmModel`` or a ``FormModel`` if ``rhythm.epochs`` or ``form.epochs`` is above 0, or else a ``Hybrid``.

    Raises:
        UsageError: For a wrong setting, or for settings that do not go together.
    """
    settings = run_settings(config)
    if settings.data.kind == "folder":
        _require_data_folders(settings.data)
    for folder in settings.data.unlabelled:
        if not Path(folder).is_dir():
            raise UsageError(f"there is no folder of unlabelled songs {folder!r}")
    configured_callbacks(settings)  # this checks their settings, and that their extras are installed

    build_model = _chord_model if kind_of(config) is CHORD else _network
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        model, model_sections = build_model(config, settings)

    return settings, model, _full_config(config, settings, model_sections)


def _require_data_folders(data: DataSettings) -> None:
    for folder in (data.root, data.labels or data.root, *data.extra):
        if not folder or not Path(folder).is_dir():
            raise UsageError(f"there is no data folder {folder!r}")
    if data.split and not Path(data.split).exists():
        raise UsageError(f"there is no split {data.split!r}; data.split takes a file or a folder of lists")


def _full_config(config: Config, settings: RunSettings, model_sections: Config) -> Config:
    """The config as a run records it, with the constructors' defaults and with absolute paths."""
    full = copy.deepcopy(config) | model_sections
    full["augment"] = dataclasses.asdict(settings.augment)
    for section, key in _ABSOLUTE_PATHS:
        if path := full[section].get(key):
            full[section][key] = str(Path(path).resolve())
    return full


def _network(config: Config, settings: RunSettings) -> tuple[RhythmModel | FormModel, Config]:
    """Build or load a rhythm or form model. Return it with the section of the config that it fills in."""
    kind = kind_of(config)
    section: RhythmSettings = getattr(settings, kind.stage)
    if settings.init_from and section.network:
        raise UsageError(f"with init_from the network comes from its file, so {kind.stage}.network has no effect")
    _check_self_training_of(kind, settings)

    model: RhythmModel | FormModel
    if settings.init_from:
        model = find_rhythm_model(settings.init_from) if kind is RHYTHM else find_form_model(settings.init_from)
    elif kind is RHYTHM:
        model = registry.construct("rhythm.network", RhythmModel, section.network)
    else:
        model = registry.construct("form.network", FormModel, {"members": _SECTION_NETWORKS, **section.network})

    if isinstance(model, FormModel) and settings.form.keys_from:
        model.keys = find_form_model(settings.form.keys_from).keys.requires_grad_(False)

    upstream = settings.upstream
    find_rhythm_model(upstream.rhythm_model)
    model.learnt_from = identify(load_chord_model(upstream), Path(upstream.chord_model).name)
    return model, {kind.stage: config[kind.stage] | {"network": model.spec}}


def _check_self_training_of(kind: ModelKind, settings: RunSettings) -> None:
    if not settings.data.unlabelled:
        return
    if kind is FORM:
        raise UsageError("a form model cannot learn from unlabelled songs; leave out data.unlabelled")
    if not settings.self_training.epochs:
        raise UsageError("data.unlabelled needs self_training.epochs above 0")
    find_rhythm_model(settings.self_training.teacher)


def _chord_model(config: Config, settings: RunSettings) -> tuple[Hybrid, Config]:
    """Build or load the chord model. Return it with the sections of the config that it and the criterion fill in."""
    if settings.init_from:
        model = _load_for_fine_tuning(settings.init_from, config["decoder"])
    else:
        parts = {part: config[part] for part in PARTS}
        parts["features"] = _features_for_data(config["features"], settings.data)
        model = Hybrid(**parts)

    criterion, criterion_spec = registry.build("criterion", settings.criterion | {"kind": settings.joint.criterion})
    _check_combination(settings, model, criterion.trains_hmm)

    del criterion_spec["kind"]  # the config has it as joint.criterion
    return model, model.spec | {"criterion": criterion_spec}


def _load_for_fine_tuning(path_or_name: str, decoder_changes: Config) -> Hybrid:
    """Load a model, and put the decoder settings that the user gave on top of its own."""
    model = find_model(path_or_name)
    change_decoder(model, decoder_changes)
    return model


def _features_for_data(features: Config, data: DataSettings) -> Config:
    """Return ``features``, or NNLS chroma in place of another kind of chroma if the data has chroma files.

    Those files hold NNLS chroma, so a model that learns from them must compute the same from audio.
    """
    if not data.match_features or features["kind"] != "chroma" or not _has_chroma_files(data):
        return features

    kept: Config = {key: features[key] for key in ("sample_rate", "hop", "tuning") if key in features}
    kept["bass"] = features.get("bass", False)
    return read_config("features/nnls") | kept


def _has_chroma_files(data: DataSettings) -> bool:
    sources = (path for folder in (data.root, *data.extra) for path in find_sources(Path(folder)))
    return any(is_chroma_file(path) for path in sources)


def _check_combination(settings: RunSettings, model: Hybrid, trains_hmm: bool) -> None:
    """Refuse settings that are each valid, but do not suit each other or the model."""
    joint = settings.joint
    has_language = settings.language.kind != "none"

    if has_language:
        # These raise if the transitions or the vocabulary cannot serve a language model.
        model.transitions.segmental()
        model.vocabulary.transposition(1)

    frontend_is_fixed = not list(model.frontend.parameters())
    if joint.epochs and not trains_hmm and frontend_is_fixed:
        raise UsageError(
            f"joint.criterion={joint.criterion} trains the front end, and this one is fixed; use joint.criterion=mmi"
        )

    emissions_need_gradients = not model.emissions.estimated and bool(list(model.emissions.parameters()))
    if emissions_need_gradients and not joint.epochs:
        raise UsageError("these emissions are learned by gradient alone; set joint.epochs above 0")

    _check_scarce_labels(settings, model, trains_hmm)

    if settings.init_from and not joint.epochs and not has_language and not settings.data.unlabelled:
        raise UsageError("init_from runs the joint stage alone; set joint.epochs above 0")

    if joint.bass_weight and "bass" not in model.frontend.head_sizes():
        raise UsageError("this front end predicts no bass; set joint.bass_weight=0")

    if settings.augment.transpose:
        first_group = next(iter(model.features.groups()))
        if first_group not in TRANSPOSABLE:
            raise UsageError("these features are not pitches, and cannot be transposed; set augment.transpose=0")


def _check_scarce_labels(settings: RunSettings, model: Hybrid, trains_hmm: bool) -> None:
    for name in (settings.sheets.aligner, settings.self_training.teacher):
        if name is not None:
            find_model(name)

    if settings.data.unlabelled and not (settings.self_training.epochs and trains_hmm):
        raise UsageError("data.unlabelled needs self_training.epochs above 0, and a criterion that trains the HMM")

    if settings.sheets.method == "sum" and not (model.transitions.has_one_state_a_chord and trains_hmm):
        raise UsageError("sheets.method=sum needs transitions with one state for each chord, and a criterion like mmi")
