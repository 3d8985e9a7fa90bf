"""Which fixes go on to the grid, and which animals have enough of it. Each step records its reasons."""

import itertools
import math

import numpy as np
import pandas as pd

from torchstap._errors import InputError
from torchstap._tracks.dates import SECOND
from torchstap._tracks.grid import Chain
from torchstap._tracks.journal import Journal
from torchstap._tracks.options import Options
from torchstap._tracks.reasons import WORDS, Reason, leave_out
from torchstap._tracks.rows import Rows
from torchstap._tracks.wording import count, listing

FEWEST_FIXES = 3  # two steps, which make one turn

_REMEDIES = {
    Reason.NO_ANIMAL: "Name the animals' column with --id.",
    Reason.OUTSIDE_WINDOW: "Widen --start and --end.",
    Reason.NO_COORDINATES: "Check --x and --y.",
    Reason.NO_TIME: "Check --time.",
    Reason.DUPLICATE: "Check --time and --id.",
    Reason.REPEATED_TIME: "Check --time and --id.",
    Reason.TOO_FAST: "Raise --max-speed, which is in metres per second.",
    Reason.THINNED: "Try a shorter --step.",
    Reason.ALONE: "Try another --step or a larger --max-gap.",
    Reason.STILL: "An animal whose fixes are all in one place has no movement to fit.",
}


def nothing_left(rows: Rows) -> InputError:
    """Name what took the rows, and the remedy for what took most."""
    totals = np.bincount(rows.reasons, minlength=len(Reason))
    totals[Reason.TOO_FEW] += totals[Reason.USED]
    totals[Reason.USED] = 0
    causes = [Reason(code) for code in np.argsort(-totals, kind="stable") if totals[code]]
    spent = "; ".join(f"{totals[cause]:,} {WORDS[cause]}" for cause in causes)
    remedy = next((_REMEDIES[cause] for cause in causes if cause in _REMEDIES), "")
    if Reason.STILL in causes:
        still = np.unique(rows.animal[rows.reasons == Reason.STILL])
        lead = f"No animal can be fitted: {listing(rows.names[a] for a in still)} never moves"
    else:
        lead = f"Too few fixes: no animal has {FEWEST_FIXES} on the grid"
    return InputError(f"{lead}. Of {count(len(rows.reasons), 'row')}, left out: {spent}. {remedy}".strip())


def choose_rows(rows: Rows, options: Options) -> None:
    """The user's animals and time window. These reasons overrule those that merely found a row wanting."""
    if options.animals is not None:
        known = set(rows.names)
        wanted = [
            n
            for text in options.animals
            for n in ([text] if text in known else map(str.strip, text.split(",")))
        ]
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(
                f"--animals names {listing(unknown)}, but the animals are {listing(rows.names, 30)}."
            )
        other = np.append(~pd.Index(rows.names).isin(wanted), False)
        rows.reasons[other[rows.animal]] = Reason.NOT_CHOSEN
    for limit, beyond in zip(options.window, (np.less, np.greater), strict=True):
        if limit is None:
            continue
        if not rows.clock:
            raise InputError("--start and --end need times, and none were found. Give --time.")
        outside = beyond(rows.time, limit.tz_convert(None).to_numpy().astype("datetime64[us]").view(np.int64))
        rows.reasons[outside & (rows.reasons > Reason.OUTSIDE_WINDOW)] = Reason.USED
        leave_out(rows.reasons, outside, Reason.OUTSIDE_WINDOW)


def in_order(rows: Rows) -> np.ndarray:
    """The rows in use, by animal and then by time; equal times keep the order of the input."""
    fixes = np.flatnonzero(rows.reasons == Reason.USED)
    animal = rows.animal[fixes]
    if (animal[1:] < animal[:-1]).any():
        fixes = fixes[np.argsort(animal.astype(np.min_scalar_type(len(rows.names))), kind="stable")]
        animal = rows.animal[fixes]
    time = rows.time[fixes]
    if ((time[1:] < time[:-1]) & (animal[1:] == animal[:-1])).any():
        edges = np.flatnonzero(np.diff(animal)) + 1
        parts = zip(np.split(fixes, edges), np.split(time, edges), strict=True)
        fixes = np.concatenate([own[np.argsort(times, kind="stable")] for own, times in parts])
    return fixes


