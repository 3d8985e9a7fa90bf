"""The model with a fixed number of states, as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch

from torchstap._base.errors import InputError
from torchstap._fixed.batch import BLOCK, chunk_bytes_per_step
from torchstap._fixed.draws import FixedDraws
from torchstap._fixed.kernel import Sampler
from torchstap._fixed.posterior.meaning import FixedPosterior
from torchstap._fixed.spec import SIGMA_DF, Spec
from torchstap._gibbs.layout import block_length
from torchstap._gibbs.padded import DEFAULT_BUDGET
from torchstap._gibbs.shards import Shards
from torchstap._model.draws import Field
from torchstap._model.inputs.streams import MOMENTS
from torchstap._model.interfaces import Cost, Model
from torchstap._model.observations import Observations, Scaling
from torchstap._model.priors import Priors, given_numbers, mean_squared_step, short_squared_step
from torchstap._model.settings import Settings

_SETTLED = {"sigma_df": SIGMA_DF, "sigma_scales": 1}
_OTHER_WORK = 8  # for a step's weight and sums, in emissions
# Bytes that are alive at the peak of an eager sweep: for the data, and then for each chain.
_PER_PLACE = 520
_PER_CHAIN_PLACE, _PER_EMISSION, _PER_EVIDENCE = 80, 16, 32
_PER_LOOSE_STEP, _PER_LOOSE_EMISSION = 1_500, 500
_PER_SLOT, _PER_TRANSITION = 5_000, 100


@dataclass(frozen=True)
class Fixed(Spec, Model):
    name = "fixed"
    draws = FixedDraws

    @classmethod
    def plan(cls, settings: Settings, observations: Observations) -> tuple[Self, Settings]:
        assert settings.states and settings.tails
        if (short := short_squared_step(observations)) is None:
            raise InputError(
                "No animal moves between two fixes in a row, and a fit with states (--states) rests on such "
                "steps. Read the tracks with a longer step (--step), or leave out states."
            )
        given = given_numbers(settings.priors) if isinstance(settings.priors, Priors) else {}
        scale, variance = given.pop("sigma_scale", short), given.pop("eta_variance", None)
        if others := [name for name, value in given.items() if value != _SETTLED.get(name)]:
            raise InputError(
                f"With states (--states) the priors are sigma_scale and eta_variance, not {others[0]}."
            )
        return cls(
            settings.states, settings.tails, scale, mean_squared_step(observations), variance
        ), settings

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**saved)

    def fields(self, observations: Observations, sharded: bool) -> dict[str, Field]:
        states = self.states
        sizes = {"slot": states, "switch": states - 1, "entry": 3, "moment": 5, "finding": 3 + 2 * states}
        design, streams = observations.inputs.design, len(observations.inputs.streams)
        further = {"slope": design.slopes, "varying": design.varying, "stream": streams}
        layout = FixedDraws.layout(observations, sizes | further | {"stream_moment": MOMENTS})
        if not design.slopes:
            del layout["path_log_probability"]
        return {name: one for name, one in layout.items() if all(further.get(axis, 1) for axis in one.axes)}

    def cost(self, observations: Observations, settings: Settings) -> Cost:
        states, chains = self.states, settings.chains
        places = observations.steps + 2 * block_length(observations, BLOCK) * observations.animals
        loose = min(observations.steps, len(observations.missing) + len(observations.segment_points))
        inputs = observations.inputs
        covariates = 1 + inputs.design.slopes
        data = _PER_PLACE + 4 * covariates * (covariates + 5) + 120 * len(inputs.streams)
        chain = (
            places
            * (_PER_CHAIN_PLACE + states * (_PER_EMISSION + _PER_EVIDENCE * observations.recorded.telling))
            + loose * (_PER_LOOSE_STEP + states * _PER_LOOSE_EMISSION)
            + observations.animals * states * (_PER_SLOT + (states * covariates) ** 2 * _PER_TRANSITION)
        )
        chunk = min(
            chains * places * chunk_bytes_per_step(self, observations),
            settings.memory_bytes or max(DEFAULT_BUDGET.values()),
        )
        return Cost(
            places * data + chains * chain + chunk, observations.steps * chains * (states + _OTHER_WORK)
        )

    def kernel(
        self, observations: Observations, settings: Settings, device: torch.device, group: Any = None
    ) -> Sampler:
        return Sampler(
            observations,
            self,
            chains=settings.chains,
            warmup=settings.search_sweeps,
            device=device,
            slices=settings.slices,
            shards=Shards(group),
            memory_budget=settings.memory_bytes,
        )

    def restarted(self, packed: Mapping[str, np.ndarray], chains: list[int]) -> dict[str, np.ndarray]:
        common = ("behind", "traits", "searching")
        return {name: value if name in common else value[chains] for name, value in packed.items()}

    @staticmethod
    def modelled_steps(observations: Observations) -> np.ndarray:
        return np.bincount(observations.step_animal, observations.seen)

    @property
    def prior_numbers(self) -> Priors:
        return Priors(eta_variance=self.drift_variance, sigma_df=SIGMA_DF, sigma_scale=self.sigma_scale)

    def posterior(self, observations: Observations, scaling: Scaling, draws: FixedDraws) -> FixedPosterior:
        return FixedPosterior(self, observations, scaling, draws)
