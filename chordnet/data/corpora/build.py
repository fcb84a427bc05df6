"""From a corpus's name to a folder that training can read."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path

import filelock

from chordnet.data.corpora.archives import is_archive, unpack
from chordnet.data.corpora.billboard import Billboard
from chordnet.data.corpora.corpus import Converted, Corpus, Source
from chordnet.data.corpora.download import download, has_checksum, size_of
from chordnet.data.corpora.groove import Groove
from chordnet.data.corpora.guitarset import GuitarSet
from chordnet.data.corpora.mirdata_corpus import MirdataCorpus
from chordnet.data.corpora.pjs import Pjs
from chordnet.data.corpora.pop909 import Pop909
from chordnet.errors import ChordnetError, InputError, UsageError, warn
from chordnet.io.files import write_json
from chordnet.io.songs import CORPUS_RECORD, UNFINISHED, corpus_record

FORMAT_VERSION = 1
CORPORA: dict[str, type[Corpus]] = {kind.name: kind for kind in (Billboard, Pop909, Groove, GuitarSet, Pjs)}
Say = Callable[[str], None]


def _own_archives(corpus: Corpus, own: Path) -> list[Path]:
    """One that was packed again cannot be told from a damaged one, so a wrong checksum is only a warning here."""
    if own.is_file():
        archives = [own]
    else:
        archives = [
            x for x in sorted(own.iterdir()) if is_archive(x) and x.name.lower().startswith(corpus.archive_stems)
        ]
    published: dict[str, Source] = {}
    with contextlib.suppress(ChordnetError):  # the checksums are mirdata's, which may not be installed
        published = {source.filename: source for source in corpus.sources()} if archives else {}
    for archive in archives:
        if archive.name in published and not has_checksum(archive, published[archive.name]):
            warn(f"{archive} does not have the publisher's checksum, so the corpus may differ from the published one")
    return archives


def _downloads(sources: list[Source], folder: Path, say: Say) -> list[Path]:
    for source in sources:
        if not (folder / source.filename).exists():
            size = size_of(source)
            say(f"to download: {source.url} ({'size not given' if size is None else f'{size / 1e6:,.1f} MB'})")
    return [download(source, folder) for source in sources]


def _unpacked(corpus: Corpus, own: Path | None, work: Path, say: Say) -> list[Path]:
    """The folders that hold the corpus's files."""
    files = _own_archives(corpus, own) if own else []
    files += _downloads(corpus.sources_beside(own) if own else corpus.sources(), work / "downloads", say)
    unpacked = work / "unpacked"
    unpacked.mkdir()
    for file in files:
        folder = unpacked / corpus.folder_of(file.name)
        folder.mkdir(parents=True, exist_ok=True)
        if is_archive(file):
            unpack(file, folder, corpus.wants)
        else:
            shutil.copy(file, folder)
    return [unpacked, own] if own and own.is_dir() else [unpacked]


def _make(corpus: Corpus, folder: Path, own: Path | None, say: Say) -> Converted:
    work = folder / UNFINISHED
    for name in ("unpacked", "converted"):
        shutil.rmtree(work / name, ignore_errors=True)
    converted = corpus.convert(_unpacked(corpus, own, work, say), work / "converted")
    if not converted.songs:
        raise InputError(
            f"{own or 'the download'} has no song of {corpus.name}; "
            "docs/guides/public-data.md lists the files that it needs"
        )
    about = {"name": corpus.name, "credit": corpus.credit, "licence": corpus.licence}
    write_json(work / "converted" / CORPUS_RECORD, {"format_version": FORMAT_VERSION, **about, **converted._asdict()})
    for entry in sorted((work / "converted").iterdir(), key=lambda entry: entry.name == CORPUS_RECORD):
        if (folder / entry.name).is_dir():  # from a run that was stopped in this very loop
            shutil.rmtree(folder / entry.name)
        entry.replace(folder / entry.name)
    return converted


def build_corpus(name: str, folder: Path, own: Path | None = None, say: Say = lambda _: None) -> Converted:
    """Make the corpus ``name`` in ``folder``, from the user's ``own`` files or else from downloads.

    Until it is whole, all lies in a hidden folder, by which training knows to refuse it and a second call to go on.
    """
    corpus = CORPORA[name]() if name in CORPORA else MirdataCorpus(name, list(CORPORA))
    if own and not own.exists():
        raise UsageError(f"--from: there is no {own}")
    work = folder / UNFINISHED
    if record := corpus_record(folder):
        if record["name"] != name:
            raise UsageError(f"{folder} holds {record['name']}; choose another folder")
        shutil.rmtree(work, ignore_errors=True)
        say(f"{folder} is already made. To make it afresh, remove it first")
        return Converted(record["songs"], record["missing"])
    if folder.exists() and not work.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UsageError(f"{folder} is not an empty folder; choose a new one")
    say(f"{corpus.credit}\nlicence: {corpus.licence}")
    work.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(work / "lock").acquire(blocking=False):
            converted = _make(corpus, folder, own, say)
    except filelock.Timeout:
        raise UsageError(f"another process is making {folder}") from None
    shutil.rmtree(work)
    return converted
