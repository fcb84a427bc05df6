import dataclasses
import threading

import crop_cases
import numpy as np
import pytest
import torch
from crop_cases import EVERYTHING, SIZE
from helpers import TINY, job_for, timed

from chordnet.data.batches import Batch, Crops, plan
from chordnet.data.cache import Entry
from chordnet.data.frame_tables import ResidentFrames, megabytes
from chordnet.errors import ChordnetError
from chordnet.theory import chords
from chordnet.theory.vocabulary import Vocabulary
from chordnet.training import loading


def test_batches_are_those_that_release_02_made_crop_by_crop(tmp_path):
    stored = dict(np.load(crop_cases.STORED))
    torch.testing.assert_close(crop_cases.arrays(tmp_path), stored, atol=2e-6, rtol=1e-5)


def test_a_resident_corpus_gives_the_same_batches(tmp_path):
    for _, reader in crop_cases.readers(tmp_path):
        entries = [track.features for track in reader.tracks]
        table, first_rows = ResidentFrames.read(entries * 2, reader.size, torch.device("cpu"))
        assert sum(part[1:].nbytes for part in table) == megabytes(entries * 2) * 2**20

        for index in range(len(reader)):
            batch = reader.assemble(reader.prepare(index, first_rows), table)
            torch.testing.assert_close(batch, reader[index], atol=0, rtol=0)


def test_a_crop_does_not_depend_on_its_batch(tmp_path):
    for _, reader in crop_cases.readers(tmp_path):
        together = reader[0]
        reader.batches = np.split(reader.batches[0], len(reader.batches[0]))
        for crop in range(len(reader)):
            [features], targets, _ = reader[crop]
            frames, width = features.shape
            torch.testing.assert_close(together.features[crop, :frames, :width], features)
            assert not together.features[crop, frames:].any() and not together.features[crop, :, width:].any()
            assert all(torch.equal(together.targets[name][crop, :frames], targets[name][0]) for name in targets)


def test_a_batch_tells_where_its_crops_came_from(tmp_path):
    tracks = crop_cases.chord_tracks(tmp_path)
    vocabulary = Vocabulary("large")
    only_moves = dataclasses.replace(EVERYTHING, leak=0, noise=0, mask=0)
    batches = plan(tracks, crop=8, batch_size=20, seed=[0])
    batch = Crops(tracks, batches, vocabulary, SIZE, only_moves)[0].to(torch.device("cpu"))._replace(lengths=None)

    origin = batch.origin
    assert [track.name for track in origin.tracks] == [tracks[number].name for number in batches[0][:, 0]]
    assert origin.semitones.any() and (origin.rates != 1).any()
    for crop, (track, frames, _, semitones) in enumerate(zip(*origin, strict=True)):
        frames = frames[frames >= 0]
        assert len(frames) == batches[0][crop, 2]

        treble = track.features.frames().values[frames, 12:SIZE].roll(int(semitones), 1)
        assert torch.equal(batch.features[crop, : len(frames), 12:SIZE], treble)

        labels, label_of_frame = track.labels_at(frames)
        wanted = [vocabulary.index(chords.transpose(labels[index], semitones)) for index in label_of_frame]
        assert batch.labels[crop, : len(frames)].tolist() == wanted


def epoch(job):
    tracks = job.corpus.train
    return list(job.load(tracks, job.plan(tracks, [0]), augmented=True))


@pytest.mark.parametrize("overrides", ["corpus_memory=1", "workers=0", "corpus_memory=1 workers=1"])
def test_every_way_of_loading_gives_the_same_batches(corpus, overrides):
    default = job_for(*TINY, f"data.root={corpus}")
    other = job_for(*TINY, f"data.root={corpus}", *(f"trainer.{override}" for override in overrides.split()))
    torch.testing.assert_close(epoch(other), epoch(default), atol=0, rtol=0)
    assert default.loader.resident is None
    assert (other.loader.resident is not None) == ("corpus_memory" in overrides)


def test_new_labels_need_no_features_to_be_read_again(corpus, monkeypatch):
    job = job_for(*TINY, f"data.root={corpus}", "trainer.corpus_memory=1")
    before = epoch(job)

    monkeypatch.setattr(Entry, "rows", lambda *_: pytest.fail("the cache was read"))
    relabelled = [track.with_labels(timed(["D:min"], 100)) for track in job.corpus.train]
    after = epoch(dataclasses.replace(job, corpus=job.corpus._replace(train=relabelled)))

    torch.testing.assert_close([batch.features for batch in after], [batch.features for batch in before])
    assert all((batch.labels[batch.real] == job.model.vocabulary.index("D:min")).all() for batch in after)


def test_a_corpus_that_outgrows_its_budget_leaves_the_device(corpus, tmp_path):
    job = job_for(*TINY, f"data.root={corpus}", "trainer.corpus_memory=1")
    before = epoch(job)
    assert job.loader.resident is not None

    long = dataclasses.replace(job.corpus.train[0], features=crop_cases.entry(tmp_path, 11_000, SIZE))
    next(job.load([long], job.plan([long])))
    torch.testing.assert_close(epoch(job), before, atol=0, rtol=0)
    assert job.loader.resident is None


def test_the_default_budget_is_a_quarter_of_a_gpus_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (8 * 2**30, 16 * 2**30))
    assert loading.corpus_budget(None, torch.device("cuda")) == 2048
    assert loading.corpus_budget(0, torch.device("cuda")) == loading.corpus_budget(None, torch.device("cpu")) == 0


def test_threads_read_only_a_little_ahead_and_end_with_the_loader(corpus, monkeypatch):
    job = job_for(*TINY, f"data.root={corpus}")
    prepared = []
    prepare = Crops.prepare
    monkeypatch.setattr(Crops, "prepare", lambda *arguments: prepared.append(1) or prepare(*arguments))

    batches = job.load(job.corpus.train, job.plan(job.corpus.train) * 10)
    next(batches)
    batches.close()
    assert 1 <= len(prepared) <= 3
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("chordnet-batch")]


def test_an_error_in_a_thread_reaches_the_caller(corpus):
    job = job_for(*TINY, f"data.root={corpus}")
    track = job.corpus.train[0]
    lost = dataclasses.replace(track, features=track.features._replace(path="gone.f32"))
    with pytest.raises(ChordnetError, match="was removed from the cache"):
        next(job.load([lost], job.plan([lost])))


def test_a_job_may_bring_a_data_set_of_its_own(corpus, monkeypatch):
    job = job_for(*TINY, f"data.root={corpus}")
    own = [Batch(torch.rand(1, 3, SIZE), {"chord": torch.zeros(1, 3)})]
    monkeypatch.setattr(type(job), "crops", lambda *_: own)
    torch.testing.assert_close(epoch(job), own)
