"""Moving one state, in all the animals that use it, between ways of describing the same movement.

A walk without drift or pull is rho = 0 with tau near 0, or rho = 1 with eta near 0. No change of
one parameter, or of one animal, leads from one to the other. As in `atom_splits`, the weights and
the values of free atoms are integrated out, and must be drawn afresh afterwards.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._model.spec import COLUMNS
from torchstap._sampler.atoms import refreshed, sample_rho_prior
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, choose, log_rising, pick_slot, sum_slots
from torchstap._sampler.concentrations import atom_draws, atom_prior
from torchstap._sampler.families import family
from torchstap._sampler.info import Outcome
from torchstap._sampler.likelihood import Likelihood, with_parameter
from torchstap._sampler.state import State

_IDLE_AT = {"eta": 0, "tau": 1}  # the rho at which the parameter has no effect


@dataclass(frozen=True)
class _Group:
    """The slots that have one slot's eta, tau and rho."""

    members: Tensor  # [chain, animal, slot] bool
    labels: Tensor  # [chain, 1, 1, factor]
    draws: Tensor  # [chain, 1, 1] the sum of their table counts


def regrow(
    batch: Batch, state: State, likelihood: Likelihood, draws: Tensor
) -> tuple[State, Likelihood, Outcome]:
    """Give a group a new rho, from an atom in use or from the prior, and then an eta and a tau to suit.

    Those two are chosen by fit among the atoms in use and the free ones. Each choice's normaliser
    enters the Metropolis-Hastings ratio, and the present values are weighed in the same way. The
    move is refused if the group would then match other slots, since the reverse would not find it.
    """
    occupied = state.path.occupied
    labels = sum_slots(batch, state.labels, pick_slot(batch, occupied))
    members = occupied & _alike(state.labels, labels)
    group = _Group(members, labels, sum_slots(batch, draws[..., None], members)[..., 0])

    proposal, rho, log_ratio = _new_rho(batch, state, group, draws)
    moved = likelihood.at(batch, with_parameter(likelihood.values, "rho", rho))
    for parameter in _IDLE_AT:
        statistics = torch.stack([_statistics(batch, side, group, parameter) for side in (likelihood, moved)])
        proposal, value, log_weight = _new_atom(
            batch, proposal, group, draws, parameter, statistics, likelihood
        )
        moved, log_ratio = moved.having(parameter, value), log_ratio + log_weight

    gain = sum_slots(batch, (moved.log_likelihood - likelihood.log_likelihood)[..., None], members)[..., 0]
    sums = sum_slots(batch, torch.cat([proposal.labels, members[..., None]], -1), members)
    matches = _alike(proposal.labels, sums[..., :-1] // sums[..., -1:])[..., None]
    alone = sum_slots(batch, matches, occupied & ~members)[..., 0] == 0
    accepted = batch.shards.agree(alone & accepts(log_ratio + gain))
    state = replace(
        state,
        atoms=torch.where(accepted[..., None], proposal.atoms, state.atoms),
        labels=torch.where(accepted[..., None], proposal.labels, state.labels),
    )
    return state, refreshed(batch, state, likelihood.where(accepted & members, moved)), Outcome.of(accepted)


def _alike(labels: Tensor, other: Tensor) -> Tensor:
    same = labels == other
    return same[..., 1] & same[..., 3:].all(-1)


def _new_rho(batch: Batch, state: State, group: _Group, draws: Tensor) -> tuple[State, Tensor, Tensor]:
    """Each atom that others use is as likely as all the free ones together."""
    others = atom_draws(batch, state.labels, draws * ~group.members)[..., -1]
    used = others > 0
    log_offer = torch.where(used, 0, -(~used).sum(-1, keepdim=True, dtype=draws.dtype).log())
    label = batch.shards.agree(choose(log_offer))
    fresh = batch.shards.agree(sample_rho_prior(group.draws))
    rho = torch.where(used.gather(2, label), state.atoms[..., 8].gather(2, label), fresh)[..., None]
    log_weight = log_rising(others + atom_prior(batch, state.log_gamma)[..., -1], group.draws) - log_offer
    log_ratio = log_weight.gather(2, label) - log_weight.gather(2, group.labels[..., -1])
    return _assigned(batch, state, "rho", group.members, label, rho), rho, log_ratio


def _new_atom(
    batch: Batch,
    state: State,
    group: _Group,
    draws: Tensor,
    parameter: str,
    statistics: Tensor,
    before: Likelihood,
) -> tuple[State, Tensor, Tensor]:
    """Choose the group's atom given its old and new ``statistics``, together with the riders' atom.

    Riders are the other slots on which the parameter has no effect. Left behind, they would keep
    the group's old atom alive at a cost that no fit repays. They move if they all share one atom.
    """
    kind, factor = family(parameter, batch.model.priors), batch.factor(parameter)
    riders = state.path.occupied & ~group.members & (before.values[..., 8] == _IDLE_AT[parameter])
    masks = torch.stack([state.path.occupied & ~group.members & ~riders, riders], -1)
    others, riding = batch.sum_by_atom(masks * draws[..., None], state.labels[..., factor]).unbind(-1)
    together = (riding > 0).sum(-1, keepdim=True) == 1
    others, riding = others + riding * ~together, riding.sum(-1, keepdim=True) * together

    base, atoms = (
        others + atom_prior(batch, state.log_gamma)[..., factor],
        state.atoms[..., COLUMNS[parameter]],
    )
    apart, beside = log_rising(base, riding), log_rising(base + group.draws, riding)
    anywhere = torch.logaddexp(
        apart.logsumexp(-1, keepdim=True), beside + (apart - beside).expm1().neg().log()
    )
    fit = torch.where(others > 0, (statistics * kind.features(atoms)).sum(-1), kind.log_evidence(statistics))
    logits = log_rising(base, group.draws) + anywhere + fit
    label = batch.shards.agree(choose(logits[1]))
    rider_label = batch.shards.agree(choose(apart.scatter(2, label, beside.gather(2, label))))

    chosen = torch.cat([rider_label, label], -1)
    fresh = batch.shards.agree(kind.sample(torch.cat([torch.zeros_like(statistics[1]), statistics[1]], 2)))
    taken = (others > 0).gather(2, chosen)[..., None]
    rider_value, value = torch.where(taken, atoms.take_along_dim(chosen[..., None], 2), fresh).split(1, 2)
    present = atoms.take_along_dim(group.labels[..., factor, None], 2)
    old, new = logits.logsumexp(-1, keepdim=True) - (
        statistics * kind.features(torch.stack([present, value]))
    ).sum(-1)
    state = _assigned(batch, state, parameter, riders & together, rider_label, rider_value)
    return _assigned(batch, state, parameter, group.members, label, value), value, new - old


def _statistics(batch: Batch, likelihood: Likelihood, group: _Group, parameter: str) -> Tensor:
    """[chain, 1, 1, n]. eta is chosen before tau, so its statistics must not depend on tau: there,
    each slot's tau is integrated out under a normal prior about as wide as its own."""
    form = None
    if parameter == "eta":
        likelihood = likelihood.having("tau", torch.zeros_like(likelihood.pull))
        direction = likelihood.tau_direction()
        row = (likelihood.form * direction[..., None, :]).sum(-1, keepdim=True)
        form = likelihood.form - row * row.mT / ((row * direction[..., None]).sum(-2, keepdim=True) + 3)
    return sum_slots(batch, family(parameter, batch.model.priors).statistics(likelihood, form), group.members)


def _assigned(
    batch: Batch, state: State, parameter: str, slots: Tensor, label: Tensor, value: Tensor
) -> State:
    """The state with ``value`` in the atom ``label``, and with ``slots`` pointing there."""
    column = state.atoms[..., COLUMNS[parameter]].scatter(2, label[..., None].expand_as(value), value)
    labels, factor = state.labels.clone(), batch.factor(parameter)
    labels[..., factor] = torch.where(slots, label, labels[..., factor])
    return replace(state, atoms=with_parameter(state.atoms, parameter, column), labels=labels)
