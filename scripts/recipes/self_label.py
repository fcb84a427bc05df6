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

from chordnet.inference.decoding import decode_songs
from chordnet.inference.paths import Search
from chordnet.inference.request import Request
from chordnet.inference.scoring import network_outputs, score
from chordnet.inference.song import Song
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
    "asc-music",
    "btanks-data",
    "colobot-common-sounds",
    "extremetuxracer-data",
    "fillets-ng-data",
    "flare-game",
    "freedink-data",
    "freedroidrpg-data",
    "fretsonfire-songs-muldjord",
    "frozen-bubble-data",
    "marsshooter-data",
    "megaglest-data",
    "naev-data",
    "neverball-common",
    "openclonk-data",
    "planetblupi-music-ogg",
    "plee-the-bear-data",
    "singularity-music",
    "starfighter-data",
    "supertuxkart-data",
    "warmux-data",
    "warzone2100-music",
    "widelands-data",
)
_SMALLEST_BYTES = 700 * 1024  # smaller files are sound effects
_MOST_SECONDS = 180  # of a piece
_CLIP_SECONDS = 60
_SHORTEST_CLIP_SECONDS = 10
_VIEW_SEMITONES = (0, -3, 3)  # the speeds at which the teachers hear a piece
_LEAST_AGREEMENT = 0.6  # the share of a chord's frames, over all views, that must have its triad
_LEAST_LABELLED = 0.3  # the share of a clip's time

_HARDER_COPIES = 2  # of each clip
_COPY_SEMITONES = (-4, -3, -2, -1, 1, 2, 3, 4)  # the speeds that they are drawn from
_SUNG_SHARE = 0.8  # of the copies
_DECORATED_SHARE = 0.55  # of the tunes, which then have notes outside the chord
_RESONANT_SHARE = 0.1  # of the copies


def _unpack_package(package: str, folder: Path) -> None:
    subprocess.run(["apt-get", "download", package], cwd=folder, check=True)
    archive = next(folder.glob(f"{package}_*.deb"))
    subprocess.run(["dpkg", "-x", archive.name, "unpacking"], cwd=folder, check=True)
    (folder / "unpacking").rename(folder / package)


def soundtracks(folder: Path) -> Iterator[Path]:
    """Yield the music files of Debian's packages, which are downloaded into ``folder`` and not installed."""
    folder.mkdir(parents=True, exist_ok=True)
    for package in PACKAGES:
        if not (folder / package).exists():
            _unpack_package(package, folder)
        files = find_files(folder / package, (".ogg", ".opus", ".mp3"))
        yield from (path for path in files if path.stat().st_size > _SMALLEST_BYTES)


def _view(model: Hybrid, values: Tensor, semitones: int, frame_count: int) -> Tensor:
    """The scores (frame_count, C) of a copy that was played ``semitones`` up, at the original's times and pitch."""
    if not model.frontend.reads_cqt:
        values = values[:, : model.features.size]
    [scored] = score(model, [values])

    frames_in_copy = torch.arange(frame_count) * 2 ** (-semitones / 12)
    nearest = frames_in_copy.round().long().clamp_max(len(values) - 1)
    return scored.scores[nearest][:, model.vocabulary.transposition(semitones)]


