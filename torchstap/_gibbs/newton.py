"""A Metropolis step whose proposal comes from a Newton step and its curvature."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchstap._gibbs.choices import accepts
from torchstap._gibbs.shards import Shards

# At values [..., n]: the log-density [...], its gradient [..., n], and a positive curvature [..., n, n].
Target = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]

_LONGEST = 1.5  # of a Newton step along any axis; the values are logarithms or standard scores
_UNDAMPED = 0.75  # the share of the proposals


def newton_move(value: Tensor, target: Target, shards: Shards, climb: bool = False) -> tuple[Tensor, Tensor]:
    """New values, and [...] which were accepted. All ``shards`` must see one target, and get one result.

    With the damping h, the proposal goes h of the Newton step and has h (2 - h) of the inverse curvature as
    its covariance, so a normal target accepts it whatever h is. h is drawn without a look at the value.

    Far from the mode the way back is so unlikely that little is accepted. With ``climb`` every step uphill
    is, which does not keep the target.
    """
    damping = ((_UNDAMPED - torch.rand_like(value[..., :1])).clamp(max=0) * 24).exp()
    width = (damping * (2 - damping)).sqrt()

    def proposal_at(point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        height, gradient, curvature = target(point)
        root = cholesky_ex(curvature).L
        step = solve_triangular(root.mT, solve_triangular(root, gradient[..., None], upper=False), upper=True)
        step = step[..., 0] * (damping / (step.abs().amax(-2) / _LONGEST).clamp(min=1))
        return height, step, root, root.diagonal(0, -2, -1).log().sum(-1)

    noise = torch.randn_like(value)
    height, step, root, log_root = proposal_at(value)
    change = shards.agree(step + width * solve_triangular(root.mT, noise[..., None], upper=True)[..., 0])
    new_height, step, root, new_log_root = proposal_at(value + change)
    back = ((change + step)[..., None] * root).sum(-2) / width
    gain = new_height - height
    accepted = accepts(gain + new_log_root - log_root + (noise.square() - back.square()).sum(-1) / 2)
    # The first shard's noise and damping made the change, so only its decision is right.
    accepted = shards.agree(accepted | (gain > 0) if climb else accepted)
    return torch.where(accepted[..., None], value + change, value), accepted
