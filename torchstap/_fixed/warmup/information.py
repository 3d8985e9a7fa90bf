"""What the steps say near some parameters, and the coordinates and scales that follow from it.

Curvatures are those that the steps would have if their states were known, so they cost no further gradient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._fixed import layout
from torchstap._fixed.coordinates import Coordinates, Guess, TypicalGuess, exponential, from_exponential
from torchstap._fixed.density import LogDensity, Unconstrained, positive_values
from torchstap._fixed.likelihood import Sums
from torchstap._fixed.parameters import Parameters
from torchstap._fixed.spec import DF_RATE, SIGMA_DF

_OF_SWITCHES = 0.5  # the share of their information that is left where the states are not known
_AT_ZERO = math.log(2)  # `exponential` there
_LOG_SLOPE = math.sqrt(2 / math.pi) / _AT_ZERO  # of its logarithm there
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
            terms = density.likelihood.terms(replace(parameters, **leaves))
        found = density.likelihood.evaluate(terms, rings, Sums)
        gradient = torch.autograd.grad(terms[0], list(leaves.values()), found.gradients[0], materialize_grads=True)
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


def coordinates_from(density: LogDensity, information: Information) -> tuple[Coordinates, Tensor]:
    """Coordinates for each chain where it stands, and [chain, coordinate] about the curvature in them."""
    total, parameters, gradient = density.shards.total, information.parameters, information.gradient
    steps, place = information.steps * information.efficiency, information.place
    precision = (information.precision * information.efficiency)[:, None]

    of_attraction = information.weight * precision[..., None]
    mean_step = parameters.pulled - parameters.pull[:, None, :, None] * place
    attraction = Guess(of_attraction, of_attraction * mean_step + gradient["pulled"])
    chance = pad(parameters.own_odds[..., 0], (1, 0)).softmax(-1)[..., 1:]
    of_switches = _OF_SWITCHES * information.sums.steps[..., None] * chance * (1 - chance)
    of_own = of_switches[..., None].expand_as(parameters.own_odds).contiguous()
    own_odds = Guess(of_own, of_own * parameters.own_odds + gradient["own_odds"])
    typical = _typical_guess(density, parameters, own_odds, gradient["odds"])
    values = positive_values(parameters)
    no_shift = torch.zeros_like(values[..., :3])
    coordinates = Coordinates(values / _AT_ZERO, no_shift, typical, own_odds, place, attraction)

    # The information on the logarithm of each positive value. That on a variance's is half the square of its
    # share of what is seen, for each coordinate of each animal.
    prior_variance = density.pulled_sd(parameters.pull, parameters.log_sd, parameters.reach, parameters.tail) ** 2
    seen_precision = (of_attraction / (1 + of_attraction * prior_variance))[..., 0]
    far = density.far_precision(parameters.reach, parameters.tail)
    of_tail = exponential(parameters.tail) / (parameters.reach[:, None] * density.reach_scale) ** 2 / far
    reach_share = parameters.pull[:, None] ** 2 / far * of_tail * seen_precision
    of_pull = information.squares * precision + seen_precision * place.square().sum(-1)
    of_pull = of_pull * parameters.pull[:, None] ** 2 + (prior_variance[..., 0] * seen_precision + reach_share) ** 2
    of_df = density.model.student * 8 * steps / (parameters.df + 2) ** 2 + DF_RATE * parameters.df
    of_reach = 4 * total(reach_share.square().sum(1)) + parameters.reach**2
    spread_share = 1 - 1 / (1 + of_own * parameters.spread[:, None] ** 2)
    of_spread = 2 * total(spread_share.square().sum(1)) + parameters.spread**2
    three = torch.stack([total(of_pull.sum(1)), of_df * values[..., 1] ** 2, of_reach], -1)

    first, second = (-2 * parameters.log_sd).exp().unbind(-1)
    of_drift = torch.stack([first + parameters.slope**2 * second, second], -1) * steps[..., None]
    count = steps + SIGMA_DF
    curvature = Unconstrained(
        positive=1 + _LOG_SLOPE**2 * torch.cat([three, of_spread.flatten(2)], -1),
        drift=of_drift + 1 / density.model.drift_variance,
        sigma=torch.stack([2 * count, 2 * count, count * second / first], -1),
        odds=torch.ones_like(parameters.odds),
        streams=density.likelihood.streams.information(parameters.streams, total(information.sums.streams)),
        pulled=torch.ones_like(parameters.pulled),
        tail=1 + (reach_share * (_LOG_SLOPE - parameters.tail.clamp(max=0))) ** 2,
        own_odds=torch.ones_like(parameters.own_odds),
    )
    return coordinates, density.join(curvature)


def _typical_guess(
    density: LogDensity, parameters: Parameters, own: Guess, gradient: Tensor
) -> TypicalGuess:
    """From the guesses at the animals' own coefficients, and the ``gradient`` in the common slopes."""
    total, design, varying = density.shards.total, density.design, parameters.spread.shape[-1]
    narrowing = 1 / (1 + own.precision * parameters.spread[:, None] ** 2)
    between = total(torch.einsum("caksv,avp->cksp", own.precision * narrowing, design**2))
    residual = (own.shift - own.precision * density.own_mean(parameters.odds)) * narrowing
    gradient = total(gradient + torch.einsum("caksv,avp->cksp", residual, design))
    changing = (1 - density.likelihood.covariate_means**2).clamp(min=0)[:, varying - 1 :]
    within = total(pad(torch.einsum("caks,ap->cksp", own.precision[..., 0], changing), (varying, 0)))
    sure = 1 - narrowing + 1e-9
    animals = total(sure.sum(1)) ** 2 / total((sure**2).sum(1))
    variance = parameters.spread[..., density.blurred_by] ** 2
    noise = (animals / (between[..., :varying] + 1e-9) - parameters.spread**2).clamp(min=1e-9)[..., density.blurred_by]
    value = parameters.odds + gradient / (within + between + 1e-9)
    return TypicalGuess(value, within, between * (noise + variance), noise)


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

    # The reach and the weights, by how far the guesses lie beyond their own noise and the stationary spread
    stationary = parameters.scatter**2 * pull / (2 - pull)
    excess = (guess.square().sum(-1) / 2 - 3 * (1 / precision[..., 0] + stationary[:, None])).relu()
    sums = density.shards.total(torch.stack([excess.sqrt(), torch.ones_like(excess)]).sum(2))
    reach = (sums[0] / sums[1] / (pull * density.reach_scale)).clamp(0.1, 1.5)
    variance = (pull * reach * density.reach_scale) ** 2
    tail = from_exponential(1 / (1 + excess / variance[:, None]))
    sureness = precision * density.pulled_sd(pull, parameters.log_sd, reach, tail) ** 2
    return replace(parameters, pull=pull, reach=reach, pulled=guess * sureness / (1 + sureness), tail=tail)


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
