"""Describe a model and this installation.

chordnet info
chordnet info runs/mine --json
"""

from __future__ import annotations

import argparse
import json

from chordnet import __version__


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", default="bundled", metavar="MODEL", help="a model file, run folder or name")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(options: argparse.Namespace) -> int:
    import shutil

    import torch
    import yaml

    from chordnet import registry
    from chordnet.device import choose_device
    from chordnet.model.file import FORMAT_VERSION
    from chordnet.model.named import experiment_names, find_model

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
            "chordnet": __version__,
            "torch": str(torch.__version__),
            "device": str(choose_device()),
            "ffmpeg": shutil.which("ffmpeg") is not None,
            "experiments": experiment_names(),
            "parts": {group: registry.names(group) for group in registry.PARTS},
        },
    }
    text = yaml.safe_dump(described, sort_keys=False, default_flow_style=None, allow_unicode=True)
    print(json.dumps(described, indent=2) if options.json else text.rstrip())
    return 0
