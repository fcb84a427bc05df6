"""`chordnet data`, against a loopback server with small archives in the publishers' layouts."""

import email.utils
import hashlib
import http.client
import http.server
import io
import json
import ssl
import tarfile
import threading
import types
import zipfile

import mido
import numpy as np
import pytest
import soundfile
from helpers import PROGRESSION, SHARED, cli, needs_shared, play, same_chords, timed

import chordnet
from chordnet.data.corpora import billboard, download, pop909, rwc, soundtracks
from chordnet.data.corpora.corpus import Source, split_of
from chordnet.errors import ChordnetError, ChordnetWarning
from chordnet.io.beats import read_beats
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.midi import Note, midi_bytes
from chordnet.io.songs import find_songs, find_unlabelled
from chordnet.synth.material import find_voices
from chordnet.theory import chords
from chordnet.theory.segments import Segment

FAST = ["experiment=gaussian_hmm", "trainer.report=false", "data.check=off"]  # the songs here are copies of one


class Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        content = self.server.files[self.path[1:]]
        first = int(self.headers.get("Range", "bytes=0-")[6:-1]) if self.server.ranges else 0
        self.server.log.append((self.command, self.path[1:], first))
        self.send_response(206 if first else 200)
        self.send_header("Content-Length", len(content) - first)
        self.end_headers()
        return content[first:]

    def do_GET(self):
        if self.server.refusals:
            status, headers = self.server.refusals.pop(0)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            return
        self.wfile.write(self.do_HEAD()[: self.server.most_bytes])

    def log_message(self, *_):
        pass


NOW = 1_800_000_000


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that downloads would have waited. Any address but the loopback's fails the test."""
    real_open = download._open

    def open_loopback(url, *arguments, **headers):
        assert url.startswith("http://127.0.0.1:")
        return real_open(url, *arguments, **headers)

    pauses = []
    monkeypatch.setattr(download, "_open", open_loopback)
    monkeypatch.setattr(download, "time", types.SimpleNamespace(sleep=pauses.append, time=lambda: NOW))
    return pauses


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {}
        server.log = []
        server.ranges = True
        server.most_bytes = None  # of each answer, before the connection breaks
        server.refusals = []  # the status and the headers of the next answers

        def offer(content):
            name = hashlib.md5(content).hexdigest()
            server.files[name] = content
            return f"http://127.0.0.1:{server.server_port}/{name}", name

        def stand_in(remote, content):
            for field, value in zip(("url", "checksum"), offer(content), strict=True):
                monkeypatch.setattr(remote, field, value)

        server.offer, server.stand_in = offer, stand_in
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def tarred(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, tuple):
                member.type, member.linkname = tarfile.SYMTYPE, content[0]
            else:
                member.size = len(content)
            archive.addfile(member, io.BytesIO(content.encode()) if member.size else None)
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def wav():
    buffer = io.BytesIO()
    soundfile.write(buffer, play(rate=8000), 8000, format="WAV")
    return buffer.getvalue()


@pytest.fixture
def mcgill(server, monkeypatch):
    from mirdata.datasets.billboard import REMOTES

    split = {"0003": "train", "0010": "valid", "0012": "test"}
    monkeypatch.setattr(billboard, "split_of", lambda _: split)
    from_a = [[float((pc + 9) % 12 in chords.parse(x).pitch_classes) for pc in range(12)] * 2 for x in PROGRESSION]
    rows = [f",{n * 2048 / 44100:.9f},{','.join(map(str, from_a[min(3, n // 43)]))}\n" for n in range(172)]
    for key, name, text in [
        ("annotation_chordino", "bothchroma.csv", '"a.wav"' + "".join(rows)),
        ("annotation_lab", "full.lab", format_lab(timed())),
        ("annotation_salami", "salami_chords.txt", "# tonic: C\n"),
    ]:
        server.stand_in(REMOTES[key], tarred({f"McGill-Billboard/{song}/{name}": text for song in (*split, "0004")}))
    server.stand_in(REMOTES["metadata"], b"id,chart_date,title,artist\n3,1961,One,Somebody\n4,1961,Two,Nobody\n")
    return REMOTES


