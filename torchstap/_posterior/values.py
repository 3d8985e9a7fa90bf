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
        raise posterior.words.refusal(name, (*parameters, "state"))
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
    chains, missing = np.arange(fitted.draws.chains), fitted.observations.missing
    places = fitted.posterior.missing((np.repeat(chains, len(chosen)), np.tile(chosen, len(chains))))
    locations[:, :, missing] = fitted.scaling.restore(places).reshape(
        len(chains), len(chosen), len(missing), 2
    )
    return locations


def _chosen(draws: Draws, index: Any) -> np.ndarray:
    try:
        return np.arange(draws.length)[index].reshape(-1)
    except (IndexError, TypeError) as error:
        raise InputError(
            f"draws must be a slice, a number or a list of numbers below {draws.length}, not {index!r}."
        ) from error
