from unittest import mock

import librosa
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import torch
from helpers import SHARED, needs_shared, play
from hypothesis import given, settings
from hypothesis import strategies as st

from chordnet.features import CQT, STFT, PooledCQT, estimate_tuning, retune, transforms
from chordnet.features.chroma import ChromaFeatures
from chordnet.features.nnls import NNLSChroma, NNLSFeatures
from chordnet.features.semitones import SemitoneFeatures
from chordnet.features.transforms import C1, RunningSpectrum, midi_to_hertz
from chordnet.io.sound.audio import read_audio

RATE = 11025


@pytest.mark.slow  # in a new environment, librosa compiles its kernels before its first call
@pytest.mark.parametrize(("fmin", "bins", "hop"), [(C1, 216, 1024), (110.0, 100, 256)])
def test_cqt_matches_librosa(fmin, bins, hop):
    samples = play(rate=RATE)
    want = np.abs(librosa.cqt(samples, sr=RATE, hop_length=hop, fmin=fmin, n_bins=bins, bins_per_octave=36, sparsity=0))
    got = CQT(hop=hop, fmin=fmin, bins=bins)(torch.from_numpy(samples)).numpy().T
    assert np.linalg.norm(got - want) < 0.01 * np.linalg.norm(want)


@pytest.mark.parametrize("number", [0, 35, 36, 130, 215])
def test_a_sine_peaks_in_its_cqt_bin_at_half_the_root_of_the_filters_length(number):
    hertz = C1 * 2 ** (number / 36)
    sine = np.sin(2 * np.pi * hertz * np.arange(4 * RATE) / RATE)
    middle_frame = CQT()(torch.from_numpy(sine).float())[21]

    bandwidth = hertz * np.tanh(np.log(2) / 36)
    assert middle_frame.argmax() == number
    assert middle_frame.max().item() == pytest.approx(np.sqrt(RATE / bandwidth) / 2, rel=1e-3)


def test_stft_matches_scipy():
    samples = play(rate=RATE)
    peer = scipy.signal.ShortTimeFFT.from_window("hann", RATE, nperseg=2048, noverlap=1024, scale_to="magnitude")
    want = np.abs(peer.stft(samples, p0=0, p1=len(samples) // 1024 + 1)).T
    np.testing.assert_allclose(STFT(window=2048)(torch.from_numpy(samples)), want, atol=1e-6)


@pytest.mark.parametrize("kind", [CQT, PooledCQT])
def test_batches_blocks_and_gradients(kind):
    spectrum, samples = kind(), torch.randn(2, 200_001)
    batched = spectrum(samples)
    torch.testing.assert_close(spectrum.in_blocks(samples[1], samples.device), batched[1], atol=1e-4, rtol=1e-4)
    silence = torch.zeros(3000, requires_grad=True)
    spectrum(silence).sum().backward()
    assert silence.grad.isfinite().all()
    small = kind(hop=64, fmin=2000.0, bins=3).double()
    assert torch.autograd.gradcheck(small, torch.randn(100, dtype=torch.float64, requires_grad=True))


@settings(max_examples=40)
@given(st.lists(st.integers(0, 700), min_size=1, max_size=8), st.sampled_from([16, 48, 200]), st.sampled_from([1, 5]))
def test_a_spectrum_taken_in_pieces_is_the_whole_ones(sizes, hop, page):
    spectrum, samples = STFT(hop=hop, window=65), torch.randn(sum(sizes))
    with mock.patch.multiple(transforms, _BLOCK_SAMPLES=200, _PAGE_VALUES=33 * page):
        running = RunningSpectrum(spectrum, samples.device)
        for piece in samples.split(sizes):
            running.add(piece.numpy())
        torch.testing.assert_close(torch.cat(running.finish()), spectrum(samples))


@pytest.mark.parametrize("cents", [-45, -20, 0, 10, 33, 45])
def test_tuning_is_found_and_corrected(cents):
    spectrum = PooledCQT(fmin=midi_to_hertz(24 - 1 / 3))(torch.from_numpy(play(rate=RATE, cents=cents)))
    tuning = estimate_tuning(spectrum.mean(0))
    assert 100 * tuning.item() == pytest.approx(cents, abs=5)
    assert abs(estimate_tuning(retune(spectrum, tuning).mean(0))) < 0.04


def test_no_drift_after_ten_minutes(tmp_path):
    import soundfile

    samples, frame = np.zeros(44100 * 601, np.float32), 6460
    samples[frame * 4096] = 1
    soundfile.write(tmp_path / "long.flac", samples, 44100)
    extractor = NNLSFeatures()
    loudness = extractor.spectrum.in_blocks(torch.from_numpy(read_audio(tmp_path / "long.flac", RATE)), "cpu").sum(1)
    assert loudness.argmax() == frame and abs(loudness[frame - 1] / loudness[frame + 1] - 1) < 1e-3
    assert frame * extractor.hop_seconds == pytest.approx(frame * 4096 / 44100, abs=1e-9)


def test_nnls_is_close_to_scipy():
    module, spectrum = NNLSChroma(), torch.rand(252) ** 6
    want, _ = scipy.optimize.nnls(module.dictionary.double().numpy(), spectrum.double().numpy())
    assert np.linalg.norm(module.activations(spectrum).numpy() - want) < 0.05 * np.linalg.norm(want)


@needs_shared
def test_nnls_chroma_matches_the_plug_in():
    extractor, ours, theirs = NNLSFeatures(cqt=False), [], []
    for path in sorted((SHARED / "nnls-reference").glob("*.npz")):
        audio = next(p for folder in ("games", "guitarset") for p in (SHARED / folder).glob(f"{path.stem}.[of]*"))
        reference = np.load(path)["chroma"][:-5]
        ours.append(extractor.from_samples(read_audio(audio, RATE)[2315:]).values[: len(reference)].numpy())
        theirs.append(reference[: len(ours[-1])])
    for band, least in ((slice(12), 0.95), (slice(12, 24), 0.99)):
        assert np.corrcoef(np.vstack(ours)[:, band].ravel(), np.vstack(theirs)[:, band].ravel())[0, 1] > least


@pytest.mark.parametrize(
    "extractor",
    [
        NNLSFeatures(),
        SemitoneFeatures(sample_rate=RATE, window=2048),
        ChromaFeatures(),
        ChromaFeatures(mapping="soft", compression=10.0, bass=True),
        ChromaFeatures(source="cqt", power=1.0, suppression=0.5),
        ChromaFeatures(whitening=True, window=4096, fmax=700.0),
    ],
)
def test_chroma_shows_the_chord_whatever_the_gain(extractor):
    samples = play(["D:min"], RATE, cents=25)
    loud, quiet = (extractor.from_samples(gain * samples).values for gain in (1, 0.03))
    assert set(extractor.profile(loud).mean(0).topk(3).indices.tolist()) == {2, 5, 9}
    torch.testing.assert_close(quiet, loud, atol=0.02, rtol=0.02)
    assert extractor.from_samples(0 * samples).values.max() < 1e-4


def test_harmonic_suppression_weakens_the_fifth():
    note = sum(0.7**h * np.sin(2 * np.pi * 130.81 * h * np.arange(RATE) / RATE) for h in range(1, 5)).astype(np.float32)
    plain, cleaned = (ChromaFeatures(suppression=s).from_samples(note).values.mean(0) for s in (0.0, 0.5))
    assert cleaned[7] < 0.1 * plain[7] and cleaned[0] > 0.99 * plain[0]
