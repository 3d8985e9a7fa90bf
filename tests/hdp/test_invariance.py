"""Every move, and the whole sweep, leaves the joint law of parameters and data as it is."""

import pytest
import torch

from tests.hdp.joint import assert_invariant, departures, drift, likelihood_of, tiny_batch
from torchstap._hdp.conditionals import concentrations, paths
from torchstap._hdp.conditionals.atoms import refreshed, resample_atoms, resample_rho
from torchstap._hdp.conditionals.concentrations import (
    resample_concentration,
    resample_nu,
    resample_weights,
    sample_tables,
)
from torchstap._hdp.conditionals.missing import resample_missing
from torchstap._hdp.conditionals.paths import sample_switching, sort_steps
from torchstap._hdp.families import CONJUGATE, family
from torchstap._hdp.jumps import (
    block_rho,
    griddy_rho,
    idle_slots,
    label_swap,
    reparameterize_collapsed,
)
from torchstap._hdp.jumps import multiple_try as refills
from torchstap._hdp.jumps.birth_death import admit, fill_slots, open_slots
from torchstap._hdp.jumps.block_rho import slide_rho
from torchstap._hdp.jumps.griddy_rho import scan_rho_eta
from torchstap._hdp.jumps.multiple_try import refill
from torchstap._hdp.jumps.reassign import relabel_parameter, relabel_state
from torchstap._hdp.jumps.reparameterize import regrow
from torchstap._hdp.jumps.split_merge_atoms import split_or_merge_atoms
from torchstap._hdp.jumps.split_merge_states import split_or_merge
from torchstap._hdp.path_moves import resample_paths
from torchstap._hdp.sweep import sweep
from torchstap._hdp.turns import CYCLE, Turn, moves_of
from torchstap._model.settings import SHARING

CHAINS = 1000
PATH_CHAINS = 4000  # the path moves are cheap, and their faults subtle


def given_rows(*due):
    def move(batch, state, _):
        for _ in range(3):
            state = resample_paths(batch, state, sort_steps(batch, state.path), frozenset(due), {})
        return state

    return move


path, visitors = given_rows(), given_rows("visitors")


def refill_fixes(batch, state, _):
    for _ in range(5):
        state, _ = refill(batch, state, sample_switching(batch, state, sort_steps(batch, state.path)))
    return state


def refill_with_visitors(batch, state, _):
    for _ in range(5):
        state, offer = fill_slots(batch, state)
        admission = open_slots(batch, offer, state.path, sort_steps(batch, state.path))
        state, _ = admit(batch, admission, state, refill(batch, state, admission.switching)[0])
    return state


def split_states(batch, state, _):
    for _ in range(5):
        state, _ = split_or_merge(batch, state)
    return state


def missing(batch, state, _):
    for _ in range(6):
        state, _ = resample_missing(batch, state)
    return state


def hierarchy(batch, state, _):
    for _ in range(2):
        tables = sample_tables(batch, state)
        state, _ = resample_weights(batch, resample_concentration(batch, state, tables), tables)
    return state


def nu(batch, state, _):
    for _ in range(3):
        state = resample_nu(batch, state)
    return state


def atoms(batch, state, _):
    likelihood = likelihood_of(batch, state)
    for parameter in CONJUGATE:
        state = resample_atoms(
            batch, state, parameter, family(parameter, batch.model.priors).statistics(likelihood)
        )
        likelihood = refreshed(batch, state, likelihood)
    return state


def rho(batch, state, _):
    likelihood = likelihood_of(batch, state)
    for _ in range(3):
        state, likelihood, _ = resample_rho(batch, state, likelihood)
    return state


def slide(batch, state, _):
    likelihood = likelihood_of(batch, state)
    for partner in ("eta", "tau") * 2:
        state, likelihood, _ = slide_rho(batch, state, likelihood, partner)
    return state


def scan(batch, state, _):
    likelihood = likelihood_of(batch, state)
    for _ in range(2):
        state, likelihood, _ = scan_rho_eta(batch, state, likelihood)
    return state


