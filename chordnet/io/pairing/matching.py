"""Matching two sets of song names that different people wrote, such as those of audio files and of labels.

Two names can match only if they have the same title. Where a title occurs more than once, the folders decide, and after
them the track numbers. A pair is made only if each of the two fits the other better than anything else does.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from chordnet.io.pairing.names import Title, folders_of, path_key, titles_of, words_of

_LINKING_TITLES = 3  # two folders whose names share nothing are taken for the same if this many titles match
_MOST_NEAREST = 3
_LEAST_LIKENESS = 0.3  # of a name that is still offered as near, from 0 to 1


class NameMatch(NamedTuple):
    """The outcome of matching names with others. A name that is in neither field matches nothing.

    Attributes:
        pairs: The partner of each name that has one. No two names have the same partner.
        ambiguous: For each name that could not be settled, the others that it may be. There may be just one, if a
            second name fits that one as well, or if its folders say that it is somebody else's song.
    """

    pairs: dict[str, str]
    ambiguous: dict[str, list[str]]


class _Fit(NamedTuple):
    """How well two names with the same title fit. Fits are compared field by field, and the greater is the better."""

    is_credible: bool  # False if their folders contradict each other
    shared_words: int
    equal_folders: int
    are_whole: bool
    have_same_track: bool


def _unique_pairs(names: Iterable[str], others: Iterable[str], key: Callable[[str], str]) -> dict[str, str]:
    """Pair the names whose ``key`` occurs once on each side."""
    groups: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for name in names:
        groups[key(name)][0].append(name)
    for other in others:
        groups[key(other)][1].append(other)
    return {ours[0]: theirs[0] for ours, theirs in groups.values() if len(ours) == len(theirs) == 1}


def exact_pairs(names: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Pair equal names, and then those whose last parts are equal and occur once, as with audio/x and labels/x."""
    equal = {name: name for name in names if name in others}
    names_left = [name for name in names if name not in equal]
    others_left = [other for other in others if other not in equal]
    return equal | _unique_pairs(names_left, others_left, key=lambda name: name.rpartition("/")[2])


def _words_of_phrases_within(phrases: Iterable[frozenset[str]], words: frozenset[str]) -> frozenset[str]:
    """Only whole phrases count, since "Carole King" and "B. B. King" have nothing to do with each other."""
    return frozenset().union(*(phrase for phrase in phrases if phrase <= words))


def _begins_there(title: Title, other: Title) -> bool:
    """Whether a title begins where this reading has it: the name shows so, or a known artist or album precedes it.

    So "queen_save_me" can be "Queen/Save Me", but "Wild Honey Pie" is never "Honey Pie".
    """
    if title.is_marked:
        return True
    known_phrases = [*(folder.words for folder in title.folders), *other.phrases]
    explained = _words_of_phrases_within(known_phrases, title.prefix_words)
    return bool(explained) and explained == title.prefix_words


