"""How fast a device takes the default model's joint steps, measured on random features."""

from __future__ import annotations

import contextlib
import itertools
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from chordnet.data.cache import FeatureCache
from chordnet.data.tracks import Track, unlabelled_track
from chordnet.features.extractor import Frames
from chordnet.hmm.parallel import without_spinning
from chordnet.model.hybrid import Hybrid
from chordnet.theory.segments import Segment
from chordnet.training.config import compose_config
from chordnet.training.datasets import Corpus
from chordnet.training.distributed import ProcessGroup
from chordnet.training.job import Job
from chordnet.training.preparation import prepare
from chordnet.training.stages import JointTraining
from chordnet.training.step import gradient_step

_SONGS = 8
_SONG_FRAMES = 2000
_CHORD_SECONDS = 2
_WARM_UP_STEPS = 2
_MOST_STEPS = 300


class Throughput(NamedTuple):
    """The steps that were taken in a second, and the share of the time for which the host waited for a batch."""

    steps_per_second: float
    waiting_share: float


def _random_tracks(model: Hybrid, folder: Path) -> list[Track]:
    """Songs of noise, whose labels go through the vocabulary."""
    generator = torch.Generator().manual_seed(0)
    width = sum(model.features.groups().values())
    hop = model.features.hop_seconds
    duration = _SONG_FRAMES * hop

    def noise(_path: Path) -> Frames:
        return Frames(torch.rand(_SONG_FRAMES, width, generator=generator), hop, 0.0, duration)

    timed = zip(range(0, int(duration), _CHORD_SECONDS), itertools.cycle(model.vocabulary.labels))
    labels = [Segment(start, start + _CHORD_SECONDS, label) for start, label in timed]

    cache = FeatureCache(folder, noise, {})
    tracks = []
    for name in map(str, range(_SONGS)):
        source = folder / name
        source.write_text(name)  # the cache knows a song by the content of its file
        tracks.append(unlabelled_track(name, source, cache.get(source)).with_labels(labels))
    return tracks


@contextlib.contextmanager
def random_job(device: torch.device, overrides: Sequence[str] = ()) -> Iterator[Job]:
    """Yield a job with an untrained model on ``device``, and random songs in a temporary cache."""
    settings, model, _ = prepare(compose_config(overrides))
    with tempfile.TemporaryDirectory() as folder:
        tracks = _random_tracks(model, Path(folder))
        yield Job(model.to(device).train(), Corpus(tracks, tracks, []), settings, ProcessGroup())


def measure_throughput(device: torch.device, seconds: float) -> Throughput:
    """Take joint steps with the default settings for about ``seconds``, after a few that are not timed."""
    with random_job(device, [f"trainer.min_steps={_MOST_STEPS}"]) as job, without_spinning():
        stage = JointTraining(job, job.settings.joint)
        optimiser = stage.optimiser()
        plan = job.plan(job.corpus.train, [0])

        with contextlib.closing(job.load(job.corpus.train, plan, augmented=True)) as batches:
            for batch in itertools.islice(batches, _WARM_UP_STEPS):
                gradient_step(stage, optimiser, [batch], batch.labels.numel(), 0.5).item()

            steps = 0
            waiting = 0.0
            began = asked = time.perf_counter()
            for batch in batches:
                waiting += time.perf_counter() - asked
                loss = gradient_step(stage, optimiser, [batch], batch.labels.numel(), 0.5)
                steps += 1

                asked = time.perf_counter()
                if asked - began > seconds:
                    break

            loss.item()  # this waits until the device has caught up
            elapsed = time.perf_counter() - began
    return Throughput(steps / elapsed, waiting / elapsed)
