"""Pretrained encoders, front ends that take the waveform, and the Conformer."""

import json

import numpy as np
import pytest
import soundfile
import torch
from helpers import PROGRESSION, job_for, play, timed
from hypothesis import given
from hypothesis import strategies as st

import chordnet
from chordnet import registry
from chordnet.features.pretrained import TRUST_VARIABLE, Pretrained, in_windows
from chordnet.io.labels import format_lab
from chordnet.theory import chords

SHORT = [
    *("vocabulary=majmin", "pretrain.epochs=1", "joint.epochs=1", "hmm.scales=[0.3]", "joint.scales=[]"),
    *(
        "trainer.min_steps=4",
        "trainer.batch_size=2",
        "trainer.crop_seconds=2",
        "trainer.report=false",
        "data.check=off",
    ),
]


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    root = tmp_path_factory.mktemp("audio")
    for number in range(4):
        labels = [chords.transpose(label, 2 * number) for label in PROGRESSION]
        soundfile.write(root / f"{number}.wav", play(labels, seconds=1), 22050)
        (root / f"{number}.lab").write_text(format_lab(timed(labels, 1)))
    return root


@pytest.fixture(scope="module")
def small_encoder(tmp_path_factory):
    """An untrained wav2vec 2.0 in a folder, which needs no download."""
    import transformers

    folder = tmp_path_factory.mktemp("encoder")
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.Wav2Vec2Config(**sizes, conv_dim=[8] * 7, num_conv_pos_embedding_groups=2)
    transformers.Wav2Vec2Model(config).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return folder


@given(st.integers(1, 200), st.integers(3, 50), st.integers(0, 16))
def test_windows_keep_each_frame_once_and_away_from_a_cut(frames, window, overlap):
    overlap = min(overlap, window // 3)
    kept_frames = []
    for heard, kept in in_windows(frames, window, overlap):
        own = list(range(frames))[heard]
        assert len(own) <= window
        assert heard.start == 0 or kept.start >= overlap
        assert heard.stop == frames or len(own) - kept.stop >= overlap
        kept_frames += own[kept]
    assert kept_frames == list(range(frames))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["features=pretrained", "frontend=encoder"])
def test_an_encoder_trains_and_its_frozen_weights_stay_out_of_the_file(songs, small_encoder, tmp_path, kind):
    part = kind.partition("=")[0]
    own = [f"{part}.model={small_encoder}", "frontend.hidden=4", *["frontend.trained_layers=1"] * (part == "frontend")]
    run = chordnet.train(*SHORT, kind, *own, f"data.root={songs}", f"run_dir={tmp_path}")
    model = run.recognizer.model
    assert model.spec[part]["model"] == str(small_encoder)
    assert run.recognizer.predict(songs / "0.wav")[-1].end == pytest.approx(4)

    stored = [name for name in model.state_dict() if not name.startswith(("emissions", "transitions", "log_scale"))]
    assert all(
        name.startswith(("frontend.network.", "frontend.trained.") if part == "frontend" else "frontend.")
        for name in stored
    )
    if part == "frontend":
        fresh = chordnet.Hybrid(**model.spec).frontend
        change = max((a - b).abs().max().item() for a, b in zip(model.frontend.trained, fresh.trained, strict=True))
        assert 0 < change < 20 * 1e-4  # a few steps at the encoder's own rate


@pytest.mark.slow
@pytest.mark.parametrize("name", ["facebook/wav2vec2-base-960h", "openai/whisper-tiny"])
def test_a_published_encoder_hears_a_sound_at_its_time(name):
    try:
        extractor = Pretrained(model=name, layers=[1], window_seconds=4.0, overlap_seconds=1.0)
    except chordnet.InputError as error:
        pytest.skip(f"the encoder cannot be downloaded here: {error}")
    assert len(extractor.resolved_settings["revision"]) == 40

    first = np.concatenate([play(["C:maj"] * 3, 16000, 1.5), play(["C:maj"], 16000, 1.5)])
    second = np.concatenate([play(["C:maj"] * 3, 16000, 1.5), play(["F#:min"], 16000, 1.5)])
    frames, other = extractor.from_batch([first, second])
    distance = (frames.values - other.values).norm(dim=1).numpy()
    assert frames.times[np.argmax(distance > distance.max() / 2)] == pytest.approx(4.5, abs=0.2)


