"""Model-labelled clips from unlabelled music, for self-training.

The teacher hears each piece at three speeds, and only what it is then sure of is kept. The student gets the
piece once as it is, and once at another speed with a singer and effects: a harder task than the teacher's.
"""

from __future__ import annotations

import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from chordnet.inference.pipeline import analyse
from chordnet.inference.scoring import Scored, score
from chordnet.io.audio import read_audio
from chordnet.io.files import find_files
from chordnet.model.hybrid import Hybrid
from chordnet.synth import generate, parts
from chordnet.synth.piece import Piece
from chordnet.synth.render import varispeed
from chordnet.theory.beats import beats_of_chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment

# None of these packages has a piece in the `games` evaluation set.
PACKAGES = (
    *("asc-music", "colobot-common-sounds", "extremetuxracer-data", "flare-game", "freedroidrpg-data"),
    *("planetblupi-music-ogg", "singularity-music", "supertuxkart-data", "warzone2100-music", "widelands-data"),
)
SURE, CLIP_SECONDS, MOST_SECONDS = 0.6, 60, 180


def soundtracks(folder: Path) -> Iterator[Path]:
    """Download and unpack Debian's packages, without installing them."""
    folder.mkdir(parents=True, exist_ok=True)
    for package in PACKAGES:
        if not (folder / package).exists():
            subprocess.run(["apt-get", "download", package], cwd=folder, check=True)
            subprocess.run(
                ["dpkg", "-x", next(folder.glob(f"{package}_*.deb")).name, "unpacking"], cwd=folder, check=True
            )
            (folder / "unpacking").rename(folder / package)
        files = find_files(folder / package, (".ogg", ".opus", ".mp3"))
        yield from (path for path in files if "music" in path.parts and path.stat().st_size > 700 * 1024)


@torch.no_grad()
def teacher_labels(model: Hybrid, audio: np.ndarray) -> list[Segment]:
    frames = model.features.from_samples(audio)
    views = [model.frontend.packed(score(model, [frames.values])[0].outputs)]
    for steps in (-3, 3):
        [changed] = score(model, [model.features.from_samples(varispeed(audio, steps)).values])
        outputs = model.frontend.packed(changed.outputs)
        places = (torch.arange(len(frames.values)) * 2 ** (-steps / 12)).round().long().clamp_max(len(outputs) - 1)
        views.append(outputs[places].unflatten(1, (-1, 12)).roll(-steps, 2).flatten(1))
    outputs = torch.stack(views).mean(0)
    scored = [Scored(model.frontend.named(outputs), model.scores(outputs))]
    triads = analyse(model, [frames], vocabulary="majmin", scored=scored)[0].segments

    def sure(segment: Segment) -> bool:
        # The teacher's N on music is mostly doubt, which must not be taught.
        triad = next(t for t in triads if t.end >= (segment.start + segment.end) / 2)
        return segment.label != NO_CHORD and triad.confidence >= SURE

    return [s if sure(s) else s._replace(label=UNKNOWN) for s in analyse(model, [frames], scored=scored)[0].segments]


def self_label(model: Hybrid, sources: Sequence[Path], out: Path) -> None:
    rate = model.features.sample_rate
    for number, source in enumerate(tqdm(sources, "labelling", leave=False)):
        if (done := out / f".{number}.done").exists():
            continue
        rng, audio = np.random.default_rng(number), read_audio(source, rate)[: MOST_SECONDS * rate]
        labels = teacher_labels(model, audio)
        whole = Piece(labels, beats_of_chords(labels).times, has_pulse=False)
        for start in range(0, int(whole.duration) - 10, CLIP_SECONDS):
            piece, clip = whole.cut(start, start + CLIP_SECONDS), audio[start * rate :][: CLIP_SECONDS * rate]
            if sum(s.end - s.start for s in piece.labels if s.label != UNKNOWN) < 0.3 * piece.duration:
                continue
            generate.write_clip(out / f"{number}_{start}.flac", clip, piece, rate)
            tune = parts.melody(rng, piece, 0, 0.0)
            [harder] = generate.augment(rng, [replace(piece, sung=tune * (rng.random() < 0.7))], [clip], rate, 0.15)
            steps = int(rng.choice([-4, -3, -2, -1, 1, 2, 3, 4]))
            moved = piece.changed(steps=steps, stretch=2 ** (-steps / 12))
            generate.write_clip(out / f"{number}_{start}_changed.flac", varispeed(harder, steps), moved, rate)
        out.mkdir(parents=True, exist_ok=True)
        done.touch()
