"""Which format a file is in, and the names of the formats that chordnet does not read."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from chordnet.errors import InputError

_HEAD = 20_000  # the characters or bytes that are looked at
_EXPORT = "export it as MusicXML"
_COPY = "copy its text into a plain text file"


class _Foreign(NamedTuple):
    """A format that is not read: a regular expression that shows it, what to call it, and the way out."""

    sign: str
    name: str
    advice: str


# These are matched at the first byte.
_BINARY = (
    _Foreign(r"%PDF", "a PDF document", _COPY),
    _Foreign(r"\{\\rtf", "an RTF document", _COPY),
    _Foreign("\xd0\xcf\x11\xe0", "a Word document", _COPY),
    _Foreign(r".FICHIER GUITARE? PRO|BCF[ZS]", "a Guitar Pro file", _EXPORT),
    _Foreign(r"ptab", "a Power Tab file", _EXPORT),
    _Foreign(r".{1,2}T\0?u\0?x\0?G\0?u", "a TuxGuitar file", _EXPORT),
    _Foreign(r".SIBELIUS", "a Sibelius score", _EXPORT),
    _Foreign(r"ENIGMA ", "a Finale score", _EXPORT),
    _Foreign(r"MThd", "a MIDI file", "it has notes, and no chord symbols"),
    _Foreign("\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "type its chords into a plain text file"),
    _Foreign(r"RIFF....WAVE|fLaC|OggS|ID3[\2-\4]|....ftyp", "audio", "the recording comes first, and then the sheet"),
)

# These are matched against the names of the files in a zip archive.
_ZIPPED = (
    _Foreign(r".*\.gpif", "a Guitar Pro file", _EXPORT),
    _Foreign(r".*\.mscx", "a MuseScore file", _EXPORT),
    _Foreign(r"score\.dat", "a Finale score", _EXPORT),
    _Foreign(r"word/.*", "a Word document", _COPY),
    _Foreign(r"xl/.*", "an Excel workbook", "save it as CSV"),
    _Foreign(r"content\.xml", "an OpenDocument file", _COPY),
    _Foreign(r"Index/.*\.iwa", "a Pages document", _COPY),
)

# These are sought anywhere near the start of a text.
_TEXTS = (
    _Foreign(r"\A%PDF", "a PDF document", _COPY),
    _Foreign(r"\A\{\\rtf", "an RTF document", _COPY),
    _Foreign(r"irealb(?:ook)?://[^\s\"]*(?:=|%3[dD])", "an iReal Pro chart", _EXPORT),
    _Foreign(
        r"\A%abc|^(?:X: ?\d+|L: ?1/\d+) *(?:%.*)?\n(?:(?:[A-Za-z]:|%).*\n|\n){0,40}?K:",
        "a tune in ABC notation",
        "convert it to MusicXML, as abc2xml does",
    ),
    _Foreign(
        r"\\(?:version \"\d|chordmode\b|chords ?\{|relative\b|new (?:Staff|ChordNames))",
        "a LilyPond score",
        "type its chords into a plain text file",
    ),
    _Foreign(r"^\*\*(?:kern|harm|jazz|mxhm)\b(?!\*)", "a Humdrum file", "convert it to MusicXML"),
    _Foreign(r"^\(part\s{1,20}\(type chords\)", "an Impro-Visor lead sheet", _EXPORT),
)

# Band-in-a-Box's files begin with no mark.
_BAND_IN_A_BOX = re.compile(r"(?i)\.[sm]g[u1-9]")

_FOREIGN_XML = {
    "museScore": ("a MuseScore file", _EXPORT),
    "GPIF": ("a Guitar Pro file", _EXPORT),
    "mei": ("an MEI score", "convert it to MusicXML"),
    "opus": ("a MusicXML opus", "give one of its scores"),
}
_BEFORE_THE_ROOT = re.compile(r"(?:\s|<\?[^>]*>|<!--.*?-->|<!(?i:DOCTYPE)[^>\[]*(?:\[[^\]]*\]\s*)?>)*+", re.DOTALL)
_ROOT = re.compile(r"<(?:\w+:)?([\w-]+)[\s>/]")
_XML_FORMATS = {"score-partwise": "MusicXML", "score-timewise": "MusicXML", "sv": "Sonic Visualiser"}
_EMBEDDED_SCORE = re.compile(r"\{start_of_(?:abc|ly)\b")


def _refusal(name: str, advice: str) -> InputError:
    return InputError(f"it is {name}, which chordnet does not read as a sheet; {advice}")


def refuse_foreign_file(path: Path) -> None:
    """Raise an ``InputError`` that names the format, if the file is of a binary one that is not read."""
    with path.open("rb") as file:
        head = file.read(64).decode("latin-1")
    for foreign in _BINARY:
        if re.match(foreign.sign, head, re.DOTALL):
            raise _refusal(foreign.name, foreign.advice)
    if _BAND_IN_A_BOX.fullmatch(path.suffix):
        raise _refusal("a Band-in-a-Box song", _EXPORT)

    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return
    for foreign in _ZIPPED:
        if any(re.fullmatch(foreign.sign, name) for name in names):
            raise _refusal(foreign.name, foreign.advice)


def refuse_foreign_text(text: str) -> None:
    """Raise an ``InputError`` that names the format, if the text is in one that is not read."""
    head = _EMBEDDED_SCORE.split(text[:_HEAD], maxsplit=1)[0]
    for foreign in _TEXTS:
        if re.search(foreign.sign, head.lstrip(), re.MULTILINE):
            raise _refusal(foreign.name, foreign.advice)


def xml_format(text: str) -> str | None:
    """Return ``MusicXML``, ``OpenSong``, ``OpenLyrics`` or ``Sonic Visualiser``, or None for HTML and plain text.

    Other XML is refused.
    """
    head = text[:_HEAD]
    before = _BEFORE_THE_ROOT.match(head)
    root = _ROOT.match(head, before.end() if before else 0)
    if root is None:
        return None

    if root[1] == "song":
        return "OpenLyrics" if "openlyrics" in head or "<verse" in head else "OpenSong"
    if root[1] in _XML_FORMATS:
        return _XML_FORMATS[root[1]]
    if root[1] in _FOREIGN_XML:
        raise _refusal(*_FOREIGN_XML[root[1]])
    if head.lstrip().startswith("<?xml") and root[1].lower() != "html":
        raise _refusal(f"XML with the root <{root[1][:40]}>", "it reads MusicXML, OpenSong and OpenLyrics")
    return None
