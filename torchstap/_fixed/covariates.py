"""The covariates of switching, as the sampler holds them.

The axis *covariate* has the intercept and then the design's. Those that are constant within each animal only
shift its intercept. So an animal has *own* coefficients, for the intercept and the covariates that change,
and only those need a pass over the steps. The first few of both are *varying*: they differ between animals.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstap._fixed.spec import ODDS_MEAN, ODDS_SD, SLOPE_SD
from torchstap._gibbs.steps import at_steps
from torchstap._model.inputs.designing import SAME
from torchstap._model.observations import Observations


@dataclass(frozen=True)
class Pairs:
    """The entries of a symmetric matrix, from its first row on."""

    first: Tensor  # [pair]
    second: Tensor  # [pair]
    square: Tensor  # [size, size] the pair at each entry

    @classmethod
    def of(cls, size: int, device: torch.device) -> "Pairs":
        (first, second), square = np.triu_indices(size), np.empty((size, size), np.int64)
        square[first, second] = square[second, first] = np.arange(len(first))
        return cls(*(torch.as_tensor(array, device=device) for array in (first, second, square)))


@dataclass(frozen=True)
class Covariates:
    varying: int
    prior_mean: Tensor  # [covariate]
    prior_precision: Tensor  # [covariate]
    to_own: Tensor  # [animal, own, covariate] from the typical animal's coefficients
    at_step: Tensor  # [own, step] float32
    pairs: Pairs  # of those
    columns: list[Tensor]  # per chunk, [tile, own, n]; none if no covariate changes
    products: list[Tensor]  # per chunk, [tile, n, pair]; 0 unless a switch could lead into the step

    @classmethod
    def of(cls, observations: Observations, step_at: Tensor, padding: Tensor) -> "Covariates":
        """For tiles with the steps ``step_at`` [chunk, tile, n], some of which are only ``padding``."""
        values, varying, device = (
            observations.recorded.covariates,
            observations.inputs.design.varying,
            step_at.device,
        )
        by_animal, slopes = pd.DataFrame(values).groupby(observations.step_animal), values.shape[1]
        changes = (by_animal.max() - by_animal.min()).to_numpy().max(0) > SAME
        changing = np.flatnonzero(changes | (np.arange(slopes) < varying))
        to_own = np.tile(np.eye(1 + slopes)[[0, *changing + 1]], (observations.animals, 1, 1))
        to_own[:, 0, 1:] = np.where(to_own[0].any(0)[1:], 0, by_animal.first().to_numpy())
        own = np.ascontiguousarray(np.insert(values[:, changing].T, 0, 1, axis=0))
        at_step, pairs = torch.as_tensor(own, device=device), Pairs.of(len(own), device)
        columns = [at_steps(at_step, step).transpose(0, 1).contiguous() for step in step_at if len(changing)]
        counted = ~(padding | torch.as_tensor(observations.starts_segment, device=device)[step_at])
        products = [
            (x.index_select(1, pairs.first) * x.index_select(1, pairs.second) * mask[:, None]).mT
            for x, mask in zip(columns, counted, strict=False)
        ]
        prior = np.array([[ODDS_MEAN, ODDS_SD**-2]] + [[0, SLOPE_SD**-2]] * slopes)
        mean, precision = torch.as_tensor(prior, device=device).T
        return cls(
            1 + varying,
            mean,
            precision,
            torch.as_tensor(to_own, device=device),
            at_step,
            pairs,
            columns,
            products,
        )

    @property
    def changing(self) -> bool:
        return bool(self.columns)
