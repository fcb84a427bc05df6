import numpy as np
import pytest
import soundfile

from chordnet.io.output.player import as_html, for_playback, waveform_levels
from chordnet.io.output.results import Result
from chordnet.theory.segments import Segment


def test_levels_are_in_proportion_to_the_amplitude():
    one_step = np.sin(2 * np.pi * 400 * np.arange(80) / 8000)
    samples = np.concatenate([0.1 * one_step, 0 * one_step, 0.5 * one_step, 0.3 * one_step, one_step[:79]])
    assert waveform_levels(samples, 8000).tolist() == [51, 0, 255, 153]


@pytest.mark.parametrize(("count", "levels"), [(1, []), (160, [0, 0])])
def test_silence_and_a_single_sample(count, levels):
    assert waveform_levels(np.zeros(count, np.float32), 8000).tolist() == levels


@pytest.mark.parametrize("name", ["song.wav", "song.ogg"])
def test_the_waveform_needs_no_second_decoding(tmp_path, monkeypatch, name):
    soundfile.write(tmp_path / name, np.sin(np.arange(8000.0)), 8000)
    recording = for_playback(tmp_path / name)
    recording.decode([])

    monkeypatch.setattr(recording, "decode", lambda sinks: pytest.fail("the file was decoded again"))
    assert '"waveform":{"step":0.01' in as_html(Result(name, [Segment(0, 1, "N")], None, []), recording)
