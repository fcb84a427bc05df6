"""Rebuilds the bundled networks for keys and sections, from Billboard and POP909. It takes about 20 minutes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from chordnet.evaluation.form import mean_scores, score_keys, score_sections
from chordnet.features.extractor import Frames
from chordnet.features.rhythm import rhythm_features
from chordnet.inference.form import keys, sections
from chordnet.inference.form.beats import find_pulse
from chordnet.inference.form.harmony import Harmony, harmony_of
from chordnet.inference.inputs import read_frames
from chordnet.io.annotations import read_keys, read_sections
from chordnet.io.files import atomic
from chordnet.io.labels import read_labels
from chordnet.model.file import save_network
from chordnet.model.form import BUNDLED_FORM, FormModel, KeyNetwork, SectionNetwork
from chordnet.model.named import find_model
from chordnet.model.provenance import identify
from chordnet.model.rhythm import find_rhythm_model
from chordnet.theory import chords
from chordnet.theory.keys import Key
from chordnet.theory.segments import Segment, labels_at, segment_at
from chordnet.theory.vocabulary import chroma_targets, triad
from scripts.measuring import billboard_with_bars, parser_for, pop909

KEY_STEPS, KEY_BATCH, KEY_CROP, POP909_SHARE = 1200, 16, 128, 0.25
SECTION_EPOCHS, SECTION_BATCH = 14, 4


class Song(NamedTuple):
    harmony: Harmony
    edges: np.ndarray  # of the tracked bars
    chords: list[Segment]
    tonics: list[Segment]
    sections: list[Segment]


def billboard_songs(root: Path, part: str, cache: Path) -> list[Song]:
    model, rhythm, songs = find_model(None), find_rhythm_model(None), []
    for path in tqdm(sorted((root / part).glob("*.npz")), part, leave=False, disable=None):
        frames, stored = read_frames(model.features, path), cache / f"{path.stem}.pt"
        if not stored.exists():
            harmony = harmony_of(model, frames)
            pulse = find_pulse(rhythm, rhythm_features(*harmony, None))
            edges = torch.from_numpy(sections.bar_edges(pulse.beats if pulse else None, frames.duration))
            with atomic(stored) as temporary:
                torch.save((harmony.heads, edges), temporary)
        (heads, edges), bars = torch.load(stored), root / f"bars/{path.stem}.txt"
        labels = read_labels(path.with_suffix(".lab"))
        songs.append(Song(Harmony(frames, heads), edges.numpy(), labels, read_keys(bars), read_sections(bars)))
    return songs


def _key_example(harmony: Harmony, spans: list[Segment]) -> tuple[Tensor, Tensor]:
    edges = np.arange(0, harmony.frames.duration, keys.KEY_STEP)
    names = labels_at(spans, edges[:-1] + keys.KEY_STEP / 2)
    return harmony.profiles(edges), torch.tensor([-1 if name == "X" else Key.parse(name).number for name in names])


def _with_modes(song: Song) -> list[Segment]:
    """Billboard gives tonics alone. The mode is that of the tonic's chord, for most of its time."""
    spans = []
    for span in song.tonics:
        tonic, seconds = Key.parse(span.label).tonic, [0.0, 0.0]
        for segment in song.chords:
            if (
                span.start <= segment.start < span.end
                and (chord := chords.parse(segment.label))
                and chord.root == tonic
            ):
                seconds[3 in triad(chord)] += segment.end - segment.start
        spans.append(span._replace(label=str(Key(tonic, seconds[1] > seconds[0]))))
    return spans


def pop909_examples(folder: Path) -> Iterator[tuple[Tensor, Tensor]]:
    """Its labels stand in for the learned chroma, and there is no NNLS chroma."""
    for path in sorted(folder.glob("*.lab")):
        labels = read_labels(path)
        times = np.arange(0, labels[-1].end, 0.25)
        notes = {name: torch.from_numpy(chroma_targets(name)) for name in {"X", *(s.label for s in labels)}}
        logits = torch.stack([notes[name] for name in labels_at(labels, times)]) * 5 - 3
        frames = Frames(torch.zeros(len(times), 24), 0.25, 0.0, labels[-1].end)
        heads = dict(zip(("chroma", "bass", "root"), logits.unbind(1), strict=True))
        yield _key_example(Harmony(frames, heads), read_keys(path.with_suffix(".key.txt")))


