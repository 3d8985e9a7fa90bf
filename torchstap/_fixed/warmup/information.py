"""What the steps say near some parameters, and the coordinates and scales that follow from it.

Curvatures are those that the steps would have if their states were known, so they cost no further gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchstap._base.nests import map_tensors
from torchstap._fixed import layout
from torchstap._fixed.coordinates import Coordinates, Guess, TypicalGuess
from torchstap._fixed.density import LogDensity, Unconstrained
from torchstap._fixed.likelihood import Sums
from torchstap._fixed.parameters import Parameters
from torchstap._fixed.spec import DF_RATE, SIGMA_DF
from torchstap._hmc.adaptation import pooled

_OF_SWITCHES = 0.5  # the share of their information that is left where the states are not known
_ROUNDING = 1e-6  # of a sum of squares in float32
_DIFFERENTIATED = ("pull", "log_sd", "slope", "odds", "pulled", "own_odds")


@dataclass(frozen=True)
class Information:
    parameters: Parameters
    gradient: dict[str, Tensor]  # of this shard's log-likelihood
    sums: Sums
    steps: Tensor  # [chain, state] about how many are seen in each, in all shards
    efficiency: Tensor  # [chain, state] what a Student step is worth, beside a normal one

    @classmethod
    def at(cls, density: LogDensity, parameters: Parameters, rings: Sequence[Tensor]) -> "Information":
        leaves = {name: getattr(parameters, name).detach().requires_grad_() for name in _DIFFERENTIATED}
        with torch.enable_grad():
            terms = density.likelihood.terms(replace(parameters, **leaves))[:1]
        found = density.likelihood.evaluate(density.likelihood.terms(parameters), rings, Sums)
        gradient = torch.autograd.grad(terms, list(leaves.values()), found.gradients[:1], materialize_grads=True)
        steps = density.shards.total(found.extra.features[..., layout.ONE].sum(1))
        efficiency = (parameters.df + 2) / (parameters.df + 4) if density.model.student else torch.ones_like(steps)
        return cls(parameters, dict(zip(leaves, gradient, strict=True)), found.extra, steps, efficiency)

    @property
    def precision(self) -> Tensor:
        """[chain, state] of one step's location, averaged over the directions."""
        first, second = (-2 * self.parameters.log_sd).exp().unbind(-1)
        return (first + (1 + self.parameters.slope**2) * second) / 2

    @property
    def weight(self) -> Tensor:
        """[chain, animal, state, 1]"""
        return self.sums.features[..., layout.ONE, None] + 1e-9

    @property
    def place(self) -> Tensor:
        """[chain, animal, state, 2] the mean position."""
        return self.sums.features[..., [layout.X, layout.Y]] / self.weight

    @property
    def squares(self) -> Tensor:
        """[chain, animal, state] of the positions about that."""
        total = self.sums.features[..., layout.SQUARE]
        return torch.maximum(total - (self.weight * self.place**2).sum(-1), _ROUNDING * total)


def coordinates_from(
    density: LogDensity, information: Information, pools: int, frame_shift: Tensor | None = None
) -> tuple[Coordinates, Tensor]:
    """Coordinates that suit each pool's chains, and [pool, coordinate] about the posterior's scale in them."""
    total, gradient, place = density.shards.total, information.gradient, pooled(information.place, pools)
    parameters = information.parameters
    mean = map_tensors(lambda tensor: pooled(tensor.double(), pools), parameters)
    steps = pooled(information.steps * information.efficiency, pools)
    precision = pooled(information.precision * information.efficiency, pools)

    of_attraction = pooled(information.weight, pools) * precision[:, None, :, None]
    mean_step = mean.pulled - mean.pull[:, None, :, None] * place
    attraction = Guess(of_attraction, of_attraction * mean_step + pooled(gradient["pulled"], pools))
    pulled_variance = density.pulled_sd(mean.pull, mean.log_sd, mean.tail) ** 2
    narrowing = 1 / (1 + of_attraction * pulled_variance)
    of_pull = pooled(information.squares, pools) * precision[:, None] + (of_attraction * narrowing * place**2).sum(-1)
    pull_units = (total(of_pull.sum(1)) + 1).sqrt()

    chance = pad(mean.own_odds[..., 0], (1, 0)).softmax(-1)[..., 1:]
    of_switches = (_OF_SWITCHES * pooled(information.sums.steps, pools)[..., None] * chance * (1 - chance))[..., None]
    of_own = of_switches.expand_as(mean.own_odds)
    own_odds = Guess(of_own, of_own * mean.own_odds + pooled(gradient["own_odds"], pools))
    typical, animals = _typical_guess(density, mean, own_odds, pooled(gradient["odds"], pools))
    blur = mean.spread**2 + typical.noise[..., : mean.spread.shape[-1]]
    spread_unit = (blur * (2 / animals).sqrt()).sqrt().clamp(max=1)

    of_df = density.model.student * 8 * steps / (mean.df + 2) ** 2 + DF_RATE * mean.df + 1
    shift = pad(mean.drift, (0, 1)) * 0 if frame_shift is None else frame_shift
    coordinates = Coordinates(pull_units, of_df.rsqrt(), spread_unit, shift, typical, own_odds, place, attraction)

    free = density.unconstrain(coordinates, mean)
    of_tail = (torch.special.log_ndtr(mean.tail + 0.01) / torch.special.log_ndtr(mean.tail)).log() * 100
    sure = 1 - narrowing[..., 0]
    first, second = (-2 * mean.log_sd).exp().unbind(-1)
    count = steps + SIGMA_DF
    curvature = Unconstrained(
        pull=1 + total((sure**2).sum(1)) / (mean.pull * pull_units + 1) ** 2,
        drift=torch.stack([first + mean.slope**2 * second, second], -1) * steps[..., None]
        + 1 / density.model.drift_variance,
        sigma=torch.stack([2 * count, 2 * count, count * second / first], -1),
        df=torch.ones_like(free.df),
        odds=torch.ones_like(free.odds),
        spread=0.5 + (2 * animals * (mean.spread**2 / blur) ** 2 + mean.spread**2)
        * (free.spread.sigmoid() / softplus(free.spread)) ** 2,
        streams=density.likelihood.streams.information(mean.streams, total(pooled(information.sums.streams, pools))),
        pulled=torch.ones_like(free.pulled),
        tail=1 + (sure * of_tail) ** 2,
        own_odds=torch.ones_like(free.own_odds),
    )
    return coordinates, density.join(curvature).rsqrt()


