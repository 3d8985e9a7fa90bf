"""Beginning where the chains of an earlier run ended."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchstap._base.errors import InputError, RunFolderError
from torchstap._base.wording import count
from torchstap._model.draws import require_draws
from torchstap._model.settings import Settings, spelled
from torchstap._runs.plan import Plan
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.checkpoints import PackedState, latest_checkpoint, read_state
from torchstap._runs.storage.description import identity_in, read_description
from torchstap._runs.storage.formats import require_continuable
from torchstap._tracks.record import digest

logger = logging.getLogger(__name__)

WARMUP = 100  # by default; for the chains to part, and to get used to another prior
_MODEL = ("states", "tails", "transitions", "varying", "known", "streams", "sharing", "max_states", "atoms")


def inherited(options: Mapping[str, Any], earlier: Settings) -> dict[str, Any]:
    """The options of a fit, with the earlier run's model for those that are left open."""
    taken = {name: getattr(earlier, name) for name in (*_MODEL, "priors")} | {"warmup": WARMUP}
    if (options.get("states") or earlier.states) != earlier.states:
        raise _differs("states", earlier)
    return {**options, **{name: value for name, value in taken.items() if options.get(name) is None}}


@dataclass(frozen=True)
class Origin:
    record: RunRecord
    chains: Sequence[int]  # of those in its states
    states: Sequence[PackedState]  # of each process
    sweeps: int  # that led to them

    @classmethod
    def of(cls, record: RunRecord, chains: Sequence[int]) -> "Origin":
        """A run's folder may have come further than the record."""
        require_draws(record.fitted.draws)
        require_continuable(record.format, record.settings, record.folder)
        states, sweeps, folder = record.states, record.sweeps, record.folder
        if folder is not None:
            if record.identity is None or identity_in(folder) != record.identity:
                raise RunFolderError(f"{folder} no longer holds the run that this fit is to start from.")
            checkpoint, path = latest_checkpoint(folder, record.identity)
            states = [read_state(path, rank) for rank in range(read_description(folder)["processes"])]
            sweeps = checkpoint.sweeps
        if not states:
            raise InputError("The run to start from has kept no state. Give `collect` the last one.")
        return cls(record, chains, states, record.settings.earlier_sweeps + sweeps)

    def settings_from(self, settings: Settings) -> Settings:
        for name in (*_MODEL, "standardize"):
            if getattr(settings, name) != getattr(self.record.settings, name):
                raise _differs(name, self.record.settings)
        return replace(settings, earlier_sweeps=self.sweeps)

    def states_for(self, plan: Plan) -> list[PackedState]:
        if digest(plan.tracks, plan.inputs.columns) != digest(self.record.fitted.tracks, plan.inputs.columns):
            raise InputError(
                "The run to start from was fitted to other tracks. Give the same, read and held out as they "
                "were, or leave out start (--start-from)."
            )
        if len(self.states) != plan.spread.processes:
            raise InputError(
                f"The run to start from had {count(len(self.states), 'process', 'processes')}. Use as many."
            )
        if plan.settings.chains > len(self.chains):
            logger.warning(
                "%s start from %s, so some begin alike and R-hat says less.",
                count(plan.settings.chains, "chain"),
                len(self.chains),
            )
        rows = [self.chains[chain % len(self.chains)] for chain in range(plan.settings.chains)]
        return [plan.model.restarted(state, rows) for state in self.states]


def _differs(name: str, earlier: Settings) -> InputError:
    return InputError(
        f"The run to start from has {spelled(name)} of {getattr(earlier, name)!r}, and its chains fit "
        "no other. Give the same, or leave out start (--start-from)."
    )
