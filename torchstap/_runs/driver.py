"""Beginning a run and continuing one: the checks, the lock and the setting up, in their order."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchstap._base.errors import InputError
from torchstap._base.wording import count
from torchstap._runs.length import as_asked, lengthened
from torchstap._runs.loop import Loop
from torchstap._runs.machine.compiling import can_compile, worth_compiling
from torchstap._runs.machine.devices import choose_device, held_settings, machine
from torchstap._runs.machine.launch import Launch, resume_command
from torchstap._runs.machine.resources import check_disk, check_memory
from torchstap._runs.machine.sharding import balance
from torchstap._runs.machine.signals import StopRequest, deferred_signals
from torchstap._runs.machine.team import Team
from torchstap._runs.plan import Plan
from torchstap._runs.progress import show_progress
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.checkpoints import Checkpoint, PackedState, latest_checkpoint, read_state
from torchstap._runs.storage.description import read_description, read_plan
from torchstap._runs.storage.locks import sampling_lock
from torchstap._runs.storage.ownership import check_vacant
from torchstap._runs.storage.store import FolderStore, MemoryStore, read_record

logger = logging.getLogger(__name__)


# How many times its draws a run seems to need, which is 1 if it is to end; and why, as a sentence.
Judge = Callable[[RunRecord], tuple[float, str]]


@dataclass(frozen=True)
class _Job:
    """Where a run is being worked on."""

    team: Team
    device: torch.device
    folder: Path | None
    progress: bool
    stack: ExitStack  # holds the folder's lock and the signal handlers until the run has ended


def begin(plan: Plan, folder: Path | None, overwrite: bool, progress: bool, judge: Judge) -> RunRecord:
    settings = plan.settings
    if plan.processes > 1 and folder is None:
        raise InputError("A sharded run needs a folder that all its processes can read: give out (--out).")
    with _job(str(settings.device), folder, progress) as job:
        team = job.team
        plan = replace(plan, settings=team.exchange(plan.settings)[0])  # for the leader's seed
        if folder is not None:
            team.lead(lambda: check_vacant(folder, overwrite))
        _check_resources(job, plan, 0)
        compiled = worth_compiling(plan) and can_compile(job.device, team, insist=settings.compile is True)
        plan = replace(plan, compiled=compiled)
        stop = job.stack.enter_context(deferred_signals())

        def create() -> MemoryStore | FolderStore:
            if folder is None:
                return MemoryStore(plan)
            job.stack.enter_context(sampling_lock(folder))
            check_vacant(folder, overwrite)  # again, now that nobody else can be writing
            return FolderStore.create(folder, plan)

        return _sample(job, plan, team.lead(create), 0, {}, stop, judge)


def carry_on(
    folder: Path,
    draws: int | str | None,
    max_draws: int | None,
    device: str | None,
    progress: bool,
    judge: Judge,
) -> RunRecord:
    with _job(device or read_description(folder)["settings"]["device"], folder, progress) as job:
        team = job.team
        read_description(folder)  # a folder that is not a run gets no lock file
        team.lead(lambda: job.stack.enter_context(sampling_lock(folder)))
        description = read_description(folder)
        checkpoint, path = latest_checkpoint(folder, description["id"])
        plan = as_asked(read_plan(folder, description), checkpoint.sweeps, draws, max_draws)
        if checkpoint.sweeps < plan.settings.sweeps or plan.provisional:
            _check_continuation(job, folder, plan, checkpoint)
            _check_resources(job, plan, checkpoint.sweeps)
            plan = replace(plan, compiled=plan.compiled and can_compile(job.device, team, insist=False))
        stop = job.stack.enter_context(deferred_signals())

        def reopen() -> FolderStore:
            store = FolderStore(folder, plan, checkpoint)
            store.aim(plan)
            return store

        return _sample(
            job, plan, team.lead(reopen), checkpoint.sweeps, read_state(path, team.rank), stop, judge
        )


@contextmanager
def _job(device_name: str, folder: Path | None, progress: bool) -> Iterator[_Job]:
    launch = Launch.detect()
    device = choose_device(device_name, launch.local_rank)
    with held_settings(device), ExitStack() as stack:
        team = Team.join(launch, device)
        with team.watching(f"The last checkpoint is intact: {resume_command(folder or Path(), team.size)}"):
            yield _Job(team, device, folder, progress and team.leads, stack)


def _check_continuation(job: _Job, folder: Path, plan: Plan, checkpoint: Checkpoint) -> None:
    if plan.processes != job.team.size:
        raise InputError(
            f"{folder} must be continued by as many processes as began it ({plan.processes}, not "
            f"{job.team.size}): {resume_command(folder, plan.processes)}"
        )
    here = machine(job.device)
    changes = [
        f"{key} was {was} and is {here[key]}"
        for key, was in checkpoint.machine.items()
        if here.get(key, was) != was
    ]
    if changes and job.team.leads:
        logger.warning(
            "The draws will be valid, but may not be those of an unbroken run: %s.", "; ".join(changes)
        )


def _check_resources(job: _Job, plan: Plan, sweeps_made: int, running: bool = False) -> None:
    def check() -> None:
        owner = balance(plan.observations.animal_steps, job.team.size)
        shard = plan.observations.select(np.flatnonzero(owner == job.team.rank))
        check_memory(plan, shard, job.device, Launch.detect().local_size, job.folder is not None, running)
        if job.folder is not None and job.team.leads:
            check_disk(plan, job.folder, sweeps_made)

    job.team.together(check)


def _sample(
    job: _Job,
    plan: Plan,
    store: MemoryStore | FolderStore | None,
    first: int,
    state: PackedState,
    stop: StopRequest,
    judge: Judge,
) -> RunRecord:
    loop = None
    while first < plan.settings.sweeps or plan.provisional:
        if first == plan.settings.sweeps:
            plan = _after_verdict(job, plan, store, judge)
            continue
        if loop is None and job.team.leads:
            _announce(job, plan, first)
        with show_progress(plan.settings, first, job.progress) as report:
            loop = loop or Loop(plan, job.team, job.device, store, state)
            if not loop.run(first, plan.settings.sweeps, stop, report):
                break
        first = plan.settings.sweeps
    if store is None:
        assert job.folder is not None
        return read_record(job.folder)
    record = store.record()
    if not record.finished:
        logger.warning(
            "Stopped after %s.%s",
            record.extent,
            f" To go on: {resume_command(job.folder, plan.processes)}" if job.folder else "",
        )
    return record


def _after_verdict(job: _Job, plan: Plan, store: MemoryStore | FolderStore | None, judge: Judge) -> Plan:
    """The plan with more draws, or with its length settled. It follows from the draws so far alone."""
    wanted, reason = job.team.exchange(job.team.lead(lambda: store and judge(store.record())))[0] or (1, "")
    longer = lengthened(plan, wanted)
    if longer.provisional:
        try:
            _check_resources(job, longer, plan.settings.sweeps, running=True)
        except InputError as error:
            longer = replace(plan, provisional=False)
            if job.team.leads:
                logger.warning("More draws are wanted, but there is no room for them. %s", error)
    if longer.provisional and job.team.leads:
        logger.info("%s Going on to %s.", reason, count(longer.settings.draws, "draw"))
    job.team.lead(lambda: store and store.aim(longer))
    return longer


def _announce(job: _Job, plan: Plan, first: int) -> None:
    settings = plan.settings
    where = f"{job.device.type}, in {plan.processes} processes" if plan.processes > 1 else job.device
    logger.info(
        "Running %s of %s on %s, with seed %d%s.",
        count(settings.chains, "chain"),
        "at least " * plan.provisional + count(settings.sweeps, "sweep"),
        where,
        settings.seed,
        f", from sweep {first:,}" if first else "",
    )
    if job.folder is not None:
        logger.info('To watch: tensorboard --logdir "%s"', job.folder)
    if plan.compiled:
        logger.info("The first sweeps compile the sampler, which can take a minute or two.")
