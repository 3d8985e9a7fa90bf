"""The commands `fit`, `resume` and `demo`."""

import signal
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchstap._cli.flags import DEVICES, RunFolder, flag
from torchstap._cli.reading import Files, with_reading_flags

if TYPE_CHECKING:
    from torchstap._run import Run
    from torchstap._runs import Settings
    from torchstap._tracks import Tracks


class Compile(StrEnum):
    AUTO = "auto"
    YES = "yes"
    NO = "no"


Progress = Annotated[bool, flag("Show how far the chains have come.", panel="Running")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a run in DIR, or put this one beside other files there.")
]


@with_reading_flags
def fit(
    files: Files,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the run and its results.")],
    behaviors: Annotated[int | None, typer.Option(metavar="N", help="Report exactly N behaviors.")] = None,
    overwrite: Overwrite = False,
    sharing: Annotated[
        str, flag("What animals share: parameters, behaviors or none.", "WHAT", panel="Model")
    ] = "parameters",
    priors: Annotated[str, flag("auto (scaled to the steps) or paper.", "NAME", panel="Model")] = "auto",
    max_states: Annotated[int, flag("The most states that one animal may use.", "N", panel="Model")] = 16,
    atoms: Annotated[
        int | None, flag("Values per parameter. Grows with the animals.", "N", panel="Model")
    ] = None,
    standardize: Annotated[bool, flag("Centre and scale the coordinates.", panel="Model")] = True,
    holdout: Annotated[
        float, flag("Keep this share of each track's end for compare.", "SHARE", panel="Model")
    ] = 0.0,
    chains: Annotated[int, flag("Chains that run side by side.", "N", panel="Sampling")] = 4,
    warmup: Annotated[int, flag("Sweeps before the first that is kept.", "N", panel="Sampling")] = 1000,
    draws: Annotated[int, flag("Draws kept from each chain.", "N", panel="Sampling")] = 500,
    thin: Annotated[int, flag("Sweeps from one kept draw to the next.", "N", panel="Sampling")] = 2,
    slices: Annotated[bool, flag("Update paths by the beam step.", panel="Sampling")] = False,
    seed: Annotated[int | None, flag("Repeats a run. Drawn if not given.", "N", panel="Sampling")] = None,
    device: Annotated[str, flag(DEVICES, "NAME", panel="Running")] = "auto",
    compile: Annotated[
        Compile, flag("Use torch.compile; auto does on long fits.", panel="Running")
    ] = Compile.AUTO,
    memory_budget: Annotated[
        str | None, flag("Chunk a sweep's work to this, such as 512MiB.", "SIZE", panel="Running")
    ] = None,
    checkpoint_every: Annotated[float, flag("Time between checkpoints.", "SECONDS", panel="Running")] = 60.0,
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
    warmup: Annotated[int, flag("Sweeps before the first that is kept.", "N", panel="Sampling")] = 1000,
    draws: Annotated[int, flag("Draws kept from each chain.", "N", panel="Sampling")] = 400,
    seed: Annotated[int, flag("Of both the simulation and the fit.", "N", panel="Sampling")] = 0,
    device: Annotated[str, flag(DEVICES, "NAME", panel="Running")] = "auto",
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
    from torchstap._runs.machine.launch import Launch

    if Launch.detect().rank == 0:
        typer.echo(tracks.account.text(animals=20) + "\n")
    from torchstap._fitting import fit_with  # after the account, which need not wait for torch

    _write_results(fit_with(tracks, settings, out.expanduser(), overwrite, progress))


def _write_results(run: "Run") -> None:
    from torchstap._runs.machine.launch import Launch

    record = run._record
    if not record.finished:
        raise typer.Exit(128 + signal.SIGINT)
    if Launch.detect().rank == 0:
        report = run.write_results(behaviors=record.settings.behaviors)
        typer.echo(f"\n{run._chosen()}\n\nThe results are in {record.folder}. Begin with {report}")
