"""The blocked path draw, against enumeration of a tiny hidden Markov model."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

from torchstap._hmm.blocks import inner_rounds, sample_blocks, score_blocks, weights_from_logs

STATES, LANES = 3, 100_000


def tiny_model(inner, restarts):
    rng = np.random.default_rng(inner)
    transition = rng.dirichlet(np.full(STATES + 1, 2), STATES)[:, :STATES]  # rows sum to less than one
    restart = np.isin(np.arange(inner + 2), restarts)
    return rng.uniform(0.2, 1, (inner, STATES)), transition, rng.dirichlet(np.full(STATES, 3)), restart


def enumerate_paths(emission, transition, initial, restart):
    """Every path from state 0 to state 2, and its probability."""
    paths = np.array([(0, *inner, 2) for inner in product(range(STATES), repeat=len(emission))])
    moves = np.where(restart[1:], initial[paths[:, 1:]], transition[paths[:, :-1], paths[:, 1:]])
    weights = moves.prod(1) * emission[np.arange(len(emission)), paths[:, 1:-1]].prod(1)
    return paths, weights / weights.sum()


def in_lanes(model, device, lanes=LANES):
    emission, transition, initial, restart = (torch.tensor(part, device=device)[None] for part in model)
    wide = emission[..., None].repeat(1, 1, 1, lanes).float()
    return wide, transition.float(), initial.float(), restart[..., None].repeat(1, 1, lanes)


def folded(model, device, lanes=LANES):
    emission, *rest = in_lanes(model, device, lanes)
    return emission[:, inner_rounds(torch.arange(-1, len(model[0]) + 1)[None])[0]], *rest


@pytest.mark.parametrize("slices", [False, True])
@pytest.mark.parametrize(
    ("inner", "restarts"), [(1, []), (1, [1]), (3, []), (3, [4]), (3, [2, 3]), (5, [1, 4]), (5, [3, 5])]
)
def test_path_frequencies(device, slices, inner, restarts):
    """Without slices one draw from any start is exact. The beam keeps exact starts exact, and moves."""
    torch.manual_seed(0)
    model = tiny_model(inner, restarts)
    paths, probabilities = enumerate_paths(*model)
    start = (
        np.random.default_rng(1).choice(len(paths), LANES, p=probabilities)
        if slices
        else np.zeros(LANES, int)
    )
    path = torch.tensor(paths[start].T, device=device)[None]
    for _ in range(4 if slices else 1):
        path = torch.cat([sample_blocks(*folded(model, device), path, slices=slices), path[:, -1:]], 1)
    drawn = path[0].cpu().numpy()
    assert (drawn[0] == 0).all()
    number = np.ravel_multi_index(drawn[1:-1], (STATES,) * inner)
    assert (number != start).mean() > 0.2
    assert stats.chisquare(np.bincount(number, minlength=len(paths)), probabilities * LANES).pvalue > 1e-5


@pytest.mark.parametrize("slices", [False, True])
def test_a_block_whose_reachable_states_underflow_stays(device, slices):
    emission = weights_from_logs(torch.tensor([[-500.0, -501.0, 0.0]] * 3)).numpy()
    transition = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    arguments = folded((emission, transition, np.ones(3), np.zeros(5, bool)), device, 50)
    path = torch.tensor([0, 1, 0, 0, 1], device=device)[None, :, None].repeat(1, 1, 50)
    assert torch.equal(sample_blocks(*arguments, path, slices=slices), path[:, :-1])


@pytest.mark.parametrize("inner", range(1, 20))
def test_scores_are_the_forward_recursion(inner):
    emission, transition, initial, restart = model = tiny_model(inner, [5])
    belief, expected = initial, []
    for weights, fresh in zip(emission, restart[1:], strict=False):
        joint = (initial if fresh else belief @ transition) * weights
        expected.append(np.log(joint.sum()))
        belief = joint / joint.sum()
    found = score_blocks(*in_lanes(model, "cpu", 1), lambda function: function)
    np.testing.assert_allclose(found[0, :, 0], expected, atol=1e-5)
