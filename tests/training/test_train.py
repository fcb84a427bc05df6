import json
import shutil
import warnings

import numpy as np
import pytest
import torch
from helpers import FIXTURES, HOP, TINY, chroma_corpus, chroma_song, cli, job_for
from tqdm import tqdm

import chordnet
from chordnet.model.file import load_model
from chordnet.model.hybrid import PARTS
from chordnet.model.named import experiment_names, experiment_spec
from chordnet.training import distributed, stages
from chordnet.training.config import compose_config
from chordnet.training.step import gradient_step

QUICK = ["trainer.report=false", "trainer.min_steps=10", "trainer.crop_seconds=5", "device=cpu"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def train(folder, *overrides):
    assert cli("train", *overrides, f"run_dir={folder}") == 0
    return metrics(folder)


def weights(folder):
    return load_model(folder / "model.safetensors").state_dict()


def test_three_stages_and_what_they_leave(tiny_run):
    result = metrics(tiny_run)
    assert list(result["stages"]) == ["pretrain", "hmm", "joint"]
    assert result["stages"]["hmm"]["majmin"] > 0.6 and result["test"]["majmin"] > 0.6
    history = [json.loads(line) for line in (tiny_run / "metrics.jsonl").read_text().splitlines()]
    assert [row["epoch"] for row in history] == [1, 2, 1, 2, 0, 1, 2]
    assert history[-1]["train_loss"] < 0.9 * history[-2]["train_loss"]
    split = json.loads((tiny_run / "split.json").read_text())
    assert [len(split[part]) for part in ("train", "valid", "test")] == [10, 1, 1]
    assert json.loads((tiny_run / "run.json").read_text())["versions"]["torch"] in torch.__version__
    torch.testing.assert_close(load_model(tiny_run / "checkpoints/best.safetensors").state_dict(), weights(tiny_run))


@pytest.mark.slow
def test_seed_workers_and_awkward_paths(tiny_run, corpus, tmp_path):
    root, folder = tmp_path / "Björk, Don't (live)=1 ${x} #&!", tmp_path / "-run [a,b]\\"
    shutil.copytree(corpus, root)
    train(
        folder,
        *TINY,
        "data=folder",
        f"data.root={root}",
        "trainer.workers=1",
        "trainer.report=true",
        "trainer.tensorboard=true",
    )
    torch.testing.assert_close(weights(folder), weights(tiny_run), atol=0, rtol=0)
    assert (folder / "report.html").read_text().count("data:image/png") == 4 and list(
        (folder / "tensorboard").iterdir()
    )
    train(tmp_path / "other", *TINY, f"data.root={corpus}", "seed=1")
    assert not torch.equal(
        weights(tmp_path / "other")["frontend.head.weight"], weights(tiny_run)["frontend.head.weight"]
    )


def test_accumulation_equals_one_large_batch(corpus, tmp_path):
    for pieces in (1, 3):
        train(
            tmp_path / str(pieces),
            *TINY,
            f"data.root={corpus}",
            "trainer.optimizer=sgd",
            f"trainer.accumulate={pieces}",
        )
    torch.testing.assert_close(weights(tmp_path / "3"), weights(tmp_path / "1"), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        "experiment=gaussian_hmm",
        "experiment=gaussian_hmm hmm.supervised=false hmm.epochs=3",
        "experiment=gaussian_hmm emissions=discrete emissions.symbols=64 hmm.epochs=4",
        "experiment=gaussian_hmm frontend.centroid=true emissions.tied=false",
        "experiment=key_chord joint.epochs=1 trainer.min_steps=2 trainer.batch_size=4",
        "experiment=crnn frontend.hidden=16 vocabulary=majmin joint.epochs=1 pretrain.learning_rate=0.1",
        "experiment=crf features=nnls frontend.centroid=true emissions.tied=false trainer.precision=bf16",
        "experiment=crf features=nnls joint.epochs=3",
        "experiment=khadkevich2009 emissions.components=4 hmm.epochs=2 language.backoff=parallel",
        "experiment=steenbergen2013 features=nnls pretrain.targets=labels pretrain.epochs=6 joint.epochs=2",
        "experiment=fmp_hmm frontend=conv frontend.channels=4 pretrain.learning_rate=0.03",
        "experiment=template vocabulary=tetrads decoder.smoothing=median decoder.width=9 emissions.harmonics=2",
        "frontend.channels=4 joint.epochs=1 pretrain.learning_rate=0.05 trainer.precision=bf16 language=ngram",
        "frontend.channels=4 joint.epochs=1 pretrain.learning_rate=0.05 trainer.precision=fp16 trainer.batch_size=2",
    ],
)
def test_parts_combine_and_learn(tmp_path, overrides):
    root = chroma_corpus(tmp_path / "songs", 24)
    result = train(tmp_path / "run", f"data.root={root}", *QUICK, *overrides.split())
    assert result["test"]["root"] > 0.5
    assert cli("evaluate", "--reference", root, "--model", tmp_path / "run") == 0


