import numpy as np
import pytest
import torch

import chordnet
from chordnet.features.extractor import Frames
from chordnet.inference.compat import analyse
from chordnet.theory.segments import labels_at


@pytest.mark.slow  # libfmp imports and compiles a great deal
def test_fmp_hmm_decodes_as_libfmp_does():
    from libfmp import c5

    model, rng = chordnet.load("fmp_hmm", "cpu").model, np.random.default_rng(0)
    chroma = model.vocabulary.tones()[rng.integers(24, size=30).repeat(rng.integers(3, 40, 30))]
    chroma = (chroma + rng.exponential(0.5, chroma.shape)).astype(np.float32)
    similarity, _ = c5.chord_recognition_template(chroma.T.astype(float), norm_sim="1")
    # Ours also shares the changes with N, so the same odds of staying need a slightly higher probability there.
    stay, change = model.transitions.matrix().exp()[0, :2].tolist()
    transition = c5.uniform_transition_matrix(stay / (stay + 23 * change))
    _, path, _, _ = c5.viterbi_log_likelihood(transition, np.full((1, 24), 1 / 24), similarity)
    frames = Frames(torch.from_numpy(chroma), 0.1, 0.05, 0.1 * len(chroma))
    ours = [model.vocabulary.index(label) for label in labels_at(analyse(model, [frames])[0].segments, frames.times)]
    assert ours == path.tolist() and len(set(ours)) > 10
    assert model(frames.values)[:, :24].exp().detach().numpy() == pytest.approx(similarity.T, abs=1e-6)
