"""Letting states of a bout or two come and go, in the slots that would otherwise stand empty.

Given explicit rows, a new state is almost never entered and then left, since both cells are Gamma draws
of tiny shape. So those *loose* cells are integrated out. The first use of each has a fixed weight, which
makes a `Switching` of them; a Metropolis-Hastings test corrects for any further use.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.choices import accepts, draw_labels, log_rising
from torchstap._hdp.conditionals.paths import Switching, sample_anchors
from torchstap._hdp.jumps.reassign import same_states
from torchstap._hdp.state import Path, State, log_weights_of, row_priors
from torchstap.distributions._log_dirichlet import LogDirichlet

_VISITING = 0.4  # the chance that a state of one bout is let go
_PER_BOUT = 0.2  # what each further bout multiplies it by
_STEADYING = 0.5  # uses that a resident's loose cells are drawn with, beyond those that they have
_EVENLY = 0.6  # the share of offers that take their tau evenly from the atoms
_LIGHT = 0.02  # over the number of animals, the weight below which an atom gets less than an even chance


@dataclass(frozen=True)
class Offer:
    """The states in all slots, empty ones too. Any number of path updates may share one offer."""

    log_beta: Tensor  # [chain, animal, slot]
    log_chance: Tensor  # [chain, animal, slot] that an empty slot draws the state
    duplicates: Tensor  # [chain, animal, slot, slot] bool: two slots that hold one state
    concentration: Tensor  # [chain, pool, 1] alpha + nu
    alpha: Tensor  # [chain, pool, 1]
    least: Tensor  # [chain, pool, 1] what rounding must leave of it
    shared: Tensor  # [chain, animal, 1, slot] alpha * beta
    log_shared: Tensor
    prior: Tensor  # [chain, animal, slot, slot] that plus nu on the diagonal


@dataclass(frozen=True)
class Admission:
    """Which states are *residents*, held by anchors. The other slots are *open* to *visitors*."""

    offer: Offer
    switching: Switching
    open: Tensor  # [chain, animal, slot] bool
    vacancies: Tensor  # [chain, animal, 1] how many are
    log_boost: Tensor  # [chain, animal, slot] what `switching` adds to each entry into it
    loose: Tensor  # [chain, animal, slot, slot] bool: the cells from or to an open slot, but for its own
    steadying: Tensor  # [chain, animal, slot]
    elsewhere: Tensor  # [chain, animal, slot, 1] that plus the prior weight of all the row's loose cells


def fill_slots(batch: Batch, state: State) -> tuple[State, Offer]:
    """Draw the states of the empty slots. Any law will do that does not read the path."""
    log_chances = _log_chances(batch, state.log_weights)
    drawn = draw_labels(batch, log_chances, batch.slots)
    labels = torch.where(state.path.occupied[..., None], state.labels, drawn)
    log_beta = log_weights_of(batch, state.log_weights, labels).sum(-1)
    duplicates = same_states(batch, labels) & batch.other_slot
    concentration = state.concentration[..., None]
    alpha = concentration * (1 - state.stickiness[..., None])
    least = alpha * 1e-12 + 1e-300
    shared, prior = row_priors(batch, state, log_beta)
    log_chance = log_weights_of(batch, log_chances, labels).sum(-1)
    offer = Offer(log_beta, log_chance, duplicates, concentration, alpha, least, shared, shared.log(), prior)
    return replace(state, labels=labels), offer


def _log_chances(batch: Batch, log_weights: Tensor) -> Tensor:
    """The weights, but with more chance for the light atoms of tau where it has atoms of its own.

    A bout may fit a tau that no state has, as when an animal rests right at its den. Such a state comes and
    goes only as often as it is offered, which by its weight is once in hundreds of sweeps. The other
    parameters' unused atoms seldom fit anything, and would only crowd out useful offers.
    """
    if batch.model.factors == 1:
        return log_weights
    log_chances = log_weights.clone()
    tau = log_chances[..., batch.factor("tau")].exp_()
    even = tau.clamp(max=_LIGHT / batch.animals)
    tau.lerp_(even / even.sum(2, True), _EVENLY).log_()
    return log_chances


def open_slots(batch: Batch, offer: Offer, path: Path, order: Tensor) -> Admission:
    """Let go of states by a chance that falls with their bouts.

    The loose cells of a row are one cell of its Dirichlet draw, which a Polya urn shares out. Where the
    residents have nearly all of beta, that cell would mostly be too small for a birth, however well it fits.
    So it is drawn as if it had been used a little more, and `_log_correction` makes up for that.
    """
    resident = path.occupied & (torch.rand_like(path.counts) >= _visiting(path.bouts))
    open = ~resident
    vacancies = open.sum(-1, keepdim=True, dtype=path.counts.dtype)
    # A visitor's boost stands for the chances that it is let go and that no empty slot had to draw it.
    log_boost = (math.log(_VISITING) - vacancies.log() - offer.log_chance).masked_fill_(resident, 0)

    loose = (open[..., None] | open[:, :, None]) & batch.other_slot
    moves = path.transitions[:, :, :-1]
    elsewhere = offer.alpha - offer.shared.masked_fill(loose, 0).sum(-1)
    steadying = resident * _STEADYING
    elsewhere = elsewhere.clamp_(min=offer.least).add_(steadying)[..., None]
    cells = [(offer.prior + moves).masked_fill_(loose, 0), elsewhere + (moves * loose).sum(-1, keepdim=True)]
    rows = LogDirichlet(torch.cat(cells, -1), validate_args=False).sample()
    first_use = (rows[..., -1:] - elsewhere.log()) + (offer.log_shared + log_boost[:, :, None])

    toll, anchored = sample_anchors(path, resident, order)
    toll = toll.masked_fill_(open, 0).masked_fill_(
        (offer.duplicates & resident[:, :, None]).any(-1), torch.inf
    )
    log_rows = torch.where(loose, first_use, rows[..., :-1])
    switching = Switching(log_rows, offer.log_beta + log_boost, toll, anchored)
    return Admission(offer, switching, open, vacancies, log_boost, loose, steadying, elsewhere)


def admit(batch: Batch, admission: Admission, state: State, proposal: State) -> tuple[State, Outcome]:
    """Accept, animal by animal, the result of a move that is reversible given ``admission.switching``."""
    both = torch.stack([state.path.transitions, proposal.path.transitions])
    before, after = _log_correction(admission, Path.tallied(state.path.slot, both))
    used = proposal.path.occupied
    repeats = (admission.offer.duplicates & used[..., None] & used[:, :, None]).flatten(2).any(-1)
    accepted = accepts(after - before) > repeats
    steps = state.steps
    if proposal.steps is not steps:
        touched = accepted[:, batch.gaps.animal]
        old, new = (one[:, :, batch.gaps.step] for one in (steps, proposal.steps))
        steps = steps.index_copy(2, batch.gaps.step, torch.where(touched, new, old))
    path = state.path.where(batch, accepted, proposal.path)
    return replace(state, steps=steps, path=path), Outcome(accepted)


def _visiting(bouts: Tensor) -> Tensor:
    return (_PER_BOUT**bouts).mul_(_VISITING / _PER_BOUT)


def _log_correction(admission: Admission, path: Path) -> Tensor:
    """[..., chain, animal] the log of a path's weight, jointly with the admission, over its weight in the
    Markov chain. S visitors have their places among M open slots with probability (M - S)! / M!.
    """
    offer, moves = admission.offer, path.transitions[..., :-1, :]
    loose = moves * admission.loose
    in_rows = _log_reuse(admission.elsewhere[..., 0], loose.sum(-1))
    in_rows -= log_rising(offer.concentration + moves.sum(-1), admission.steadying)
    urns = _log_reuse(offer.shared, loose).sum(-1) - in_rows
    visiting = _visiting(path.bouts)
    log_role = torch.where(admission.open, visiting, 1 - visiting).log()
    own = torch.where(path.occupied, log_role.addcmul_(admission.open, offer.log_chance, value=-1), 0)
    visitors = (path.occupied & admission.open).sum(-1)
    weight = (urns + own).addcmul_(path.bouts, admission.log_boost, value=-1).sum(-1)
    return weight + (admission.vacancies[..., 0] - visitors + 1).lgamma()


def _log_reuse(weight: Tensor, count: Tensor) -> Tensor:
    """How much likelier an urn makes ``count`` uses of a weight than that many first uses."""
    return log_rising(weight, count).addcmul_(count, weight.log(), value=-1)