def without_repeats(rows: Rows, fixes: np.ndarray, journal: Journal) -> np.ndarray:
    """Of an animal's usable rows with one time, keep the first in the input."""
    time, animal = rows.time[fixes], rows.animal[fixes]
    repeat = np.concatenate([[False], (time[1:] == time[:-1]) & (animal[1:] == animal[:-1])])[: len(fixes)]
    if not repeat.any():
        return fixes
    first = fixes[~repeat][np.cumsum(~repeat)[repeat] - 1]
    moved = (rows.xy[fixes[repeat]] != rows.xy[first]).any(axis=1)
    rows.reasons[fixes[repeat]] = np.where(moved, Reason.REPEATED_TIME, Reason.DUPLICATE)
    journal.note("Repeated times: of an animal's usable rows with one time, the first in the input is kept.")
    if moved.sum() > len(fixes) / 5:
        journal.warn(
            f"{count(int(moved.sum()), 'row')} repeat a time at another place. Perhaps several animals have "
            "one name (--id), or the times lack the hour, the seconds or AM and PM (--time)."
        )
    return fixes[~repeat]


def too_fast(planar: np.ndarray, time: np.ndarray, animal: np.ndarray, limit: float) -> np.ndarray:
    """[fix] which to drop so that no two successive fixes are further apart than `limit` allows.

    At each impossible link the shorter side gives way, so a wild first fix does not take the track with it.
    """
    dropped = np.zeros(len(time), bool)
    fast = np.hypot(*np.diff(planar, axis=0).T) * SECOND > limit * np.diff(time)
    same = animal[1:] == animal[:-1]
    edges = [0, *(np.flatnonzero(fast | ~same) + 1).tolist(), len(time)]
    kept: list[list[int]] = []  # the animal's surviving runs, as [start, stop)
    size = 0
    for start, stop in itertools.pairwise(edges):
        if start and not same[start - 1]:
            kept, size = [], 0
        while kept and start < stop:
            last = kept[-1][1] - 1
            if math.dist(planar[last], planar[start]) * SECOND <= limit * (time[start] - time[last]):
                break
            if stop - start <= size:
                dropped[start], start = True, start + 1
            else:
                dropped[last], kept[-1][1], size = True, last, size - 1
                if kept[-1][0] == last:
                    kept.pop()
        if start < stop:
            kept.append([start, stop])
            size += stop - start
    return dropped


def off_grid(rows: Rows, fixes: np.ndarray, chain: Chain, interval: int) -> None:
    """Give the fixes that the chain passed over their reason."""
    passed = np.ones(len(fixes), bool)
    passed[chain.fixes] = False
    passed_over = np.flatnonzero(passed)
    rows.reasons[fixes[passed_over]] = Reason.ALONE
    if len(chain.fixes):
        after = np.searchsorted(chain.fixes, passed_over)
        own, (before, behind) = (
            fixes[passed_over],
            fixes[chain.fixes[np.clip([after - 1, after], 0, len(chain.fixes) - 1)]],
        )
        thinned = np.append(chain.lags, 0)[after] > 0
        for near in (before, behind):
            thinned |= (rows.animal[near] == rows.animal[own]) & (
                np.abs(rows.time[near] - rows.time[own]) < interval
            )
        rows.reasons[own[thinned]] = Reason.THINNED


def usable_animals(rows: Rows, fixes: np.ndarray, chain: Chain, journal: Journal) -> Chain:
    """The chain without the animals that have too few fixes or never move."""
    used, size = fixes[chain.fixes], len(rows.names)
    animal, xy = rows.animal[used], rows.xy.take(used, axis=0)
    moves = ((xy[1:, 0] != xy[:-1, 0]) | (xy[1:, 1] != xy[:-1, 1])) & (chain.lags[1:] > 0)
    few = np.bincount(animal, minlength=size) < FEWEST_FIXES
    still = ~few & (np.bincount(animal[1:][moves], minlength=size) == 0)
    rows.reasons[used[few[animal]]] = Reason.TOO_FEW
    rows.reasons[used[still[animal]]] = Reason.STILL
    if (few | still).all():
        raise nothing_left(rows)
    few[rows.animal[rows.reasons == Reason.NOT_CHOSEN]] = False
    for lost, why in (
        (few, f"with fewer than {FEWEST_FIXES} fixes on the grid"),
        (still, "that never moved"),
    ):
        if lost.any():
            names = [rows.names[index] for index in np.flatnonzero(lost)]
            journal.warn(f"Left out {count(len(names), 'animal')} {why}: {listing(names)}.")
    return chain.select(~(few | still)[animal])
