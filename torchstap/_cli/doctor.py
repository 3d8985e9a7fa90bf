"""The command `doctor`."""

from typing import Annotated

import typer


def doctor(
    device: Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")] = "auto",
    compiling: Annotated[
        bool,
        typer.Option("--compile", help="Check the compiled kernels. The first time, that takes minutes."),
    ] = False,
) -> None:
    """Check this machine in about a minute: versions, device, compiler, exactness and speed."""
    from torchstap._doctor import examine

    if not examine(device, compiling, typer.echo):
        raise typer.Exit(1)
