"""The commands `fit`, `resume` and `demo`."""

import signal
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchstap._cli.flags import DEVICES, RunFolder, fit_flag, flag, with_settings_flags
from torchstap._cli.reading import Files, with_reading_flags
from torchstap._model.settings import FitOptions, Settings

if TYPE_CHECKING:
    from torchstap._run import Run
    from torchstap._tracks import Tracks


Progress = Annotated[bool, fit_flag("progress")]
Overwrite = Annotated[bool, fit_flag("overwrite", "--overwrite")]


@with_reading_flags
@with_settings_flags
def fit(
    files: Files,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the run and its results.")],
    overwrite: Overwrite = FitOptions.overwrite,
    *,
    settings: Settings,
    progress: Progress = FitOptions.progress,
    reading: dict[str, Any],
) -> None:
    """Fit tracks, and write steps.csv, behaviors.csv, report.html and the TensorBoard log into DIR."""
    from torchstap._tracks import Options, read

    _fit_and_write(read(files, Options.of(**reading)), settings, out, overwrite, progress)


def resume(
    folder: RunFolder,
    draws: Annotated[int | None, flag("Draws wanted from each chain in all.", "N", panel="Running")] = None,
    device: Annotated[str | None, flag(DEVICES + " As before if not given.", "NAME", panel="Running")] = None,
    progress: Progress = True,
) -> None:
    """Continue a run that was stopped or killed, or give a finished one more draws."""
    from torchstap import _fitting

    _write_results(_fitting.resume(folder, draws=draws, device=device, progress=progress))


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder; runs/demo if not given.")
    ] = None,
    overwrite: Overwrite = False,
    warmup: Annotated[int, fit_flag("warmup")] = Settings.warmup,
    draws: Annotated[int, fit_flag("draws")] = 400,
    seed: Annotated[int, flag("Of both the simulation and the fit.", "N", panel="Sampling")] = 0,
    device: Annotated[str, fit_flag("device")] = "auto",
    progress: Progress = True,
) -> None:
    """Simulate a pack of dogs, fit it, and say where the results are."""
    from torchstap._model.pack import pack_of_dogs
    from torchstap._tracks import Options, read

    settings = Settings(warmup=warmup, draws=draws, seed=seed, device=device, compile=False)
    if out is None:
        names = ("demo" if number == 1 else f"demo-{number}" for number in count(1))
        out = next(path for name in names if not (path := Path("runs", name)).exists() or overwrite)
    typer.echo(
        "Simulating a pack of dogs that rest, travel and return to dens. The column `truth` says which."
    )
    _fit_and_write(read(pack_of_dogs(seed=seed), Options()), settings, out, overwrite, progress)


def _fit_and_write(tracks: "Tracks", settings: Settings, out: Path, overwrite: bool, progress: bool) -> None:
    from torchstap._runs.machine.launch import Launch

    if Launch.detect().rank == 0:
        typer.echo(tracks.account.text(animals=20) + "\n")
    from torchstap._fitting import fit_with  # after the account, which need not wait for torch

    _write_results(fit_with(tracks, settings, out.expanduser(), overwrite, progress))


def _write_results(run: "Run") -> None:
    from torchstap._run import chosen_behaviors, record_of
    from torchstap._runs.machine.launch import Launch

    record = record_of(run)
    if not record.finished:
        raise typer.Exit(128 + signal.SIGINT)
    if Launch.detect().rank == 0:
        report = run.write_results(behaviors=record.settings.behaviors)
        typer.echo(f"\n{chosen_behaviors(run)}\n\nThe results are in {record.folder}. Begin with {report}")
