"""Who may write to a folder, and what in it is torchstap's to replace."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchstap._base.errors import RunFolderError
from torchstap._base.events import TENSORBOARD
from torchstap._base.files import PARTIAL, writing
from torchstap._runs.storage.checkpoints import CHECKPOINTS
from torchstap._runs.storage.description import DESCRIPTION, TRACKS
from torchstap._runs.storage.series import DRAWS

logger = logging.getLogger(__name__)

LOCK = ".torchstap-lock"
_SETTING_UP = ".torchstap-setup"  # present while the run's own entries are incomplete
_RESULTS = (
    "steps.csv",
    "behaviors.csv",
    "transitions.csv",
    "diagnostics.csv",
    "budgets.csv",
    "effects.csv",
    "curves.csv",
    "forecast.csv",
    "filled.csv",
    "simulated.csv",
    "tracks.geojson",
    "attractors.geojson",
    "posterior.nc",
    "report.html",
    "names.npz",
)
_OWN = (DESCRIPTION, DESCRIPTION + PARTIAL, TRACKS, DRAWS, CHECKPOINTS, TENSORBOARD, *_RESULTS)
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system releases the lock when its holder dies."""
    lock = FileLock(folder / LOCK)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise RunFolderError(
                f"Another torchstap process is writing to {folder}. "
                "Wait for it, stop it, or use another folder."
            ) from None
        except NotImplementedError:  # some clusters mount their file system without locks
            logger.warning("%s cannot be locked. Take care that no other process writes to it.", folder)
    try:
        yield
    finally:
        lock.release()


def check_vacant(folder: Path, overwrite: bool) -> None:
    """Refuse to begin a run where it would replace or mingle with something, unless that was asked for."""
    if not os.path.lexists(folder):
        return
    if not folder.is_dir():
        raise RunFolderError(f"{folder} is a file. A run needs a folder: choose another out (--out).")
    with writing(folder):
        names = {path.name for path in folder.iterdir()} - {LOCK, *_LITTER}
    if _is_run(folder):
        if not overwrite:
            raise RunFolderError(
                f'{folder} already holds a run. Continue it (torchstap resume "{folder}"), choose another '
                "out (--out), or replace it with overwrite=True (--overwrite)."
            )
        return
    if _SETTING_UP in names:
        names -= {_SETTING_UP, *_OWN}
    if clashes := sorted(name for name in names if name.lower() in _OWN):
        raise RunFolderError(
            f"{folder} is not a run, and a run there would replace its {', '.join(clashes)}. "
            "Choose another out (--out)."
        )
    if names and not overwrite:
        raise RunFolderError(
            f"{folder} is not empty: it holds {min(names)!r}. Choose a new out (--out), "
            "or put the run beside those files with overwrite=True (--overwrite)."
        )


@contextmanager
def setting_up(folder: Path) -> Iterator[None]:
    """Clear the run's own entries, and mark them as disposable until run.json has been written."""
    (folder / _SETTING_UP).touch()
    for path in (folder / name for name in _OWN):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    yield
    (folder / _SETTING_UP).unlink()


def _is_run(folder: Path) -> bool:
    """Whether run.json is torchstap's, even if damaged, and not a namesake."""
    path = folder / DESCRIPTION
    if not path.is_file():
        return False
    with writing(folder), path.open("rb") as file:
        return b'"torchstap":' in file.read(200)
