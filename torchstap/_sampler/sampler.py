"""The sampler as the fit loop sees it."""

import torch
from torch import Tensor

from torchstap._model.observations import Observations
from torchstap._model.spec import Model
from torchstap._sampler import snapshots
from torchstap._sampler.batch import Batch
from torchstap._sampler.likelihood import Likelihood
from torchstap._sampler.paths import sort_steps
from torchstap._sampler.search import first_state, first_steps, search, searches, settle
from torchstap._sampler.shards import Shards
from torchstap._sampler.sweep import CYCLE, LONG_TRACK, OPTIONAL_MOVES, RESTING_MOVES, Swept, sweep
from torchstap._sampler.traces import trace


class Sampler:
    """All chains of one fit. It draws from torch's global random state and reads nothing back to the host."""

    def __init__(
        self,
        observations: Observations,
        model: Model,
        *,
        chains: int,
        warmup: int,
        device: torch.device,
        compile: bool = False,
        slices: bool = False,
        shards: Shards | None = None,
        memory_budget: int | None = None,
    ) -> None:
        self.batch = Batch(
            observations, model, chains, device, slices=slices, shards=shards, memory_budget=memory_budget
        )
        self.warmup, self.compiled, self.moves = warmup, compile, OPTIONAL_MOVES
        excess = observations.steps - LONG_TRACK * observations.animals
        if self.batch.all_shards.distributed:  # all shards must make the same moves
            excess = int(self.batch.all_shards.total(torch.tensor([excess], device=device)))
        self._resting = RESTING_MOVES if excess > 0 else frozenset()

    @property
    def compiled(self) -> bool:
        return self.batch.kernel.compiled

    @compiled.setter
    def compiled(self, value: bool) -> None:
        self.batch.kernel.compiled = value

    @torch.inference_mode()
    def start(self, steps: Tensor | None = None) -> Swept:
        """``steps`` gives each chain data of its own in the shape of the observations, for calibration."""
        state = settle(
            self.batch, first_state(self.batch, first_steps(self.batch) if steps is None else steps)
        )
        order = sort_steps(self.batch, state.path)
        return Swept(state, order, Likelihood.of(self.batch, state, order).log_likelihood.sum(-1))

    @torch.inference_mode()
    def advance(self, swept: Swept, number: int) -> tuple[Swept, dict[str, Tensor]]:
        """Make sweep ``number`` (from 0), and return its traces too."""
        state, order = swept.state, swept.order
        if searches(number, self.warmup):
            state = search(self.batch, state, number, self.warmup)
            order = sort_steps(self.batch, state.path)
        rests = number >= self.warmup and number % CYCLE >= CYCLE // 2
        moves = self.moves - self._resting if rests else self.moves
        swept, outcomes = sweep(self.batch, state, order, number, moves)
        return swept, trace(self.batch, swept, outcomes)

    def record(self, swept: Swept) -> dict[str, Tensor]:
        return snapshots.record(self.batch, swept)

    def pack(self, swept: Swept) -> dict[str, Tensor]:
        return snapshots.pack(self.batch, swept)

    @torch.inference_mode()
    def unpack(self, packed: dict[str, Tensor]) -> Swept:
        return snapshots.unpack(self.batch, packed)