def test_billboard_is_announced_downloaded_and_trained_on(mcgill, server, tmp_path, capsys):
    assert cli("data", "billboard", tmp_path / "d") == 0
    assert [method for method, *_ in server.log] == ["HEAD"] * 4 + ["GET"] * 4
    err = capsys.readouterr().err
    assert "Burgoyne" in err and "CC0" in err and err.count(" MB)") == 4 and "warning" not in err
    assert sorted(x.name for x in (tmp_path / "d").iterdir())[1:] == ["bars", "index.csv", "test", "train", "valid"]
    assert (tmp_path / "d/index.csv").read_text() == "id,split,artist,title\n0003,train,Somebody,One\n"
    assert np.flatnonzero(np.load(tmp_path / "d/train/0003.npz")["chroma"][0]).tolist() == [0, 4, 7, 12, 16, 19]
    assert (
        chordnet.train(*FAST, f"data.root={tmp_path / 'd'}", f"run_dir={tmp_path / 'r'}").metrics["test"]["majmin"]
        > 0.8
    )
    assert cli("data", "billboard", tmp_path / "d") == 0 and len(server.log) == 8
    assert cli("data", "groove", tmp_path / "d") == cli("data", "billboard", tmp_path / "r") == 2


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_resumes_and_is_no_corpus_meanwhile(mcgill, server, tmp_path, monkeypatch, capsys, ranges):
    server.ranges = ranges
    server.most_bytes = 100
    if ranges:  # or the download would creep to its end
        monkeypatch.setattr(download, "_PAUSES", ())
    assert cli("data", "billboard", tmp_path) == 1 and "goes on" in capsys.readouterr().err
    with pytest.raises(chordnet.InputError, match="has not finished"):
        find_songs(tmp_path)
    server.most_bytes, server.log[:] = None, []
    assert cli("data", "billboard", tmp_path) == 0 and len(find_songs(tmp_path)) == 3
    assert any(first for _, _, first in server.log) == ranges


@pytest.fixture
def source(server):
    return Source("file", *server.offer(bytes(range(250)) * 4))


def test_a_download_goes_on_for_as_long_as_it_gets_further(server, source, tmp_path, pauses):
    server.most_bytes = 100
    assert download.download(source, tmp_path).read_bytes() == server.files[source.checksum]
    assert [first for _, _, first in server.log] == list(range(0, 1000, 100))
    assert pauses == [1] * 9


def test_a_download_that_only_starts_again_is_given_up(server, source, tmp_path, pauses):
    server.most_bytes = 100
    server.ranges = False
    with pytest.raises(ChordnetError, match="broke off"):
        download.download(source, tmp_path)
    assert pauses == [1, 2, 4, 8]


def test_a_download_waits_as_long_as_the_server_asks(server, source, tmp_path, pauses):
    date = email.utils.formatdate(NOW + 45, usegmt=True)
    server.refusals = [(429, {"Retry-After": "30"}), (503, {"Retry-After": date}), (503, {"Retry-After": "soon"})]
    said = []
    assert download.download(source, tmp_path, said.append).exists()
    assert pauses == [30, 45, 4]
    assert said[0] == "file: 429 Too Many Requests; trying again in 30 s"


@pytest.mark.parametrize(
    ("refusal", "message"), [((404, {}), "404 Not Found"), ((429, {"Retry-After": "7200"}), "wait for 120 minutes")]
)
def test_a_hopeless_download_fails_at_once(server, source, tmp_path, pauses, refusal, message):
    server.refusals = [refusal]
    with pytest.raises(ChordnetError, match=message):
        download.download(source, tmp_path)
    assert not pauses


def test_an_ssl_error_while_reading_is_tried_again(server, source, tmp_path, monkeypatch):
    real_read = http.client.HTTPResponse.read
    reads = []

    def read(response, size):
        reads.append(size)
        if len(reads) == 2:
            raise ssl.SSLError("decryption failed or bad record mac")
        return real_read(response, 400)

    monkeypatch.setattr(http.client.HTTPResponse, "read", read)
    assert download.download(source, tmp_path).read_bytes() == server.files[source.checksum]
    assert [first for _, _, first in server.log] == [0, 400]


def test_a_wrong_checksum_is_refused(mcgill, server, tmp_path, capsys):
    server.files[mcgill["annotation_lab"].checksum] += b"\0"
    assert cli("data", "billboard", tmp_path) == 1 and "does not have the checksum" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*lab*"))


@pytest.mark.parametrize("name", ["../../../0003/full.lab", "OUTSIDE/0003/full.lab", "link"])
def test_an_archive_that_leaves_the_folder_is_refused(mcgill, server, tmp_path, capsys, name):
    content = ("../../..",) if name == "link" else "0 1 C"
    server.stand_in(mcgill["annotation_lab"], tarred({name.replace("OUTSIDE", str(tmp_path)): content}))
    assert cli("data", "billboard", tmp_path / "d") == 1 and "outside the folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["d"]