def _typical_guess(
    density: LogDensity, mean: Parameters, own: Guess, gradient: Tensor
) -> tuple[TypicalGuess, Tensor]:
    """From the guesses at the animals' own coefficients, and the ``gradient`` in the common slopes. The
    number of animals that speak of each spread comes with it."""
    total, design, varying = density.shards.total, density.design, mean.spread.shape[-1]
    narrowing = 1 / (1 + own.precision * mean.spread[:, None] ** 2)
    between = total(torch.einsum("caksv,avp->cksp", own.precision * narrowing, design**2))
    residual = (own.shift - own.precision * density.own_mean(mean.odds)) * narrowing
    gradient = total(gradient + torch.einsum("caksv,avp->cksp", residual, design))
    changing = (1 - density.likelihood.covariate_means**2).clamp(min=0)[:, varying - 1 :]
    within = total(pad(torch.einsum("caks,ap->cksp", own.precision[..., 0], changing), (varying, 0)))
    sure = 1 - narrowing + 1e-9
    animals = total(sure.sum(1)) ** 2 / total((sure**2).sum(1))
    variance = mean.spread[..., density.blurred_by] ** 2
    noise = (animals / (between[..., :varying] + 1e-9) - mean.spread**2).clamp(min=1e-9)[..., density.blurred_by]
    value = mean.odds + gradient / (within + between + 1e-9)
    return TypicalGuess(value, within, between * (noise + variance), noise), animals


def regressed_pull(density: LogDensity, information: Information) -> Tensor:
    """[chain, state] a step of EM for the pulls, under a flat prior on the attractors."""
    gradient, total = information.gradient, density.shards.total
    curvature = total((information.squares * information.precision[:, None]).sum(1)) + 1
    slope = total(gradient["pull"] + (gradient["pulled"] * information.place).sum((1, 3)))
    margin = 0.3 * curvature.rsqrt()
    return (information.parameters.pull + slope / curvature).clamp(margin, 1 - margin)


def with_regressed_attractors(density: LogDensity, information: Information, pull: Tensor) -> Parameters:
    """With this ``pull``, and the attractors after a step of EM under it.

    From a pull near 0 no climb finds a far attractor, since the prior's scale has to grow at the same time.
    """
    parameters, gradient, place = information.parameters, information.gradient, information.place
    precision = information.weight * information.precision[:, None, :, None]
    guess = parameters.pulled + gradient["pulled"] / precision + (pull - parameters.pull)[:, None, :, None] * place

    # The prior's weight at about its conditional mean, given how far the guess lies beyond its own noise.
    unit_variance = parameters.scatter**2 * pull / (2 - pull)
    excess = (guess.square().sum(-1) - 6 / precision[..., 0]).clamp(min=0) / unit_variance[:, None]
    tail = -torch.special.ndtri(-torch.expm1(-1 / (1 + excess / 2)))
    sureness = precision * density.pulled_sd(pull, parameters.log_sd, tail) ** 2
    return replace(parameters, pull=pull, pulled=guess * sureness / (1 + sureness), tail=tail)


def compare_frames(density: LogDensity, parameters: Parameters, rings: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """[2, chain, state, 3] the change from a round scatter that suits either frame, in `log_sd` and `slope`;
    and [chain, state] the log-odds of the turning frame.

    Both are from one step of Fisher's scoring at a round scatter, where the two frames are one law.
    """
    round_sd = parameters.log_sd.mean(-1, True).expand_as(parameters.log_sd)
    changes, gains = [], []
    for frame in (0, 1):
        circular = replace(parameters, log_sd=round_sd, slope=0 * parameters.slope, frame=0 * parameters.frame + frame)
        information = Information.at(density, circular, rings)
        count = information.steps * information.efficiency + SIGMA_DF
        first, second = density.shards.total(information.gradient["log_sd"]).unbind(-1)
        aspect, slope = (first - second) / (4 * count), density.shards.total(information.gradient["slope"]) / count
        changes.append(torch.stack([aspect, -aspect, slope], -1))
        gains.append(count * (4 * aspect**2 + slope**2) / 2)
    return torch.stack(changes), gains[1] - gains[0]


def with_better_frames(density: LogDensity, parameters: Parameters, rings: Sequence[Tensor]) -> Parameters:
    changes, odds = compare_frames(density, parameters, rings)
    frame = (odds > 0).long()
    change, flipped = torch.where(frame[..., None] == 1, changes[1], changes[0]), frame != parameters.frame
    log_sd = torch.where(flipped[..., None], parameters.log_sd.mean(-1, True) + change[..., :2], parameters.log_sd)
    return replace(parameters, frame=frame, log_sd=log_sd, slope=torch.where(flipped, change[..., 2], parameters.slope))
