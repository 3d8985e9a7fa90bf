"""The sums of products that all the Gaussian conditionals follow from.

A step's residual is a sum of six vectors, its *terms*, times coefficients that belong to its animal and
state:

    term         step    position    x, y (on the map)    ahead, left (of the bearing)
    coefficient  1       pull        -pull attractor      -drift

So the weighted squares of the residuals, under any Sigma and in either frame, are linear in the weighted sums
of some products that depend on the data alone. Those sums are one matrix product per sweep.
"""

import numpy as np
import torch
from torch import Tensor

TERMS = 6
STEP, POSITION, MAP, BODY = 0, 1, slice(2, 4), slice(4, 6)

_BASIS = ("dx", "dy", "x", "y", "d_ahead", "d_left", "ahead", "left", "one", "cos", "sin")
# For each frame and each of its axes, the terms' components.
_COMPONENTS = (
    ("dx x one 0 cos -sin", "dy y 0 one sin cos"),
    ("d_ahead ahead cos sin one 0", "d_left left -sin cos 0 one"),
)


def _tabulate() -> tuple[np.ndarray, np.ndarray]:
    """The pairs [2, product] of the basis that are needed; and [frame, entry, product, term, term] how much
    each adds to the entries xx, xy and yy of the outer product of two terms."""
    design = np.zeros((2, 2, TERMS, len(_BASIS)))
    for frame, axis in np.ndindex(2, 2):
        for term, name in enumerate(_COMPONENTS[frame][axis].split()):
            if name != "0":
                design[frame, axis, term, _BASIS.index(name.lstrip("-"))] = -1 if name[0] == "-" else 1
    table = np.einsum("feim,fejn->mnfeij", design[:, [0, 0, 1]], design[:, [0, 1, 1]])
    table = (table + table.swapaxes(-1, -2)) / 2
    first, second = np.triu_indices(len(_BASIS))
    table = table[first, second] + table[second, first] * (first != second).reshape(-1, 1, 1, 1, 1)
    needed = table.any((1, 2, 3, 4))
    return np.stack([first, second])[:, needed], np.moveaxis(table[needed], 0, 2)


PAIRS, TABLE = _tabulate()
PRODUCTS = PAIRS.shape[1]


def products_of(steps: Tensor, pairs: Tensor) -> Tensor:
    """[..., product] of ``steps`` [7, ...] as `log_density` takes them. ``pairs`` is `PAIRS`."""
    dx, dy, x, y, _, cos, sin = steps
    turned = (cos * dx + sin * dy, cos * dy - sin * dx, cos * x + sin * y, cos * y - sin * x)
    basis = torch.stack([dx, dy, x, y, *turned, torch.ones_like(x), cos, sin])
    return basis.index_select(0, pairs[0]).mul_(basis.index_select(0, pairs[1])).movedim(0, -1)
