"""The page of config keys has every key, with its true default."""

import re

import yaml
from helpers import ROOT

from chordnet import registry
from chordnet.data.augment import Augmentation
from chordnet.model.decoder import Decoder
from chordnet.model.hybrid import REGISTERED_PARTS
from chordnet.model.named import read_config
from chordnet.training.config import flatten

PAGE = (ROOT / "docs/reference/configuration.md").read_text(encoding="utf-8")
GENERAL_SECTIONS, *PART_SECTIONS = PAGE.split("\n### ")
DEFAULT_COLUMN = 1
HYBRID_COLUMN = 2


def documented(text, column=DEFAULT_COLUMN):
    """Each key in the tables of ``text`` that has a value in ``column``, with that value."""
    values = {}
    for line in text.splitlines():
        if not re.match(r"\| `[\w.]+` \|", line):
            continue

        *cells, _meaning = [cell.strip().strip("`") for cell in line.strip("|").split("|")]
        if column < len(cells) and cells[column]:
            values[cells[0]] = yaml.safe_load(cells[column])
    return values


def general_defaults():
    config = read_config("config")
    config["decoder"] = registry.defaults(Decoder)
    config["augment"] = registry.defaults(Augmentation)
    config["data"] = read_config("data/synthetic") | read_config("data/folder")
    config["language"] = read_config("language/ngram") | read_config("language/factored")
    return {key: value for key, value in flatten(config) if not re.match(r"defaults|hydra|.*\.kind", key)}


def test_general_keys():
    assert documented(GENERAL_SECTIONS) == general_defaults()


def test_the_values_that_the_default_experiment_changes():
    defaults = general_defaults()
    changed = {key: value for key, value in flatten(read_config("experiment/hybrid")) if value != defaults[key]}
    assert documented(GENERAL_SECTIONS, HYBRID_COLUMN) == changed


def test_the_keys_of_parts():
    expected = {}
    for group in REGISTERED_PARTS:
        for name in registry.names(group):
            part = registry.lookup(group, name)
            if registry.origin(part) is None:
                defaults = dict(flatten({group: registry.defaults(part)}))
                expected[f"`{group}.kind={name}`"] = yaml.safe_load(yaml.safe_dump(defaults))  # tuples become lists

    by_heading = {section.partition("\n")[0]: documented(section) for section in PART_SECTIONS}
    assert by_heading == expected
