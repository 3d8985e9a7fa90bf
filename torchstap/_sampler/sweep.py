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
from torchstap._sampler.stretches import SHORT_TRACK, resample_stretch

CYCLE = 16  # sweeps after which the schedule repeats
# The moves that the posterior could do without, and when each has its turn: (every so many sweeps, from).
_TURNS = {
    "nu": (1, 0),
    "stretch": (1, 0),
    "split_states": (2, 0),
    "slide_rho": (2, 0),
    "relabel_state": (2, 0),
    "regrow": (2, 1),
    "split_atoms": (4, 1),
    "relabel_mu": (2, 0),
    "relabel_sigma": (2, 0),
    "relabel_eta": (2, 1),
    "relabel_tau": (2, 1),
}
OPTIONAL_MOVES = frozenset(_TURNS)
_FOR_WHOLE_STATES = frozenset({"nu", "stretch", "split_states", "slide_rho", "relabel_state"})
# These cross between modes. On long tracks they are dear and seldom change much once warm-up is over,
# so there they rest in the second half of each cycle.
RESTING_MOVES = frozenset({"split_states", "regrow", "slide_rho", "relabel_state"})
LONG_TRACK = 2500  # steps per animal, on average


def moves_of(batch: Batch) -> frozenset[str]:
    """The optional moves that the model has."""
    return OPTIONAL_MOVES if batch.model.factors > 1 else _FOR_WHOLE_STATES


@dataclass(frozen=True)
class Swept:
    """The state after a sweep, with what the sweep worked out about it."""

    state: State
    order: Tensor  # [chain, step] `sort_steps` of the state's path
    log_likelihood: Tensor  # [chain, animal]


def sweep(
    batch: Batch, state: State, order: Tensor, number: int, moves: frozenset[str] = OPTIONAL_MOVES
) -> tuple[Swept, dict[str, Outcome]]:
    """Moves take turns by the sweep's ``number``, which the host knows without asking the device."""
    due = {move for move in moves & moves_of(batch) if number % _TURNS[move][0] == _TURNS[move][1]}
    outcomes: dict[str, Outcome] = {}
    state = resample_path(batch, state, order)
    if "split_states" in due:
        state, outcomes["split_states"] = split_or_merge(batch, state)
    for _ in range(2 if "stretch" in due and batch.steps <= SHORT_TRACK * batch.animals else 0):
        state, outcomes["stretch"] = resample_stretch(batch, state)
    state, outcomes["missing"] = resample_missing(batch, state)
    order = sort_steps(batch, state.path)
    state, likelihood = resample_parameters(
        batch, state, Likelihood.of(batch, state, order), number, due, outcomes
    )
    return Swept(state, order, likelihood.log_likelihood.sum(-1)), outcomes


def resample_parameters(
    batch: Batch,
    state: State,
    likelihood: Likelihood,
    number: int,
    due: set[str],
    outcomes: dict[str, Outcome],
) -> tuple[State, Likelihood]:
    """Everything but the paths and the missing fixes. Each move's outcome is added to ``outcomes``.

    Whatever a move integrates out is drawn afresh before anything reads it: the tables after nu,
    and the weights and the free atoms after `regrow` and `split_or_merge_atoms`.
    """
    if "nu" in due:
        state = resample_nu(batch, state)
    tables = sample_tables(batch, state)
    state, draws = resample_concentration(batch, state, tables), tables.draws
    if "regrow" in due:
        state, likelihood, outcomes["regrow"] = regrow(batch, state, likelihood, draws)
    if "split_atoms" in due:
        parameter = CONJUGATE[number // 4 % 4]
        state, likelihood, outcomes["split_atoms"] = split_or_merge_atoms(
            batch, state, likelihood, draws, parameter
        )
    state, outcomes["gamma"] = resample_weights(batch, state, tables)

    for parameter in CONJUGATE:
        statistics = family(parameter, batch.model.priors).statistics(likelihood)
        state = resample_atoms(batch, state, parameter, statistics)
        if (move := f"relabel_{parameter}") in due:
            state, outcomes[move] = relabel_parameter(batch, state, draws, parameter, statistics)
        likelihood = refreshed(batch, state, likelihood)
    state, likelihood, outcomes["rho"] = resample_rho(batch, state, likelihood)
    if "slide_rho" in due:
        partner = ("eta", "tau")[number // 2 % 2]
        state, likelihood, outcomes["slide_rho"] = slide_rho(batch, state, likelihood, partner)
    if "relabel_state" in due:
        state, likelihood, outcomes["relabel_state"] = relabel_state(batch, state, likelihood, draws)
    return state, likelihood