@pytest.mark.slow
def test_code_beside_an_encoder_runs_only_for_a_user_who_asks(tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    folder = tmp_path / "custom"
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}))
    (folder / "own.py").write_text("raise SystemExit('it ran')")
    spec = {"features": {"kind": "pretrained", "model": str(folder)}, "frontend": "gru"}

    with pytest.raises(chordnet.UsageError, match=TRUST_VARIABLE):
        chordnet.Hybrid(**spec)

    monkeypatch.setenv(TRUST_VARIABLE, str(folder))
    with pytest.raises(SystemExit, match="it ran"):
        chordnet.Hybrid(**spec)


def test_a_change_of_speed_moves_the_samples_and_the_labels_alike(songs):
    job = job_for(
        *SHORT, "frontend=cqt", "frontend.channels=2", f"data.root={songs}", "augment.noise=0", "augment.leak=0"
    )
    rate = job.model.features.sample_rate
    plan = [np.array([[0, 12, 6, seed] for seed in range(12)])]
    [batch] = job.load(job.corpus.train, plan, augmented=True)
    assert len(set(batch.origin.semitones)) > 3

    # The loudest partial is the fundamental of one of the chord's notes.
    samples = batch.features.flatten(1)
    hertz = torch.fft.rfft(samples, rate * 4).abs().argmax(1) / 4
    pitch = 69 + 12 * (hertz / 440).log2()
    assert (pitch - pitch.round()).abs().max() < 0.25
    assert batch.targets["chroma"][range(12), 3, pitch.round().long() % 12].all()


def test_the_filters_of_a_cqt_are_trained_through_the_hmm(songs, tmp_path):
    own = ["frontend=cqt", "frontend.channels=4", "frontend.dilations=[1]", "features.sample_rate=6000"]
    with pytest.raises(chordnet.UsageError, match="raise features.sample_rate"):
        chordnet.train(*SHORT, *own, f"data.root={songs}", f"run_dir={tmp_path}")

    own += ["features.sample_rate=11025", "pretrain.epochs=0", "joint.chroma_weight=0", "joint.frame_weight=0"]
    chordnet.train(*SHORT, *own, f"data.root={songs}", f"run_dir={tmp_path}", "trainer.keep_epochs=true")
    before, after = (chordnet.load(tmp_path / f"checkpoints/joint-00{epoch}.safetensors").model for epoch in (0, 1))
    assert 0 < (after.frontend.filters - before.frontend.filters).abs().max() < 10 * 1e-4


def test_the_conformer_learns_and_takes_a_long_song_in_windows(corpus, tmp_path):
    own = [
        "experiment=conformer",
        "frontend.width=16",
        "frontend.layers=1",
        "frontend.window=32",
        "pretrain.learning_rate=0.03",
    ]
    run = chordnet.train(
        *SHORT, *own, "trainer.min_steps=60", "trainer.batch_size=8", f"data.root={corpus}", f"run_dir={tmp_path}"
    )
    assert run.metrics["test"]["majmin"] > 0.6


def test_wrong_parts_are_explained(monkeypatch):
    monkeypatch.setitem(
        registry.PARTS, "features", {name: registry.lookup("features", name) for name in registry.names("features")}
    )

    @chordnet.register("features", "pretrained")  # a name that a user may have chosen before it was built in
    class Unfinished(chordnet.Extractor):
        pass

    with pytest.raises(chordnet.UsageError, match="SampleExtractor"):
        chordnet.Hybrid(features="pretrained")
    with pytest.raises(chordnet.UsageError, match="features=waveform"):
        chordnet.Hybrid(frontend="cqt", features="semitones")
    with pytest.raises(chordnet.UsageError, match="pitch classes"):
        chordnet.Hybrid(features={"kind": "waveform", "sample_rate": 12920})
