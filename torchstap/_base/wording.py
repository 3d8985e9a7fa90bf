"""Small pieces of the messages and the account."""

import unicodedata
from collections.abc import Iterable

import pandas as pd

_UNITS = (("d", 86_400), ("h", 3_600), ("min", 60))


def duration(interval: pd.Timedelta) -> str:
    """An interval as `step` takes it: 30min, 2h, 305s."""
    seconds = interval.total_seconds()
    for name, size in _UNITS:
        if seconds >= size and seconds % size == 0:
            return f"{int(seconds // size)}{name}"
    return f"{seconds:.10g}s"


def count(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def composed(name: str) -> str:
    """One spelling for accented letters, which macOS stores as two characters."""
    return unicodedata.normalize("NFC", name)


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def quoted(text: object) -> str:
    shown = printable(text)
    return f"'{shown}'" if len(shown) <= 60 else f"'{shown[:57]}...'"


def listing(names: Iterable[object], most: int = 6) -> str:
    every = list(names)
    shown = ", ".join(quoted(name) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
