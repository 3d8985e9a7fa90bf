"""Arguments and flags that several commands have."""

from pathlib import Path
from typing import Annotated, Any

import typer


def flag(text: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


DEVICES = "auto, cpu, cuda or cuda:N."
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.", show_default=False)]
OtherBehaviors = Annotated[int | None, flag("Use exactly N behaviors, not those of the run's report.", "N")]
