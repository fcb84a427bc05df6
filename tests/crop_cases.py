"""Small tracks of random features, and batches of them. It uses only names that release 0.2 has too.

Run as a script with that release's Python, it stores the batches that today's must equal.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch

from chordnet.data.augment import Augmentation
from chordnet.data.batches import Crops, plan
from chordnet.data.beat_tracks import BeatCrops, BeatTrack
from chordnet.data.cache import FeatureCache
from chordnet.data.tracks import Track
from chordnet.features.extractor import Frames
from chordnet.theory.beats import Beats
from chordnet.theory.metre import Metre
from chordnet.theory.vocabulary import Vocabulary

STORED = Path(__file__).parent / "fixtures/242fe8f/crops.npz"
HOP = 0.1
SIZE = 24
LABELS = ("C:maj", "N", "Db:min7/b3", "X", "G:sus4", "A:9")
EVERYTHING = Augmentation(stretch=0.4, transpose=6, leak=0.5, noise=0.3, mask=0.6, drop_cqt=0.3)
CHORD_CASES = {
    "none": (None, "chroma"),
    "zero": (Augmentation(), "chroma"),
    "chroma": (EVERYTHING, "chroma"),
    "semitones": (EVERYTHING, "semitones"),
    "bands": (Augmentation(leak=0.5, drop_cqt=1.0), "bands"),
}


def entry(folder, frames, width):
    source = folder / f"{frames}x{width}"
    source.write_text(source.name)
    values = torch.from_numpy(np.random.default_rng([frames, width]).random((frames, width), np.float32))
    return FeatureCache(folder, lambda _: Frames(values, HOP, HOP / 2, frames * HOP), {}).get(source)


def chord_tracks(folder):
    """With and without a CQT, and longer and shorter than a crop. The labels leave gaps."""
    tracks = []
    for frames, bins in [(30, 0), (25, 40), (7, 40), (1, 0)]:
        starts = np.arange(len(LABELS)) * frames * HOP / len(LABELS)
        times = np.stack([starts, starts + 0.8 * starts[1]])
        tracks.append(Track(f"t{frames}", entry(folder, frames, SIZE + bins), times, LABELS, 0))
    return tracks


def beat_tracks(folder):
    times = 0.2 + 1.3 * np.arange(4)
    return [
        BeatTrack("audio", entry(folder, 50, 74), Beats(times, np.arange(4) % 3 == 0), Metre(3)),
        BeatTrack("chroma", entry(folder, 30, 10), Beats(times, None), None),
        BeatTrack("short", entry(folder, 5, 74), Beats(times[:1], None), None),
    ]


def readers(folder):
    """A data set for each case, by name."""
    tracks = chord_tracks(folder)
    batches = plan(tracks, crop=8, batch_size=4, seed=[1])
    for name, (augmentation, group) in CHORD_CASES.items():
        yield (
            name,
            Crops(
                tracks,
                batches[: 2 if augmentation is EVERYTHING else 1],
                Vocabulary("sevenths"),
                SIZE,
                augmentation,
                group,
            ),
        )

    tracks = beat_tracks(folder)
    batches = plan(tracks, crop=8, batch_size=6, seed=[2])
    yield "beats", BeatCrops(tracks, batches, EVERYTHING)
    yield "plain beats", BeatCrops(tracks, batches[:1], None)


def arrays(folder):
    """Every tensor of every batch by name, and the results of ``Augmentation.apply``."""
    found = {}
    for name, reader in readers(folder):
        for index in range(len(reader)):
            features, targets, lengths = reader[index]
            tensors = {"features": features, **targets} | ({} if lengths is None else {"lengths": lengths})
            found |= {f"{name}.{index}.{key}": tensor.numpy() for key, tensor in tensors.items()}

    features = chord_tracks(folder)[1].features.rows(0, 5)
    for seed in range(4):
        changed, semitones = EVERYTHING.apply(np.random.default_rng(seed), features, SIZE)
        found |= {f"apply.{seed}.features": changed, f"apply.{seed}.semitones": np.array(semitones)}
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        np.savez_compressed(STORED, **arrays(Path(scratch)))
