"""Which states of one draw are the same way of moving.

Two animals seldom hold the very same state. An atom that has no effect, such as mu at rho = 1, differs
at random, and animals fitted alone share nothing. So states are compared by the steps that they predict.
"""

import numpy as np

from torchstap._model.draws import SlotIndex
from torchstap._model.fitted import Fitted
from torchstap._model.law import Law
from torchstap._model.steps import Steps

# A state joins a larger one if that would cost it less log-likelihood than this. A tenth per step is
# what steps 25% longer cost; the fixed part is about what nine free parameters gain by chance.
_LOSS_PER_STEP, _LOSS_BY_CHANCE = 0.1, 6.0
_CONTEXTS = 12


def join_alike(fitted: Fitted, chain: int, draw: int, cell: np.ndarray, filled: Steps) -> np.ndarray:
    """[occupied slot] numbers from 0, equal where the states move alike. ``cell`` is each step's slot."""
    occupied = SlotIndex(chain, draw, *np.nonzero(fitted.draws.counts[chain, draw]))
    _, first, state = np.unique(
        fitted.posterior.state_numbers(occupied), return_index=True, return_inverse=True
    )
    law = fitted.posterior.law(occupied)[first]

    step_state = state.astype(np.min_scalar_type(len(first)))[cell]
    sizes = np.bincount(step_state)
    places = (sizes.cumsum() - sizes)[:, None] + (np.arange(_CONTEXTS) + 0.5) * sizes[:, None] / _CONTEXTS
    steps = np.argsort(step_state, kind="stable")[places.astype(int)]
    leader = _leaders(law, sizes, filled.start[steps], filled.bearing[steps])
    return np.unique(leader, return_inverse=True)[1][state]


def _leaders(law: Law, sizes: np.ndarray, start: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    """[state] from the largest down, a state leads unless a leader is near; the rest follow the nearest."""
    own = step_moments(law[:, None], start, bearing)
    nearest = _LOSS_PER_STEP + _LOSS_BY_CHANCE / sizes
    leader = np.full(len(sizes), -1)
    for state in np.argsort(-sizes, kind="stable"):
        if leader[state] >= 0:
            continue
        leader[state], nearest[state] = state, -np.inf
        # No divergence is negative, so a single context rules most states out.
        glance = divergence(own[..., 0], step_moments(law[state], start[:, 0], bearing[:, 0]))
        near = np.flatnonzero(glance < _CONTEXTS * nearest)
        loss = divergence(own[:, near], step_moments(law[state], start[near], bearing[near])).mean(-1)
        closer = loss < nearest[near]
        leader[near[closer]], nearest[near[closer]] = state, loss[closer]
    return leader


def step_moments(law: Law, start: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    """[5, ...] the location (x, y) and scatter (xx, xy, yy) of the next step."""
    return np.stack([*law.location(start, bearing), *law.scatter(bearing)])


def divergence(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The Kullback-Leibler divergence between normal steps given by their `step_moments`."""
    east, north = one[:2] - other[:2]
    xx, xy, yy = other[2:]
    determinant = xx * yy - xy**2
    square = yy * (one[2] + east**2) - 2 * xy * (one[3] + east * north) + xx * (one[4] + north**2)
    return 0.5 * (square / determinant - 2 + np.log(determinant / (one[2] * one[4] - one[3] ** 2)))
