"""The command `inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchstap._cli.output import checked_output
from torchstap._cli.reading import Files, with_reading_flags


@with_reading_flags
def inspect(
    files: Files,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the grid to this CSV file.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Say how the input is read: its columns, times, projection and grid, and what became of each row."""
    from torchstap._tracks import Options, read

    out = None if out is None else checked_output(out, files)
    tracks = read(files, Options.of(**reading))
    typer.echo(tracks.account.text())
    if out is not None:
        from torchstap._report.exports import write_csv

        write_csv(tracks.to_frame(), out)
        typer.echo(f"\nWrote {len(tracks.planar):,} grid points to {out}, with x and y in {tracks.unit}.")
