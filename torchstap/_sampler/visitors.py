"""Letting states of a bout or two come and go, in the slots that would otherwise stand empty.

Given explicit rows, a new state is almost never entered and then left, since both cells are Gamma draws
of tiny shape. So those *loose* cells are integrated out. The first use of each has a fixed weight, which
makes a `Switching` of them; a Metropolis-Hastings test corrects for any further use.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, draw_labels, log_rising
from torchstap._sampler.info import Outcome
from torchstap._sampler.labels import same_states
from torchstap._sampler.paths import Switching, sample_anchors
from torchstap._sampler.state import Path, State, log_weights_of, row_priors
from torchstap.distributions._log_dirichlet import LogDirichlet

_VISITING = 0.4  # the chance that a state of one bout is let go
_PER_BOUT = 0.2  # what each further bout multiplies it by


@dataclass(frozen=True)
class Admission:
    """Which states are *residents*, held by anchors. The other slots are open to *visitors*."""

    switching: Switching
    resident: Tensor  # [chain, animal, slot] bool
    vacancies: Tensor  # [chain, animal, 1] how many are not
    log_beta: Tensor  # [chain, animal, slot]
    log_boost: Tensor  # [chain, animal, slot] what `switching` adds to each entry into it
    twins: Tensor  # [chain, animal, slot, slot] bool: two slots that hold one state
    loose: Tensor  # [chain, animal, slot, slot] bool: the cells from or to an open slot, but for its own
    shared: Tensor  # [chain, animal, 1, slot] alpha * beta
    elsewhere: Tensor  # [chain, animal, slot] the prior weight of all states in a row's loose cells


def open_slots(batch: Batch, state: State, order: Tensor) -> tuple[State, Admission]:
    """Let go of states by a chance that falls with their bouts, and fill the empty slots from beta.

    The loose cells of a row are one cell of its Dirichlet draw, which a Polya urn shares out.
    """
    path = state.path
    resident = path.occupied & (batch.uniform(*path.counts.shape).log() >= _log_visiting(path.bouts))
    drawn = draw_labels(batch, state.log_weights, batch.slots)
    labels = torch.where(path.occupied[..., None], state.labels, drawn)
    log_beta = log_weights_of(batch, state.log_weights, labels).sum(-1)
    twins = same_states(batch, labels, labels) & ~batch.same_slot
    vacancies = (~resident).sum(-1, keepdim=True, dtype=log_beta.dtype)
    # A visitor's boost stands for the chances that it is let go and that no empty slot had to draw it.
    log_boost = torch.where(resident, 0, math.log(_VISITING) - vacancies.log() - log_beta)

    shared, prior = row_priors(batch, state, log_beta)
    explicit = (resident[..., None] & resident[:, :, None]) | batch.same_slot
    loose, moves = ~explicit, path.transitions[:, :, :-1]
    alpha = (state.concentration * (1 - state.stickiness))[..., None]
    elsewhere = (alpha - (shared * explicit).sum(-1)).clamp(min=alpha * 1e-12 + 1e-300)
    cells = torch.cat([(prior + moves) * explicit, (elsewhere + (moves * loose).sum(-1))[..., None]], -1)
    rows = LogDirichlet(cells, validate_args=False).sample()
    first_use = (rows[..., -1:] - elsewhere.log()[..., None]) + (shared.log() + log_boost[:, :, None])

    toll, anchored = sample_anchors(path, resident, order)
    toll = torch.where(resident, toll, torch.where((twins & resident[:, :, None]).any(-1), torch.inf, 0))
    switching = Switching(torch.where(loose, first_use, rows[..., :-1]), log_beta + log_boost, toll, anchored)
    admission = Admission(
        switching, resident, vacancies, log_beta, log_boost, twins, loose, shared, elsewhere
    )
    return replace(state, labels=labels), admission


def admit(batch: Batch, admission: Admission, state: State, proposal: State) -> tuple[State, Outcome]:
    """Accept, animal by animal, the result of a move that is reversible given ``admission.switching``."""
    both = torch.stack([state.path.transitions, proposal.path.transitions])
    before, after = _log_correction(admission, Path.tallied(state.path.slot, both))
    used = proposal.path.occupied
    repeats = (admission.twins & used[..., None] & used[:, :, None]).flatten(2).any(-1)
    accepted = accepts(after - before) & ~repeats
    steps = state.steps
    if proposal.steps is not steps:
        touched = accepted[:, batch.gaps.animal]
        old, new = (one[:, :, batch.gaps.step] for one in (steps, proposal.steps))
        steps = steps.index_copy(2, batch.gaps.step, torch.where(touched, new, old))
    path = state.path.where(batch, accepted, proposal.path)
    return replace(state, steps=steps, path=path), Outcome.of(accepted)


def _log_visiting(bouts: Tensor) -> Tensor:
    return (bouts - 1) * math.log(_PER_BOUT) + math.log(_VISITING)


def _log_correction(admission: Admission, path: Path) -> Tensor:
    """[..., chain, animal] the log of a path's weight, jointly with the admission, over its weight in the
    Markov chain. S visitors have their places among M open slots with probability (M - S)! / M!.
    """
    loose = path.transitions[..., :-1, :] * admission.loose
    urns = _log_reuse(admission.shared, loose).sum(-1) - _log_reuse(admission.elsewhere, loose.sum(-1))
    log_visiting, visitors = _log_visiting(path.bouts), path.occupied & ~admission.resident
    own = torch.where(
        admission.resident,
        log_visiting.exp().neg().log1p(),
        torch.where(visitors, log_visiting - admission.log_beta - path.bouts * admission.log_boost, 0),
    )
    return (urns + own).sum(-1) + (admission.vacancies[..., 0] - visitors.sum(-1) + 1).lgamma()


def _log_reuse(weight: Tensor, count: Tensor) -> Tensor:
    """How much likelier an urn makes ``count`` uses of a weight than that many first uses."""
    return log_rising(weight, count) - count * weight.log()
