"""`chordnet data`, against a loopback server with small archives in the publishers' layouts."""

import hashlib
import http.server
import io
import json
import tarfile
import threading
import zipfile

import mido
import numpy as np
import pytest
import soundfile
from helpers import PROGRESSION, SHARED, cli, needs_shared, play, same_chords, timed

import chordnet
from chordnet.data.corpora import billboard, pop909
from chordnet.data.corpora.corpus import Source, split_of
from chordnet.errors import ChordnetWarning
from chordnet.io.labels import format_lab, read_labels
from chordnet.io.midi import Note, midi_bytes
from chordnet.io.songs import find_songs
from chordnet.synth.material import find_voices
from chordnet.theory import chords

FAST = ["experiment=gaussian_hmm", "trainer.report=false"]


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
        self.wfile.write(self.do_HEAD()[: self.server.most_bytes])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.log, server.ranges, server.most_bytes = {}, [], True, None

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
def test_a_broken_download_resumes_and_is_no_corpus_meanwhile(mcgill, server, tmp_path, capsys, ranges):
    server.most_bytes, server.ranges = 100, ranges
    assert cli("data", "billboard", tmp_path) == 1 and "goes on" in capsys.readouterr().err
    with pytest.raises(chordnet.InputError, match="has not finished"):
        find_songs(tmp_path)
    server.most_bytes, server.log[:] = None, []
    assert cli("data", "billboard", tmp_path) == 0 and len(find_songs(tmp_path)) == 3
    assert any(first for _, _, first in server.log) == ranges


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


def test_pop909_is_converted_and_trains_as_it_is(server, tmp_path, monkeypatch, capsys):
    voicings = [(48, 52, 55), (48, 52, 57), (53, 57, 60), (55, 59, 62, 65)]
    notes = [Note(2 * bar, 2 * bar + 2, pitch, 90) for bar, pitches in enumerate(voicings) for pitch in pitches]
    slower = [note._replace(start=1.5 * note.start, end=1.5 * note.end) for note in notes]
    files = {
        "beat_midi.txt": "".join(f"{0.75 * n} 1.0 {n % 4 == 0:.1f}\n" for n in range(16)),
        "key_audio.txt": "0 9 C",
    }
    split, first, second = {"002": "train", "020": "valid"}, {}, {}
    for song in split:
        first |= {f"top/POP909/{song}/{name}": x for name, x in (files | {f"{song}.mid": midi_bytes(slower)}).items()}
        second[f"top/POP909_chord_annotated_cleaned/{song}.mid"] = midi_bytes(notes)
    sources = [Source(f"{n}.zip", server.offer(zipped(x))[0], None) for n, x in enumerate((first, second))]
    monkeypatch.setattr(pop909.Pop909, "sources", lambda _: sources)
    monkeypatch.setattr(pop909, "split_of", lambda _: split)
    assert cli("data", "pop909", tmp_path / "d") == 1 and "checksum" in capsys.readouterr().err
    monkeypatch.setattr(pop909, "_MIDI_SHA256", hashlib.sha256(2 * midi_bytes(slower)).hexdigest())
    assert cli("data", "pop909", tmp_path / "d") == 0
    assert read_labels(tmp_path / "d/valid/020.lab") == timed(["C:maj", "A:min/b3", "F:maj", "G:7"], 3)
    assert cli("train", *FAST, f"data.root={tmp_path / 'd'}", f"run_dir={tmp_path / 'r'}") == 0
    assert json.loads((tmp_path / "r/metrics.json").read_text())["valid"]["majmin"] > 0.8
    assert "warning" not in capsys.readouterr().err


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
