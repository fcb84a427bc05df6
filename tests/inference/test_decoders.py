"""A model's own decoder is used, whatever else is asked for."""

import numpy as np
import pytest
import torch
from helpers import HOP, timed

import chordnet
from chordnet.features.extractor import Frames
from chordnet.inference.compat import analyse
from chordnet.inference.scoring import Scored
from chordnet.language.second_pass import train_second_pass
from chordnet.theory.beats import Beats


def decoded(model, scores, **options):
    frames = Frames(torch.ones(len(scores), 24), HOP, HOP / 2, len(scores) * HOP)
    scored = Scored({"features": frames.values}, scores)
    return [s.label for s in analyse(model, [frames], scored=[scored], **options)[0].segments]


@pytest.mark.parametrize("beats", [None, Beats(np.arange(0, 160, 5) * HOP, np.arange(32) % 4 == 0)])
def test_the_language_model_settles_a_doubtful_chord(beats):
    model, song = chordnet.Hybrid(frontend="fixed"), ["C:maj", "A:min", "F:maj", "G:maj"] * 2
    scores = torch.full((8, 25), -5.0)
    scores[range(8), [model.vocabulary.index(label) for label in song]] = 0
    scores[6, model.vocabulary.index("D:min")] = 0.02
    scores = scores.repeat_interleave(20, 0)
    assert decoded(model, scores, beats=[beats])[6] == "D:min"
    model.second_pass = train_second_pass(model.vocabulary, [timed(song * 3)] * 20, order=3)
    assert decoded(model, scores, beats=[beats]) == song


def test_a_smaller_vocabulary_keeps_the_decoder():
    """Three major qualities together outweigh the minor chord, but the best single path is minor."""
    labels = {"C:maj": 0.0, "C:7": 0.0, "C:maj7": 0.0, "C:min": 0.05}
    for method, expected in (("viterbi", "C:min"), ("posterior", "C:maj")):
        model = chordnet.Hybrid(frontend="fixed", vocabulary="sevenths", decoder={"method": method})
        scores = torch.tensor([labels.get(label, -9.0) for label in model.vocabulary.labels]).repeat(6, 1)
        assert decoded(model, scores, vocabulary="majmin") == [expected]
