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
    "features.tuning:STANDARD_TUNING": "theory.tuning:STANDARD_TUNING",
    "hmm.structure:Stage": "hmm.structure:Edges",
    "hmm.trellis:Settings": "hmm.trellis:TrellisOptions",
    "inference.alignment": "inference.align.alignment",
    "inference.bars": "inference.form.bars",
    "inference.bars:Costs": "inference.form.bars:ChangeCosts",
    "inference.beats": "inference.form.beats",
    "inference.beats:Weights": "inference.form.beats:BeatCosts",
    "inference.durations": "inference.align.durations",
    "inference.harmony": "inference.form.harmony",
    "inference.inputs:Loaded": "inference.inputs:DecodedInput",
    "inference.keys": "inference.form.keys",
    "inference.live": "inference.streaming.live",
    "inference.matching": "inference.align.matching",
    "inference.matching:evidence_of": "inference.compat:evidence_of",
    "inference.pipeline": "inference.compat",
    "inference.sections": "inference.form.sections",
    "inference.sections:Weights": "inference.form.sections:SectionCosts",
    "inference.segments:Steps": "inference.segments:ChordPath",
    "inference.sheet_graph": "inference.align.sheet_graph",
    "inference.stream": "inference.streaming.stream",
    "io.audio": "io.sound.audio",
    "io.bars": "io.output.bars",
    "io.beat_columns": "io.tabular.beat_columns",
    "io.capture": "io.sound.capture",
    "io.chart": "io.output.chart",
    "io.chatter": "io.sound.decoder_messages",
    "io.columns": "io.tabular.columns",
    "io.containers": "io.sound.containers",
    "io.corpus": "io.songs",
    "io.json_rows": "io.tabular.json_rows",
    "io.label_columns": "io.tabular.label_columns",
    "io.labels:read_chord_sequence": "io.sheets:read_chord_sequence",
    "io.labels:read_progression": "io.sheets:read_progression",
    "io.midi_result": "io.output.midi",
    "io.mixing": "io.sound.mixing",
    "io.mixing:pour": "io.sound.mixing:feed_sinks",
    "io.musicxml": "io.output.musicxml",
    "io.pcm": "io.sound.pcm",
    "io.player": "io.output.player",
    "io.recording": "io.sound.recording",
    "io.resampler": "io.sound.resampler",
    "io.results": "io.output.results",
    "io.results:as_chart": "io.output.chart:as_chart",
    "io.results:as_midi": "io.output.midi:as_midi",
    "io.sheet_lines": "io.songbook.lines",
    "io.sheet_markup": "io.songbook.markup",
    "io.sheet_musicxml": "io.songbook.musicxml",
    "io.sheet_text": "io.songbook.text",
    "io.table_dialects": "io.tabular.dialects",
    "io.tables": "io.tabular.tables",
    "io.time_units": "io.tabular.time_units",
    "model.alignment": "inference.align.alignment",
    "model.beat_decoding": "inference.form.bars",
    "model.beat_decoding:beat_groups": "inference.compat:beat_groups",
    "model.beat_decoding:best_path": "inference.compat:best_path",
    "model.beat_decoding:by_beat": "inference.compat:by_beat",
    "model.decoding": "inference.paths",
    "model.decoding:Analysis": "inference.analysis:Analysis",
    "model.decoding:ROOT_POSITION_BONUS": "inference.segments:ROOT_POSITION_BONUS",
    "model.decoding:chord_posteriors": "inference.compat:chord_posteriors",
    "model.decoding:decode": "inference.compat:decode",
    "model.decoding:steady_path": "inference.compat:steady_path",
    "model.equivariant": "model.convolutional",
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
    "training.entry:sweep": "training.search.entry:sweep",
    "training.grid": "training.search.grid",
    "training.grid:Ranked": "training.search.ranking:Ranked",
    "training.grid:ranking": "training.search.ranking:ranking",
    "training.job:Job.team": "training.job:Job.group",
    "training.loop:Interrupted": "errors:Interrupted",
    "training.loop:gradient_step": "training.step:gradient_step",
    "training.objectives": "training.compat",
    "training.run_folder:Progress": "training.state:Progress",
    "training.run_folder:State": "training.state:State",
    "training.run_folder:STATE_VERSION": "model.checkpoints:STATE_VERSION",
    "training.settings:Data": "training.settings:DataSettings",
    "training.settings:Epochs": "training.settings:EpochLimits",
    "training.settings:Estimate": "training.settings:HmmSettings",
    "training.settings:Joint": "training.settings:JointSettings",
    "training.settings:Language": "training.settings:LanguageSettings",
    "training.settings:Loop": "training.settings:TrainerSettings",
    "training.settings:Pretrain": "training.settings:PretrainSettings",
    "training.settings:Rhythm": "training.settings:RhythmSettings",
    "training.settings:Settings": "training.settings:RunSettings",
    "training.stages:Job": "training.job:Job",
    "training.sweep": "training.search.sweep",
    "training.sweep:read_space": "training.search.space:read_space",
}


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"chordnet.{name}")