@torch.no_grad()
def teacher_labels(teachers: Mapping[Hybrid, float], audio: np.ndarray, label_no_chord: bool) -> list[Segment]:
    """Return the chords of the weighted mean of the teachers' scores, with X where the views disagree.

    The first teacher gives the features, the bass and the transitions. ``audio`` (N,) is at its sample rate.
    """
    model = next(iter(teachers))
    copies = {}
    for semitones in _VIEW_SEMITONES:
        copies[semitones] = model.features.from_samples(varispeed(audio, semitones) if semitones else audio)
    frames = copies[0]

    views = []
    for teacher in teachers:
        views += [_view(teacher, copy.values, semitones, len(frames.values)) for semitones, copy in copies.items()]
    weights = np.repeat(list(teachers.values()), len(copies)) / len(copies)
    mean_scores = torch.stack([weight * view for weight, view in zip(weights.tolist(), views, strict=True)]).sum(0)

    # This is the last step of ``Analyst.decode``, with the teachers' scores in place of one model's.
    [outputs] = network_outputs(model, [frames.values])
    song = Song("the teachers' mean", frames, outputs=outputs, scores=mean_scores)
    [analysis] = decode_songs(model, [song], Request(), None)

    # Each view votes with its own path of triads. The agreement (T,) is the weight of those that match the mean's.
    count = len(views) + 1
    triads, *votes = Search(model, [frames] * count, [mean_scores, *views], [None] * count, vocabulary="majmin").paths
    agreement = weights @ (torch.stack(votes) == triads).numpy()

    def is_sure(segment: Segment) -> bool:
        if segment.label == NO_CHORD and not label_no_chord:
            return False
        inside = (frames.times >= segment.start) & (frames.times < segment.end)
        return bool(inside.any() and agreement[inside].mean() >= _LEAST_AGREEMENT)

    return [segment if is_sure(segment) else segment._replace(label=UNKNOWN) for segment in analysis.segments]


def _write_harder_copy(
    path: Path, rng: np.random.Generator, piece: Piece, clip: np.ndarray, rate: int, material: Material
) -> None:
    tune = parts.melody(rng, piece, 0, 0.0) if rng.random() < _SUNG_SHARE else []
    if tune and rng.random() < _DECORATED_SHARE:
        decorate = pick(rng, (decoration.pentatonic, decoration.dwelling))
        tune = decorate(rng, piece, tune)
    [harder] = generate.augment(rng, [replace(piece, sung=tune)], [clip], rate, _RESONANT_SHARE, material)

    semitones = int(rng.choice(_COPY_SEMITONES))
    moved = piece.changed(steps=semitones, stretch=2 ** (-semitones / 12))
    generate.write_clip(path, varispeed(harder, semitones), moved, rate)


def _write_clips(
    stem: Path, rng: np.random.Generator, labels: list[Segment], audio: np.ndarray, rate: int, material: Material
) -> None:
    """Cut a piece into clips, and write those that have enough labels, each with its harder copies."""
    whole = Piece(labels, beats_of_chords(labels).times, has_pulse=False)
    for start in range(0, int(whole.duration) - _SHORTEST_CLIP_SECONDS, _CLIP_SECONDS):
        piece = whole.cut(start, start + _CLIP_SECONDS)
        labelled_seconds = sum(segment.end - segment.start for segment in piece.labels if segment.label != UNKNOWN)
        if labelled_seconds < _LEAST_LABELLED * piece.duration:
            continue

        clip = audio[start * rate : (start + _CLIP_SECONDS) * rate]
        generate.write_clip(Path(f"{stem}_{start}.flac"), clip, piece, rate)
        for copy in range(_HARDER_COPIES):
            _write_harder_copy(Path(f"{stem}_{start}_{copy}.flac"), rng, piece, clip, rate, material)


def self_label(
    teachers: Mapping[Hybrid, float],
    sources: Sequence[Path],
    out: Path,
    material: Material,
    *,
    seed: int,
    label_no_chord: bool,
) -> None:
    """Write model-labelled clips of ``sources`` into ``out``.

    Args:
        teachers: Models of one vocabulary, with weights that sum to 1.
        sources: The audio files.
        out: The folder. Pieces that it marks as done are skipped by their number, so the caller must make sure that
            it was begun with the same arguments.
        material: It has the singer's voice.
        seed: For the harder copies.
        label_no_chord: Whether the teachers' N is a label. Otherwise it is taken for doubt, and left unlabelled.
    """
    rate = next(iter(teachers)).features.sample_rate
    out.mkdir(parents=True, exist_ok=True)
    for number, source in enumerate(tqdm(sources, "labelling", leave=False)):
        done = out / f".{number}.done"
        if done.exists():
            continue

        audio = read_audio(source, rate)[: _MOST_SECONDS * rate]
        labels = teacher_labels(teachers, audio, label_no_chord)
        _write_clips(out / str(number), np.random.default_rng(seed + number), labels, audio, rate, material)
        done.touch()
