"""Folders for the Hub, and models at addresses. The server is one of our own on the loopback interface."""

import contextlib
import hashlib
import json
import os
import pickle
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import FIXTURES, TINY, cli, needs, python

import chordnet
from chordnet.export.card import model_card

MODEL = (FIXTURES / "242fe8f/hybrid.safetensors").read_bytes()
OTHER_MODEL = (FIXTURES / "242fe8f/fmp_hmm.safetensors").read_bytes()
COMMIT = "c0" * 20


class Handler(BaseHTTPRequestHandler):
    """Serves ``server.files`` with the Hub's headers. What is in ``server.sent`` goes out in a file's place."""

    def do_HEAD(self):
        content = self.server.files.get(self.path)
        if content is None:
            return self.send_error(404)

        tag = f'"{hashlib.sha256(content).hexdigest()}"'
        is_unchanged = self.headers["If-None-Match"] == tag
        self.send_response(304 if is_unchanged else 200)
        for name, value in {"ETag": tag, "X-Repo-Commit": COMMIT, "Content-Length": len(content)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        return None if is_unchanged else self.server.sent.get(self.path, content)

    def do_GET(self):
        if content := self.do_HEAD():
            self.server.downloads += 1
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(files, context=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.files = files
        server.sent = {}
        server.downloads = 0
        server.url = f"{'https' if context else 'http'}://127.0.0.1:{server.server_port}"

        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CHORDNET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


def vocabulary_and_kind(address):
    spec = chordnet.load(address).model.spec
    return spec["vocabulary"], spec["frontend"]["kind"]


def test_a_model_is_fetched_once_then_when_it_changes_and_works_offline():
    with serving({"/m.safetensors": MODEL}) as server:
        address = f"{server.url}/m.safetensors"
        first = vocabulary_and_kind(address)
        assert vocabulary_and_kind(address) == first
        assert server.downloads == 1

        server.files["/m.safetensors"] = OTHER_MODEL
        second = vocabulary_and_kind(address)
        assert second != first

    with pytest.warns(chordnet.ChordnetWarning, match="copy in the cache"):
        assert vocabulary_and_kind(address) == second


@pytest.mark.parametrize(
    ("sent", "pin", "cause"),
    [
        (MODEL[:-100], "", "broke off"),
        (MODEL[:-1] + bytes([MODEL[-1] ^ 1]), "", "checksum is wrong"),
        (pickle.dumps(print).ljust(len(MODEL)), "", "not a chordnet model"),
        (MODEL, "#sha256=" + "0" * 64, "this checksum"),
    ],
    ids=["cut short", "one bit", "a pickle", "another file"],
)
def test_a_broken_download_leaves_nothing(cache, sent, pin, cause):
    with serving({"/m.safetensors": MODEL}) as server:
        server.sent["/m.safetensors"] = sent
        with pytest.raises(chordnet.InputError, match=f"^{server.url}.*{cause}"):
            chordnet.load(f"{server.url}/m.safetensors{pin}")
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_program_and_a_missing_file_are_refused():
    with serving({"/m.pt2": b"PK"}) as server:
        with pytest.raises(chordnet.UsageError, match="never runs code"):
            chordnet.load(f"{server.url}/m.pt2?download=1")
        with pytest.raises(chordnet.InputError, match="Not Found"):
            chordnet.load(f"{server.url}/absent.safetensors")
        assert server.downloads == 0


@needs("openssl")
def test_https_needs_a_certificate_that_is_trusted(tmp_path, monkeypatch):
    key = tmp_path / "key.pem"
    certificate = tmp_path / "certificate.pem"
    request = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    with serving({"/m": MODEL}, context) as server:
        address = f"{server.url}/m#sha256={hashlib.sha256(MODEL).hexdigest()}"
        with pytest.raises(chordnet.InputError, match="certificate"):
            chordnet.load(address)

        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        first = vocabulary_and_kind(address)
    assert vocabulary_and_kind(address) == first  # with a checksum, no server is asked


def test_a_run_records_its_data_and_that_of_its_start(tiny_run, corpus, tmp_path, capsys):
    assert cli("export", tiny_run, "--licence", "CC-BY-4.0", "--out", tmp_path / "m.safetensors") == 0
    (tmp_path / "songs").mkdir()
    for path in corpus.iterdir():
        (tmp_path / "songs" / path.name).symlink_to(path)

    short = [word for word in TINY if word.startswith(("joint.", "trainer.", "data."))]
    with serving({"/m.safetensors": (tmp_path / "m.safetensors").read_bytes()}) as server:
        address = f"{server.url}/m.safetensors"
        assert cli("info", address, "--json") == 0
        assert json.loads(capsys.readouterr().out)["licence"] == "CC-BY-4.0"
        assert (
            cli("train", *short, f"init_from={address}", f"data.root={tmp_path}/songs", f"run_dir={tmp_path}/run") == 0
        )

    capsys.readouterr()
    assert cli("info", tmp_path / "run", "--json") == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["licence"] == "not stated"
    assert [source["name"] for source in shown["data"]] == [corpus.name, "songs"]


def test_the_card_as_huggingface_hub_reads_it(tiny_run, corpus):
    from huggingface_hub import ModelCard

    model = chordnet.load(tiny_run).model
    model.about["licence"] = "Apache-2.0"
    text = model_card(model, "mine", tiny_run, {"repeats": 0})
    header = ModelCard(text).data

    assert (header.license, header.library_name) == ("apache-2.0", "chordnet")
    scores = {(result.dataset_name, result.metric_type): result.metric_value for result in header.eval_results}
    test_score = json.loads((tiny_run / "metrics.json").read_text())["test"]["majmin"]
    assert scores["The test songs of its run", "majmin"] == round(100 * test_score, 1)
    assert f"| {corpus.name} |" in text
    assert "`decoder.repeats`" in text
    assert str(corpus.parent) not in text


@pytest.mark.slow
def test_a_folder_for_the_hub_loads_from_a_server_that_answers_as_it_does(hub_folder, song, tmp_path):
    files = {f"/me/chords/resolve/v1/{path.name}": path.read_bytes() for path in hub_folder.iterdir()}
    files["/me/broken/resolve/main/model.safetensors"] = MODEL
    script = """
import sys, chordnet
for address in sys.argv[2:]:
    try:
        print([segment.label for segment in chordnet.load(address).predict(sys.argv[1])])
    except chordnet.ChordnetError as error:
        print(error)
"""
    good = ["hf://me/chords@v1", "hf://me/chords@v1/model.onnx"]
    with serving(files) as server:
        server.sent["/me/broken/resolve/main/model.safetensors"] = MODEL[::-1]
        own = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
        own |= {"HF_ENDPOINT": server.url, "HF_HOME": str(tmp_path / "hub"), "HF_HUB_DISABLE_TELEMETRY": "1"}
        *online, broken, absent = python(script, song, *good, "hf://me/broken", "hf://me/no", env=own).splitlines()

    assert online == ["['C:maj', 'A:min', 'F:maj', 'G:maj']"] * 2
    assert "checksum" in broken
    assert "cannot be downloaded" in absent
    assert not list((tmp_path / "hub").glob("hub/models--me--broken/blobs/*"))
    assert python(script, song, *good, env=own).splitlines() == online  # the server has gone