def test_own_archives_packed_or_not_and_songs_that_are_missing(mcgill, server, tmp_path, capsys):
    (tmp_path / "own/0003").mkdir(parents=True)
    (tmp_path / "own/0003/full.lab").write_text(format_lab(timed()))
    chordino = mcgill["annotation_chordino"]
    (tmp_path / "own" / chordino.filename).write_bytes(server.files[chordino.checksum])
    assert cli("data", "billboard", tmp_path / "d", "--from", tmp_path / "own") == 0 and not server.log
    with pytest.warns(chordnet.ChordnetWarning, match="lacks 2 of billboard's songs"):
        assert [song.name for song in find_songs(tmp_path / "d")] == ["train/0003"]
    assert cli("data", "pop909", tmp_path / "e", "--from", tmp_path / "own") == 1
    assert "has no song of pop909" in capsys.readouterr().err


VOICINGS = [(48, 52, 55), (48, 52, 57), (53, 57, 60), (55, 59, 62, 65)]
POP_CHORDS = ["C:maj", "A:min/b3", "F:maj", "G:7"]


def bars(beat_seconds, first_beat=0):
    """The four chords, each held for four beats."""
    return [
        Note((first_beat + 4 * bar) * beat_seconds, (first_beat + 4 * bar + 4) * beat_seconds, pitch, 90)
        for bar, pitches in enumerate(VOICINGS)
        for pitch in pitches
    ]


def chord_file(score, chord_notes):
    """As POP909-CL has it, at two beats a second: a copy of the score, and then the chords."""
    tracks = [mido.MidiFile(file=io.BytesIO(midi_bytes(notes))).tracks[0] for notes in (score, chord_notes)]
    buffer = io.BytesIO()
    mido.MidiFile(tracks=tracks).save(file=buffer)
    return buffer.getvalue()


ARRANGEMENT = midi_bytes(bars(0.75))


@pytest.fixture
def offer_pop909(server, monkeypatch):
    """Offer two songs. The chord file of 020 is given, and has a space in its name as that of 043 does."""
    split = {"002": "train", "020": "valid"}
    monkeypatch.setattr(pop909, "split_of", lambda _: split)
    monkeypatch.setattr(pop909, "_MIDI_SHA256", hashlib.sha256(2 * ARRANGEMENT).hexdigest())
    beats = "".join(f"{0.75 * n} 1.0 {n % 4 == 0:.1f}\n" for n in range(16))
    plain = chord_file(bars(0.5), bars(0.5))

    def offer(chords_of_020=plain):
        songs = {}
        for song in split:
            files = {f"{song}.mid": ARRANGEMENT, "beat_midi.txt": beats, "key_audio.txt": "0 9 C"}
            songs |= {f"top/POP909/{song}/{name}": content for name, content in files.items()}
        folder = "top/POP909_chord_annotated_cleaned"
        chord_files = {f"{folder}/002.mid": plain, f"{folder}/020 .mid": chords_of_020}
        sources = [Source(f"{n}.zip", server.offer(zipped(x))[0], None) for n, x in enumerate((songs, chord_files))]
        monkeypatch.setattr(pop909.Pop909, "sources", lambda _: sources)

    return offer


def assert_labels(path, expected):
    assert read_labels(path) == [pytest.approx(segment, abs=1e-3) for segment in expected]


def test_pop909_is_converted_and_trains_as_it_is(offer_pop909, tmp_path, capsys):
    offer_pop909()
    assert cli("data", "pop909", tmp_path / "d") == 0
    assert_labels(tmp_path / "d/valid/020.lab", timed(POP_CHORDS, 3))
    assert cli("train", *FAST, f"data.root={tmp_path / 'd'}", f"run_dir={tmp_path / 'r'}") == 0
    assert json.loads((tmp_path / "r/metrics.json").read_text())["valid"]["majmin"] > 0.8
    assert "warning" not in capsys.readouterr().err


def test_pop909_of_another_version_is_refused(offer_pop909, tmp_path, monkeypatch, capsys):
    offer_pop909()
    monkeypatch.setattr(pop909, "_MIDI_SHA256", "0" * 64)
    assert cli("data", "pop909", tmp_path) == 1
    assert "checksum" in capsys.readouterr().err


