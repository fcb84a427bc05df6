"""Describe a model and this installation.

chordnet info
chordnet info runs/mine --json
chordnet info --check --device cuda
"""

from __future__ import annotations

import argparse
import json
import platform
import shutil
from typing import TYPE_CHECKING, Any

from chordnet import __version__
from chordnet.cli.common import add_device
from chordnet.model.terms import terms_of

if TYPE_CHECKING:
    import torch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``chordnet info``."""
    parser.add_argument(
        "model", nargs="?", default="bundled", metavar="MODEL", help="a file, run folder, address or name"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--check", action="store_true", help="test the installation instead, and time training")
    add_device(parser)


def _installation(device: torch.device) -> dict[str, Any]:
    import torch

    from chordnet.device import describe_device

    return {
        "chordnet": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "torch": str(torch.__version__),
        "device": describe_device(device),
        "ffmpeg": shutil.which("ffmpeg") is not None,
    }


def _check(device: torch.device, as_json: bool) -> int:
    """Run the self-test. As text, each check is printed as soon as it is done."""
    from chordnet.training.self_test import self_test

    installation = _installation(device)
    if not as_json:
        print(", ".join(f"{name} {value}" for name, value in installation.items()), flush=True)

    outcomes = []
    for outcome in self_test(device):
        outcomes.append(outcome)
        if not as_json:
            verdict = "ok" if outcome.passed else "FAILED"
            print(f"{verdict:<7}{outcome.name}: {outcome.detail} ({outcome.seconds:.1f} s)", flush=True)

    if as_json:
        checks = [outcome._asdict() for outcome in outcomes]
        print(json.dumps({"installation": installation, "checks": checks}, indent=2))
    return 0 if all(outcome.passed for outcome in outcomes) else 1


def _with_rounded_floats(document: Any) -> Any:
    """A copy of nested lists and dictionaries, in which every float has at most four decimals."""
    return json.loads(json.dumps(document), parse_float=lambda text: round(float(text), 4))


def _training(about: dict[str, Any]) -> dict[str, Any]:
    return _with_rounded_floats({key: value for key, value in about.items() if key not in ("licence", "data")})


def _export_description(name: str) -> dict[str, Any]:
    from chordnet.inference.exported import load_export

    export = load_export(name)
    stored = export.description
    about = stored.get("about", {})
    return {
        "model": name,
        "format_version": stored["format_version"],
        **terms_of(about),
        "chords": len(export.vocabulary),
        "detail": export.detail,
        **stored["spec"],
        "training": _training(about),
    }


def _description(name: str, device: torch.device) -> dict[str, Any]:
    from chordnet import registry
    from chordnet.model.file import FORMAT_VERSION
    from chordnet.model.named import experiment_names, find_model
    from chordnet.model.provenance import frontend_fingerprint

    model = find_model(name)
    language = None
    if model.second_pass:
        settings, _ = model.second_pass.describe()
        language = {"order": model.second_pass.model.order, **settings}

    return {
        "model": name,
        "format_version": FORMAT_VERSION,
        **terms_of(model.about),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "frontend_fingerprint": frontend_fingerprint(model),
        "chords": len(model.vocabulary),
        **model.spec,
        "decoder": model.spec["decoder"] | {"scale": round(model.emission_scale, 4)},
        "language": language,
        "training": _training(model.about),
        "installation": {
            **_installation(device),
            "experiments": experiment_names(),
            "parts": {group: registry.names(group) for group in registry.PARTS},
        },
    }


def run(options: argparse.Namespace) -> int:
    """Print the description, or run the self-test. The exit status is 1 if one of its checks fails."""
    import yaml

    from chordnet.inference.exported import is_export

    if is_export(options.model) and not options.check:
        description = _export_description(options.model)
    else:
        from chordnet.device import choose_device

        device = choose_device(options.device)
        if options.check:
            return _check(device, options.json)
        description = _description(options.model, device)

    if options.json:
        print(json.dumps(description, indent=2))
    else:
        print(yaml.safe_dump(description, sort_keys=False, default_flow_style=None, allow_unicode=True).rstrip())
    return 0
