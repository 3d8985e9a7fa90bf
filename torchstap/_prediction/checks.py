"""Model checks: tests of the pseudo-residuals, and of the tracks against replicates of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from torchstap._posterior.grouping.groups import Grouping
from torchstap._prediction.curves import FEWEST_VALUES, Curve, Curves, predictive_curves
from torchstap._prediction.residuals import pseudo_residuals

LEVEL = 0.01  # a check fails at this p-value or below
STREAM = "stream: "  # begins the name of such a check
SERIES = ("along", "across", "size")
_ON_RHYTHM = (
    "Steps are like those a day before, beyond what the model expects. A fit with states can take a daily "
    'rhythm: `--transitions "cosinor(hour, 24, 2)"`.'
)
_LAGS, _TESTED_LAGS = 48, 10
_LOWER_LEVELS = np.array([0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4])

Finding = tuple[float, str] | None  # a p-value and the size of the departure in words; None if untestable


@dataclass(frozen=True)
class Checks:
    """The verdicts, with what the figures show."""

    table: pd.DataFrame  # a row per check: check, verdict, p_value, finding
    residuals: np.ndarray  # [step, 2] along and across, at the steps that have them
    autocorrelation: np.ndarray  # [series, lag] from lag 1
    pairs: np.ndarray  # [lag] on how many pairs of residuals each rests
    curves: Curves
    advice: str  # on the prior or a daily rhythm, where that can explain a failure; otherwise empty


def check(grouping: Grouping, seed: np.random.Generator | int = 0) -> Checks:
    """Run the six checks of the movement, and one for each stream."""
    residuals = pseudo_residuals(grouping.fitted)
    interval = grouping.fitted.tracks.interval
    day = 0 if interval is None else round(pd.Timedelta(days=1) / interval)
    lags = sorted({*range(1, _LAGS + 1), day or 1})
    correlation, pairs = _autocorrelation(residuals, grouping.fitted.observations.step_segment, lags)
    daily = _test_daily(correlation[:, lags.index(day)], pairs[lags.index(day)]) if day > 1 else None
    correlation, pairs = correlation[:, :_LAGS], pairs[:_LAGS]
    residuals = residuals[~np.isnan(residuals[:, 0])]
    curves = predictive_curves(grouping, np.random.default_rng(seed))
    findings = {
        "residual distribution": _test_normal(residuals),
        "residual autocorrelation": _both(
            _test_independent(correlation[:, :_TESTED_LAGS], pairs[:_TESTED_LAGS]), daily
        ),
        "step length": _test_histogram(curves.step_length, "steps"),
        "turning angle": _test_histogram(curves.turning_angle, "turns"),
        "bout length": _test_histogram(curves.bout_length, "bouts"),
        "displacement": _test_displacement(curves.displacement),
        **{f"{STREAM}{name}": _test_histogram(curve, "values") for name, curve in curves.streams.items()},
    }
    rows = [
        (name, "fail" if found[0] <= LEVEL else "pass", *found)
        if found
        else (name, "not tested", np.nan, "too little data")
        for name, found in findings.items()
    ]
    table = pd.DataFrame(rows, columns=["check", "verdict", "p_value", "finding"])
    spread_fails = table["verdict"].iloc[:3].eq("fail").any()
    advice = grouping.fitted.posterior.prior_advice() if spread_fails else ""
    if daily is not None and daily[0] <= LEVEL / 2:
        advice = f"{advice} {_ON_RHYTHM}".strip()
    return Checks(table, residuals, correlation, pairs, curves, advice)


def _autocorrelation(
    residuals: np.ndarray, segment: np.ndarray, lags: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Rank correlations within segments, so that a few wild fixes cannot make or hide a pattern."""
    series = pd.DataFrame(np.column_stack([residuals, np.hypot(*residuals.T)])).rank()
    scores = ((series - series.mean()) / series.std(ddof=0)).fillna(0).to_numpy()
    seen = ~np.isnan(residuals[:, 0])
    sums, pairs = np.zeros((len(SERIES), len(lags))), np.zeros(len(lags), dtype=int)
    for place, lag in enumerate(lags):
        both = seen[lag:] & seen[:-lag] & (segment[lag:] == segment[:-lag])
        sums[:, place], pairs[place] = both @ (scores[lag:] * scores[:-lag]), both.sum()
    return np.where(pairs >= FEWEST_VALUES, sums / np.maximum(pairs, 1), np.nan), pairs


