"""A folder's two locks: one for sampling, one for results. The system frees a lock when its holder dies."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchstap._base.errors import RunFolderError
from torchstap._base.files import writing
from torchstap._base.swapping import HIDDEN

logger = logging.getLogger(__name__)


@contextmanager
def sampling_lock(folder: Path) -> Iterator[None]:
    """Be the only one to write draws. It is held for hours, so nobody waits for it."""
    with _held(folder, "lock", wait=False):
        yield


@contextmanager
def results_lock(folder: Path) -> Iterator[None]:
    """Be the only one to write results or names, or to replace the run."""
    with _held(folder, "results-lock", wait=True):
        yield


@contextmanager
def _held(folder: Path, name: str, wait: bool) -> Iterator[None]:
    lock = FileLock(folder / f"{HIDDEN}{name}")
    with writing(folder, remedy=""):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            if not wait:
                raise RunFolderError(
                    f"Another torchstap process is writing to {folder}. "
                    "Wait for it, stop it, or use another folder."
                ) from None
            logger.warning("Waiting for another torchstap process, which is writing results to %s.", folder)
            lock.acquire()
        except NotImplementedError:  # some clusters mount their file system without locks
            logger.warning("%s cannot be locked. Take care that no other process writes to it.", folder)
    try:
        yield
    finally:
        lock.release()
