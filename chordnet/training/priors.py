"""Keeps a model from learning how common each quality of chord is from its extra songs.

Rendered clips have far more rare chords than songs do. In training, the scores of an extra folder's crops therefore get
the log of how much commoner each quality is there than in the main songs. The network then has no need to learn that
difference. This is known as logit adjustment.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from chordnet.data.tracks import Track
from chordnet.model.emissions import FRAMES_PER_OBSERVATION
from chordnet.theory.vocabulary import UNSCORED, Vocabulary

_MAIN = ""  # the source of the songs of data.root
_ADDED_SECONDS = 10.0  # of each quality to the main songs, so that none has a share of 0
_ADDED_MAIN_SECONDS = 600.0  # of the main songs' mixture to each other source, likewise


def _source(track: Track) -> str:
    """The first part of an extra track's name says which folder it is from."""
    return track.name.partition("/")[0] if track.extra else _MAIN


def _seconds_by_family(tracks: Sequence[Track], vocabulary: Vocabulary) -> np.ndarray:
    """(families,) for how long these tracks have each quality of chord, and N."""
    seconds = np.zeros(vocabulary.family.max() + 1)
    for track in tracks:
        for start, end, label, _ in track.segments:
            if (index := vocabulary.index(label)) != UNSCORED:
                seconds[vocabulary.family[index]] += end - start
    return seconds


class PriorCorrection:
    """What each source of ``tracks`` adds to the chords' scores. ``weight`` is 1 for the whole difference."""

    def __init__(self, tracks: Sequence[Track], vocabulary: Vocabulary, weight: float, device: torch.device) -> None:
        by_source = defaultdict(list)
        for track in tracks:
            by_source[_source(track)].append(track)

        main_seconds = _seconds_by_family(by_source.pop(_MAIN, []), vocabulary) + _ADDED_SECONDS
        main_shares = main_seconds / main_seconds.sum()
        self._offsets = {_MAIN: torch.zeros(len(vocabulary), device=device)}

        for source, own_tracks in by_source.items():
            seconds = _seconds_by_family(own_tracks, vocabulary) + _ADDED_MAIN_SECONDS * main_shares
            log_ratio = np.log(seconds / seconds.sum() / main_shares)
            offsets = weight * log_ratio[vocabulary.family] / FRAMES_PER_OBSERVATION
            self._offsets[source] = torch.tensor(offsets, dtype=torch.float32, device=device)

    @torch.compiler.disable  # it looks at the tracks, which differ in every batch
    def offsets(self, tracks: Sequence[Track]) -> Tensor:
        """(B, 1, C) what each frame of the crops of B ``tracks`` gains, in nats."""
        return torch.stack([self._offsets[_source(track)] for track in tracks])[:, None]
