"""Beat tracking (by librosa) and beat-synchronous features."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from chordnet.errors import import_extra
from chordnet.theory.beats import Beats

TRACKER_RATE = 22050


def track_beats(samples: np.ndarray) -> Beats | None:
    """Beats of mono audio at ``TRACKER_RATE``, carried on to both its ends. None if it has no pulse."""
    librosa = import_extra("librosa", "beats")
    duration = len(samples) / TRACKER_RATE
    if duration < 1:
        return None
    _, times = librosa.beat.beat_track(y=samples, sr=TRACKER_RATE, units="time", trim=False)
    if len(times) < 2:
        return None
    period = float(np.median(np.diff(times)))
    before, after = np.arange(times[0] - period, 0, -period)[::-1], np.arange(times[-1] + period, duration, period)
    return Beats(np.concatenate([before, times, after]))


def pool(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """(groups, D) means of the rows of ``values`` (T, D) by ``group`` (T,). An empty group gives zeros."""
    sizes = torch.bincount(group, minlength=groups).clamp_min(1)
    return values.new_zeros(groups, values.shape[1]).index_add_(0, group, values) / sizes[:, None]
