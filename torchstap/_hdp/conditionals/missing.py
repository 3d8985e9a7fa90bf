"""Missing fixes and first bearings."""

from dataclasses import replace

from torchstap._gibbs.missing import move_missing
from torchstap._gibbs.outcome import Outcome
from torchstap._gibbs.steps import at_steps
from torchstap._hdp.batch import Batch
from torchstap._hdp.parameters import law_of
from torchstap._hdp.state import State, values_of


def resample_missing(batch: Batch, state: State) -> tuple[State, Outcome]:
    """See `move_missing`."""
    gaps = batch.gaps
    slot = gaps.animal * batch.slots + state.path.slot[:, gaps.step]
    law = law_of(values_of(batch, state.atoms, state.labels).flatten(1, 2))
    new, outcome = move_missing(gaps, at_steps(state.steps, gaps.step), law, slot)
    return replace(state, steps=state.steps.index_copy(2, gaps.step, new)), outcome
