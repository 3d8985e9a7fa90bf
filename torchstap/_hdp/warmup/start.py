"""Starting states that come from the data and differ between chains."""

import numpy as np
import torch
from torch import Tensor

from torchstap._hdp.batch import Batch
from torchstap._hdp.state import Path, State, describe_steps
from torchstap._model.observations import Observations
from torchstap._model.priors import mean_squared_step

_MOST_SCALES = 5


def first_state(batch: Batch, steps: Tensor) -> State:
    """Sort the steps into three to five scales at random cuts, each walk persistent or not by chance.

    The atoms are only rough: the caller fits them to this path.
    """
    shape = (batch.chains, batch.pools, batch.model.atoms)
    slot = _scales(batch, steps[0].hypot(steps[1]))
    labels = (batch.slot_numbers % batch.model.atoms)[:, None]
    atoms = steps.new_zeros(*shape, 9)
    atoms[..., 4:7:2] = mean_squared_step(batch.observations)
    atoms[..., 8] = (batch.uniform(*shape) < 0.6).double()
    return State(
        steps=steps,
        path=Path.of(batch, slot),
        labels=labels.repeat(batch.chains, batch.animals, 1, batch.model.factors),
        atoms=batch.shards.agree(atoms),
        log_weights=steps.new_zeros(*shape, batch.model.factors).log_softmax(2),
        log_gamma=steps.new_zeros(*shape[:2], batch.model.factors),
        concentration=batch.shards.agree(1 + 9 * batch.uniform(*shape[:2])),
        stickiness=batch.shards.agree(0.2 + 0.6 * batch.uniform(*shape[:2])),
    )


def _scales(batch: Batch, length: Tensor) -> Tensor:
    """[chain, step] classes of step length, cut at random quantiles of a sample of steps."""
    cuts = min(_MOST_SCALES, batch.slots, batch.model.atoms) - 1
    sample = (
        length.gather(1, torch.randint(batch.steps, (batch.chains, 1000), device=batch.device)).sort().values
    )
    places = (torch.arange(cuts, device=batch.device) + 0.6 + 0.9 * batch.uniform(batch.chains, cuts)) / (
        cuts + 0.7
    )
    levels = sample.gather(1, (places * 999).long())
    spare = (torch.arange(cuts, device=batch.device) % 2 == 0) & (batch.uniform(batch.chains, cuts) < 0.3)
    levels = batch.shards.agree(torch.where(spare, torch.inf, levels).sort().values)
    return torch.searchsorted(levels, length)


def first_steps(batch: Batch) -> Tensor:
    """Missing fixes near the line between their neighbours, and first bearings at random."""
    observations = batch.observations
    points = torch.as_tensor(_on_the_line(observations), device=batch.device).repeat(batch.chains, 1, 1)
    missing = torch.as_tensor(observations.missing, device=batch.device)
    spread = 0.05 * mean_squared_step(observations) ** 0.5
    points[:, missing] += spread * torch.randn_like(points[:, missing])
    return steps_through(
        batch, points, (batch.uniform(batch.chains, len(batch.gaps.first_step)) * 2 - 1) * torch.pi
    )


def _on_the_line(observations: Observations) -> np.ndarray:
    fixes, missing = observations.fixes.copy(), observations.missing
    seen = np.flatnonzero(~np.isnan(fixes[:, 0]))
    for axis in range(2):
        fixes[missing, axis] = np.interp(missing, seen, fixes[seen, axis])
    return fixes


def steps_through(batch: Batch, points: Tensor, first_bearing: Tensor) -> Tensor:
    """`State.steps` for grid points [chain, point, 2] and first bearings [chain, segment]."""
    observations = batch.observations
    start, source, segment = (
        torch.as_tensor(array, device=batch.device)
        for array in (observations.step_point, observations.bearing_step, observations.step_segment)
    )
    position = points[:, start].movedim(-1, 0)
    displacement = points[:, start + 1].movedim(-1, 0) - position
    heading = torch.atan2(displacement[1], displacement[0])
    heading = torch.where(heading < torch.pi, heading, -torch.pi)
    return describe_steps(
        displacement, position, torch.where(source < 0, first_bearing[:, segment], heading[:, source])
    )
