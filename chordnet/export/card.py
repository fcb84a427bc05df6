"""The model card of a folder for the Hugging Face Hub."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from chordnet import __version__
from chordnet.errors import InputError
from chordnet.model.hybrid import Hybrid
from chordnet.model.terms import NOT_STATED, terms_of

_METRICS = ("root", "majmin", "sevenths", "sevenths_inv", "mirex", "seg")
_TRAINING_SECTIONS = ("seed", "augment", "criterion", "pretrain", "hmm", "joint", "trainer")  # these hold no paths
_TAGS = ("chordnet", "chord-recognition", "music", "onnx")

Scores = Mapping[str, Mapping[str, float]]  # by the name of a set of songs, and then by metric

_HOW_TO_LOAD = """\
Put this repository's owner and name in place of `OWNER/NAME`. chordnet needs its `hub` extra to download it.

```python
import chordnet

for start, end, label, confidence in chordnet.load("hf://OWNER/NAME").predict("song.mp3"):
    print(start, end, label)
```

To fine-tune it, run `chordnet train data.root=my_songs init_from=hf://OWNER/NAME`.

`model.onnx` needs neither chordnet nor torch. Its input `samples` is mono float32 audio at {rate} Hz. Its outputs
`start`, `end`, `label` and `confidence` have a row for each chord, and `key` names the key."""


def _read_record(run: Path | None, name: str) -> dict[str, Any]:
    if run is None or not (run / name).exists():
        return {}
    try:
        return json.loads((run / name).read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{run / name} is damaged ({error})") from None


def _table(rows: Sequence[Iterable[str]]) -> str:
    header, *body = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body))


def _as_yaml(values: Mapping[str, Any]) -> str:
    plain = json.loads(json.dumps(values))  # tuples become lists
    return yaml.safe_dump(plain, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)


def _header(name: str, licence: str, scores: Scores) -> str:
    """The card's metadata, from which the Hub takes the licence, the tags and the scores."""
    results = [
        {
            "task": {"type": "audio-classification", "name": "Chord recognition"},
            "dataset": {"type": "custom", "name": f"The {part} songs of its run"},
            "metrics": [{"type": metric, "value": round(100 * own[metric], 1)} for metric in _METRICS if metric in own],
        }
        for part, own in scores.items()
    ]
    header: dict[str, Any] = {
        "license": "unknown" if licence == NOT_STATED else licence.lower(),
        "library_name": "chordnet",
        "pipeline_tag": "audio-classification",
        "tags": _TAGS,
    }
    if results:
        header["model-index"] = [{"name": name, "results": results}]
    return f"---\n{_as_yaml(header)}---"


def _data_section(about: Mapping[str, Any]) -> str:
    sources = terms_of(about)["data"]
    if not sources:
        return "It has learnt from no data."

    amount = f"Its last training run had {about['songs']} songs, which last {about['hours']} hours."
    if isinstance(sources, str):
        return f"{amount} The release of chordnet that trained it did not record where they came from."

    rows = [[source["name"], source["licence"], source.get("credit", "-")] for source in sources]
    return f"{amount} It has learnt from these sets:\n\n{_table([['Data', 'Licence', 'Credit'], *rows])}"


def _scores_section(scores: Scores, changes: Mapping[str, Any]) -> str:
    if not scores:
        return "No scores were recorded. `chordnet evaluate` measures them on your own songs."

    rows = [["Songs", *(f"`{metric}`" for metric in _METRICS)]]
    for part, own in scores.items():
        rows.append([part, *(f"{100 * own[metric]:.1f}" if metric in own else "-" for metric in _METRICS)])

    text = (
        "These are mir_eval's scores in percent, on songs that the run held out of its own data. The validation songs "
        "chose the model, so their scores are somewhat high. Other music may score lower."
    )
    if changes:
        names = ", ".join(f"`decoder.{key}`" for key in changes)
        text += f" They were measured before the export changed {names}."
    return f"{text}\n\n{_table(rows)}"


def model_card(model: Hybrid, name: str, run: Path | None, changes: Mapping[str, Any]) -> str:
    """The text of README.md.

    Args:
        model: As it is exported.
        name: The card's title.
        run: The folder of the run that made it, which has the test scores and the settings of training.
        changes: The decoder's settings that were changed for the export.
    """
    licence = terms_of(model.about)["licence"]
    recorded = {"validation": model.about.get("valid"), "test": _read_record(run, "metrics.json").get("test")}
    scores = {part: own for part, own in recorded.items() if own}

    config = _read_record(run, "run.json").get("config", {})
    settings = model.spec | {section: config[section] for section in _TRAINING_SECTIONS if section in config}
    parameters = sum(parameter.numel() for parameter in model.parameters())

    blocks = [
        _header(name, licence, scores),
        f"# {name}",
        f"This model finds the chords of a recording. It tells {len(model.vocabulary)} chords apart, and has "
        f"{parameters:,} parameters. It was exported by chordnet {__version__}.",
        "## How to load it",
        _HOW_TO_LOAD.format(rate=model.features.sample_rate),
        "## Data",
        _data_section(model.about),
        "## Scores",
        _scores_section(scores, changes),
        "## Licence",
        "Its author has stated no licence." if licence == NOT_STATED else f"The model's licence is {licence}.",
        "## Settings",
        f"```yaml\n{_as_yaml(settings)}```",
    ]
    return "\n\n".join(blocks) + "\n"
