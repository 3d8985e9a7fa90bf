"""A first step that is travel at just the right bearing finds its odds."""

from dataclasses import replace

import numpy as np
import torch
from scipy import stats

from tests.hdp.joint import PRIORS
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.missing import resample_missing
from torchstap._hdp.conditionals.paths import Switching, resample_path
from torchstap._hdp.jumps.firsts import resample_first_states
from torchstap._hdp.state import Path
from torchstap._hdp.warmup.start import first_state, first_steps
from torchstap._model.observations import Observations
from torchstap._model.simulation import state_values
from torchstap._model.spec import Model

CHAINS, SPREAD = 400, 0.05
WANDER, TRAVEL = state_values(spread=(1, 1), tau=0, rho=0), state_values(spread=(SPREAD, SPREAD), eta=(1, 0))
LOG_FIRST = (0.0, -3.0)


def wandering(fixes, device):
    """All chains start with the first state throughout, and transitions are all alike."""
    observations = Observations(np.array(fixes, float), np.array([len(fixes)]), np.array([0]))
    batch = Batch(observations, Model("behaviors", PRIORS, 2, 2), CHAINS, torch.device(device))
    torch.manual_seed(0)
    state = first_state(batch, first_steps(batch))
    state = replace(
        state,
        atoms=state.atoms.new_tensor(np.stack([WANDER, TRAVEL])).expand_as(state.atoms),
        labels=batch.slot_numbers[:, None].expand_as(state.labels),
        path=Path.of(batch, torch.zeros_like(state.path.slot)),
    )
    even = state.atoms.new_zeros(CHAINS, 1, 2, 2)
    return (
        batch,
        state,
        Switching(even, even[..., 0] + even.new_tensor(LOG_FIRST), even[..., 0], state.path.slot > 0),
    )


def errors_after(move, device):
    """How far the share that travels first is from its value by quadrature, in Monte Carlo errors."""
    batch, state, switching = wandering([(0, 0), (1, 0), (0, 0), (2, 1)], device)
    for _ in range(4):
        state = move(batch, state, switching)
    drift = np.exp(2j * np.pi * np.arange(2000) / 2000).view(float).reshape(-1, 2)
    odds = stats.norm.pdf([1, 0], drift, SPREAD).prod(1).mean() / stats.norm.pdf([1, 0]).prod()
    wanted = 1 / (1 + np.exp(-LOG_FIRST[1]) / odds)
    return abs(float(state.path.slot[:, 0].double().mean()) - wanted) / np.sqrt(
        wanted * (1 - wanted) / CHAINS
    )


def test_a_few_moves_reach_the_odds(device):
    assert errors_after(lambda *arguments: resample_first_states(*arguments)[0], device) < 4


def test_state_and_bearing_in_turn_do_not():
    def in_turn(batch, state, switching):
        return resample_missing(batch, resample_path(batch, state, switching))[0]

    assert errors_after(in_turn, "cpu") > 4


def test_a_first_step_of_length_zero_keeps_the_bearing_that_it_passes_on(device):
    batch, state, switching = wandering([(0, 0), (0, 0), (1, 0), (2, 1)], device)
    assert torch.equal(resample_first_states(batch, state, switching)[0].steps, state.steps)
