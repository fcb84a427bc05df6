"""Keeps old import paths working: one table of what has moved or been renamed, and the import hook that reads it."""

from __future__ import annotations

import importlib.util
import pkgutil
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# Old name -> new name, both below ``chordnet``: a module, ``module:name`` or ``module:Class.member``.
# A moved module brings all its names along, except for those that have a row of their own.
ALIASES = {
    "data.corpus": "data.tracks",
    "data.synth": "synth",
    "features.beats:TRACKER_RATE": "inference.compat:TRACKER_RATE",
    "features.beats:track_beats": "inference.compat:track_beats",
    "features.extractor:Extractor.from_file": "inference.inputs:read_frames",
    "features.spectra": "features.transforms",
    "features.spectral": "features.nnls",
    "features.spectral:SemitoneFeatures": "features.semitones:SemitoneFeatures",
    "hmm.structure:Stage": "hmm.structure:Edges",
    "io.corpus": "io.songs",
    "io.labels:read_chord_sequence": "io.sheets:read_chord_sequence",
    "io.labels:read_progression": "io.sheets:read_progression",
    "io.results:as_chart": "io.chart:as_chart",
    "io.results:as_midi": "io.midi_result:as_midi",
    "model.alignment": "inference.alignment",
    "model.beat_decoding": "inference.bars",
    "model.beat_decoding:beat_groups": "inference.compat:beat_groups",
    "model.beat_decoding:best_path": "inference.compat:best_path",
    "model.beat_decoding:by_beat": "inference.compat:by_beat",
    "model.decoding": "inference.paths",
    "model.decoding:Analysis": "inference.analysis:Analysis",
    "model.decoding:ROOT_POSITION_BONUS": "inference.segments:ROOT_POSITION_BONUS",
    "model.decoding:chord_posteriors": "inference.compat:chord_posteriors",
    "model.decoding:decode": "inference.compat:decode",
    "model.decoding:steady_path": "inference.compat:steady_path",
    "model.export": "export",
    "model.hybrid:Hybrid.hush": "inference.scoring:force_silence",
    "model.hybrid:Hybrid.in_blocks": "inference.compat:in_blocks",
    "model.hybrid:Hybrid.pool_repeats": "inference.scoring:pool_repeats",
    "model.onnx_decoder": "export.onnx_decoder",
    "model.parts": "registry",
    "model.parts:KINDS": "registry:PARTS",
    "model.recognizer": "inference.recognizer",
    "model.repeats": "inference.repeats",
    "training.config:prepare": "training.preparation:prepare",
    "training.config:quote_paths": "training.overrides:quote_paths",
    "training.datasets:load_corpus": "training.compat:load_corpus",
    "training.distributed:ProcessGroup.by_leader": "training.distributed:ProcessGroup.on_rank_zero",
    "training.distributed:ProcessGroup.leads": "training.distributed:ProcessGroup.is_rank_zero",
    "training.distributed:Team": "training.distributed:ProcessGroup",
    "training.grid": "training.search.grid",
    "training.grid:Ranked": "training.search.ranking:Ranked",
    "training.grid:ranking": "training.search.ranking:ranking",
    "training.job:Job.team": "training.job:Job.group",
    "training.loop:Interrupted": "errors:Interrupted",
    "training.loop:gradient_step": "training.step:gradient_step",
    "training.objectives": "training.compat",
    "training.stages:Job": "training.job:Job",
    "training.sweep": "training.search.sweep",
    "training.sweep:read_space": "training.search.space:read_space",
}


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"chordnet.{name}")


class _Member:
    """A class's old member. It is looked up on first use, since it may now be a function of a later package."""

    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        _, renamed, member = self.target.partition(":")[2].partition(".")
        return getattr(instance, member) if renamed else _resolve(self.target).__get__(instance, owner)


def _rows(module: str) -> dict[str, str]:
    return {old.partition(":")[2]: new for old, new in ALIASES.items() if old.startswith(f"{module}:")}


def _moved_to(module: str) -> str | None:
    for old, new in ALIASES.items():
        if module == old or module.startswith(f"{old}."):
            return new + module.removeprefix(old)
    return None


def _add_old_names(module: ModuleType, moved: ModuleType | None) -> None:
    rows = _rows(module.__name__.removeprefix("chordnet."))
    for name, target in rows.items():
        owner, dot, member = name.partition(".")
        if dot:
            setattr(getattr(module, owner), member, _Member(target))

    def old_name(name: str) -> Any:
        if name in rows:
            return _resolve(rows[name])
        if moved is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        if name == "__all__":
            return [public for public in (*vars(moved), *rows) if not public.startswith("_")]
        return getattr(moved, name)

    vars(module)["__getattr__"] = old_name


class _MovedLoader(Loader):
    def __init__(self, target: str) -> None:
        self.target = target

    def exec_module(self, module: ModuleType) -> None:
        _add_old_names(module, importlib.import_module(self.target))


class _RenamedLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module, None)


class _Finder(MetaPathFinder):
    def find_spec(self, fullname: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, module = fullname.partition(".")
        if package != "chordnet":
            return None
        if new := _moved_to(module):
            found = importlib.util.find_spec(f"chordnet.{new}")
            is_package = bool(found and found.submodule_search_locations)
            return found and ModuleSpec(fullname, _MovedLoader(found.name), is_package=is_package)
        spec = PathFinder.find_spec(fullname, path) if _rows(module) else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _RenamedLoader(fullname, spec.loader.path)
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
