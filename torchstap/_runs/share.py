"""What one process needs in order to sweep. Only the leader has the whole plan, with all the tracks."""

from dataclasses import dataclass

import numpy as np

from torchstap._model.interfaces import Model
from torchstap._model.observations import Observations, Scaling
from torchstap._model.settings import Settings
from torchstap._runs.machine.team import Team
from torchstap._runs.plan import Plan
from torchstap._runs.storage.series import draw_bytes
from torchstap._runs.traces import Units


@dataclass(frozen=True)
class Share:
    animals: tuple[str, ...]
    observations: Observations  # of those animals
    model: Model
    settings: Settings
    scaling: Scaling
    units: Units
    types: dict[str, str]  # in which the fields of a draw are kept
    draw_bytes: int  # of all animals


def deal(plan: Plan | None, team: Team) -> Share:
    def share(rank: int) -> Share:
        assert plan is not None
        own = np.flatnonzero(plan.owner == rank)
        return Share(
            tuple(plan.tracks.animals[animal] for animal in own),
            plan.observations.select(own) if team.size > 1 else plan.observations,
            plan.model,
            plan.settings,
            plan.scaling,
            Units.of(plan.model, plan.observations, plan.scaling),
            {name: field.dtype for name, field in plan.fields.items()},
            draw_bytes(plan),
        )

    return team.deal(share)
