"""A user's table of parameters, checked and laid out for the simulator."""

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.wording import listing, quoted
from torchstap._model.law import Law

COLUMN_NAMES = ("mu_x", "mu_y", "eta_x", "eta_y", "sigma_xx", "sigma_xy", "sigma_yy", "tau", "rho")
_UNTIED = ("mu_x", "mu_y", "pull", "drift_ahead", "drift_left", "sigma_xx", "sigma_xy", "sigma_yy")
_TO = "to_"
_ROUNDING = 0.02  # by which a row of transition probabilities, as someone typed it, may miss 1


@dataclass(frozen=True)
class Given:
    """Each row of the table is a slot of its animal."""

    animals: np.ndarray  # [animal] names
    behaviors: np.ndarray  # [animal, slot] names, None where the slot is empty
    law: Law  # [animal, slot]
    transition: np.ndarray  # [animal, slot, slot]


def read_parameters(source: pd.DataFrame | str | PathLike[str]) -> Given:
    """A row for each behavior of each animal: either model's parameters, and its bouts or transitions."""
    table = (source if isinstance(source, pd.DataFrame) else _read_csv(source)).reset_index(drop=True)
    table = table.rename(columns=str)
    needed = _UNTIED if _is_untied(table) else COLUMN_NAMES
    if lacking := [name for name in ("behavior", *needed) if name not in table.columns]:
        raise InputError(
            f"The table of parameters has no column {listing(lacking, 10)}. "
            f"It needs behavior, {', '.join(needed)}, and bout_steps or a column to_NAME for each "
            "behavior."
        )
    if table.empty or table.columns.has_duplicates:
        raise InputError("The table of parameters needs at least one row, and no column twice.")
    if "animal" not in table.columns:
        table = table.assign(animal="animal")
    _require(table, table[["animal", "behavior"]].notna().all(axis=1), "its animal and behavior need names")
    _require(
        table, ~table[["animal", "behavior"]].astype(str).duplicated(), "an earlier row has the same names"
    )
    animal, animals = pd.factorize(table["animal"].astype(str))
    slot = table.groupby(animal).cumcount().to_numpy()

    def laid_out(rows: np.ndarray, empty: object) -> np.ndarray:
        out = np.full((len(animals), slot.max() + 1, *rows.shape[1:]), empty, dtype=rows.dtype)
        out[animal, slot] = rows
        return out

    behaviors = laid_out(table["behavior"].to_numpy(object), None)
    transitions = _transitions(table, behaviors[animal], slot)
    law = _law(table).map(lambda field: laid_out(field, np.nan))
    return Given(np.asarray(animals), behaviors, law, laid_out(transitions, 0))


def _read_csv(path: str | PathLike[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""], skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {quoted(path)} as a comma-separated table of parameters: {error}"
        ) from error


def _numbers(table: pd.DataFrame, name: str) -> pd.Series:
    """A column as floats, NaN where its cell is empty."""
    numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
    _require(table, np.isfinite(numbers) | table[name].isna(), f"{quoted(name)} must be a finite number")
    return numbers


def _is_untied(table: pd.DataFrame) -> bool:
    """Whether it has the parameters of a fit with a fixed number of states."""
    return "pull" in table.columns and not {"rho", "tau"} & set(table.columns)


def _law(table: pd.DataFrame) -> Law:
    """[row]. A parameter that has no effect, at the row's rho or without a pull, may be left empty."""
    untied = _is_untied(table)
    names = (
        [*_UNTIED, *(name for name in ("p_turning", "df") if name in table.columns)]
        if untied
        else COLUMN_NAMES
    )
    values = pd.DataFrame({name: _numbers(table, name) for name in names})
    idle = (
        [("pull", 0, ["mu_x", "mu_y"])]
        if untied
        else [("rho", 1, ["mu_x", "mu_y", "tau"]), ("rho", 0, ["eta_x", "eta_y"])]
    )
    for name, level, columns in idle:
        values.loc[values[name] == level, columns] = values[columns].fillna(0)
    for name in ("rho", "tau", "pull", "p_turning"):
        _require(table, name not in values or values[name].between(0, 1), f"{name} must be from 0 to 1")
    for name in names:
        _require(table, values[name].notna(), f"{name} is empty")
    if "attractor_longitude" in table.columns:  # a run's behaviors.csv, whose mu is in degrees
        degrees = (values["mu_x"] - _numbers(table, "attractor_longitude")).abs() < 0.1
        _require(table, ~degrees, "mu is in degrees and the steps in metres; give the run's folder instead")
    xx, xy, yy = (values[f"sigma_{entry}"] for entry in ("xx", "xy", "yy"))
    rule = "sigma_xx and sigma_yy must be positive variances, whose product is above the square of sigma_xy"
    _require(table, (xx > 0) & (xx * yy > xy**2), rule)
    mu, eta, drift, sigma = (
        values.filter(like=f"{name}_").to_numpy() for name in ("mu", "eta", "drift", "sigma")
    )
    if not untied:
        return Law.of_stap(mu, eta, sigma, values["tau"].to_numpy(), values["rho"].to_numpy())
    _require(table, "df" not in values or values["df"] > 0, "df must be positive")
    frame = values["p_turning"].round().to_numpy() if "p_turning" in values else np.ones(len(values))
    return Law(
        mu,
        values["pull"].to_numpy(),
        drift,
        sigma,
        frame,
        values["df"].to_numpy() if "df" in values else None,
    )


def _transitions(table: pd.DataFrame, peers: np.ndarray, slot: np.ndarray) -> np.ndarray:
    """[row, slot], from ``peers`` [row, slot], the behaviors of each row's animal."""
    exists, itself = pd.notna(peers), np.arange(peers.shape[1]) == slot[:, None]
    targets = {name: f"{_TO}{name}" for name in table["behavior"].astype(str)}
    if any(column in table.columns for column in targets.values()):
        rows = np.zeros(peers.shape)
        for name, column in targets.items():
            chance = (
                _numbers(table, column).fillna(0).to_numpy()
                if column in table.columns
                else np.zeros(len(table))
            )
            target = exists & (peers.astype(str) == name)
            _require(table, (chance == 0) | target.any(1), f"its animal has no row for {quoted(name)}")
            rows += chance[:, None] * target
        valid = (rows >= 0).all(1) & (np.abs(rows.sum(1) - 1) <= _ROUNDING)
        _require(table, valid, f"{listing(targets.values())} must be probabilities that sum to 1")
        return rows / rows.sum(1, keepdims=True)
    others = exists.sum(1, keepdims=True) - 1
    if not others.any():
        return itself.astype(float)
    if "bout_steps" not in table.columns:
        raise InputError(
            "The table of parameters does not say how behaviors follow each other. Add bout_steps, the mean "
            f"length of a bout, or the transition probabilities {listing(targets.values())}."
        )
    bout = np.where(others > 0, _numbers(table, "bout_steps").to_numpy()[:, None], np.inf)
    _require(table, bout[:, 0] >= 1, "bout_steps must be at least 1")
    return np.where(itself, 1 - 1 / bout, exists / (bout * np.maximum(others, 1)))


def _require(table: pd.DataFrame, holds: pd.Series | np.ndarray | bool, rule: str) -> None:
    if not np.all(holds):
        row = int(np.argmin(holds))
        raise InputError(f"Row {row + 1} of the parameters ({quoted(table['behavior'][row])}): {rule}.")
