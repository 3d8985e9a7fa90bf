"""The STAP density of a step, written out in two dimensions so that it fuses and never synchronises."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

LOG_TWO_PI = math.log(2 * math.pi)


def _in_squares(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, ...]:
    """An even function on [-pi, pi] as a polynomial in the square, highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 6, [0, math.pi**2])
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_COSINE, _SINE_OVER_ANGLE = _in_squares(np.cos), _in_squares(lambda angle: np.sin(angle) / angle)


def coefficients(values: Tensor, origin: Tensor | None = None) -> Tensor:
    """[..., 9] parameter values -> [10, ...] what `log_density` needs of them.

    Positions given to `log_density` are then measured from ``origin`` [..., 2]. With an origin
    near the positions, the coefficients can be rounded to float32 without losing short steps.
    """
    mu_x, mu_y, eta_x, eta_y, xx, xy, yy, tau, rho = values.unbind(-1)
    if origin is not None:
        mu_x, mu_y = mu_x - origin[..., 0], mu_y - origin[..., 1]
    pull = (1 - rho) * tau
    slope = xy / xx
    rest = yy - slope * xy
    constant = -0.5 * torch.log(xx * rest) - LOG_TWO_PI
    parts = (
        pull * mu_x,
        pull * mu_y,
        pull,
        rho * eta_x,
        rho * eta_y,
        rho,
        slope,
        -0.5 / xx,
        -0.5 / rest,
        constant,
    )
    return torch.stack(torch.broadcast_tensors(*parts))


def log_density(steps: Sequence[Tensor] | Tensor, terms: Sequence[Tensor] | Tensor) -> Tensor:
    """The log-density of steps under states; all entries broadcast against each other.

    ``steps`` has seven entries: the displacement (x, y), the position at which it starts (x, y),
    and the bearing before it with its cosine and sine. ``terms`` comes from `coefficients`.
    """
    dx, dy, x, y, bearing, cos, sin = steps
    target_x, target_y, pull, ahead, aside, rho, slope, first, second, constant = terms
    # Once the first difference has the full shape, the rest can work in place.
    dx, dy, *_ = torch.broadcast_tensors(dx, dy, x, y, bearing, constant)
    east = (dx - target_x).addcmul_(pull, x).addcmul_(ahead, cos, value=-1).addcmul_(aside, sin)
    north = (dy - target_y).addcmul_(pull, y).addcmul_(ahead, sin, value=-1).addcmul_(aside, cos, value=-1)
    turn_cos, turn_sin = _cos_sin(rho * bearing)
    along = (turn_cos * east).addcmul_(turn_sin, north)
    across = (turn_cos * north).addcmul_(turn_sin, east, value=-1).addcmul_(slope, along, value=-1)
    return along.square().mul_(first).addcmul_(second, across.square_()).add_(constant)


def _cos_sin(angle: Tensor) -> tuple[Tensor, Tensor]:
    """For angles in [-pi, pi]. In a fused float32 loop, polynomials are as accurate and far cheaper."""
    if not (torch.compiler.is_compiling() and angle.dtype == torch.float32):
        return angle.cos(), angle.sin()
    square = angle * angle
    cos, sine_over_angle = square * _COSINE[0], square * _SINE_OVER_ANGLE[0]
    for first, second in zip(_COSINE[1:-1], _SINE_OVER_ANGLE[1:-1], strict=True):
        cos, sine_over_angle = (cos + first) * square, (sine_over_angle + second) * square
    return cos + _COSINE[-1], (sine_over_angle + _SINE_OVER_ANGLE[-1]) * angle
