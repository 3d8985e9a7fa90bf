"""The likelihood of a long sequence as one product of matrices, in a logarithmic number of rounds."""

import torch
from torch import Tensor


def multiply_out(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The product of [batch, position, state, state] non-negative matrices, in order.

    Returns it over its sum, and [batch] the log of that sum in float64. Nothing is read back to the host.
    """
    log_scale = torch.zeros(len(matrices), dtype=torch.float64, device=matrices.device)
    while True:
        totals = matrices.sum((-2, -1), keepdim=True)
        matrices, log_scale = matrices / totals, log_scale + totals.log().sum((1, 2, 3), dtype=torch.float64)
        paired = matrices.shape[1] // 2 * 2
        if not paired:
            return matrices[:, 0], log_scale
        matrices = torch.cat([matrices[:, 0:paired:2] @ matrices[:, 1:paired:2], matrices[:, paired:]], 1)
