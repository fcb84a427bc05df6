"""The model file. docs/formats.md describes it."""

from __future__ import annotations

import math
from pathlib import Path

import torch

from chordnet import __version__
from chordnet.errors import InputError
from chordnet.io.tensors import read_tensors, under_prefix, with_prefix, write_tensors
from chordnet.language.second_pass import SecondPass
from chordnet.model.hybrid import Hybrid

FORMAT_VERSION = 1
MODEL_NAME = "model.safetensors"


def save_model(model: Hybrid, path: Path) -> None:
    tensors = with_prefix("weights", model.state_dict())
    language = None
    if model.second_pass:
        language, arrays = model.second_pass.describe()
        tensors |= with_prefix("language", {name: torch.from_numpy(array) for name, array in arrays.items()})
    description = {
        "written_by": __version__,
        "spec": model.spec,
        "labels": model.vocabulary.labels,
        "calibration": model.calibration,
        "language": language,
        "about": model.about,
    }
    write_tensors(path, "model", FORMAT_VERSION, description, tensors)


def load_model(path: Path) -> Hybrid:
    header, tensors = read_tensors(path, "model", FORMAT_VERSION)
    try:
        with torch.random.fork_rng(devices=[]):  # building draws weights; the caller's generator stays put
            model = Hybrid(**header["spec"])
        if list(model.vocabulary.labels) != header["labels"]:
            raise ValueError("its labels are not its vocabulary's")
        model.load_state_dict(under_prefix("weights", tensors))
        model.calibration = {name: (float(a), float(b)) for name, (a, b) in header["calibration"].items()}
        weights_finite = all(tensor.isfinite().all() for tensor in model.state_dict().values())
        if not weights_finite or not all(math.isfinite(a + b) for a, b in model.calibration.values()):
            raise ValueError("it holds NaN or infinite values")
        model.about = dict(header["about"])
        if header["language"]:
            arrays = {name: tensor.numpy() for name, tensor in under_prefix("language", tensors).items()}
            model.second_pass = SecondPass.restore(model.vocabulary, header["language"], arrays)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path}: not a usable model: {' '.join(str(error).split())[:300]}") from None
    return model.eval()
