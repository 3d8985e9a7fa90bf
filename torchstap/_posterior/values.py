"""The draws as values per step and per grid point."""

from typing import Any

import numpy as np

from torchstap._base.errors import InputError
from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted


def step_draws(fitted: Fitted, name: str, draws: Any) -> np.ndarray:
    """[chain, draw, step, ...] the value in force at each step, in planar units."""
    posterior, parameters = fitted.posterior, tuple(fitted.posterior.words.parameters)
    if name not in (*parameters, "state"):
        raise InputError(f"name must be one of {', '.join(parameters)} or state, not {name!r}.")
    chosen, chains = _chosen(fitted.draws, draws), []
    for chain in range(fitted.draws.chains):
        slots = fitted.draws.all_slots(chain, chosen)
        table = posterior.state_numbers(slots) if name == "state" else posterior.parameter(name, slots)
        rows = np.arange(len(chosen))[:, None]
        chains.append(table[rows, fitted.observations.step_animal, fitted.draws.path[chain, chosen]])
    return np.stack(chains)


def location_draws(fitted: Fitted, draws: Any) -> np.ndarray:
    """[chain, draw, grid point, 2] in planar units; observed fixes are as they were read."""
    chosen = _chosen(fitted.draws, draws)
    locations = np.tile(fitted.tracks.planar, (fitted.draws.chains, len(chosen), 1, 1))
    locations[:, :, fitted.observations.missing] = fitted.scaling.restore(fitted.draws.missing[:, chosen])
    return locations


def filled_steps(fitted: Fitted, chain: int, draw: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One draw's start [step, 2], displacement [step, 2] and previous bearing [step], standardised."""
    observations = fitted.observations
    fixes = observations.fixes.copy()
    fixes[observations.missing] = fitted.draws.missing[chain, draw]
    start = fixes.take(observations.step_point, axis=0)
    displacement = fixes.take(observations.step_point + 1, axis=0) - start
    bearing = np.arctan2(*displacement.T[::-1].copy())[observations.bearing_step]
    opening = np.flatnonzero(observations.bearing_step < 0)
    bearing[opening] = fitted.draws.first_bearing[chain, draw][observations.step_segment[opening]]
    return start, displacement, bearing


def _chosen(draws: Draws, index: Any) -> np.ndarray:
    try:
        return np.arange(draws.length)[index].reshape(-1)
    except (IndexError, TypeError) as error:
        raise InputError(
            f"draws must be a slice, a number or a list of numbers below {draws.length}, not {index!r}."
        ) from error