class _OldMember:
    """A class's old member. It is looked up on first use, since it may now be a function of a later package."""

    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: object, owner: type) -> Any:
        name = self.target.partition(":")[2]
        if "." in name:
            member = name.partition(".")[2]
            return getattr(owner, member, self) if instance is None else getattr(instance, member)

        function = _resolve(self.target)
        return function.__get__(instance, owner)


def _renamed_in(module: str) -> dict[str, str]:
    """The old names of ``module`` that have a row of their own, each with its target."""
    return {old.partition(":")[2]: new for old, new in ALIASES.items() if old.startswith(f"{module}:")}


def _moved_out_of(package: str) -> set[str]:
    """The modules that ``package`` once held."""
    modules = [old.rpartition(".") for old in ALIASES if ":" not in old]
    return {name for parent, _, name in modules if parent == package}


def _moved_to(module: str) -> str | None:
    for old, new in ALIASES.items():
        if module == old or module.startswith(f"{old}."):
            return new + module.removeprefix(old)
    return None


def _add_old_names(module: ModuleType, moved: ModuleType | None) -> None:
    """Let ``module`` answer to its old names. ``moved`` is the module that has taken its place, if there is one."""
    own_name = module.__name__.removeprefix("chordnet.")
    renamed = _renamed_in(own_name)
    old_submodules = _moved_out_of(own_name)

    def old_name(name: str) -> Any:
        if name in renamed:
            return _resolve(renamed[name])
        if name in old_submodules:
            return importlib.import_module(f"{module.__name__}.{name}")
        if moved is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        if name == "__all__":
            return [public for public in (*vars(moved), *renamed) if not public.startswith("_")]
        return getattr(moved, name)

    vars(module)["__getattr__"] = old_name

    for name, target in renamed.items():
        owner, _, member = name.partition(".")
        if member:
            setattr(getattr(module, owner), member, _OldMember(target))


class _MovedLoader(Loader):
    """Fills an old module with the names of the one that has taken its place."""

    def __init__(self, target: str) -> None:
        self.target = target

    def exec_module(self, module: ModuleType) -> None:
        _add_old_names(module, importlib.import_module(self.target))


class _RenamedLoader(SourceFileLoader):
    """Loads a module that is still in its place, and adds the names that have left it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module, None)


class _Finder(MetaPathFinder):
    def find_spec(self, fullname: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, module = fullname.partition(".")
        if package != "chordnet" or not module:
            return None

        if new_name := _moved_to(module):
            found = importlib.util.find_spec(f"chordnet.{new_name}")
            if found is None:
                return None
            is_package = bool(found.submodule_search_locations)
            return ModuleSpec(fullname, _MovedLoader(found.name), is_package=is_package)

        if not (_renamed_in(module) or _moved_out_of(module)):
            return None

        spec = PathFinder.find_spec(fullname, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _RenamedLoader(fullname, spec.loader.path)
        return spec


def install() -> None:
    """Add the import hook. Importing ``chordnet`` does this."""
    sys.meta_path.insert(0, _Finder())
