"""One process's kernel with its random streams: what `fit` and a script's own loop have in common."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap._base.errors import SamplingError
from torchstap._base.memory import needing_memory
from torchstap._runs.health import check_numbers
from torchstap._runs.machine.devices import seed_stream
from torchstap._runs.machine.graphs import Replayer, recorder_for
from torchstap._runs.machine.sharding import merge
from torchstap._runs.machine.team import Team
from torchstap._runs.machine.transfer import Pending, to_host
from torchstap._runs.plan import Plan
from torchstap._runs.share import Share
from torchstap._runs.storage.checkpoints import PackedState
from torchstap._runs.storage.series import TRACES

LESS_MEMORY = "fewer chains (--chains) or a smaller memory_budget (--memory-budget)"


class Sweeper:
    """All of it is to be called within `held_settings`."""

    def __init__(self, share: Share, team: Team, device: torch.device, compiled: bool) -> None:
        self.share, self.team, self.device = share, team, device
        self.kernel = share.model.kernel(share.observations, share.settings, device, team.group_on(device))
        self.kernel.compiled = compiled
        self.replayer = Replayer(self.kernel, recorder_for(device, team.size))
        self._types = {name: getattr(torch, np.dtype(kind).name) for name, kind in share.types.items()}

    def seed(self, seed: int, stream: int) -> None:
        seed_stream(self.device, seed, self.team.rank, stream)

    def start(self, seed: int, packed: Mapping[str, Any]) -> Any:
        """From a packed state, if there is one."""
        self.seed(seed, 0)
        if not packed:
            return self.kernel.start()
        return self.kernel.unpack(
            {name: torch.asarray(value, device=self.device, copy=True) for name, value in packed.items()}
        )

    def advance(self, state: Any, seed: int, sweep: int) -> tuple[Any, dict[str, Tensor]]:
        number = self.share.settings.earlier_sweeps + sweep
        no_room = (
            f"Sweep {sweep:,} ran out of memory on {self.device}. Free some and resume the run, or fit with "
        )
        with needing_memory(f"{no_room}{LESS_MEMORY}.", SamplingError):
            return self.replayer.advance(state, number, partial(self.seed, seed, number + 1))

    def record(self, state: Any) -> dict[str, Tensor]:
        values = self.kernel.record(state)
        return {name: values[name].to(kind) for name, kind in self._types.items()}

    def gather(self, pending: Pending, plan: Plan | None) -> dict[str, np.ndarray] | None:
        """For the leader, who has the plan: all processes' draws, and the traces, once they are checked."""
        own = pending.fetch()
        traces = own.pop(TRACES)
        parts = self.team.collect(own)

        def merged() -> dict[str, np.ndarray]:
            assert plan is not None
            arrays = merge(parts, plan.owner, plan) | {TRACES: traces}
            check_numbers(plan, pending, arrays)
            return arrays

        return self.team.lead(merged)

    def gather_states(self, state: Any) -> Sequence[PackedState]:
        """For the leader, each process's."""
        return self.team.collect(to_host(self.kernel.pack(state)))
