"""What a move reports."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Outcome:
    """Which proposals of a move were made and which accepted. Chains are the first axis."""

    accepted: Tensor  # bool
    proposed: Tensor  # bool

    @classmethod
    def of(cls, accepted: Tensor, proposed: Tensor | None = None) -> "Outcome":
        return cls(accepted, torch.ones_like(accepted) if proposed is None else proposed)

    def counts(self) -> Tensor:
        """[2, chain] accepted and proposed."""
        both = torch.stack([self.accepted & self.proposed, self.proposed])
        return both.flatten(2).sum(2, dtype=torch.float64)
