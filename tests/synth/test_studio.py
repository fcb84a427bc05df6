import numpy as np
import pytest
import soundfile
import torch
from helpers import PROGRESSION, cli, timed

from chordnet.io.labels import read_labels
from chordnet.io.midi import Note, midi_bytes
from chordnet.synth import decoration, parts, progressions, singers, studio
from chordnet.synth.effects import Effects
from chordnet.synth.material import find_voices
from chordnet.synth.piece import Piece
from chordnet.theory import chords

RATE = 11025


def tone(hertz, seconds=1.0):
    return np.sin(2 * np.pi * hertz * np.arange(round(seconds * RATE)) / RATE).astype(np.float32)


def spectrum(samples):
    """In steps of 1 Hz."""
    return np.abs(np.fft.rfft(samples * np.hanning(len(samples)), RATE))


@pytest.fixture
def voices(tmp_path):
    (tmp_path / "voices").mkdir()
    soundfile.write(tmp_path / "voices/take.wav", np.concatenate([tone(220, 2), tone(330, 2)]), RATE)
    (tmp_path / "voices/take.mid").write_bytes(midi_bytes([Note(0.04, 2.04, 57, 90), Note(2.04, 4, 64, 90)]))
    return tmp_path / "voices"


def test_recorded_notes_sing_another_tune(voices):
    recorded, tune = singers.recorded_notes(tuple(find_voices(voices))), [Note(0.5, 1, 62, 90), Note(1.5, 2, 65, 90)]
    voice = singers.sing(np.random.default_rng(0), recorded, tune, 3 * RATE, RATE)
    for start, _, pitch, *_ in tune:
        heard = 69 + 12 * np.log2(spectrum(voice[round(start * RATE) :][: RATE // 3]).argmax() / 440)
        assert abs((heard - pitch + 6) % 12 - 6) < 0.35
    assert not voice[round(1.05 * RATE) : round(1.4 * RATE)].any()


def test_the_command_takes_voices_and_a_bare_progression(voices, tmp_path, capsys):
    (tmp_path / "sheet.txt").write_text("D A Bm G")
    out = ("--built-in", "--out", tmp_path / "out")
    assert cli("synth", tmp_path / "sheet.txt", "--as-written", *out) == 0
    assert read_labels(tmp_path / "out/sheet.lab") == timed(["D:maj", "A:maj", "B:min", "G:maj"])
    assert cli("synth", "--voices", voices, "--styles=ensemble", "--clips=4", "--seconds=5", *out) == 0
    assert cli("synth", "--voices", tmp_path / "out", *out) == 1 and "MIDI file of the same" in capsys.readouterr().err


def test_an_amplifier_intermodulates_without_folding():
    heard = spectrum(studio.amplified(np.random.default_rng(4), tone(600) + tone(900), RATE))
    off_the_grid = np.delete(heard, [300 * n + offset for n in range(19) for offset in range(-4, 5)])
    assert heard[300] > 0.03 * heard[600] and off_the_grid.max() < 0.02 * heard[600]


def test_effects_keep_the_pitch_and_compression_lifts_what_is_quiet():
    effects = Effects(RATE, torch.Generator().manual_seed(0))
    audio = torch.from_numpy(np.concatenate([tone(440), 0.1 * tone(440)]))[None]
    for effect in (effects.chorus, effects.echo, effects.compress, effects.narrow):
        assert abs(spectrum(effect(audio)[0, :RATE].numpy()).argmax() - 440) <= 7
    loud, quiet = effects.compress(audio).view(2, RATE).std(1)
    assert 0.15 < quiet / loud < 1


def test_bass_lines_move_by_step_and_keep_the_chords():
    piece, seen = Piece(timed(["C:maj", "G:maj", "A:min", "F:maj"] * 4), np.arange(65) / 2), set()
    for seed in range(10):
        labels = progressions.with_bass_lines(np.random.default_rng(seed), piece).labels
        basses = [(chord.root + chord.bass) % 12 for chord in (chords.parse(x.label) for x in labels)]
        for n, segment in enumerate(labels):
            assert segment.label.partition("/")[0] == piece.labels[int(segment.start // 2)].label
            steps = [abs((basses[n] - basses[other % len(basses)] + 6) % 12 - 6) for other in (n - 1, n + 1)]
            assert "/" not in segment.label or min(steps) <= 4
        seen |= {segment.label for segment in labels}
    assert {"G:maj/3", "A:min/b7"} <= seen


def test_singers_dwell_outside_the_chord():
    piece, rng = Piece(timed(PROGRESSION * 8), np.arange(129) / 2), np.random.default_rng(0)
    tune = [Note(n / 2, n / 2 + 0.4, 60, 90) for n in range(128)]
    tune = [n._replace(pitch=parts.nearest(64, piece.chord_at(n.start)[0].pitch_classes)) for n in tune]
    dwelt = decoration.dwelling(rng, piece, tune)
    outside = [
        (n.pitch - c.root) % 12 for n in dwelt if n.pitch % 12 not in (c := piece.chord_at(n.start)[0]).pitch_classes
    ]
    assert len(outside) > 8 and set(outside) <= {2, 5, 9, 10, 11}
