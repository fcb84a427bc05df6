"""Every setting of the decoder is measured, and the measuring script decodes as `predict` does."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from helpers import PROGRESSION, ROOT, chroma_song, timed

from chordnet.inference.recognizer import Recognizer
from chordnet.model.decoder import Decoder
from chordnet.model.named import find_model
from scripts.measure import decoder
from scripts.measure.decoder_scores import change_f, confidence_scores

SETTINGS = [field.name for field in dataclasses.fields(Decoder)]
ABLATIONS = {"bundled": decoder.ON_BUNDLED, "template": decoder.ON_TEMPLATE, "bundled-live": decoder.ON_STREAMS}


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_setting_has_an_ablation_and_a_measured_row(setting):
    assert any(setting in ablation.without for ablations in ABLATIONS.values() for ablation in ablations)

    page = (ROOT / "docs/results/decoder.md").read_text(encoding="utf-8")
    measured_rows = [line for line in page.splitlines() if line.endswith(("| Yes |", "| No |", "| Not shown |"))]
    assert any(f"`{setting}=" in row for row in measured_rows), "run: python -m scripts.measure.decoder DATA"


@pytest.mark.parametrize("name", ABLATIONS)
def test_every_ablation_changes_the_settings_that_it_names(name):
    model = find_model(name)
    for ablation in ABLATIONS[name]:
        complete, ablated = decoder.decoder_pair(model, ablation)
        changed = {setting for setting in SETTINGS if getattr(complete, setting) != getattr(ablated, setting)}
        assert changed == set(ablation.without)


@pytest.mark.filterwarnings("ignore:.*no steady pulse")
@pytest.mark.parametrize("name", ["bundled", "template"])
def test_sharing_the_network_gives_what_each_decoder_gives_alone(name, tmp_path):
    chroma_song(tmp_path / "song", 3 * PROGRESSION, np.random.default_rng(0), frames=20)
    model = find_model(name)
    decoders = decoder.distinct_decoders(model, ABLATIONS[name])
    analyses = decoder.SharedNetwork(model, decoders).analyse(tmp_path / "song.npz")

    for settings in decoders:
        alone = Recognizer(decoder.with_decoder(model, settings)).analyse(tmp_path / "song.npz")
        shared = analyses[settings]
        assert [segment[:3] for segment in shared.segments] == [segment[:3] for segment in alone.segments]
        assert shared.local_keys == alone.local_keys
        torch.testing.assert_close(shared.posterior, alone.posterior, atol=1e-4, rtol=0)


def test_the_network_runs_once_for_all_the_ablations(tmp_path):
    chroma_song(tmp_path / "song", PROGRESSION, np.random.default_rng(0))
    model = find_model("bundled")
    runs = []

    class Counted(type(model.frontend)):
        def infer(self, *arguments):
            runs.append(self)
            return super().infer(*arguments)

    model.frontend.__class__ = Counted
    decoder.SharedNetwork(model, decoder.distinct_decoders(model, decoder.ON_BUNDLED)).analyse(tmp_path / "song.npz")
    assert len(runs) == 1


def test_the_complete_decoder_keeps_the_learned_scale():
    model = find_model("bundled")
    complete, ablated = decoder.decoder_pair(model, decoder.Ablation({"scale": 1.0}, ()))

    assert math.isclose(decoder.with_decoder(model, complete).emission_scale, model.emission_scale, rel_tol=1e-6)
    assert decoder.with_decoder(model, ablated).emission_scale == 1


def test_a_very_short_false_chord_counts_as_two_false_changes():
    truth = timed(["C", "G"])
    first, second = truth
    estimate = [first._replace(end=1.0), first._replace(start=1.0, end=1.01, label="F"), first._replace(start=1.01)]

    precision = 1 / 3
    assert change_f(truth, [*estimate, second]) == pytest.approx(2 * precision / (precision + 1))


def test_confidences_are_scored_by_time():
    outcomes = np.array([(0.9, 1, 3.0), (0.4, 1, 1.0), (0.5, 0, 4.0)])  # confidence, right, seconds
    squared_errors = 3 * 0.1**2 + 1 * 0.6**2 + 4 * 0.5**2

    expected = {"confidence_order": 3 / 4, "confidence_fit": 1 - squared_errors / 8}
    assert confidence_scores(outcomes) == pytest.approx(expected)
    assert "confidence_order" not in confidence_scores(outcomes[:2])
