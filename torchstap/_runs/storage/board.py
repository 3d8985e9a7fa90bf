"""The TensorBoard log: a run per chain, with tags that do not multiply with the animals."""

import math
import textwrap
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.summary_v2 import text_pb

from torchstap._base.events import new_log, write_events

CLOCK = "clock"  # the trace of the time at which each sweep ended, in seconds since 1970
FADING = 0.98  # a rate is over about the last fifty sweeps in which its move was proposed


class Board:
    """Begins the chains' logs anew, so that sweeps made again after a kill are shown once."""

    def __init__(self, folder: Path, chains: int) -> None:
        self._paths = [new_log(folder, f"chain-{chain}") for chain in range(chains)]
        self._counts: list[defaultdict[str, float]] = [defaultdict(float) for _ in range(chains)]

    def add(self, first: int, tags: tuple[str, ...], traces: np.ndarray) -> None:
        """Log [sweep, chain, tag] traces that begin at sweep ``first``."""
        for chain, (path, counts) in enumerate(zip(self._paths, self._counts, strict=True)):
            rows = (dict(zip(tags, row.tolist(), strict=True)) for row in traces[:, chain])
            write_events(
                path,
                (_event(sweep, row[CLOCK], _scalars(row, counts)) for sweep, row in enumerate(rows, first)),
            )


def show_diagnostics(folder: Path, sweep: int, scalars: Mapping[str, float], verdict: str) -> None:
    """Replace the log of the diagnostics."""
    event = _event(
        sweep, time.time(), ((tag, value) for tag, value in scalars.items() if math.isfinite(value))
    )
    # TensorBoard reads Markdown. As an indented block, animals' names in the verdict stay text.
    wrapped = "\n".join(textwrap.fill(paragraph, 80) for paragraph in verdict.splitlines())
    event.summary.MergeFrom(text_pb("verdict", textwrap.indent(wrapped, "    ")))
    write_events(new_log(folder, "diagnostics"), [event])


def _scalars(row: Mapping[str, float], counts: defaultdict[str, float]) -> Iterator[tuple[str, float]]:
    """A sweep's curves. One sweep has too few proposals for a rate, so ``counts`` keeps fading sums."""
    for tag, value in row.items():
        group, _, move = tag.partition("/")
        if group == "proposed" and value:
            for name in (tag, f"accepted/{move}"):
                counts[name] = FADING * counts[name] + row[name]
            yield f"acceptance/{move}", counts[f"accepted/{move}"] / counts[tag]
        elif group not in ("accepted", "proposed", CLOCK):
            yield tag, value


def _event(sweep: int, clock: float, scalars: Iterable[tuple[str, float]]) -> Event:
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars]
    return Event(wall_time=clock, step=sweep, summary=Summary(value=values))
