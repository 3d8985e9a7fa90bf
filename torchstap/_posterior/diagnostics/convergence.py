"""Do the chains agree, and are they long enough?"""

import shlex
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchstap._model.draws import spread_draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.diagnostics import verdict
from torchstap._posterior.diagnostics.likelihood import summed_log_likelihood
from torchstap._posterior.diagnostics.monitored import arviz, monitored, quantity_words
from torchstap._posterior.rand import adjusted_rand

_PAIRS = 12  # of draws, for each chain's agreement with itself and with the others
_AGREEMENT_GAP = 0.1
_SCORED_DRAWS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Whether the draws can be trusted. ``print(diagnostics)`` gives the verdict.

    Attributes:
        status: "converged"; "short" (more draws are needed); "disagree" (the chains are in different
            modes); or "unchecked" (one chain, or too few draws to tell).
        verdict: The same in plain words, with what to try next.
        table: Rank-normalised ``r_hat``, ``ess_bulk`` and ``ess_tail``, indexed by quantity and animal
            ("" for all animals). A quantity that never varies has NaN.
        chains: A row per chain. ``log_likelihood`` has the states summed out. ``agreement_within`` and
            ``agreement_between`` are the adjusted Rand index of its states with its own earlier draws and
            with other chains'. ``apart`` says that it stays away from the other chains.
    """

    status: str
    verdict: str
    table: pd.DataFrame
    chains: pd.DataFrame

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __repr__(self) -> str:
        return self.verdict


def scalars_of(diagnostics: Diagnostics) -> dict[str, float]:
    """The worst value over the animals, for TensorBoard."""
    quantities = diagnostics.table.groupby("quantity", sort=False)
    worst = quantities.agg({"r_hat": "max", "ess_bulk": "min", "ess_tail": "min"})
    scalars = {f"{kind}/{name}": value for kind in worst for name, value in worst[kind].items()}
    for side in ("within", "between"):
        scalars[f"agreement/{side}_chains"] = float(diagnostics.chains[f"agreement_{side}"].mean())
    return scalars


def diagnose(
    fitted: Fitted, numbers: tuple[int, ...] | None = None, folder: Path | None = None
) -> Diagnostics:
    """``numbers`` are the chains' numbers in the run, if some have been left out."""
    draws, where = fitted.draws, None if folder is None else shlex.quote(str(folder))
    chains = pd.DataFrame(index=pd.Index(numbers or range(draws.chains), name="chain"))
    if draws.length < verdict.FEWEST_DRAWS:
        index = pd.MultiIndex.from_arrays([[], []], names=["quantity", "animal"])
        table = pd.DataFrame(index=index, columns=["r_hat", "ess_bulk", "ess_tail"], dtype=float)
        chains = chains.assign(
            log_likelihood=np.nan, agreement_within=np.nan, agreement_between=np.nan, apart=False
        )
        return Diagnostics("unchecked", verdict.too_few_draws(draws.length, where), table, chains)

    series, index = _flattened(monitored(fitted))
    table = pd.DataFrame(_statistics(series), index=index)
    separated = _separated(series)
    within, between = _agreement(fitted)
    error = np.sqrt((within.var(axis=1) + between.var(axis=1)) / _PAIRS)
    unlike = np.median(within, axis=1) - np.median(between, axis=1) > _AGREEMENT_GAP
    unlike &= within.mean(axis=1) - between.mean(axis=1) > 4 * error  # the error is that of the means
    score, noise = _scores(fitted)
    chains = chains.assign(
        log_likelihood=score,
        agreement_within=within.mean(axis=1),
        agreement_between=between.mean(axis=1),
        apart=separated.any(axis=1) | unlike,
    )
    evidence = verdict.Evidence(
        table,
        chains,
        index[np.flatnonzero(separated.any(axis=0))],
        not unlike.any(),
        noise,
        draws.length,
        quantity_words(fitted),
        fitted.posterior.remark(),
        where,
    )
    return Diagnostics(*verdict.judge(evidence), table, chains)


def _flattened(quantities: xr.Dataset) -> tuple[np.ndarray, pd.MultiIndex]:
    """[chain, draw, series], and the quantity and animal of each series."""
    animals = quantities["animal"].to_numpy().tolist()
    keys = [(name, a) for name, values in quantities.items() for a in (animals if values.ndim == 3 else [""])]
    series = np.concatenate([np.atleast_3d(values.to_numpy()) for values in quantities.values()], axis=-1)
    return series, pd.MultiIndex.from_tuples(keys, names=["quantity", "animal"])


def _statistics(series: np.ndarray) -> dict[str, np.ndarray]:
    library, data = arviz(), xr.Dataset({"x": (("chain", "draw", "series"), series)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about series that never vary, which get NaN below
        results = {
            "r_hat": library.rhat(data, method="rank")
            if len(series) > 1
            else data.mean(["chain", "draw"]) * np.nan,
            "ess_bulk": library.ess(data, method="bulk"),
            "ess_tail": library.ess(data, method="tail", prob=(0.05, 0.95)),
        }
    varies = np.ptp(series, axis=(0, 1)) > 0
    return {name: np.where(varies, result["x"].to_numpy(), np.nan) for name, result in results.items()}


def _separated(series: np.ndarray) -> np.ndarray:
    """[chain, series] where the middle 90% of a chain's draws misses that of the median chain.

    R-hat alone would not do: one stray chain among a hundred hardly moves it.
    """
    low, middle, high = np.quantile(series, [0.05, 0.5, 0.95], axis=1)
    typical = np.argsort(middle, axis=0)[len(series) // 2], np.arange(series.shape[-1])
    return (low > high[typical]) | (high < low[typical])


def _agreement(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """[chain, pair] twice: a late draw's likeness to the one half a chain earlier, in it and in another."""
    draws, observations = fitted.draws, fitted.observations
    slots, half = draws.counts.shape[-1], draws.length // 2
    offset, weights = (
        observations.step_animal * slots,
        observations.animal_steps * (observations.animal_steps > 1),
    )
    likeness = np.full((2, draws.chains, _PAIRS), np.nan)
    for pair, early in enumerate(np.linspace(0, draws.length - half - 1, _PAIRS).astype(int)):
        for chain in range(draws.chains):
            rows = (offset + draws.path[chain, early + half]) * slots
            others = [(chain + 1 + pair % (draws.chains - 1)) % draws.chains] if draws.chains > 1 else []
            for side, other in enumerate([chain, *others]):
                tables = np.bincount(
                    rows + draws.path[other, early], minlength=observations.animals * slots**2
                )
                index = np.nan_to_num(adjusted_rand(tables.reshape(-1, slots, slots)))
                likeness[side, chain, pair] = index @ weights / max(weights.sum(), 1)
    return likeness[0], likeness[1]


def _scores(fitted: Fitted) -> tuple[np.ndarray, float]:
    """[chain] the mean log-likelihood with the states summed out, and its spread within a chain."""
    picks = spread_draws(fitted.draws, max(_SCORED_DRAWS, 2 * fitted.draws.chains))
    scores = summed_log_likelihood(fitted, picks).sum(axis=-1).reshape(fitted.draws.chains, -1)
    return scores.mean(axis=1), float(np.sqrt(scores.var(axis=1, ddof=1).mean()))
