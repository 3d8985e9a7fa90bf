"""The draws as values per step and per grid point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchstap._base.errors import InputError
from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping


def step_draws(fitted: Fitted, name: str, draws: Any) -> np.ndarray:
    """[chain, draw, step, ...] the value in force at each step, in planar units."""
    posterior = fitted.posterior
    names = tuple(dict.fromkeys([*posterior.words.parameters, "pull", "drift", "state", "behavior"]))
    if name not in names:
        raise posterior.words.refusal(name, names)

    def table(chain: int, chosen: np.ndarray) -> np.ndarray:
        slots = fitted.draws.all_slots(chain, chosen)
        if name in ("pull", "drift"):
            return np.asarray(getattr(posterior.law(slots).in_planar_units(fitted.scaling), name))
        return posterior.state_numbers(slots) if name == "state" else posterior.parameter(name, slots)

    return _at_steps(fitted, table, draws)


def behavior_draws(grouping: Grouping, draws: Any) -> np.ndarray:
    """[chain, draw, step] the behavior that each step's state counts as, numbered from 1."""

    def table(chain: int, chosen: np.ndarray) -> np.ndarray:
        if not len(chosen):
            return np.empty((0, *grouping.fitted.draws.counts.shape[2:]), int)
        return grouping.slot_labels((np.full_like(chosen, chain), chosen)) + 1

    return _at_steps(grouping.fitted, table, draws)


def _at_steps(fitted: Fitted, table: Callable[[int, np.ndarray], np.ndarray], draws: Any) -> np.ndarray:
    """``table`` gives [draw, animal, slot, ...] for some draws of a chain."""
    chosen, animal = _chosen(fitted.draws, draws), fitted.observations.step_animal
    rows, chains = np.arange(len(chosen))[:, None], range(fitted.draws.chains)
    return np.stack(
        [table(chain, chosen)[rows, animal, fitted.draws.path[chain, chosen]] for chain in chains]
    )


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
