"""Dealing animals out to processes, and putting their draws back together."""

import heapq
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torchstap._runs.plan import Plan


def balance(animal_steps: np.ndarray, processes: int) -> np.ndarray:
    """[animal] the process of each: the longest track first, always to the process with the fewest steps."""
    owner = np.zeros(len(animal_steps), np.int64)
    loads = [(0, process) for process in range(processes)]
    for animal in np.argsort(-animal_steps, kind="stable"):
        load, owner[animal] = loads[0]
        heapq.heapreplace(loads, (load + int(animal_steps[animal]), loads[0][1]))
    return owner


def merge(
    parts: Sequence[Mapping[str, np.ndarray]], process: np.ndarray, plan: "Plan"
) -> dict[str, np.ndarray]:
    """Each process's [draw, chain, ...] fields as those of one process with all the animals."""
    merged = dict(parts[0])
    for name, first in parts[0].items():
        if len(parts) > 1 and (owner := plan.fields[name].owner(plan.observations)) is not None:
            merged[name] = np.empty((*first.shape[:2], len(owner), *first.shape[3:]), first.dtype)
            for rank, part in enumerate(parts):
                merged[name][:, :, process[owner] == rank] = part[name]
    return merged
