import itertools

import arpa
import numpy as np
import pytest
import torch
from helpers import timed
from hypothesis import given, settings
from hypothesis import strategies as st

from chordnet import hmm
from chordnet.errors import InputError
from chordnet.language import backoff
from chordnet.language.arpa import read_arpa, to_arpa
from chordnet.language.backoff import Sentence
from chordnet.language.lattice import first_pass
from chordnet.language.second_pass import rescore, to_sentence
from chordnet.model.transitions import LeftToRight
from chordnet.theory.beats import DURATIONS, duration_class
from chordnet.theory.vocabulary import Vocabulary

LABELS = ("C:maj", "F:maj", "G:maj", "A:min", "N")
seeds = st.integers(0, 10**6)
kinds = st.sampled_from([{}, {"factored": True}, {"factored": True, "parallel": True}])


def sentences(rng, size=4, count=6):
    return [Sentence(rng.integers(size, size=n), rng.integers(3, size=n)) for n in rng.integers(1, 30, count)]


@given(seeds, st.integers(2, 4), kinds)
def test_every_distribution_sums_to_one(seed, order, kind):
    rng = np.random.default_rng(seed)
    training = sentences(rng)
    model = backoff.train(training, 5, order, **kind)
    for history in backoff.events(training[:2] + sentences(rng, 5, 2), 5, order)[0]:
        probabilities = model.distribution(history)
        assert probabilities.sum() == pytest.approx(1, abs=1e-5) and probabilities.min() > 0


def test_longer_history_and_durations_are_used():
    loop = [Sentence(np.tile([0, 1, 0, 2], 8), np.zeros(32, int))] * 9
    assert backoff.train(loop, 3, 3).cross_entropy(loop) < backoff.train(loop, 3, 2).cross_entropy(loop) - 0.1
    rng, songs = np.random.default_rng(0), []
    for long in rng.integers(2, size=(30, 20)):  # the length of chord 0 tells what follows it
        songs.append(Sentence(np.stack([0 * long, 1 + long], 1).ravel(), np.stack([long, 0 * long], 1).ravel()))
    assert (
        backoff.train(songs, 3, 3, factored=True).cross_entropy(songs)
        < backoff.train(songs, 3, 3).cross_entropy(songs) - 0.1
    )


@pytest.mark.parametrize("order", [2, 3, 4])
def test_arpa_against_an_independent_reader_and_back(tmp_path, order):
    rng = np.random.default_rng(order)
    training = sentences(rng)
    model = backoff.train(training, 5, order)
    (tmp_path / "lm.arpa").write_text(to_arpa(model, LABELS))
    peer, again = arpa.loadf(str(tmp_path / "lm.arpa"))[0], read_arpa(tmp_path / "lm.arpa", LABELS)
    for sentence in training + sentences(rng, 5):
        words = ("<s>", *(LABELS[chord] for chord in sentence.chords), "</s>")
        theirs = sum(peer.log_p(words[max(0, i - order) : i]) for i in range(2, len(words) + 1))
        assert model.cross_entropy([sentence]) == pytest.approx(-theirs * np.log(10) / (len(words) - 1), abs=1e-5)
        assert again.cross_entropy([sentence]) == pytest.approx(model.cross_entropy([sentence]), abs=1e-5)


def test_wrong_arpa_files(tmp_path):
    text = to_arpa(backoff.train(sentences(np.random.default_rng(0)), 5, 2), LABELS)
    for broken, message in [(text.replace("F:maj", "D:7"), r"line \d+"), (text[:-8], "not a complete")]:
        (tmp_path / "lm.arpa").write_text(broken)
        with pytest.raises(InputError, match=message):
            read_arpa(tmp_path / "lm.arpa", LABELS)


@given(seeds, st.sampled_from([0.0, 2.0, 10.0]), st.sampled_from([1, 3]), st.sampled_from([0.0, 3.0]))
def test_the_lattice_holds_the_viterbi_path(seed, beam, states, entry_spread):
    rng, chain = np.random.default_rng(seed), LeftToRight(Vocabulary(LABELS), states=states)
    scores = torch.tensor(rng.normal(0, 3, (40, 5)))
    emission = chain.expand(scores).clone()
    emission[-1, torch.arange(5 * states) % states != states - 1] = -torch.inf
    entry = rng.normal(0, entry_spread, 40)
    log_entry = chain.entry(torch.tensor(entry)[None, :, None])
    best = chain.chord[hmm.viterbi(emission[None], *chain(), log_entry=log_entry).path[0]].numpy()
    stay, switch = (x.numpy() for x in chain.segmental()[:2])
    lattice = first_pass(scores.numpy(), stay, switch, shortest=states, beam=beam, log_entry=entry)
    arcs, _ = rescore(lattice, 0 * lattice.chord, backoff.train(sentences(rng), 5, 2), switch, weight=0)
    assert lattice.frames(arcs).tolist() == best.tolist()


@settings(max_examples=30)
@given(seeds, st.integers(2, 4), kinds)
def test_rescoring_an_unpruned_lattice_equals_exhaustive_search(seed, order, kind):
    rng = np.random.default_rng(seed)
    model = backoff.train(sentences(rng, 3), 3, order, **kind)
    scores, stay, switch = rng.normal(size=(6, 3)), rng.normal(size=3), rng.normal(size=(3, 3))
    np.fill_diagonal(switch, -np.inf)

    def total(path):
        chords, lengths = np.array([(chord, len(list(run))) for chord, run in itertools.groupby(path)]).T
        histories, _ = backoff.events([Sentence(chords, duration_class(lengths))], 3, order)
        language = sum(np.log(model.distribution(h)[c]) + 0.5 for h, c in zip(histories, chords, strict=False))
        moves = stay[chords] @ (lengths - 1) + switch[chords[:-1], chords[1:]].sum()
        return scores[np.arange(6), path].sum() + moves + 1.5 * language

    want = max(itertools.product(range(3), repeat=6), key=total)
    lattice = first_pass(scores, stay, switch)
    durations = duration_class(lattice.times[lattice.last] - lattice.times[lattice.first])
    arcs, score = rescore(lattice, durations, model, switch, weight=1.5, bonus=0.5, width=1000)
    assert tuple(lattice.frames(arcs)) == want and score == pytest.approx(total(want))


def test_songs_are_moved_to_c_major_and_counted_in_beats():
    vocabulary = Vocabulary("majmin")
    sentence = to_sentence(vocabulary, timed(["E:maj", "E:maj7", "A:maj", "B:7", "E:maj", "X"]))
    assert [vocabulary.labels[chord] for chord in sentence.chords] == ["C:maj", "F:maj", "G:maj", "C:maj"]
    assert [DURATIONS[index] for index in sentence.durations] == [8, 4, 4, 4]
