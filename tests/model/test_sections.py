"""What the section networks read, and how whole sections are compared."""

import numpy as np
import pytest
import torch

from chordnet.features.extractor import Frames
from chordnet.inference.form.harmony import Harmony
from chordnet.inference.form.sections import fine_profiles
from chordnet.model import bar_features
from chordnet.model.bar_features import ALL_VIEWS, FINE_STEPS, PROFILES
from chordnet.model.frontends import PITCH_HEADS
from chordnet.model.sections import SectionEnsemble
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment

TUNE_VIEW = 4
TREBLE = 4


def test_the_tune_tells_a_verse_from_a_chorus_with_the_same_chords():
    torch.manual_seed(0)
    four_chords = torch.rand(4, 1, 12, 1).round().expand(4, FINE_STEPS, 12, PROFILES)
    verse, chorus = 0.3 * torch.eye(12)[torch.randint(12, (2, 4, FINE_STEPS))]
    bars = four_chords.repeat(4, 1, 1, 1)
    bars[..., TREBLE] += torch.cat([verse, chorus, verse, chorus])

    similarities = bar_features.all_similarities(bars)
    with_chorus = similarities.diagonal(4, 1, 2).mean(1)
    with_repeat = similarities.diagonal(8, 1, 2).mean(1)
    assert with_chorus[0] == pytest.approx(with_repeat[0])
    assert with_chorus[TUNE_VIEW] < 0 and with_repeat[TUNE_VIEW] == pytest.approx(2)


def test_a_passage_that_comes_again_a_tone_higher_looks_the_same():
    torch.manual_seed(0)
    first = torch.rand(64, PROFILES, 12)
    values = torch.cat([first, first.roll(2, 2)])
    frames = Frames(values[:, 3:].flatten(1), hop=0.125, start=0.0625, duration=16.0)
    harmony = Harmony(frames, dict(zip(PITCH_HEADS, values[:, :3].unbind(1), strict=True)))
    edges = np.arange(0, 17, 2.0)

    bars = fine_profiles(harmony, edges, Key(0), [Segment(0, 8, "C major"), Segment(8, 16, "D major")])
    torch.testing.assert_close(bars[:4], bars[4:])
    in_one_key = fine_profiles(harmony, edges, Key(0), [])
    torch.testing.assert_close(in_one_key[:4].roll(2, 2), in_one_key[4:])


@pytest.mark.parametrize(("feature", "expected"), [(0, 0.0), (ALL_VIEWS, 1.0), (2 * ALL_VIEWS, 4 / 24)])
def test_a_section_is_found_inside_a_longer_one(feature, expected):
    """The features are the similarity from the starts, at the best shift, and over all pairs of bars."""
    chords = torch.tensor([0, 1, 2, 3, 8, 9, 0, 1, 2, 3, 4, 5, 6, 7])
    similarities = (chords[:, None] == chords).float().expand(ALL_VIEWS, -1, -1)
    ensemble = SectionEnsemble(1).requires_grad_(False)
    ensemble.likeness.bias.zero_()
    ensemble.likeness.weight.zero_()[0, feature] = 1

    logits = ensemble.compare(similarities, [0, 4, 10])
    assert logits[0, 1] == logits[1, 0] == pytest.approx(expected)
    assert logits[0, 2] == logits[1, 2] == 0


def test_silence_gets_finite_scores():
    scores = SectionEnsemble(2)(torch.zeros(9, FINE_STEPS, 12, PROFILES))
    assert scores.boundary.shape == (2, 9) and all(values.isfinite().all() for values in scores)
