import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import own_parts
import pytest
import torch
from helpers import PROGRESSION, ROOT, TINY, cli, job_for, same_chords, timed, torchrun

import chordnet
from chordnet import registry
from chordnet.inference import scoring
from chordnet.io.labels import format_lab
from chordnet.training.optimiser import Optimiser
from chordnet.training.run_folder import load_state

OWN = [*(x for x in TINY if not x.startswith("frontend.")), "frontend=ordinary", "criterion=with_changes"]
OWN += ["augment.transpose=6", "pretrain.learning_rate=0.15", "joint.learning_rate=0.03"]

# Each rank leaves its weights. "stop" signals rank 1 in the joint stage; "go" also makes an unbroken run.
RANK = """
import os, signal, sys, torch
sys.path.insert(0, sys.argv[1])
import own_parts
from chordnet.training import run
forward, finish, calls = own_parts.WithChanges.forward, run._finish, []
def counted(*arguments):
    calls.append(0)
    if sys.argv[2] == "stop" and len(calls) == 3 and os.environ["RANK"] == "1":
        os.kill(os.getpid(), signal.SIGTERM)
    return forward(*arguments)
def saving(job, folder, *rest):
    torch.save(job.model.state_dict(), folder.path / f"rank{job.group.rank}.pt")
    return finish(job, folder, *rest)
own_parts.WithChanges.forward, run._finish = counted, saving
if sys.argv[2] == "go":
    own_parts.main([*sys.argv[3:-1], sys.argv[-1].removesuffix("broken") + "whole"])
sys.exit(own_parts.main(sys.argv[3:]))
"""


def last_state(folder):
    state = load_state(folder / "checkpoints/last.safetensors")
    return state.weights, state.best, state.criterion


@pytest.fixture(scope="module")
def unbroken(corpus, tmp_path_factory):
    return chordnet.train(*OWN, f"data.root={corpus}", f"run_dir={tmp_path_factory.mktemp('own')}")


def test_an_ordinary_module_learns_and_has_a_second_head(unbroken, corpus):
    assert unbroken.metrics["valid"]["majmin"] > 0.8
    weights, _, criterion = last_state(unbroken.path)
    assert weights["frontend.stem.1.running_mean"].any() and criterion["offset"] != 0
    first, again = (unbroken.recognizer.analyse(corpus / "song00.npz") for _ in range(2))
    assert first.segments == again.segments and first.heads["change"].shape == (len(first.outputs), 1)


def test_resuming_is_exact_with_dropout_and_batch_norm(unbroken, corpus, tmp_path, monkeypatch):
    command = [*OWN, f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.checkpoint_seconds=0"]
    forward, steps = own_parts.WithChanges.forward, iter(range(23))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            own_parts.WithChanges, "forward", lambda *a: forward(*a) if next(steps, None) is not None else 1 / 0
        )
        chordnet.train(*command)
    assert load_state(tmp_path / "checkpoints/last.safetensors").progress.step == 10
    torch.manual_seed(99)
    with ThreadPoolExecutor(1) as pool:
        resumed = pool.submit(chordnet.train, *command).result()
    torch.testing.assert_close(last_state(resumed.path), last_state(unbroken.path), atol=0, rtol=0)


@pytest.mark.slow
def test_two_ranks_keep_equal_buffers_and_save_on_a_signal_to_either(corpus, tmp_path):
    (tmp_path / "rank.py").write_text(RANK)

    def launch(action):
        overrides = [*OWN, f"data.root={corpus}", "pretrain.epochs=1", "joint.epochs=1", f"run_dir={tmp_path}/broken"]
        return torchrun(tmp_path / "rank.py", ROOT / "tests", action, "train", *overrides)

    assert "SIGTERM: the state is saved" in launch("stop").stderr
    progress = load_state(tmp_path / "broken/checkpoints/last.safetensors").progress
    assert (progress.stage, progress.step) == ("joint", 10)
    done = launch("go")
    assert done.returncode == 0, done.stderr
    torch.testing.assert_close(*(torch.load(tmp_path / f"whole/rank{n}.pt") for n in range(2)), atol=0, rtol=0)
    torch.testing.assert_close(last_state(tmp_path / "broken"), last_state(tmp_path / "whole"), atol=0, rtol=0)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_decay_reaches_kernels_and_no_bias_or_gain(corpus, optimizer):
    job = job_for(*OWN, f"data.root={corpus}", f"trainer.optimizer={optimizer}", "trainer.schedule=constant")
    network = job.model.frontend
    before = {name: x.detach().clone().add_(1) for name, x in network.named_parameters()}
    network.load_state_dict(before, strict=False)
    Optimiser(network, 0.5, [], 0, job.settings.trainer).step(0.5)  # no gradient, so only the decay moves anything
    for name, parameter in network.named_parameters():
        factor = 1 if "bias" in name or name.startswith("stem.1") else 1 - 0.5 * 0.1
        torch.testing.assert_close(parameter.detach(), factor * before[name], msg=name)


def test_a_part_with_no_radius_gets_the_whole_song(unbroken, monkeypatch):
    features, model = torch.rand(300, 24), unbroken.recognizer.model
    whole = scoring.score(model, [features])
    monkeypatch.setattr(scoring, "BLOCK_FRAMES", 50)
    torch.testing.assert_close(scoring.score(model, [features]), whole)


def test_features_emissions_and_transitions_of_ones_own(song, tmp_path):
    (tmp_path / "train").mkdir()
    shutil.copy(song, tmp_path / "train")
    (tmp_path / "train/song.lab").write_text(format_lab(timed()))
    song = song.rename(tmp_path / "train/two.wav")
    shutil.copy(tmp_path / "train/song.lab", song.with_suffix(".lab"))
    parts = ["features=folded", "emissions=dot", "transitions=sticky", "transitions.bonus=4", "experiment=crf"]
    assert cli("train", *parts, "joint.epochs=1", f"data.root={tmp_path}", f"run_dir={tmp_path / '.run'}") == 0
    assert same_chords(chordnet.load(tmp_path / ".run").predict(song), PROGRESSION)
    assert json.loads((tmp_path / ".run/run.json").read_text())["config"]["transitions"] == {
        "kind": "sticky",
        "bonus": 4,
    }


def test_wrong_parts_are_refused_with_the_cause():
    for arguments, part, message in [
        (("frontend", "conv"), own_parts.Ordinary, "'conv' is taken"),
        (("frontend", "median"), own_parts.Ordinary, "taken by a built-in config"),
        (("frontend", "plain"), torch.nn.Linear, "derived from chordnet.FrontEnd"),
        (("front_end", "plain"), own_parts.Ordinary, "Did you mean 'frontend'"),
    ]:
        with pytest.raises(chordnet.UsageError, match=message):
            chordnet.register(*arguments)(part)
    assert "plain" not in registry.names("frontend")
    with pytest.raises(chordnet.UsageError, match="Did you mean 'width'"):
        chordnet.train("frontend=ordinary", "frontend.widht=3")
