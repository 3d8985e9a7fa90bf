"""The public `fit`, `load` and `resume`."""

import functools
import inspect
import logging
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Literal, ParamSpec, Protocol

from torchstap._base.checks import folder_path, switch
from torchstap._base.console import console_log
from torchstap._base.files import writing
from torchstap._model.settings import About, FitOptions, Settings
from torchstap._posterior.diagnostics.convergence import Diagnostics, draws_wanted, scalars_of
from torchstap._posterior.grouping.grouper import Grouper
from torchstap._run import Run, grouper_for
from torchstap._runs.driver import begin, carry_on
from torchstap._runs.machine.launch import Launch
from torchstap._runs.plan import make_plan
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.board import show_diagnostics
from torchstap._runs.storage.store import read_record
from torchstap._tracks import Tracks

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)


_Keywords = ParamSpec("_Keywords")


class _Fit(Protocol[_Keywords]):
    def __call__(self, tracks: Tracks, *args: _Keywords.args, **kwargs: _Keywords.kwargs) -> Run: ...


def _with_keywords(
    declared: Callable[_Keywords, FitOptions], function: Callable[[Tracks, FitOptions], Run]
) -> _Fit[_Keywords]:
    """``function`` with each option as a keyword of its own, for callers, `help` and type checkers alike."""
    own = inspect.signature(function)
    keywords = inspect.signature(declared).parameters.values()
    signature = own.replace(parameters=[own.parameters["tracks"], *keywords])

    @functools.wraps(function)
    def spelled_out(tracks: Tracks, *args: _Keywords.args, **kwargs: _Keywords.kwargs) -> Run:
        signature.bind(tracks, *args, **kwargs)
        return function(tracks, declared(*args, **kwargs))

    lines = [f"        {option.name}: {option.metadata[About].text}\n" for option in fields(FitOptions)]
    spelled_out.__doc__ = f"{(function.__doc__ or '').rstrip()}\n{''.join(lines)}"
    spelled_out.__annotations__ = {name: one.annotation for name, one in signature.parameters.items()}
    spelled_out.__signature__ = signature  # type: ignore[attr-defined]
    return spelled_out


def _fit(tracks: Tracks, options: FitOptions) -> Run:
    """Sample the posterior of the model, and end with a verdict on whether the chains agree.

    Without ``states`` it is the paper's model, which finds the number of behaviors. Each chain makes
    ``warmup + draws * thin`` sweeps. Ctrl-C returns the draws so far. Torch's random state and settings are
    left as they were.

    Args:
        tracks: From `read_tracks`.
    """
    folder = None if options.out is None else Path(options.out)
    return fit_with(tracks, options.settings, folder, options.overwrite, options.progress)


_fit.__name__ = _fit.__qualname__ = "fit"
fit = _with_keywords(FitOptions, _fit)


def fit_with(
    tracks: Tracks,
    settings: Settings,
    folder: Path | None,
    overwrite: bool,
    progress: bool,
    held_out: Tracks | None = None,
) -> Run:
    with console_log() if progress else nullcontext():
        plan, judge = make_plan(tracks, settings, Launch.detect().size, held_out), _Judge()
        return _conclude(begin(plan, folder, overwrite, progress, judge), judge)


def load(out: str | os.PathLike[str]) -> Run:
    """Open the run in a folder, as of its latest checkpoint. It may be unfinished, or still going."""
    record = read_record(folder_path("out", out))
    if not record.finished:
        logger.warning("The run in %s is unfinished: %s.", out, record.extent)
    return Run(record)


def resume(
    out: str | os.PathLike[str],
    *,
    draws: int | Literal["auto"] | None = None,
    max_draws: int | None = None,
    device: "str | torch.device | None" = None,
    progress: bool = True,
) -> Run:
    """Continue the run in a folder. On the same machine, the draws are those of an unbroken run.

    Args:
        out: The folder of the run.
        draws: The number of draws wanted from each chain in all. A finished run can be given more.
            "auto" goes on until the verdict is "converged".
        max_draws: The most that "auto" may draw.
        device: Where to go on, if not where the run began.
        progress: Show the progress and the verdict. Warnings are logged either way.
    """
    with console_log() if switch("progress", progress) else nullcontext():
        where, judge = None if device is None else str(device), _Judge()
        return _conclude(carry_on(folder_path("out", out), draws, max_draws, where, progress, judge), judge)


class _Judge:
    """Says whether a run needs more draws. It keeps its last diagnostics, which the run can use."""

    judged: tuple[Grouper, Diagnostics] | None = None

    def __call__(self, record: RunRecord) -> tuple[float, str]:
        sweeps = record.sweeps - record.settings.warmup
        grouper = grouper_for(record)
        wanted, reason, diagnostics = draws_wanted(grouper, sweeps, record.folder)
        self.judged = None if diagnostics is None else (grouper, diagnostics)
        return wanted, reason


def _conclude(record: RunRecord, judge: _Judge) -> Run:
    if not record.finished or Launch.detect().rank:
        return Run(record)
    if caution := record.caution:
        logger.warning("%s", caution)
    # The verdict says whether the results pool chains that disagree.
    run = Run(record, warned=True, judged=judge.judged)
    diagnostics = run.diagnostics()
    logger.log(logging.INFO if diagnostics.converged else logging.WARNING, "%s", diagnostics.verdict)
    if record.folder is not None:
        with writing(record.folder):
            show_diagnostics(record.folder, record.sweeps - 1, scalars_of(diagnostics), diagnostics.verdict)
    return run
