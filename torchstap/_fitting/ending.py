"""When a fit ends, and what its caller then gets: the verdict, a row in TensorBoard, and the run."""

import logging
from contextlib import nullcontext
from typing import Any

from torchstap._base.errors import RunFolderError
from torchstap._posterior.behaviors import grouping_of
from torchstap._posterior.diagnostics.convergence import Diagnostics, draws_wanted, scalars_of
from torchstap._posterior.grouping.grouper import Grouper
from torchstap._prediction import held_out as scoring
from torchstap._run import Run, grouper_for
from torchstap._runs.driver import Ending
from torchstap._runs.machine.devices import choose_device
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.results import guarding
from torchstap._runs.storage.store import read_record
from torchstap._runs.traces import SPEED
from torchstap._runs.watch import Watch

logger = logging.getLogger(__name__)


class Judge:
    """Says whether a run needs more draws. It keeps its last diagnostics, which the run can use."""

    judged: tuple[Grouper, Diagnostics] | None = None

    def __call__(self, record: RunRecord) -> tuple[float, str]:
        sweeps = record.sweeps - record.settings.warmup
        grouper = grouper_for(record)
        wanted, reason, diagnostics = draws_wanted(grouper, sweeps, record.folder)
        self.judged = None if diagnostics is None else (grouper, diagnostics)
        return wanted, reason


def conclude(record: RunRecord | Ending, judge: Judge, watch: Watch) -> Run:
    if isinstance(record, Ending):
        return LeadersRun(record)
    # The verdict says whether the results pool chains that disagree.
    run = Run(record, warned=True, judged=judge.judged) if record.finished else Run(record)
    if record.finished:
        if caution := record.caution:
            logger.warning("%s", caution)
        diagnostics = run.diagnostics()
        logger.log(logging.INFO if diagnostics.converged else logging.WARNING, "%s", diagnostics.verdict)
    # A fit that a callback ends early is still one to compare. After a signal there is no time for that.
    if watch.board is not None and (
        record.finished or (record.stopped_by == "callback" and record.fitted.draws.length)
    ):
        results, diagnostics = _results(run, record), run.diagnostics()
        with nullcontext() if record.folder is None else guarding(record.folder, record.identity):
            watch.board.conclude(record, results, scalars_of(diagnostics), diagnostics.verdict)
    return run


def _results(run: Run, record: RunRecord) -> dict[str, float]:
    """The few numbers by which fits are compared in TensorBoard's table."""
    diagnostics, traces = run.diagnostics(), run.traces
    results = {
        "log_likelihood": traces["log_likelihood"][~traces["warmup"]].mean(),
        "behaviors": len(grouping_of(run.behaviors()).names),
        "converged": diagnostics.converged,
        "r_hat": diagnostics.table["r_hat"].max(),
        "effective_draws": diagnostics.table["ess_bulk"].min(),
        "draws": record.fitted.draws.length,
        "sweeps_per_second": traces[SPEED].median(),
    }
    if record.held_out is not None:
        scores = scoring.by_animal(
            record.fitted, record.held_out, draws=scoring.DRAWS, device=choose_device("cpu")
        )
        results["held_out_log_likelihood"] = scores["log_likelihood"].sum()
    return results


class LeadersRun(Run):
    """As the other processes of a sharded fit get it. It is read from its folder only if they ask more."""

    def __init__(self, ending: Ending) -> None:
        self._ending = ending

    folder = property(lambda self: self._ending.folder)
    finished = property(lambda self: self._ending.finished)
    stopped_by = property(lambda self: self._ending.stopped_by)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_record" in vars(self) or "_ending" not in vars(self):
            raise AttributeError(f"A run has no attribute {name!r}.")
        record = read_record(self.folder)
        if record.identity != self._ending.identity:
            raise RunFolderError(f"The run in {self.folder} has been replaced by another.")
        super().__init__(record)
        return getattr(self, name)
