import io
import struct
import sys
import types

import numpy as np
import pytest

from chordnet.errors import ChordnetError, InputError
from chordnet.io.sound.audio import read_audio
from chordnet.io.sound.capture import Microphone
from chordnet.io.sound.pcm import Layout, Pipe, as_floats

WAVE = np.round(2**22 * np.sin(np.arange(16000) / 9)).astype("<i4")  # 24 bits, at half of full scale


def wav(data, *, channels, bits, sample_bytes):
    frame_bytes = channels * sample_bytes
    layout = struct.pack("<HHIIHH", 1, channels, 8000, 8000 * frame_bytes, frame_bytes, bits)
    chunks = b"fmt " + struct.pack("<I", 16) + layout + b"data" + struct.pack("<I", len(data)) + data
    return b"RIFF" + struct.pack("<I", 4 + len(chunks)) + b"WAVE" + chunks


@pytest.mark.parametrize("padding", ["sign", "zeros", "below"])
def test_24_bits_in_four_bytes_as_arecord_writes_them(tmp_path, padding):
    stored = {"sign": WAVE, "zeros": WAVE & 0xFFFFFF, "below": WAVE << 8}[padding]
    content = wav(stored.repeat(2).tobytes(), channels=2, bits=24, sample_bytes=4)

    pipe = Pipe("input", io.BytesIO(content).read, Layout())
    samples = as_floats(np.concatenate(list(pipe.blocks())))
    np.testing.assert_array_equal(samples, np.stack([WAVE, WAVE], axis=1) / 2**23)

    (tmp_path / "take.wav").write_bytes(content)
    np.testing.assert_array_equal(read_audio(tmp_path / "take.wav", 8000), WAVE / 2**23)


def test_other_padding_is_refused():
    with pytest.raises(InputError, match="16 bits in 4 bytes"):
        Pipe("input", io.BytesIO(wav(WAVE.tobytes(), channels=1, bits=16, sample_bytes=4)).read, Layout())


@pytest.fixture
def windows_devices(monkeypatch):
    """Two microphones and a speaker, listed under two sound systems. A name must fit one entry, as in sounddevice."""
    names = {"Desk Mic": 1, "Webcam Mic": 2, "Speaker": 0}
    devices = [
        {"name": name, "max_input_channels": channels, "hostapi": system, "default_samplerate": rate}
        for system, rate in enumerate((44100, 48000))
        for name, channels in names.items()
    ]

    def query_devices(device=None, kind=None):
        if kind is None:
            return devices
        found = [devices[device]] if isinstance(device, int) else [x for x in devices if device in x["name"]]
        if len(found) != 1 or not found[0]["max_input_channels"]:
            raise ValueError("no single input device")
        return found[0]

    module = types.SimpleNamespace(
        query_devices=query_devices,
        query_hostapis=lambda index: {"name": ("MME", "Windows WASAPI")[index]},
        default=types.SimpleNamespace(hostapi=0),
        PortAudioError=OSError,
    )
    monkeypatch.setitem(sys.modules, "sounddevice", module)


def test_a_microphone_that_is_listed_under_each_sound_system(windows_devices):
    by_name = Microphone("Webcam")
    assert (by_name.name, by_name.sample_rate) == ("Webcam Mic", 44100)

    with pytest.raises(ChordnetError, match="--microphone NUMBER") as caught:
        Microphone("Mic")
    assert "4: Webcam Mic (Windows WASAPI)" in str(caught.value) and "Speaker" not in str(caught.value)
    assert Microphone("4").sample_rate == 48000
