"""The processes of a run, and what they tell each other outside a sweep."""

import atexit
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchstap._base.errors import InputError, SamplingError, TorchstapError
from torchstap._runs.machine.launch import Launch

T = TypeVar("T")


@dataclass(frozen=True)
class Team:
    """The first process leads: it alone writes and speaks. All must call each method in the same order."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, launch: Launch, device: torch.device) -> "Team":
        if launch.size > 1 and not dist.is_available():
            raise InputError("This build of torch has no torch.distributed. Run torchstap without torchrun.")
        if launch.size > 1 and not dist.is_initialized():
            # What is already on the host goes by Gloo even on GPUs, so that it waits for no kernel.
            dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        return cls(launch.rank, launch.size)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def largest(self, numbers: Sequence[int]) -> list[int]:
        """The maximum of each number over the processes."""
        if self.size == 1:
            return list(numbers)
        values = torch.tensor(numbers, dtype=torch.int32)
        dist.all_reduce(values, dist.ReduceOp.MAX)
        return values.tolist()

    def exchange(self, value: T) -> list[T]:
        """Every process's value, for all."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def collect(self, value: T) -> list[T]:
        """Every process's value for the leader, and nothing for the others."""
        values: list[Any] = [value] * self.size if self.leads else []
        if self.size > 1:
            dist.gather_object(value, values or None)
        return values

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

    @contextmanager
    def watching(self, remedy: str) -> Iterator[None]:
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


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
