"""The forward-backward pass up and down a tree, against the plain recursion and enumeration."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchstap._hmm import tree
from torchstap._hmm.tree import ForwardBackward, tree_order

STATES = 3


def tiny(steps, spread=2.0):
    """[step, state, state] log-transitions, [step, state] log-emissions, and [step] the restarts."""
    rng = np.random.default_rng(steps)
    restart = (rng.random(steps) < 0.2) | (np.arange(steps) == 0)
    moves = special.log_softmax(rng.normal(0, spread, (steps, STATES, STATES)), -1).clip(
        tree.RAREST_TRANSITION
    )
    return torch.tensor(moves), torch.tensor(rng.normal(0, spread, (steps, STATES))), restart


def in_tree(moves, emissions, restart, chains=1, device="cpu"):
    """The pass, and each step's place in it."""
    order = tree_order(len(restart))
    laid = (
        values[order]
        .movedim(0, -1)[..., None, None, :]
        .expand(*values.shape[1:], chains, 1, -1)
        .to(device, torch.float32)
        for values in (moves.detach(), emissions.detach())
    )
    restarts = torch.tensor(np.flatnonzero(restart[order]), device=device)
    return ForwardBackward(*(part.contiguous() for part in laid), restarts), np.argsort(order)


@pytest.mark.parametrize("few", [0, 10**6], ids=["summed in place", "summed at once"])
@pytest.mark.parametrize(("steps", "spread"), [*((steps, 2) for steps in range(1, 20)), (300, 2), (300, 12)])
def test_the_likelihood_and_its_gradients_are_the_recursions(steps, spread, few, monkeypatch):
    monkeypatch.setattr(tree, "_FEW_VALUES", few)
    moves, emissions, restart = tiny(steps, spread)
    forward, totals = torch.zeros(STATES, dtype=torch.float64) - np.log(STATES), [torch.zeros(())]
    for move, emission, fresh in zip(
        moves.requires_grad_(), emissions.requires_grad_(), restart, strict=True
    ):
        forward = (forward[:, None] + (0 * move - np.log(STATES) if fresh else move)).logsumexp(0) + emission
        totals.append(forward.logsumexp(0))
    found, place = in_tree(moves, emissions, restart)
    np.testing.assert_allclose(found.log_likelihood, totals[-1].item(), rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(
        found.log_predictions()[0, 0, place], torch.stack(totals).detach().diff(), atol=1e-4
    )
    for ours, gradient in zip(
        found.smoothed(), torch.autograd.grad(totals[-1], (moves, emissions)), strict=True
    ):
        np.testing.assert_allclose(ours[..., 0, 0, place].movedim(-1, 0), gradient, atol=1e-4)


@pytest.mark.parametrize("steps", range(1, 8))
def test_paths_have_their_posterior_frequencies(steps, device):
    torch.manual_seed(0)
    moves, emissions, restart = tiny(steps, 0.5)
    emissions[-1, 0] = -np.inf
    paths, at = np.array(list(product(range(STATES), repeat=steps))), np.arange(steps)
    joint = emissions.numpy()[at, paths] + moves.numpy()[at, np.roll(paths, 1, 1), paths] * ~restart
    chances = special.softmax(joint.sum(1))
    found, place = in_tree(moves, emissions, restart, 200_000, device)
    drawn = found.sample_path()[:, :, 0, place].cpu()
    assert (drawn.sum(0) == 1).all()
    counts = np.bincount(
        np.ravel_multi_index(drawn.argmax(0).T.numpy(), (STATES,) * steps), minlength=len(paths)
    )
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], chances[chances > 0] * 200_000).pvalue > 1e-4
