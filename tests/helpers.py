"""Small songs, corpora and runs for the tests."""

import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from chordnet.cli import main
from chordnet.io.beats import format_beats
from chordnet.io.labels import format_lab, read_labels
from chordnet.theory import chords
from chordnet.theory.beats import Beats
from chordnet.theory.segments import Segment, transposed

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
SHARED = ROOT.parent / "shared/data"
HOP = 1024 / 11025
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the data in ../shared is not here")

PROGRESSION = ("C:maj", "A:min", "F:maj", "G:maj")
TINY = [
    *("frontend.channels=4", "frontend.dilations=[1,2]", "frontend.context=8", "frontend.filters=2"),
    *(
        "vocabulary=majmin",
        "pretrain.epochs=2",
        "hmm.epochs=2",
        "joint.epochs=2",
        "hmm.scales=[0.3,1.0]",
        "joint.scales=[]",
        "decoder.repeats=0.0",
    ),
    *("trainer.min_steps=12", "trainer.batch_size=4", "trainer.crop_seconds=4", "trainer.precision=fp32"),
    *("pretrain.learning_rate=0.05", "trainer.report=false", "data.check=off", "device=cpu"),
]


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {' and '.join(programs)}")


def play(labels=PROGRESSION, rate=22050, seconds=2.0, cents=0.0):
    """Each chord as decaying harmonic tones over its bass note."""
    time, pieces = np.arange(round(seconds * rate)) / rate, []
    for chord in map(chords.parse, labels):
        notes = (
            [36 + (chord.root + chord.bass) % 12, *(55 + (pc - 55) % 12 for pc in chord.pitch_classes)] if chord else []
        )
        hertz = [440 * 2 ** ((note - 69 + cents / 100) / 12) for note in notes]
        tones = sum((0.5**h * np.sin(2 * np.pi * f * h * time) for f in hertz for h in range(1, 6)), 0 * time)
        pieces.append(0.2 * tones * np.exp(-0.5 * time) * np.minimum(1, np.minimum(time, time[::-1]) * 100))
    return np.concatenate(pieces).astype(np.float32)


def timed(labels=PROGRESSION, seconds=2.0):
    return [Segment(i * seconds, (i + 1) * seconds, label) for i, label in enumerate(labels)]


def same_chords(segments, labels):
    return [chords.parse(s.label) for s in segments] == [chords.parse(label) for label in labels]


def chroma_song(path, labels, rng, frames=12, noise=0.7):
    """A feature file and its labels."""
    rows = np.zeros((len(labels), 24))
    for row, chord in zip(rows, map(chords.parse, labels), strict=True):
        row[[chord.root, *(12 + pc for pc in chord.pitch_classes)] if chord else []] = 2
    chroma = rows.repeat(frames, 0) + rng.exponential(noise, (len(labels) * frames, 24))
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path.parent / f"{path.name}.npz", chroma=chroma, hop_seconds=HOP, start_seconds=HOP / 2)
    (path.parent / f"{path.name}.lab").write_text(format_lab(timed(labels, frames * HOP)))


def chroma_corpus(root, songs=12, seed=0):
    rng = np.random.default_rng(seed)
    for number in range(songs):
        labels = [chords.transpose(label, 5 * number) for label in PROGRESSION * (2 + number % 3)]
        chroma_song(root / f"song{number:02d}", ["N", *labels], rng)
    return root


def random_chords(rng, count=40):
    """Chords of one key, each of which lasts one to three places in the list."""
    key = rng.integers(12)
    steps = np.cumsum(rng.integers(1, 6, count)) % 6
    names = np.array(["C:maj", "D:min", "E:min", "F:maj", "G:maj", "A:min"])[steps].repeat(rng.integers(1, 4, count))
    return [chords.transpose(str(name), int(key)) for name in names]


def spoilt_corpus(root):
    """Ten unlike songs. The labels of s1 are 1.5 s late, those of s2 a semitone high, and those of s3 are s9's."""
    rng = np.random.default_rng(0)
    for number in range(10):
        part = "train" if number < 6 else "valid" if number < 8 else "test"
        chroma_song(root / part / f"s{number}", random_chords(rng), rng, frames=8, noise=0.3)

    late = [s._replace(start=s.start + 1.5, end=s.end + 1.5) for s in read_labels(root / "train/s1.lab")]
    (root / "train/s1.lab").write_text(format_lab(late))
    (root / "train/s2.lab").write_text(format_lab(transposed(read_labels(root / "train/s2.lab"), 1)))
    (root / "train/s3.lab").write_text(format_lab(read_labels(root / "test/s9.lab")[:-1]))
    return root


def click_corpus(root):
    """Bars of three with a low click on the first, with beat files and no chord labels."""
    root.mkdir(exist_ok=True)
    time = np.arange(600) / 11025
    for number in range(6):
        beats = Beats(0.3 + (0.42 + 0.03 * number) * np.arange(15), np.arange(15) % 3 == 1)
        samples = np.zeros(99_000)
        for start, is_first in zip((beats.times * 11025).astype(int), beats.downbeat, strict=True):
            samples[start : start + 600] = np.sin(2 * np.pi * (200 if is_first else 2000) * time) * np.exp(-80 * time)
        soundfile.write(root / f"{number}.wav", samples, 11025)
        (root / f"{number}.beats.txt").write_text(format_beats(beats, None))
    return root


def cli(*arguments):
    return main([str(argument) for argument in arguments])


def python(code, *arguments, **options):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def torchrun(*arguments, **options):
    """Two processes on the loopback interface."""
    launcher = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    command = [sys.executable, "-m", *launcher, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def job_for(*overrides):
    from chordnet.training.config import compose_config
    from chordnet.training.datasets import read_corpus
    from chordnet.training.distributed import ProcessGroup
    from chordnet.training.job import Job
    from chordnet.training.overrides import quote_paths
    from chordnet.training.preparation import prepare

    settings, model, _ = prepare(compose_config(quote_paths(overrides)))
    return Job(model, read_corpus(settings.data, model, ProcessGroup()), settings, ProcessGroup())
