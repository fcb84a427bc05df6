"""A user's parts, one of each group. Run as a script, it is the chordnet command with them registered."""

import sys

import torch
from torch import nn

import chordnet
from chordnet.cli import main
from chordnet.features import PooledCQT
from chordnet.training.criteria import frame_loss


@chordnet.register("frontend", "ordinary")
class Ordinary(chordnet.FrontEnd):
    def __init__(self, inputs, *, width=16):
        super().__init__()
        self.inputs = inputs
        self.stem = nn.Sequential(nn.Conv1d(inputs, width, 3, padding=1), nn.BatchNorm1d(width), nn.Dropout(0.2))
        self.gru, self.attention = nn.GRU(width, width, batch_first=True), nn.MultiheadAttention(width, 1, dropout=0.1)
        self.head, self.change = nn.Linear(width, 12), nn.Linear(width, 1)

    def forward(self, features, lengths=None):
        assert self.training == torch.is_grad_enabled()
        values = self.stem(features.mT).mT
        values = (values + self.gru(values)[0]).transpose(0, 1)
        values = (values + self.attention(values, values, values)[0]).transpose(0, 1)
        return {"chroma": self.head(values), "change": self.change(values)}


@chordnet.register("criterion", "with_changes")
class WithChanges(chordnet.Criterion):
    """It has a parameter of its own, and trains a second head."""

    def __init__(self, *, weight=1.0):
        super().__init__()
        self.weight, self.offset = weight, nn.Parameter(torch.zeros(()))

    def forward(self, model, batch, outputs, scores):
        changed = (batch.labels[:, 1:] != batch.labels[:, :-1]).float()
        errors = (outputs["change"][:, 1:, 0] + self.offset - changed).square()
        return frame_loss(batch, scores) + self.weight * errors.sum()


@chordnet.register("features", "folded")
class Folded(chordnet.Extractor):
    def __init__(self, *, octaves=4):
        super().__init__()
        self.spectrum, self.size = PooledCQT(fmin=130.81, bins=12 * octaves, bins_per_octave=12), 12

    def finish(self, spectrum, mean):
        return spectrum.unflatten(-1, (-1, 12)).sum(-2)


@chordnet.register("emissions", "dot")
class Dot(chordnet.Emissions):
    def __init__(self, vocabulary, frontend, *, gain=5.0):
        super().__init__()
        self.weight = nn.Parameter(gain * torch.from_numpy(vocabulary.tones()))

    def forward(self, observations):
        return observations @ self.weight.T


@chordnet.register("transitions", "sticky")
class Sticky(chordnet.Transitions):
    def __init__(self, vocabulary, *, bonus=5.0):
        super().__init__(vocabulary)
        self.bonus = nn.Parameter(torch.tensor(bonus))

    def matrix(self):
        return (self.bonus * torch.eye(self.chords, device=self.bonus.device)).log_softmax(1)


if __name__ == "__main__":
    sys.exit(main())