def _test_normal(residuals: np.ndarray) -> Finding:
    """Pearson's test on bins that reach as far into the tails as there are data for."""
    if len(residuals) < FEWEST_VALUES:
        return None
    lower = _LOWER_LEVELS[_LOWER_LEVELS * len(residuals) >= 5]
    levels = np.concatenate([[0], lower, [0.5], 1 - lower[::-1], [1]])
    counts = np.array([np.histogram(stats.norm.cdf(axis), levels)[0] for axis in residuals.T])
    expected = len(residuals) * np.diff(levels)
    p_value = stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), counts.size - len(counts))
    moved, wild = np.abs(counts - expected).sum() / 2 / residuals.size, (np.abs(residuals) > 3).mean()
    return float(p_value), f"the histograms differ in {moved:.1%}; {wild:.2%} lie beyond ±3 (normal: 0.27%)"


def _test_independent(correlation: np.ndarray, pairs: np.ndarray) -> Finding:
    """A portmanteau test of each series, with Bonferroni's correction."""
    if np.isnan(correlation).all():
        return None
    p_values = stats.chi2.sf(np.nansum(pairs * correlation**2, axis=1), (pairs >= FEWEST_VALUES).sum())
    series, lag = np.unravel_index(np.nanargmax(np.abs(correlation)), correlation.shape)
    largest = f"{correlation[series, lag]:.2f} ({SERIES[series]}, lag {lag + 1})"
    words = f"up to lag {_TESTED_LAGS}, the largest is {largest}"
    return min(1.0, len(SERIES) * float(p_values.min())), words


def _test_daily(correlation: np.ndarray, pairs: int) -> Finding:
    if np.isnan(correlation).all():
        return None
    series = int(np.nanargmax(np.abs(correlation)))
    p_value = len(SERIES) * float(stats.chi2.sf(pairs * correlation[series] ** 2, 1))
    return min(1.0, p_value), f"at 24 hours, {correlation[series]:.2f} ({SERIES[series]})"


def _both(one: Finding, other: Finding) -> Finding:
    return (min(1.0, 2 * one[0], 2 * other[0]), f"{one[1]}; {other[1]}") if one and other else one or other


def _test_histogram(curve: Curve, things: str) -> Finding:
    observed, replicated = curve.observed.mean(0), curve.replicated.mean(0)
    if observed.sum() < FEWEST_VALUES:
        return None
    moved = np.abs(observed / observed.sum() - replicated / replicated.sum()).sum() / 2
    # The root of a count has a standard deviation of about a half, however rare the bin.
    p_value = _envelope_test(np.sqrt(curve.observed), np.sqrt(curve.replicated), least_spread=0.5)
    return p_value, f"the histograms differ in {moved:.1%} of {things}"


def _test_displacement(curve: Curve) -> Finding:
    if not (curve.observed.size and curve.observed.all()):
        return None
    ratio = np.median(curve.replicated, axis=0) / curve.observed[0]
    worst = np.abs(np.log(ratio)).argmax()
    p_value = _envelope_test(np.log(curve.observed), np.log(curve.replicated), least_spread=1e-9)
    return p_value, f"replicates go {ratio[worst]:.2f} times as far at lag {curve.at[worst]}"


def _envelope_test(observed: np.ndarray, replicated: np.ndarray, least_spread: float) -> float:
    """The share of replicates that stray as far as the data do, each in its own worst bin."""
    pooled = np.vstack([observed[:1], replicated])
    centre, spread = pooled.mean(0), np.maximum(pooled.std(0), least_spread)
    ours, theirs = ((np.abs(side - centre) / spread).max(1) for side in (observed, replicated))
    return float((1 + (theirs >= ours).sum()) / len(pooled))
