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

# These ports lie below the range that Linux hands out to clients.
_FIRST_PORT = 20_000
_PORTS = 10_000


class Rank(NamedTuple):
    """A process's place in a job of ``size`` processes: its ``rank`` among all, and ``local_rank`` on its machine."""

    size: int = 1
    rank: int = 0
    local_rank: int = 0


def _read(*launchers: tuple[str, str, str]) -> Rank:
    """The first launcher that is there decides. A task that is made a job of its own still has its local rank."""
    local_ranks = [int(os.environ[local_rank]) for _, _, local_rank in launchers if local_rank in os.environ]
    for size, rank, _ in launchers:
        if size in os.environ:
            return Rank(int(os.environ[size]), int(os.environ.get(rank, 0)), local_ranks[0] if local_ranks else 0)
    return Rank()


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _is_in_sruns_shell() -> bool:
    """Under ``srun --pty bash``, a command runs in task 0 alone. Tasks that are started from there have no terminal."""
    return "SLURM_PTY_PORT" in os.environ and _has_terminal()


def torchrun_rank() -> Rank:
    """This process's place under torchrun."""
    return _read(_TORCHRUN)


def job_rank() -> Rank:
    """This process's place under torchrun, srun or submitit."""
    if _is_in_sruns_shell():
        return _read(_TORCHRUN, _SUBMITIT_LOCAL)
    return _read(_TORCHRUN, _SUBMITIT_LOCAL, _SLURM)


def _first_host(nodes: str) -> str:
    """``gpu[03-05,09],cpu1`` -> ``gpu03``."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def rendezvous() -> str:
    """Where the ranks meet, as an ``init_method`` of torch.distributed."""
    if "WORLD_SIZE" in os.environ:
        return "env://"
    if _SUBMITIT_LOCAL[0] in os.environ:
        host = "127.0.0.1"
        job = os.environ["SUBMITIT_LOCAL_JOB_ID"]
    else:
        host = _first_host(os.environ["SLURM_STEP_NODELIST"])
        job = f"{os.environ['SLURM_JOB_ID']}.{os.environ.get('SLURM_STEP_ID', 0)}"

    port = os.environ.get("MASTER_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
    return f"tcp://{os.environ.get('MASTER_ADDR', host)}:{port}"
