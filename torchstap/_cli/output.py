"""The file that a command writes its table to."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from torchstap._base.errors import InputError

OverwriteFile = Annotated[bool, typer.Option("--overwrite", help="Replace the --out file if it exists.")]


def checked_output(out: Path, inputs: Iterable[Path], overwrite: bool = False) -> Path:
    """Refuse, before any work is done, a file that cannot be written or should not be replaced."""
    out = out.expanduser()
    if out.is_dir():
        raise InputError(f"--out must name a file, and {out} is a folder. Try {out / 'table.csv'}.")
    if not out.parent.is_dir():
        raise InputError(f"Cannot write {out}: there is no folder {out.parent}. Make it first.")
    if not out.exists():
        return out
    if any(path.exists() and out.samefile(path) for path in map(Path.expanduser, inputs)):
        raise InputError(f"--out would replace the input {out}. Choose another name.")
    if not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite to replace it.")
    return out