@pytest.mark.parametrize("first_beat", [0.5, 1, 3, 24])
def test_pop909s_chords_are_timed_by_all_the_notes(offer_pop909, tmp_path, first_beat):
    stray_first_note = Note(0, 0.2, 48, 90)
    notes = bars(0.5, first_beat)
    offer_pop909(chord_file([stray_first_note, *notes], notes))
    assert cli("data", "pop909", tmp_path) == 0
    assert_labels(tmp_path / "valid/020.lab", timed(POP_CHORDS, 3))


def test_pop909s_chord_notes_may_overlap_or_have_no_length(offer_pop909, tmp_path):
    midi = mido.MidiFile(file=io.BytesIO(chord_file(bars(0.5), bars(0.5))))
    for place, kinds, pitch in [(5, ("note_on", "note_off"), 48), (5, ("note_off", "note_on"), 62)]:
        midi.tracks[-1][place:place] = [mido.Message(kind, note=pitch) for kind in kinds]
    buffer = io.BytesIO()
    midi.save(file=buffer)
    offer_pop909(buffer.getvalue())
    assert cli("data", "pop909", tmp_path) == 0
    assert_labels(tmp_path / "valid/020.lab", timed(POP_CHORDS, 3))


def test_pop909_names_a_chord_file_of_another_score(offer_pop909, tmp_path, capsys):
    other_score = [Note(n / 4, n / 4 + 0.2, 48 + n, 90) for n in range(20)]
    offer_pop909(chord_file(other_score, bars(0.5)))
    assert cli("data", "pop909", tmp_path) == 0
    assert "020 .mid: its notes are not those of" in capsys.readouterr().err
    assert not (tmp_path / "valid").exists()


def test_a_converter_names_the_songs_that_do_not_fit_their_notes(offer_pop909, tmp_path, capsys):
    offer_pop909(chord_file(bars(0.5), bars(0.5, first_beat=2)))
    assert cli("data", "pop909", tmp_path) == 0
    assert "valid/020: its chords fit better 1.5 s earlier" in capsys.readouterr().err
    assert list(json.loads((tmp_path / ".corpus.json").read_text())["misfits"]) == ["valid/020"]


@pytest.fixture
def old_pop909(offer_pop909, tmp_path):
    """As release 0.2 left it, with late labels. The user has added a file."""
    folder = tmp_path / "old"
    offer_pop909()
    assert cli("data", "pop909", folder) == 0
    record = {"format_version": 1, "name": "pop909", "credit": "", "licence": "MIT", "songs": 2, "missing": []}
    (folder / ".corpus.json").write_text(json.dumps(record))
    (folder / "valid/020.lab").write_text(format_lab(timed(["N", *POP_CHORDS[:3]], 3)))
    (folder / "valid/notes.md").write_text("mine")
    return folder


@pytest.mark.parametrize("part", ["", "valid", "valid/020.mid"])
def test_synth_warns_of_an_old_pop909(old_pop909, tmp_path, capsys, part):
    assert cli("synth", old_pop909 / part, "--as-written", "--built-in", "--out", tmp_path / "out") == 0
    assert f'chordnet data pop909 "{old_pop909}"' in capsys.readouterr().err


def test_an_old_pop909_gets_a_warning_until_it_is_rebuilt(old_pop909, tmp_path, capsys):
    assert cli("train", *FAST, f"data.root={old_pop909}", f"run_dir={tmp_path / 'r'}") == 0
    assert f'chordnet data pop909 "{old_pop909}"' in capsys.readouterr().err

    assert cli("data", "pop909", old_pop909) == 0
    assert_labels(old_pop909 / "valid/020.lab", timed(POP_CHORDS, 3))
    assert (old_pop909 / "valid/notes.md").read_text() == "mine"
    assert "warning" not in capsys.readouterr().err

    assert cli("data", "pop909", old_pop909) == 0
    assert "already made" in capsys.readouterr().err


def test_a_rebuild_that_lacks_songs_changes_nothing(old_pop909, offer_pop909, capsys):
    before = {path: path.read_bytes() for path in old_pop909.rglob("*.*") if path.is_file()}
    offer_pop909(b"no MIDI")
    assert cli("data", "pop909", old_pop909) == 1
    assert "was left as it is" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before


