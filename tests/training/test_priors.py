"""The correction for qualities that are commoner in an extra folder than in the main songs."""

import numpy as np
import pytest
import torch

from chordnet.data.tracks import Track
from chordnet.theory.vocabulary import Vocabulary
from chordnet.training.priors import PriorCorrection
from chordnet.training.stages import JointTraining
from chordnet.training.throughput import random_job

CPU = torch.device("cpu")
LONG = 1e8  # seconds, beside which the added counts vanish


def track(name, shares):
    edges = LONG * np.cumsum([0, *shares.values()])
    return Track(name, None, np.stack([edges[:-1], edges[1:]]), tuple(shares), key=0, extra=name.startswith("extra"))


@pytest.mark.parametrize("weight", [0.5, 1.0])
def test_a_quality_gains_the_log_of_its_ratio_on_every_root(weight):
    vocabulary = Vocabulary("majmin")
    song = track("train/song", {"C:maj": 0.6, "A:min": 0.2, "N": 0.2})
    clip = track("extra0/clip", {"D:maj": 0.3, "X": 5.0, "E:min": 0.6, "N": 0.1})
    like_the_songs = track("extra1/clip", {"F:maj": 0.3, "B:min": 0.1, "N": 0.1})

    tracks = [song, clip, like_the_songs]
    offsets = PriorCorrection(tracks, vocabulary, weight, CPU).offsets(tracks)[:, 0]
    ratios = [[1.0] * 25, [0.5] * 12 + [3.0] * 12 + [0.5], [1.0] * 25]
    np.testing.assert_allclose(8 * offsets, weight * np.log(ratios), atol=1e-4)


def test_the_loss_is_that_of_the_corrected_scores(monkeypatch):
    settings = ["trainer.crop_seconds=1", "trainer.batch_size=2", "joint.prior_correction=1", "joint.criterion=frame"]
    with random_job(CPU, [*settings, "joint.frame_weight=0", "joint.chroma_weight=0"]) as job:
        stage = JointTraining(job, job.settings.joint)
        stage.before_steps(job.corpus.train)
        [batch] = job.load(job.corpus.train, job.plan(job.corpus.train, [0])[:1], augmented=False)

        offsets = torch.randn(len(batch.labels), 1, len(job.model.vocabulary))
        monkeypatch.setattr(stage.prior_correction, "offsets", lambda tracks: offsets)
        outputs = stage.outputs(batch)
        log_shares = (8 * (job.model.scores(outputs) + offsets)).log_softmax(2)
        of_labels = log_shares.gather(2, batch.labels.clamp_min(0)[..., None])[batch.labels >= 0]
        torch.testing.assert_close(stage.loss(batch, outputs), -of_labels.sum())
