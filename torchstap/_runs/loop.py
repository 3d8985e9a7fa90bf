"""The loop around a kernel: sweep, keep, checkpoint, stop."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap._base.errors import SamplingError
from torchstap._runs.health import check_numbers
from torchstap._runs.machine.compiling import CompileError, first_line, give_notice
from torchstap._runs.machine.devices import machine, seed_stream
from torchstap._runs.machine.resources import BATCH_BYTES, draw_bytes
from torchstap._runs.machine.sharding import balance, merge
from torchstap._runs.machine.signals import StopRequest
from torchstap._runs.machine.team import Team
from torchstap._runs.machine.transfer import Pending, to_host
from torchstap._runs.plan import Plan
from torchstap._runs.storage.checkpoints import PackedState
from torchstap._runs.storage.series import TRACES
from torchstap._runs.storage.store import FolderStore, MemoryStore

BATCH_SWEEPS, BATCH_SECONDS = 100, 2.0  # a batch leaves the device when it reaches either


class Loop:
    """One process's share of a run. Only the leader has a ``store``."""

    def __init__(
        self,
        plan: Plan,
        team: Team,
        device: torch.device,
        store: MemoryStore | FolderStore | None,
        packed: PackedState,
    ) -> None:
        self.plan, self.team, self.device, self.store = plan, team, device, store
        self.owner = balance(plan.observations.animal_steps, team.size)
        self.saves = team.size > 1 or isinstance(store, FolderStore)
        self._most_draws = max(BATCH_BYTES // draw_bytes(plan), 1)
        self._seed(0)
        shard = plan.observations.select(np.flatnonzero(self.owner == team.rank))
        self.kernel = plan.model.kernel(shard, plan.settings, device, team.size > 1)
        self._types = {name: getattr(torch, np.dtype(f.dtype).name) for name, f in plan.fields.items()}
        self._state = self._initial_state(packed)
        self.kernel.compiled = plan.compiled  # only now: `_advance` is what can fall back

    def run(self, first: int, end: int, stop: StopRequest, report: Callable[[int], None]) -> bool:
        """Go on from ``first`` sweeps to ``end``. Returns False if asked to stop."""
        settings = self.plan.settings
        pending, saved_at = Pending(first), time.perf_counter()
        for sweep in range(first, end):
            try:
                self._state, info = self._advance(self._state, sweep, stop)
            except Exception:
                if self.team.size > 1:
                    raise
                self._keep(pending)  # a NaN among these sweeps would be the true cause
                if not stop.signal:  # Ctrl-C also reaches the compiler, whose death is then no fault
                    raise
                self._save(self._state)
                return False
            kept = settings.draws_after(sweep + 1) > settings.draws_after(sweep)
            pending.add(info, self._record(self._state) if kept else None)
            report(sweep + 1)
            due = self.saves and time.perf_counter() - saved_at >= settings.checkpoint_every
            last = sweep + 1 == end
            stop_signal, save, keep = self.team.largest([stop.signal, due or last, self._is_full(pending)])
            if stop_signal or save or keep:
                self._keep(pending)
                pending = Pending(sweep + 1)
            if stop_signal or save:
                self._save(self._state)
                saved_at = time.perf_counter()
            if stop_signal:
                stop.signal = stop_signal
                return False
        return True

    def _record(self, state: Any) -> dict[str, Tensor]:
        values = self.kernel.record(state)
        return {name: values[name].to(kind) for name, kind in self._types.items()}

    def _is_full(self, pending: Pending) -> bool:
        old = time.perf_counter() - pending.began >= BATCH_SECONDS
        return old or len(pending.traces) >= BATCH_SWEEPS or len(pending.draws) >= self._most_draws

    def _seed(self, stream: int) -> None:
        assert self.plan.settings.seed is not None
        seed_stream(self.device, self.plan.settings.seed, self.team.rank, stream)

    def _initial_state(self, packed: PackedState) -> Any:
        if packed:
            return self.kernel.unpack(
                {name: torch.tensor(value, device=self.device) for name, value in packed.items()}
            )
        return self.kernel.start()

    def _advance(self, state: Any, sweep: int, stop: StopRequest) -> tuple[Any, dict[str, Tensor]]:
        self._seed(sweep + 1)
        try:
            return self.kernel.advance(state, sweep)
        except (torch.OutOfMemoryError, MemoryError) as error:
            raise SamplingError(
                f"Sweep {sweep:,} ran out of memory on {self.device}. Free some and resume the run, "
                "or fit with fewer chains (--chains) or a smaller memory_budget (--memory-budget)."
            ) from error
        except CompileError as error:
            # One shard cannot repeat a sweep: the others have taken part in its exchanges.
            may_repeat = self.team.size == 1 and self.plan.settings.compile == "auto" and not stop.signal
            if not (may_repeat and self.kernel.compiled):
                raise SamplingError(
                    f"The sampler could not be compiled ({first_line(error)}). "
                    "Fit with compile=False (--compile no)."
                ) from error
            give_notice(first_line(error))
            self.kernel.compiled = False
            return self._advance(state, sweep, stop)

    def _keep(self, pending: Pending) -> None:
        if not pending.traces:
            return
        own = pending.fetch()
        traces = own.pop(TRACES)
        parts = self.team.collect(own)

        def check_and_append() -> None:
            assert self.store is not None
            arrays = merge(parts, self.owner, self.plan)
            arrays[TRACES] = traces
            check_numbers(self.plan, pending.first, pending.tags, arrays)
            self.store.append(pending.tags, arrays)

        self.team.lead(check_and_append)

    def _save(self, state: Any) -> None:
        if not self.saves:
            return
        states = self.team.collect(to_host(self.kernel.pack(state)))

        def write() -> None:
            assert isinstance(self.store, FolderStore)
            self.store.checkpoint(states, machine(self.device))

        self.team.lead(write)
