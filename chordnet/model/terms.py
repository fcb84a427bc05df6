"""A model's licence, and the data that it learnt from. Both are entries of its ``about``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

NOT_STATED = "not stated"
NOT_RECORDED = "not recorded"

Source = dict[str, str]  # a set of songs: its name, and its licence and credit where those are known

_FIRST_DATA: list[Source] = [
    {"name": "McGill Billboard", "licence": "CC0", "credit": "Burgoyne, Wild and Fujinaga (2011)"},
    {"name": "POP909 with POP909-CL", "licence": "MIT", "credit": "Wang et al. (2020), Yao et al. (2026)"},
    {"name": "Groove MIDI", "licence": "CC BY 4.0", "credit": "Gillick et al. (2019)"},
    {"name": "Clips rendered with free grooves and soundfonts", "licence": "MIT, GPL and CC BY-SA"},
]
_SECOND_DATA: list[Source] = [
    *_FIRST_DATA,
    {"name": "PJS, a corpus of singing", "licence": "CC BY-SA 4.0", "credit": "Koguchi and Takamichi (2020)"},
    {"name": "Soundtracks of free games, model-labelled", "licence": "GPL and Creative Commons"},
]
_THIRD_DATA: list[Source] = [
    *_SECOND_DATA,
    {"name": "OpenEWLD", "licence": "public domain", "credit": "Simonetta, Carnovalini, Orio and Rodà (2018)"},
]

# The bundled models are given these entries as they are loaded. A run cannot tell what its clips were rendered from.
BUNDLED_TERMS: dict[str, dict[str, Any]] = {
    "bundled": {"licence": "MIT", "data": _THIRD_DATA},
    "bundled-live": {"licence": "MIT", "data": _SECOND_DATA},
    "bundled-2": {"licence": "MIT", "data": _SECOND_DATA},
    "bundled-1": {"licence": "MIT", "data": _FIRST_DATA},
}


def source_of(folder: Path, remark: str = "") -> Source:
    """Describe a folder of songs. Only its own name is kept, and not its path, since a model may be shared."""
    from chordnet.io.songs import corpus_record

    folder = folder.resolve()
    record = corpus_record(folder) or corpus_record(folder.parent) or {}  # it may be a corpus's train/
    name = record.get("name") or folder.name
    known = {key: record[key] for key in ("licence", "credit") if record.get(key)}
    return {"name": name + remark, "licence": NOT_STATED} | known


def inherited_sources(start_about: Mapping[str, Any]) -> list[Source]:
    """What a fine-tuned model has learnt from through the model that it began with."""
    if "data" in start_about:
        return list(start_about["data"])
    return (
        [{"name": "The data of the model that it was fine-tuned from", "licence": NOT_RECORDED}] if start_about else []
    )


def terms_of(about: Mapping[str, Any]) -> dict[str, Any]:
    """A model's ``licence`` and ``data``, as ``chordnet info`` shows them. A model with no ``about`` learnt nothing."""
    has_learnt = "songs" in about
    return {"licence": about.get("licence", NOT_STATED), "data": about.get("data", NOT_RECORDED if has_learnt else [])}
