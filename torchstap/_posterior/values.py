"""The draws as values per step and per grid point."""

from typing import Any

import numpy as np

from torchstap._base.errors import InputError
from torchstap._model.draws import Draws
from torchstap._model.fitted import Fitted
from torchstap._model.observations import Observations, Scaling
from torchstap._model.spec import COLUMNS, PARAMETERS

Picks = tuple[np.ndarray, np.ndarray]  # chain and draw numbers, an index into [chain, draw]


def require_draws(draws: Draws) -> None:
    if not draws.length:
        raise InputError(
            "This run has no draws yet: it stopped during warm-up. "
            "Continue it with `torchstap resume DIR` or torchstap.resume(folder)."
        )


def spread_draws(draws: Draws, most: int) -> Picks:
    """About ``most`` draws, evenly spaced, equally many from each chain and at least one from each."""
    require_draws(draws)
    each = min(draws.length, max(1, most // draws.chains))
    within = draws.length - 1 - (np.arange(each) * draws.length // each)[::-1]
    return np.repeat(np.arange(draws.chains), each), np.tile(within, draws.chains)


def to_planar(values: np.ndarray, scaling: Scaling) -> np.ndarray:
    """[..., 9] parameter values in standardised units -> the same in planar units."""
    planar = values * scaling.scale ** np.array([1, 1, 1, 1, 2, 2, 2, 0, 0])
    planar[..., COLUMNS["mu"]] += scaling.centre
    return planar


def state_numbers(draws: Draws, index: Any) -> np.ndarray:
    """[..., animal, slot] for ``index`` into [chain, draw]: equal within a draw where the state is."""
    atoms = draws.slot_atoms(index)
    numbers = np.zeros(atoms.shape[:-1], dtype=np.int64)
    # Renumbering after each factor keeps the keys small, however many atoms there are.
    for factor in range(draws.labels.shape[-1]):
        keys = numbers * (int(atoms.max(initial=0)) + 1) + atoms[..., factor]
        numbers = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    return numbers


def step_draws(fitted: Fitted, name: str, draws: Any) -> np.ndarray:
    """[chain, draw, step, ...] the value in force at each step, in planar units."""
    if name not in (*PARAMETERS, "state"):
        raise InputError(f"name must be one of {', '.join(PARAMETERS)} or state, not {name!r}.")
    chosen = _chosen(fitted.draws, draws)
    offset = fitted.observations.step_animal * fitted.draws.counts.shape[-1]
    chains = []
    for chain in range(fitted.draws.chains):
        table = _slot_table(fitted, name, (chain, chosen))
        table = table.reshape(len(chosen), table.shape[1] * table.shape[2], *table.shape[3:])
        chains.append(table[np.arange(len(chosen))[:, None], offset + fitted.draws.path[chain, chosen]])
    return np.stack(chains)


def location_draws(fitted: Fitted, draws: Any) -> np.ndarray:
    """[chain, draw, grid point, 2] in planar units; observed fixes are as they were read."""
    chosen = _chosen(fitted.draws, draws)
    locations = np.tile(fitted.tracks.planar, (fitted.draws.chains, len(chosen), 1, 1))
    locations[:, :, fitted.observations.missing] = fitted.scaling.restore(fitted.draws.missing[:, chosen])
    return locations


def observed_bearings(observations: Observations) -> np.ndarray:
    """[step] the bearing before each; NaN where it rests on a missing fix or is a segment's first."""
    (dx, dy), lender = observations.displacements.T, observations.bearing_step
    return np.where(lender >= 0, np.arctan2(dy, dx)[lender], np.nan)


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


def transition_counts(fitted: Fitted, chain: int, draw: int) -> np.ndarray:
    """[animal, slot, slot] one draw's moves from slot to slot, none of them across a gap."""
    observations, slots = fitted.observations, fitted.draws.counts.shape[-1]
    path = fitted.draws.path[chain, draw]
    keys = (observations.step_animal[1:] * slots + path[:-1]) * slots + path[1:]
    counts = np.bincount(keys[~observations.starts_segment[1:]], minlength=observations.animals * slots**2)
    return counts.reshape(-1, slots, slots)


def _slot_table(fitted: Fitted, name: str, index: Any) -> np.ndarray:
    """[draw, animal, slot, ...]"""
    if name == "state":
        return state_numbers(fitted.draws, index)
    values = to_planar(fitted.draws.slot_values(index), fitted.scaling)[..., COLUMNS[name]]
    if name == "sigma":
        return values[..., [[0, 1], [1, 2]]]
    return values if name in ("mu", "eta") else values[..., 0]


def _chosen(draws: Draws, index: Any) -> np.ndarray:
    try:
        return np.arange(draws.length)[index].reshape(-1)
    except (IndexError, TypeError) as error:
        raise InputError(
            f"draws must be a slice, a number or a list of numbers below {draws.length}, not {index!r}."
        ) from error
