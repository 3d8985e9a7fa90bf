"""The commands `fit`, `resume` and `demo`."""

import signal
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchstap._cli.reading import Files, with_reading_flags

if TYPE_CHECKING:
    from torchstap._run import Run
    from torchstap._runs import Settings
    from torchstap._tracks import Tracks


class Compile(StrEnum):
    AUTO = "auto"
    YES = "yes"
    NO = "no"


def _flag(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


Progress = Annotated[bool, _flag("Running", "Show how far the chains have come.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a run in DIR, or put this one beside other files there.")
]
_DEVICES = "auto, cpu, cuda or cuda:N."


@with_reading_flags
def fit(
    files: Files,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the run and its results.")],
    behaviors: Annotated[int | None, typer.Option(metavar="N", help="Report exactly N behaviors.")] = None,
    overwrite: Overwrite = False,
    sharing: Annotated[
        str, _flag("Model", "What animals share: parameters, behaviors or none.", "WHAT")
    ] = "parameters",
    priors: Annotated[str, _flag("Model", "auto (scaled to the steps) or paper.", "NAME")] = "auto",
    max_states: Annotated[int, _flag("Model", "The most states that one animal may use.", "N")] = 16,
    atoms: Annotated[int | None, _flag("Model", "Values per parameter. Grows with the animals.", "N")] = None,
    standardize: Annotated[bool, _flag("Model", "Centre and scale the coordinates.")] = True,
    holdout: Annotated[
        float, _flag("Model", "Keep this share of each track's end for compare.", "SHARE")
    ] = 0.0,
    chains: Annotated[int, _flag("Sampling", "Chains that run side by side.", "N")] = 4,
    warmup: Annotated[int, _flag("Sampling", "Sweeps before the first that is kept.", "N")] = 1000,
    draws: Annotated[int, _flag("Sampling", "Draws kept from each chain.", "N")] = 500,
    thin: Annotated[int, _flag("Sampling", "Sweeps from one kept draw to the next.", "N")] = 2,
    slices: Annotated[bool, _flag("Sampling", "Update paths by the beam step.")] = False,
    seed: Annotated[int | None, _flag("Sampling", "Repeats a run. Drawn if not given.", "N")] = None,
    device: Annotated[str, _flag("Running", _DEVICES, "NAME")] = "auto",
    compile: Annotated[
        Compile, _flag("Running", "Use torch.compile; auto does on long fits.")
    ] = Compile.AUTO,
    memory_budget: Annotated[
        str | None, _flag("Running", "Chunk a sweep's work to this, such as 512MiB.", "SIZE")
    ] = None,
    checkpoint_every: Annotated[float, _flag("Running", "Time between checkpoints.", "SECONDS")] = 60.0,
    progress: Progress = True,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit tracks, and write steps.csv, behaviors.csv, report.html and the TensorBoard log into DIR."""
    from torchstap._runs import Settings
    from torchstap._runs.settings import parse_bytes
    from torchstap._tracks import Options, read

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
        device=device,
        compile="auto" if compile is Compile.AUTO else compile is Compile.YES,
        memory_budget=parse_bytes(memory_budget),
        checkpoint_every=checkpoint_every,
        behaviors=behaviors,
    )
    _fit_and_write(read(files, Options.of(**reading)), settings, out, overwrite, progress)


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.", show_default=False)],
    draws: Annotated[int | None, _flag("Running", "Draws wanted from each chain in all.", "N")] = None,
    device: Annotated[str | None, _flag("Running", _DEVICES + " As before if not given.", "NAME")] = None,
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
    warmup: Annotated[int, _flag("Sampling", "Sweeps before the first that is kept.", "N")] = 400,
    draws: Annotated[int, _flag("Sampling", "Draws kept from each chain.", "N")] = 400,
    seed: Annotated[int, _flag("Sampling", "Of both the simulation and the fit.", "N")] = 0,
    device: Annotated[str, _flag("Running", _DEVICES, "NAME")] = "auto",
    progress: Progress = True,
) -> None:
    """Simulate a pack of dogs, fit it, and say where the results are."""
    from torchstap._model.simulation import pack_of_dogs
    from torchstap._runs import Settings
    from torchstap._tracks import Options, read

    settings = Settings(warmup=warmup, draws=draws, seed=seed, device=device, compile=False)
    if out is None:
        names = ("demo" if number == 1 else f"demo-{number}" for number in count(1))
        out = next(path for name in names if not (path := Path("runs", name)).exists() or overwrite)
    typer.echo(
        "Simulating a pack of dogs that rest, travel and return to dens. The column `truth` says which."
    )
    _fit_and_write(read(pack_of_dogs(seed=seed), Options()), settings, out, overwrite, progress)


def _fit_and_write(
    tracks: "Tracks", settings: "Settings", out: Path, overwrite: bool, progress: bool
) -> None:
    from torchstap._runs.launch import Launch

    if Launch.detect().rank == 0:
        typer.echo(tracks.account.text(animals=20) + "\n")
    from torchstap._fitting import fit_with  # after the account, which need not wait for torch

    _write_results(fit_with(tracks, settings, out.expanduser(), overwrite, progress))


def _write_results(run: "Run") -> None:
    from torchstap._cli.report import overview
    from torchstap._runs.launch import Launch

    record = run._record
    if not record.finished:
        raise typer.Exit(128 + signal.SIGINT)
    if Launch.detect().rank == 0:
        report = run.write_results(behaviors=record.settings.behaviors)
        typer.echo(f"\n{overview(run)}\n\nThe results are in {record.folder}. Begin with {report}")
