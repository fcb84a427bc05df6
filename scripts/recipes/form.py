"""Rebuilds the bundled networks for keys and sections, from Billboard and POP909. It takes about 20 minutes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from chordnet.evaluation.form import mean_scores, score_keys, score_sections
from chordnet.inference.form import keys, sections
from chordnet.model.file import save_network
from chordnet.model.form import BUNDLED_FORM, FormModel, KeyNetwork, SectionNetwork
from chordnet.model.named import BUNDLED, find_model
from chordnet.model.provenance import identify
from scripts.recipes.form_examples import (
    NO_KEY,
    KeyExample,
    SectionExample,
    Song,
    billboard_key_example,
    billboard_songs,
    pop909_key_examples,
    section_example,
)
from scripts.shared.commands import parser_for
from scripts.shared.sets import billboard_with_bars, pop909

KEY_STEPS = 1200
KEY_BATCH = 16  # crops
KEY_CROP = 128  # steps of the key network; shorter songs are not used
KEY_LEARNING_RATE = 0.01
POP909_SHARE = 0.25  # of the crops

SECTION_EPOCHS = 14
SECTION_BATCH = 4  # songs
SECTION_LEARNING_RATE = 0.006
WRONG_KEY_SHARE = 0.15  # of the songs, since recognition may find the wrong key too
BOUNDARY_WEIGHT = 2  # of the loss on boundaries, against that on like pairs of bars
LENGTH_PSEUDOCOUNT = 2  # added to the count of each length of section


def _fit(network: nn.Module, steps: int, learning_rate: float, batch_loss: Callable[[], Tensor]) -> None:
    """Train ``network``, and leave it at the average of its weights over the last third of the steps."""
    optimiser = torch.optim.AdamW(network.parameters(), learning_rate, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, learning_rate, steps, pct_start=0.1, final_div_factor=1)
    average = copy.deepcopy(network)
    averaging_start = 2 * steps // 3

    network.train()
    for step in tqdm(range(steps), type(network).__name__, leave=False, disable=None):
        optimiser.zero_grad()
        batch_loss().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()

        share_of_step = 1 / max(1, step - averaging_start)
        for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(weight.data, share_of_step)

    network.load_state_dict(average.state_dict())
    network.eval()


def _random_crop(examples: Sequence[KeyExample], rng: np.random.Generator) -> KeyExample:
    """A crop may be drawn up to a quarter beyond either end and is then moved inside, so the ends are heard more."""
    profiles, targets = examples[int(rng.integers(len(examples)))]
    drawn = rng.integers(-KEY_CROP // 4, len(targets) - 3 * KEY_CROP // 4)
    first = int(np.clip(drawn, 0, len(targets) - KEY_CROP))
    return KeyExample(profiles[first : first + KEY_CROP], targets[first : first + KEY_CROP])


def train_keys(network: KeyNetwork, songs: Sequence[Song], pop909_folder: Path, rng: np.random.Generator) -> None:
    """Train the key network on crops of Billboard and POP909."""
    from_billboard = [example for example in map(billboard_key_example, songs) if len(example.targets) > KEY_CROP]
    from_pop909 = [example for example in pop909_key_examples(pop909_folder) if len(example.targets) > KEY_CROP]

    def batch_loss() -> Tensor:
        crops = []
        for _ in range(KEY_BATCH):
            examples = from_pop909 if rng.random() < POP909_SHARE else from_billboard
            crops.append(_random_crop(examples, rng))
        profiles = torch.stack([crop.profiles for crop in crops])
        targets = torch.stack([crop.targets for crop in crops])

        # Each kind of profile gets a random gain for the whole crop, and each value one of its own.
        log_gains = 0.25 * torch.randn(KEY_BATCH, 1, 1, profiles.shape[3]) + 0.2 * torch.randn_like(profiles)
        logits = network(profiles * log_gains.exp())
        return functional.cross_entropy(logits.mT, targets, ignore_index=NO_KEY, label_smoothing=0.05)

    _fit(network, KEY_STEPS, KEY_LEARNING_RATE, batch_loss)


def _length_scores(examples: Sequence[SectionExample], longest: int) -> Tensor:
    """The log frequencies (longest,) of sections of 1 to ``longest`` bars, against the commonest length."""
    lengths = torch.cat([example.begins.nonzero()[:, 0].diff() for example in examples])
    counts = torch.bincount(lengths.clamp_max(longest) - 1, minlength=longest) + LENGTH_PSEUDOCOUNT
    return (counts / counts.max()).log()


def _section_loss(network: SectionNetwork, example: SectionExample, rng: np.random.Generator) -> Tensor:
    # Each kind of profile gets a random gain for the whole song, and each value one of its own.
    log_gains = 0.2 * torch.randn(example.bars.shape[3]) + 0.15 * torch.randn_like(example.bars)
    bars = example.bars * log_gains.exp()
    key_error = int(rng.integers(12)) if rng.random() < WRONG_KEY_SHARE else 0
    boundary_logits, alike_logits = network(bars.roll(key_error, 2))

    alike = (example.letters[:, None] == example.letters).float()
    boundary_loss = functional.binary_cross_entropy_with_logits(boundary_logits[1:], example.begins[1:])
    return BOUNDARY_WEIGHT * boundary_loss + functional.binary_cross_entropy_with_logits(alike_logits, alike)


def train_sections(network: SectionNetwork, songs: Sequence[Song], rng: np.random.Generator) -> None:
    """Count the lengths of sections into the section network, and train it on whole songs."""
    examples = [section_example(song) for song in songs]
    network.lengths.copy_(_length_scores(examples, len(network.lengths)))

    def batch_loss() -> Tensor:
        chosen = rng.integers(len(examples), size=SECTION_BATCH)
        return torch.stack([_section_loss(network, examples[index], rng) for index in chosen]).mean()

    steps = SECTION_EPOCHS * len(examples) // SECTION_BATCH
    _fit(network, steps, SECTION_LEARNING_RATE, batch_loss)


@torch.no_grad()
def validate(model: FormModel, songs: Sequence[Song]) -> dict[str, float]:
    """Return the mean scores of keys and sections over ``songs``, each from 0 to 1."""
    scores = []
    for song in songs:
        local_keys = keys.learned_keys(model.keys, song.harmony)

        bars = sections.bar_profiles(song.harmony, song.bar_edges, keys.longest_key(local_keys))
        boundary, alike = model.sections(bars)
        decoded = sections.decode_sections(boundary, alike, bars, model.sections.lengths, sections.SectionCosts())
        found_sections = sections.as_segments(decoded, song.bar_edges)

        scores.append(score_keys(song.tonics, local_keys) | score_sections(song.sections, found_sections))
    return mean_scores(scores)


def main() -> None:
    """Train both networks, replace their bundled file, and print their validation scores."""
    options = parser_for(__doc__).parse_args()
    billboard = billboard_with_bars(options.data, options.work)
    train = billboard_songs(billboard, "train", options.work / "form")
    valid = billboard_songs(billboard, "valid", options.work / "form")

    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    model = FormModel()
    train_keys(model.keys, train, pop909(options.data, options.work, "train"), rng)
    train_sections(model.sections, train, rng)

    model.about = {"songs": len(train), "valid": validate(model, valid)}
    model.learnt_from = identify(find_model(BUNDLED), "bundled")
    save_network(model, "form model", BUNDLED_FORM)
    print(model.about)


if __name__ == "__main__":
    main()
