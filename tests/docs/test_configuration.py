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

GENERAL, *PARTS = (ROOT / "docs/configuration.md").read_text(encoding="utf-8").split("\n### ")


def documented(text, column=1):
    rows = [re.findall(r" ?(.*?) ?\|", line[1:]) for line in text.splitlines() if re.match(r"\| `[\w.]+` \|", line)]
    return {
        row[0].strip("`"): yaml.safe_load(row[column].strip("`"))
        for row in rows
        if len(row) > column + 1 and row[column]
    }


def test_general_keys():
    config = read_config("config") | {"decoder": registry.defaults(Decoder), "augment": registry.defaults(Augmentation)}
    config["data"] = read_config("data/synthetic") | read_config("data/folder")
    config["language"] = read_config("language/ngram") | read_config("language/factored")
    expected = {key: x for key, x in flatten(config) if not re.match(r"defaults|hydra|.*\.kind", key)}
    assert documented(GENERAL) == expected
    hybrid = flatten(read_config("experiment/hybrid"))
    assert documented(GENERAL, 2) == {key: value for key, value in hybrid if value != expected[key]}


def test_the_keys_of_parts():
    expected = {
        f"`{group}.kind={name}`": yaml.safe_load(yaml.safe_dump(dict(flatten({group: registry.defaults(part)}))))
        for group in REGISTERED_PARTS
        for name in registry.names(group)
        if registry.origin(part := registry.lookup(group, name)) is None
    }
    assert {text.partition("\n")[0]: documented(text) for text in PARTS} == expected
