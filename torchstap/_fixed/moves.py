"""The moves of a sweep, in their order and with their periods. Each keeps the posterior.

The paths come last, because what they work out for each step serves both the draw and the next sweep.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.frames import flip_frames
from torchstap._fixed.conditionals.movement import resample_movement
from torchstap._fixed.conditionals.paths import resample_paths
from torchstap._fixed.conditionals.streams import resample_streams
from torchstap._fixed.conditionals.tails import resample_tails
from torchstap._fixed.conditionals.transitions import (
    resample_animals,
    resample_centred,
    resample_effects,
    resample_uncentred,
)
from torchstap._fixed.state import State
from torchstap._gibbs.outcome import Outcome


@dataclass(frozen=True)
class Move:
    name: str  # of its acceptance rate in TensorBoard
    function: Callable[..., tuple[State, Outcome | None]]
    needed: Callable[[Batch], bool] = lambda batch: True
    climbs: bool = False  # it takes the ``climb`` of `newton_move`
    period: int = 1
    gibbs: bool = False  # it has no outcome


def _student(batch: Batch) -> bool:
    return batch.model.student


def _switches(batch: Batch) -> bool:
    return batch.slots > 1


def _covariates(batch: Batch) -> bool:
    return batch.observations.inputs.design.slopes > 0


def _streams(batch: Batch) -> bool:
    return bool(batch.streams)


MOVES = (
    Move("frames", flip_frames, _student, period=8),
    Move("tails", resample_tails, _student, climbs=True),
    Move("movement", resample_movement, gibbs=True),
    Move("streams", resample_streams, _streams, climbs=True, gibbs=True),
    Move("effects", resample_effects, _covariates, climbs=True),
    Move("animals", resample_animals, _switches, climbs=True),
    Move("centred", resample_centred, _switches),
    Move("uncentred", resample_uncentred, _switches, climbs=True),
    Move("paths", resample_paths, gibbs=True),
)


def sweep(
    batch: Batch, state: State, moves: Iterable[Move] = MOVES, climb: bool = False
) -> tuple[State, dict[str, Outcome]]:
    """``climb`` does not keep the posterior, and is for warm-up."""
    outcomes: dict[str, Outcome] = {}
    for move in moves:
        if move.needed(batch):
            state, outcome = move.function(batch, state, *[climb] * move.climbs)
            outcomes |= {move.name: outcome} if outcome else {}
    return state, outcomes