def _numbers_agree(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether the longer ends with the shorter."""
    return all(a == b for a, b in zip(reversed(first), reversed(second), strict=False))


def _can_be_one_song(first: Title, second: Title) -> bool:
    """Whether the rest of two names allows their equal titles to be one song."""
    if not (_begins_there(first, second) and _begins_there(second, first)):
        return False

    # "Misery - Live" is not "Chains - Live".
    if not (first.prefix_words <= second.context or second.prefix_words <= first.context):
        return False

    # A song has another track number on each album, but "Symphony 5 - Allegro" is not "Symphony 7 - Allegro".
    has_track_number = first.follows_track_number or second.follows_track_number
    if not (has_track_number or _numbers_agree(first.prefix_numbers, second.prefix_numbers)):
        return False
    return _numbers_agree(first.remark_numbers, second.remark_numbers)


class _Side:
    """One of the two sets of names, with their readings."""

    def __init__(self, names: Collection[str]) -> None:
        self.titles = {name: titles_of(name) for name in names}

        self._by_key: dict[str, list[Title]] = defaultdict(list)
        self._marked_by_key: dict[str, list[Title]] = defaultdict(list)
        for titles in self.titles.values():
            for title in titles:
                self._by_key[title.key].append(title)
                if title.is_marked:
                    self._marked_by_key[title.key].append(title)

        folder_counts = Counter(folder for name in names for folder in set(folders_of(name)))
        self._folders_of_all = {folder for folder, count in folder_counts.items() if count == len(names)}

    def matches(self, title: Title) -> list[Title]:
        """The readings on this side that can be the same song as one from the other side."""
        same_key = self._by_key if title.is_marked else self._marked_by_key
        return [own for own in same_key.get(title.key, ()) if _can_be_one_song(title, own)]

    def tells_whose(self, title: Title) -> bool:
        """Whether a name seems to give an artist or an album. A folder that holds all the names gives neither."""
        own_folders = [folder for folder in title.folders if folder not in self._folders_of_all]
        return bool(title.prefix_words) or any(folder.words for folder in own_folders)


def _same_titles(ours: _Side, theirs: _Side, paired: Mapping[str, str]) -> Iterator[tuple[Title, Title]]:
    """Yield the readings, ours and theirs, that can be one song, wherever at least one of the two is unpaired."""
    for name, titles in ours.titles.items():
        if name not in paired:
            yield from ((title, other) for title in titles for other in theirs.matches(title))

    taken = set(paired.values())
    for name, others in theirs.titles.items():
        if name not in taken:
            yield from ((title, other) for other in others for title in ours.matches(other) if title.name in paired)


def _linked_contexts(matches: Iterable[tuple[Title, Title]]) -> set[tuple[frozenset[str], frozenset[str]]]:
    """The pairs of contexts that have several titles in common, as "White Album" and "The Beatles" do."""
    titles = defaultdict(set)
    for title, other in matches:
        is_numbered = title.key.endswith(".")  # any two folders may have a "Track 1" and a "Track 2"
        if not is_numbered:
            titles[title.context, other.context].add(title.name)
    return {contexts for contexts, names in titles.items() if len(names) >= _LINKING_TITLES}


def _fit(title: Title, other: Title, *, needs_evidence: bool) -> _Fit:
    shared_words = _words_of_phrases_within(title.phrases, other.context)
    shared_words |= _words_of_phrases_within(other.phrases, title.context)
    equal_folders = {folder.key for folder in title.folders} & {folder.key for folder in other.folders}

    track = title.prefix_numbers[-1:]
    return _Fit(
        is_credible=bool(shared_words or equal_folders) or not needs_evidence,
        shared_words=len(shared_words),
        equal_folders=len(equal_folders),
        are_whole=title.is_whole and other.is_whole,
        have_same_track=bool(track) and track == other.prefix_numbers[-1:],
    )


def _fits(names: Collection[str], others: Collection[str], paired: Mapping[str, str]) -> dict[tuple[str, str], _Fit]:
    """The fit of each name and other that can be one song, by their best readings."""
    ours = _Side(names)
    theirs = _Side(others)
    matches = list(_same_titles(ours, theirs, paired))
    linked = _linked_contexts(matches)

    fits: dict[tuple[str, str], _Fit] = {}
    for title, other in matches:
        both_tell_whose = ours.tells_whose(title) and theirs.tells_whose(other)
        fit = _fit(title, other, needs_evidence=both_tell_whose and (title.context, other.context) not in linked)

        pair = (title.name, other.name)
        fits[pair] = max(fit, fits.get(pair, fit))
    return fits


def _favourites(fits: Mapping[tuple[str, str], _Fit]) -> dict[str, list[str]]:
    """For the first name of each pair, all the second names that fit it best."""
    best: dict[str, _Fit] = {}
    for (name, _), fit in fits.items():
        best[name] = max(fit, best.get(name, fit))

    favourites = defaultdict(list)
    for (name, other), fit in fits.items():
        if fit == best[name]:
            favourites[name].append(other)
    return favourites


def match_names(names: Collection[str], others: Collection[str], settled: Mapping[str, str] | None = None) -> NameMatch:
    """Match names across case, spaces, punctuation, accents, track numbers, artists and remarks such as "Remastered".

    A name that is paired still counts as a rival, so that nothing is paired only because it was left over.

    Args:
        names: Paths with forward slashes and no suffixes.
        others: The names to look for them among, in the same form.
        settled: Pairs to keep as they are. By default these are the equal names.

    Examples:
        >>> match_names(["Code Monkey", "02 - Déjà Vu"], ["code_monkey", "deja-vu"]).pairs
        {'Code Monkey': 'code_monkey', '02 - Déjà Vu': 'deja-vu'}
        >>> match_names(["Intro"], ["first/intro", "second/intro"]).ambiguous
        {'Intro': ['first/intro', 'second/intro']}
    """
    pairs = dict(settled) if settled is not None else {name: name for name in set(names) & set(others)}
    taken = set(pairs.values())
    for name, other in _unique_pairs(names, others, key=path_key).items():
        if name not in pairs and other not in taken:
            pairs[name] = other
            taken.add(other)

    if all(name in pairs for name in names) or taken.issuperset(others):
        return NameMatch({name: pairs[name] for name in names if name in pairs}, {})

    fits = _fits(names, others, pairs)
    our_favourites = _favourites(fits)
    their_favourites = _favourites({(other, name): fit for (name, other), fit in fits.items()})

    for name, [other, *rivals] in our_favourites.items():
        is_mutual = not rivals and their_favourites[other] == [name]
        if is_mutual and fits[name, other].is_credible and name not in pairs and other not in taken:
            pairs[name] = other
            taken.add(other)

    ambiguous = {}
    for name in names:
        free = sorted(set(our_favourites.get(name, ())) - taken)
        if free and name not in pairs:
            ambiguous[name] = free
    return NameMatch({name: pairs[name] for name in names if name in pairs}, ambiguous)


def _trigrams(name: str) -> set[str]:
    """The runs of three characters in a name's last part."""
    text = f" {' '.join(words_of(name.rpartition('/')[2]))} "
    return {text[start : start + 3] for start in range(len(text) - 2)}


def nearest_names(names: Iterable[str], others: Iterable[str]) -> dict[str, list[str]]:
    """For each name, list up to three of ``others`` whose last parts look most like its own, the nearest first.

    These are hints for a person to judge. A name that is like none of them gets an empty list.
    """
    sizes = {}
    having = defaultdict(list)
    for other in others:
        trigrams = _trigrams(other)
        sizes[other] = len(trigrams)
        for trigram in trigrams:
            having[trigram].append(other)

    nearest = {}
    for name in names:
        trigrams = _trigrams(name)
        shared: Counter[str] = Counter()
        for trigram in trigrams:
            shared.update(having.get(trigram, ()))

        likeness = {other: count / math.sqrt(len(trigrams) * sizes[other]) for other, count in shared.items()}
        ranked = sorted((-value, other) for other, value in likeness.items() if value >= _LEAST_LIKENESS)
        nearest[name] = [other for _, other in ranked[:_MOST_NEAREST]]
    return nearest
