"""The exported step of a stream, and the page of docs/browser."""

import functools
import json
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import onnxruntime
import pytest
import soundfile
from browsers import chromium, needs_chromium, until
from helpers import PROGRESSION, ROOT, cli, play

from chordnet.theory.segments import labels_at, merge_equal
from chordnet.theory.symbols import to_symbol

PAGE = ROOT / "docs/browser"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory, hub_folder):
    folder = tmp_path_factory.mktemp("site")
    for path in (*PAGE.glob("*.js"), PAGE / "index.html"):
        shutil.copy(path, folder)
    (folder / "node_modules").symlink_to(PAGE / "node_modules")
    shutil.copy(hub_folder / "model.onnx", folder / "chords.onnx")
    shutil.copy(hub_folder / "model.onnx.json", folder / "chords.onnx.json")
    assert cli("export", "--format", "onnx", "--stream", "--out", folder / "live.onnx") == 0
    return folder


def in_python(recognizer, audio, rate):
    stream = recognizer.stream(rate)
    return merge_equal(stream.push(audio) + stream.close())


def test_the_step_as_documented_gives_the_streams_chords(site, bundled):
    about, session = json.loads((site / "live.onnx.json").read_text()), onnxruntime.InferenceSession(site / "live.onnx")
    audio, state, chords = play(rate=11025), np.zeros(about["state_size"], np.float32), []
    for samples in np.pad(audio, (about["lead"], 0))[: 80 * about["hop"]].reshape(80, -1):
        chord, _, state = session.run(["chord", "confidence", "next_state"], {"samples": samples, "state": state})
        chords.append(about["labels"][chord])
    times = about["start_seconds"] + (np.arange(80 - about["waiting"]) + 0.4) * about["hop"] / about["sample_rate"]
    assert chords[about["waiting"] :] == labels_at(in_python(bundled, audio, 11025), times)


@needs_chromium
@pytest.mark.skipif(not (PAGE / "node_modules").exists(), reason="needs npm install in docs/browser")
def test_the_page_hears_a_file_and_the_microphone_as_python_does(site, bundled, tmp_path):
    soundfile.write(song := tmp_path / "song.wav", play(rate=44100), 44100)
    expected = [(x.start, to_symbol(x.label)) for x in bundled.predict(song)]
    fake = (
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={song}",
    )
    handler = functools.partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, chromium(*fake) as browser:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def listed():
            rows = map(str.split, browser.find_element("id", "all").text.splitlines())
            return [(float(start), symbol) for start, symbol in rows]

        browser.get(f"http://127.0.0.1:{server.server_port}/")
        until(browser, "!document.getElementById('file').disabled")
        browser.find_element("id", "file").send_keys(str(song))
        until(browser, "document.getElementById('status').textContent.includes('done')")
        assert listed() == [(pytest.approx(start, abs=0.1), symbol) for start, symbol in expected]
        assert "C major" in browser.find_element("id", "status").text

        # A click on the timeline seeks, and the playback then moves the timeline on to the next chord.
        browser.find_elements("css selector", "#strip button")[1].click()
        until(browser, f"document.getElementById('chord').textContent === '{expected[1][1]}'")
        browser.execute_script("document.getElementById('player').play()")
        until(browser, f"document.querySelector('#strip [aria-current]').textContent === '{expected[2][1]}'")

        browser.find_element("id", "listen").click()
        until(browser, "document.getElementById('status').textContent.startsWith('Listening')")
        until(browser, "/F.* G/.test(document.getElementById('earlier').textContent)")
        browser.find_element("id", "listen").click()
        until(browser, "document.getElementById('status').textContent === 'Stopped.'")
        heard = listed()
        server.shutdown()
    lasting = [symbol for (start, symbol), (end, _) in zip(heard, heard[1:], strict=False) if end - start > 1]
    assert [symbol for symbol in lasting if symbol != "N.C."][:4] == [to_symbol(label) for label in PROGRESSION]
