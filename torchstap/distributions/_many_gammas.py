"""A Gamma distribution for a draw per step."""

import pyro.distributions as dist
import torch
from torch import Tensor

_FEW = 2_000  # draws, for which torch's own sampler is the faster
_SPARE_SHARE, _SPARE = 0.03, 100


class ManyGammas(dist.Gamma):
    """For concentrations of 2 or more. On a CPU, where torch draws one at a time, it is faster.

    Every draw gets one try of Marsaglia and Tsang's method, and all are made at once. Under 2% of those fail,
    and get torch's own draws. There is room for 3% and a hundred, which runs out with a chance below 1e-35.
    """

    def sample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        if self.rate.device.type != "cpu" or shape.numel() < _FEW:
            return super().sample(sample_shape)
        concentration = self.concentration.expand(shape).flatten()
        base = concentration - 1 / 3
        normal = torch.randn_like(base)
        cube = (9 * base).rsqrt_().mul_(normal).add_(1).pow_(3)
        limit = cube.log().add_(1).sub_(cube).mul_(base).addcmul_(normal, normal, value=0.5)
        failed = torch.rand_like(base).log_().lt(limit).logical_not_()  # so does a negative cube, by its NaN
        room = int(_SPARE_SHARE * len(base)) + _SPARE
        # Spare room goes to one place past the end.
        where = torch.nonzero_static(failed, size=room, fill_value=len(base))[:, 0]
        again = concentration.index_select(0, where.clamp(max=len(base) - 1))
        draws = torch.cat([cube.mul_(base), base[:1]])
        draws.index_copy_(0, where, dist.Gamma(again, again.new_ones(()), validate_args=False).sample())
        return draws[:-1].view(shape).div_(self.rate)
