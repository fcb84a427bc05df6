"""The model file. docs/reference/formats.md describes it."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any, TypeVar

import torch

from chordnet import __version__, registry
from chordnet.errors import InputError
from chordnet.io.tensors import under_prefix, with_prefix, write_tensors
from chordnet.language.second_pass import SecondPass
from chordnet.model.checkpoints import MODEL_NAME as MODEL_NAME
from chordnet.model.checkpoints import model_file_in, read_model_tensors
from chordnet.model.hybrid import REGISTERED_PARTS, Hybrid
from chordnet.model.provenance import read_chord_model_id

SECOND_BUNDLED = "bundled-2"  # what release 0.2 called bundled, of each kind of model
FORMAT_VERSION = 1
Network = TypeVar("Network", bound=torch.nn.Module)
_LONGEST_REASON = 300  # characters; torch lists every weight that does not fit


def describe_model(model: Hybrid) -> dict[str, Any]:
    """What a file's header says of a model, apart from its language model."""
    origins = {group: registry.origin(type(getattr(model, group))) for group in REGISTERED_PARTS}
    return {
        "written_by": __version__,
        "spec": model.spec,
        "labels": model.vocabulary.labels,
        "calibration": model.calibration,
        "language": None,
        "about": model.about,
        "origins": {group: origin for group, origin in origins.items() if origin},
    }


def save_model(model: Hybrid, path: str | os.PathLike[str]) -> None:
    """Write a model file, which ``chordnet.load`` opens."""
    description = describe_model(model)
    tensors = with_prefix("weights", model.state_dict())
    if model.second_pass:
        description["language"], arrays = model.second_pass.describe()
        tensors |= with_prefix("language", {name: torch.from_numpy(array) for name, array in arrays.items()})

    write_tensors(Path(path), "model", FORMAT_VERSION, description, tensors)


def _require_parts(header: dict[str, Any]) -> None:
    """Name the package that a missing part came from. Nothing that the file names is imported."""
    for group, origin in header.get("origins", {}).items():
        kind = header["spec"][group]["kind"]
        if kind not in registry.names(group) or registry.origin(registry.lookup(group, kind)) is None:
            raise ValueError(
                f"its {group} {kind!r} comes from {origin!r}, which is not installed. "
                "Install that package, or register the part before loading the model"
            )


def _require_finite(model: Hybrid) -> None:
    weights_are_finite = all(tensor.isfinite().all() for tensor in model.state_dict().values())
    calibration_is_finite = all(math.isfinite(slope + offset) for slope, offset in model.calibration.values())
    if not weights_are_finite or not calibration_is_finite:
        raise ValueError("it holds NaN or infinite values")


def _restore_model(header: dict[str, Any], tensors: dict[str, torch.Tensor]) -> Hybrid:
    """Build the model that a file describes. A damaged file raises whichever built-in error it runs into."""
    _require_parts(header)
    with torch.random.fork_rng(devices=[]):  # building draws weights; the caller's generator stays put
        model = Hybrid(**header["spec"])
    labels = list(model.vocabulary.labels)
    if labels != header.get("labels", labels):
        raise ValueError("its labels are not its vocabulary's")

    model.load_state_dict(under_prefix("weights", tensors))
    model.calibration = {name: (float(slope), float(offset)) for name, (slope, offset) in header["calibration"].items()}
    _require_finite(model)

    model.about = dict(header["about"])
    if header["language"]:
        arrays = {name: tensor.numpy() for name, tensor in under_prefix("language", tensors).items()}
        model.second_pass = SecondPass.restore(model.vocabulary, header["language"], arrays)
    return model


def _unusable(path: Path, kind: str, error: Exception) -> InputError:
    """Make the error for a file that cannot be loaded, with the reason on one line."""
    reason = " ".join(str(error).split())
    return InputError(f"{path}: not a usable {kind}: {reason[:_LONGEST_REASON]}")


def load_model(path: Path) -> Hybrid:
    """Read a model file or a run's resume state, and return the model on the CPU in evaluation mode.

    An unusable file raises ``InputError``.
    """
    header, tensors = read_model_tensors(path, "model", FORMAT_VERSION)
    try:
        model = _restore_model(header, tensors)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise _unusable(path, "model", error) from None
    return model.eval()


def describe_network(network: Any) -> dict[str, Any]:
    """What a file's header says of a network other than a chord model.

    The network must have a ``spec``, which holds its constructor's keywords, and an ``about``. Its ``learnt_from``
    is stored too, if it has one.
    """
    description = {"written_by": __version__, "spec": network.spec, "about": network.about}
    learnt_from = getattr(network, "learnt_from", None)
    if learnt_from is not None:
        description["learnt_from"] = learnt_from._asdict()
    return description


def save_network(network: Any, kind: str, path: Path) -> None:
    """Write a network other than a chord model as a file of the given ``kind``, such as ``rhythm model``."""
    write_tensors(path, kind, FORMAT_VERSION, describe_network(network), with_prefix("weights", network.state_dict()))


def load_network(factory: type[Network], kind: str, path: Path) -> Network:
    """Read a file that ``save_network`` wrote, and return an instance of ``factory`` in evaluation mode."""
    header, tensors = read_model_tensors(path, kind, FORMAT_VERSION)
    try:
        with torch.random.fork_rng(devices=[]):
            network = registry.construct(kind, factory, header["spec"])
        network.load_state_dict(under_prefix("weights", tensors))
        network.about = dict(header["about"])
        network.learnt_from = read_chord_model_id(header.get("learnt_from"))
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise _unusable(path, kind, error) from None
    return network.eval()


def network_file(path_or_name: str | os.PathLike[str] | None, bundled: Path) -> Path:
    """The file of a network that is given as a file, a run folder or a name.

    None and the name ``bundled`` give the file ``bundled``, and ``bundled-2`` gives that of release 0.2 beside it.
    """
    if path_or_name is None or path_or_name == "bundled":
        return bundled
    if path_or_name == SECOND_BUNDLED:
        return bundled.with_stem(f"{bundled.stem}-2")

    path = Path(path_or_name)
    return model_file_in(path) if path.is_dir() else path
