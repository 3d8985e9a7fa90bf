"""A model that has nothing of the paper's: Student steps in a slow and a fast state, with one unknown.

It has no atoms, no tau or rho, and other fields and words. Its steps at missing fixes are never moved.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchstap._gibbs.padded import Padded
from torchstap._gibbs.paths import Path, Switching, sample_path
from torchstap._gibbs.shards import Shards
from torchstap._gibbs.steps import first_steps
from torchstap._model.draws import Draws, stored
from torchstap._model.hmm import Hmm
from torchstap._model.interfaces import Cost, Model, Posterior
from torchstap._model.law import Law, log_density
from torchstap._model.observations import Scaling
from torchstap._model.priors import mean_squared_step
from torchstap._model.words import Column, Words

SWITCHING = np.array([[0.9, 0.1], [0.1, 0.9]])
DF = 5.0


def toy_law(spread, slot):
    """From arrays that broadcast. The fast state has a hundred times the variance of the slow one."""
    variance = spread**2 * 100.0**slot
    zero = 0 * variance
    sigma = variance[..., None] * np.array([1, 0, 1])
    return Law(np.stack([zero] * 2, -1), zero, np.stack([zero] * 2, -1), sigma, zero, zero + DF)


@dataclass(frozen=True)
class ToyDraws(Draws):
    spread: np.ndarray = stored("<f8", "animal", words="the spread")


@dataclass(frozen=True)
class Toy(Model):
    usual: float

    name = "toy"
    draws = ToyDraws

    @classmethod
    def plan(cls, settings, observations):
        return cls(mean_squared_step(observations) ** 0.5 / 20), settings

    def to_json(self):
        return {"usual": self.usual}

    @classmethod
    def from_json(cls, saved):
        return cls(**saved)

    def fields(self, observations, sharded):
        return ToyDraws.layout(observations, {"slot": 2})

    def cost(self, observations, settings):
        return Cost(1000 * observations.steps, 2 * observations.steps)

    def kernel(self, observations, settings, device, sharded):
        options = {"step_bytes": 200, "memory_budget": None, "slices": False, "shards": Shards(sharded)}
        return ToyKernel(self.usual, Padded(observations, settings.chains, 2, device, block=8, **options))

    def posterior(self, observations, scaling, draws):
        return ToyPosterior(scaling, draws)


@dataclass
class ToyKernel:
    """Its state is a dictionary, which is its own checkpoint. The spread is drawn from its prior."""

    usual: float
    batch: Padded
    compiled: bool = False

    def start(self):
        return {"steps": first_steps(self.batch), "path": torch.zeros_like(self.batch.first_slot).long()}

    def advance(self, state, number):
        batch = self.batch
        spread = self.usual * (1 + 0.1 * batch.uniform(batch.chains, batch.animals))
        law = toy_law(spread.numpy()[..., None], np.arange(2)).on(batch.device)
        rows = torch.tensor(SWITCHING).log().expand(batch.chains, batch.animals, 2, 2)
        switching = Switching(rows, law.pull - math.log(2), law.pull, state["path"] < 0)
        path = sample_path(batch, state["steps"], law, Path.of(batch, state["path"]), switching).slot
        each = log_density(
            state["steps"], law[torch.arange(batch.chains)[:, None], batch.step_animal, path].terms()
        )
        totals = torch.zeros_like(spread).index_add_(1, batch.step_animal, each)
        return state | {"path": path, "spread": spread, "log_likelihood": totals}, {
            "log_likelihood": each.sum(1)
        }

    def record(self, state):
        steps, gaps = state["steps"], self.batch.gaps
        return {name: value for name, value in state.items() if name != "steps"} | {
            "counts": Path.of(self.batch, state["path"]).counts,
            "missing": steps[2:4, :, gaps.missing_step].movedim(0, -1),
            "first_bearing": steps[4][:, gaps.first_step],
        }

    def pack(self, state):
        return state

    unpack = pack


@dataclass
class ToyPosterior(Posterior):
    scaling: Scaling
    draws: ToyDraws

    words = Words(
        variant={"tails": "Student"},
        parameters={"spread": "the size of steps"},
        quantities={"spread": "spread of the toy"},
        columns=(Column("sigma_xx", "Toy scatter ({unit}²)"),),
        about_columns="The toy's columns.",
        shares=False,
        about_sharing="Toys share nothing.",
    )

    def law(self, slots):
        return toy_law(self.draws.spread[slots[:3]], np.asarray(slots.slot))

    def state_numbers(self, slots):
        return 2 * slots.animal + slots.slot + 0 * (slots.chain + slots.draw)

    def parameter(self, name, slots):
        return self.law(slots).in_planar_units(self.scaling).sigma[..., 0] ** 0.5

    def averages(self, slots, weight, mean):
        names = ("mu_x", "mu_y", "sigma_xx", "sigma_xy", "sigma_yy")
        return dict(zip(names, [*mean.attractor.T, *mean.sigma.T], strict=True))

    def sharing(self, name, slots):
        return np.eye(len(slots.animal))

    def transitions(self, chain, draw, member, rng):
        rows = (SWITCHING @ member)[self.draws.counts[chain, draw] > 0]
        return rows / rows.sum(-1, keepdims=True)

    def hmm(self, picks, animals=slice(None), rng=None):
        law = self.law(self.draws.all_slots(*picks))[:, animals]
        slot = np.broadcast_to(np.arange(2), law.pull.shape)
        return Hmm(law, np.tile(SWITCHING, (*slot.shape[:2], 1, 1)), law.pull + 0.5, slot)

    predictive_hmm = sample_hmm = hmm

    def decoder(self, steps, animals, picks, behaviors, common, device):
        return lambda some: (self.hmm(some, animals).chains(steps, device), behaviors(some)[:, animals])

    def monitored(self):
        return {"spread": self.draws.spread}

    def path_log_probability(self, chain, draw):
        path = self.draws.path[chain, draw]
        return (np.log(SWITCHING[path[:-1], path[1:]]).sum(),) * 3

    def free_parameters(self, chain, draw):
        return self.draws.spread.shape[-1]

    def method(self, settings):
        return "a toy"
