"""The state of the chains."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchstap._fixed.batch import Batch
from torchstap._model.inputs.streams import MOMENTS
from torchstap._model.law import Law


@dataclass(frozen=True)
class State:
    """One point of the posterior per chain. The weights of the steps are drawn when needed, not kept."""

    # Common to all animals
    pull: Tensor  # [chain, state]
    drift: Tensor  # [chain, state, 2]
    sigma: Tensor  # [chain, state, 3]
    frame: Tensor  # [chain, state] 0 or 1
    df: Tensor  # [chain, state]; under normal tails it means nothing
    odds: Tensor  # [chain, state, switch, covariate] the typical animal's, of its log-odds against staying
    spread: Tensor  # [chain, state, switch, varying] their standard deviation between animals
    moments: Tensor  # [chain, state, stream, moment]
    # Each animal's own
    attractor: Tensor  # [chain, animal, state, 2] from its centre
    deviation: Tensor  # [chain, animal, state, switch, varying] in units of the spread
    slot: Tensor  # [chain, step] int64
    bearing: Tensor  # [chain, loose]
    # What the moves worked out on the way
    attractor_statistics: Tensor  # [chain, animal, state, 5] it was drawn from these, in its prior's units
    transitions: Tensor  # as in `Path`
    switches: Tensor  # [chain, animal, state, switch, pair] the covariates' products, summed over those made
    switching: Tensor  # [chain, animal, state, n] each row's log-likelihood, gradient and curvature
    stream_sums: Tensor  # [chain, state, stream * feature]
    member: Tensor  # [chain, place] int64: a seen step's state, and elsewhere the number of states
    exponent: Tensor  # [chain, place] float32: `exponent_of` a seen step in its state, and elsewhere 0
    log_likelihood: Tensor  # [chain, animal] given the states and the bearings

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(**{name: function(tensor) for name, tensor in self.tensors().items()})


LAW = ("pull", "drift", "sigma", "frame", "df")
COMMON = (*LAW, "odds", "spread", "moments")


def blank_state(batch: Batch, **given: Tensor) -> State:
    """Plain random walks, with unknown steps in the first state; but for what is ``given``."""
    chains, states = batch.chains, batch.slots

    def full(value: float, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.full((chains, *shape), value, dtype=dtype, device=batch.device)

    own, places = (batch.animals, states), batch.step_at.numel()
    variance, varying = full(batch.model.squared_step, states), batch.covariates.varying
    blank = {
        "pull": full(1e-4, states),
        "drift": full(0, states, 2),
        "sigma": torch.stack([variance, 0 * variance, variance], -1),
        "frame": full(1, states),
        "df": full(5, states),
        "odds": full(0, states, states - 1, 1) + batch.covariates.prior_mean,
        "spread": full(0.5, states, states - 1, varying),
        "moments": full(0.5, states, len(batch.streams), MOMENTS),
        "attractor": full(0, *own, 2),
        "deviation": full(0, *own, states - 1, varying),
        "slot": full(0, 1, dtype=torch.int64) + batch.known.clamp(min=0),
        "bearing": full(0, len(batch.loose_step)),
        "attractor_statistics": full(0, *own, 5),
        "transitions": full(0, batch.animals, states + 1, states),
        "switches": full(0, *own, 0, 0),
        "switching": full(0, *own, 1),
        "stream_sums": full(0, states, 0),
        "member": full(states, places, dtype=torch.int64),
        "exponent": full(0, places, dtype=torch.float32),
        "log_likelihood": full(0, batch.animals),
    }
    return State(**blank | given)


def laws_of(batch: Batch, state: State, animal: Tensor) -> Law:
    """[chain, state, n] those of the animals ``animal`` [n], with attractors from their centres."""
    attractor = state.attractor.transpose(1, 2).index_select(2, animal)
    pull, drift, sigma, frame, df = (getattr(state, name)[:, :, None] for name in LAW)
    return Law(attractor, pull, drift, sigma, frame, df if batch.model.student else None)
