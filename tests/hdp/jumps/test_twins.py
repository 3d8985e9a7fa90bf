"""The parts of the proposal that splits a state into twins, and a pattern that it finds."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.hdp.joint import FALSE_ALARMS, PRIORS, tiny_batch
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.paths import sort_steps
from torchstap._hdp.jumps import flows
from torchstap._hdp.jumps.bouts import GROUPS, Bouts
from torchstap._hdp.jumps.phases import CROSS, ENTER, LEAVE, NEIGHBOURS, STAY, normalised, tilts
from torchstap._hdp.jumps.twins import split_or_merge_twins
from torchstap._hdp.path_moves import resample_paths
from torchstap._hdp.state import Path
from torchstap._hdp.warmup.start import first_state, first_steps
from torchstap._model.observations import Observations
from torchstap._model.simulation import state_values
from torchstap._model.spec import Model

# Each step's group in two segments, and the bouts that they make: (before, steps, after), by neighbour.
SEGMENTS = ([0, 1, 2, 0, 0, 0, 3, 1], [0, 2, 2, 1, 1, 3])
BOUTS = ((2, 2, 0), (0, 3, 1), (1, 1, 2), (2, 1, 0), (0, 2, 1))


RATIOS = np.random.default_rng(0).normal(size=sum(map(len, SEGMENTS)))


def bouts_of(chains, device, ratios=RATIOS):
    batch = tiny_batch("parameters", chains, (["o" * (len(one) + 1) for one in SEGMENTS],), device=device)
    per_step = (torch.as_tensor(one, device=device) for one in (np.concatenate(SEGMENTS), ratios))
    bouts = Bouts.of(batch, *(one.repeat(chains, 1) for one in per_step))
    torch.manual_seed(0)
    rows = normalised(batch.uniform(1, 1, 2 * NEIGHBOURS + 2, 2, 1) + 0.2).expand(chains, -1, -1, -1, -1)
    phases = bouts.phases(batch, rows.new_full((chains, 1, GROUPS), 0.1), rows.new_full((chains, 1), 0.7))
    return batch, bouts, phases, rows


def weights_of_all_allocations(rows, ratios=RATIOS):
    """In the order of the binary numbers that the phases of the bouts' steps spell."""
    rows, weights = rows[0, 0, :, :, 0].cpu().numpy(), np.ones(1)
    for before, steps, after in BOUTS:
        own = [
            rows[ENTER][before, phases[0]]
            * np.prod([rows[STAY if a == b else CROSS, a] for a, b in itertools.pairwise(phases)])
            * rows[LEAVE][after, phases[-1]]
            for phases in itertools.product(range(2), repeat=steps)
        ]
        weights = np.outer(weights, own).ravel()
    ratios = ratios[np.concatenate(SEGMENTS) < 2]
    return weights * np.exp(np.array(list(itertools.product(range(2), repeat=len(ratios)))) @ ratios)


@pytest.mark.parametrize(
    ("ratios", "stays", "crossings"),
    [(0 * RATIOS, [0.7, 0.4], [0.1, 0.3]), (RATIOS, [0.6, 0.6], [0.2, 0]), (RATIOS, [0.6, 0.6], [0, 0.2])],
    ids=["alike", "forth", "back"],
)
def test_the_fit_sums_over_all_allocations(device, ratios, stays, crossings):
    """It is exact for phases that fit alike, or that last alike and cross only one way."""
    _, _, phases, rows = bouts_of(1, device, ratios)
    rows[0, 0, [STAY, CROSS], :, 0] = rows.new_tensor([stays, crossings])
    wanted = np.log(weights_of_all_allocations(rows, ratios).sum())
    assert float(phases.log_fit(rows)) == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize("crossings", [[0.2, 0], [0, 0.2]], ids=["forth", "back"])
def test_the_fit_knows_that_a_brief_phase_has_few_of_a_bouts_steps(device, crossings):
    """With one way to cross it is exact at each of the tilts, and near that in between."""
    _, _, phases, rows = bouts_of(1, device, 3 * RATIOS)
    rows[0, 0, CROSS, :, 0] = rows.new_tensor(crossings)
    known = tilts(rows.device).cpu().numpy()
    for some, tolerance in ((known, 2e-3), ((known[1:] + known[:-1]) / 2, 0.15)):
        for tilt in some:
            rows[0, 0, STAY, :, 0] = rows.new_tensor(
                [0.8 * np.exp(min(0, -tilt)), 0.8 * np.exp(min(0, tilt))]
            )
            wanted = np.log(weights_of_all_allocations(rows, 3 * RATIOS).sum())
            assert float(phases.log_fit(rows)) == pytest.approx(wanted, abs=tolerance)


