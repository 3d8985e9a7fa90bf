"""The command `inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchstap._cli.reading import Files, with_reading_flags


@with_reading_flags
def inspect(
    files: Files,
    out: Annotated[Path | None, typer.Option(help="Write the grid to this CSV file.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Say how the input is read: its columns, times, projection and grid, and what became of each row."""
    from torchstap._tracks import Options, read

    tracks = read(files, Options.of(**reading))
    typer.echo(tracks.account.text())
    if out is not None:
        tracks.to_frame().to_csv(out, index=False)
