"""The scores of the starts, their summary, and the sample that a large study is searched on."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.fixed.joint import arrays, densities, draw_joint, tiny_batch, transition_rows
from tests.fixed.support import SCATTER, SHORT, fit, walk
from torchstap._fixed.warmup import search
from torchstap._fixed.warmup.search import Judged


@pytest.mark.parametrize("budget", [None, 10_000])
def test_scores_are_the_forward_recursion(budget):
    batch = tiny_batch(5, memory_budget=budget)
    state, steps = draw_joint(batch, np.random.default_rng(0))
    observations, rows = (
        batch.observations,
        transition_rows(batch, arrays(state))[:, np.cumsum(batch.observations.animal_steps) - 1],
    )
    ring = [(state.bearing + torch.pi * (1 + turn / 4)) % (2 * torch.pi) - torch.pi for turn in range(8)]
    emissions = [
        [
            densities(batch, replace(state, slot=0 * state.slot + slot, bearing=bearing), steps)[1]
            for bearing in ring
        ]
        for slot in range(3)
    ]
    emissions = np.exp(np.nan_to_num(emissions)).mean(1).T
    forward = np.full((5, 3), 1 / 3)
    for step, animal in enumerate(observations.step_animal):
        moves = np.full((5, 3, 3), 1 / 3) if observations.starts_segment[step] else rows[:, animal]
        forward = np.einsum("ck,ckl->cl", forward, moves) * emissions[step]
    np.testing.assert_allclose(search.scores(batch, state), np.log(forward.sum(1)), atol=1e-3)


def test_the_summary_counts_the_best_mode_whatever_its_labels_and_names_the_next():
    best = torch.tensor([[0.0, 0.5, 0.7], [2, 3, 0.3]])
    other = torch.tensor([[1.0, 1.5, 0.9], [4, 4, 0.1]])
    judged = Judged(
        torch.tensor([0.0, 3, 90, 40, 55]), torch.stack([best, best.flip(0) + 0.05, other, other, best])
    )
    np.testing.assert_allclose(judged.summary(), [5, 3, 40, np.e, np.e**4, 0.9, 0.1], rtol=1e-6)
    assert judged[:2].summary()[2] == np.inf


def test_only_chains_that_are_far_behind_are_replaced():
    batch = tiny_batch(3)
    state, _ = draw_joint(batch, np.random.default_rng(0))
    pooled = search.pooled(state, Judged(torch.tensor([0.0, 15, 25]), torch.zeros(3, 3, 3)))
    assert torch.equal(pooled.pull, state.pull[[0, 1, 0]])


def test_a_large_study_is_searched_on_pieces_of_its_own_tracks(monkeypatch):
    monkeypatch.setattr(search, "_SAMPLE", 1500)
    observations = tiny_batch(1, patterns=[["o" * 255 + "xx" + "o" * 900, "ooxo"]] * 4).observations
    sample = search.sample_of(observations, observations.steps, 4)
    assert 700 < sample.steps <= 1500
    assert np.isin(sample.displacements, observations.displacements)[~np.isnan(sample.displacements)].all()

    dens = np.random.default_rng(0).uniform(-9000, 9000, (20, 2))
    found = fit(walk(dens, 200), **SHORT | {"warmup": 96}).behaviors()
    np.testing.assert_allclose(found.summary["scatter"], SCATTER, rtol=0.1)
    assert np.hypot(*(found.table.query("behavior == 1")[["mu_x", "mu_y"]].to_numpy() - dens).T).max() < 20