def relabel_one(batch, state, _):
    likelihood, draws = likelihood_of(batch, state), sample_tables(batch, state).draws
    for parameter in CONJUGATE:
        statistics = family(parameter, batch.model.priors).statistics(likelihood)
        state, _ = relabel_parameter(batch, state, draws, parameter, statistics)
        likelihood = refreshed(batch, state, likelihood)
    return state


def relabel_whole(batch, state, _):
    likelihood, draws = likelihood_of(batch, state), sample_tables(batch, state).draws
    for _ in range(3):
        state, likelihood, _ = relabel_state(batch, state, likelihood, draws)
    return state


def split_atoms(batch, state, _):
    likelihood, tables = likelihood_of(batch, state), sample_tables(batch, state)
    for parameter in CONJUGATE:
        state, likelihood, _ = split_or_merge_atoms(batch, state, likelihood, tables.draws, parameter)
    return resample_weights(batch, state, tables)[0]


def swap(batch, state, _):
    likelihood, tables = likelihood_of(batch, state), sample_tables(batch, state)
    for _ in range(5):
        state, likelihood, _ = label_swap.swap_mu(batch, state, likelihood, tables.draws)
    return resample_weights(batch, state, tables)[0]


def regrow_state(batch, state, _):
    likelihood, tables = likelihood_of(batch, state), sample_tables(batch, state)
    for _ in range(6):
        state, likelihood, _ = regrow(batch, state, likelihood, tables.draws)
    return atoms(batch, resample_weights(batch, state, tables)[0], _)


def regrow_beside_ridge(batch, state, _):
    likelihood, tables = likelihood_of(batch, state), sample_tables(batch, state)
    for _ in range(2):
        state, likelihood, _ = reparameterize_collapsed.regrow_ridge(batch, state, likelihood, tables.draws)
    return resample_weights(batch, state, tables)[0]


def whole_sweep(batch, state, number):
    turn = Turn.of(number, moves_of(batch.model), small=batch.model.factors > 1)
    return sweep(batch, state, sort_steps(batch, state.path), turn)[0].state


MOVES = [
    (path, "parameters"),
    (visitors, "parameters"),
    (visitors, "none"),
    (refill_fixes, "parameters"),
    (refill_with_visitors, "behaviors"),
    (split_states, "parameters"),
    (split_states, "behaviors"),
    (missing, "parameters"),
    (hierarchy, "parameters"),
    (hierarchy, "none"),
    (nu, "parameters"),
    (nu, "none"),
    (atoms, "parameters"),
    (rho, "parameters"),
    (slide, "parameters"),
    (slide, "behaviors"),
    (scan, "parameters"),
    (relabel_one, "parameters"),
    (relabel_whole, "parameters"),
    (relabel_whole, "behaviors"),
    (split_atoms, "parameters"),
    (swap, "parameters"),
    (regrow_state, "parameters"),
]


@pytest.mark.parametrize(("move", "sharing"), MOVES)
def test_move(device, move, sharing):
    of_paths = move in (path, visitors, refill_fixes, refill_with_visitors, split_states)
    batch = tiny_batch(sharing, PATH_CHAINS if of_paths else CHAINS, device=device)
    assert_invariant(batch, lambda state, number: move(batch, state, number), 5)


@pytest.mark.parametrize("options", [{"slices": True}, {"memory_budget": 16_000_000}], ids=["beam", "chunks"])
def test_other_path_updates(device, options):
    batch = tiny_batch("behaviors", PATH_CHAINS, device=device, **options)
    assert batch.slices or len(batch.blocks.animal) > 1
    assert_invariant(batch, lambda state, number: path(batch, state, number), 5)


@pytest.mark.parametrize("sharing", SHARING)
def test_whole_sweep(device, sharing):
    batch = tiny_batch(sharing, CHAINS, device=device)
    assert_invariant(batch, lambda state, number: whole_sweep(batch, state, number), CYCLE)


