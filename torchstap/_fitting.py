"""The public `fit`, `load` and `resume`."""

import logging
import os
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchstap._base.console import console_log
from torchstap._base.errors import InputError
from torchstap._base.files import writing
from torchstap._model.priors import Priors
from torchstap._run import Run
from torchstap._runs import RunRecord, Settings
from torchstap._runs.driver import begin, carry_on
from torchstap._runs.health import atom_shortage
from torchstap._runs.machine.launch import Launch
from torchstap._runs.settings import parse_bytes, switch
from torchstap._runs.storage.board import show_diagnostics
from torchstap._runs.storage.store import read_record
from torchstap._tracks import Tracks

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)


def fit(
    tracks: Tracks,
    *,
    sharing: str = Settings.sharing,
    priors: str | Priors = Settings.priors,
    chains: int = Settings.chains,
    warmup: int = Settings.warmup,
    draws: int = Settings.draws,
    thin: int = Settings.thin,
    max_states: int = Settings.max_states,
    atoms: int | None = None,
    slices: bool = Settings.slices,
    standardize: bool = Settings.standardize,
    holdout: float = Settings.holdout,
    seed: int | None = None,
    device: "str | torch.device" = Settings.device,
    compile: bool | Literal["auto"] = "auto",
    memory_budget: int | str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: float = Settings.checkpoint_every,
    progress: bool = True,
) -> Run:
    """Sample the posterior of the model, and end with a verdict on whether the chains agree.

    Ctrl-C returns the draws so far. Torch's random state and settings are left as they were.

    Args:
        tracks: From `read_tracks`.
        sharing: What animals may share: single ``"parameters"``, whole ``"behaviors"``, or ``"none"``.
        priors: ``"auto"`` (scaled to the steps), ``"paper"`` or a `Priors`.
        chains: How many chains run side by side. Each makes ``warmup + draws * thin`` sweeps.
        warmup: Sweeps before the first that is kept.
        draws: Draws kept from each chain.
        thin: Sweeps from one kept draw to the next.
        max_states: The most states that one animal may use.
        atoms: How many values each parameter can take. By default it grows with the number of animals.
        slices: Update paths by the beam step, in place of the plain filter. Both are exact.
        standardize: Centre and scale the coordinates first. Results are in planar units either way.
        holdout: The share of each track, at its end, to keep out of the fit for scoring predictions.
        seed: The same seed gives the same draws on one machine. By default one is drawn and recorded.
        device: ``"auto"`` (CUDA if there is one), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        compile: Whether to use `torch.compile`; ``"auto"`` does when the fit is long enough to repay it.
        memory_budget: The size to which a sweep's work is chunked, in bytes or as in ``"512MiB"``.
            By default it suits the device.
        out: A folder for the draws, checkpoints and TensorBoard log. With None, nothing is written.
        overwrite: Replace a run in ``out``, or put this one beside other files there.
        checkpoint_every: Seconds between checkpoints.
        progress: Show the progress and the verdict. Warnings are logged either way.
    """
    settings = Settings(
        sharing=sharing,
        priors=priors,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        max_states=max_states,
        atoms=atoms,
        slices=slices,
        standardize=standardize,
        holdout=holdout,
        seed=seed,
        device=str(device),
        compile=compile,
        memory_budget=parse_bytes(memory_budget),
        checkpoint_every=checkpoint_every,
    )
    folder = None if out is None else _folder(out)
    return fit_with(tracks, settings, folder, switch("overwrite", overwrite), switch("progress", progress))


def fit_with(tracks: Tracks, settings: Settings, folder: Path | None, overwrite: bool, progress: bool) -> Run:
    with console_log() if progress else nullcontext():
        return _conclude(begin(tracks, settings, folder, overwrite, progress))


def load(out: str | os.PathLike[str]) -> Run:
    """Open the run in a folder, as of its latest checkpoint. It may be unfinished, or still going."""
    record = read_record(_folder(out))
    if not record.finished:
        logger.warning("The run in %s is unfinished: %s.", out, record.extent)
    return Run(record)


def resume(
    out: str | os.PathLike[str],
    *,
    draws: int | None = None,
    device: "str | torch.device | None" = None,
    progress: bool = True,
) -> Run:
    """Continue the run in a folder. On the same machine, the draws are those of an unbroken run.

    Args:
        out: The folder of the run.
        draws: The number of draws wanted from each chain in all. A finished run can be given more.
        device: Where to go on, if not where the run began.
        progress: Show the progress and the verdict. Warnings are logged either way.
    """
    with console_log() if switch("progress", progress) else nullcontext():
        return _conclude(carry_on(_folder(out), draws, None if device is None else str(device), progress))


def _folder(out: object) -> Path:
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    return Path(os.path.expanduser(out))


def _conclude(record: RunRecord) -> Run:
    run = Run(record)
    if not record.finished or Launch.detect().rank:
        return run
    if shortage := atom_shortage(record):
        logger.warning("%s", shortage)
    diagnostics = run.diagnostics()
    logger.log(logging.INFO if diagnostics.converged else logging.WARNING, "%s", diagnostics.verdict)
    run._warned = True  # the verdict has just said whether the results pool chains that disagree
    if record.folder is not None:
        with writing(record.folder):
            show_diagnostics(record.folder, record.sweeps - 1, diagnostics._scalars(), diagnostics.verdict)
    return run
