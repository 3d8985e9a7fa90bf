"""The weights of the steps, and all that is Gaussian given them: pull, attractors, drift, frame and Sigma."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._base.fusing import fusable
from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.paths import joined
from torchstap._fixed.products import BODY, MAP, POSITION, PRODUCTS, STEP, TERMS, products_of
from torchstap._fixed.spec import SIGMA_DF
from torchstap._fixed.state import State
from torchstap._gibbs.choices import choose
from torchstap._gibbs.conjugates import Covariance, NormalVector, UniformShare, sigma_features
from torchstap._gibbs.steps import describe_steps
from torchstap.distributions._many_gammas import ManyGammas

_POINTS = 24  # of the lattice of pulls
_FINEST = -6.5  # the log of its least spacing; the largest is 1
_STANDARD = NormalVector(1.0)


def resample_movement(batch: Batch, state: State) -> tuple[State, None]:
    """Draw the weights and then each parameter in turn. The weights are forgotten afterwards."""
    sums, steps = sample_sums(batch, state)
    form = quadratic_form(batch, state, sums)
    for resample in (resample_pull, resample_drift, resample_attractors, refine_pull):
        state = resample(batch, state, form)
    return resample_scatter(batch, state, scatter_statistics(batch, state, sums, steps)), None


def sample_sums(batch: Batch, state: State) -> tuple[Tensor, Tensor]:
    """`weighted_sums`, with the weights drawn.

    A Student step is normal given a weight on its precision, which is
    Gamma(df / 2 + 1, (df + distance²) / 2).
    """
    if not batch.model.student:
        return weighted_sums(batch, state, torch.ones_like(state.exponent))
    weights = [law.sample() for law in weight_laws(batch, state)]
    return weighted_sums(batch, state, joined(weights))


def weight_laws(batch: Batch, state: State) -> Iterator[ManyGammas]:
    """For each chunk, [chain, tile, n]."""
    half_df = pad(state.df / 2, (0, 1), value=1).float()
    for member, exponent in zip(batch.by_chunk(state.member), batch.by_chunk(state.exponent), strict=True):
        half = half_df.gather(1, member.flatten(1)).view_as(member)
        yield ManyGammas(half + 1, half - exponent, validate_args=False)


def weighted_sums(batch: Batch, state: State, weights: Tensor) -> tuple[Tensor, Tensor]:
    """[chain, state, animal, product] sums by ``weights`` [chain, place], and [chain, state] their steps."""
    per_tile, steps = [], []
    chunks = zip(batch.by_chunk(state.member), batch.by_chunk(weights), batch.laid.products, strict=True)
    for member, weight, products in chunks:
        spread, count = batch.fuse(_by_state)(member.contiguous(), weight.contiguous(), batch.slot_numbers)
        by_data = spread.view(len(products), -1, *spread.shape[2:]).transpose(1, 2)
        per_tile.append((by_data @ products).transpose(1, 2).reshape(*spread.shape[:3], PRODUCTS))
        steps.append(count)
    sums = batch.by_animal(torch.cat(per_tile, 2), 2)

    loose = batch.laid.loose.expand(-1, batch.chains, -1)
    products = products_of(describe_steps(loose[:2], loose[2:], state.bearing), batch.pairs)
    products = products * weights.index_select(1, batch.loose_place)[..., None]
    cell = state.slot.index_select(1, batch.loose_step) * batch.animals + batch.loose_animal
    sums.flatten(1, 2).scatter_add_(1, cell[..., None].expand_as(products), products)
    return sums, torch.stack(steps).sum(0)


@fusable(states=0)
def _by_state(member: Tensor, weight: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    inside = member[:, None] == states[:, None, None]
    return (weight[:, None] * inside).double(), inside.sum((2, 3), dtype=torch.float64)


def quadratic_form(batch: Batch, state: State, sums: Tensor) -> Tensor:
    """[chain, state, animal, term, term] with which the coefficients give minus twice the log-likelihood."""
    precision = sigma_features(state.sigma)[..., None, :3] * -2
    in_frame = torch.stack([1 - state.frame, state.frame], -1)[..., None] * precision
    per_product = (in_frame.flatten(2) @ batch.table).unflatten(-1, (PRODUCTS, -1))
    return (sums @ per_product).unflatten(-1, (TERMS, TERMS))


def resample_pull(batch: Batch, state: State, form: Tensor) -> State:
    """Draw the pull with the attractors integrated out: given them, a pull near 0 sits in a funnel.

    It is a Gibbs step on a lattice in the pull's logarithm. The spacing is random, and the present value has
    a place on it at random, so every point would have made the same lattice as often.
    """
    spacing, offset = batch.shards.agree(batch.uniform(2, *state.pull.shape, 1))
    points = torch.arange(_POINTS, device=batch.device) - (offset * _POINTS).floor()
    pull = state.pull[..., None] * (points * (spacing * _FINEST).exp()).exp()
    height = batch.shards.total(_pull_evidence(form, state.drift, batch.reach, pull))
    chosen = choose(torch.where(pull < 1, height + pull.log(), -torch.inf))
    return replace(state, pull=batch.shards.agree(pull.gather(-1, chosen)[..., 0]))


def _pull_evidence(form: Tensor, drift: Tensor, reach: Tensor, pull: Tensor) -> Tensor:
    """[chain, state, point]"""
    rest = _less_drift(form, drift)
    fixed = rest[..., POSITION].sum(-1, keepdim=True) + pull / 2 * form[..., POSITION, POSITION].sum(-1, True)
    return _STANDARD.log_evidence(_attractor_statistics(form, rest, reach, pull)).sum(2) - pull * fixed


def _less_drift(form: Tensor, drift: Tensor) -> Tensor:
    """[chain, state, animal, term] the row of the step less its drift."""
    return form[..., STEP, :] - (drift[:, :, None, :, None] * form[..., BODY, :]).sum(-2)


def _attractor_statistics(form: Tensor, rest: Tensor, reach: Tensor, pull: Tensor) -> Tensor:
    """[chain, state, animal, point, 5] at ``pull`` [chain, state, point], in the prior's units."""
    pull = pull[:, :, None, :, None]
    linear = pad(rest[..., MAP] * reach, (0, 3))[..., None, :]
    square = (torch.cat([form[..., POSITION, MAP], _entries(form[..., MAP, MAP]) * reach], -1) * reach)[
        ..., None, :
    ]
    return torch.addcmul(linear, pull, square).mul_(pull)


