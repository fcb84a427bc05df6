"""The recipes of the bundled models."""

import pytest
from helpers import ROOT

from chordnet.model.form import find_form_model
from chordnet.model.named import find_model
from chordnet.model.rhythm import find_rhythm_model
from chordnet.training.config import compose_config
from chordnet.training.preparation import prepare
from scripts.recipes.clips import BATCHES

RECIPES = sorted(path.stem for path in (ROOT / "configs/recipe").glob("*.yaml"))


@pytest.fixture(autouse=True)
def _with_the_folders_that_the_manual_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("billboard", "soundtracks", *(f"clips/{batch.folder}" for batch in BATCHES.values())):
        (tmp_path / "data" / folder).mkdir(parents=True, exist_ok=True)


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_builds_the_network_that_is_bundled(name):
    bundled = {
        "chords": lambda: find_model("bundled"),
        "live": lambda: find_model("bundled-live"),
        "rhythm": lambda: find_rhythm_model("bundled"),
        "form": lambda: find_form_model("bundled"),
    }
    _, model, _ = prepare(compose_config([f"recipe={name}"]))
    assert model.spec == bundled[name]().spec


def test_a_recipe_keeps_its_own_settings_when_it_starts_from_a_model():
    config = compose_config(["recipe=chords", "init_from=bundled"])
    assert config["trainer"]["batch_size"] == compose_config(["recipe=chords"])["trainer"]["batch_size"] == 16
