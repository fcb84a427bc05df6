"""Training runs that are resumed, and reused only while their settings and data stay the same."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from chordnet.model.file import MODEL_NAME, network_file
from chordnet.model.form import BUNDLED_FORM
from chordnet.model.named import BUNDLED
from chordnet.model.rhythm import BUNDLED_RHYTHM
from chordnet.training.config import compose_config, flatten
from chordnet.training.kinds import CHORD, FORM, RHYTHM, kind_of
from chordnet.training.overrides import quote_paths
from chordnet.training.preparation import run_settings
from scripts.shared.commands import run_chordnet
from scripts.shared.reuse import content_key, require_same_inputs

_BUNDLED_NETWORKS = {RHYTHM: BUNDLED_RHYTHM, FORM: BUNDLED_FORM}


def model_file(model: Path | str) -> Path:
    """Return the file of a chord model that is given as a run folder, a file or the name of a bundled model."""
    path = Path(model)
    if (path / MODEL_NAME).exists():
        return path / MODEL_NAME
    return path if path.is_file() else BUNDLED.with_stem(str(model))


def _inputs_of(overrides: Sequence[str]) -> dict[str, object]:
    """The overrides, the config that they give, and the content of the data and models that the run reads."""
    config = compose_config(quote_paths(overrides))
    inputs: dict[str, object] = {"the overrides": overrides, **dict(flatten(config))}
    del inputs["run_dir"]  # its default has the time in it

    data = config["data"]
    folders = [folder for folder in (data.get("root"), *data.get("extra", ()), *data["unlabelled"]) if folder]
    inputs["the songs or labels"] = content_key(*map(Path, folders))

    kind = kind_of(config)
    upstream = run_settings(config).upstream
    if kind is not CHORD:
        inputs["the chord model whose chroma it reads"] = content_key(model_file(upstream.chord_model))
    if kind is FORM:
        inputs["the model that finds its bars"] = content_key(network_file(upstream.rhythm_model, BUNDLED_RHYTHM))

    if start := config["init_from"]:
        file = model_file(start) if kind is CHORD else network_file(start, _BUNDLED_NETWORKS[kind])
        inputs["the starting model"] = content_key(file)
    return inputs


def trained(folder: Path, *overrides: str) -> Path:
    """Train into ``folder``, unless that is done, and return it. The test songs are not scored.

    The script stops if the folder holds a run with other settings, other data or another starting model.
    """
    require_same_inputs(folder, _inputs_of(overrides))
    if not (folder / "metrics.json").exists():
        run_chordnet("train", *overrides, "trainer.test=false", "trainer.report=false", f"run_dir={folder}")
    return folder


def extra_data(weights: Mapping[Path, float]) -> tuple[str, str]:
    """Return the overrides that add folders to a run. A weight says how often its folder is heard in an epoch."""
    folders = ",".join(f"'{folder}'" for folder in weights)
    return f"data.extra=[{folders}]", f"data.extra_weights={list(weights.values())}"