def _fit(network: nn.Module, steps: int, rate: float, loss: Callable[[], Tensor]) -> None:
    """Leaves the network at the average of its weights over the last third."""
    optimiser, average = torch.optim.AdamW(network.parameters(), rate, weight_decay=0.1), copy.deepcopy(network)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.1, final_div_factor=1)
    network.train()
    for step in tqdm(range(steps), type(network).__name__, leave=False, disable=None):
        optimiser.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(weight.data, 1 / max(1, step - 2 * steps // 3))
    network.load_state_dict(average.state_dict())
    network.eval()


def train_keys(network: KeyNetwork, songs: Sequence[Song], pop: Path, rng: np.random.Generator) -> None:
    sets = [_key_example(song.harmony, _with_modes(song)) for song in songs], list(pop909_examples(pop))
    sets = tuple([example for example in examples if len(example[1]) > KEY_CROP] for examples in sets)  # type: ignore[assignment]

    def loss() -> Tensor:
        crops = []
        for _ in range(KEY_BATCH):
            examples = sets[int(rng.random() < POP909_SHARE)]
            profiles, labels = examples[rng.integers(len(examples))]
            first = int(
                np.clip(rng.integers(-KEY_CROP // 4, len(labels) - 3 * KEY_CROP // 4), 0, len(labels) - KEY_CROP)
            )
            crops.append((profiles[first : first + KEY_CROP], labels[first : first + KEY_CROP]))
        profiles, labels = (torch.stack(column) for column in zip(*crops, strict=True))
        gains = (0.25 * torch.randn(KEY_BATCH, 1, 1, profiles.shape[3]) + 0.2 * torch.randn_like(profiles)).exp()
        return functional.cross_entropy(network(profiles * gains).mT, labels, ignore_index=-1, label_smoothing=0.05)

    _fit(network, KEY_STEPS, 0.01, loss)


def _section_example(song: Song) -> tuple[Tensor, Tensor, Tensor]:
    """Each bar's profiles, whether a section begins there, and its letter."""
    starts, ends = np.array([section[:2] for section in song.sections]).T
    letters = np.unique([section.label for section in song.sections], return_inverse=True)[1]
    owner = segment_at(starts, ends, (song.edges[:-1] + song.edges[1:]).clip(max=2 * ends[-1] - 1e-3) / 2)
    bars = sections.bar_profiles(song.harmony, song.edges, Key.parse(song.tonics[0].label))
    return bars, torch.from_numpy(np.diff(owner, prepend=-1) != 0).float(), torch.from_numpy(letters[owner])


def train_sections(network: SectionNetwork, songs: Sequence[Song], rng: np.random.Generator) -> None:
    examples = [_section_example(song) for song in songs]
    lengths = torch.cat([begins.nonzero()[:, 0].diff() for _, begins, _ in examples])
    counts = torch.bincount(lengths.clamp_max(len(network.lengths)) - 1, minlength=len(network.lengths)) + 2
    network.lengths.copy_((counts / counts.max()).log())

    def of_song(bars: Tensor, begins: Tensor, letters: Tensor) -> Tensor:
        bars = bars * (0.2 * torch.randn(bars.shape[3]) + 0.15 * torch.randn_like(bars)).exp()
        boundary, same = network(bars.roll(int(rng.integers(12)) if rng.random() < 0.15 else 0, 2))  # a wrong key
        entropy = functional.binary_cross_entropy_with_logits
        return 2 * entropy(boundary[1:], begins[1:]) + entropy(same, (letters[:, None] == letters).float())

    def loss() -> Tensor:
        return torch.stack([of_song(*examples[n]) for n in rng.integers(len(examples), size=SECTION_BATCH)]).mean()

    _fit(network, SECTION_EPOCHS * len(examples) // SECTION_BATCH, 0.006, loss)


@torch.no_grad()
def validate(model: FormModel, songs: Sequence[Song]) -> dict[str, float]:
    rows = []
    for song in songs:
        found = keys.learned_keys(model.keys, song.harmony)
        bars = sections.bar_profiles(song.harmony, song.edges, keys.longest_key(found))
        boundary, same = model.sections(bars)
        decoded = sections.decode_sections(boundary, same, bars, model.sections.lengths, sections.SectionCosts())
        rows.append(
            score_keys(song.tonics, found) | score_sections(song.sections, sections.as_segments(decoded, song.edges))
        )
    return mean_scores(rows)


def main() -> None:
    options = parser_for(__doc__).parse_args()
    root = billboard_with_bars(options.data, options.work)
    train, valid = (billboard_songs(root, part, options.work / "form") for part in ("train", "valid"))
    torch.manual_seed(0)
    model, rng = FormModel(), np.random.default_rng(0)
    train_keys(model.keys, train, pop909(options.data, options.work, "train"), rng)
    train_sections(model.sections, train, rng)
    model.about = {"songs": len(train), "valid": validate(model, valid)}
    model.learnt_from = identify(find_model(None), "bundled")
    save_network(model, "form model", BUNDLED_FORM)
    print(model.about)


if __name__ == "__main__":
    main()
