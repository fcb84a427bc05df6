"""From a composed config to checked settings and the model that a run starts with."""

from __future__ import annotations

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any

import torch

from chordnet import registry
from chordnet.data.augment import TRANSPOSABLE
from chordnet.errors import UsageError, import_extra
from chordnet.io.chroma import is_chroma_file
from chordnet.io.songs import find_sources
from chordnet.model.decoder import Decoder
from chordnet.model.hybrid import PARTS, Hybrid
from chordnet.model.named import find_model, read_config
from chordnet.model.rhythm import RhythmModel, find_rhythm_model
from chordnet.training.config import Config
from chordnet.training.settings import DataSettings, RunSettings, parse


def _for_fine_tuning(path_or_name: str, decoder: Config) -> Hybrid:
    model = find_model(path_or_name)
    earlier, model.decoder = model.decoder, registry.construct("decoder", Decoder, model.spec["decoder"] | decoder)
    if model.decoder.sharpness != earlier.sharpness:  # its corrections are of another kind of confidence
        model.calibration = {}
    if "scale" in decoder:  # it takes the place of the learned one, and stays as it is given
        model.log_scale.requires_grad_(False).fill_(math.log(model.decoder.scale))
    return model


def _matching_chroma_files(features: Config, data: DataSettings) -> Config:
    """Chroma files hold NNLS chroma. A model that learns from them must compute that from audio, and no other kind."""
    if not data.match_features or features["kind"] != "chroma":
        return features
    if not any(is_chroma_file(path) for folder in (data.root, *data.extra) for path in find_sources(Path(folder))):
        return features
    kept = {key: features[key] for key in ("sample_rate", "hop", "tuning") if key in features}
    return read_config("features/nnls") | kept | {"bass": features.get("bass", False)}


def _check_combination(settings: RunSettings, model: Hybrid, trains_hmm: bool) -> None:
    joint, emissions = settings.joint, model.emissions
    if settings.language.kind != "none":
        model.transitions.segmental()
        model.vocabulary.transposition(1)
    if joint.epochs and not trains_hmm and not list(model.frontend.parameters()):
        raise UsageError(
            f"joint.criterion={joint.criterion} trains the front end, and this one is fixed; use joint.criterion=mmi"
        )
    if not emissions.estimated and list(emissions.parameters()) and not joint.epochs:
        raise UsageError("these emissions are learned by gradient alone; set joint.epochs above 0")
    if settings.init_from and not (joint.epochs or settings.language.kind != "none"):
        raise UsageError("init_from runs the joint stage alone; set joint.epochs above 0")
    if joint.bass_weight and "bass" not in model.frontend.head_sizes():
        raise UsageError("this front end predicts no bass; set joint.bass_weight=0")
    if settings.augment.transpose and next(iter(model.features.groups())) not in TRANSPOSABLE:
        raise UsageError("these features are not pitches, and cannot be transposed; set augment.transpose=0")


def _chord_model(config: Config, settings: RunSettings) -> tuple[Hybrid, Config]:
    """The model, and the parts of the config that it fills in."""
    if settings.init_from:
        model = _for_fine_tuning(settings.init_from, config["decoder"])
    else:
        parts = {part: config[part] for part in PARTS}
        parts["features"] = _matching_chroma_files(config["features"], settings.data)
        model = Hybrid(**parts)
    criterion, options = registry.build("criterion", settings.criterion | {"kind": settings.joint.criterion})
    _check_combination(settings, model, criterion.trains_hmm)
    del options["kind"]
    return model, model.spec | {"criterion": options}


def _rhythm_model(config: Config, settings: RunSettings) -> tuple[RhythmModel, Config]:
    if settings.init_from and settings.rhythm.network:
        raise UsageError("with init_from the network comes from its file, so rhythm.network would have no effect")
    if settings.init_from:
        model = find_rhythm_model(settings.init_from)
    else:
        model = registry.construct("rhythm.network", RhythmModel, settings.rhythm.network)
    return model, {"rhythm": config["rhythm"] | {"network": model.spec}}


def prepare(config: Config) -> tuple[RunSettings, Any, Config]:
    """Check a config before any work. Returns its settings, the initial model, and the config in full.

    The model is a ``Hybrid`` or, if ``rhythm.epochs`` is above 0, a ``RhythmModel``.
    """
    settings = parse(RunSettings, {key: value for key, value in config.items() if key not in PARTS})
    if settings.data.kind == "folder":
        for folder in (settings.data.root, *settings.data.extra):
            if not folder or not Path(folder).is_dir():
                raise UsageError(f"there is no data folder {folder!r}")
    if settings.trainer.tensorboard:
        import_extra("tensorboard", "tensorboard")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        model, filled = _rhythm_model(config, settings) if settings.rhythm.epochs else _chord_model(config, settings)
    full = copy.deepcopy(config) | filled | {"augment": dataclasses.asdict(settings.augment)}
    for section, key in (("data", "root"), ("language", "arpa")):
        if full[section].get(key):
            full[section][key] = str(Path(full[section][key]).resolve())
    return settings, model, full
