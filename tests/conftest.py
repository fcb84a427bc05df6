import os
import sys

import pytest
import soundfile
import torch
from helpers import TINY, chroma_corpus, cli, play
from hypothesis import settings

import chordnet

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
# Tests run in several processes; one thread each also keeps results the same from machine to machine.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
# The trackers reach no server: no telemetry, no error reports, and no monitor that asks what machine this is.
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_DISABLE_AGENT_HINT="true", DO_NOT_TRACK="true")
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update(WANDB__DISABLE_STATS="true", WANDB__DISABLE_META="true", WANDB__DISABLE_MACHINE_INFO="true")
for variable in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
    os.environ.pop(variable, None)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["CHORDNET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    return chroma_corpus(tmp_path_factory.mktemp("corpus"))


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory, corpus):
    folder = tmp_path_factory.mktemp("tiny") / "run"
    assert cli("train", *TINY, f"data.root={corpus}", f"run_dir={folder}") == 0
    return folder


@pytest.fixture(scope="session")
def bundled():
    return chordnet.load(device="cpu")


@pytest.fixture
def song(tmp_path):
    soundfile.write(tmp_path / "song.wav", play(), 22050)
    return tmp_path / "song.wav"
