"""The tensors within nested tuples, lists, dicts and dataclasses."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

# Rounding may tip a discrete choice, and with it the few values that follow from that.
_TIPPED = 0.01


def map_tensors(function: Callable[[Tensor], Any], nest: Any) -> Any:
    """A new nest. What a dataclass has cached is left behind."""
    if isinstance(nest, Tensor):
        return function(nest)
    if isinstance(nest, tuple | list):
        return type(nest)(map_tensors(function, part) for part in nest)
    if isinstance(nest, dict):
        return {name: map_tensors(function, part) for name, part in nest.items()}
    if is_dataclass(nest) and not isinstance(nest, type):
        return type(nest)(**{f.name: map_tensors(function, getattr(nest, f.name)) for f in fields(nest)})
    return nest


def tensors_in(nest: Any) -> list[Tensor]:
    if isinstance(nest, Tensor):
        return [nest]
    found: list[Tensor] = []
    map_tensors(found.append, nest)
    return found


def agree(found: Any, wanted: Any, given: Any = ()) -> bool:
    """Whether two ways to one result differ by no more than rounding explains, which is that of the coarsest
    type in it or in what they were ``given``."""
    ours, theirs = tensors_in(found), tensors_in(wanted)
    tolerance = 1e-3 if any(one.dtype == torch.float32 for one in (*theirs, *tensors_in(given))) else 1e-6
    return len(ours) == len(theirs) and all(map(partial(_agree, tolerance), ours, theirs))


def _agree(tolerance: float, found: Tensor, wanted: Tensor) -> bool:
    if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
        return False
    if not wanted.numel():
        return True
    if wanted.is_floating_point():
        # Sums that cancel are judged by the size of their like.
        usual = float(wanted.nan_to_num(0, 0, 0).abs().clamp(max=1).mean())
        same = found.isclose(wanted, tolerance, tolerance * usual, equal_nan=True)
    else:
        same = found == wanted
    return int((~same).sum()) <= _TIPPED * same.numel()
