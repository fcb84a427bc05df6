"""Model-labelled clips from unlabelled music, for self-training.

Each teacher hears a piece at three speeds, and a chord is kept only if most of those views agree on its triad. The
student gets the piece as it is, and at other speeds with a singer and effects: a harder task than the teachers'.
"""

from __future__ import annotations

import subprocess
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from chordnet.inference.paths import Search
from chordnet.inference.pipeline import analyse
from chordnet.inference.scoring import Scored, score
from chordnet.io.files import find_files
from chordnet.io.sound.audio import read_audio
from chordnet.model.hybrid import Hybrid
from chordnet.synth import decoration, generate, parts
from chordnet.synth.material import Material
from chordnet.synth.piece import Piece, pick
from chordnet.synth.render import varispeed
from chordnet.theory.beats import beats_of_chords
from chordnet.theory.chords import NO_CHORD, UNKNOWN
from chordnet.theory.segments import Segment

# None of these packages has a piece in the `games` evaluation set.
PACKAGES = (
    *("asc-music", "btanks-data", "colobot-common-sounds", "extremetuxracer-data", "fillets-ng-data", "flare-game"),
    *("freedink-data", "freedroidrpg-data", "fretsonfire-songs-muldjord", "frozen-bubble-data", "marsshooter-data"),
    *("megaglest-data", "naev-data", "neverball-common", "openclonk-data", "planetblupi-music-ogg"),
    *("plee-the-bear-data", "singularity-music", "starfighter-data", "supertuxkart-data", "warmux-data"),
    *("warzone2100-music", "widelands-data"),
)
_SMALLEST_BYTES = 700 * 1024  # smaller files are sound effects
_CLIP_SECONDS, _MOST_SECONDS = 60, 180
_SPEEDS = (0, -3, 3)  # of the views, in semitones
_AGREEMENT = 0.6  # the share of a chord's frames, over all views, that must have its triad
_LEAST_LABELLED = 0.3  # of a clip
_HARDER_COPIES = 2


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
        yield from (path for path in files if path.stat().st_size > _SMALLEST_BYTES)


def _view(model: Hybrid, values: Tensor, steps: int, count: int) -> Tensor:
    """(count, C) the scores of a copy that was played ``steps`` semitones up, at the original's times and pitch."""
    [scored] = score(model, [values if model.frontend.reads_cqt else values[:, : model.features.size]])
    places = (torch.arange(count) * 2 ** (-steps / 12)).round().long().clamp_max(len(values) - 1)
    return scored.scores[places][:, model.vocabulary.transposition(steps)]


@torch.no_grad()
def teacher_labels(teachers: Mapping[Hybrid, float], audio: np.ndarray, with_none: bool) -> list[Segment]:
    """Chords from the weighted mean of the teachers' scores. The first one gives the features, bass and transitions."""
    model = next(iter(teachers))
    copies = {steps: model.features.from_samples(varispeed(audio, steps) if steps else audio) for steps in _SPEEDS}
    frames = copies[0]
    views = [_view(x, copy.values, steps, len(frames.values)) for x in teachers for steps, copy in copies.items()]
    weights = np.repeat(list(teachers.values()), len(copies)) / len(copies)
    [own] = score(model, [frames.values])
    scores = torch.stack([weight * view for weight, view in zip(weights.tolist(), views, strict=True)]).sum(0)
    segments = analyse(model, [frames], scored=[Scored(own.outputs, scores)])[0].segments

    count = len(views) + 1
    triads, *votes = Search(model, [frames] * count, [scores, *views], [None] * count, vocabulary="majmin").paths
    agreement = weights @ (torch.stack(votes) == triads).numpy()

    def is_sure(segment: Segment) -> bool:
        inside = (frames.times >= segment.start) & (frames.times < segment.end)
        return (with_none or segment.label != NO_CHORD) and bool(
            inside.any() and agreement[inside].mean() >= _AGREEMENT
        )

    return [segment if is_sure(segment) else segment._replace(label=UNKNOWN) for segment in segments]


def _write_harder(
    path: Path, rng: np.random.Generator, piece: Piece, clip: np.ndarray, rate: int, material: Material
) -> None:
    tune = parts.melody(rng, piece, 0, 0.0) if rng.random() < 0.8 else []
    if tune and rng.random() < 0.55:
        tune = pick(rng, (decoration.pentatonic, decoration.dwelling))(rng, piece, tune)
    [harder] = generate.augment(rng, [replace(piece, sung=tune)], [clip], rate, 0.1, material)
    steps = int(rng.choice([-4, -3, -2, -1, 1, 2, 3, 4]))
    generate.write_clip(path, varispeed(harder, steps), piece.changed(steps=steps, stretch=2 ** (-steps / 12)), rate)


def self_label(
    teachers: Mapping[Hybrid, float],
    sources: Sequence[Path],
    out: Path,
    material: Material,
    *,
    seed: int,
    with_none: bool,
) -> None:
    """``teachers`` maps models of one vocabulary to weights that sum to 1. ``material`` has the singer's voice.

    Without ``with_none``, their N is taken for doubt, and left unlabelled.
    """
    rate = next(iter(teachers)).features.sample_rate
    for number, source in enumerate(tqdm(sources, "labelling", leave=False)):
        if (done := out / f".{number}.done").exists():
            continue
        rng, audio = np.random.default_rng(seed + number), read_audio(source, rate)[: _MOST_SECONDS * rate]
        labels = teacher_labels(teachers, audio, with_none)
        whole = Piece(labels, beats_of_chords(labels).times, has_pulse=False)
        for start in range(0, int(whole.duration) - 10, _CLIP_SECONDS):
            piece, clip = whole.cut(start, start + _CLIP_SECONDS), audio[start * rate :][: _CLIP_SECONDS * rate]
            if sum(s.end - s.start for s in piece.labels if s.label != UNKNOWN) < _LEAST_LABELLED * piece.duration:
                continue
            generate.write_clip(out / f"{number}_{start}.flac", clip, piece, rate)
            for copy in range(_HARDER_COPIES):
                _write_harder(out / f"{number}_{start}_{copy}.flac", rng, piece, clip, rate, material)
        out.mkdir(parents=True, exist_ok=True)
        done.touch()
