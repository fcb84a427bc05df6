"""The line in the bass, and how much detail a chord's name has."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from helpers import PROGRESSION, cli, play, same_chords

import chordnet
from chordnet.data.batches import Batch
from chordnet.errors import UsageError
from chordnet.features.extractor import Frames
from chordnet.inference.compat import analyse
from chordnet.inference.detail import DETAILS
from chordnet.inference.paths import switching_path
from chordnet.inference.scoring import Scored, with_scores
from chordnet.model.cache_prior import CachePrior
from chordnet.model.hybrid import Hybrid
from chordnet.training.criteria import bass_loss


@pytest.fixture
def model():
    decoder = {"method": "posterior", "inversions": True, "bass_cost": 0.2}
    return Hybrid(frontend={"kind": "conv", "channels": 2}, vocabulary="large", decoder=decoder)


def decoded(model, scores, bass, **options):
    """``scores`` has for each second the chords that are not far behind, and ``bass`` its note."""
    labels = model.vocabulary.labels
    rows = torch.tensor([[second.get(label, -5.0) for label in labels] for second in scores]).repeat_interleave(10, 0)
    logits = 8 * torch.eye(12)[bass].repeat_interleave(10, 0) - 4
    outputs = {"root": logits, "bass": logits, "chroma": logits}
    frames = Frames(torch.ones(len(rows), 24), 0.1, 0.05, len(scores))
    return analyse(model, [frames], scored=[Scored(outputs, rows)], **options)[0].segments


def test_the_bass_moves_under_a_chord(model):
    chords = [{label: 0.0} for label in ("C:maj", "C:maj", "C:maj", "A:min", "C:maj7", "F:maj")]
    found = decoded(model, chords, [0, 4, 11, 9, 11, 6])
    assert [x.label for x in found] == ["C:maj", "C:maj/3", "C:maj/7", "A:min", "C:maj/7", "F:maj"]
    assert [x.start for x in found] == pytest.approx(range(6))


def test_detail_moves_the_choice_and_not_the_confidence(model):
    scores = (
        [{"C:maj": 0.0, "C:maj6": -0.2}] * 3 + [{"G:maj": 0.0, "G:7": 0.1}] * 3 + [{"F:maj": -2, "F:maj7": 0.0}] * 3
    )
    found = {x: decoded(model, scores, [0] * 3 + [7] * 3 + [5] * 3, detail=x) for x in ("plain", "normal", "rich")}
    assert [[x.label for x in segments] for segments in found.values()] == [
        ["C:maj", "G:maj", "F:maj7"],
        ["C:maj", "G:7", "F:maj7"],
        ["C:maj6", "G:7", "F:maj7"],
    ]
    assert found["rich"][0].confidence < 0.5 < found["normal"][0].confidence


def test_rare_qualities_cost_in_recognition_alone_and_rich_detail_refunds_it(model):
    outputs, free = torch.randn(5, 36, generator=torch.Generator().manual_seed(0)), model.decoder
    model.decoder = dataclasses.replace(free, rare_cost=0.7)
    assert torch.equal(model.train().scores(outputs), model.eval().scores(outputs))
    assert torch.equal(model.decoding_scores(outputs, charge_rare=False), model.scores(outputs))
    paid = model.scores(outputs) - model.decoding_scores(outputs)
    common = ("maj", "min", "7", "min7", "maj7", "")
    wanted = torch.tensor([0.0 if x.partition(":")[2] in common else 0.7 for x in model.vocabulary.labels])
    torch.testing.assert_close(paid, wanted.expand(5, -1))
    heard = [{"C:maj": 0.0, "C:sus4": -0.7}] * 3
    assert [decoded(model, heard, [0] * 3, detail=x)[0].label for x in ("normal", "rich")] == ["C:maj", "C:sus4"]


def test_the_cache_prior_in_closed_form_and_without_seams(model):
    """100 s of C7 and then 50 s of Am, each beyond doubt."""
    prior, index = CachePrior(model.vocabulary, 0.5), model.vocabulary.index
    gains = prior(50 * torch.eye(len(model.vocabulary))[[index("C:7")] * 200 + [index("A:min")] * 100])
    chords = [index(label) for label in ("C:maj", "A:min7", "G:maj")]
    np.testing.assert_allclose(gains[150, chords], np.log([2, 1.5, 1]), atol=1e-5)
    np.testing.assert_allclose(gains[0, chords], np.log([2, 1 + 40.5 / 100, 1]), atol=1e-5)

    model.eval().decoder = dataclasses.replace(model.decoder, cache_weight=0.6)
    torch.nn.init.normal_(model.emissions.weight, generator=(generator := torch.Generator().manual_seed(0)))
    outputs = torch.randn(9000, 36, generator=generator).cumsum(0) / 20
    in_blocks = with_scores(model, outputs, model.frontend.named(outputs)).scores
    torch.testing.assert_close(in_blocks, model.decoding_scores(outputs), atol=1e-4, rtol=0)
    assert (in_blocks - model.scores(outputs)).max() > 0.1


def test_with_sharpness_a_confidence_is_the_frames_softmax(model):
    scores = [{"C:maj": 0.0, "C:7": -0.2, "A:min": -0.4}] * 3
    assert decoded(model, scores, [0] * 3)[0].confidence > 0.9
    model.decoder = dataclasses.replace(model.decoder, sharpness=5.0)
    total = 1 + np.exp(-1) + np.exp(-2)
    assert decoded(model, scores, [0] * 3)[0].confidence == pytest.approx(1 / total)
    assert decoded(model, scores, [0] * 3, vocabulary="majmin")[0].confidence == pytest.approx((1 + np.exp(-1)) / total)


def test_detail_from_the_command_and_from_python(song, bundled):
    assert cli("predict", song, "--detail", "plain") == 0
    with pytest.raises(UsageError, match="Did you mean 'rich'"):
        bundled.predict(play(), 22050, detail="rch")


@pytest.mark.parametrize("seed", range(5))
def test_a_switching_path_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    gain, costs = rng.normal(size=(6, 3)), rng.uniform(0, 2, 6)
    every = map(np.array, itertools.product(range(3), repeat=6))
    best = max(every, key=lambda path: gain[range(6), path].sum() - costs[1:] @ (np.diff(path) != 0))
    assert (switching_path(gain, costs) == best).all()


def test_the_bass_loss_in_closed_form(model):
    """With every note as likely, it is the prior's: G7 has a root at 1 and three other tones at 0.3."""
    chord = torch.tensor([[model.vocabulary.index("G:7")] * 3 + [-1]])
    batch = Batch(torch.zeros(1, 4, 24), {"chord": chord, "bass": torch.eye(12)[None, [7, 11, 1, 7]]})
    loss = bass_loss(model, batch, model.frontend.named(torch.zeros(1, 4, 36)))
    assert float(loss) == pytest.approx(-np.log(1 / 1.9) - np.log(0.3 / 1.9))


@pytest.mark.parametrize("detail", ["plain", "rich"])
def test_detail_leaves_a_model_of_triads_alone(detail):
    assert same_chords(chordnet.load("fmp_hmm", "cpu").predict(play(), 22050, detail=detail), PROGRESSION)


@pytest.mark.parametrize(("lead", "proportion"), [(0.06, 0.1), (0.6, 1), (1.5, 1), (15, 10)])
def test_detail_is_in_proportion_to_scores_of_another_scale(model, lead, proportion):
    scores = lead * torch.eye(len(model.vocabulary))
    gained = DETAILS["rich"].biased(scores, model.vocabulary) - scores
    assert gained[0, model.vocabulary.index("C:7")] == pytest.approx(0.2 * proportion, rel=1e-4)
