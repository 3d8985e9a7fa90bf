"""The exact, batched sampler. docs/sampler.md explains it; docs/architecture.md names its axes."""

from torchstap._sampler.allocator import reusing_memory
from torchstap._sampler.memory import working_bytes
from torchstap._sampler.sampler import Sampler
from torchstap._sampler.shards import Shards

__all__ = ["Sampler", "Shards", "reusing_memory", "working_bytes"]
