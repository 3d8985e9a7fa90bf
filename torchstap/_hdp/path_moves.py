"""The moves of a sweep that share transition rows and an offer of states."""

from torch import Tensor

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.paths import resample_path, sample_switching
from torchstap._hdp.jumps.birth_death import admit, fill_slots, open_slots
from torchstap._hdp.jumps.multiple_try import refill
from torchstap._hdp.state import State


def resample_paths(
    batch: Batch, state: State, order: Tensor, due: frozenset[str], outcomes: dict[str, Outcome]
) -> State:
    """``order`` is `sort_steps` of the state's path. Each move's outcome is added to ``outcomes``."""
    state, offer = fill_slots(batch, state) if "visitors" in due else (state, None)
    admission = open_slots(batch, offer, state.path, order) if offer else None
    switching = admission.switching if admission else sample_switching(batch, state, order)
    if "refill" in due:
        proposal, outcomes["refill"] = refill(batch, state, switching)
        state = admit(batch, admission, state, proposal)[0] if admission else proposal
    proposal = resample_path(batch, state, switching)
    if admission:
        proposal, outcomes["visitors"] = admit(batch, admission, state, proposal)
    return proposal
