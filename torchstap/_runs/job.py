"""A process at work on a run: its device, and what it holds until the run has ended."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch

from torchstap._base.errors import SamplingError
from torchstap._base.memory import needing_memory
from torchstap._model.settings import Settings
from torchstap._runs.machine.allocator import reusing_memory
from torchstap._runs.machine.compiling import can_compile, worth_compiling
from torchstap._runs.machine.devices import held_settings
from torchstap._runs.machine.resources import check_disk, check_memory
from torchstap._runs.machine.signals import StopRequest
from torchstap._runs.machine.team import Team
from torchstap._runs.plan import Plan
from torchstap._runs.share import Share
from torchstap._runs.sweeper import LESS_MEMORY
from torchstap._runs.watch import Watch

NO_ROOM = f"The fit ran out of memory. Free some, or use {LESS_MEMORY}."


@dataclass
class Job:
    """Where a method takes a plan, the leader alone has it."""

    team: Team
    device: torch.device
    folder: Path | None = None
    stack: ExitStack = field(default_factory=ExitStack)  # with the folder's lock
    stop: StopRequest = field(default_factory=StopRequest)
    _borrowed: list[Callable[[], AbstractContextManager[object]]] = field(default_factory=list)
    _held: ExitStack = field(default_factory=ExitStack)

    def borrow(self, holding: Callable[[], AbstractContextManager[object]]) -> None:
        """Hold something that is the script's, until it is `released`."""
        self._borrowed.append(holding)
        self._held.enter_context(holding())

    def note_signals(self) -> None:
        self.borrow(self.stop.noting_signals)

    def give_back(self) -> None:
        self._held.close()

    @contextmanager
    def released(self) -> Iterator[None]:
        self.give_back()
        try:
            yield
        finally:
            for holding in self._borrowed:
                self._held.enter_context(holding())

    def check_resources(
        self, share: Share, plan: Plan | None, sweeps_made: int, running: bool = False, keeps: bool = True
    ) -> None:
        """A sampler that is ``running`` has its own memory already. One that ``keeps`` draws needs more."""

        def check() -> None:
            working = 0 if running else share.model.cost(share.observations, share.settings).memory
            in_memory = plan if keeps and self.folder is None else None
            check_memory(
                share.settings, working, share.draw_bytes, self.device, self.team.local_size, in_memory
            )
            if self.folder is not None and plan is not None:
                check_disk(plan, self.folder, sweeps_made)

        self.team.together(check)

    def will_compile(self, settings: Settings, plan: Plan | None, resumed: bool = False) -> bool:
        wanted = self.team.decide(lambda: plan and (plan.compiled if resumed else worth_compiling(plan)))
        return bool(wanted) and can_compile(self.device, self.team, settings.compile is True and not resumed)


@contextmanager
def working(team: Team, settings: Settings, folder: Path | None, watch: Watch) -> Iterator[Job]:
    job = Job(team, team.device(str(settings.device)), folder)
    watch.released = job.released
    intact = f"The last checkpoint is intact: {team.spread.resume_command(folder or Path())}"
    with team.watching(intact), needing_memory(NO_ROOM, SamplingError), job.stack:
        job.stack.callback(job.give_back)
        job.stack.enter_context(reusing_memory(job.device))
        job.borrow(lambda: held_settings(job.device, settings.deterministic))
        yield job
    job.stop.pass_on()
    if watch.failure is not None:
        raise watch.failure
