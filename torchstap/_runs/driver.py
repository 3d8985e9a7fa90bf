"""Beginning a run and continuing one: the checks, the lock and the setting up, in their order."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchstap._base.errors import InputError
from torchstap._base.files import writing
from torchstap._base.wording import count
from torchstap._model.settings import Settings
from torchstap._runs.loop import Loop
from torchstap._runs.machine.compiling import can_compile, worth_compiling
from torchstap._runs.machine.devices import choose_device, held_settings, machine
from torchstap._runs.machine.launch import Launch, resume_command
from torchstap._runs.machine.resources import check_disk, check_memory
from torchstap._runs.machine.sharding import balance
from torchstap._runs.machine.signals import StopRequest, deferred_signals
from torchstap._runs.machine.team import Team
from torchstap._runs.plan import Plan, make_plan
from torchstap._runs.progress import show_progress
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.checkpoints import Checkpoint, PackedState, latest_checkpoint, read_state
from torchstap._runs.storage.description import read_description, read_plan, write_description
from torchstap._runs.storage.ownership import check_vacant, locked
from torchstap._runs.storage.store import FolderStore, MemoryStore, read_record
from torchstap._tracks import Tracks

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Job:
    """Where a run is being worked on."""

    team: Team
    device: torch.device
    folder: Path | None
    progress: bool
    stack: ExitStack  # holds the folder's lock and the signal handlers until the run has ended


def begin(
    tracks: Tracks, settings: Settings, folder: Path | None, overwrite: bool, progress: bool
) -> RunRecord:
    plan = make_plan(tracks, settings, Launch.detect().size)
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
            job.stack.enter_context(locked(folder))
            check_vacant(folder, overwrite)  # again, now that nobody else can be writing
            return FolderStore.create(folder, plan)

        return _sample(job, plan, team.lead(create), 0, {}, stop)


def carry_on(folder: Path, draws: int | None, device: str | None, progress: bool) -> RunRecord:
    with _job(device or read_description(folder)["settings"]["device"], folder, progress) as job:
        team = job.team
        read_description(folder)  # a folder that is not a run gets no lock file
        team.lead(lambda: job.stack.enter_context(locked(folder)))
        description = read_description(folder)
        checkpoint, path = latest_checkpoint(folder, description["id"])
        plan = _lengthen(read_plan(folder, description), checkpoint, draws)
        if checkpoint.sweeps < plan.settings.sweeps:
            _check_continuation(job, folder, plan, checkpoint)
            _check_resources(job, plan, checkpoint.sweeps)
            plan = replace(plan, compiled=plan.compiled and can_compile(job.device, team, insist=False))
        stop = job.stack.enter_context(deferred_signals())

        def reopen() -> FolderStore:
            if plan.settings.draws != description["settings"]["draws"]:
                description["settings"]["draws"] = plan.settings.draws
                with writing(folder):
                    write_description(folder, description)
            return FolderStore(folder, plan, checkpoint)

        return _sample(job, plan, team.lead(reopen), checkpoint.sweeps, read_state(path, team.rank), stop)


@contextmanager
def _job(device_name: str, folder: Path | None, progress: bool) -> Iterator[_Job]:
    launch = Launch.detect()
    device = choose_device(device_name, launch.local_rank)
    with held_settings(device), ExitStack() as stack:
        team = Team.join(launch, device)
        with team.watching(f"The last checkpoint is intact: {resume_command(folder or Path(), team.size)}"):
            yield _Job(team, device, folder, progress and team.leads, stack)


def _lengthen(plan: Plan, checkpoint: Checkpoint, draws: int | None) -> Plan:
    if draws is None:
        return plan
    settings = replace(plan.settings, draws=draws)
    if checkpoint.sweeps > settings.sweeps:
        raise InputError(
            f"Each chain already has {plan.settings.draws_after(checkpoint.sweeps)} draws. "
            f"draws (--draws) is the number wanted in all, so it must be larger, not {draws}."
        )
    return replace(plan, settings=settings)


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


def _check_resources(job: _Job, plan: Plan, sweeps_made: int) -> None:
    def check() -> None:
        owner = balance(plan.observations.animal_steps, job.team.size)
        shard = plan.observations.select(np.flatnonzero(owner == job.team.rank))
        check_memory(plan, shard, job.device, Launch.detect().local_size, on_disk=job.folder is not None)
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
) -> RunRecord:
    if first < plan.settings.sweeps:
        if job.team.leads:
            _announce(job, plan, first)
        with show_progress(plan.settings, first, job.progress) as report:
            Loop(plan, job.team, job.device, store).run(first, state, stop, report)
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


def _announce(job: _Job, plan: Plan, first: int) -> None:
    settings = plan.settings
    where = f"{job.device.type}, in {plan.processes} processes" if plan.processes > 1 else job.device
    logger.info(
        "Running %s of %s on %s, with seed %d%s.",
        count(settings.chains, "chain"),
        count(settings.sweeps, "sweep"),
        where,
        settings.seed,
        f", from sweep {first:,}" if first else "",
    )
    if job.folder is not None:
        logger.info('To watch: tensorboard --logdir "%s"', job.folder)
    if plan.compiled:
        logger.info("The first sweeps compile the sampler, which can take a minute or two.")
