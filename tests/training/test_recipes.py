"""The recipes of the bundled models."""

import pytest
from helpers import ROOT

from chordnet.training.config import compose_config
from chordnet.training.preparation import prepare
from scripts.recipes.clips import BATCHES

RECIPES = sorted(path.stem for path in (ROOT / "configs/recipe").glob("*.yaml"))


@pytest.fixture(autouse=True)
def _with_the_folders_that_the_manual_makes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("billboard", "soundtracks", *(f"clips/{batch.folder}" for batch in BATCHES.values())):
        (tmp_path / "data" / folder).mkdir(parents=True, exist_ok=True)


def test_the_form_recipe_builds_an_ensemble():
    _, model, _ = prepare(compose_config(["recipe=form"]))
    assert len(model.sections.members) == 3


def test_the_chord_recipe_hears_onsets_and_predicts_changes():
    _, model, _ = prepare(compose_config(["recipe=chords"]))
    assert model.frontend.reads_onsets and model.frontend.predicts_entry


@pytest.mark.parametrize("name", [name for name in RECIPES if name not in ("chords", "form")])
def test_a_recipe_builds_the_network_that_is_bundled(name):
    from chordnet.model.named import find_model
    from chordnet.model.rhythm import find_rhythm_model

    bundled = {
        "live": lambda: find_model("bundled-live"),
        "rhythm": lambda: find_rhythm_model("bundled"),
    }
    _, model, _ = prepare(compose_config([f"recipe={name}"]))
    assert model.spec == bundled[name]().spec


def test_a_recipe_keeps_its_own_settings_when_it_starts_from_a_model():
    config = compose_config(["recipe=chords", "init_from=bundled"])
    assert config["trainer"]["batch_size"] == compose_config(["recipe=chords"])["trainer"]["batch_size"] == 16
