"""The processes of a run, and what they tell each other outside a sweep."""

import os
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import torch
import torch.distributed as dist

from torchstap._base.errors import InputError, SamplingError, TorchstapError
from torchstap._runs.machine.devices import choose_device
from torchstap._runs.machine.groups import connect, own_group
from torchstap._runs.machine.launch import ALONE, Launch, Spread

T = TypeVar("T")


@dataclass(frozen=True)
class Team:
    """The first process leads: it alone reads, writes and speaks. All call each method in the same order."""

    rank: int = 0
    spread: Spread = field(default_factory=Spread)
    local_rank: int | None = None  # among the processes on this machine; None when alone
    local_size: int = 1
    group: Any = None  # Gloo's even on GPUs, so that what is already on the host waits for no kernel

    _tasks_apart: ClassVar[bool] = False

    @classmethod
    def join(cls, folder: Path | None, distributed: bool | None = None) -> "Team":
        """Tasks of srun with no folder, or with one each, are a grid of fits unless they say otherwise."""
        launch = Launch.detect()
        unsure = launch.srun_address is not None and distributed is None
        if launch.size == 1 or distributed is False or (unsure and (folder is None or Team._tasks_apart)):
            return cls()
        connect(launch)
        team = cls(dist.get_rank(), Spread(launch.size), group=own_group("gloo"))
        if unsure and len(set(team.exchange(os.path.realpath(folder or "")))) == team.size:
            Team._tasks_apart = True  # from now on they may not all fit equally often
            return cls()
        hosts = team.exchange(socket.gethostname())
        own = hosts[: team.rank].count(hosts[team.rank]) if launch.local_rank is None else launch.local_rank
        nodes = max(team.exchange(own).count(0), 1)
        spread = Spread(team.size, nodes, launch.srun_address is not None)
        return replace(team, spread=spread, local_rank=own, local_size=hosts.count(hosts[team.rank]))

    @property
    def size(self) -> int:
        return self.spread.processes

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def device(self, name: str) -> torch.device:
        """This process's, once it is known that all have one kind and no two have one GPU."""
        device = self.together(lambda: choose_device(name, self.local_rank))
        if self.size > 1:
            self.require_same({"kinds of device": device.type})
        if self.size > 1 and device.type == "cuda":
            gpus = self.exchange(str(torch.cuda.get_device_properties(device).uuid))
            if len(set(gpus)) < self.size:
                raise InputError(
                    f"{self.size} processes have {len(set(gpus))} GPUs between them, and each needs its own. "
                    f"Start one for each GPU. {ALONE}"
                )
        return device

    def group_on(self, device: torch.device) -> Any:
        """For the exchanges within a sweep; None when alone."""
        return own_group("nccl") if self.size > 1 and device.type == "cuda" else self.group

    def require_same(self, given: Mapping[str, Any]) -> None:
        """Refuse, in all processes, if one has another value than the leader. It may leave some out."""
        first, *others = self.exchange(given)
        for rank, theirs in enumerate(others, 1):
            for name in (name for name in theirs if name in first and theirs[name] != first[name]):
                raise InputError(
                    f"The processes of one fit were given different {name}: rank 0 has {first[name]!r}, and "
                    f"rank {rank} has {theirs[name]!r}. {ALONE}"
                )

    def largest(self, numbers: Sequence[int]) -> list[int]:
        """The maximum of each number over the processes."""
        if self.size == 1:
            return list(numbers)
        values = torch.tensor(numbers, dtype=torch.int32, device="cpu")
        dist.all_reduce(values, dist.ReduceOp.MAX, self.group)
        return values.tolist()

    def exchange(self, value: T) -> list[T]:
        """Every process's value, for all."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self.group)
        return values

    def collect(self, value: T) -> list[T]:
        """Every process's value for the leader, and nothing for the others."""
        values: list[Any] = [value] * self.size if self.leads else []
        if self.size > 1:
            dist.gather_object(value, values or None, 0, self.group)
        return values

    def deal(self, make: Callable[[int], T]) -> T:
        """What the leader makes for this process's rank. It holds one at a time."""
        if not self.leads:
            received: list[Any] = [None]
            dist.recv_object_list(received, 0, self.group)
            return received[0]  # type: ignore[no-any-return]
        for rank in range(1, self.size):
            dist.send_object_list([make(rank)], rank, self.group)
        return make(0)

    def together(self, action: Callable[[], T]) -> T:
        """Act in every process, and let one's error stop them all."""
        failure = None
        try:
            result = action()
        except TorchstapError as error:
            failure = error
        for reported in self.exchange(failure):
            if reported is not None:
                raise failure or reported
        return result

    def lead(self, action: Callable[[], T]) -> T | None:
        """Act in the leader alone, and let its error stop them all."""
        return self.together(lambda: action() if self.leads else None)

    def decide(self, action: Callable[[], T]) -> T:
        """As `lead`, and tell all the result."""
        return self.exchange(self.lead(action))[0]  # type: ignore[return-value]

    @contextmanager
    def watching(self, remedy: str = "") -> Iterator[None]:
        """Say plainly that an exchange failed because a process is gone."""
        try:
            yield
        except RuntimeError as error:
            # Gloo raises a bare RuntimeError that names its own source files.
            if self.size == 1 or not (isinstance(error, dist.DistError) or "gloo" in str(error).lower()):
                raise
            raise SamplingError(
                f"The process of rank {self.rank} has stopped, because another process of this run died "
                f"or cannot be reached. {remedy}"
            ) from error