def test_the_built_in_synthesiser_and_the_papers_model_on_audio(tmp_path, song):
    result = train(
        tmp_path / "run", "experiment=steenbergen2013", "data.clips=20", "data.seconds=8", *QUICK, "joint.epochs=1"
    )
    assert result["stages"]["pretrain"]["loss"] < np.log(12) - 0.1
    assert chordnet.load(tmp_path / "run").predict(song)[-1].end == pytest.approx(8)


def test_collapse_is_caught(corpus, tmp_path, capsys):
    """Weight decay this strong leaves the network's output constant."""
    recipe = ["experiment=steenbergen2013", "features=nnls", "pretrain.targets=labels", "hmm.epochs=1", *QUICK]
    decay = ["trainer.weight_decay=1", "pretrain.epochs=3", "joint.learning_rate=1"]
    result = train(tmp_path, *recipe, *decay, f"data.root={corpus}")
    assert "collapsing" in capsys.readouterr().err and result["stages"]["joint"] == result["stages"]["hmm"]


@pytest.mark.parametrize("criterion", ["mmi", "smbr", "frame"])
def test_joint_training_learns_from_nothing(corpus, tmp_path, criterion):
    recipe = ["experiment=crf", "features=nnls", "joint.epochs=2", f"criterion={criterion}", f"data.root={corpus}"]
    after = train(tmp_path, *recipe, *QUICK)["stages"]
    assert after["hmm"]["majmin"] < 0.3 and after["joint"]["majmin"] > 0.65


def test_the_papers_criterion_raises_the_likelihood(corpus, tmp_path):
    recipe = ["experiment=steenbergen2013", "features=nnls", "pretrain.epochs=2", "hmm.epochs=1", "joint.epochs=1"]
    train(tmp_path, *recipe, f"data.root={corpus}", *QUICK, "joint.epochs=0")
    job = job_for(*recipe, f"data.root={corpus}", *QUICK)
    job.model.load_state_dict(weights(tmp_path))
    stage, batch = stages.JointTraining(job, job.settings.joint), next(job.one_pass(job.corpus.train, ""))

    def likelihood():
        return job.model(batch.features)[batch.real].gather(1, batch.labels[batch.real][:, None]).mean().item()

    before, optimiser = likelihood(), stage.optimiser()
    for _ in range(5):
        gradient_step(stage, optimiser, [batch], 1, 0.1)
    assert likelihood() > before + 0.01


def test_early_stopping(corpus, tmp_path):
    train(tmp_path, *TINY, f"data.root={corpus}", "joint.epochs=50", "joint.patience=2", "trainer.min_delta=1.0")
    assert json.loads((tmp_path / "metrics.jsonl").read_text().splitlines()[-1])["epoch"] == 2


def test_one_epoch_of_em_fits_the_components(tmp_path):
    """Each chord comes in three clearly different voicings, which scattered components would not have found."""
    rng, voicings = np.random.default_rng(0), np.eye(24)[[0, 4, 7]] * 3 + np.isin(np.arange(24), [12, 16, 19])
    for name in ("train/a", "valid/b"):
        chroma_song(tmp_path / name, ["C:maj"], rng, frames=600)
        chroma = voicings.repeat(200, 0) + 0.05 * rng.random((600, 24))
        np.savez(tmp_path / f"{name}.npz", chroma=chroma, hop_seconds=HOP, start_seconds=HOP / 2)
    parts = ["experiment=gaussian_hmm", "emissions=three_gaussians", "frontend.norm=none"]
    train(tmp_path / "run", *parts, f"data.root={tmp_path}", *QUICK)
    means = weights(tmp_path / "run")["emissions.mixture.mean"][0].numpy()
    assert np.abs(means[:, None] - voicings).max(2).min(0).min() < 0.1 and means.std(0).max() > 1


