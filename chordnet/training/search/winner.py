"""The winner of a sweep or grid: a copy of its run's files, and the overrides that train it again."""

from __future__ import annotations

import json
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from chordnet.errors import UsageError
from chordnet.io.files import write_file
from chordnet.model.file import MODEL_NAME
from chordnet.training.config import Config, compose_config, flatten
from chordnet.training.overrides import key_of, quote_paths
from chordnet.training.run_folder import as_begun, read_record
from chordnet.training.song_scores import SONG_SCORES_NAME

_RUN_FILES = ("config.yaml", "run.json", "split.json", SONG_SCORES_NAME, MODEL_NAME, "metrics.json")

# A word of these characters is the same to a shell that reads it and to one that gets it from $(cat best.txt).
_PLAIN_WORD = re.compile(r"[\w@%+=:,./\[\]-]+")


def require_no_run_in(folder: Path) -> None:
    """Refuse the folder of a single run, whose files the winner's would replace."""
    has_run_files = any((folder / name).exists() for name in _RUN_FILES)
    if has_run_files and not (folder / "ranking.txt").exists():
        raise UsageError(f"{folder} holds a run, whose files the winner's would replace. Choose another run_dir")


def keep_winner(folder: Path, run: Path, overrides: Sequence[str]) -> None:
    """Copy the files of the winning ``run`` to the search's ``folder``, and write best.txt from its ``overrides``."""
    for name in _RUN_FILES:
        if (run / name).exists():
            write_file(folder / name, (run / name).read_bytes())
        else:
            (folder / name).unlink(missing_ok=True)  # it would be an earlier winner's

    # A worker with a disk of its own may have trained the winner.
    record = read_record(run / "run.json")
    words = retraining_overrides(overrides, record["config"] if record else None)
    write_file(folder / "best.txt", " ".join(map(_for_shell, words)) + "\n")


def retraining_overrides(overrides: Sequence[str], recorded: Config | None) -> list[str]:
    """Return the overrides with which ``chordnet train`` trains a run again in another folder, as a user types them.

    Args:
        overrides: Those that the run was given, with their paths quoted.
        recorded: The config in its run.json, if that is at hand.
    """
    kept = [override for override in overrides if not _is_about_the_job(override)]
    if recorded is None:
        return [_without_needless_quotes(override) for override in kept]

    # A search that an earlier release began has that release's defaults, which must now be asked for.
    composed = compose_config(kept)
    today = dict(flatten(composed))
    as_then = {key: value for key, value in flatten(as_begun(composed, recorded)) if today.get(key) != value}
    kept = [override for override in kept if key_of(override) not in as_then]
    kept += [f"{key}={json.dumps(value)}" for key, value in as_then.items()]

    values = dict(flatten(recorded))
    return [_as_typed(override, values.get(key_of(override))) for override in kept]


def _is_about_the_job(override: str) -> bool:
    """The run's folder and Hydra's launcher are no part of what it trains. The search path for configs is."""
    key = key_of(override)
    return key == "run_dir" or (key.startswith(("hydra.", "hydra/")) and key != "hydra.searchpath")


def _as_typed(override: str, recorded_value: Any) -> str:
    """A path is given as the run recorded it, which for ``data.root`` holds from any working directory."""
    if isinstance(recorded_value, str):
        bare = f"{key_of(override)}={recorded_value}"
        train_quotes_it = quote_paths([bare])[-1] != bare
        if train_quotes_it:
            return bare
    return _without_needless_quotes(override)


def _without_needless_quotes(override: str) -> str:
    """Turn ``key=['a', 'b']`` into ``key=[a,b]``, if Hydra reads the two alike."""
    bare = re.sub("['\"]", "", override).replace(", ", ",")
    try:
        before, after = OverridesParser.create().parse_overrides([override, bare])
    except HydraException:
        return override
    return bare if not after.is_sweep_override() and before.value() == after.value() else override


def _for_shell(word: str) -> str:
    return word if _PLAIN_WORD.fullmatch(word) else shlex.quote(word)
