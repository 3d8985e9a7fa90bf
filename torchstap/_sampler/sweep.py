"""One sweep: every exact move, in order. The three models differ only in their factors and pools."""

from dataclasses import dataclass

from torch import Tensor

from torchstap._sampler.atom_splits import split_or_merge_atoms
from torchstap._sampler.atoms import refreshed, resample_atoms, resample_rho, slide_rho
from torchstap._sampler.batch import Batch
from torchstap._sampler.concentrations import (
    resample_concentration,
    resample_nu,
    resample_weights,
    sample_tables,
)
from torchstap._sampler.families import CONJUGATE, family
from torchstap._sampler.info import Outcome
from torchstap._sampler.labels import relabel_parameter, relabel_state
from torchstap._sampler.likelihood import Likelihood
from torchstap._sampler.missing import resample_missing
from torchstap._sampler.paths import resample_path, sort_steps
from torchstap._sampler.regrow import regrow
from torchstap._sampler.splits import split_or_merge
from torchstap._sampler.state import State

CYCLE = 8  # sweeps after which the schedule of moves repeats
OPTIONAL_MOVES = frozenset({"split_states", "split_atoms", "regrow", "slide_rho", "relabel", "nu"})


@dataclass(frozen=True)
class Swept:
    """The state after a sweep, with what the sweep worked out about it."""

    state: State
    order: Tensor  # [chain, step] `sort_steps` of the state's path
    log_likelihood: Tensor  # [chain, animal]


def sweep(
    batch: Batch, state: State, order: Tensor, number: int, moves: frozenset[str] = OPTIONAL_MOVES
) -> tuple[Swept, dict[str, Outcome]]:
    """The dearer moves take turns by the sweep's ``number``, which the host knows without asking the device."""
    outcomes: dict[str, Outcome] = {}
    state = resample_path(batch, state, order)
    if "split_states" in moves and number % 2 == 0:
        state, outcomes["split_states"] = split_or_merge(batch, state)
    state, outcomes["missing"] = resample_missing(batch, state)
    order = sort_steps(batch, state.path)
    state, likelihood = resample_parameters(
        batch, state, Likelihood.of(batch, state, order), number, moves, outcomes
    )
    return Swept(state, order, likelihood.log_likelihood.sum(-1)), outcomes


def resample_parameters(
    batch: Batch,
    state: State,
    likelihood: Likelihood,
    number: int,
    moves: frozenset[str],
    outcomes: dict[str, Outcome],
) -> tuple[State, Likelihood]:
    """Everything but the paths and the missing fixes. Each move's outcome is added to ``outcomes``."""
    by_parameter = batch.model.factors > 1
    if "nu" in moves:
        state = resample_nu(batch, state)
    tables = sample_tables(batch, state)
    state = resample_concentration(batch, state, tables)
    if by_parameter and "regrow" in moves and number % 4 == 1:
        state, likelihood, outcomes["regrow"] = regrow(batch, state, likelihood, tables.draws)
    if by_parameter and "split_atoms" in moves and number % 2 == 0:
        parameter = CONJUGATE[number // 2 % 4]
        state, likelihood, outcomes["split_atoms"] = split_or_merge_atoms(
            batch, state, likelihood, tables.draws, parameter
        )
    state, outcomes["gamma"] = resample_weights(batch, state, tables)

    for parameter in CONJUGATE:
        statistics = family(parameter, batch.model.priors).statistics(likelihood)
        state = resample_atoms(batch, state, parameter, statistics)
        if by_parameter and "relabel" in moves:
            state, outcomes[f"relabel_{parameter}"] = relabel_parameter(
                batch, state, tables.draws, parameter, statistics
            )
        likelihood = refreshed(batch, state, likelihood)
    state, likelihood, outcomes["rho"] = resample_rho(batch, state, likelihood)
    if "slide_rho" in moves and number % 4 == 3:
        partner = ("eta", "tau")[number // 4 % 2]
        state, likelihood, outcomes["slide_rho"] = slide_rho(batch, state, likelihood, partner)
    if "relabel" in moves:
        state, likelihood, outcomes["relabel_state"] = relabel_state(batch, state, likelihood, tables.draws)
    return state, likelihood
