"""What in a folder is torchstap's to replace, and replacing it with a new run."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchstap._base.errors import RunFolderError
from torchstap._base.events import TENSORBOARD
from torchstap._base.files import writing
from torchstap._base.swapping import HIDDEN, staging, swap
from torchstap._runs.storage.checkpoints import CHECKPOINTS
from torchstap._runs.storage.description import DESCRIPTION, TRACKS, is_run
from torchstap._runs.storage.locks import results_lock
from torchstap._runs.storage.results import INCOMPLETE, MANIFEST, RESULTS, listed_results, logs_in
from torchstap._runs.storage.series import DRAWS

_SETTING_UP = f"{HIDDEN}setup"  # present while the run's own entries are incomplete
_PARTS = (TRACKS, DRAWS, CHECKPOINTS)
_DERIVED = re.compile(r"names(-\d+)*\.npz|simulated\.csv|forecast-\d+\.csv")
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_LOGS = "events.out.tfevents."


def check_vacant(folder: Path, overwrite: bool) -> None:
    """Refuse to begin a run where it would replace or mingle with something, unless that was asked for."""
    if not os.path.lexists(folder):
        return
    if not folder.is_dir():
        raise RunFolderError(f"{folder} is a file. A run needs a folder: choose another out (--out).")
    if is_run(folder):
        if not overwrite:
            raise RunFolderError(
                f'{folder} already holds a run. Continue it (torchstap resume "{folder}"), choose another '
                "out (--out), or replace it with overwrite=True (--overwrite)."
            )
        return
    with writing(folder):
        paths = [path for path in folder.iterdir() if not path.name.startswith((HIDDEN, *_LITTER))]
        names = {path.name for path in paths if _is_own(path.name) or not _only_logs(path)}
    if (folder / _SETTING_UP).exists():
        names = {name for name in names - {TENSORBOARD} if not _is_own(name)}
    if clashes := sorted(filter(_is_own, names)):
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
def setting_up(folder: Path) -> Iterator[Path]:
    """A place to make a run in. At the end it replaces all that belongs to any run that was there."""
    remedy = (
        "Nothing there was replaced. If a Run of this folder is still open, as Windows does not allow, close "
        "it (del run); or choose another out (--out)."
    )
    with results_lock(folder), writing(folder, remedy if is_run(folder) else ""), staging(folder) as staged:
        yield staged
        own = [path.name for path in folder.iterdir() if _is_own(path.name)]
        old = [DESCRIPTION, *own, *logs_in(folder), *listed_results(folder), MANIFEST]
        swap(folder, old, staged, [*_PARTS, DESCRIPTION], folder / _SETTING_UP, "")


def _is_own(name: str) -> bool:
    name = name.lower()  # as some file systems have it
    return name in (DESCRIPTION, *_PARTS, *RESULTS, INCOMPLETE.lower()) or bool(_DERIVED.fullmatch(name))


def _only_logs(path: Path) -> bool:
    """A script may have begun its own TensorBoard log in the folder."""
    if path.is_file():
        return path.name.startswith(_LOGS)
    return path.is_dir() and not path.is_symlink() and all(map(_only_logs, path.iterdir()))
