"""Figures of the model checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from torchstap._prediction.checks import SERIES, Checks
from torchstap._prediction.curves import Curve
from torchstap._report.figures.style import FAINT, INK, MUTED, PALETTE, length_unit, log_x, panels, styled
from torchstap._tracks import Tracks

_BAND = "#b9dcf2"


@styled()
def residual_figure(checks: Checks) -> Figure:
    """Normal QQ plots of the two pseudo-residuals, and their autocorrelation."""
    figure, (*quantiles, lags) = panels(3)
    titles = ("Along the last heading", "Across it")
    for axes, values, title, colour in zip(quantiles, checks.residuals.T, titles, PALETTE, strict=False):
        _draw_quantiles(axes, np.sort(values), colour)
        axes.set(title=title, xlabel="normal quantile", ylabel="pseudo-residual")
    lag = np.arange(1, len(checks.pairs) + 1)
    reach = np.where(np.isnan(checks.autocorrelation[0]), np.nan, 1.96 / np.sqrt(np.maximum(checks.pairs, 1)))
    lags.fill_between(lag, -reach, reach, color=FAINT, linewidth=0)
    for name, values in zip(SERIES, checks.autocorrelation, strict=True):
        lags.plot(lag, values, linewidth=1.2, label=name)
    lags.set(title="Autocorrelation", xlabel="lag (steps)")
    lags.margins(y=0.25)
    lags.legend(loc="upper right", ncols=3, handlelength=1, columnspacing=1, borderaxespad=0)
    return figure


def _draw_quantiles(axes: Axes, values: np.ndarray, colour: str) -> None:
    size = len(values)
    rank = np.unique(np.ceil(stats.norm.cdf(np.linspace(-5.5, 5.5, 400)) * size)).astype(int)
    rank = rank[rank > 0]
    expected = stats.norm.ppf((rank - 0.5) / max(size, 1))
    low, high = (stats.norm.ppf(stats.beta.ppf(level, rank, size + 1 - rank)) for level in (0.025, 0.975))
    axes.fill_between(expected, low, high, color=FAINT, linewidth=0)
    axes.plot(expected, expected, color=MUTED, linewidth=0.8)
    axes.plot(expected, values[rank - 1], ".", color=colour, markersize=3.5)


@styled()
def replicate_figure(checks: Checks, tracks: Tracks) -> Figure:
    """Four summaries of the tracks, over the range of the same in the replicates."""
    figure, (length, turn, bout, distance) = panels(4, columns=2, height=2.6)
    curves = checks.curves
    divisor, unit = length_unit(tracks.unit, float(np.median(curves.step_length.at)))
    _draw_histogram(length, curves.step_length, curves.step_length.at / divisor)
    length.set(title="Step length", xlabel=unit, ylabel="share of steps")
    _draw_histogram(turn, curves.turning_angle, np.degrees(curves.turning_angle.at))
    turn.set(
        title="Turning angle",
        xlabel="degrees to the left",
        ylabel="share of turns",
        xticks=range(-180, 181, 90),
    )
    _draw_histogram(bout, curves.bout_length, curves.bout_length.at)
    used = np.flatnonzero(curves.bout_length.observed.any(0) | curves.bout_length.replicated.any(0))
    bout.set(title="Bout length", xlabel="steps", ylabel="share of bouts")
    bout.set_xlim(1, curves.bout_length.at[used[-1] + 1])
    _draw_displacement(distance, curves.displacement, tracks)
    for axes in (length, bout, distance):
        log_x(axes)
    figure.legend(*length.get_legend_handles_labels(), loc="outside upper left", ncols=2)
    return figure


def _draw_histogram(axes: Axes, curve: Curve, edges: np.ndarray) -> None:
    observed, replicated = (
        side / np.maximum(side.sum(1, keepdims=True), 1) for side in (curve.observed, curve.replicated)
    )
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    axes.stairs(high, edges, baseline=low, fill=True, color=_BAND, label="95% of the replicates")
    axes.stairs(observed.mean(0), edges, baseline=None, color=INK, linewidth=1.2, label="the tracks")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def _draw_displacement(axes: Axes, curve: Curve, tracks: Tracks) -> None:
    axes.set(title="Displacement")
    if not curve.at.size:
        axes.set_xlim(1, 10)
        return
    divisor, unit = length_unit(tracks.unit, float(curve.observed.max()))
    lag = curve.at * (1 if tracks.interval is None else tracks.interval / pd.Timedelta(hours=1))
    axes.fill_between(lag, *np.quantile(curve.replicated, [0.025, 0.975], axis=0) / divisor, color=_BAND)
    axes.plot(lag, curve.observed[0] / divisor, ".-", color=INK, linewidth=1.2)
    apart = "steps" if tracks.interval is None else "hours"
    axes.set(xlabel=f"{apart} between two fixes", ylabel=f"mean distance ({unit})")
    axes.set_ylim(bottom=0)