def test_a_billboard_passage_that_runs_backwards_is_unlabelled(mcgill, server, tmp_path, capsys):
    rows = [(0, 2, "C:maj"), (2, 1, "D:7"), (1, 0, "E:7"), (0, 0, "A:7"), (0, 1.5, "B:7"), (1.5, 6, "D:7")]
    text = format_lab([Segment(*row) for row in rows] + timed()[3:])
    server.stand_in(mcgill["annotation_lab"], tarred({f"{song}/full.lab": text for song in ("0003", "0010", "0012")}))
    assert cli("data", "billboard", tmp_path) == 0
    assert read_labels(tmp_path / "train/0003.lab") == [Segment(0, 2, "C:maj"), Segment(2, 6, "X"), timed()[3]]
    assert "run backwards at 2.0 s, so it has no labels until 6.0 s" in capsys.readouterr().err


@pytest.fixture
def rwc_archives(server, monkeypatch):
    """Two songs in the layout of RWC 2.0. The chords of the second are two semitones too high."""
    monkeypatch.setattr(rwc, "split_of", lambda _: {"RWC_P001": "train", "RWC_P002": "test"})
    top = "rwc-annotations-2b84581"
    metadata = "RWCID;Title;Artist\nRWC_P001;One;Somebody\nRWC_P002;Two;Another\nRWC_J001;Three;Nobody\n"
    annotations = {f"{top}/metadata.csv": metadata}
    for song, steps in (("RWC_P001", 0), ("RWC_P002", 2)):
        tables = {
            "chords": [
                "t_start;t_end;chord",
                *(f"{s.start};{s.end};{chords.transpose(s.label, steps)}" for s in timed()),
            ],
            "beats": ["t;beat", *(f"{n / 2:.3f};{n % 4 + 1}" for n in range(16))],
            "melody": ["t;f0", "0.0;220.0"],
        }
        for kind, rows in tables.items():
            annotations[f"{top}/01_annotations_preprocessed/{kind}/RWC-P/{song}.csv"] = "\n".join(rows)

    archives = {"_ANNOTATIONS": zipped(annotations), "_AUDIO": zipped({f"RWC-P/RWC_P00{n}.wav": wav() for n in (1, 2)})}
    for name, content in archives.items():
        url, checksum = server.offer(content)
        monkeypatch.setattr(rwc, name, getattr(rwc, name)._replace(url=url, checksum=checksum))
    return archives


def test_rwc_shows_its_licence_and_is_checked_against_its_audio(rwc_archives, tmp_path, capsys):
    assert cli("data", "rwc", tmp_path) == 0
    err = capsys.readouterr().err
    assert err.index("CC BY-NC 4.0") < err.index("to download")
    assert "1 of the 2 songs" in err
    assert "test/RWC_P002: its chords fit better transposed by -2" in err

    assert [song.name for song in find_songs(tmp_path)] == ["test/RWC_P002", "train/RWC_P001"]
    assert read_labels(tmp_path / "train/RWC_P001.lab") == timed()
    beats = read_beats(tmp_path / "train/RWC_P001.beats.txt")
    assert beats.times[beats.downbeat].tolist() == [0, 2, 4, 6]
    assert (tmp_path / "index.csv").read_text().splitlines()[1:] == [
        "RWC_P001,train,Somebody,One",
        "RWC_P002,test,Another,Two",
    ]


def test_rwc_with_ones_own_audio_downloads_the_annotations_alone(rwc_archives, server, tmp_path):
    (tmp_path / "RWC-P.zip").write_bytes(rwc_archives["_AUDIO"])
    assert cli("data", "rwc", tmp_path / "d", "--from", tmp_path / "RWC-P.zip") == 0
    assert len(find_songs(tmp_path / "d")) == 2
    assert {name for _, name, _ in server.log} == {rwc._ANNOTATIONS.checksum}


