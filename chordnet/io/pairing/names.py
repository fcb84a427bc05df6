"""A song's name, taken apart into its folders, what stands before its title, and the title.

A name is a path with forward slashes and no suffix, such as ``Queen/Greatest Hits/01 - Bohemian Rhapsody``. Nothing in
it says for sure where the title begins or ends, so a name has several readings, each of which is a ``Title``.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_ACCENT = re.compile("[\u0300-\u036f]")
_APOSTROPHE = re.compile("['’‘`]")
_SHARP = re.compile(r"(?<=[a-g])[#♯]")  # which is more than punctuation: a prelude in C# is not one in C
_WORD = re.compile(r"\d+|[^\d ]+")
_SPELLINGS = str.maketrans({"&": " and ", "ø": "o", "æ": "ae", "œ": "oe", "ł": "l", "đ": "d", "ı": "i"})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})

_FIELD_BREAK = re.compile(r"[\s_]-+|-+[\s_]|[–—]|__")  # between the artist and the title, unlike a hyphen in a word
_TRACK_NUMBER = re.compile(  # matched against words that are joined by spaces
    r"""
      (cd[ ] | dis[ck][ ])? \d{1,2}[ ] (track[ ])? \d\d   # with the disc: 1-07, CD1 07
    | (track[ ] | [a-d][ ])? \d{1,3}                      # 07, Track 7, or B2 on a record
    """,
    re.VERBOSE,
)
_YEAR = re.compile(r"(19|20)\d\d")

# A remark at the end of a title that leaves it the same performance, such as "(2009 Digital Remaster)", has one of the
# first words and nothing but these and years. "Live", "Demo" or "Reprise" make it another song.
_REMARK_WORDS = {"remaster", "remastered", "mono", "stereo", "explicit", "album", "mix", "mic", "chord", "chords"}
_FILLER_WORDS = {"digital", "digitally", "version", "edition"}

# These say nothing of whose song it is.
_SMALL_WORDS = {"the", "a", "and", "of", "cd", "disc", "disk", "track"}
_PLAIN_FOLDERS = {
    *("train", "training", "valid", "val", "validation", "test"),
    *("audio", "music", "songs", "wav", "flac", "mp3", "ogg", "chroma", "data"),
    *("labels", "lab", "labs", "jams", "annotations", "chords", "chordlab", "chordlabs", "beat", "beats"),
}


class Folder(NamedTuple):
    """A folder in a name: its ``key``, and those of its ``words`` that may name an artist or an album."""

    key: str
    words: frozenset[str]


class Title(NamedTuple):
    """One reading of a name.

    Attributes:
        name: The whole name, as it was given.
        key: The title in the form in which titles are compared.
        folders: The folders above the file, without plain ones such as audio/ and train/.
        prefix_words: The words before the title, which may name an artist or an album.
        prefix_numbers: The numbers before the title, of which the last may be the track's.
        remark_numbers: The years in a remark after the title.
        is_marked: Whether the name shows that the title begins here: by beginning, or by a number or a dash.
        follows_track_number: Whether a track number, and nothing else, stands before the title.
        is_whole: Whether the title is the file's whole name.
    """

    name: str
    key: str
    folders: tuple[Folder, ...]
    prefix_words: frozenset[str]
    prefix_numbers: tuple[int, ...]
    remark_numbers: tuple[int, ...]
    is_marked: bool
    follows_track_number: bool
    is_whole: bool

    @property
    def phrases(self) -> list[frozenset[str]]:
        """The words of each folder, and those before the title."""
        return [*(folder.words for folder in self.folders), self.prefix_words]

    @property
    def context(self) -> frozenset[str]:
        """All the words that may name the artist or the album."""
        return frozenset().union(*self.phrases)


def words_of(text: str) -> list[str]:
    """Split text into its words and numbers, in lower case and without accents or punctuation."""
    text = _ACCENT.sub("", unicodedata.normalize("NFKD", text).casefold())
    text = _APOSTROPHE.sub("", text).translate(_SPELLINGS)
    text = _SHARP.sub(" sharp ", text)

    # The categories are letters, the marks that many scripts write vowels with, and numbers.
    kept = [character if unicodedata.category(character)[0] in "LMN" else " " for character in text]
    return _WORD.findall("".join(kept))


def _key(words: Sequence[str]) -> str:
    """Join words, so that "Black Bird" is "Blackbird" and 007 is 7. Numbers stay apart, since 1-11 is not 11-1."""
    return "".join(f"{int(word)}." if word.isdecimal() else word for word in words)


def _numbers(words: Sequence[str]) -> tuple[int, ...]:
    return tuple(int(word) for word in words if word.isdecimal())


def _telling_words(words: Sequence[str]) -> frozenset[str]:
    return frozenset(word for word in words if not word.isdecimal() and word not in _SMALL_WORDS)


def folders_of(name: str) -> tuple[Folder, ...]:
    """List the folders of a name from the outermost, without plain ones such as audio/ and train/."""
    folders = []
    for folder in name.split("/")[:-1]:
        words = words_of(folder)
        if words and "".join(words) not in _PLAIN_FOLDERS:
            folders.append(Folder(_key(words), _telling_words(words)))
    return tuple(folders)


def path_key(name: str) -> str:
    """Give a whole name in a form that is the same whatever its case, spaces, punctuation, accents or plain folders."""
    stem = name.rpartition("/")[2]
    stem_key = _key(words_of(stem)) or stem  # a name may be nothing but punctuation
    return "/".join([*(folder.key for folder in folders_of(name)), stem_key])


def _is_remark(words: Sequence[str]) -> bool:
    has_only_remark_words = all(word in _REMARK_WORDS | _FILLER_WORDS or _YEAR.fullmatch(word) for word in words)
    return has_only_remark_words and not _REMARK_WORDS.isdisjoint(words)


def _can_be_a_title(words: Sequence[str]) -> bool:
    """Whether a part of a name can be a title by itself. A number cannot, unless it is a year such as 1999."""
    if len(words) == 1 and _YEAR.fullmatch(words[0]):
        return True
    return not all(word.isdecimal() for word in words)


def _titles_in(stem: str, name: str) -> Iterator[Title]:
    words: list[str] = []
    field_starts = set()
    for field in _FIELD_BREAK.split(stem):
        field_starts.add(len(words))
        words += words_of(field)

    folders = folders_of(name)
    ends = [end for end in range(1, len(words) + 1) if end == len(words) or _is_remark(words[end:])]
    for end in ends:
        for start in range(end):
            prefix = words[:start]
            if prefix and not _can_be_a_title(words[start:end]):
                continue

            follows_track_number = bool(_TRACK_NUMBER.fullmatch(" ".join(prefix)))
            follows_two_digits = bool(prefix) and len(prefix[-1]) == 2 and prefix[-1].isdecimal()
            yield Title(
                name=name,
                key=_key(words[start:end]),
                folders=folders,
                prefix_words=frozenset() if follows_track_number else _telling_words(prefix),
                prefix_numbers=_numbers(prefix),
                remark_numbers=_numbers(words[end:]),
                is_marked=start in field_starts or follows_track_number or follows_two_digits,
                follows_track_number=follows_track_number,
                is_whole=start == 0 and end == len(words),
            )


def titles_of(name: str) -> list[Title]:
    """List every reading of a name. An umlaut is read both as its plain vowel and as German writes it out: ü as ue."""
    stem = unicodedata.normalize("NFC", name.rpartition("/")[2]).casefold()
    spellings = dict.fromkeys([stem, stem.translate(_UMLAUTS)])
    return [title for spelling in spellings for title in _titles_in(spelling, name)]
