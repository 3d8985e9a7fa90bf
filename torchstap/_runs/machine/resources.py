"""Refusing, before it starts, a run that cannot fit in memory or on disk."""

import shutil
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchstap._base.errors import InputError
from torchstap._model.settings import Settings, spelled
from torchstap._runs.plan import Plan
from torchstap._runs.storage.series import draw_bytes

BATCH_BYTES = 1 << 24  # draws wait on the device until there are this many
_TRACE_BYTES = 512  # of one chain's sweep, at most
_EVENT_BYTES = 1280  # the same in TensorBoard's log
_POINT_BYTES = 64  # of a grid point in tracks/
_CHECKPOINT_DRAWS = 24  # three checkpoints exist at one moment, each no larger than eight draws


def check_memory(
    settings: Settings, working: int, draw: int, device: torch.device, neighbours: int, kept: Plan | None
) -> None:
    """``working`` and ``draw`` are the bytes of a sweep and of a draw, and ``kept`` a plan without a folder.

    ``neighbours`` is how many processes of the run share this machine, this one included.
    """
    batch = 3 * max(draw, BATCH_BYTES)
    states = spelled("max_states" if settings.states is None else "states")
    smaller = f"fewer chains (--chains), a smaller memory_budget (--memory-budget) or {states}"
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        _require(
            working + batch, free, f"of memory on {device}", f"Use {smaller}, or shard it over more GPUs."
        )
        working = 0
    needed, free = working * neighbours + batch, free_memory()
    _require(needed, free, "of memory", f"Use {smaller}, or shard it over more machines.")
    if kept is not None:
        size = draw * kept.settings.draws + _TRACE_BYTES * settings.chains * kept.settings.sweeps
        remedy = f"Of that, {size_text(size)} is draws: give out= to stream them to disk, or keep fewer."
        _require(needed + size, free, "of memory", remedy)


def check_disk(plan: Plan, folder: Path, sweeps_made: int) -> None:
    settings = plan.settings
    draws = settings.draws - settings.draws_after(sweeps_made) + _CHECKPOINT_DRAWS
    needed = (
        draw_bytes(plan) * draws
        + (_TRACE_BYTES + _EVENT_BYTES) * settings.chains * (settings.sweeps - sweeps_made)
        + (0 if sweeps_made else _POINT_BYTES * len(plan.observations.fixes))
    )
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    remedy = "Free some space, use another disk, or keep fewer draws (--draws) with a larger --thin."
    _require(needed, shutil.disk_usage(existing).free, f"of disk space in {folder}", remedy)


def free_memory() -> int:
    """What this process could still take, within its own limits and those of its container or cluster job."""
    free = psutil.virtual_memory().available
    limits = group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    process = psutil.Process()
    used = process.memory_info()
    left = [limit - used.rss for limit in limits]
    if hasattr(process, "rlimit"):  # `ulimit -v` and `ulimit -d`, on Linux
        own = ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data))
        left += [limit - taken for kind, taken in own if (limit := process.rlimit(kind)[0]) >= 0]
    return int(min([free, *left]))


def group_limits(membership: Path, root: Path) -> list[int]:
    """The memory limits of the control groups around a process. Systems without them have none."""
    limits = []
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            if controller in ("", "memory"):
                for place in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        limits.append(int((root / controller / place / name).read_text()))
    return limits


def size_text(size: float) -> str:
    units = ("KiB", "MiB", "GiB", "TiB")
    power = min(max((int(size).bit_length() - 1) // 10, 1), len(units))
    return f"{max(size, 0) / 1024**power:,.1f} {units[power - 1]}"


def _require(needed: int, free: int, what: str, remedy: str) -> None:
    if needed > free:
        raise InputError(
            f"This run needs about {size_text(needed)} {what}, and {size_text(free)} is free. {remedy}"
        )
