"""The sampler as the fit loop sees it."""

import torch
from torch import Tensor

from torchstap._gibbs.layout import block_length
from torchstap._gibbs.shards import Shards
from torchstap._hdp import snapshots
from torchstap._hdp.batch import Batch
from torchstap._hdp.conditionals.paths import sort_steps
from torchstap._hdp.likelihood import Likelihood
from torchstap._hdp.spec import Spec
from torchstap._hdp.sweep import Swept, finish_sweep, sweep
from torchstap._hdp.traces import trace
from torchstap._hdp.turns import FOR_SMALL_STUDIES, LONG_TRACK, SMALL_STUDY, Turn, moves_of
from torchstap._hdp.warmup.search import SEARCH_UNTIL, search, searches, settle
from torchstap._hdp.warmup.start import first_state, first_steps
from torchstap._model.observations import Observations


class Sampler:
    """All chains of one fit. It draws from torch's global random state and reads nothing back to the host."""

    def __init__(
        self,
        observations: Observations,
        model: Spec,
        *,
        chains: int,
        warmup: int,
        device: torch.device,
        compile: bool = False,
        slices: bool = False,
        shards: Shards | None = None,
        memory_budget: int | None = None,
    ) -> None:
        sizes = [observations.steps, observations.animals]
        if shards is not None and shards.distributed:  # all shards must make the same moves
            sizes = shards.total(torch.tensor(sizes, device=device)).tolist()
        steps, animals = sizes
        self._long_tracks = steps > LONG_TRACK * animals
        self.batch = Batch(
            observations,
            model,
            chains,
            device,
            slices=slices,
            shards=shards,
            memory_budget=memory_budget,
            block=block_length(observations, self._long_tracks),
        )
        self.warmup, self.compiled, self.moves = warmup, compile, moves_of(model)
        self._small = not self._long_tracks and steps <= SMALL_STUDY
        if not self._small:
            self.moves -= FOR_SMALL_STUDIES
        if not len(observations.missing):
            self.moves -= {"refill"}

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
        # The search has path updates of its own, and visitors would crowd the slots that it needs.
        if number < SEARCH_UNTIL * self.warmup:
            turn = Turn.of(number, self.moves - FOR_SMALL_STUDIES - {"visitors"})
        else:
            small = self._small and self.batch.model.factors > 1
            turn = Turn.of(
                number, self.moves, sparse=self._long_tracks and number >= self.warmup, small=small
            )
        if searches(number, self.warmup):
            state = search(self.batch, swept.state, number, self.warmup)
            swept, outcomes = finish_sweep(self.batch, state, turn, {})
        else:
            swept, outcomes = sweep(self.batch, swept.state, swept.order, turn)
        return swept, trace(self.batch, swept, outcomes)

    def record(self, swept: Swept) -> dict[str, Tensor]:
        return snapshots.record(self.batch, swept)

    def pack(self, swept: Swept) -> dict[str, Tensor]:
        return snapshots.pack(self.batch, swept)

    @torch.inference_mode()
    def unpack(self, packed: dict[str, Tensor]) -> Swept:
        return snapshots.unpack(self.batch, packed)
