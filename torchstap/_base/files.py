"""Writing files that survive a kill, and noticing when one has been damaged."""

import errno
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchstap._base.errors import RunFolderError, TorchstapError

PARTIAL = ".partial"
_CHUNK = 1 << 22


class DamageError(RunFolderError):
    """A file of a run is not what was written."""


class WriteError(RunFolderError):
    """The system refused a write."""


@contextmanager
def writing(folder: Path, remedy: str | None = None) -> Iterator[None]:
    """Turn the system's refusal to write into an error that says what is safe and what to do.

    An outer one with a ``remedy`` has the last word.
    """
    try:
        yield
    except OSError as error:
        inner = isinstance(error, WriteError) and remedy is not None
        if isinstance(error, TorchstapError) and not inner:
            raise
        refusal = error.__cause__ if inner else error
        full = getattr(refusal, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk or the quota is full" if full else "the system refused"
        if remedy is None and os.path.exists(folder / "run.json"):
            remedy = f'The last checkpoint is intact: mend the cause, then run: torchstap resume "{folder}"'
        raise WriteError(
            f"Cannot write to {folder}: {cause} ({refusal}). {remedy or ''}".strip()
        ) from refusal


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Tell a run that may not be read from one that is missing or damaged."""
    try:
        yield
    except PermissionError as error:
        raise RunFolderError(
            f"Cannot read {folder}: no permission for {error.filename}. Ask its owner for it, or a copy."
        ) from error


def present(path: Path) -> bool:
    """As `Path.exists`, which may also say no where it has no permission to look."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the name ``path`` only once all of it is on the disk."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}{PARTIAL}")  # no two writers share it
    try:
        with partial.open("wb") as file:
            yield file
        publish(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Rename a file once its content is on the disk, and wait until the new name is too."""
    sync(partial)
    os.replace(partial, path)
    with suppress(OSError):  # Windows and some network file systems cannot sync a directory
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def checksum(path: Path, size: int | None = None) -> int:
    """The CRC-32 of a file, or of its first ``size`` bytes."""
    left, value = path.stat().st_size if size is None else size, 0
    with path.open("rb") as file:
        while left and (chunk := file.read(min(left, _CHUNK))):
            left, value = left - len(chunk), zlib.crc32(chunk, value)
    return value


def verify(path: Path, expected: int, size: int | None = None) -> None:
    if not present(path) or not path.is_file():
        raise DamageError(f"{path} is missing.")
    if size is not None and path.stat().st_size < size:
        raise DamageError(f"{path} is truncated: it has {path.stat().st_size:,} bytes of {size:,}.")
    if checksum(path, size) != expected:
        raise DamageError(f"{path} has been truncated or altered: its checksum is wrong.")
