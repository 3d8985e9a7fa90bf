"""The functions that a formula may use. Each turns one variable into one or several columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from torchstap._base.checks import number_below, whole_number
from torchstap._base.errors import InputError
from torchstap._base.wording import count, listing, quoted
from torchstap._tracks.extras import as_text

_MOST_LEVELS, _MOST_DF = 30, 20


@dataclass(frozen=True)
class Factor:
    """A function of a variable, with all that it learnt from the fitted tracks."""

    text: str  # as in a formula
    variable: str
    kind: str  # power, log, sqrt, category, cosinor, spline or cyclic
    parts: tuple[str, ...] = ("",)  # what tells its columns apart
    numbers: tuple[float, ...] = ()  # the powers, the periods, or the knots

    @property
    def redundant(self) -> bool:
        """Whether its columns sum to 1. The first is then the reference, and can be left out."""
        return self.kind in ("category", "spline", "cyclic")

    def name_of(self, part: int) -> str:
        return f"{self.text}[{self.parts[part]}]" if self.parts[part] else self.text

    def columns(self, values: pd.Series) -> np.ndarray:
        """[row, part]"""
        if self.kind == "category":
            return self._indicators(as_text(values))
        x, numbers = values.to_numpy(float)[:, None], np.array(self.numbers)
        match self.kind:
            case "power":
                return x**numbers
            case "cosinor":
                angle = 2 * np.pi * x / numbers
                return np.stack([np.cos(angle), np.sin(angle)], -1).reshape(len(x), -1)
            case "spline":
                inside = x[:, 0].clip(numbers[0], numbers[-1])
                return CubicSpline(numbers, np.eye(len(numbers)), bc_type="natural")(inside)
            case "cyclic":
                at_knots = np.eye(len(self.parts))[[*range(len(self.parts)), 0]]
                return CubicSpline(numbers, at_knots, bc_type="periodic")(x[:, 0])
        if (least := x.min()) < 0 or (least == 0 and self.kind == "log"):
            raise InputError(
                f"{quoted(self.text)} cannot be worked out where {quoted(self.variable)} is {least:g}. Add a "
                "constant to the column first, or use another function."
            )
        return np.log(x) if self.kind == "log" else np.sqrt(x)

    def _indicators(self, texts: pd.Series) -> np.ndarray:
        codes = pd.Index(self.parts).get_indexer(pd.Index(texts))
        if (codes < 0).any():
            raise InputError(
                f"The covariate {quoted(self.variable)} is {listing(texts[codes < 0].unique())} here, which "
                f"the fitted steps never had: they have {listing(self.parts, 12)}. Use one of those, or fit "
                "tracks that have it too."
            )
        return np.eye(len(self.parts))[codes]


# Each takes a variable's values and the formula's arguments, and gives `Factor`'s last fields.
Learnt = tuple[str, tuple[str, ...], tuple[float, ...]]


def _category(values: pd.Series, reference: Any = None) -> Learnt:
    """A pandas category keeps its order, and anything else is sorted."""
    levels = list(dict.fromkeys(as_text(values.dropna().drop_duplicates().sort_values()).dropna()))
    if len(levels) > _MOST_LEVELS:
        stray = [level for level in levels if np.isnan(pd.to_numeric(level, errors="coerce"))]
        raise InputError(
            f"it has {count(len(levels), 'category', 'categories')}, and at most {_MOST_LEVELS} can be "
            "fitted. Merge some; or if it is meant to be numbers, mend cells such as "
            f"{listing(stray, 3) or 'those'}."
        )
    if reference is not None:
        if (first := as_text(pd.Series([reference]))[0]) not in levels:
            raise InputError(f"the reference must be one of {listing(levels, 12)}, not {reference!r}.")
        levels.sort(key=first.__ne__)
    return "category", tuple(levels), ()


def _poly(values: pd.Series, degree: int = 2) -> Learnt:
    powers = range(1, whole_number("the degree", degree, most=4) + 1)
    return "power", tuple(map(str, powers)), tuple(powers)


def _cosinor(values: pd.Series, period: float, harmonics: int = 1) -> Learnt:
    waves = range(1, whole_number("harmonics", harmonics, most=_MOST_DF // 2) + 1)
    parts = tuple(f"{name}{f' {wave}' * (wave > 1)}" for wave in waves for name in ("cos", "sin"))
    return "cosinor", parts, tuple(_period(period) / wave for wave in waves)


def _spline(values: pd.Series, df: int = 4) -> Learnt:
    """The knots are at quantiles, or at those of the distinct values if many are equal."""
    levels, numbers = (
        np.linspace(0, 1, whole_number("df", df, 2, _MOST_DF) + 1),
        values.dropna().astype(float),
    )
    if numbers.nunique() <= df:
        raise InputError(f"it has only {count(numbers.nunique(), 'different value')}. Lower df, or use C().")
    knots = np.quantile(numbers, levels)
    knots = knots if (np.diff(knots) > 0).all() else np.quantile(numbers.unique(), levels)
    return "spline", _labels(knots), tuple(knots.tolist())


def _cyclic(values: pd.Series, period: float, df: int = 5) -> Learnt:
    knots = np.linspace(0, _period(period), whole_number("df", df, 2, _MOST_DF) + 2)
    return "cyclic", _labels(knots[:-1]), tuple(knots.tolist())


def _period(value: object) -> float:
    return number_below("the period", value or None, np.inf, "a positive number")


def _labels(knots: np.ndarray) -> tuple[str, ...]:
    """With the fewest digits that tell them apart."""
    spellings = (
        tuple(str(float(f"{knot:.{digits}g}")).removesuffix(".0") for knot in knots)
        for digits in range(3, 18)
    )
    return next(labels for labels in spellings if len(set(labels)) == len(knots))


FUNCTIONS: dict[str, Callable[..., Learnt]] = {
    "C": _category,
    "factor": _category,
    "cosinor": _cosinor,
    "spline": _spline,
    "cyclic": _cyclic,
    "poly": _poly,
    "log": lambda values: ("log", ("",), ()),
    "sqrt": lambda values: ("sqrt", ("",), ()),
}
USAGE = (
    "C(x, reference), cosinor(x, period, harmonics), spline(x, df), cyclic(x, period, df), poly(x, degree), "
    "log(x) and sqrt(x)"
)