def test_groove_and_guitarset(server, tmp_path):
    from mirdata.datasets import groove_midi, guitarset

    name = "drummer1/session1/1_rock_90_beat_4-4.mid"
    drums = {"groove/info.csv": f"midi_filename,split\n{name},validation\n", f"groove/{name}": midi_bytes([], end=3)}
    server.stand_in(groove_midi.REMOTES["all"], zipped(drums))
    assert cli("data", "groove", tmp_path / "g") == 0 and mido.MidiFile(tmp_path / "g/valid" / name).length == 3
    assert read_labels((tmp_path / "g/valid" / name).with_suffix(".lab")) == timed(["N"], 3)
    data = [{"time": s.start, "duration": 2, "value": s.label} for s in timed()]
    takes, jams = ("05_BN1-129-Eb_comp", "05_BN1-129-Eb_solo"), {"annotations": [{"namespace": "chord", "data": data}]}
    server.stand_in(guitarset.REMOTES["annotations"], zipped({f"{take}.jams": json.dumps(jams) for take in takes}))
    server.stand_in(guitarset.REMOTES["audio_mic"], zipped({f"{take}_mic.wav": wav() for take in takes}))
    assert cli("data", "guitarset", tmp_path / "s") == 0
    with pytest.warns(chordnet.ChordnetWarning, match="lacks 179"):
        [song] = find_songs(tmp_path / "s")
    assert song.name == "test/05_BN1-129-Eb_comp_mic" and read_labels(song.labels) == timed()


def test_pjs_comes_from_ones_own_archive(tmp_path, capsys):
    assert cli("data", "pjs", tmp_path / "refused") == 2 and "--from" in capsys.readouterr().err
    files = {"pjs001_song.wav": wav(), "pjs001_speech.wav": wav(), "pjs001.mid": midi_bytes([Note(0, 1, 60, 90)])}
    (tmp_path / "PJS_corpus_ver1.1.zip").write_bytes(
        zipped({f"PJS_corpus_ver1.1/pjs001/{x}": y for x, y in files.items()})
    )
    cli("data", "pjs", tmp_path / "pjs", "--from", tmp_path / "PJS_corpus_ver1.1.zip")
    with pytest.warns(ChordnetWarning, match="lacks 97"):
        assert find_voices(tmp_path / "pjs") == [(tmp_path / "pjs/pjs001.flac", tmp_path / "pjs/pjs001.mid")]


