"""From a corpus's name to a folder that training can read."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import filelock

from chordnet.data.corpora.archives import is_archive, unpack
from chordnet.data.corpora.billboard import Billboard
from chordnet.data.corpora.corpus import Converted, Corpus, Source
from chordnet.data.corpora.download import download, has_checksum, size_of
from chordnet.data.corpora.groove import Groove
from chordnet.data.corpora.guitarset import GuitarSet
from chordnet.data.corpora.mirdata_corpus import MirdataCorpus
from chordnet.data.corpora.misfits import find_misfits
from chordnet.data.corpora.openewld import OpenEwld
from chordnet.data.corpora.pjs import Pjs
from chordnet.data.corpora.pop909 import Pop909
from chordnet.data.corpora.rwc import Rwc
from chordnet.data.corpora.soundtracks import Soundtracks
from chordnet.errors import ChordnetError, InputError, UsageError, warn
from chordnet.io.files import find_files, write_json
from chordnet.io.songs import CORPUS_RECORD, UNFINISHED, corpus_record, has_faulty_labels

FORMAT_VERSION = 2  # of the record. Version 1 has no "misfits", and its POP909 has faulty labels.
_KINDS = (Billboard, Rwc, Pop909, Groove, GuitarSet, Pjs, OpenEwld, Soundtracks)
CORPORA: dict[str, type[Corpus]] = {kind.name: kind for kind in _KINDS}

Say = Callable[[str], None]


def _own_archives(corpus: Corpus, own: Path) -> list[Path]:
    if own.is_file():
        return [own]
    archives = [path for path in sorted(own.iterdir()) if is_archive(path)]
    return [path for path in archives if path.name.lower().startswith(corpus.archive_stems)]


def _warn_of_other_checksums(corpus: Corpus, archives: Sequence[Path]) -> None:
    """An archive that the user has packed again cannot be told from a damaged one, so this is only a warning."""
    try:
        published = {source.filename: source for source in corpus.sources()} if archives else {}
    except ChordnetError:  # the checksums are mirdata's, which may not be installed
        return
    for archive in archives:
        if archive.name in published and not has_checksum(archive, published[archive.name]):
            warn(f"{archive} does not have the publisher's checksum, so the corpus may differ from the published one")


def _unpack_or_copy(corpus: Corpus, file: Path, unpacked: Path) -> None:
    folder = unpacked / corpus.folder_of(file.name)
    folder.mkdir(parents=True, exist_ok=True)
    if is_archive(file):
        unpack(file, folder, corpus.wants)
    else:
        shutil.copy(file, folder)


def _fetch(corpus: Corpus, sources: Sequence[Source], work: Path, say: Say) -> None:
    """Announce the sources that are not here yet, download them, and unpack them all."""
    downloads = work / "downloads"
    for source in sources:
        if not (downloads / source.filename).exists():
            size = size_of(source)
            size_text = "size not given" if size is None else f"{size / 1e6:,.1f} MB"
            say(f"to download: {source.url} ({size_text})")

    for source in sources:
        file = download(source, downloads, say)
        try:
            _unpack_or_copy(corpus, file, work / "unpacked")
        except InputError as error:
            file.unlink()  # or every later call would fail on the same file
            raise InputError(f"{error}. It was deleted, and the same command downloads it again") from None


def _gather_files(corpus: Corpus, own: Path | None, work: Path, say: Say) -> list[Path]:
    """Unpack the user's files and the downloads, and return the folders that then hold the corpus's files."""
    unpacked = work / "unpacked"
    unpacked.mkdir()
    if own is None:
        _fetch(corpus, corpus.sources(), work, say)
        return [unpacked]

    archives = _own_archives(corpus, own)
    _warn_of_other_checksums(corpus, archives)
    for archive in archives:
        _unpack_or_copy(corpus, archive, unpacked)

    folders = [unpacked, own] if own.is_dir() else [unpacked]
    _fetch(corpus, corpus.sources_beside(own), work, say)
    _fetch(corpus, corpus.sources_lacking(folders), work, say)
    return folders


def _require_no_loss(folder: Path, converted: Converted) -> None:
    """A song that a rebuild lacks would keep its faulty labels, and there would no longer be a warning."""
    record = corpus_record(folder)
    lost = sorted(set(converted.missing) - set(record["missing"])) if record else []
    if lost:
        raise InputError(
            f"{folder} was left as it is: {len(lost)} of its songs, such as {lost[0]}, could not be made again from "
            "these files. Give all the published files, or choose a new folder"
        )


def _move_files(source: Path, folder: Path) -> None:
    """Move file by file, so that whatever the user has added to a corpus outlasts a rebuild."""
    for file in find_files(source, None):
        target = folder / file.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)


def _record(corpus: Corpus, converted: Converted, misfits: dict[str, str]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "name": corpus.name,
        "credit": corpus.credit,
        "licence": corpus.licence,
        "songs": converted.songs,
        "missing": converted.missing,
        "misfits": misfits,
    }


def _make(corpus: Corpus, folder: Path, own: Path | None, say: Say) -> Converted:
    """Convert and check the corpus in the hidden folder, and move it out. Its record comes last, and marks it whole."""
    work = folder / UNFINISHED
    out = work / "converted"
    shutil.rmtree(work / "unpacked", ignore_errors=True)  # of a call that was stopped, only the downloads are kept
    shutil.rmtree(out, ignore_errors=True)

    converted = corpus.convert(_gather_files(corpus, own, work, say), out)
    if not converted.songs:
        raise InputError(
            f"{own or 'the download'} has no song of {corpus.name}; "
            "docs/guides/public-data.md lists the files that it needs"
        )
    _require_no_loss(folder, converted)
    misfits = find_misfits(out)

    _move_files(out, folder)
    write_json(folder / CORPUS_RECORD, _record(corpus, converted, misfits))
    if misfits:
        lines = "".join(f"\n  {song}: {problem}" for song, problem in misfits.items())
        warn(f"the labels of {len(misfits)} of the {converted.songs} songs may not fit. The songs are kept:{lines}")
    return converted


def _is_free(folder: Path) -> bool:
    """Whether ``folder`` is new, empty, or left by a call that did not finish."""
    if not folder.exists() or (folder / UNFINISHED).exists():
        return True
    return folder.is_dir() and not any(folder.iterdir())


def build_corpus(name: str, folder: Path, own: Path | None = None, say: Say = lambda _: None) -> Converted:
    """Make the corpus ``name`` in ``folder``, from the user's ``own`` folder or archive or else from downloads.

    Until it is whole, all lies in a hidden folder, by which training knows to refuse it and a second call to go on. A
    corpus that is already made is left alone, unless an earlier release made it with faulty labels. Songs whose labels
    do not fit their notes or chroma are named in a warning. ``say`` gets the credit, the licence and the progress.
    """
    corpus = CORPORA[name]() if name in CORPORA else MirdataCorpus(name, list(CORPORA))
    if own and not own.exists():
        raise UsageError(f"--from: there is no {own}")

    work = folder / UNFINISHED
    record = corpus_record(folder)
    if record is None:
        if not _is_free(folder):
            raise UsageError(f"{folder} is not an empty folder; choose a new one")
    elif record["name"] != name:
        raise UsageError(f"{folder} holds {record['name']}; choose another folder")
    elif has_faulty_labels(record):
        say(f"{folder} was made with faulty labels by an earlier release, and is now made again")
    else:
        shutil.rmtree(work, ignore_errors=True)
        say(f"{folder} is already made. To make it afresh, remove it first")
        return Converted(record["songs"], record["missing"])

    say(f"{corpus.credit}\nlicence: {corpus.licence}")
    work.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(work / "lock").acquire(blocking=False):
            converted = _make(corpus, folder, own, say)
    except filelock.Timeout:
        raise UsageError(f"another process is making {folder}") from None
    shutil.rmtree(work)
    return converted
