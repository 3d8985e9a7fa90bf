"""Making one plan for all the processes of a fit."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchstap._model.settings import Settings
from torchstap._runs.machine.team import Team
from torchstap._runs.origin import Origin
from torchstap._runs.plan import Plan, make_plan
from torchstap._tracks import Tracks
from torchstap._tracks.record import digest


def agreed_plan(
    team: Team,
    tracks: Tracks | None,
    settings: Settings,
    folder: Path | None = None,
    held_out: Tracks | None = None,
    origin: Origin | None = None,
) -> Plan | None:
    """For the leader, once it is known that all mean the same fit. The others need no tracks."""
    if team.size > 1:
        given: dict[str, Any] = {"tracks": digest(tracks)} if isinstance(tracks, Tracks) else {}
        given["folders"] = folder and os.path.realpath(folder)
        team.require_same(given | {name: one for name, one in asdict(settings).items() if name != "device"})
    return team.lead(
        lambda: make_plan(
            tracks, origin.settings_from(settings) if origin else settings, team.spread, held_out
        )
    )