def _entries(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[..., 0, :], matrix[..., 1, 1:]], -1)


def resample_drift(batch: Batch, state: State, form: Tensor) -> State:
    """It is normal. The attractors stay integrated out: on a straight course they could stand in for it."""
    undrifted = _attractor_statistics(form, form[..., STEP, :], batch.reach, state.pull[..., None])[..., 0, :]
    (mean, covariance), pull = _STANDARD.moments(undrifted), state.pull[..., None, None]
    coupling = form[..., BODY, MAP] * (pull * batch.reach)[..., None]
    linear = (
        form[..., BODY, STEP] + pull * form[..., BODY, POSITION] - (coupling * mean[..., None, :]).sum(-1)
    )
    covariance = torch.stack([covariance[..., :2], covariance[..., 1:]], -1)
    precision = form[..., BODY, BODY] - coupling @ covariance @ coupling.mT
    statistics = batch.shards.total(torch.cat([linear, _entries(precision)], -1).sum(2))
    return replace(
        state, drift=batch.shards.agree(NormalVector(batch.model.drift_variance).sample(statistics))
    )


def resample_attractors(batch: Batch, state: State, form: Tensor) -> State:
    """Each is normal."""
    statistics = _attractor_statistics(
        form, _less_drift(form, state.drift), batch.reach, state.pull[..., None]
    )
    statistics = statistics[..., 0, :].transpose(1, 2)
    attractor = _STANDARD.sample(statistics) * batch.reach[:, None]
    return replace(state, attractor=attractor, attractor_statistics=statistics)


def refine_pull(batch: Batch, state: State, form: Tensor) -> State:
    """Given the attractors it is normal, cut to [0, 1]. This moves a pull too sure for any lattice."""
    attractor, terms = state.attractor.transpose(1, 2), slice(POSITION, MAP.stop)
    way = pad(attractor, (1, 0), value=-1)
    linear = (_less_drift(form, state.drift)[..., terms] * way).sum((2, 3))
    precision = (way[..., None] * form[..., terms, terms] * way[..., None, :]).sum((2, 3, 4))
    statistics = batch.shards.total(torch.stack([linear, precision], -1))
    return replace(state, pull=batch.shards.agree(UniformShare().sample(statistics)[..., 0]))


def scatter_statistics(batch: Batch, state: State, sums: Tensor, steps: Tensor) -> Tensor:
    """[chain, state, frame, 4] the weighted scatter of the residuals in either frame, and their number."""
    coefficients = _coefficients(state)
    outer = (coefficients[..., None] * coefficients[..., None, :]).flatten(-2)
    scatter = ((sums.mT @ outer).flatten(2) @ batch.table.T).unflatten(-1, (2, 3))
    return batch.shards.total(torch.cat([scatter, steps[..., None, None].expand(-1, -1, 2, 1)], -1))


def resample_scatter(batch: Batch, state: State, statistics: Tensor) -> State:
    """The frame with Sigma integrated out, and then Sigma, which is inverse Wishart."""
    family = Covariance(SIGMA_DF, batch.model.sigma_scale)
    frame = batch.shards.agree(choose(family.log_evidence(statistics)))
    sigma = family.sample(statistics.gather(2, frame[..., None].expand(-1, -1, 1, 4))[:, :, 0])
    return replace(state, frame=frame[..., 0].double(), sigma=batch.shards.agree(sigma))


def _coefficients(state: State) -> Tensor:
    """[chain, state, animal, term]"""
    attractor = state.attractor.transpose(1, 2)
    pull = state.pull[..., None, None].expand(*attractor.shape[:3], 1)
    return torch.cat(
        [torch.ones_like(pull), pull, -pull * attractor, -state.drift[:, :, None].expand_as(attractor)], -1
    )
