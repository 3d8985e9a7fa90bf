"""The loop of a fit: sweep, keep, show, checkpoint, stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchstap._model.settings import Settings
from torchstap._runs.machine.devices import machine
from torchstap._runs.machine.resources import BATCH_BYTES
from torchstap._runs.machine.signals import StopRequest
from torchstap._runs.machine.transfer import Pending
from torchstap._runs.storage.store import Store
from torchstap._runs.sweeper import Sweeper
from torchstap._runs.watch import Watch

BATCH_SWEEPS, BATCH_SECONDS = 100, 2.0  # a batch leaves the device when it reaches either


@dataclass
class Loop:
    """One process's part in it. Only the leader has a ``store``, and uses the ``watch``."""

    sweeper: Sweeper
    state: Any
    store: Store | None
    watch: Watch
    stop: StopRequest
    on_disk: bool

    def run(self, first: int, settings: Settings, report: Callable[[int], None]) -> int:
        """Go on from ``first`` sweeps to the end, or until asked to stop. Returns the number made by then."""
        assert settings.seed is not None
        team, every = self.sweeper.team, settings.checkpoint_every if self.on_disk else math.inf
        pending, saved_at = Pending(), time.perf_counter()
        for sweep in range(first, settings.sweeps):
            try:
                self.state, traces = self.sweeper.advance(self.state, settings.seed, sweep)
            except Exception:
                if team.size > 1:
                    raise
                self._keep(pending)  # a NaN among these sweeps would be the true cause
                if not self.stop.reason:  # Ctrl-C also reaches the compiler, whose death is then no fault
                    raise
                self._save()
                return sweep
            pending.add(sweep, traces, self.sweeper.record(self.state) if settings.keeps(sweep + 1) else None)
            report(sweep + 1)
            due = time.perf_counter() - saved_at >= every or sweep + 1 == settings.sweeps
            stop, save, keep = team.largest([self.stop.reason, due, self._is_full(pending)])
            if stop or save or keep:
                self._keep(pending)
                self.watch.call_back(self.store, self.stop)
                (stop,), pending = team.largest([self.stop.reason]), Pending()
            if stop or save:
                self._save()
                saved_at = time.perf_counter()
            if stop:
                self.stop.ask(stop)
                return sweep + 1
        return settings.sweeps

    def _is_full(self, pending: Pending) -> bool:
        old = time.perf_counter() - pending.began >= BATCH_SECONDS
        large = (len(pending.draws) + 1) * self.sweeper.share.draw_bytes > BATCH_BYTES and bool(pending.draws)
        return old or large or len(pending.traces) >= BATCH_SWEEPS

    def _keep(self, pending: Pending) -> None:
        if not pending.traces:
            return
        arrays = self.sweeper.gather(pending, self.store.plan if self.store else None)

        def append() -> None:
            assert self.store is not None and arrays is not None
            traces = self.store.append(pending.tags, arrays)
            if self.watch.board is not None:
                self.watch.board.add(pending.sweeps[0], traces)

        self.sweeper.team.lead(append)

    def _save(self) -> None:
        states = self.sweeper.gather_states(self.state)
        self.sweeper.team.lead(
            lambda: self.store and self.store.checkpoint(states, machine(self.sweeper.device))
        )
