"""One source for the eager and the compiled path."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import torch

# Indices and shapes are right by construction, and the eager path checks them. Fused multiply-adds are
# off by default on a CPU.
_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,
    "size_asserts": False,
    "cpp.enable_floating_point_contract_flag": "fast",
}


@dataclass
class Fuser:
    """Hands back a function as it is, or compiled for this fit's shapes.

    Such functions draw no random numbers, so both paths follow the same random stream.
    """

    compiled: bool = False
    _cache: dict[Callable[..., Any], Callable[..., Any]] = field(default_factory=dict)

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if not self.compiled:
            return function
        if function not in self._cache:
            # torch counts recompiles per code object and gives up after eight. A copy per fit lets
            # one script fit any number of data sets.
            code, scope = function.__code__.replace(), function.__globals__
            copy = FunctionType(code, scope, function.__name__, function.__defaults__, function.__closure__)
            self._cache[function] = torch.compile(copy, fullgraph=True, dynamic=False, options=_OPTIONS)
        return self._cache[function]
