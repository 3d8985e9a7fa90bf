"""What TensorBoard shows of a fit. No tag multiplies with the animals."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from torchstap._base.statistics import statistics
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.logs import DIAGNOSTICS, Logs, Point
from torchstap._runs.traces import CLOCK

FADING = 0.98  # a rate is over about the last fifty sweeps in which its move was proposed
_FIRST_LOOK, _GROWTH = 8, 1.1  # draws at the first R-hat, and from one to the next
_NOT_COMPARED = ("priors", "checkpoint_every", "memory_budget")


class Board:
    def __init__(self, logs: Logs, record: RunRecord) -> None:
        self._logs, self._settings, self._units = logs, record.settings, record.units
        self._counts: list[defaultdict[str, float]] = [
            defaultdict(float) for _ in range(record.settings.chains)
        ]
        self._kept: list[np.ndarray] = []  # each [chain, series]
        self._next_look = _FIRST_LOOK
        logs.summary(_hparams(record), {}, 0)
        if record.sweeps:
            self.add(0, record.traces)

    def add(self, first: int, traces: Mapping[str, np.ndarray]) -> None:
        """[chain, sweep] traces that begin at sweep ``first``."""
        traces = self._units.planar(traces)
        for chain, counts in enumerate(self._counts):
            rows = zip(*(values[chain].tolist() for values in traces.values()), strict=True)
            named = (dict(zip(traces, row, strict=True)) for row in rows)
            points = ((sweep, row[CLOCK], _curves(row, counts)) for sweep, row in enumerate(named, first))
            self._logs.curves(f"chain-{chain}", points)
        self._logs.curves(DIAGNOSTICS, self._convergence(first, traces))

    def conclude(
        self, record: RunRecord, results: Mapping[str, float], diagnostics: Mapping[str, float], verdict: str
    ) -> None:
        sweep = record.sweeps - 1
        self._logs.curves(DIAGNOSTICS, [(sweep, time.time(), _finite(diagnostics))])
        self._logs.text("verdict", verdict, sweep)
        results = {f"result/{name}": value for name, value in _finite(results).items()}
        self._logs.summary(_hparams(record), results, sweep)

    def _convergence(self, first: int, traces: Mapping[str, np.ndarray]) -> Iterator[Point]:
        """The worst over the log-likelihood and the traces of behavior, at the sweeps that are kept."""
        watched = [
            one for tag, one in traces.items() if tag.startswith(("Behavior/", "Effect/", "log_likelihood"))
        ]
        for row, clock in enumerate(traces[CLOCK][0].tolist()):
            if not (watched and self._settings.keeps(first + row + 1)):
                continue
            self._kept.append(np.stack([one[:, row] for one in watched], -1))
            if len(self._kept) >= self._next_look:
                self._next_look = math.ceil(_GROWTH * len(self._kept)) + _FIRST_LOOK
                found = statistics(np.stack(self._kept, 1))
                worst = {
                    "Convergence/r_hat": np.fmax.reduce(found["r_hat"]),
                    "Convergence/effective_draws": np.fmin.reduce(found["ess_bulk"]),
                }
                yield first + row, clock, _finite(worst)


def _curves(row: Mapping[str, float], counts: defaultdict[str, float]) -> dict[str, float]:
    """One sweep has too few proposals for a rate, so ``counts`` keeps fading sums."""
    curves = {}
    for tag, value in row.items():
        group, _, move = tag.partition("/")
        if group == "proposed" and value:
            for name in (tag, f"accepted/{move}"):
                counts[name] = FADING * counts[name] + row[name]
            curves[f"acceptance/{move}"] = counts[f"accepted/{move}"] / counts[tag]
        elif group not in ("accepted", "proposed", CLOCK):
            curves[tag] = value
    return curves


def _finite(values: Mapping[str, float]) -> dict[str, float]:
    return {tag: float(value) for tag, value in values.items() if math.isfinite(value)}


def _hparams(record: RunRecord) -> dict[str, Any]:
    given = {name: value for name, value in record.settings.as_asked().items() if name not in _NOT_COMPARED}
    given |= {name: str(given[name]) for name in ("draws", "compile")}  # a column has one type
    given |= {f"prior.{name}": value for name, value in asdict(record.fitted.model.prior_numbers).items()}
    given |= {"animals": record.fitted.observations.animals, "steps": record.fitted.observations.steps}
    return {
        name: value if isinstance(value, int | float) else str(value)
        for name, value in given.items()
        if value is not None
    }
