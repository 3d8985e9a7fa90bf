"""The log-likelihood with the states summed out, by a batched forward pass."""

import numpy as np
import torch

from torchstap._hmm.chains import Chains, Layout
from torchstap._hmm.inference import log_likelihood
from torchstap._model.density import coefficients, log_density
from torchstap._model.fitted import Fitted
from torchstap._model.observations import Observations
from torchstap._posterior.tables.transitions import base_weights, prior_weights
from torchstap._posterior.values import Picks, observed_bearings, transition_counts

_BATCH_CELLS = 2_000_000  # entries of the transition matrices that are held at once


def scored_steps(observations: Observations) -> np.ndarray:
    """[step] bool: both of its ends are observed, and so is the bearing before it."""
    return ~np.isnan(observations.displacements[:, 0] + observed_bearings(observations))


def summed_log_likelihood(fitted: Fitted, picks: Picks) -> np.ndarray:
    """[draw, animal] of the `scored_steps`, as a density in planar units.

    Each draw keeps the states that it occupies, with the posterior mean of its transition rows.
    """
    observations = fitted.observations
    scored, moves = scored_steps(observations), observations.displacements
    bearing = observed_bearings(observations)
    entries = [
        *moves.T,
        *observations.fixes[observations.step_point].T,
        bearing,
        np.cos(bearing),
        np.sin(bearing),
    ]
    steps = torch.from_numpy(np.where(scored, entries, 0))
    size = max(1, _BATCH_CELLS // (observations.animals * fitted.draws.counts.shape[-1] ** 2))
    batches = ((picks[0][at : at + size], picks[1][at : at + size]) for at in range(0, len(picks[0]), size))
    totals = [log_likelihood(_chains(fitted, batch, steps, torch.from_numpy(scored))) for batch in batches]
    return torch.cat(totals).numpy() - 2 * np.log(fitted.scaling.scale) * np.bincount(
        observations.step_animal, scored
    )


def _chains(fitted: Fitted, picks: Picks, steps: torch.Tensor, scored: torch.Tensor) -> Chains:
    observations, each = fitted.observations, list(zip(*picks, strict=True))
    # The pass costs the square of the slots, so the occupied ones go first and the rest are cut off.
    empty = fitted.draws.counts[picks] == 0
    kept = np.argsort(empty, axis=-1, kind="stable")[..., : (~empty).sum(axis=-1).max()]
    rows = np.stack([transition_counts(fitted, *pick) + prior_weights(fitted, *pick) for pick in each])
    rows = np.take_along_axis(np.take_along_axis(rows, kept[..., None], 2), kept[:, :, None], 3)
    first = np.take_along_axis(np.stack([base_weights(fitted, *pick) for pick in each]), kept, 2)
    values = np.take_along_axis(fitted.draws.slot_values(picks), kept[..., None], 2)
    terms = coefficients(torch.from_numpy(values))
    animal = torch.from_numpy(observations.step_animal)

    def emission(batch: slice, part: slice) -> torch.Tensor:
        density = log_density(steps[:, part, None], terms[:, batch][:, :, animal[part]])
        return torch.where(scored[part, None], density, 0)

    initial, transition = (torch.from_numpy(w / w.sum(axis=-1, keepdims=True)) for w in (first, rows))
    return Chains(
        Layout(observations.segment_points - 1, observations.segment_animal), initial, transition, emission
    )
