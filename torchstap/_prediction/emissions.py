"""The density of any steps under any states, where fixes may be missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstap._hmm.chains import Chains, Layout
from torchstap._model.density import coefficients, log_density
from torchstap._model.observations import Observations
from torchstap._posterior.values import observed_bearings

_BEARINGS = 64  # over which an unknown bearing is averaged
_COMPONENT_CELLS = 2**20

Emission = Callable[[slice, slice], Tensor]


@dataclass(frozen=True)
class Steps:
    """Steps in standardised units. NaN marks what was not observed."""

    layout: Layout
    start: np.ndarray  # [step, 2]
    displacement: np.ndarray  # [step, 2]
    bearing: np.ndarray  # [step] of the step before

    @classmethod
    def of(cls, observations: Observations) -> "Steps":
        return cls(
            Layout(observations.segment_points - 1, observations.segment_animal),
            observations.fixes[observations.step_point],
            observations.displacements,
            observed_bearings(observations),
        )

    @property
    def whole(self) -> np.ndarray:
        """[step] whether both its ends and the bearing before it were observed."""
        return ~np.isnan(self.displacement[:, 0] + self.bearing)

    def emission(self, values: np.ndarray, device: torch.device) -> Emission:
        """Under each animal's own states, ``values`` [draw, animal, state, 9]."""
        terms = coefficients(torch.as_tensor(values, device=device))
        animal = torch.as_tensor(self.layout.step_group, device=device)
        return lambda draws, steps: self._log_density(steps, terms[:, draws][:, :, animal[steps]])

    def mixed_emission(self, values: np.ndarray, weights: np.ndarray, device: torch.device) -> Emission:
        """Under mixtures, ``weights`` [draw, state, mixture], of the states ``values`` [draw, state, 9]."""
        terms = coefficients(torch.as_tensor(values, device=device))[:, :, None]
        mixing = torch.as_tensor(weights, device=device)

        def emission(draws: slice, steps: slice) -> Tensor:
            own, parts = terms[:, draws], []
            size = max(1, _COMPONENT_CELLS // own[0].numel())
            for first in range(steps.start, steps.stop, size):
                stop = min(first + size, steps.stop)
                density = self._log_density(slice(first, stop), own.expand(-1, -1, stop - first, -1))
                peak = density.amax(-1, keepdim=True)
                parts.append(((density - peak).exp() @ mixing[draws]).log() + peak)
            return torch.cat(parts, 1)

        return emission

    def chains(
        self, chain: tuple[np.ndarray, np.ndarray], device: torch.device, *emissions: Emission
    ) -> Chains:
        """The hidden chain (initial, transition) over the states of ``emissions``, one after the other."""
        initial, transition = (torch.as_tensor(part, device=device) for part in chain)
        return Chains(
            self.layout, initial, transition, lambda *at: torch.cat([e(*at) for e in emissions], -1)
        )

    def _log_density(self, steps: slice, terms: Tensor) -> Tensor:
        """[draw, step, state] from ``terms`` [10, draw, step, state].

        A step with a missing end says nothing. Where only the bearing is unknown, all are equally likely.
        """
        seen = np.vstack([self.displacement[steps].T, self.start[steps].T, self.bearing[steps]])
        *place, bearing = torch.as_tensor(seen, device=terms.device)[..., None]
        density = log_density((*place, bearing, bearing.cos(), bearing.sin()), terms)
        density[:, place[0][:, 0].isnan()] = 0
        angle = (torch.arange(_BEARINGS).to(terms) + 0.5) * (2 * math.pi / _BEARINGS) - math.pi
        unknown = torch.as_tensor(np.flatnonzero(np.isnan(seen[4]) & ~np.isnan(seen[0])), device=terms.device)
        for some in unknown.split(max(1, _COMPONENT_CELLS // (_BEARINGS * terms[0, :, 0].numel()))):
            around = (*(part[some, None] for part in place), angle, angle.cos(), angle.sin())
            density[:, some] = log_density(around, terms[:, :, some, :, None]).logsumexp(-1) - math.log(
                _BEARINGS
            )
        return density
