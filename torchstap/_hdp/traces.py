"""The few numbers per chain that describe a sweep, however many animals there are."""

import torch
from torch import Tensor

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.concentrations import atom_draws
from torchstap._hdp.moves import Kind, Swept, moves_of
from torchstap._hdp.parameters import PARAMETERS


def trace(batch: Batch, swept: Swept, outcomes: dict[str, Outcome | None]) -> dict[str, Tensor]:
    """[chain] values by TensorBoard tag. Where each animal is a pool, the pools' values are averaged."""
    state = swept.state
    states = state.path.occupied.sum(-1, dtype=torch.float64)
    atoms = (atom_draws(batch, state.labels, state.path.counts) > 0).double()
    factors = PARAMETERS if batch.model.factors > 1 else ("states",)
    per_animal = {
        "states/mean": states,
        "states/at_limit": (states == batch.model.max_states).double(),
        "concentration/alpha_plus_nu": state.concentration,
        "concentration/stickiness": state.stickiness,
        **{f"atoms/{name}": used for name, used in zip(factors, atoms.sum(2).unbind(-1), strict=True)},
        **{
            f"log_gamma/{name}": value
            for name, value in zip(factors, state.log_gamma.unbind(-1), strict=True)
        },
    }
    columns = [
        swept.log_likelihood,
        torch.ones_like(states),
        *(v.expand_as(states) for v in per_animal.values()),
    ]
    moves = list(dict.fromkeys(move.name for move in moves_of(batch.model) if move.kind is not Kind.GIBBS))
    idle = states.new_zeros(2, batch.chains)
    counts = [outcome.counts() if (outcome := outcomes.get(move)) else idle for move in moves]
    sums = batch.all_shards.total(torch.cat([torch.stack(columns).sum(-1), *counts]))
    most, fewest = batch.all_shards.largest(torch.stack([states, -states]).amax(-1))
    tags = [f"{kind}/{move}" for move in moves for kind in ("accepted", "proposed")]
    return {
        "log_likelihood": sums[0],
        "states/max": most,
        "states/min": -fewest,
        **dict(zip(per_animal, sums[2 : len(columns)] / sums[1], strict=True)),
        **dict(zip(tags, sums[len(columns) :], strict=True)),
    }
