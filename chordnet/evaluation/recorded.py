"""The songs that a run recorded: those of one of its sets, and those that it was trained on."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chordnet.data.splits import PARTS
from chordnet.errors import InputError, UsageError, one_of, warn
from chordnet.io.files import HASH_DIGITS, content_hash, default_folder
from chordnet.io.songs import Song, find_songs

_MOST_NAMED = 5


class RecordedRun(NamedTuple):
    """A run's ``folder``, with the ``data`` section of its config, its split.json, and the model that it began from."""

    folder: Path
    data: dict[str, Any]
    split: dict[str, Any]
    init_from: str | None

    @property
    def cache_folder(self) -> Path:
        """Where the run kept its features and its synthetic clips."""
        return Path(self.data["cache"]) if self.data["cache"] else default_folder()

    @property
    def roots(self) -> dict[str, Path]:
        """Each folder of songs, by what the names of its songs begin with in split.json."""
        from chordnet.data.rendered import synthetic_folder

        data = self.data
        if data["kind"] == "synthetic":
            return {"": synthetic_folder(self.cache_folder, data["clips"], data["seconds"])}
        extra = {f"extra{number}/": Path(folder) for number, folder in enumerate(data["extra"])}
        return {"": Path(data["root"]), **extra}


def recorded_run(model: Any) -> RecordedRun | None:
    """The run that ``model`` is the folder of, or a file in. Anything else gives None."""
    if not isinstance(model, str | os.PathLike) or not Path(model).exists():
        return None

    path = Path(model)
    folder = path if path.is_dir() else path.parent
    if folder.name == "checkpoints":
        folder = folder.parent
    if not ((folder / "run.json").exists() and (folder / "split.json").exists()):
        return None

    try:
        config = json.loads((folder / "run.json").read_text(encoding="utf-8"))["config"]
        split = json.loads((folder / "split.json").read_text(encoding="utf-8"))
        return RecordedRun(folder, config["data"], split, config["init_from"])
    except (ValueError, KeyError) as error:
        raise InputError(f"{folder}: its run.json or split.json is damaged ({error})") from None


def _run_with_the_split(models: Sequence[Any], part: str) -> RecordedRun:
    runs = [run for run in map(recorded_run, models) if run]
    if not runs:
        raise UsageError("a split is read from a run, so give one as a model. In cross-validation, give a fold")

    first, *others = runs
    for other in others:
        if other.split[part] != first.split[part]:
            warn(f"{other.folder} recorded other {part} songs than {first.folder}. Those of the latter are used")
    if not first.split[part]:
        raise InputError(f"{first.folder} recorded no {part} songs")
    return first


def songs_of_split(models: Sequence[Any], part: str, root: Path | None, labels: Path | None) -> list[Song]:
    """The songs that the first run among ``models`` recorded as its ``part``: train, valid or test.

    ``root`` and ``labels`` replace the run's own ``data.root`` and ``data.labels``, for data that has been moved.
    """
    from chordnet.data.rendered import audible

    run = _run_with_the_split(models, one_of("split", part, PARTS))
    wanted = set(run.split[part])
    own_labels = run.data.get("labels")
    labels = labels or (Path(own_labels) if own_labels else None)

    songs = {}
    for prefix, folder in (run.roots | ({"": root} if root else {})).items():
        if prefix and not any(name.startswith(prefix) for name in wanted):
            continue
        if not folder.is_dir():
            raise InputError(f"the songs of {run.folder} were in {folder}, which is gone. Give a reference folder")

        for song in find_songs(folder, labels=None if prefix else labels, or_midi=True, most_must_pair=False):
            if prefix + song.name in wanted:
                songs[prefix + song.name] = audible(song, run.cache_folder)._replace(name=prefix + song.name)

    if missing := sorted(wanted - songs.keys()):
        raise InputError(f"{len(missing)} of the {part} songs of {run.folder} cannot be found, such as {missing[0]}")
    return [songs[name] for name in sorted(songs)]


def _with_ancestors(model: Any) -> Iterator[RecordedRun]:
    """The run of ``model``, then the one that it was fine-tuned from, and so on."""
    seen = set()
    while (run := recorded_run(model)) and run.folder.resolve() not in seen:
        seen.add(run.folder.resolve())
        yield run
        model = run.init_from


def _trained_on(run: RecordedRun, songs: Sequence[Song]) -> list[str]:
    """A song is known by its content. An earlier release did not record that, so there it is known by its path."""
    if "train_hashes" in run.split:
        hashes = set(run.split["train_hashes"])
        return [song.name for song in songs if content_hash(song.source)[:HASH_DIGITS] in hashes]

    stems = set()
    for prefix, root in run.roots.items():
        stems |= {root.resolve() / name.removeprefix(prefix) for name in run.split["train"] if name.startswith(prefix)}
    return [song.name for song in songs if song.source.parent.resolve() / song.source.stem in stems]


def warn_of_training_songs(model: Any, songs: Sequence[Song]) -> None:
    """Warn if the run that ``model`` comes from was trained on any of ``songs``."""
    known = sorted({name for run in _with_ancestors(model) for name in _trained_on(run, songs)})
    if not known:
        return

    names = ", ".join(known[:_MOST_NAMED]) + (", ..." if len(known) > _MOST_NAMED else "")
    warn(
        f"{model} was trained on {len(known)} of these {len(songs)} songs ({names}). Its scores are too high, and no "
        "comparison with it holds. --split test scores the songs that it has never heard"
    )
