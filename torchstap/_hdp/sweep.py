"""One sweep: every exact move, in order. The three models differ only in their factors and pools."""

from dataclasses import dataclass

from torch import Tensor

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.atoms import following, resample_atoms, resample_rho
from torchstap._hdp.conditionals.concentrations import (
    resample_concentration,
    resample_nu,
    resample_weights,
    sample_tables,
)
from torchstap._hdp.conditionals.missing import resample_missing
from torchstap._hdp.conditionals.paths import sort_steps
from torchstap._hdp.families import CONJUGATE, family
from torchstap._hdp.jumps.block_rho import slide_rho
from torchstap._hdp.jumps.griddy_rho import scan_rho_eta
from torchstap._hdp.jumps.label_swap import swap_mu
from torchstap._hdp.jumps.reassign import relabel_parameter, relabel_state
from torchstap._hdp.jumps.reparameterize import regrow
from torchstap._hdp.jumps.reparameterize_collapsed import regrow_ridge
from torchstap._hdp.jumps.split_merge_atoms import split_or_merge_atoms
from torchstap._hdp.jumps.split_merge_states import split_or_merge
from torchstap._hdp.likelihood import Likelihood
from torchstap._hdp.path_moves import resample_paths
from torchstap._hdp.state import State
from torchstap._hdp.turns import Turn


@dataclass(frozen=True)
class Swept:
    """The state after a sweep, with what the sweep worked out about it."""

    state: State
    order: Tensor  # [chain, step] `sort_steps` of the state's path
    log_likelihood: Tensor  # [chain, animal]


def sweep(batch: Batch, state: State, order: Tensor, turn: Turn) -> tuple[Swept, dict[str, Outcome]]:
    """``order`` is `sort_steps` of the state's path."""
    outcomes: dict[str, Outcome] = {}
    state = resample_paths(batch, state, order, turn.due, outcomes)
    if "split_states" in turn.due:
        state, outcomes["split_states"] = split_or_merge(batch, state)
    return finish_sweep(batch, state, turn, outcomes)


def finish_sweep(
    batch: Batch, state: State, turn: Turn, outcomes: dict[str, Outcome]
) -> tuple[Swept, dict[str, Outcome]]:
    """Every move that leaves the paths as they are."""
    if "missing" in turn.due:
        state, outcomes["missing"] = resample_missing(batch, state)
    order = sort_steps(batch, state.path)
    state, likelihood = resample_parameters(batch, state, Likelihood.of(batch, state, order), turn, outcomes)
    return Swept(state, order, likelihood.log_likelihood.sum(-1)), outcomes


def resample_parameters(
    batch: Batch,
    state: State,
    likelihood: Likelihood,
    turn: Turn,
    outcomes: dict[str, Outcome],
) -> tuple[State, Likelihood]:
    """Everything but the paths and the missing fixes. Each move's outcome is added to ``outcomes``.

    Whatever a move integrates out is drawn afresh before anything reads it: the tables after nu,
    and the weights and the free atoms after either regrowing and after `split_or_merge_atoms`.
    """
    due, number = turn.due, turn.number
    if "nu" in due:
        state = resample_nu(batch, state)
    tables = sample_tables(batch, state)
    state, draws = resample_concentration(batch, state, tables), tables.draws
    if "regrow_ridge" in due:
        state, likelihood, outcomes["regrow_ridge"] = regrow_ridge(batch, state, likelihood, draws)
    if "regrow" in due:
        state, likelihood, outcomes["regrow"] = regrow(batch, state, likelihood, draws)
    if "split_atoms" in due:
        parameter = CONJUGATE[number // 4 % 4]
        state, likelihood, outcomes["split_atoms"] = split_or_merge_atoms(
            batch, state, likelihood, draws, parameter
        )
    if "swap_mu" in due:
        state, likelihood, outcomes["swap_mu"] = swap_mu(batch, state, likelihood, draws)
    state, outcomes["gamma"] = resample_weights(batch, state, tables)

    for parameter in CONJUGATE:
        statistics = family(parameter, batch.model.priors).statistics(likelihood)
        state = resample_atoms(batch, state, parameter, statistics)
        if (move := f"relabel_{parameter}") in due:
            state, outcomes[move] = relabel_parameter(batch, state, draws, parameter, statistics)
        likelihood = following(batch, state, likelihood, parameter)
    if "rho" in due:
        state, likelihood, outcomes["rho"] = resample_rho(batch, state, likelihood)
    if "slide_rho" in due:
        partner = "eta" if number % 8 == 0 else "tau"  # Sigma's frame often cuts eta's ridge short
        state, likelihood, outcomes["slide_rho"] = slide_rho(batch, state, likelihood, partner)
    if "scan_rho_eta" in due:
        state, likelihood, outcomes["scan_rho_eta"] = scan_rho_eta(batch, state, likelihood)
    if "relabel_state" in due:
        state, likelihood, outcomes["relabel_state"] = relabel_state(batch, state, likelihood, draws)
    return state, likelihood
