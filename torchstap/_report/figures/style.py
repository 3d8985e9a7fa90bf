"""One look for every figure: the palette, the type, and lengths in real units."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# The colours of Okabe and Ito, which stay distinct under the common kinds of colour blindness. Their yellow
# is lost on white, so their black stands in its place.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#3d3d3d")
INK, MUTED, RARE, FAINT = "#1f2933", "#616e7c", "#b8bfc7", "#e4e7eb"
SHADES = LinearSegmentedColormap.from_list("torchstap", ["#ffffff", PALETTE[5], PALETTE[0], "#06283d"])
WIDTH = 9.6  # inches, the width of the page's text

_SETTINGS: dict[Any, Any] = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # a name may hold dollar signs
    "text.usetex": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.edgecolor": RARE,
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "xtick.color": RARE,
    "ytick.color": RARE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "legend.frameon": False,
    "figure.facecolor": "white",
    "axes.facecolor": "white",
}


@contextmanager
def styled() -> Iterator[None]:
    """The look, for a block or (as ``@styled()``) a function. The caller's own settings come back after."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a figure by itself only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(count: int, *, columns: int = 3, height: float = 2.8, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, outside pyplot, with rows of panels ``height`` inches tall."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(WIDTH, rows * height + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def log_x(ax: Axes) -> None:
    """A logarithmic x axis with plain numbers, for what has been drawn; over a short range, more of them."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)),
        major_formatter=FuncFormatter(lambda value, _: f"{value:,.10g}"),
        minor_formatter=NullFormatter(),
    )


def length_unit(unit: str, typical: float) -> tuple[float, str]:
    """What to divide planar lengths of about this size by, and the name of the unit that results."""
    return (1000.0, "km") if unit == "m" and typical >= 2000 else (1.0, unit)


def plain(name: object, most: int = 28) -> str:
    """A user's name as a label: on one line, and not too long."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= most else text[: most - 1] + "…"


def some_animals(steps: np.ndarray, most: int) -> np.ndarray:
    """The numbers of the ``most`` animals with the most ``steps`` [animal], in their own order."""
    return np.sort(np.argsort(-steps, kind="stable")[:most])
