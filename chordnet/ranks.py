"""Which of a job's processes this one is, as its launcher says in the environment."""

from __future__ import annotations

import os
import re
import zlib
from typing import NamedTuple

# The variables that hold the size, the rank and the local rank. Slurm sets the step's size only under srun, so a
# batch script that asks for several tasks and starts one process is not taken for several.
_TORCHRUN = ("WORLD_SIZE", "RANK", "LOCAL_RANK")
_SUBMITIT_LOCAL = ("SUBMITIT_LOCAL_NTASKS", "SUBMITIT_LOCAL_GLOBALID", "SUBMITIT_LOCAL_LOCALID")
_SLURM = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID")
_FIRST_PORT, _PORTS = 20_000, 10_000  # below the range that Linux hands out to clients


class Rank(NamedTuple):
    size: int = 1
    rank: int = 0
    local_rank: int = 0


def _read(*launchers: tuple[str, str, str]) -> Rank:
    for size, rank, local_rank in launchers:
        if size in os.environ:
            return Rank(int(os.environ[size]), int(os.environ.get(rank, 0)), int(os.environ.get(local_rank, 0)))
    return Rank()


def torchrun_rank() -> Rank:
    return _read(_TORCHRUN)


def job_rank() -> Rank:
    """Under torchrun, srun or submitit."""
    return _read(_TORCHRUN, _SUBMITIT_LOCAL, _SLURM)


def _first_host(nodes: str) -> str:
    """``gpu[03-05,09],cpu1`` -> ``gpu03``."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def rendezvous() -> str:
    """Where the ranks meet, as an ``init_method`` of torch.distributed."""
    if "WORLD_SIZE" in os.environ:
        return "env://"
    if _SUBMITIT_LOCAL[0] in os.environ:
        host, job = "127.0.0.1", os.environ["SUBMITIT_LOCAL_JOB_ID"]
    else:
        host = _first_host(os.environ["SLURM_STEP_NODELIST"])
        job = f"{os.environ['SLURM_JOB_ID']}.{os.environ.get('SLURM_STEP_ID', 0)}"
    port = os.environ.get("MASTER_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
    return f"tcp://{os.environ.get('MASTER_ADDR', host)}:{port}"
