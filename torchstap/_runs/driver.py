"""Beginning a run and continuing one: the checks, the lock and the setting up, in their order."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from torchstap._base.errors import InputError
from torchstap._base.wording import count
from torchstap._model.settings import Settings
from torchstap._runs.job import Job, working
from torchstap._runs.length import as_asked, lengthened
from torchstap._runs.loop import Loop
from torchstap._runs.machine.devices import machine
from torchstap._runs.machine.launch import ALONE
from torchstap._runs.machine.signals import Stop
from torchstap._runs.machine.team import Team
from torchstap._runs.origin import Origin
from torchstap._runs.plan import Plan
from torchstap._runs.progress import show_progress
from torchstap._runs.record import RunRecord
from torchstap._runs.share import Share, deal
from torchstap._runs.storage.checkpoints import Checkpoint, PackedState, latest_checkpoint, read_state
from torchstap._runs.storage.description import read_description, read_plan
from torchstap._runs.storage.formats import require_continuable
from torchstap._runs.storage.locks import sampling_lock
from torchstap._runs.storage.ownership import check_vacant
from torchstap._runs.storage.store import FolderStore, MemoryStore, Store
from torchstap._runs.sweeper import Sweeper
from torchstap._runs.watch import Watch

logger = logging.getLogger(__name__)


# How many times its draws a run seems to need, which is 1 if it is to end; and why, as a sentence.
Judge = Callable[[RunRecord], tuple[float, str]]


@dataclass(frozen=True)
class Ending:
    """All that the processes beside the leader learn of a run."""

    folder: Path | None
    identity: str | None
    finished: bool
    stopped_by: str | None


def begin(
    team: Team,
    plan: Plan | None,
    folder: Path | None,
    overwrite: bool,
    watch: Watch,
    judge: Judge,
    origin: Origin | None = None,
) -> RunRecord | Ending:
    """Only the leader has the ``plan``, and any ``origin``."""
    if team.size > 1 and folder is None:
        raise InputError(f"A sharded run needs a folder: give out (--out). {ALONE}")
    if folder is not None:
        team.lead(lambda: check_vacant(folder, overwrite))
    states = team.lead(lambda: origin.states_for(plan) if origin and plan else ()) or ()
    share = deal(plan, team)
    with working(team, share.settings, folder, watch) as job:
        job.check_resources(share, plan, 0)
        compiled = job.will_compile(share.settings, plan)
        job.note_signals()

        def create() -> Store:
            assert plan is not None
            if folder is None:
                store: Store = MemoryStore(replace(plan, compiled=compiled))
            else:
                job.stack.enter_context(sampling_lock(folder))
                check_vacant(folder, overwrite)  # again, now that nobody else can be writing
                store = FolderStore.create(folder, replace(plan, compiled=compiled), states)
            _announce(job, store, watch.open(store.record(), overwrite))
            return store

        store = team.lead(create)
        state = team.deal(lambda rank: states[rank] if states else {})
        return _sample(job, share, store, 0, state, compiled, watch, judge)


def carry_on(
    team: Team,
    folder: Path,
    draws: int | str | None,
    max_draws: int | None,
    device: str | None,
    watch: Watch,
    judge: Judge,
) -> RunRecord | Ending:
    team.require_same({"folders": os.path.realpath(folder), "draws": draws, "max_draws": max_draws})
    # A folder that is not a run gets no lock file.
    kept = team.decide(lambda: read_description(folder)["settings"])
    where = Settings(device=device or kept["device"], deterministic=kept.get("deterministic", True))
    with working(team, where, folder, watch) as job:

        def read() -> tuple[Plan, Checkpoint, Path]:
            job.stack.enter_context(sampling_lock(folder))
            description = read_description(folder)
            checkpoint, path = latest_checkpoint(folder, description["id"])
            plan = as_asked(read_plan(folder, description), checkpoint.sweeps, draws, max_draws)
            if checkpoint.sweeps < plan.settings.sweeps or plan.provisional:
                _check_continuation(job, folder, plan, checkpoint)
            return plan, checkpoint, path

        plan, checkpoint, path = team.lead(read) or (None, None, None)

        def reopen() -> Store:
            assert plan is not None and checkpoint is not None
            store = FolderStore(folder, plan, checkpoint)
            store.aim(plan)
            _announce(job, store, watch.open(store.record()))
            return store

        first = team.decide(lambda: checkpoint.sweeps if checkpoint else 0)
        if team.decide(lambda: plan and first >= plan.settings.sweeps and not plan.provisional):
            return _ending(job, team.lead(reopen))
        share = deal(plan, team)
        job.check_resources(share, plan, first)
        compiled = job.will_compile(share.settings, plan, resumed=True)
        job.note_signals()
        state = team.deal(lambda rank: read_state(path, rank) if path else {})
        return _sample(job, share, team.lead(reopen), first, state, compiled, watch, judge)


def _check_continuation(job: Job, folder: Path, plan: Plan, checkpoint: Checkpoint) -> None:
    require_continuable(plan.format, plan.settings, folder)
    if plan.spread.processes != job.team.size:
        raise InputError(
            f"{folder} must be continued by as many processes as began it ({plan.spread.processes}, not "
            f"{job.team.size}): {plan.spread.resume_command(folder)}"
        )
    here = machine(job.device)
    changes = [
        f"{key} was {was} and is {here[key]}"
        for key, was in checkpoint.machine.items()
        if here.get(key, was) != was
    ]
    if changes:
        logger.warning(
            "The draws will be valid, but may not be those of an unbroken run: %s.", "; ".join(changes)
        )


def _sample(
    job: Job,
    share: Share,
    store: Store | None,
    made: int,
    state: PackedState,
    compiled: bool,
    watch: Watch,
    judge: Judge,
) -> RunRecord | Ending:
    team, settings = job.team, share.settings
    assert settings.seed is not None
    sweeper = Sweeper(share, team, job.device, compiled)
    loop = Loop(sweeper, sweeper.start(settings.seed, state), store, watch, job.stop, job.folder is not None)
    while True:
        with show_progress(settings, made, watch.progress and team.leads) as report:
            made = loop.run(made, settings, report) if made < settings.sweeps else made
        if not team.decide(lambda: store and store.plan.provisional and not job.stop.reason):
            return _ending(job, store)
        settings = _after_verdict(job, share, store, judge)


def _after_verdict(job: Job, share: Share, store: Store | None, judge: Judge) -> Settings:
    """With more draws, or with the length settled. It follows from the draws so far alone."""
    team, plan = job.team, store.plan if store else None
    wanted, reason = team.decide(lambda: judge(store.record()) if store else (1, ""))
    longer = plan and lengthened(plan, wanted)
    if team.decide(lambda: longer and longer.provisional):
        try:
            job.check_resources(share, longer, plan.settings.sweeps if plan else 0, running=True)
        except InputError as error:
            longer = plan and replace(plan, provisional=False)
            if team.leads:
                logger.warning("More draws are wanted, but there is no room for them. %s", error)

    def aim() -> Settings:
        assert store is not None and longer is not None
        if longer.provisional:
            logger.info("%s Going on to %s.", reason, count(longer.settings.draws, "draw"))
        store.aim(longer)
        return longer.settings

    return team.decide(aim)


def _ending(job: Job, store: Store | None) -> RunRecord | Ending:
    (reason,) = job.team.largest([job.stop.reason])
    job.stop.ask(reason)
    record = store.record() if store else None

    def summed_up() -> Ending:
        assert record is not None
        if not record.finished:
            way = f" To go on: {job.team.spread.resume_command(job.folder)}" if job.folder else ""
            logger.warning("Stopped after %s.%s", record.extent, way)
        # Ctrl-C is told even if it came too late to cut anything, so that a script's loop over fits ends.
        told = reason > (Stop.CALLBACK if record.finished else Stop.NO)
        return Ending(
            record.folder, record.identity, record.finished, Stop(reason).name.lower() if told else None
        )

    ending = job.team.decide(summed_up)
    return ending if record is None else replace(record, stopped_by=ending.stopped_by)


def _announce(job: Job, store: Store, logs: Path | None) -> None:
    plan, made = store.plan, store.record().sweeps
    settings, processes = plan.settings, plan.spread.processes
    if made >= settings.sweeps and not plan.provisional:
        return
    logger.info(
        "Running %s of %s on %s, with seed %d%s.",
        count(settings.chains, "chain"),
        "at least " * plan.provisional + count(settings.sweeps, "sweep"),
        f"{job.device.type}, in {processes} processes" if processes > 1 else job.device,
        settings.seed,
        f", from sweep {made:,}" if made else "",
    )
    if logs is not None:
        logger.info('To watch: tensorboard --logdir "%s"', job.folder if logs.parent == job.folder else logs)
    if plan.compiled:
        logger.info("The sampler is compiled. On a machine's first such fit, that takes a minute or two.")
