"""One-step pseudo-residuals.

Given the steps before it, a step is a mixture of normals. Its part along the previous bearing, and
then its part across that bearing given the first, each go through their distribution function and back
through the standard normal's. If the model is right, all the results are independent standard normals.
"""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from torchstap._hmm.inference import forward
from torchstap._model.fitted import Fitted
from torchstap._posterior.values import filled_steps, spread_draws
from torchstap._prediction.emissions import Steps
from torchstap._prediction.slots import Slots
from torchstap.distributions._stap import STAP

_DRAWS = 4
_CPU = torch.device("cpu")


def pseudo_residuals(fitted: Fitted) -> np.ndarray:
    """[step, 2] along and across, averaged over a few draws; NaN where a step or its bearing is missing."""
    observed = Steps.of(fitted.observations)
    chains, draws = spread_draws(fitted.draws, _DRAWS)
    total = np.zeros_like(observed.start)
    for chain, draw in zip(chains, draws, strict=True):
        steps = Steps(observed.layout, *filled_steps(fitted, chain, draw))
        slots = Slots.of(fitted, (chain[None], draw[None]))
        for part in forward(steps.chains(slots.expected_chain(), _CPU, steps.emission(slots.values, _CPU))):
            values = slots.values[0, steps.layout.step_group[part.steps]]
            total[part.steps] += _residuals(steps, part.steps, torch.as_tensor(values), part.probabilities[0])
    return np.where(observed.whole[:, None], total / len(chains), np.nan)


def residual_frame(fitted: Fitted) -> pd.DataFrame:
    """A row per step."""
    along, across = pseudo_residuals(fitted).T
    steps = fitted.tracks.to_frame().iloc[fitted.observations.step_point].reset_index(drop=True)
    return steps[["animal", "segment", "time"]].assign(along=along, across=across)


def _residuals(steps: Steps, at: slice, values: Tensor, probabilities: Tensor) -> np.ndarray:
    start, move, bearing = (
        torch.as_tensor(x[at, None]) for x in (steps.start, steps.displacement, steps.bearing)
    )
    mu, eta, sigma, tau, rho = values.split([2, 2, 3, 1, 1], -1)
    sigma = sigma[..., [0, 1, 1, 2]].unflatten(-1, (2, 2))
    law = STAP((0, 0), bearing, mu - start, eta, sigma, tau[..., 0], rho[..., 0], validate_args=False)
    axes = torch.stack([bearing.cos(), bearing.sin(), -bearing.sin(), bearing.cos()], -1).unflatten(
        -1, (2, 2)
    )
    along, across = (axes @ (move - law.mean)[..., None])[..., 0].unbind(-1)
    xx, xy, _, yy = (axes @ law.covariance_matrix @ axes.mT).flatten(-2).unbind(-1)
    first = along / xx.sqrt()
    second = (across - xy / xx * along) / (yy - xy**2 / xx).sqrt()
    weight = probabilities.log()
    given_first = torch.where(probabilities > 0, weight - (first**2 + xx.log()) / 2, weight).log_softmax(-1)
    return np.column_stack([_normal_score(first, weight), _normal_score(second, given_first)])


def _normal_score(scores: Tensor, log_weight: Tensor) -> np.ndarray:
    """The standard normal quantile of a mixture's distribution function, from its smaller tail."""
    below, above = (
        (log_weight + torch.special.log_ndtr(side).nan_to_num(nan=0)).logsumexp(-1).numpy()
        for side in (scores, -scores)
    )
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
