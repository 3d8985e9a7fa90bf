"""Where TensorBoard's curves go: a folder with a log for each chain, or a script's own writer."""

import secrets
import textwrap
import time
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb

from torchstap._base.events import TENSORBOARD, clear_logs, new_log, own_logs, write_events
from torchstap._base.files import writing

Point = tuple[int, float, Mapping[str, float]]  # a sweep, its time, and values by tag
DIAGNOSTICS, _SUMMARY = "diagnostics", "summary"


class FolderLogs:
    """Each log is begun anew, so that sweeps made again after a kill are shown once."""

    def __init__(self, folder: Path, run: str, blamed: Path) -> None:
        self.folder, self._run, self._blamed = folder, run, blamed
        self._paths: dict[str, Path] = {}

    def curves(self, name: str, points: Iterable[Point]) -> None:
        self._write(name, (_event(sweep, clock, _scalars(values)) for sweep, clock, values in points))

    def text(self, tag: str, text: str, sweep: int) -> None:
        self._write(DIAGNOSTICS, [_event(sweep, time.time(), text_pb(tag, _verbatim(text)))])

    def summary(self, settings: Mapping[str, Any], results: Mapping[str, float], sweep: int) -> None:
        """A row of the table of hparams. It has a log to itself, since all its curves become columns."""
        self._paths.pop(_SUMMARY, None)
        place = self.folder.absolute()
        trial = f"{place.parent.name if place.name == TENSORBOARD else place.name} ({self._run[:4]})"
        parts = hparams_pb(dict(settings), trial), _scalars(results)
        self._write(_SUMMARY, [_event(sweep, time.time(), part) for part in parts])

    def _write(self, name: str, events: Iterable[Event]) -> None:
        with writing(self._blamed):
            if name not in self._paths:
                self._paths[name] = new_log(self.folder, name, self._run)
            write_events(self._paths[name], events)


class WriterLogs:
    """A chain's curves have its name after their tags. The writer stays open."""

    folder = None

    def __init__(self, writer: Any) -> None:
        self._writer = writer

    def curves(self, name: str, points: Iterable[Point]) -> None:
        for sweep, clock, values in points:
            for tag, value in values.items():
                self._writer.add_scalar(tag if name == DIAGNOSTICS else f"{tag}/{name}", value, sweep, clock)
        self._writer.flush()

    def text(self, tag: str, text: str, sweep: int) -> None:
        self._writer.add_text(tag, _verbatim(text), sweep)
        self._writer.flush()

    def summary(self, settings: Mapping[str, Any], results: Mapping[str, float], sweep: int) -> None:
        if results:  # each call adds a row
            self._writer.add_hparams(dict(settings), dict(results))


Logs = FolderLogs | WriterLogs


def logs_for(asked: Any, folder: Path | None, run: str | None, overwrite: bool) -> Logs | None:
    """``asked`` is `fit`'s option. Where another fit has its logs, this one's go into a folder within."""
    run = run or secrets.token_hex(8)
    if asked is None and folder is not None:
        return FolderLogs(folder / TENSORBOARD, run, folder)
    if not isinstance(asked, Path):
        return None if asked is None or asked is False else WriterLogs(asked)
    if overwrite:
        clear_logs(asked)
    places = (asked if number == 1 else asked / f"fit-{number}" for number in count(1))
    place = next(place for place in places if all(run in path.name for path in own_logs(place)))
    return FolderLogs(place, run, place)


def _verbatim(text: str) -> str:
    """TensorBoard reads Markdown. In an indented block, animals' names stay text."""
    return textwrap.indent("\n".join(textwrap.fill(part, 80) for part in text.splitlines()), "    ")


def _scalars(values: Mapping[str, float]) -> Summary:
    return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])


def _event(sweep: int, clock: float, summary: Summary) -> Event:
    return Event(wall_time=clock, step=sweep, summary=summary)
