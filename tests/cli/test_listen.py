import io
import json
import os
import signal
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import soundfile
from helpers import PROGRESSION, cli, play

from chordnet.io.labels import read_labels
from chordnet.io.sound import capture
from chordnet.io.sound.pcm import Layout, Pipe, as_floats
from chordnet.theory.segments import labels_at

MIDDLES = np.array([1.2, 3.2, 5.2, 7.2])


def wav(samples, subtype="PCM_16", form="WAV"):
    soundfile.write(buffer := io.BytesIO(), samples, 22050, subtype, format=form)
    return buffer.getvalue()


@pytest.fixture(autouse=True)
def _ctrl_c_is_heeded():
    """A shell starts its background jobs with that signal ignored, and the command leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def piped(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize("form", ["WAV", "WAVEX"])
def test_a_pipe_reads_what_soundfile_reads_in_pieces_of_any_size(subtype, form):
    data = wav(np.random.default_rng(0).uniform(-1, 1, (300, 2)), subtype, form)
    file = io.BytesIO(data + b"LIST\4\0\0\0INFO")
    pipe = Pipe("pipe", lambda count: file.read(min(count, 7)), Layout())
    np.testing.assert_allclose(
        as_floats(np.concatenate(list(pipe.blocks()))), soundfile.read(io.BytesIO(data))[0], atol=1e-6
    )


def test_wav_and_raw_pcm_give_changes_and_labels(piped, tmp_path, capsys):
    piped(wav(play()))
    assert cli("listen", "-", "--json", "--out", tmp_path / "heard.lab") == 0
    changes, labels = list(map(json.loads, capsys.readouterr().out.splitlines())), read_labels(tmp_path / "heard.lab")
    assert labels_at(labels, MIDDLES) == list(PROGRESSION) and labels[-1].end == 8
    assert [(x["start"], x["label"]) for x in changes] == [(round(x.start, 3), x.label) for x in labels]
    piped(wav(play())[44:])
    assert cli("listen", "-", "--sample-rate=22050") == 0
    assert [line.split("\t")[1] for line in capsys.readouterr().out.splitlines()] == [x.label for x in labels]
    for data, message in ((b"", "empty"), (wav(play(), form="FLAC"), "ffmpeg"), (wav(play())[:30], "cut short")):
        piped(data)
        assert cli("listen", "-") == 1 and message in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_loses_nothing(tmp_path):
    command = [sys.executable, "-m", "chordnet", "listen", "--sample-rate=22050", "--out", tmp_path / "heard.lab"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(wav(play()[: round(6.9 * 22050)])[44:])
        process.stdin.flush()
        while b"G:maj" not in (line := process.stdout.readline()):
            assert line
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0 and b"Traceback" not in process.stderr.read()
    labels = read_labels(tmp_path / "heard.lab")
    assert labels[-1][1:3] == (pytest.approx(6.9), "G:maj")


class PortAudioError(Exception):
    pass


def sounddevice(devices, afterwards=lambda: None):
    """A mock whose microphone plays the progression, with one overrun, and then sends nothing."""

    class InputStream:
        def __init__(self, callback, blocksize, **_):
            def send():
                for first in range(0, 8 * 22050, blocksize):
                    callback(audio[first : first + blocksize], 0, 0, types.SimpleNamespace(input_overflow=first == 0))
                afterwards()

            audio, self.thread = play()[:, None], threading.Thread(target=send)

        def __enter__(self):
            self.thread.start()

        def __exit__(self, *_):
            self.thread.join()

    def query_devices(device=None, kind=None):
        if kind and not devices:
            raise PortAudioError("Error querying device -1")
        return devices[0] if kind else devices

    return types.SimpleNamespace(InputStream=InputStream, query_devices=query_devices, PortAudioError=PortAudioError)


@pytest.mark.parametrize("unplugged", [False, True])
def test_the_microphone(monkeypatch, tmp_path, capsys, unplugged):
    device = {"name": "Mock", "max_input_channels": 1, "default_samplerate": 22050.0}
    afterwards = (lambda: None) if unplugged else (lambda: os.kill(os.getpid(), signal.SIGINT))
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice([device], afterwards))
    monkeypatch.setattr(capture, "_GONE", 0.5 if unplugged else 60)
    assert cli("listen", "--microphone", "--out", tmp_path / "heard.lab") == unplugged
    said, labels = capsys.readouterr().err, read_labels(tmp_path / "heard.lab")
    assert said.count("did not keep up") == 1 and ("unplugged" in said) == unplugged
    assert labels_at(labels, MIDDLES) == list(PROGRESSION) and labels[-1].end == 8


def test_no_microphone(monkeypatch, capsys):
    for module, message in ((sounddevice([]), "there is no microphone"), (None, "'listen' extra")):
        monkeypatch.setitem(sys.modules, "sounddevice", module)
        assert cli("listen", "--microphone") == 1 and message in capsys.readouterr().err