def test_a_log_file_gets_no_progress_bars(corpus, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr(distributed, "tqdm", lambda *a, **options: tqdm(*a, **options | {"delay": 0, "mininterval": 0}))
    train(tmp_path, "experiment=crf", "features=nnls", "joint.epochs=1", f"data.root={corpus}", *QUICK)
    log = capfd.readouterr().err
    assert "\r" not in log and "joint epoch 1/1" in log and "training on cpu in " in log
    assert json.loads((tmp_path / "run.json").read_text())["devices"][0]["device"] == "cpu"


def test_a_model_trained_on_chroma_files_computes_that_chroma(corpus, tmp_path, song):
    recipe = ["experiment=khadkevich2009", "emissions.components=1", "hmm.epochs=1", f"data.root={corpus}", *QUICK]
    matched = chordnet.train(*recipe, f"run_dir={tmp_path / 'new'}").recognizer
    with warnings.catch_warnings(action="error"):
        ours = matched.analyse(song).frames.values
    torch.testing.assert_close(ours, chordnet.load().analyse(song).frames.values[:, 12:24])
    unmatched = chordnet.train(*recipe, "data.match_features=false", f"run_dir={tmp_path / 'old'}").recognizer
    with pytest.warns(chordnet.ChordnetWarning, match="was trained on NNLS chroma files"):
        unmatched.predict(song)
    with pytest.warns(chordnet.ChordnetWarning, match="may have been trained on NNLS chroma files"):
        chordnet.load(FIXTURES / "5ace8df/khadkevich2009.safetensors").predict(song)


def test_cross_validation(corpus, tmp_path):
    result = train(tmp_path, "experiment=gaussian_hmm", f"data.root={corpus}", "data.folds=3", *QUICK)
    assert result["test"]["majmin"] == pytest.approx(
        np.mean([metrics(tmp_path / f"fold{k}")["test"]["majmin"] for k in range(3)])
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("joint.epoch=3", "Did you mean 'joint.epochs'"),
        ("batch_size=3", "Did you mean 'trainer.batch_size'"),
        ("experiment=hybird", "Did you mean 'hybrid'"),
        ("joint.criterion=mle", "Did you mean 'ml'"),
        ("joint.epochs=-1", "joint.epochs must be a number of at least 0"),
        ("joint.epochs=many", "must be a whole number"),
        ("frontend.channels=0", "channels must be"),
        ("+frontend.chanels=8", "Did you mean 'channels'"),
        ("device=cdua", "Did you mean 'cuda'"),
        ("data=folder", "data.root has no value"),
        ("data.root=nowhere", "no data folder 'nowhere'"),
        ("seed=1,2", "train -m"),
        ("seed", "key=value"),
        ("seed=${nothing}", "nothing"),
        ("vocabulary=[C,G]", "all 12 roots"),
    ],
)
def test_mistakes_fail_before_any_work(tmp_path, capsys, override, message):
    assert cli("train", override, f"run_dir={tmp_path / 'run'}") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", experiment_names())
def test_models_by_name_are_what_hydra_composes(name):
    config = compose_config([f"experiment={name}"])
    assert experiment_spec(name) == {part: config[part] for part in PARTS}


@pytest.mark.parametrize("name", ["Björk", "ex (live)", "a=b, c#"])
def test_extra_folders_of_any_name(corpus, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for folder in (name, "x"):
        chroma_corpus(tmp_path / folder, 2)
    for value, songs in ((f"[{name}]", 2), (f"['{name}',~/x]", 4)):
        job = job_for("experiment=gaussian_hmm", f"data.root={corpus}", f"data.extra={value}")
        assert sum(track.extra for track in job.corpus.train) == songs
