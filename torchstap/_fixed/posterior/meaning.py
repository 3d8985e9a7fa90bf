"""This model's answers to the questions of `Posterior`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from scipy.special import expit, xlogy

from torchstap._fixed.batch import Batch
from torchstap._fixed.draws import FixedDraws
from torchstap._fixed.posterior import wording
from torchstap._fixed.posterior.alignment import Alignment
from torchstap._fixed.posterior.filling import fill
from torchstap._fixed.posterior.monitored import monitored
from torchstap._fixed.spec import Spec, chances, square
from torchstap._fixed.state import COMMON, LAW, log_odds
from torchstap._fixed.warmup.start import fit_animals
from torchstap._gibbs.choices import own_stream
from torchstap._hmm.chains import Chains
from torchstap._model.draws import Picks, SlotIndex, transition_counts
from torchstap._model.hmm import NEW, Hmm
from torchstap._model.interfaces import CommonStates, Decoder
from torchstap._model.law import Law
from torchstap._model.observations import Observations, Scaling
from torchstap._model.settings import Settings
from torchstap._model.steps import Steps
from torchstap._model.words import Words

_DECODING_ROUNDS = 24  # of fitting a new animal
_LEAST_PULL = 0.01  # at which an attractor counts as a parameter


@dataclass(frozen=True, eq=False)
class FixedPosterior(CommonStates):
    model: Spec
    observations: Observations
    scaling: Scaling
    draws: FixedDraws

    places_filled = 150_000

    @property
    def slot_states(self) -> np.ndarray:
        return self._alignment.slot_states

    def law(self, slots: SlotIndex) -> Law:
        draws, (chain, draw, _, slot) = self.draws, np.broadcast_arrays(*slots)
        pull, drift, sigma, frame, df = (getattr(draws, name)[chain, draw, slot] for name in LAW)
        return Law(
            draws.attractor[slots],
            pull,
            drift,
            sigma,
            frame.astype(float),
            df if self.model.student else None,
        )

    def state_numbers(self, slots: SlotIndex) -> np.ndarray:
        chain, draw, _, slot = np.broadcast_arrays(*slots)
        return self.slot_states[chain, draw, slot] + 1

    def parameter(self, name: str, slots: SlotIndex) -> np.ndarray:
        law = self.law(slots).in_planar_units(self.scaling)
        df = np.full_like(law.pull, np.inf) if law.df is None else law.df
        values = {"mu": law.attractor, "sigma": law.sigma[..., [[0, 1], [1, 2]]], "df": df}
        return values[name] if name in values else getattr(law, name)

    def averages(self, slots: SlotIndex, weight: np.ndarray, mean: Law) -> dict[str, np.ndarray]:
        return {
            "p_turning": mean.frame,
            **dict(zip(("mu_x", "mu_y"), mean.attractor.T, strict=True)),
            "scatter": np.exp(mean.log_determinant / 4),
            **dict(zip(("sigma_xx", "sigma_xy", "sigma_yy"), mean.sigma.T, strict=True)),
            **({} if mean.df is None else {"df": mean.df}),
        }

    def sharing(self, name: str, slots: SlotIndex) -> np.ndarray:
        """One place against two independent ones, at even odds.

        The Bayes factor is the posterior density of their difference at zero over the prior's (Savage and
        Dickey). The posterior's is the mean of the normal densities that the attractors were drawn from.
        """
        moments = self.draws.attractor_law[slots].astype(float)
        means, total = self.draws.attractor[slots] + moments[..., :2], np.array(-np.inf)
        for mean, covariance in zip(means, moments[..., 2:], strict=True):
            total = np.logaddexp(total, _log_density_of_meeting(mean, covariance))
        centre, reach = (part[slots.animal] for part in self.model.attractor_prior(self.observations))
        prior = _log_density_of_meeting(centre, np.outer(reach**2, [1, 0, 1]))
        return np.where(np.eye(len(centre)), 1, expit(total - np.log(len(means)) - prior))

    @cached_property
    def modelled_steps(self) -> np.ndarray:
        return np.bincount(self.observations.step_animal, self.observations.seen)

    def steps(self, chain: int, draw: int) -> Steps:
        return self._steps

    def missing(self, picks: Picks) -> np.ndarray:
        """The picks are pooled, so a row does not belong to one of them."""
        chain, draw = picks

        def tables(step: np.ndarray) -> tuple[Law, np.ndarray, np.ndarray]:
            animal = self.observations.step_animal[step, None, None]
            slots = SlotIndex(chain[:, None], draw[:, None], animal, np.arange(self.model.states))
            rows = chances(self.draws.animal_odds[slots].astype(float))
            return self.law(slots), rows, self.draws.path[chain, draw, step[:, None] - 1]

        return fill(self.observations, tables, len(chain), np.random.default_rng(0))

    def transitions(self, chain: int, draw: int, member: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (chances(self.draws.animal_odds[chain, draw].astype(float)) @ member)[member.any(-1)]

    def typical_transitions(self, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
        slots = np.argsort(self.slot_states[picks])
        index = np.arange(len(slots))[:, None, None], slots[:, :, None], slots[:, None]
        return chances(self.draws.odds[picks].astype(float))[index], square(self.draws.spread[picks], np.nan)[
            index
        ]

    def hmm(self, picks: Picks) -> Hmm:
        return self._hmm(picks, np.arange(self.observations.animals))

    def predictive_hmm(self, picks: Picks, animals: np.ndarray, rng: np.random.Generator) -> Hmm:
        return self._hmm(picks, animals)

    def sample_hmm(self, picks: Picks, animals: np.ndarray, rng: np.random.Generator) -> Hmm:
        return self._hmm(picks, animals)

    def decoder(
        self,
        observations: Observations,
        animals: np.ndarray,
        picks: Picks,
        behaviors: Callable[[Picks], np.ndarray],
        common: np.ndarray,
        device: torch.device,
    ) -> Decoder:
        """Under each pick, a new animal's attractors and transitions are drawn given its own track."""
        new, steps = np.flatnonzero(animals == NEW), Steps.of(observations)
        attractor, odds = (
            self.draws.attractor[picks][:, animals],
            self.draws.animal_odds[picks][:, animals].astype(float),
        )
        if len(new):
            attractor[:, new], odds[:, new] = self._fit_new(observations.select(new), picks, device)
        place = {pick: row for row, pick in enumerate(zip(*picks, strict=True))}

        def chains(some: Picks) -> tuple[Chains, np.ndarray]:
            hmm, rows = self._hmm(some, animals), [place[pick] for pick in zip(*some, strict=True)]
            hmm = replace(
                hmm, law=replace(hmm.law, attractor=attractor[rows]), transition=chances(odds[rows])
            )
            return hmm.chains(steps, device), behaviors(some)[:, animals]

        return chains

    def monitored(self) -> xr.Dataset:
        return monitored(self.model, self.observations, self.scaling, self.draws, self.slot_states)

    def path_log_probability(self, chain: int, draw: int) -> tuple[float, float, float]:
        """The transitions are drawn, so all three are given them. They count as free parameters."""
        moves = transition_counts(self.observations, self.draws, chain, draw)
        given = xlogy(moves, chances(self.draws.animal_odds[chain, draw].astype(float))).sum()
        total = float(given - len(self.observations.segment_points) * np.log(self.model.states))
        return total, total, total

    def free_parameters(self, chain: int, draw: int) -> int:
        states, pulling = self.model.states, int((self.draws.pull[chain, draw] > _LEAST_PULL).sum())
        return states * (6 + self.model.student) + self.observations.animals * (
            2 * pulling + states * (states - 1)
        )

    @cached_property
    def words(self) -> Words:
        return wording.words_for(self.model)

    def method(self, settings: Settings) -> str:
        return wording.method(self.model)

    def remark(self) -> str:
        search = wording.about_the_search(self.draws.search[0, -1], self.scaling)
        return "\n".join([search, *wording.doubts(self.observations, self.draws, self._alignment)])

    @cached_property
    def _alignment(self) -> Alignment:
        return Alignment.of(self.observations, self.draws)

    @cached_property
    def _steps(self) -> Steps:
        return Steps.of(self.observations)

    def _hmm(self, picks: Picks, animals: np.ndarray) -> Hmm:
        slots = SlotIndex(
            picks[0][:, None, None], picks[1][:, None, None], animals[:, None], np.arange(self.model.states)
        )
        law, rows = self.law(slots), chances(self.draws.animal_odds[slots].astype(float))
        return Hmm(
            law,
            rows,
            np.full_like(law.pull, 1 / self.model.states),
            np.broadcast_to(slots.slot, law.pull.shape),
        )

    def _fit_new(
        self, observations: Observations, picks: Picks, device: torch.device
    ) -> tuple[np.ndarray, np.ndarray]:
        """[draw, animal, slot, ...] attractors and log-odds."""
        with own_stream(device):
            batch = Batch(observations, self.model, len(picks[0]), device)
            common = {name: batch.tensor(getattr(self.draws, name)[picks].astype(float)) for name in COMMON}
            state = fit_animals(batch, common, _DECODING_ROUNDS)
            return (state.attractor + batch.centre[:, None]).cpu().numpy(), log_odds(state).cpu().numpy()


def _log_density_of_meeting(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """[row, row] at zero, of the difference of two independent normal places, but for a constant."""
    x, y = np.moveaxis(mean[:, None] - mean, -1, 0)
    xx, xy, yy = np.moveaxis(covariance[:, None] + covariance, -1, 0)
    size = np.maximum(xx * yy - xy**2, 1e-6 * xx * yy)  # the covariances are kept in float32
    return -(np.log(size) + np.abs(yy * x**2 - 2 * xy * x * y + xx * y**2) / size) / 2
