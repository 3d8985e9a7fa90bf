"""How this process was started: alone, or by torchrun or srun as one of several."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

ALONE = "To keep each process to a fit of its own, give distributed=False (--no-distributed)."
_PORTS = range(20_000, 30_000)  # below those that systems hand out


@dataclass(frozen=True)
class Launch:
    rank: int = 0
    size: int = 1
    local_rank: int | None = None  # among the processes on this machine, if the launcher says
    srun_address: str | None = None  # where the tasks of srun meet

    @classmethod
    def detect(cls) -> "Launch":
        given = os.environ
        if {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= given.keys():
            local = given.get("LOCAL_RANK")
            return cls(int(given["RANK"]), int(given["WORLD_SIZE"]), int(local) if local else None)
        # A batch script has the job's number of tasks too, and a shell from `srun --pty` the step's.
        in_step = int(given.get("SLURM_STEP_ID", 2**32)) < 2**31 and "SLURM_PTY_PORT" not in given
        size = int(given.get("SLURM_STEP_NUM_TASKS") or given.get("SLURM_NTASKS") or 1)
        if not in_step or size == 1:
            return cls()
        local = given.get("SLURM_LOCALID")
        return cls(int(given["SLURM_PROCID"]), size, int(local) if local else None, _address(given))


@dataclass(frozen=True)
class Spread:
    """The processes of a run."""

    processes: int = 1
    nodes: int = 1
    srun: bool = False

    def resume_command(self, folder: Path) -> str:
        command = f'torchstap resume "{folder}"'
        if self.processes == 1:
            return command
        if self.srun:
            return f"srun --nodes {self.nodes} --ntasks {self.processes} {command}"
        if self.nodes == 1:
            return f"torchrun --nproc-per-node {self.processes} -m {command}"
        each = self.processes // self.nodes if self.processes % self.nodes == 0 else "AS_BEFORE"
        return (
            f"torchrun --nnodes {self.nodes} --nproc-per-node {each} --rdzv-backend c10d "
            f"--rdzv-endpoint FIRST_NODE:29400 -m {command} (on each node)"
        )


def _address(given: Mapping[str, str]) -> str:
    """The first node of a list such as ``gpu[03-05,9],big1``, and a port of the step's own."""
    nodes = given.get("SLURM_STEP_NODELIST") or given.get("SLURM_JOB_NODELIST") or "localhost"
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]
    port = _PORTS[(101 * int(given.get("SLURM_JOB_ID", 0)) + int(given["SLURM_STEP_ID"])) % len(_PORTS)]
    return f"tcp://{given.get('MASTER_ADDR', first)}:{given.get('MASTER_PORT', port)}"
