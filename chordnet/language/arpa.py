"""N-gram models as ARPA text, with chord labels for words."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from chordnet.errors import InputError, UsageError
from chordnet.io.text import read_text
from chordnet.language.backoff import NO_DURATION, BackoffModel, Table, assemble, graph
from chordnet.theory import chords
from chordnet.theory.symbols import to_harte

Gram = tuple[int, ...]  # oldest first


def _whole(history: Gram, size: int) -> bool:
    """ARPA has one start symbol, where our histories repeat it."""
    return size not in history[1:]


def _history(gram: Gram, size: int, order: int) -> np.ndarray:
    recent = [*gram[::-1], *[size] * order][: order - 1]
    return np.array([value for chord in recent for value in (chord, NO_DURATION)])


def to_arpa(model: BackoffModel, labels: Sequence[str]) -> str:
    if model.radix[:, 1::2].any():
        raise UsageError("ARPA cannot hold a factored model")
    size, order = model.size, model.order
    logs: dict[Gram, float] = {}
    weights: dict[Gram, float] = defaultdict(lambda: 1.0)
    for node in reversed(range(order)):
        for index in range(model.first[node], model.first[node + 1]):
            places = model.radix[0, ::2][: order - 1 - node][::-1]
            history = tuple(int(model.contexts[index] // place % (size + 1)) for place in places)
            while not _whole(history, size):
                history = history[1:]
            weights[history] *= float(model.weights[index])
            listed = slice(model.offsets[index], model.offsets[index + 1])
            logs |= {
                (*history, int(s)): math.log10(p)
                for s, p in zip(model.symbols[listed], model.probabilities[listed], strict=True)
            }
    logs = {(symbol,): math.log10(weights[()] / (size + 1)) for symbol in range(size + 1)} | logs
    sections: list[list[str]] = [[f"-99\t<s>\t{math.log10(weights[size,]):.7f}"], *([] for _ in range(order - 1))]
    for gram, log in sorted(logs.items()):
        words = [labels[s] if s < size else "<s>" for s in gram[:-1]] + [[*labels, "</s>"][gram[-1]]]
        weight = f"\t{math.log10(weights[gram]):.7f}" if gram in weights and gram[-1] < size else ""
        sections[len(gram) - 1].append(f"{log:.7f}\t{' '.join(words)}{weight}")
    counts = [f"ngram {n}={len(lines)}" for n, lines in enumerate(sections, 1)]
    body = [line for n, lines in enumerate(sections, 1) for line in ("", f"\\{n}-grams:", *lines)]
    return "\n".join(["\\data\\", *counts, *body, "", "\\end\\", ""])


def _entries(path: Path, labels: Sequence[str]) -> tuple[dict[Gram, float], dict[Gram, float]]:
    index = {chords.parse(label): number for number, label in enumerate(labels)}
    probabilities: dict[Gram, float] = {}
    weights: dict[Gram, float] = {(): 0.0}
    length, text = 0, read_text(path)
    for number, line in enumerate(text.split("\n"), 1):
        if section := re.fullmatch(r"\\([1-8])-grams:", line.strip()):
            length = int(section[1])
        elif length and line.strip() not in ("", "\\end\\") and "<unk>" not in line:
            cells = line.split()
            try:
                words, values = cells[1 : length + 1], [10 ** float(x) for x in (cells[0], *cells[length + 1 :])]
                gram = tuple(len(labels) if w in ("<s>", "</s>") else index[chords.parse(to_harte(w))] for w in words)
                if len(gram) < length or len(values) > 2 or not values[0] <= 1.001 or not values[-1] < 1e30:
                    raise ValueError
            except (ValueError, KeyError, OverflowError):
                raise InputError(
                    f"{path}, line {number}: not a {length}-gram of the model's chords: {line[:60]!r}"
                ) from None
            if words[-1] != "<s>":
                probabilities[gram] = values[0]
            if words[-1] != "</s>" and len(values) == 2:
                weights[gram] = values[1]
    if "\\end\\" not in text or not probabilities:
        raise InputError(f"{path}: not a complete ARPA file")
    if missing := [label for number, label in enumerate(labels) if (number,) not in probabilities]:
        raise InputError(f"{path}: it has no 1-gram for {', '.join(missing[:6])}")
    return probabilities, weights


def read_arpa(path: Path, labels: Sequence[str]) -> BackoffModel:
    probabilities, weights = _entries(path, labels)
    size, order = len(labels), max(2, *map(len, probabilities))
    radix, children = graph(size, order)
    tables = []
    for node in range(order):
        grams = [gram for gram in probabilities if len(gram) == order - node]
        histories = {gram[:-1] for gram in grams} | {gram for gram in weights if len(gram) == order - node - 1}
        keyed = sorted((int(_history(h, size, order) @ radix[node]), h) for h in histories)
        place = {history: index for index, (_, history) in enumerate(keyed)}
        grams.sort(key=lambda gram: (place[gram[:-1]], gram[-1]))
        tables.append(
            Table(
                np.array([key for key, _ in keyed], np.int64),
                np.array([weights.get(history, 1.0) for _, history in keyed]),
                np.array([(place[gram[:-1]], gram[-1]) for gram in grams], np.int64).reshape(-1, 2),
                np.array([probabilities[gram] for gram in grams]),
            )
        )
    return assemble(size, order, radix, children, tables)
