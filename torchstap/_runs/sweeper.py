"""One process's kernel with its random streams: what `fit` and a script's own loop have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstap._base.errors import SamplingError
from torchstap._base.memory import needing_memory
from torchstap._runs.health import check_numbers
from torchstap._runs.machine.compiling import CompileError, first_line, give_notice
from torchstap._runs.machine.devices import seed_stream
from torchstap._runs.machine.sharding import merge
from torchstap._runs.machine.signals import StopRequest
from torchstap._runs.machine.team import Team
from torchstap._runs.machine.transfer import Pending, to_host
from torchstap._runs.plan import Plan
from torchstap._runs.share import Share
from torchstap._runs.storage.checkpoints import PackedState
from torchstap._runs.storage.series import TRACES

LESS_MEMORY = "fewer chains (--chains) or a smaller memory_budget (--memory-budget)"


class Sweeper:
    """All of it is to be called within `held_settings`."""

    def __init__(
        self, share: Share, team: Team, device: torch.device, compiled: bool, stop: StopRequest
    ) -> None:
        self.share, self.team, self.device, self.stop, self._compiled = share, team, device, stop, compiled
        self.kernel = share.model.kernel(share.observations, share.settings, device, team.group_on(device))
        self._types = {name: getattr(torch, np.dtype(kind).name) for name, kind in share.types.items()}

    def seed(self, seed: int, stream: int) -> None:
        seed_stream(self.device, seed, self.team.rank, stream)

    def start(self, seed: int, packed: Mapping[str, Any]) -> Any:
        """From a packed state, if there is one."""
        self.seed(seed, 0)
        self.kernel.compiled = False  # `advance` is what can fall back
        if not packed:
            return self.kernel.start()
        return self.kernel.unpack(
            {name: torch.asarray(value, device=self.device, copy=True) for name, value in packed.items()}
        )

    def advance(self, state: Any, seed: int, sweep: int) -> tuple[Any, dict[str, Tensor]]:
        number = self.share.settings.earlier_sweeps + sweep
        self.seed(seed, number + 1)
        self.kernel.compiled = self._compiled
        no_room = (
            f"Sweep {sweep:,} ran out of memory on {self.device}. Free some and resume the run, or fit with "
        )
        try:
            with needing_memory(f"{no_room}{LESS_MEMORY}.", SamplingError):
                return self.kernel.advance(state, number)
        except CompileError as error:
            # One shard cannot repeat a sweep: the others have taken part in its exchanges.
            may_repeat = (
                self.team.size == 1 and self.share.settings.compile == "auto" and not self.stop.reason
            )
            if not (may_repeat and self._compiled):
                raise SamplingError(
                    f"The sampler could not be compiled ({first_line(error)}). "
                    "Fit with compile=False (--compile no)."
                ) from error
            give_notice(first_line(error))
            self._compiled = False
            return self.advance(state, seed, sweep)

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
