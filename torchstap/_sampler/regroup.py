"""Moves of many slots at once between shared atoms, with the weights integrated out.

Given the table counts, an atom that was drawn M times has the prior factor (gamma / L) rising M.
A free atom's value is integrated out too, so an atom that these moves open is fitted to its data.
The weights, and the values of free atoms, must be drawn afresh afterwards.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchstap._model.spec import COLUMNS, PARAMETERS
from torchstap._sampler.atoms import refreshed, resample_atoms, sample_rho_prior
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, choose, log_rising, pick_slot, sum_slots
from torchstap._sampler.concentrations import atom_draws, atom_prior
from torchstap._sampler.families import family
from torchstap._sampler.info import Outcome
from torchstap._sampler.labels import same_states
from torchstap._sampler.likelihood import Likelihood, with_parameter
from torchstap._sampler.state import State

_RELUCTANCE = 5.0  # the mean log-odds against a slot following the one that leaves in a split


def split_or_merge_atoms(
    batch: Batch, state: State, likelihood: Likelihood, draws: Tensor, parameter: str
) -> tuple[State, Likelihood, Outcome]:
    """Pick two slots. If they share an atom, propose that one leaves for a free atom and that others
    follow it by how well they fit with it. If not, propose that the leaver's whole atom joins the other's.

    The chances of following depend only on the two slots, so the two proposals are each other's reverse.
    """
    kind, factor, occupied = (
        family(parameter, batch.model.priors),
        batch.factor(parameter),
        state.path.occupied,
    )
    statistics, label = kind.statistics(likelihood), state.labels[..., factor]
    stays = pick_slot(batch, occupied)
    leaves = pick_slot(batch, occupied & ~stays)
    columns = torch.cat([statistics, label[..., None] + 1.0], -1)
    seeds = torch.stack([sum_slots(batch, columns, stays), sum_slots(batch, columns, leaves)])
    seeds, (home, away) = seeds[..., :-1], seeds[..., -1].long() - 1
    splits, members = home == away, occupied & ((label == home) | (label == away))

    with_stayer, with_leaver = kind.log_evidence(seeds + statistics) - kind.log_evidence(seeds)
    logit = (
        with_leaver - with_stayer + _RELUCTANCE * batch.shards.agree(batch.uniform(batch.chains, 1, 1)).log()
    )
    others = members & ~stays & ~leaves
    follows = leaves | (
        others & torch.where(splits, batch.uniform(*logit.shape) < logit.sigmoid(), label == away)
    )
    log_chance = torch.where(others, logsigmoid(torch.where(follows, logit, -logit)), 0)

    free = atom_draws(batch, state.labels, draws)[..., factor] == 0
    vacancies = free.sum(-1, keepdim=True, dtype=draws.dtype) + ~splits
    labels = state.labels.clone()
    opened = batch.shards.agree(choose(free.to(draws.dtype).log()))
    labels[..., factor] = torch.where(follows, torch.where(splits, opened, home), label)
    clashes = (same_states(batch, labels, labels) & ~batch.same_slot & occupied[:, :, None]).any(-1)

    columns = torch.cat([statistics, torch.stack([draws, log_chance, clashes.to(draws.dtype)], -1)], -1)
    part, whole = sum_slots(batch, columns, follows), sum_slots(batch, columns, members)
    groups = torch.stack([part, whole - part, whole])
    prior = atom_prior(batch, state.log_gamma)[..., factor]
    left, rest, joined = kind.log_evidence(groups[..., :-3]) + log_rising(prior, groups[..., -3])
    log_ratio = left + rest - joined + vacancies.log() - whole[..., -2]
    possible = (away >= 0) & (whole[..., -1] == 0)
    accepted = batch.shards.agree(possible & accepts(torch.where(splits, log_ratio, -log_ratio)))

    state = replace(state, labels=torch.where(accepted[..., None], labels, state.labels))
    state = resample_atoms(batch, state, parameter, statistics)
    return state, refreshed(batch, state, likelihood), Outcome.of(accepted, away >= 0)


@dataclass(frozen=True)
class _Group:
    """Slots that move together, and what the other slots mean for them."""

    members: Tensor  # [chain, animal, slot] bool
    used: Tensor  # [chain, 1, atom, factor] bool: by the other slots
    log_prior: Tensor  # [chain, 1, atom, factor] of the group taking each atom


def regrow(
    batch: Batch, state: State, likelihood: Likelihood, draws: Tensor
) -> tuple[State, Likelihood, Outcome]:
    """Give one state, in all the animals that use it, a new rho, and then an eta and a tau to suit.

    The group is every slot that matches a random one in all but mu. Its rho comes from an atom in
    use or from the prior. Its eta, then its tau, is chosen by fit among the atoms in use and the free
    ones. Each choice's normaliser enters the Metropolis-Hastings ratio, and the present values are
    weighed in the same way. The move is refused if the group would then match other slots, since
    the reverse move would not find it again.
    """
    occupied = state.path.occupied
    seed = sum_slots(batch, state.labels, pick_slot(batch, occupied))
    members = occupied & (state.labels == seed)[..., 1:].all(-1)
    others = atom_draws(batch, state.labels, draws * ~members)
    size = sum_slots(batch, draws[..., None], members)
    group = _Group(members, others > 0, log_rising(others + atom_prior(batch, state.log_gamma), size))

    used = group.used[..., -1]
    log_offer = torch.where(used, 0, -(~used).sum(-1, keepdim=True, dtype=draws.dtype).log())
    rho_label = batch.shards.agree(choose(log_offer))
    fresh = batch.shards.agree(sample_rho_prior(size[..., 0]))
    rho = torch.where(used.gather(2, rho_label), state.atoms[..., 8].gather(2, rho_label), fresh)
    atoms, labels = _assigned(state.atoms, seed, "rho", rho_label, rho[..., None])
    moved = likelihood.at(batch, with_parameter(likelihood.values, "rho", rho[..., None]))

    rho_weight = group.log_prior[..., -1] - log_offer
    log_ratio = rho_weight.gather(2, rho_label) - rho_weight.gather(2, seed[..., -1])
    for parameter in ("eta", "tau"):
        kind, columns = family(parameter, batch.model.priors), COLUMNS[parameter]
        old, new = (_group_statistics(batch, side, group, parameter) for side in (likelihood, moved))
        old_logits, logits = _fit_logits(batch, state, group, parameter, torch.stack([old, new]))
        label = batch.shards.agree(choose(logits))
        taken = group.used[..., batch.factor(parameter)].gather(2, label)[..., None]
        value = torch.where(taken, batch.look_up(state.atoms[..., columns], label)[:, :1], kind.sample(new))
        value = batch.shards.agree(value)
        present = batch.look_up(state.atoms[..., columns], seed[..., batch.factor(parameter)])[:, :1]
        log_ratio = log_ratio + (logits.logsumexp(-1, keepdim=True) - old_logits.logsumexp(-1, keepdim=True))
        log_ratio = log_ratio - (new * kind.features(value) - old * kind.features(present)).sum(-1)
        atoms, labels = _assigned(atoms, labels, parameter, label, value)
        moved = moved.having(parameter, value)

    gain = sum_slots(batch, (moved.log_likelihood - likelihood.log_likelihood)[..., None], members)[..., 0]
    matches = sum_slots(batch, (state.labels == labels)[..., 1:].all(-1, keepdim=True), occupied & ~members)[
        ..., 0
    ]
    accepted = batch.shards.agree((matches == 0) & accepts(log_ratio + gain))
    labels = torch.cat([state.labels[..., :1], labels[..., 1:].expand(*members.shape, -1)], -1)
    state = replace(
        state,
        atoms=torch.where(accepted[..., None], atoms, state.atoms),
        labels=torch.where((accepted & members)[..., None], labels, state.labels),
    )
    return state, likelihood.where(accepted & members, moved), Outcome.of(accepted)


def _group_statistics(batch: Batch, likelihood: Likelihood, group: _Group, parameter: str) -> Tensor:
    """[chain, 1, 1, n]. eta is chosen before tau, so its statistics must not depend on tau: there,
    each slot's tau is integrated out under a normal prior about as wide as its own."""
    form = None
    if parameter == "eta":
        likelihood = likelihood.having("tau", torch.zeros_like(likelihood.pull))
        direction = likelihood.tau_direction()
        row = (likelihood.form * direction[..., None, :]).sum(-1, keepdim=True)
        form = likelihood.form - row * row.mT / ((row * direction[..., None]).sum(-2, keepdim=True) + 3)
    return sum_slots(batch, family(parameter, batch.model.priors).statistics(likelihood, form), group.members)


def _fit_logits(batch: Batch, state: State, group: _Group, parameter: str, statistics: Tensor) -> Tensor:
    """[..., chain, 1, atom] the prior times the fit of each atom for the group."""
    kind, factor = family(parameter, batch.model.priors), batch.factor(parameter)
    fit = (statistics * kind.features(state.atoms[..., COLUMNS[parameter]])).sum(-1)
    return group.log_prior[..., factor] + torch.where(
        group.used[..., factor], fit, kind.log_evidence(statistics)
    )


def _assigned(
    atoms: Tensor, labels: Tensor, parameter: str, label: Tensor, value: Tensor
) -> tuple[Tensor, Tensor]:
    """The atoms with ``value`` at ``label``, and the group's labels pointing there."""
    column = atoms[..., COLUMNS[parameter]].scatter(2, label[..., None].expand_as(value), value)
    labels = labels.clone()
    labels[..., PARAMETERS.index(parameter)] = label
    return with_parameter(atoms, parameter, column), labels
