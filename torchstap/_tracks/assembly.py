"""From interpreted rows to Tracks: screen, grid, project and account."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchstap._errors import InputError
from torchstap._tracks import coordinates, extras, schedule, screening, suspects
from torchstap._tracks.account import Account
from torchstap._tracks.dates import SECOND
from torchstap._tracks.grid import TOLERANCE, Chain, Grid, lay_out
from torchstap._tracks.journal import Journal
from torchstap._tracks.options import Options
from torchstap._tracks.projection import Projection
from torchstap._tracks.reasons import WORDS, Reason
from torchstap._tracks.record import Tracks
from torchstap._tracks.rows import Rows
from torchstap._tracks.wording import count

NO_ANIMAL = "(no animal)"


def assemble(rows: Rows, options: Options, like: Tracks | None, journal: Journal) -> Tracks:
    if like is not None and rows.clock != (like.interval is not None):
        has, lacks = ("These tracks", "the run's") if rows.clock else ("The run's tracks", "these")
        raise InputError(
            f"{has} have times and {lacks} do not, so their time steps cannot be compared. Check --time."
        )
    fixes, crs = _usable_fixes(rows, options, like, journal)
    trial, intervals = schedule.settle(rows, fixes, options, None if like is None else like.interval, journal)
    screening.off_grid(rows, fixes, trial.chain, trial.interval)
    chain = screening.usable_animals(rows, fixes, trial.chain, journal)
    grid = lay_out(chain, rows.time[fixes], trial.interval)
    _describe_grid(rows, chain, grid, options, journal)
    used = fixes[chain.fixes]
    xy, animal = rows.xy.take(used, axis=0), rows.animal[used]
    projection = (
        coordinates.choose_plane(xy, crs) if like is None else Projection(crs, like._projection.plane)
    )
    planar = _projected(xy, projection)
    coordinates.describe(projection, planar, journal)
    if options.max_speed is None:
        unit = "units" if crs is None else "m"
        suspects.point_out(
            suspects.Fixes(planar, rows.time[used], animal, rows.names, rows.clock, unit), journal
        )
    present, segment_animal = np.unique(animal[chain.lags == 0], return_inverse=True)
    table = _by_animal(rows, animal[chain.lags == 0], grid.segment_points)
    return Tracks(
        animals=tuple(rows.names[index] for index in present),
        planar=_spread(planar, grid),
        coordinates=_spread(xy, grid),
        times=grid.times.view("datetime64[us]") if rows.clock else _numbers(grid.times),
        interval=pd.Timedelta(trial.interval, "us") if rows.clock else None,
        segment_points=grid.segment_points,
        segment_animal=segment_animal,
        extras=extras.on_grid(rows.extras, used, grid.points, len(grid.times), options.decimal),
        account=Account(table, tuple(journal.notes), tuple(journal.warnings), intervals),
        _projection=projection,
        _options=replace(options, date_order=options.date_order or rows.date_order),
    )


def _usable_fixes(
    rows: Rows, options: Options, like: Tracks | None, journal: Journal
) -> tuple[np.ndarray, str | None]:
    """The rows that may go on the grid, in order, and the system of their coordinates."""
    screening.choose_rows(rows, options)
    fixes = screening.in_order(rows)
    if len(fixes) < screening.FEWEST_FIXES:
        raise screening.nothing_left(rows)
    xy = rows.xy.take(fixes, axis=0)
    crs = _crs(xy, rows, options, like, journal)
    if (marks := coordinates.placeholders(xy, crs, rows.kind)).any():
        rows.reasons[fixes[marks]] = Reason.OFF_EARTH
        x, y = xy[marks][0]
        journal.warn(
            f"Left out {count(int(marks.sum()), 'row')} with coordinates that stand for no fix, such as "
            f"({x:g}, {y:g})."
        )
    fixes = screening.without_repeats(rows, fixes[~marks], journal)
    if options.max_speed is not None:
        if not rows.clock:
            raise InputError("--max-speed needs times, and none were found. Give --time.")
        planar = _projected(rows.xy[fixes], coordinates.choose_plane(rows.xy[fixes], crs))
        fast = screening.too_fast(planar, rows.time[fixes], rows.animal[fixes], options.max_speed)
        rows.reasons[fixes[fast]] = Reason.TOO_FAST
        fixes = fixes[~fast]
        journal.note(f"Top speed: {options.max_speed:g} {'units' if crs is None else 'm'}/s.")
    if np.bincount(rows.animal[fixes]).max(initial=0) < screening.FEWEST_FIXES:
        raise screening.nothing_left(rows)
    return fixes, crs


def _crs(xy: np.ndarray, rows: Rows, options: Options, like: Tracks | None, journal: Journal) -> str | None:
    stated = options.crs or rows.crs
    if like is not None and stated is None and rows.kind == "either":
        stated = like.crs or coordinates.PLANAR
    crs = coordinates.source_crs(xy, rows.kind, stated, journal)
    if like is not None and (crs is None) != (like.crs is None):
        known, unknown = ("the run's", "these") if crs is None else ("these", "the run's")
        raise InputError(
            f"The system of {known} coordinates is known and that of {unknown} is not, so they cannot be "
            "put in one plane. Give --crs, or the same kind of coordinates as the run had."
        )
    return crs


def _projected(xy: np.ndarray, projection: Projection) -> np.ndarray:
    planar = projection.to_planar(xy)
    if not np.abs(planar).max() < 1e150:  # NaN fails this too; beyond it, squares overflow
        raise coordinates.outside(xy[~(np.abs(planar) < 1e150).all(axis=1)][0], projection.source)
    return planar


def _spread(places: np.ndarray, grid: Grid) -> np.ndarray:
    if len(places) == len(grid.times):
        return places
    out = np.full((len(grid.times), 2), np.nan)
    out[grid.points] = places
    return out


def _numbers(ticks: np.ndarray) -> np.ndarray:
    return ticks / SECOND if (ticks % SECOND).any() else ticks // SECOND


def _describe_grid(rows: Rows, chain: Chain, grid: Grid, options: Options, journal: Journal) -> None:
    jitter = f"a fix may be {TOLERANCE:.0%} of the interval early or late; " * (not rows.consecutive)
    journal.note(
        f"Grid: {jitter}up to {count(options.max_gap, 'missing fix', 'missing fixes')} in a row are "
        "sampled, and a longer gap starts a new segment."
    )
    if grid.drifting:
        journal.note(
            f"The clock drifts in {count(grid.drifting, 'segment')}, where grid points keep their fixes' "
            "own times."
        )
    missing = 1 - len(chain.fixes) / len(grid.times)
    if missing > 1 / 3:
        journal.warn(
            f"{missing:.0%} of the grid points have no fix, so much of the fit will rest on sampled "
            "positions. A longer --step or a smaller --max-gap leaves fewer."
        )
    alone = int((rows.reasons == Reason.ALONE).sum())
    if alone > len(chain.fixes) / 4:
        journal.warn(
            f"{count(alone, 'fix', 'fixes')} have no neighbor on the grid and were left out. Another --step "
            "may keep more."
        )


def _by_animal(rows: Rows, segment_animal: np.ndarray, segment_points: np.ndarray) -> pd.DataFrame:
    size = len(rows.names) + 1  # the last is for rows without an animal
    owner = np.where(rows.animal < 0, size - 1, rows.animal)
    counts = np.bincount(owner * len(Reason) + rows.reasons, minlength=size * len(Reason)).reshape(size, -1)
    points = np.bincount(segment_animal, segment_points, size).astype(np.int64)
    segments = np.bincount(segment_animal, minlength=size)
    table = pd.DataFrame(
        {
            "rows": counts.sum(axis=1),
            **{WORDS[reason]: counts[:, reason] for reason in Reason if counts[:, reason].any()},
            "missing": points - counts[:, Reason.USED],
            "segments": segments,
            "steps": points - segments,
        },
        index=pd.Index([*rows.names, NO_ANIMAL], name="animal"),
    )
    return table[table["rows"] > 0]
