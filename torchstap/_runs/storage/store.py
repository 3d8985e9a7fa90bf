"""Where a fit's traces, draws and checkpoints go: memory, or a run folder."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchstap._base.files import writing
from torchstap._model.fitted import Fitted
from torchstap._runs.plan import Plan
from torchstap._runs.record import RunRecord
from torchstap._runs.storage import series
from torchstap._runs.storage.checkpoints import (
    CHECKPOINTS,
    Checkpoint,
    PackedState,
    latest_checkpoint,
    write_checkpoint,
)
from torchstap._runs.storage.description import (
    describe,
    identity_in,
    read_description,
    read_plan,
    write_description,
    write_length,
    write_tracks,
)
from torchstap._runs.storage.formats import present_tag
from torchstap._runs.storage.ownership import setting_up
from torchstap._runs.storage.series import DRAWS, TRACES, Series, as_draws, as_traces, draw_layout


class MemoryStore:
    """Keeps a fit in arrays, and writes nothing."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        layout = draw_layout(plan)
        self._arrays = {
            name: np.empty((plan.settings.draws, *item.shape), item.dtype) for name, item in layout.items()
        }
        self._rows = dict.fromkeys([*layout, TRACES], 0)
        self._tags: tuple[str, ...] = ()
        self._states: Sequence[PackedState] = ()

    def append(self, tags: tuple[str, ...], arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not self._tags:
            self._tags = tags
            self._arrays[TRACES] = np.empty((self.plan.settings.sweeps, *arrays[TRACES].shape[1:]))
        for name, rows in arrays.items():
            self._arrays[name][self._rows[name] : self._rows[name] + len(rows)] = rows
            self._rows[name] += len(rows)
        return as_traces(arrays, tags)

    def aim(self, plan: Plan) -> None:
        """Go on under a plan of another length."""
        self.plan = plan
        for name, kept in self._arrays.items():
            rows = plan.settings.sweeps if name == TRACES else plan.settings.draws
            if rows > len(kept):
                self._arrays[name] = np.empty((rows, *kept.shape[1:]), kept.dtype)
                self._arrays[name][: len(kept)] = kept

    def checkpoint(self, states: Sequence[PackedState], machine: dict[str, str]) -> None:
        self._states = states

    def record(self, unsaved: bool = False) -> RunRecord:
        arrays = {name: array[: self._rows[name]] for name, array in self._arrays.items()}
        for array in arrays.values():
            array.flags.writeable = False
        return replace(_record(self.plan, arrays, self._tags), states=self._states)


class FolderStore:
    """Streams a fit into a folder whose lock the caller holds."""

    def __init__(self, folder: Path, plan: Plan, checkpoint: Checkpoint) -> None:
        self._folder, self.plan = folder, plan
        self._saved = self._written = checkpoint
        with writing(folder):
            (folder / DRAWS).mkdir(exist_ok=True)

    @classmethod
    def create(cls, folder: Path, plan: Plan, states: Sequence[PackedState] = ()) -> "FolderStore":
        """Set up a run that can be resumed, in place of any run that was there."""
        layout = draw_layout(plan)
        checkpoint = Checkpoint(secrets.token_hex(8), 0, layout)
        with setting_up(folder) as staged:
            tracks = write_tracks(staged, plan)
            for name in (CHECKPOINTS, DRAWS):
                (staged / name).mkdir()
            write_checkpoint(staged, checkpoint, states)
            write_description(staged, describe(plan, checkpoint.run, tracks))
        return cls(folder, plan, checkpoint)

    def append(self, tags: tuple[str, ...], arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Returns their traces [chain, sweep] as they are kept."""
        if (kept := self._written.tags) and kept != tags:
            # The sampler's moves may have changed since the run began. Its traces keep their columns.
            columns = [tags.index(tag) if tag in tags else -1 for tag in map(present_tag, kept)]
            traces = np.pad(arrays[TRACES], ((0, 0), (0, 0), (0, 1)))[..., columns]
            tags, arrays = kept, {**arrays, TRACES: traces}
        layout = {TRACES: Series("<f8", arrays[TRACES].shape[1:])} | self._written.series
        with writing(self._folder):
            for name, rows in arrays.items():
                layout[name] = series.append(self._folder, name, layout[name], rows)
        self._written = replace(self._written, sweeps=layout[TRACES].rows, series=layout, tags=tags)
        return as_traces(arrays, tags)

    def checkpoint(self, states: Sequence[PackedState], machine: dict[str, str]) -> None:
        """Make all that has been appended part of the run. Until then, readers do not see it."""
        if self._written.sweeps > self._saved.sweeps:
            with writing(self._folder):
                series.sync_all(self._folder, self._written.series)
                write_checkpoint(self._folder, replace(self._written, machine=machine), states)
            self._saved = self._written

    def aim(self, plan: Plan) -> None:
        """Go on under a plan of another length."""
        self.plan = plan
        with writing(self._folder):
            write_length(self._folder, plan)

    def record(self, unsaved: bool = False) -> RunRecord:
        """As of the last checkpoint, or with the ``unsaved`` sweeps since."""
        return _folder_record(self._folder, self.plan, self._written if unsaved else self._saved)


Store = MemoryStore | FolderStore


def read_record(folder: Path) -> RunRecord:
    """A run as of its latest checkpoint. Takes no lock and writes nothing."""
    while True:  # until the run was not replaced during the reading
        run = read_description(folder)["id"]
        try:
            checkpoint, _ = latest_checkpoint(folder, run)
            # The plan must not be older than the checkpoint: a writer may have raised the number of draws.
            record = _folder_record(folder, read_plan(folder, read_description(folder)), checkpoint)
        except (OSError, ValueError):
            if identity_in(folder) == run:
                raise
        else:
            if identity_in(folder) == run:
                return record


def _folder_record(folder: Path, plan: Plan, checkpoint: Checkpoint) -> RunRecord:
    record = _record(plan, series.map_all(folder, checkpoint.series), checkpoint.tags)
    return replace(record, folder=folder.absolute(), identity=checkpoint.run)


def _record(plan: Plan, arrays: Mapping[str, np.ndarray], tags: tuple[str, ...]) -> RunRecord:
    fitted = Fitted(plan.tracks, plan.scaling, plan.observations, plan.model, as_draws(plan, arrays))
    finished = fitted.draws.length >= plan.settings.draws and not plan.provisional
    return RunRecord(
        fitted,
        plan.settings,
        None,
        finished,
        as_traces(arrays, tags),
        plan.held_out,
        plan.version,
        plan.format,
    )