def debian_package(files):
    """An ar archive, whose control member has an odd length and so is followed by a byte of padding."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:xz") as archive:
        link = tarfile.TarInfo("./usr/share/game/font.ttf")
        link.type, link.linkname = tarfile.SYMTYPE, "/usr/share/fonts/font.ttf"
        archive.addfile(link)
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

    package = b"!<arch>\n"
    for name, content in {"debian-binary": b"2.0\n", "control.tar": b"odd", "data.tar.xz": data.getvalue()}.items():
        package += f"{name:<48}{len(content):<10}`\n".encode() + content + b"\n" * (len(content) % 2)
    return package


def ogg(seconds):
    buffer = io.BytesIO()
    soundfile.write(buffer, play(rate=8000)[: round(8000 * seconds)], 8000, format="OGG")
    return buffer.getvalue()


def test_soundtracks_are_the_music_of_debian_packages(server, tmp_path, monkeypatch, capsys):
    theme = ogg(4)
    files = {
        "./usr/share/game/theme.ogg": theme,
        "./usr/share/game/zz/theme.ogg": theme,
        "./usr/share/game/beneath_the_rabbit_hole.ogg": ogg(5),
        "./usr/share/game/click.ogg": ogg(0.01),
        "./usr/share/game/music.pk3": zipped({"music/battle.ogg": ogg(8)}),
        "./usr/share/doc/game-data/copyright": b"Music by the game's authors",
    }
    content = debian_package(files)
    server.files["game-data_1_all.deb"] = content
    monkeypatch.setattr(soundtracks, "_POOL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(soundtracks, "PACKAGES", {"game-data": ["game-data_1_all.deb", server.offer(content)[1]]})
    monkeypatch.setattr(soundtracks, "_SMALLEST_BYTES", len(ogg(0.01)))
    monkeypatch.setattr(soundtracks, "_MOST_SECONDS", 6)

    assert cli("data", "soundtracks", tmp_path / "music") == 0
    assert "data.unlabelled=[" in capsys.readouterr().out
    lengths = {name: soundfile.info(path).duration for name, path in find_unlabelled(tmp_path / "music").items()}
    assert lengths == {"game-data/000-theme": 4, "game-data/001-battle": 6}
    assert (tmp_path / "music/game-data/copyright").read_bytes() == b"Music by the game's authors"


@pytest.mark.parametrize("content", [b"<html>", b"!<arch>\n", debian_package({"./a.ogg": b"a" * 9999})[:-90]])
def test_a_damaged_debian_package_is_named(tmp_path, content, capsys):
    (tmp_path / "zaz-data_1_all.deb").write_bytes(content)
    assert cli("data", "soundtracks", tmp_path / "music", "--from", tmp_path / "zaz-data_1_all.deb") == 1
    assert "zaz-data_1_all.deb: a damaged archive" in capsys.readouterr().err


def test_no_soundtrack_comes_from_a_game_that_is_measured_on():
    if not (SHARED / "games").exists():
        pytest.skip("needs the game music")
    rows = (SHARED / "games/sources.tsv").read_text().splitlines()[1:]
    assert not {row.split("\t")[1] for row in rows} & set(soundtracks.PACKAGES)


def test_openewld_keeps_the_scores_that_can_be_read(tmp_path, capsys):
    harmony = "<harmony><root><root-step>C</root-step></root><kind>major</kind></harmony>"
    score = zipped({"score.xml": f"<score-partwise><part><measure>{harmony}</measure></part></score-partwise>"})
    files = {"OpenEWLD/dataset/Trad/Air/Air.mxl": score, "OpenEWLD/dataset/Trad/Jig/Jig.mxl": b"PK"}
    (tmp_path / "OpenEWLD.zip").write_bytes(zipped(files))

    assert cli("data", "openewld", tmp_path / "sheets", "--from", tmp_path) == 0
    assert (tmp_path / "sheets/Trad/Air.mxl").read_bytes() == score
    printed = capsys.readouterr()
    assert "chordnet synth" in printed.out and "such as Trad/Jig" in printed.err


def test_another_corpus_of_mirdatas_with_ones_own_audio(server, tmp_path, capsys):
    from mirdata.datasets import queen

    kinds = {
        "audio": "audio/{}.wav",
        "chords": "annotations/chordlab/{}.lab",
        "keys": "k/{}.lab",
        "sections": "s/{}.lab",
    }
    tracks = {str(n): {kind: [path.format(n), None] for kind, path in kinds.items()} for n in range(3)}
    server.stand_in(queen.INDEXES["1.0"].remote, json.dumps({"version": "1.0", "tracks": tracks}).encode())
    server.stand_in(queen.REMOTES["annotations"], tarred({f"chordlab/{n}.lab": format_lab(timed()) for n in tracks}))
    assert cli("data", "queen", tmp_path / "d") == 1 and "audio/0.wav" in capsys.readouterr().err
    (tmp_path / "own/audio").mkdir(parents=True)
    for track in tracks:
        (tmp_path / f"own/audio/{track}.wav").write_bytes(wav())
    assert cli("data", "queen", tmp_path / "d", "--from", tmp_path / "own") == 0
    assert [same_chords(read_labels(song.labels), PROGRESSION) for song in find_songs(tmp_path / "d")] == [True] * 3
    assert cli("data", "ikala", tmp_path / "e") == cli("data", "bilboard", tmp_path / "e") == 2
    assert "Did you mean 'billboard'" in capsys.readouterr().err


def md5(text):
    return hashlib.md5(text.encode()).hexdigest()


@pytest.fixture
def queen_audio(server, tmp_path):
    """The user's audio of four tracks. The index says that track 3 never had chords."""
    from mirdata.datasets import queen

    tracks = {}
    (tmp_path / "own/audio").mkdir(parents=True)
    for track in "0123":
        (tmp_path / f"own/audio/{track}.wav").write_bytes(wav())
        chord_file = [None, None] if track == "3" else [f"annotations/chordlab/{track}.lab", md5(format_lab(timed()))]
        tracks[track] = {
            "audio": [f"audio/{track}.wav", None],
            "chords": chord_file,
            "keys": [None, None],
            "sections": [f"annotations/seglab/{track}.lab", None],
        }
    server.stand_in(queen.INDEXES["1.0"].remote, json.dumps({"tracks": tracks}).encode())
    server.stand_in(queen.REMOTES["annotations"], tarred({f"chordlab/{n}.lab": format_lab(timed()) for n in "012"}))
    return tmp_path / "own"


def test_tracks_that_never_had_chords_are_not_missing(queen_audio, tmp_path, capsys):
    assert cli("data", "queen", tmp_path / "d", "--from", queen_audio) == 0
    assert "warning" not in capsys.readouterr().err
    assert len(find_songs(tmp_path / "d")) == 3


def test_chord_files_are_checked_in_place_of_their_archive(queen_audio, server, tmp_path, capsys):
    from mirdata.datasets.queen import REMOTES

    files = {f"chordlab/{n}.lab": format_lab(timed()) for n in "01"} | {"chordlab/2.lab": format_lab(timed()[:3])}
    server.files[REMOTES["annotations"].checksum] = tarred(files)
    assert cli("data", "queen", tmp_path / "d", "--from", queen_audio) == 0
    assert "checksums in mirdata's index: annotations/chordlab/2.lab\n" in capsys.readouterr().err


