"""Torchstap's own groups in torch.distributed, beside any that a script has."""

import atexit
import logging
from contextlib import suppress
from datetime import timedelta
from weakref import WeakValueDictionary

import torch.distributed as dist

from torchstap._base.errors import InputError
from torchstap._runs.machine.launch import ALONE, Launch

logger = logging.getLogger(__name__)

_MEETING = timedelta(minutes=30)
_PATIENCE = timedelta(hours=12)  # for the leader's reading, verdicts and callbacks. A death shows at once.
_groups: "WeakValueDictionary[str, dist.ProcessGroup]" = WeakValueDictionary()


def connect(launch: Launch) -> None:
    """Meet the other processes, unless the script has."""
    if not dist.is_available():
        raise InputError(f"This build of torch has no torch.distributed. {ALONE}")
    if not dist.is_initialized():
        if launch.srun_address and launch.rank == 0:
            logger.info("Waiting for all %d tasks of srun. %s", launch.size, ALONE)
        try:
            dist.init_process_group("gloo", launch.srun_address, _MEETING, launch.size, launch.rank)
        except dist.DistError as error:
            raise InputError(f"The {launch.size} processes could not meet ({error}). {ALONE}") from error
        atexit.register(_leave)
    if dist.get_world_size() != launch.size:
        raise InputError(
            f"The script's process group has {dist.get_world_size()} of the {launch.size} processes. {ALONE}"
        )


def own_group(backend: str) -> "dist.ProcessGroup":
    """Of all the processes, which must all ask."""
    with suppress(KeyError, ValueError):  # there is none, or the script has destroyed it
        dist.get_backend(group := _groups[backend])
        return group
    _groups[backend] = group = dist.new_group(backend=backend, timeout=_PATIENCE)
    return group


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
