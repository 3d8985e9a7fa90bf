"""Information criteria, and which runs they can compare. The formulas are in docs/results.md."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, xlogy

from torchstap._base.errors import InputError
from torchstap._base.wording import quoted
from torchstap._model.fitted import Fitted
from torchstap._posterior.diagnostics.likelihood import scored_steps, summed_log_likelihood
from torchstap._posterior.tables.transitions import base_weights, prior_weights
from torchstap._posterior.values import spread_draws, transition_counts
from torchstap._tracks import Tracks

_DRAWS, _SUMMED_DRAWS = 400, 24


def criteria(fitted: Fitted) -> pd.Series:
    """ICL and the log-likelihood (higher is better), DIC5 and DIC7 (lower is better), in planar units."""
    draws, steps = fitted.draws, fitted.observations.steps
    picks = spread_draws(draws, _DRAWS)
    given = draws.log_likelihood[picks].sum(axis=-1, dtype=float) - 2 * steps * np.log(fitted.scaling.scale)
    paths = [path_log_probability(fitted, *pick) for pick in zip(*picks, strict=True)]
    expected, plugged, integrated = np.transpose(paths)
    best = int(np.argmax(given + plugged))
    parameters = free_parameters(fitted, picks[0][best], picks[1][best])
    summed = summed_log_likelihood(fitted, spread_draws(draws, _SUMMED_DRAWS)).sum(axis=-1)
    return pd.Series(
        {
            "ICL": given[best] + integrated[best] - parameters / 2 * np.log(steps),
            "DIC5": -4 * (given + expected).mean() + 2 * (given + plugged)[best],
            "DIC7": -4 * given.mean() + 2 * given[best],
            "log_likelihood": summed.mean(),
            "log_likelihood_sd": summed.std(),
            "scored_steps": scored_steps(fitted.observations).sum(),
            "parameters": parameters,
        }
    )


def path_log_probability(fitted: Fitted, chain: int, draw: int) -> tuple[float, float, float]:
    """log p(states | rows): expected over the rows, at their mean, and with them integrated out."""
    observations = fitted.observations
    counts, prior = transition_counts(fitted, chain, draw), prior_weights(fitted, chain, draw)
    starts = observations.starts_segment
    first = base_weights(fitted, chain, draw)[
        observations.step_animal[starts], fitted.draws.path[chain, draw][starts]
    ]
    leaving = counts.sum(axis=-1)
    total = np.broadcast_to(fitted.draws.concentration[chain, draw][:, None], leaving.shape)[leaving > 0]
    n, a, rows = counts[counts > 0], prior[counts > 0], leaving[leaving > 0]
    expected = (n * digamma(n + a)).sum() - (rows * digamma(rows + total)).sum()
    plugged = xlogy(n, n + a).sum() - xlogy(rows, rows + total).sum()
    integrated = (gammaln(n + a) - gammaln(a)).sum() - (gammaln(rows + total) - gammaln(total)).sum()
    start = np.log(first).sum()
    return start + expected, start + plugged, start + integrated


def free_parameters(fitted: Fitted, chain: int, draw: int) -> int:
    """How many numbers of the atoms have an effect on the steps. A shared atom counts once."""
    occupied = fitted.draws.counts[chain, draw] > 0
    atoms = fitted.draws.slot_atoms((chain, draw))[occupied]
    rho = fitted.draws.slot_values((chain, draw))[occupied][:, 8]
    effects = ((2, rho < 1), (2, rho > 0), (3, rho >= 0), (1, rho < 1), (1, (rho > 0) & (rho < 1)))
    return sum(size * len(np.unique(atoms[used, column])) for column, (size, used) in enumerate(effects))


def require_same_data(tracks: Mapping[str, Tracks]) -> None:
    """Criteria compare models of one data set, so refuse anything else."""
    (first, one), *others = tracks.items()
    for name, other in others:
        if how := difference(one, other):
            raise InputError(
                f"{quoted(first)} and {quoted(name)} were fitted to different data ({how}), so their "
                "criteria cannot be compared. Fit both to the same file, read with the same options."
            )


def difference(one: Tracks, other: Tracks) -> str | None:
    """How the tracks differ, in words; None if they have the same fixes."""
    if len(one.animals) != len(other.animals):
        return f"{len(one.animals):,} animals against {len(other.animals):,}"
    if one.interval != other.interval:
        return "the time steps differ"
    if len(one.planar) != len(other.planar):
        return f"{len(one.planar):,} grid points against {len(other.planar):,}"
    if not all(
        np.array_equal(getattr(one, n), getattr(other, n)) for n in ("_segment_points", "_segment_animal")
    ):
        return "the segments differ"
    # The last digits of a projection may differ from one machine to another.
    tolerance = 1e-9 * np.nanstd(one.planar, axis=0).max()
    same = np.allclose(one.planar, other.planar, rtol=1e-13, atol=tolerance, equal_nan=True)
    return None if same else "the fixes or their projection differ"
