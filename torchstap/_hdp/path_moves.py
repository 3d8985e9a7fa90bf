"""The moves of a sweep that share transition rows, an offer of states or a table of emissions."""

import torch
from torch import Tensor

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.paths import resample_path, sample_switching, sort_steps
from torchstap._hdp.emissions import EmissionTable
from torchstap._hdp.jumps.birth_death import admit, fill_slots, open_slots
from torchstap._hdp.jumps.firsts import resample_first_states
from torchstap._hdp.jumps.multiple_try import refill
from torchstap._hdp.state import State
from torchstap._hdp.turns import PATH_UPDATES

_WITH_UNSEEN = {"refill": refill, "first_states": resample_first_states}  # they move fixes or bearings too


def resample_paths(
    batch: Batch, state: State, order: Tensor, due: frozenset[str], outcomes: dict[str, Outcome]
) -> State:
    """``order`` is `sort_steps` of the state's path. Each move's outcome is added to ``outcomes``."""
    updates = PATH_UPDATES if "more_paths" in due else 1
    state, offer = fill_slots(batch, state) if "visitors" in due else (state, None)
    table = None
    for update in range(updates):
        order = sort_steps(batch, state.path) if update else order
        admission = open_slots(batch, offer, state.path, order) if offer else None
        switching = admission.switching if admission else sample_switching(batch, state, order)
        for name, move in _WITH_UNSEEN.items():
            if update == 0 and name in due:
                proposal, outcomes[name] = move(batch, state, switching)
                state = admit(batch, admission, state, proposal)[0] if admission else proposal
        if update == 0 and updates > 1 and len(batch.blocks.animal) == 1:
            shut = torch.where(state.path.occupied | bool(offer), 0, torch.inf)
            table = EmissionTable.of(batch, state, shut)
        proposal = resample_path(batch, state, switching, table)
        if admission:
            state, outcomes["visitors"] = admit(batch, admission, state, proposal)
        else:
            state = proposal
    return state
