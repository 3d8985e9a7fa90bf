"""Posterior means and intervals, with whether the chains agree on them."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchstap._base.statistics import statistics
from torchstap._posterior.diagnostics.verdict import FEWEST_DRAWS, LARGEST_R_HAT

INTERVAL = (0.025, 0.975)
SLIGHT_SHARE = 0.005  # a difference that a table does not show
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True)
class Estimates:
    """All are [row]."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    r_hat: np.ndarray
    settled: np.ndarray  # never, if there are too few chains or draws to tell

    @classmethod
    def of(
        cls, draws: np.ndarray, chains: int, slight: np.ndarray | float = 0, most: float = np.inf
    ) -> "Estimates":
        """From [draw, row], chain after chain. Chains whose means differ by a ``slight`` amount agree.

        Where R-hat is too high, the chains are a small sample of the modes that they could be in. The error
        of their mean, by Student's t, then widens the interval; but not past 0, or ``most``.
        """
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, INTERVAL, axis=0)
        by_chain = draws.reshape(chains, -1, draws.shape[-1])
        if chains == 1 or by_chain.shape[1] < FEWEST_DRAWS:
            return cls(mean, low, high, mean * np.nan, np.zeros(len(mean), dtype=bool))
        r_hat, means = statistics(by_chain, effective=False)["r_hat"], by_chain.mean(axis=1)
        # Even independent draws raise R-hat by chance, the more the fewer they are.
        chance = stats.chi2.isf(_FALSE_ALARMS, 2 * chains - 1) / (2 * chains - 1) - 1
        apart = r_hat**2 > LARGEST_R_HAT**2 + chance / (by_chain.shape[1] // 2)
        error = stats.t.ppf(INTERVAL[1], max(chains - 1, 2)) * means.std(axis=0, ddof=1) / np.sqrt(chains)
        least = np.where(draws.min(axis=0) < 0, -np.inf, 0)
        low = np.where(apart, np.maximum(mean - np.hypot(mean - low, error), least), low)
        high = np.where(apart, np.minimum(mean + np.hypot(high - mean, error), most), high)
        return cls(mean, low, high, r_hat, ~apart | (np.ptp(means, axis=0) <= slight))

    def columns(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}
