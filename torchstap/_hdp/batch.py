"""Everything about a fit that does not change from sweep to sweep."""

import torch
from torch import Tensor

from torchstap._gibbs.compiling import Kernels
from torchstap._gibbs.layout import BLOCK, Blocks, Gaps
from torchstap._gibbs.shards import Shards
from torchstap._hdp.memory import chunk_steps
from torchstap._hdp.moments import MomentPlan
from torchstap._hdp.parameters import COLUMNS
from torchstap._hdp.spec import Spec
from torchstap._model.observations import Observations


class Batch:
    """The model, the padded layout of the data, and constants that already live on the device."""

    def __init__(
        self,
        observations: Observations,
        model: Spec,
        chains: int,
        device: torch.device,
        *,
        slices: bool = False,
        shards: Shards | None = None,
        memory_budget: int | None = None,
        block: int = BLOCK,
    ) -> None:
        self.observations, self.model, self.chains, self.device = observations, model, chains, device
        self.slices, self.kernel = slices, Kernels()
        self.all_shards = shards or Shards()
        self.shards = self.all_shards if model.pooled else Shards()  # those that share this one's atoms
        self.animals, self.steps = observations.animals, observations.steps
        self.pools = 1 if model.pooled else self.animals
        # No animal has more states than steps. Shards must agree, so they keep the full table.
        self.slots = (
            model.max_states
            if self.all_shards.distributed
            else min(model.max_states, int(observations.animal_steps.max()))
        )

        budget = chunk_steps(model, chains, memory_budget, device)
        self.blocks = Blocks.of(observations, block, budget, device)
        self.gaps = Gaps.of(observations, device)
        self.moments = MomentPlan.of(self.steps, self.animals * self.slots, budget, device)

        self.step_animal = torch.as_tensor(observations.step_animal, device=device)  # [step]
        self.starts_segment = torch.as_tensor(observations.starts_segment, device=device)  # [step]
        self.last_step = torch.as_tensor(observations.animal_steps.cumsum() - 1, device=device)  # [animal]
        self.slot_numbers = torch.arange(self.slots, device=device)
        self.same_slot = torch.eye(self.slots, dtype=torch.bool, device=device)
        self.other_slot = ~self.same_slot
        chain = torch.arange(chains, device=device)[:, None]
        # A radix sort takes a pass per byte.
        narrow = torch.int16 if chains * self.animals * self.slots < 2**15 else torch.int32
        # [chain, step] and [chain, 1]: the number of the animal's first slot, and of the chain's first step.
        self.first_slot = ((self.step_animal + chain * self.animals) * self.slots).to(narrow)
        self.first_step = chain * self.steps
        pools = torch.arange(chains * self.pools, device=device).view(chains, self.pools, 1)
        self._first_atom = (pools * model.atoms).expand(chains, self.animals, 1)
        owners = [self.factor(name) for name, part in COLUMNS.items() for _ in range(part.start, part.stop)]
        self.column_factor = torch.tensor(owners, device=device)  # [9] the factor that picks each value
        # [factor] with which a state's labels are the digits of one number, if that fits.
        fits = model.atoms**model.factors < 2**63
        self.place_values = model.atoms ** torch.arange(model.factors, device=device) if fits else None

    def factor(self, parameter: str) -> int:
        """Which of a state's labels picks this parameter."""
        return list(COLUMNS).index(parameter) % self.model.factors

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, device=self.device)

    def by_pool(self, per_slot: Tensor) -> Tensor:
        """[chain, animal, slot, ...] -> [chain, pool, the pool's slots, ...]"""
        return per_slot.reshape(self.chains, self.pools, -1, *per_slot.shape[3:])

    def by_animal(self, per_member: Tensor) -> Tensor:
        """The inverse of `by_pool`."""
        return per_member.reshape(self.chains, self.animals, self.slots, *per_member.shape[3:])

    def sum_by_atom(self, per_slot: Tensor, label: Tensor) -> Tensor:
        """[chain, animal, slot, column] summed into [chain, pool, atom, column], over all shards."""
        sums = per_slot.new_zeros(self.chains * self.pools * self.model.atoms, per_slot.shape[-1])
        sums.index_add_(0, (label + self._first_atom).flatten(), per_slot.flatten(0, 2))
        return self.shards.total(sums.view(self.chains, self.pools, self.model.atoms, -1))

    def look_up(self, per_atom: Tensor, label: Tensor) -> Tensor:
        """[chain, pool, atom, ...] at labels [chain, animal, n] -> [chain, animal, n, ...]"""
        return per_atom.flatten(0, 2)[label + self._first_atom]
