"""Dealing animals out to processes, and putting their draws back together."""

import heapq
from collections.abc import Mapping, Sequence

import numpy as np

from torchstap._model.observations import Observations


def balance(animal_steps: np.ndarray, processes: int) -> np.ndarray:
    """[animal] the process of each: the longest track first, always to the process with the fewest steps."""
    owner = np.zeros(len(animal_steps), np.int64)
    loads = [(0, process) for process in range(processes)]
    for animal in np.argsort(-animal_steps, kind="stable"):
        load, owner[animal] = loads[0]
        heapq.heapreplace(loads, (load + int(animal_steps[animal]), loads[0][1]))
    return owner


def merge(
    parts: Sequence[Mapping[str, np.ndarray]], owner: np.ndarray, observations: Observations, pooled: bool
) -> dict[str, np.ndarray]:
    """Each process's [draw, chain, ...] fields as those of one process with all the animals."""
    merged = dict(parts[0])
    if len(parts) == 1 or not merged:
        return merged
    per_animal = ["labels", "counts", "log_beta", "log_likelihood"]
    if not pooled:
        per_animal += ["atoms", "concentration", "stickiness", "log_gamma"]
    segment_owner = owner[observations.segment_animal]
    owners = dict.fromkeys(per_animal, owner) | {
        "path": owner[observations.step_animal],
        "missing": np.repeat(segment_owner, observations.segment_points)[observations.missing],
        "first_bearing": segment_owner,
    }
    for name, whose in owners.items():
        own = merged[name]
        merged[name] = np.empty((*own.shape[:2], len(whose), *own.shape[3:]), own.dtype)
        for process, part in enumerate(parts):
            merged[name][:, :, whose == process] = part[name]
    return merged
