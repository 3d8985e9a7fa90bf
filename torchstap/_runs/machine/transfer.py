"""Traces and draws wait on the device, leave it in one transfer, and are checked before they are kept."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchstap._runs.storage.series import TRACES
from torchstap._runs.traces import CLOCK, SPEED


def to_host(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Any tensors of one device as arrays, with a single read."""
    # The widest types go first, so that every array is aligned within the bytes.
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())
    pieces = [
        tensors[name].clone(memory_format=torch.contiguous_format).view(-1).view(torch.uint8)
        for name in names
    ]
    content = torch.cat(pieces).cpu().numpy()
    parts = dict(zip(names, np.split(content, np.cumsum([len(piece) for piece in pieces])[:-1]), strict=True))
    return {
        name: parts[name].view(str(tensor.dtype).removeprefix("torch.")).reshape(tensor.shape)
        for name, tensor in tensors.items()
    }


@dataclass
class Pending:
    """The sweeps that have not left the device."""

    timed: bool = True  # they are added as they are made
    sweeps: list[int] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)  # those that gave the draws
    began: float = field(default_factory=time.perf_counter)
    tags: tuple[str, ...] = ()
    traces: list[Tensor] = field(default_factory=list)  # each [chain, tag]
    clock: list[float] = field(default_factory=list)
    draws: list[Mapping[str, Tensor]] = field(default_factory=list)

    def add(self, sweep: int, info: Mapping[str, Tensor], draw: Mapping[str, Tensor] | None) -> None:
        self.tags = (*sorted(info), *((SPEED, CLOCK) if self.timed else ()))
        self.sweeps.append(sweep)
        self.traces.append(torch.stack([info[tag] for tag in self.tags[: len(info)]], -1))
        self.clock.append(time.time())
        if draw is not None:
            self.kept.append(sweep)
            self.draws.append(draw)

    def fetch(self) -> dict[str, np.ndarray]:
        """The traces [sweep, chain, tag] and, if there are any, the draws' fields [draw, chain, ...]."""
        fields = {
            name: torch.stack([draw[name] for draw in self.draws]) for name in next(iter(self.draws), ())
        }
        arrays = to_host({TRACES: torch.stack(self.traces), **fields})
        if not self.timed:
            return arrays
        # Timed over the batch and after the transfer: a GPU is still working when a sweep returns.
        timing = np.empty((*arrays[TRACES].shape[:2], 2))
        timing[..., 0] = len(self.traces) / (time.perf_counter() - self.began)
        timing[..., 1] = np.array(self.clock)[:, None]
        return arrays | {TRACES: np.concatenate([arrays[TRACES], timing], -1)}
