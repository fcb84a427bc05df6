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

if TYPE_CHECKING:
    import torch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", default="bundled", metavar="MODEL", help="a model file, run folder or name")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--check", action="store_true", help="test the HMM, training and the bundled model instead")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or mps (default: auto)")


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
    from chordnet.training.self_test import self_test

    installation, outcomes = _installation(device), []
    if not as_json:
        print(", ".join(f"{name} {value}" for name, value in installation.items()), flush=True)
    for outcome in self_test(device):
        outcomes.append(outcome)
        if not as_json:
            verdict = "ok" if outcome.passed else "FAILED"
            print(f"{verdict:<7}{outcome.name}: {outcome.detail} ({outcome.seconds:.1f} s)", flush=True)
    if as_json:
        print(json.dumps({"installation": installation, "checks": [x._asdict() for x in outcomes]}, indent=2))
    return int(not all(outcome.passed for outcome in outcomes))


def run(options: argparse.Namespace) -> int:
    import yaml

    from chordnet import registry
    from chordnet.device import choose_device
    from chordnet.model.file import FORMAT_VERSION
    from chordnet.model.named import experiment_names, find_model

    device = choose_device(options.device)
    if options.check:
        return _check(device, options.json)
    model = find_model(options.model)
    described = {
        "model": options.model,
        "format_version": FORMAT_VERSION,
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "chords": len(model.vocabulary),
        **model.spec,
        "decoder": model.spec["decoder"] | {"scale": round(model.emission_scale, 4)},
        "language": model.second_pass and {"order": model.second_pass.model.order, **model.second_pass.describe()[0]},
        "training": json.loads(json.dumps(model.about), parse_float=lambda text: round(float(text), 4)),
        "installation": {
            **_installation(device),
            "experiments": experiment_names(),
            "parts": {group: registry.names(group) for group in registry.PARTS},
        },
    }
    text = yaml.safe_dump(described, sort_keys=False, default_flow_style=None, allow_unicode=True)
    print(json.dumps(described, indent=2) if options.json else text.rstrip())
    return 0
