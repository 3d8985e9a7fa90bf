"""Counting what a piece of torch code asks of its device."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
needs_fake_gammas = pytest.mark.skipif(
    not torch._C._dispatch_has_kernel_for_dispatch_key("aten::_standard_gamma", "Meta"),
    reason="this torch draws no gammas on fake tensors",
)
# These wait for the device, or copy to it from the host. Either would break a CUDA graph.
_TO_HOST = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.bincount,
    aten.masked_select,
    aten._unique2,
    aten.equal,
}
_TO_HOST |= {
    aten.item,
    aten.is_nonzero,
    aten.normal,
    aten.multinomial,
    aten._linalg_check_errors,
}


class Counter(TorchDispatchMode):
    """Operations that are not views, reads back to the host, and the shapes of all results."""

    def __init__(self):
        super().__init__()
        self.operations, self.reads, self.shapes = 0, [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, packet = kwargs or {}, func.overloadpacket
        result = func(*args, **kwargs)
        self.operations += not func.is_view
        masked = packet in (aten.index, aten.index_put_) and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        unsized = packet is aten.repeat_interleave and kwargs.get("output_size") is None
        if packet in _TO_HOST or masked or unsized or (packet is aten.lift_fresh and result.ndim):
            self.reads.append(str(func))
        self.shapes.append((func, getattr(result, "shape", None)))
        return result
