"""A pattern that takes a copy of a state in many bouts at once is found, which path updates hardly do."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.sampler.joint import PRIORS
from torchstap._model.observations import Observations
from torchstap._model.simulation import state_values
from torchstap._model.spec import Model
from torchstap._sampler.batch import Batch
from torchstap._sampler.path_moves import resample_paths
from torchstap._sampler.paths import sort_steps
from torchstap._sampler.search import first_state, first_steps
from torchstap._sampler.state import Path

CHAINS, CYCLES = 100, 12
SPREADS = np.array([0.001, 0.03, 1, 1])  # the last state is a copy


def share_with_a_copy(due, device):
    """The third state leads from the first to the second, and from the second to the first. A Markov chain
    needs two of it to remember where it came from; all chains start with one."""
    slot = np.tile(np.repeat([0, 2, 1, 2], 5), CYCLES)
    fixes = np.pad(SPREADS[slot].cumsum(), (1, 0))[:, None] * [1.0, 0.0]
    observations = Observations(fixes, np.array([len(fixes)]), np.array([0]))
    batch = Batch(observations, Model("behaviors", PRIORS, 4, 8), CHAINS, torch.device(device))
    torch.manual_seed(0)
    state = first_state(batch, first_steps(batch))
    atoms = np.stack([state_values(spread=(spread, spread), tau=0, rho=0) for spread in SPREADS])
    state = replace(
        state,
        atoms=state.atoms.new_tensor(atoms).expand_as(state.atoms),
        labels=(batch.slot_numbers % 4)[:, None].expand_as(state.labels),
        log_weights=torch.zeros_like(state.log_weights).log_softmax(2),
        concentration=torch.full_like(state.concentration, 4),
        stickiness=torch.full_like(state.stickiness, 0.8),
        path=Path.of(batch, torch.as_tensor(slot, device=device).repeat(CHAINS, 1)),
    )
    for _ in range(4):
        state = resample_paths(batch, state, sort_steps(batch, state.path), frozenset(due), {})
    return float(((state.path.bouts >= CYCLES - 2).sum(-1) == 4).double().mean())


@pytest.mark.parametrize("move", ["split_by_before", "split_by_after"])
def test_a_few_sweeps_find_the_copy(device, move):
    assert share_with_a_copy({"visitors", move}, device) > 0.8


def test_the_same_sweeps_without_the_split_do_not():
    assert share_with_a_copy({"visitors"}, "cpu") < 0.1
