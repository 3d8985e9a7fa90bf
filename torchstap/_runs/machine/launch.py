"""How this process was started: alone, or by torchrun as one of several."""

import os
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Launch:
    rank: int = 0
    size: int = 1
    local_rank: int | None = None  # among the processes on this machine; None when alone
    local_size: int = 1

    @classmethod
    def detect(cls) -> "Launch":
        variables = os.environ
        if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= variables.keys() or variables["WORLD_SIZE"] == "1":
            return cls()
        return cls(
            int(variables["RANK"]),
            int(variables["WORLD_SIZE"]),
            int(variables.get("LOCAL_RANK", 0)),
            int(variables.get("LOCAL_WORLD_SIZE", 1)),
        )


def resume_command(folder: Path, processes: int) -> str:
    launcher = f"torchrun --nproc-per-node {processes} -m " if processes > 1 else ""
    return f'{launcher}torchstap resume "{folder}"'