def test_a_damaged_download_is_fetched_again(queen_audio, server, tmp_path, capsys):
    from mirdata.datasets.queen import REMOTES

    name = REMOTES["annotations"].checksum
    archive = server.files[name]
    server.files[name] = b"<html>Please log in to this network</html>"
    assert cli("data", "queen", tmp_path / "d", "--from", queen_audio) == 1
    assert "damaged archive" in capsys.readouterr().err

    server.files[name] = archive
    assert cli("data", "queen", tmp_path / "d", "--from", queen_audio) == 0


@pytest.mark.parametrize("has_chords", [True, False])
@pytest.mark.parametrize(
    "keys",
    [
        ("metadata", "annotations_beat", "annotations_sections", "annotations_vocal_act", "annotations_chords"),
        ("audio", "annotation"),
    ],
    ids=["mirdata 1.0", "its successor"],
)
def test_only_what_the_user_lacks_is_downloaded(server, tmp_path, monkeypatch, keys, has_chords):
    """Mirdata has listed the archives of rwc_popular in two ways. In both, the last here has the chords."""
    from mirdata.datasets import queen, rwc_popular
    from mirdata.download_utils import RemoteFileMetadata

    chord_files = {f"chords/{n}.lab": format_lab(timed()) for n in range(3)}
    contents = {key: zipped(chord_files if key == keys[-1] else {key: ""}) for key in keys}
    remotes = {key: RemoteFileMetadata(f"{key}.zip", *server.offer(content)) for key, content in contents.items()}
    monkeypatch.setattr(rwc_popular, "REMOTES", remotes)
    monkeypatch.setattr(rwc_popular, "load_chords", queen.load_chords)  # a reader of .lab files in every version

    others = {kind: [None, None] for kind in ("beats", "sections", "voca_inst", "melody", "midi")}
    tracks = {str(n): {"audio": [f"{n}.wav", None], "chords": [f"chords/{n}.lab", None], **others} for n in range(3)}
    index = rwc_popular.INDEXES[rwc_popular.INDEXES["default"]].remote
    server.stand_in(index, json.dumps({"tracks": tracks}).encode())

    own = tmp_path / "own"
    (own / "chords").mkdir(parents=True)
    for n in range(3):
        (own / f"{n}.wav").write_bytes(wav())
        if has_chords:
            (own / f"chords/{n}.lab").write_text(format_lab(timed()))

    assert cli("data", "rwc_popular", tmp_path / "d", "--from", own) == 0
    assert len(find_songs(tmp_path / "d")) == 3
    fetched = {name for _, name, _ in server.log} - {index.checksum}
    assert fetched == (set() if has_chords else {remotes[keys[-1]].checksum})


@needs_shared
def test_the_converters_give_the_prepared_files(tmp_path):
    assert cli("data", "billboard", tmp_path / "b", "--from", SHARED / "billboard-original") == 0
    ours, theirs = (np.load(root / "train/0003.npz") for root in (tmp_path / "b", SHARED / "billboard"))
    gaps = abs(ours["chroma"] - theirs["chroma"][: len(ours["chroma"])])
    assert gaps.max() <= 1 / 32 and (gaps > 0).mean() < 0.005  # a few values that lie between two steps
    assert all(ours[name] == pytest.approx(theirs[name]) for name in ("hop_seconds", "start_seconds"))
    assert read_labels(tmp_path / "b/train/0003.lab") == read_labels(SHARED / "billboard/train/0003.lab")
    assert split_of("billboard") == {path.stem: path.parent.name for path in SHARED.glob("billboard/*/*.npz")}
    assert cli("data", "pop909", tmp_path / "p", "--from", SHARED / "pop909-original") == 0
    with tarfile.open(SHARED / "pop909.tar.xz") as archive:
        archive.extractall(tmp_path, [member for member in archive if member.name < "pop909/004"], filter="data")
    for path in (tmp_path / "pop909").glob("00*"):
        [made] = tmp_path.glob(f"p/*/{path.name}")
        if path.suffix == ".lab":
            assert read_labels(made) == [pytest.approx(segment, abs=1e-3) for segment in read_labels(path)]
        else:
            assert made.read_bytes() == path.read_bytes()