def test_a_planted_bug_in_the_sweep_is_caught(monkeypatch):
    """Count a state's sticky tables as draws from beta, as if there were no overrides."""
    open_tables = concentrations._open_tables
    monkeypatch.setattr(concentrations, "_open_tables", lambda *arguments: open_tables(*arguments)[[1, 1]])
    batch = tiny_batch("behaviors", CHAINS)
    assert departures(drift(batch, lambda state, number: whole_sweep(batch, state, number), CYCLE))


def test_a_planted_bug_in_one_move_is_caught(monkeypatch):
    """Hold the anchors, but charge no toll for them."""
    sample = paths.sample_anchors

    def free_of_toll(*arguments):
        toll, anchored = sample(*arguments)
        return torch.where(toll.isfinite(), 0, toll), anchored

    monkeypatch.setattr(paths, "sample_anchors", free_of_toll)
    batch = tiny_batch("behaviors", PATH_CHAINS)
    assert departures(drift(batch, lambda state, number: path(batch, state, number), 5))


def test_a_planted_bug_in_refilling_is_caught(monkeypatch):
    """Forget how likely each pair of states was to be offered, and how likely it is in the path."""
    draw = refills._draw_pairs

    def unweighted(*arguments):
        pairs, log_weight = draw(*arguments)
        return pairs, torch.where(log_weight.isfinite(), 0, log_weight)

    monkeypatch.setattr(refills, "_draw_pairs", unweighted)
    batch = tiny_batch("parameters", PATH_CHAINS)
    assert departures(drift(batch, lambda state, number: refill_fixes(batch, state, number), 5))


def departures_with_riders(move, device="cpu"):
    """With many animals of a few steps, most slots are riders and most proposals are taken."""
    patterns = (["ooo"], ["ooo"], ["oxoo"], ["ooo"])
    chains = CHAINS if move is regrow_beside_ridge else PATH_CHAINS  # it is the dearest by far
    batch = tiny_batch("parameters", chains, patterns, max_states=2, atoms=3, device=device)
    return departures(drift(batch, lambda state, number: move(batch, state, number), 5))


@pytest.mark.parametrize("move", [regrow_state, regrow_beside_ridge, swap, slide, scan])
def test_with_many_riders(device, move):
    assert departures_with_riders(move, device) == {}


def test_a_planted_bug_in_regrowing_is_caught(monkeypatch):
    """Reseat the riders, but leave them out of the ratio."""
    reseat = idle_slots.Riders.reseat
    monkeypatch.setattr(idle_slots.Riders, "reseat", lambda *arguments: (reseat(*arguments)[0], 0))
    assert departures_with_riders(regrow_state)


def test_a_planted_bug_in_regrowing_beside_a_ridge_is_caught(monkeypatch):
    """Weigh each state by its ridge's home alone."""
    monkeypatch.setattr(reparameterize_collapsed, "_log_length", lambda ridge: 0)
    assert departures_with_riders(regrow_beside_ridge)


def test_a_planted_bug_in_swapping_is_caught(monkeypatch):
    """Leave out the prior's liking for crowded atoms."""
    monkeypatch.setattr(label_swap, "log_rising", lambda base, count: 0 * count)
    assert departures_with_riders(swap)


def test_a_planted_bug_in_sliding_is_caught(monkeypatch):
    """Leave out the chances of picking the rho and of proposing its new value."""
    propose = block_rho._propose
    monkeypatch.setattr(block_rho, "_propose", lambda *arguments: (*propose(*arguments)[:2], 0))
    assert departures_with_riders(slide)


def test_a_planted_bug_in_scanning_is_caught(monkeypatch):
    """Scale the partner, but leave one factor out of the Jacobian."""
    weigh = griddy_rho._log_scaling

    def once_too_few(batch, partner, atoms, touched, scale):
        return weigh(batch, partner, atoms, touched, scale) - scale.log()

    monkeypatch.setattr(griddy_rho, "_log_scaling", once_too_few)
    assert departures_with_riders(scan)
