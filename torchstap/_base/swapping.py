"""Replacing several entries of a folder as one: all of them, or none."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

HIDDEN = ".torchstap-"  # begins the names of locks and of entries on their way in or out


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder to make the new entries in. The caller holds a lock, so any other is a killed one's."""
    _clear(folder, "new")
    try:
        yield _made(folder, "new")
    finally:
        _clear(folder, "new")


def swap(folder: Path, old: Sequence[str], staged: Path, new: Sequence[str], marker: Path, note: str) -> None:
    """Take out the ``old`` entries, then put in the ``new`` ones, each in their order. An error undoes it.

    So after a kill the folder holds a part of one set, never of both, and ``marker`` is there with ``note``.
    Entries are renamed before they are deleted: a system that refuses either leaves a whole set.
    """
    removed, was_marked = _made(folder, "old"), marker.exists()
    leaving = [name for name in dict.fromkeys([*old, *new]) if os.path.lexists(folder / name)]
    moves = [(folder / name, removed / name) for name in leaving]
    moves += [(staged / name, folder / name) for name in new]
    begun = []
    try:
        marker.write_text(note, encoding="utf-8")
        for move in moves:
            begun.append(move)
            _move(*move)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                _move(target, source)
        if not was_marked:
            marker.unlink(missing_ok=True)
        shutil.rmtree(removed, ignore_errors=True)
        raise
    marker.unlink()
    _clear(folder, "old")
    for parent in sorted({parent for name in leaving for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # it is not empty
            (folder / parent).rmdir()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.replace(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a link to another disk is on the way
            raise
        shutil.move(source, target)


def _made(folder: Path, kind: str) -> Path:
    place = folder / f"{HIDDEN}{kind}-{secrets.token_hex(4)}"
    place.mkdir()
    return place


def _clear(folder: Path, kind: str) -> None:
    """What cannot be deleted now, being open in another program, goes the next time."""
    for place in folder.glob(f"{HIDDEN}{kind}-*"):
        shutil.rmtree(place, ignore_errors=True)
