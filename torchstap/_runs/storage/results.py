"""A folder's results as one set, of one run."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchstap._base.errors import RunFolderError
from torchstap._base.events import TENSORBOARD, own_logs
from torchstap._base.files import replacing, writing
from torchstap._base.swapping import staging, swap
from torchstap._runs.storage.description import identity_in
from torchstap._runs.storage.locks import results_lock

REPORT, MANIFEST, INCOMPLETE = "report.html", ".torchstap-results.json", "INCOMPLETE.txt"
FIGURES, FIGURE_FORMATS = "figures", ("pdf", "svg", "png")
RESULTS = (
    REPORT,
    "steps.csv",
    "behaviors.csv",
    "transitions.csv",
    "diagnostics.csv",
    "budgets.csv",
    "effects.csv",
    "curves.csv",
    "forecast.csv",
    "filled.csv",
    "tracks.geojson",
    "attractors.geojson",
    "sites.csv",
    "sites.geojson",
    "areas.geojson",
    "posterior.nc",
)
_FIGURE = re.compile(rf"{FIGURES}/[^/\\]+\.({'|'.join(FIGURE_FORMATS)})")
_NOTE = (
    "torchstap was stopped while it replaced the results in this folder, so some of them are missing.\n"
    "To write them again: torchstap report RUN\n"
)


@contextmanager
def guarding(folder: Path, run: str | None) -> Iterator[None]:
    """Hold the lock on results, for what comes of the run with this id. Another run's folder is refused."""
    with results_lock(folder):
        if identity_in(folder) not in (None, run):
            raise RunFolderError(
                f"{folder} holds another run, which may have replaced this one. Its results and names are "
                "left as they are. Open it with torchstap.load, or write to another folder (--out)."
            )
        yield


@contextmanager
def new_results(folder: Path) -> Iterator[Path]:
    """A place to write them, while `guarding` the folder. At the end they replace all the earlier ones."""
    remedy = "No result there was changed. Mend the cause, then write them again (torchstap report)."
    with writing(folder, remedy), staging(folder) as staged:
        yield staged
        names = [path.relative_to(staged).as_posix() for path in sorted(staged.rglob("*")) if path.is_file()]
        with replacing(staged / MANIFEST) as file:
            file.write(json.dumps([name for name in names if _is_result(name)], indent=1).encode())
        # The manifest is the last to go and the first to come, so that it lists whatever a kill leaves.
        old = [*listed_results(folder), *logs_in(folder, FIGURES), *names, MANIFEST]
        swap(folder, old, staged, [MANIFEST, *names], folder / INCOMPLETE, _NOTE)


def listed_results(folder: Path) -> list[str]:
    """The files of the set that is there. Format 1 kept no list."""
    with suppress(OSError, ValueError, TypeError):
        return [name for name in json.loads((folder / MANIFEST).read_bytes()) if _is_result(name)]
    return []


def logs_in(folder: Path, name: str = "*") -> list[str]:
    return [path.relative_to(folder).as_posix() for path in own_logs(folder / TENSORBOARD, name)]


def figure_formats(folder: Path) -> set[str]:
    """Those in which the set that is there has its figures."""
    return {found[1] for name in listed_results(folder) if (found := _FIGURE.fullmatch(name))}


def _is_result(name: str) -> bool:
    """A colleague's list must not be able to name other files."""
    return name in RESULTS or _FIGURE.fullmatch(name) is not None
