"""The public `fit`, `load` and `resume`."""

import functools
import inspect
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Protocol

from torchstap._base.checks import folder_path
from torchstap._base.console import console_log
from torchstap._base.errors import InputError
from torchstap._fitting.ending import Judge, conclude
from torchstap._fitting.updates import Update, watch_for
from torchstap._model.settings import About, FitOptions, Settings
from torchstap._run import Run, origin_of
from torchstap._runs.driver import begin, carry_on
from torchstap._runs.machine.team import Team
from torchstap._runs.origin import Origin, inherited
from torchstap._runs.planning import agreed_plan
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
        if (start := kwargs.get("start")) is not None:
            origin = origin_from(start)
            kwargs.update(inherited(kwargs, origin.record.settings), start=origin)
        return function(tracks, declared(*args, **kwargs))

    lines = [f"        {option.name}: {option.metadata[About].text}\n" for option in fields(FitOptions)]
    spelled_out.__doc__ = f"{(function.__doc__ or '').rstrip()}\n{''.join(lines)}"
    spelled_out.__annotations__ = {name: one.annotation for name, one in signature.parameters.items()}
    spelled_out.__signature__ = signature  # type: ignore[attr-defined]
    return spelled_out


def _fit(tracks: Tracks, options: FitOptions) -> Run:
    """Sample the posterior of the model, and end with a verdict on whether the chains agree.

    Without ``states`` it is the paper's model, which finds the number of behaviors. Each chain makes
    ``warmup + draws * thin`` sweeps. Ctrl-C returns the draws so far, and `Run.stopped_by` says so. Torch's
    random state and settings are left as they were, for callbacks too.

    Args:
        tracks: From `read_tracks` or `Tracks.from_arrays`. In a sharded fit, only rank 0 needs them.
    """
    return fit_with(tracks, options.settings, options)


_fit.__name__ = _fit.__qualname__ = "fit"
fit = _with_keywords(FitOptions, _fit)


def fit_with(
    tracks: Tracks | None, settings: Settings, options: FitOptions, held_out: Tracks | None = None
) -> Run:
    """Of the ``options`` it takes those that are not settings. Their ``start`` is an `Origin`."""
    folder = None if options.out is None else Path(options.out)
    with console_log() if options.progress else nullcontext():
        team, watch, judge = Team.join(folder, options.distributed), watch_for(options), Judge()
        plan = agreed_plan(team, tracks, settings, folder, held_out, options.start)
        ending = begin(team, plan, folder, options.overwrite, watch, judge, options.start)
        return conclude(ending, judge, watch)


def origin_from(start: object) -> Origin:
    if not isinstance(start, Run | str | os.PathLike):
        raise InputError(f"start must be an earlier run or its folder, not a {type(start).__name__}.")
    return origin_of(start if isinstance(start, Run) else Run(read_record(folder_path("start", start))))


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
    callbacks: Sequence[Callable[[Update], object]] = (),
    tensorboard: Any = None,
    distributed: bool | None = None,
) -> Run:
    """Continue the run in a folder. On the same machine, the draws are those of an unbroken run.

    Args:
        out: The folder of the run.
        draws: The number of draws wanted from each chain in all. A finished run can be given more.
            "auto" goes on until the verdict is "converged".
        max_draws: The most that "auto" may draw.
        device: Where to go on, if not where the run began.
        progress: Show the progress and the verdict. Warnings are logged either way.
        callbacks: As in `fit`, like ``tensorboard`` and ``distributed``. A run does not remember them.
    """
    options = FitOptions(
        progress=progress, callbacks=callbacks, tensorboard=tensorboard, distributed=distributed
    )
    folder, where = folder_path("out", out), None if device is None else str(device)
    with console_log() if options.progress else nullcontext():
        team, watch, judge = Team.join(folder, options.distributed), watch_for(options), Judge()
        return conclude(carry_on(team, folder, draws, max_draws, where, watch, judge), judge, watch)
