"""Arrays that grow by a row per draw or per sweep, in memory or in files that are only appended to."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchstap._base.files import DamageError, sync, verify
from torchstap._model.draws import Draws
from torchstap._runs.plan import Plan

DRAWS = "draws"
TRACES = "traces"  # the one series with a row per sweep: [sweep, chain, tag]


@dataclass(frozen=True)
class Series:
    """The layout of a series, and how much of it has been written."""

    dtype: str
    shape: tuple[int, ...]  # of one row
    rows: int = 0
    checksum: int = 0

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)

    @property
    def size(self) -> int:
        return self.rows * self.row_bytes


def draw_layout(plan: Plan) -> dict[str, Series]:
    """The type and shape in which one draw of each field is kept."""
    return {name: Series(f.dtype, (plan.settings.chains, *f.shape)) for name, f in plan.fields.items()}


def draw_bytes(plan: Plan) -> int:
    """The size of one draw of all chains."""
    return sum(item.row_bytes for item in draw_layout(plan).values())


def as_draws(plan: Plan, arrays: Mapping[str, np.ndarray]) -> Draws:
    return plan.model.draws(**{name: rows.swapaxes(0, 1) for name, rows in arrays.items() if name != TRACES})


def as_traces(arrays: Mapping[str, np.ndarray], tags: tuple[str, ...]) -> dict[str, np.ndarray]:
    return {tag: arrays[TRACES][:, :, column].T for column, tag in enumerate(tags)}


def series_path(folder: Path, name: str) -> Path:
    return folder / DRAWS / f"{Path(name).name}.bin"


def append(folder: Path, name: str, series: Series, rows: np.ndarray) -> Series:
    """Write rows after those that ``series`` counts, over whatever a killed run left there."""
    assert rows.shape[1:] == series.shape, name
    content = np.ascontiguousarray(rows, dtype=series.dtype).reshape(-1).view(np.uint8).data
    path = series_path(folder, name)
    with path.open("r+b" if path.exists() else "wb") as file:
        file.seek(series.size)
        file.write(content)
    return replace(series, rows=series.rows + len(rows), checksum=zlib.crc32(content, series.checksum))


def sync_all(folder: Path, layout: Mapping[str, Series]) -> None:
    for name, series in layout.items():
        if series.size:
            sync(series_path(folder, name))


def verify_all(folder: Path, layout: Mapping[str, Series]) -> None:
    for name, series in layout.items():
        # Mapping a file as Python objects would take its bytes for pointers.
        if np.dtype(series.dtype).kind not in "iuf":
            raise DamageError(f"The checkpoint says that {series_path(folder, name)} does not hold numbers.")
        if series.size:
            verify(series_path(folder, name), series.checksum, series.size)


def map_all(folder: Path, layout: Mapping[str, Series]) -> dict[str, np.ndarray]:
    """Read-only memory maps, [row, chain, ...]."""
    return {
        name: np.asarray(
            np.memmap(series_path(folder, name), series.dtype, "r", shape=(series.rows, *series.shape))
        )
        if series.size
        else np.empty((series.rows, *series.shape), series.dtype)
        for name, series in layout.items()
    }
