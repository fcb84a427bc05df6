"""Batches of waveforms, with the augmentation that suits samples.

A change of speed moves the tempo and the pitch together, as on a tape, so it goes by whole semitones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chordnet.data.batches import Crops, Labels
from chordnet.data.crop_reader import Batch, Placement, Recipe
from chordnet.hmm.numerics import flipped

_FRAMES_READ = 3  # of the track, for each frame of a crop. They are enough for twice the speed
_NOISE_LEVEL = 0.1  # of the crop's own level, for ``augment.noise=1``
_MASK_GAIN = 0.3


class _Changes(NamedTuple):
    """For B crops of T frames. Every field has the shape (B, 1, 1), but for those that say otherwise."""

    offsets: Tensor  # (B, T, 1) how far each frame begins after the first of the frames that were read for it
    rates: Tensor
    gain: Tensor  # a negative one turns the waveform over
    tilt: Tensor  # the share of each sample's predecessor that is added to it, which darkens or brightens the sound
    leak_level: Tensor
    noise: Tensor  # (B, 1, hop) at the level at which it is added, relative to the crop
    frame_gains: Tensor  # (B, T, 1)


class _Details(NamedTuple):
    labels: Labels
    changes: _Changes | None


def _resampled(read: Tensor, changes: _Changes) -> Tensor:
    """Interpolate each frame (B, T, hop) from the frames (3, B, T, hop) that were read for it."""
    hop = read.shape[3]
    samples = read.permute(1, 2, 0, 3).flatten(2)
    places = hop * changes.offsets + changes.rates * torch.arange(hop, device=read.device)

    before = places.long().clamp_max(samples.shape[2] - 2)
    return samples.gather(2, before).lerp(samples.gather(2, before + 1), places - before)


class SampleCrops(Crops):
    """Reads batches whose frames are samples. The settings of the augmentation mean the following here.

    ``stretch`` and ``transpose`` both change the speed, and the one that allows more semitones counts. ``noise``
    changes the gain and the tone, and adds noise. ``leak`` mixes in the crop backwards, and ``mask`` turns frames down.
    """

    def draw_rate(self, rng: np.random.Generator) -> float:
        """Draw a speed that moves the pitch by whole semitones."""
        assert self.augmentation is not None
        most = min(11, max(self.augmentation.transpose, int(12 * self.augmentation.stretch / math.log(2))))
        return 2 ** (int(rng.integers(-most, most + 1)) / 12)

    def decide(self, placement: Placement) -> Recipe:
        """Choose the frames to read, draw each crop's changes, and look up its labels."""
        no_spectrum = np.zeros(len(placement.tracks), bool)
        if not self.augmentation:
            frames = placement.nearest_frames
            semitones = np.zeros(len(frames), np.int64)
            return Recipe(frames, no_spectrum, semitones, _Details(self.labels_of(placement, frames, semitones), None))

        # A short track may have lowered the speed, and the next whole semitone below that also fits.
        semitones = np.floor(12 * np.log2(placement.rates) + 1e-6).astype(np.int64)
        rates = 2 ** (semitones / 12)
        steps = np.minimum(np.arange(placement.positions.shape[1]), placement.lengths[:, None] - 1)
        positions = placement.positions[:, :1] + rates[:, None] * steps

        last_frames = np.array([track.features.count - 1 for track in placement.tracks])[:, None]
        first_read = positions.astype(np.int64)
        frames = np.minimum(first_read + np.arange(_FRAMES_READ)[:, None, None], last_frames)

        middles = np.minimum(positions + (rates[:, None] - 1) / 2, last_frames)
        labels = self.labels_of(placement, middles, semitones)
        changes = self._draw(placement, positions - first_read, rates)
        return Recipe(frames, no_spectrum, semitones, _Details(labels, changes))

    def _draw(self, placement: Placement, offsets: np.ndarray, rates: np.ndarray) -> _Changes:
        settings = self.augmentation
        assert settings is not None
        crops, frames = offsets.shape
        gain, tilt, leak_level = np.zeros((3, crops, 1, 1))
        noise = np.zeros((crops, 1, self.size))
        frame_gains = np.ones((crops, frames, 1))

        for crop, (rng, length) in enumerate(zip(placement.generators, placement.lengths.tolist(), strict=True)):
            gain[crop] = rng.choice([-1, 1]) * np.exp(rng.normal(0, settings.noise))
            tilt[crop] = settings.noise * rng.uniform(-1, 1)
            leak_level[crop] = settings.leak * rng.random() ** 2
            noise[crop] = _NOISE_LEVEL * settings.noise * rng.random() * rng.standard_normal(self.size)

            is_masked = rng.random(length) < settings.mask * rng.random()
            frame_gains[crop, :length, 0] = np.where(is_masked, _MASK_GAIN, 1)

        arrays = (offsets[..., None], rates[:, None, None], gain, tilt, leak_level, noise, frame_gains)
        return _Changes(*(torch.tensor(array, dtype=torch.float32) for array in arrays))

    def finish(self, values: Tensor, spectrum: Tensor | None, details: _Details, lengths: Tensor | None) -> Batch:  # type: ignore[override]
        """Change the speed and the sound of the crops, and add their targets."""
        changes = details.changes
        if changes is None:
            return Batch(values, details.labels.targets(), lengths)

        samples = _resampled(values, changes)
        samples = samples + changes.tilt * samples.flatten(1).roll(1, 1).view_as(samples)
        samples = samples + changes.leak_level * flipped(samples, lengths).flip(2)

        # The noise follows each frame's level, so the padding stays silent.
        level = samples.square().mean(2, keepdim=True).sqrt()
        samples = (samples + level * changes.noise) * changes.gain * changes.frame_gains
        return Batch(samples, details.labels.targets(), lengths)
