"""Point out what looks wrong in the finished tracks. Nothing is removed here."""

import numpy as np
import pandas as pd

from torchstap._tracks.dates import SECOND
from torchstap._tracks.journal import Journal
from torchstap._tracks.wording import count, quoted

_FASTEST = 70.0  # m/s: no animal keeps this up from one fix to the next
_APART = 4.0  # the few fastest moves are suspect when they are this many times as fast as all the rest


def point_out(
    planar: np.ndarray,
    time: np.ndarray,
    animal: np.ndarray,
    names: list[str],
    clock: bool,
    unit: str,
    journal: Journal,
) -> None:
    """Look at the moves between an animal's successive fixes, across gaps too."""
    start = np.flatnonzero(animal[1:] == animal[:-1])
    across, up = np.diff(planar[:, 0])[start], np.diff(planar[:, 1])[start]
    length = np.sqrt(across**2 + up**2)
    speed = length * SECOND / np.diff(time)[start]

    def when(fix: int) -> str:
        return (
            f"{pd.Timestamp(time[fix], unit='us'):%Y-%m-%d %H:%M:%S}"
            if clock
            else f"fix {time[fix] / SECOND:g}"
        )

    def move(index: int) -> str:
        size = (
            f"{length[index] / 1000:,.1f} km"
            if unit == "m" and length[index] > 1000
            else f"{length[index]:,.4g} {unit}"
        )
        return f"{quoted(names[animal[start[index]]])} moves {size} from {when(start[index])} to {when(start[index] + 1)}"

    limit = min(_break_in_tail(speed), _FASTEST if clock and unit == "m" else np.inf)
    if (fast := speed > limit).any():
        worst = int(speed.argmax())
        rate = f" ({speed[worst]:,.1f} {unit}/s)" if clock else ""
        remedy = (
            f"--max-speed {float(f'{limit:.2g}'):g} leaves such fixes out" if clock else "check those rows"
        )
        journal.warn(
            f"Fixes look impossible in {count(int(fast.sum()), 'move')}: {move(worst)}{rate}. They were kept; {remedy}."
        )
    for index, fixes, leading in _distant_ends(length, animal[start], ~fast)[:3]:
        flag = f"--start '{when(start[index] + 1)}'" if leading else f"--end '{when(start[index])}'"
        journal.warn(
            f"A leap looks impossible: {move(index)}. Its {'first' if leading else 'last'} "
            f"{count(fixes, 'fix', 'fixes')} may be from a collar that was not on the animal. They were kept"
            + (f"; {flag} leaves them out." if clock else ".")
        )


def _break_in_tail(speed: np.ndarray) -> float:
    """A speed that parts the fastest few moves from all others, if they stand apart; otherwise infinity."""
    speed = speed[speed > 0]
    if len(speed) < 20:
        return np.inf
    few = max(4, len(speed) // 50) + 1
    tail = np.sort(np.partition(speed, -few)[-few:])
    breaks = np.flatnonzero(tail[1:] > _APART * tail[:-1])
    return 2 * float(tail[breaks[0]]) if len(breaks) else np.inf


def _distant_ends(length: np.ndarray, animal: np.ndarray, slow: np.ndarray) -> list[tuple[int, int, bool]]:
    """Leaps that cut off a track's start or end: the move, the fixes cut off, and whether it is the start."""
    usual = np.quantile(length[:: max(1, len(length) // 100_000)], 0.98)
    leaps = np.flatnonzero((length > 30 * usual) & slow & (usual > 0))
    before = leaps - np.searchsorted(animal, animal[leaps]) + 1
    after = np.searchsorted(animal, animal[leaps], side="right") - leaps
    ends: dict[tuple[int, bool], tuple[int, int, bool]] = {}
    for leap, head, tail in zip(leaps.tolist(), before.tolist(), after.tolist(), strict=True):
        if min(head, tail) < 0.15 * (head + tail):
            found, key = (leap, min(head, tail), head < tail), (animal[leap], head < tail)
            ends[key] = max(ends.get(key, found), found, key=lambda end: end[1])
    return sorted(ends.values(), key=lambda end: -length[end[0]])
