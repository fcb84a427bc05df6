"""N-gram models as ARPA text, with chord labels for words.

An n-gram is a tuple of chord indices, oldest first. The index one past the last chord is ``<s>`` in a history, and
``</s>`` where it is predicted. ARPA's numbers are logarithms to the base 10.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chordnet.errors import InputError, UsageError
from chordnet.io.text import read_text
from chordnet.language.backoff import NO_DURATION, BackoffModel, Table, assemble, graph
from chordnet.theory import chords
from chordnet.theory.symbols import to_harte

Gram = tuple[int, ...]

_START = "<s>"
_END = "</s>"


class _Entries(NamedTuple):
    """What an ARPA file lists: the probability of each n-gram's last word, and each history's back-off weight."""

    probabilities: dict[Gram, float]
    weights: dict[Gram, float]


def _history_of(model: BackoffModel, node: int, context: int) -> Gram:
    """The chords that a context of ``node`` stands for."""
    length = model.order - 1 - node
    place_values = model.radix[0, ::2][:length][::-1]
    history = tuple(int(model.contexts[context] // place % (model.size + 1)) for place in place_values)

    # ARPA has one start symbol, where our histories repeat it.
    while model.size in history[1:]:
        history = history[1:]
    return history


def _entries_of_model(model: BackoffModel) -> _Entries:
    probabilities: dict[Gram, float] = {}
    weights: dict[Gram, float] = defaultdict(lambda: 1.0)

    # Where repeated start symbols make several contexts one history, the longest gives the probability.
    for node in reversed(range(model.order)):
        for context in range(model.first[node], model.first[node + 1]):
            history = _history_of(model, node, context)
            weights[history] *= float(model.weights[context])
            for entry in range(model.offsets[context], model.offsets[context + 1]):
                gram = (*history, int(model.symbols[entry]))
                probabilities[gram] = float(model.probabilities[entry])

    # ARPA lists every word, so those that were never seen get their share of the uniform distribution.
    for symbol in range(model.size + 1):
        probabilities.setdefault((symbol,), weights[()] / (model.size + 1))
    return _Entries(probabilities, weights)


def _line_of(gram: Gram, entries: _Entries, labels: Sequence[str]) -> str:
    size = len(labels)
    history = [labels[symbol] if symbol < size else _START for symbol in gram[:-1]]
    ends_the_song = gram[-1] == size
    predicted = _END if ends_the_song else labels[gram[-1]]

    cells = [f"{math.log10(entries.probabilities[gram]):.7f}", " ".join([*history, predicted])]
    if gram in entries.weights and not ends_the_song:
        cells.append(f"{math.log10(entries.weights[gram]):.7f}")
    return "\t".join(cells)


def to_arpa(model: BackoffModel, labels: Sequence[str]) -> str:
    """The text of an ARPA file for an n-gram ``model``, whose chords are called ``labels``."""
    uses_durations = model.radix[:, 1::2].any()
    if uses_durations:
        raise UsageError("ARPA cannot hold a factored model")
    entries = _entries_of_model(model)

    # The start is never predicted, which ARPA writes as -99.
    sections: dict[int, list[str]] = {length: [] for length in range(1, model.order + 1)}
    start_weight = entries.weights[(model.size,)]
    sections[1].append(f"-99\t{_START}\t{math.log10(start_weight):.7f}")
    for gram in sorted(entries.probabilities):
        sections[len(gram)].append(_line_of(gram, entries, labels))

    lines = ["\\data\\"]
    lines += [f"ngram {length}={len(section)}" for length, section in sections.items()]
    for length, section in sections.items():
        lines += ["", f"\\{length}-grams:", *section]
    return "\n".join([*lines, "", "\\end\\", ""])


class _Line(NamedTuple):
    gram: Gram
    last_word: str
    probability: float
    weight: float | None


def _parse_line(line: str, length: int, index_of: Mapping[object, int], size: int) -> _Line:
    """Read an n-gram of ``length`` words. A wrong line raises ValueError, KeyError or OverflowError."""
    cells = line.split()
    if len(cells) not in (length + 1, length + 2):
        raise ValueError("the number of cells is wrong")

    words = cells[1 : length + 1]
    gram = tuple(size if word in (_START, _END) else index_of[chords.parse(to_harte(word))] for word in words)

    probability = 10 ** float(cells[0])
    weight = 10 ** float(cells[-1]) if len(cells) == length + 2 else None
    is_in_range = probability <= 1.001 and (weight is None or weight < 1e30)
    if not is_in_range:
        raise ValueError("a number is out of range")
    return _Line(gram, words[-1], probability, weight)


def _entries_of_file(path: Path, labels: Sequence[str]) -> _Entries:
    text = read_text(path)
    index_of: dict[object, int] = {chords.parse(label): index for index, label in enumerate(labels)}
    entries = _Entries(probabilities={}, weights={(): 0.0})

    length = 0  # of the n-grams in the current section, and 0 in the header
    for number, line in enumerate(text.split("\n"), 1):
        if heading := re.fullmatch(r"\\([1-8])-grams:", line.strip()):
            length = int(heading[1])
            continue
        if not length or line.strip() in ("", "\\end\\") or "<unk>" in line:
            continue

        try:
            parsed = _parse_line(line, length, index_of, len(labels))
        except (ValueError, KeyError, OverflowError):
            cause = f"not a {length}-gram of the model's chords: {line[:60]!r}"
            raise InputError(f"{path}, line {number}: {cause}") from None

        if parsed.last_word != _START:
            entries.probabilities[parsed.gram] = parsed.probability
        if parsed.last_word != _END and parsed.weight is not None:
            entries.weights[parsed.gram] = parsed.weight

    if "\\end\\" not in text or not entries.probabilities:
        raise InputError(f"{path}: not a complete ARPA file")

    missing = [label for index, label in enumerate(labels) if (index,) not in entries.probabilities]
    if missing:
        raise InputError(f"{path}: it has no 1-gram for {', '.join(missing[:6])}")
    return entries


def _code_of(history: Gram, place_values: np.ndarray, size: int) -> int:
    """The number by which a node with these ``place_values`` knows ``history``."""
    length = len(place_values) // 2
    recent_first = [*reversed(history), *[size] * length][:length]
    factors = [factor for chord in recent_first for factor in (chord, NO_DURATION)]
    return int(np.array(factors) @ place_values)


def _table_of(entries: _Entries, length: int, place_values: np.ndarray, size: int) -> Table:
    """The node that holds the n-grams of ``length`` words."""
    grams = [gram for gram in entries.probabilities if len(gram) == length]
    histories = {gram[:-1] for gram in grams}
    histories |= {history for history in entries.weights if len(history) == length - 1}

    coded = sorted((_code_of(history, place_values, size), history) for history in histories)
    context_of = {history: index for index, (_, history) in enumerate(coded)}
    grams.sort(key=lambda gram: (context_of[gram[:-1]], gram[-1]))

    return Table(
        contexts=np.array([code for code, _ in coded], np.int64),
        weights=np.array([entries.weights.get(history, 1.0) for _, history in coded]),
        pairs=np.array([(context_of[gram[:-1]], gram[-1]) for gram in grams], np.int64).reshape(-1, 2),
        probabilities=np.array([entries.probabilities[gram] for gram in grams]),
    )


def read_arpa(path: Path, labels: Sequence[str]) -> BackoffModel:
    """Read an ARPA file whose words are the chords ``labels``, in any spelling that chordnet reads."""
    entries = _entries_of_file(path, labels)
    size = len(labels)
    order = max(2, *map(len, entries.probabilities))

    radix, children = graph(size, order)
    tables = [_table_of(entries, order - node, radix[node], size) for node in range(order)]
    return assemble(size, order, radix, children, tables)
