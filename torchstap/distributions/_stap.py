"""The STAP distribution of an animal's next fix."""

from collections.abc import Sequence

from pyro.distributions import constraints
from torch import Tensor

from torchstap._model.law import LOG_TWO_PI, Law
from torchstap.distributions._next_fix import NextFix


class STAP(NextFix):
    """Where an animal at ``position`` goes next, when its last step had the direction ``bearing``.

    With R(a) the rotation by the angle a, the next fix is normal with

        mean        position + (1 - rho) tau (mu - position) + rho R(bearing) eta
        covariance  R(rho bearing) sigma R(rho bearing)'

    so ``rho = 0`` is a walk drawn towards a place and ``rho = 1`` a correlated random walk. The leading
    axes of all arguments broadcast to the batch shape; the event shape is ``(2,)``. Samples are
    reparameterised, and ``log_prob`` is differentiable in every argument. It is NaN where a fix or the
    bearing is NaN; mask those places, and the gradients stay finite.

    :param position: ``[..., 2]`` the present fix.
    :param bearing: ``[...]`` radians anticlockwise from the x axis, wrapped into [-pi, pi).
    :param mu: ``[..., 2]`` the attractor.
    :param eta: ``[..., 2]`` the expected step at ``rho = 1``, ahead and to the left.
    :param sigma: ``[..., 2, 2]`` the covariance before it is turned.
    :param tau: ``[...]`` the share of the way to ``mu`` that a step covers at ``rho = 0``, from 0 to 1.
    :param rho: ``[...]`` the weight of the bearing against the attractor, from 0 to 1.
    """

    arg_constraints = {  # noqa: RUF012
        "position": constraints.real_vector,
        "bearing": constraints.real,
        "mu": constraints.real_vector,
        "eta": constraints.real_vector,
        "sigma": constraints.positive_definite,
        "tau": constraints.unit_interval,
        "rho": constraints.unit_interval,
    }
    mu: Tensor
    eta: Tensor
    tau: Tensor
    rho: Tensor

    def __init__(
        self,
        position: Tensor | Sequence[float],
        bearing: Tensor | float,
        mu: Tensor | Sequence[float],
        eta: Tensor | Sequence[float],
        sigma: Tensor | Sequence[Sequence[float]],
        tau: Tensor | float,
        rho: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(position, bearing, mu, eta, sigma, tau, rho, validate_args=validate_args)

    def entropy(self) -> Tensor:
        return 1 + LOG_TWO_PI + self._law().log_determinant / 2

    def _law(self) -> Law:
        return Law.of_stap(self.mu, self.eta, self._entries(), self.tau, self.rho)