def test_animals_keep_to_their_own_bouts_and_rows(device):
    """The first has more bouts than there is room for, and the second has no rows that could be used."""
    group = torch.tensor([[0, 0, 2] * 11 + [0, 0] + [1, 1, 1, 3, 0]], device=device)
    batch = tiny_batch("parameters", 1, (["o" * 36], ["o" * 6]), device=device)
    bouts = Bouts.of(batch, group, torch.zeros_like(group))
    phases = bouts.phases(batch, batch.uniform(1, 2, GROUPS), batch.uniform(1, 2))
    assert phases.contexts.sum((3, 4)).tolist() == [[[1] * 8, [1, 1] + [0] * 6]]
    assert phases.stays[..., 0].tolist() == [[[1] * 8, [2] + [0] * 7]]
    rows = normalised(batch.uniform(1, 2, 2 * NEIGHBOURS + 2, 2, 1))
    rows[:, 1] = torch.nan
    assert bouts.logits(batch, rows)[..., :35].isfinite().all()


def test_allocations_are_drawn_by_their_weights_and_say_so(device):
    chains = 100_000
    batch, bouts, _, rows = bouts_of(chains, device)
    logits = bouts.logits(batch, rows)
    second = bouts.sample(logits)
    assert not (second & ~bouts.inside).any()
    digits = second[:, bouts.inside[0]].cpu().numpy()
    number = digits @ 2 ** np.arange(digits.shape[1])[::-1]
    weights = weights_of_all_allocations(rows)
    weights /= weights.sum()
    np.testing.assert_allclose(bouts.log_chances(logits, second).sum(1).exp().cpu(), weights[number], 1e-4)
    cell = np.where(weights * chains < 20, 0, np.arange(len(weights)))
    found, expected = (
        np.bincount(cell[number], minlength=len(cell)),
        np.bincount(cell, weights * chains, len(cell)),
    )
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARMS


def overlap_gap(device):
    """The area under both the proposal's density and a Dirichlet density, by draws from the one less by draws
    from the other, in Monte Carlo errors."""
    batch, _, phases, rows = bouts_of(800, device)
    law = flows._Law.of(phases)
    counts = rows.new_tensor([0.2, 0.2, 0.2, 1, 1, 0.5, 2, 0.2])[:, None, None]

    def log_ratio(rows):
        return phases.log_posterior(counts, rows) - law.log_density(law.flows_of(rows))

    drawn = law.sample(batch, 1000)
    by_proposal = torch.where((drawn > 0).all(3).all(2), log_ratio(normalised(drawn)).clamp(max=0).exp(), 0)
    gammas = torch.distributions.Gamma((counts + phases.prior).expand_as(drawn), 1.0).sample()
    by_dirichlet = log_ratio(normalised(gammas)).neg().clamp(max=0).exp()
    gaps = (by_proposal - by_dirichlet).mean((1, 2)).cpu().numpy()
    return abs(gaps.mean()) / stats.sem(gaps)


def test_proposed_rows_have_the_density_that_is_claimed(device):
    assert overlap_gap(device) < 4


def test_a_density_that_is_off_by_a_tenth_is_caught(monkeypatch):
    claim = flows._Law.log_density
    monkeypatch.setattr(flows._Law, "log_density", lambda *arguments: claim(*arguments) + 0.1)
    assert overlap_gap("cpu") > 4


def share_with_a_twin(splits, device):
    """The third state leads from the first to the second, and from the second to the first. A Markov chain
    needs two of it to remember where it came from; all chains start with one."""
    cycles, spreads = 12, np.array([0.001, 0.03, 1])
    slot = np.tile(np.repeat([0, 2, 1, 2], 5), cycles)
    fixes = np.pad(spreads[slot].cumsum(), (1, 0))[:, None] * [1.0, 0.0]
    observations = Observations(fixes, np.array([len(fixes)]), np.array([0]))
    batch = Batch(observations, Model("parameters", PRIORS, 3, 8), 100, torch.device(device))
    torch.manual_seed(0)
    state = first_state(batch, first_steps(batch))
    atoms = np.stack([state_values(spread=(spread, spread), tau=0, rho=0) for spread in spreads])
    weights = np.array([[0.5, 0.5, 0], [1, 0, 0], [1 / 3] * 3, [1, 0, 0], [1, 0, 0]]).T
    state = replace(
        state,
        atoms=state.atoms.new_tensor(atoms).expand_as(state.atoms),
        labels=state.labels.new_tensor(np.outer(np.arange(8) % 3, [0, 0, 1, 0, 0])).expand_as(state.labels),
        log_weights=state.atoms.new_tensor(weights).log().expand_as(state.log_weights),
        concentration=torch.full_like(state.concentration, 4),
        stickiness=torch.full_like(state.stickiness, 0.8),
        path=Path.of(batch, torch.as_tensor(slot, device=device).repeat(batch.chains, 1)),
    )
    for _ in range(20):
        state = resample_paths(batch, state, sort_steps(batch, state.path), frozenset({"visitors"}), {})
        state = split_or_merge_twins(batch, state)[0] if splits else state
    large = (state.path.bouts >= cycles - 2) & (state.labels[..., 2] == 2)
    return float((large.sum(-1) == 2).double().mean())


def test_a_few_sweeps_find_the_twin(device):
    assert share_with_a_twin(True, device) > 0.8


def test_path_updates_alone_seldom_do():
    assert share_with_a_twin(False, "cpu") < 0.3
