"""The file that a command writes its table to."""

from collections.abc import Iterable
from pathlib import Path

from torchstap._errors import InputError


def checked_output(out: Path, inputs: Iterable[Path]) -> Path:
    """Refuse, before any work is done, a file that cannot be written or that the command reads."""
    out = out.expanduser()
    if out.is_dir():
        raise InputError(f"--out must name a file, and {out} is a folder. Try {out / 'table.csv'}.")
    if not out.parent.is_dir():
        raise InputError(f"Cannot write {out}: there is no folder {out.parent}. Make it first.")
    if out.exists() and any(
        path.expanduser().exists() and out.samefile(path.expanduser()) for path in inputs
    ):
        raise InputError(f"--out would replace the input {out}. Choose another name.")
    return out
