import numpy as np
import pytest
import scipy.ndimage
import scipy.spatial.distance
import scipy.stats
import torch
from helpers import PROGRESSION, play, same_chords

import chordnet
from chordnet import hmm
from chordnet.inference import repeats, scoring
from chordnet.model import transitions
from chordnet.model.convolutional import Convolutional
from chordnet.model.emissions import Template
from chordnet.model.frontends import Fixed, smooth
from chordnet.model.pitch_layers import PitchMix, SpectrumStem
from chordnet.theory.vocabulary import Vocabulary

MAJMIN = Vocabulary("majmin")


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_the_network_is_equivariant_and_ignores_padding(stride):
    network, chroma = Convolutional(24, channels=4, context=5, stride=stride), torch.rand(1, 30, 2, 12)
    plain = network(chroma.flatten(2))
    torch.testing.assert_close(network(chroma.roll(5, 3).flatten(2)), plain.unflatten(2, (3, 12)).roll(5, 3).flatten(2))
    padded = torch.nn.functional.pad(chroma.flatten(2), (0, 0, 0, 9))
    torch.testing.assert_close(network(padded, torch.tensor([30]))[:, :30], plain)
    torch.testing.assert_close(network(torch.cat([chroma.flatten(2), torch.rand(1, 30, 252)], 2)), plain)


@pytest.mark.parametrize("channels", [3, 16])
def test_pitch_mixing_is_a_circular_convolution_by_either_route(channels):
    mix, values = PitchMix(channels, channels + 1), torch.randn(2, 5, 12, channels)
    mix.bias.data.normal_()
    wrapped = torch.cat([values, values[:, :, :11]], 2).flatten(0, 1).mT
    expected = torch.nn.functional.conv1d(wrapped, mix.weight.view(-1, 12, channels).mT, mix.bias)
    torch.testing.assert_close(mix(values).flatten(0, 1).mT, expected, atol=1e-5, rtol=1e-5)


def test_the_spectrum_stem_is_a_convolution_folded_into_pitch_classes():
    stem, cqt = SpectrumStem(2, 3), torch.rand(1, 1, 252)
    stem.octaves.data.normal_()
    notes = torch.nn.functional.conv1d(
        torch.nn.functional.pad(cqt - 0.8, (84, 72)), stem.weight[:, None], stem.bias, 3
    ).relu()
    c_notes = notes[0, :, 3::12].T.flatten()
    torch.testing.assert_close(stem(cqt)[0, 0, 0], stem.octaves @ c_notes, atol=1e-5, rtol=1e-4)


def test_blocks_leave_no_seams(bundled, monkeypatch):
    features = torch.rand(900, 276)
    whole = scoring.score(bundled.model, [features])
    monkeypatch.setattr(scoring, "BLOCK_FRAMES", 250)
    torch.testing.assert_close(scoring.score(bundled.model, [features]), whole, atol=1e-3, rtol=1e-3)


def test_a_repeat_outvotes_an_accident_and_blocks_change_nothing(monkeypatch):
    verse = torch.rand(60, 24)
    chroma, outputs = torch.cat([verse, verse, verse, torch.rand(60, 24)]), torch.zeros(240, 1)
    outputs[[30, 210]] = 1.0
    pooled = repeats.with_repeats(chroma, chroma[:, :12], outputs, 1.0)
    assert pooled[[30, 90, 150, 210], 0].tolist() == pytest.approx([0, 0.5, 0.5, 1], abs=0.01)
    monkeypatch.setattr(repeats, "FARTHEST", 70)
    whole = repeats.with_repeats(chroma, chroma[:, :12], outputs, 1.0)
    monkeypatch.setattr(repeats, "_BLOCK", 25)
    torch.testing.assert_close(repeats.with_repeats(chroma, chroma[:, :12], outputs, 1.0), whole)


def test_filters_match_scipy():
    values = torch.rand(20, 3)
    np.testing.assert_allclose(
        smooth(values, "median", 5), scipy.ndimage.median_filter(values, (5, 1), mode="constant")
    )
    np.testing.assert_allclose(
        smooth(values, "mean", 5), scipy.ndimage.uniform_filter(values, (5, 1), mode="constant"), atol=1e-6
    )


@pytest.mark.slow  # in a new environment, librosa compiles its kernels before its first call
def test_tonal_centroid_matches_librosa():
    import librosa

    chroma = torch.rand(5, 12)
    np.testing.assert_allclose(
        Fixed(12, norm="l1", centroid=True)(chroma), librosa.feature.tonnetz(chroma=chroma.numpy().T).T, atol=1e-6
    )


def test_template_measures():
    chroma = torch.rand(12)
    template = np.isin(np.arange(12), [0, 4, 7]).astype(float)
    seen, model = (x / x.sum() * 0.88 + 0.01 for x in (chroma.numpy(), template))
    expected = {
        "euclidean": -2 * scipy.spatial.distance.cosine(chroma, template),
        "kullback_leibler": -scipy.stats.entropy(model, seen),
        "itakura_saito": -(model / seen - np.log(model / seen) - 1).sum(),
    }
    for measure, value in expected.items():
        assert Template(MAJMIN, Fixed(12), measure=measure)(chroma)[0].item() == pytest.approx(value, rel=1e-4)
    note = Template(Vocabulary(["C:1"]), Fixed(12), harmonics=5).templates[0]
    assert note[[0, 7, 4]].tolist() == pytest.approx([1 + 0.6 + 0.6**3, 0.6**2, 0.6**4])


def test_counted_transitions():
    counts = torch.zeros(24, 25, 25)
    counts[0, 0, 0], counts[0, 0, 7] = 900, 100
    plain, tied = (transitions.Counted(MAJMIN, invariant=x, smoothing=1e-3) for x in (False, True))
    plain.update(counts)
    tied.update(counts)
    assert plain.matrix().exp()[0, 7].item() == pytest.approx(0.1, abs=1e-4) == tied.matrix().exp()[2, 9].item()
    assert plain.matrix().exp()[2, 9] < 0.1 and plain.matrix().isfinite().all()


def test_circle_of_fifths_orders_changes_by_distance():
    row = transitions.CircleOfFifths(MAJMIN).matrix()[0].exp()
    assert row[7] == row[5] == row[21] > row[2] == row[16] > row[6] > 0 and row.sum().item() == pytest.approx(1)


def test_key_chord_finds_a_modulation():
    chain, counts = transitions.KeyChord(MAJMIN, key_change=1e-3), torch.zeros(24, 25, 25)
    cadence = torch.tensor([0, 5, 7, 0] * 6).repeat_interleave(5)
    counts[2] = 20 * hmm.count_transitions((cadence + 2) % 12, 25)
    chain.update(counts)
    scores = 20 * torch.eye(25)[torch.cat([cadence, (cadence + 4) % 12])]
    keys = hmm.viterbi(chain.expand(scores)[None], *chain()).path[0] // 25
    assert keys.unique_consecutive().tolist() == [0, 4]


@pytest.mark.parametrize("name", ["template", "fmp_hmm", "circle_of_fifths"])
def test_systems_with_nothing_to_learn_run_by_name(name):
    analysis = chordnet.load(name).analyse(play([*PROGRESSION, "C:maj", "N"]), 22050)
    assert same_chords([s for s in analysis.segments if s.end - s.start > 0.5], [*PROGRESSION, "C:maj", "N"])
    assert str(analysis.key) == "C major"
