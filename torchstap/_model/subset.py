"""Some chains of an array of draws, without a copy of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np


class SomeChains:
    """Reads as ``array[rows]`` would. Only what is indexed is copied, so a memory map stays on disk.

    After a slice of the chains, the axes that are taken by arrays must be next to each other.
    """

    def __init__(self, array: "np.ndarray | SomeChains", rows: list[int]) -> None:
        self._array: np.ndarray = array._array if isinstance(array, SomeChains) else array
        self._rows: np.ndarray = array._rows[rows] if isinstance(array, SomeChains) else np.array(rows)
        self.shape, self.dtype = (len(rows), *self._array.shape[1:]), self._array.dtype

    def __getitem__(self, index: Any) -> Any:
        chain, *rest = index if isinstance(index, tuple) else (index,)
        if chain is Ellipsis:
            chain, rest = slice(None), [chain, *rest]
        if isinstance(chain, slice):
            return np.stack([self._array[row][tuple(rest)] for row in self._rows[chain]])
        return self._array[self._rows[chain], *rest]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self._array[row] for row in self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
