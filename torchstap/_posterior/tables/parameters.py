"""The parameters of each animal's behaviors, and which of them are shared.

In a draw a behavior may consist of several states. Its values are then their averages over its steps, with
tau weighted by 1 - rho and eta by rho, so that pull and drift stay the products that they are in one state.
Places cannot be averaged, so mu is that of the state that pulls most.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._model.spec import COLUMN_NAMES, COLUMNS, PARAMETERS
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.values import to_planar

INTERVAL = (0.025, 0.975)
_LEAST_DRAWN = 0.25
_LEAST_PULL = 0.01  # the paper draws an attractor where rho < 0.9 and tau > 0.1


@dataclass(frozen=True)
class EntryDraws:
    """Draws of each entry, in planar units."""

    values: np.ndarray  # [draw, entry, 9]
    atoms: np.ndarray  # [draw, entry, 5] of the state that holds most of its steps
    main_rho: np.ndarray  # [draw, entry] of that state
    shares: np.ndarray  # [draw, entry, 3] of its steps: at rho = 0, at rho = 1, and drawn towards its mu

    @property
    def pull(self) -> np.ndarray:
        """[draw, entry]"""
        return (1 - self.values[..., 8]) * self.values[..., 7]

    @property
    def drift(self) -> np.ndarray:
        """[draw, entry, 2] ahead and to the left."""
        return self.values[..., 8:] * self.values[..., COLUMNS["eta"]]


def entry_draws(grouping: Grouping) -> EntryDraws:
    parts = [_one_draw(grouping, *pick) for pick in zip(*grouping.picks, strict=True)]
    values, atoms, main_rho, shares = map(np.stack, zip(*parts, strict=True))
    return EntryDraws(to_planar(values, grouping.fitted.scaling), atoms, main_rho, shares)


def _one_draw(grouping: Grouping, chain: int, draw: int) -> tuple[np.ndarray, ...]:
    draws, animal = grouping.fitted.draws, grouping.entry_animal
    entries = np.arange(len(animal))
    overlap = grouping.overlap(chain, draw)
    # The few steps that stray into another behavior's states would swamp a small variance.
    own = overlap * (grouping.slot_entries(overlap)[animal] == entries[:, None])
    orphans = ~own.any(axis=1)
    own[orphans, overlap[orphans].argmax(axis=1)] = 1
    weight = own / own.sum(axis=1, keepdims=True)
    values = np.where(own[..., None] > 0, draws.slot_values((chain, draw))[animal], 0)
    tau, rho = values[..., 7], values[..., 8]
    pull = (1 - rho) * tau

    mean = _average(values, weight)
    mean[:, 2:4] = _average(values[..., 2:4], weight * (rho + 1e-12))
    mean[:, 7:8] = _average(values[..., 7:8], weight * (1 - rho + 1e-12))
    mean[:, :2] = values[entries, (weight * (pull + 1e-12)).argmax(axis=1), :2]
    miss = pull**2 * ((values[..., :2] - mean[:, None, :2]) ** 2).sum(axis=-1)
    drawn = (pull > _LEAST_PULL) & (miss <= values[..., 4] + values[..., 6])
    shares = _average(np.stack([rho == 0, rho == 1, drawn], axis=-1), weight)
    main = own.argmax(axis=1)
    return mean, draws.slot_atoms((chain, draw))[animal, main].astype(np.int32), rho[entries, main], shares


def _average(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.einsum("esk,es->ek", values, weight) / weight.sum(axis=1, keepdims=True)


def with_intervals(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each [draw, row] array, its posterior mean and the ends of its 95% interval."""
    columns: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        low, high = np.quantile(values, INTERVAL, axis=0)
        columns |= {name: values.mean(axis=0), f"{name}_low": low, f"{name}_high": high}
    return columns


def parameter_table(draws: EntryDraws) -> pd.DataFrame:
    """A row per entry."""
    drift = draws.drift
    series = dict(zip(COLUMN_NAMES, np.moveaxis(draws.values, -1, 0), strict=True))
    series |= {"pull": draws.pull, "drift": np.hypot(drift[..., 0], drift[..., 1])}
    series |= {"drift_ahead": drift[..., 0], "drift_left": drift[..., 1]}
    biased, correlated, _ = draws.shares.mean(axis=0).T
    return pd.DataFrame({"p_biased": biased, "p_correlated": correlated} | with_intervals(series))


def attractors(grouping: Grouping, draws: EntryDraws) -> np.ndarray:
    """[entry, 4] x, y, the radius that holds 95% of its draws, and the share of the steps that it draws.

    They are NaN unless the attractor is identified: it surely pulls, it draws a good part of the behavior's
    steps, and its radius is less than that part of the scatter of the behavior's own fixes.
    """
    mu = draws.values[..., :2]
    place = np.median(mu, axis=0)
    radius = np.quantile(np.linalg.norm(mu - place, axis=-1), 0.95, axis=0)
    fitted = grouping.fitted
    fixes = pd.DataFrame(fitted.tracks.planar[fitted.observations.step_point])
    scatter = np.sqrt(fixes.groupby(grouping.step_entry).var(ddof=0).sum(axis=1).to_numpy())
    pulls = np.quantile(draws.pull, INTERVAL[0], axis=0) > _LEAST_PULL
    share = draws.shares[..., 2].mean(axis=0)
    identified = pulls & (share > _LEAST_DRAWN) & (radius < share * scatter)
    return np.where(identified[:, None], np.column_stack([place, radius, share]), np.nan)


def sharing(draws: EntryDraws, name: str, entries: np.ndarray) -> np.ndarray:
    """[entry, entry] the probability that two entries' main states have one value of a parameter.

    As in the paper, mu does not count as shared where rho = 1, nor eta where rho = 0, since they have no
    effect there. Two rhos at 0, or at 1, are the same value even if they are different atoms.
    """
    if name not in PARAMETERS:
        raise InputError(f"name must be one of {', '.join(PARAMETERS)}, not {name!r}.")
    atoms, rho = draws.atoms[:, entries, PARAMETERS.index(name)], draws.main_rho[:, entries]
    if name == "rho":
        atoms = np.select([rho == 0, rho == 1], [-1, -2], atoms)
    elif name in ("mu", "eta"):
        atoms = np.where(rho == (name == "mu"), -1 - np.arange(len(entries)), atoms)
    same = np.zeros((len(entries), len(entries)), dtype=np.int32)
    for numbers in atoms:
        same += numbers[:, None] == numbers
    return same / len(atoms)
