"""The five parameters of a state. They lie side by side on one axis, so that one operation serves all."""

import torch
from torch import Tensor

from torchstap._model.law import Array, Law

# Where each lies. Sigma's numbers are its entries xx, xy and yy.
MU, ETA, SIGMA, TAU, RHO = slice(0, 2), slice(2, 4), slice(4, 7), 7, 8
VARIANCES = slice(SIGMA.start, SIGMA.stop, 2)
COLUMNS = {"mu": MU, "eta": ETA, "sigma": SIGMA, "tau": slice(TAU, TAU + 1), "rho": slice(RHO, RHO + 1)}
PARAMETERS = tuple(COLUMNS)
COLUMN_PARAMETER = tuple(n for n, own in enumerate(COLUMNS.values()) for _ in range(own.start, own.stop))
VALUES = len(COLUMN_PARAMETER)


def law_of(values: Array) -> Law:
    """Of states [..., value]."""
    return Law.of_stap(
        values[..., MU], values[..., ETA], values[..., SIGMA], values[..., TAU], values[..., RHO]
    )


def with_parameter(values: Tensor, parameter: str, value: Tensor) -> Tensor:
    """A copy of [..., value] values with one parameter replaced."""
    own = COLUMNS[parameter]
    return torch.cat(
        [values[..., : own.start], value.expand_as(values[..., own]), values[..., own.stop :]], -1
    )
