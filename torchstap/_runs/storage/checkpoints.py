"""Checkpoints. Each is one file: the chains' state, and how much of every series belongs to it."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from torchstap._base.files import PARTIAL, DamageError, checksum, publish, reading, verify
from torchstap._runs.storage.series import Series, verify_all

CHECKPOINTS = "checkpoints"
_NAME = re.compile(r"(\d{9,})-([0-9a-f]{8})\.npz")  # the sweep, and the file's own checksum
_KEPT = 2  # beside that of sweep 0, which is never removed, and has a state only under `start`

PackedState = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoint:
    run: str  # the id in run.json
    sweeps: int
    series: dict[str, Series]
    tags: tuple[str, ...] = ()  # the columns of the traces
    machine: dict[str, str] = field(default_factory=dict)  # what else the draws depend on


def write_checkpoint(folder: Path, checkpoint: Checkpoint, states: Sequence[PackedState]) -> None:
    """Add a checkpoint, given the state of each process, and only then remove older ones."""
    arrays = {f"{rank}.{name}": value for rank, state in enumerate(states) for name, value in state.items()}
    arrays["manifest"] = np.frombuffer(json.dumps(asdict(checkpoint)).encode(), np.uint8)
    partial = folder / CHECKPOINTS / f"next{PARTIAL}"
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        publish(partial, partial.with_name(f"{checkpoint.sweeps:09d}-{checksum(partial):08x}.npz"))
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
    for old in _newest_first(folder)[_KEPT:-1]:
        with suppress(OSError):  # on Windows, while a reader has it open
            old.unlink()


def latest_checkpoint(folder: Path, run: str) -> tuple[Checkpoint, Path]:
    """The newest checkpoint, after checking it and every draw that it counts."""
    while True:
        with reading(folder):
            paths = _newest_first(folder)
        if not paths:
            raise DamageError(f"{folder / CHECKPOINTS} is missing or empty. Restore it from a copy.")
        try:
            with reading(folder):
                return _read(paths[0], run), paths[0]
        except (DamageError, FileNotFoundError) as error:
            if paths[0].exists() or paths == _newest_first(folder):  # or else a writer has moved on
                raise DamageError(f"{error} {_way_back(paths, run)}") from None


def read_state(path: Path, rank: int) -> PackedState:
    prefix = f"{rank}."
    with np.load(path, allow_pickle=False) as arrays:
        return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _newest_first(folder: Path) -> list[Path]:
    place = folder / CHECKPOINTS
    paths = [path for path in place.iterdir() if _NAME.fullmatch(path.name)] if place.is_dir() else []
    return sorted(paths, key=lambda path: int(path.name.partition("-")[0]), reverse=True)


def _read(path: Path, run: str) -> Checkpoint:
    verify(path, int(path.stem.partition("-")[2], 16))
    try:
        with np.load(path, allow_pickle=False) as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
    except (ValueError, KeyError) as error:
        raise DamageError(f"{path} is not a checkpoint that torchstap wrote ({error}).") from None
    series = {
        name: Series(**item | {"shape": tuple(item["shape"])}) for name, item in manifest["series"].items()
    }
    checkpoint = Checkpoint(**manifest | {"series": series, "tags": tuple(manifest["tags"])})
    if checkpoint.run != run:
        raise DamageError(f"{path} belongs to another run.")
    verify_all(path.parents[1], series)
    return checkpoint


def _way_back(paths: list[Path], run: str) -> str:
    for index, path in enumerate(paths[1:], 1):
        with suppress(DamageError, FileNotFoundError):
            sweeps = _read(path, run).sweeps
            later = " and ".join(str(later) for later in paths[:index])
            return (
                f"Restore it from a copy, or go back to the last good checkpoint, at sweep {sweeps:,}: "
                f"delete {later}, then resume the run."
            )
    return "Restore it from a copy."
