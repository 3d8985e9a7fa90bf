"""Everything around the sampler: the loop, the run folder, TensorBoard and sharding."""

from torchstap._runs.record import RunRecord
from torchstap._runs.settings import Settings

__all__ = ["RunRecord", "Settings"]
