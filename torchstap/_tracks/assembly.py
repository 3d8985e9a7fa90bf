"""From interpreted rows to Tracks: screen, grid, project and account."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchstap._errors import InputError
from torchstap._tracks import coordinates, extras, schedule, screening, suspects
from torchstap._tracks.account import Account
from torchstap._tracks.batches import Fixes, each, in_batches, sample
from torchstap._tracks.dates import SECOND
from torchstap._tracks.grid import TOLERANCE, Grid, lay_out
from torchstap._tracks.journal import Journal
from torchstap._tracks.limits import check_grid
from torchstap._tracks.options import Options
from torchstap._tracks.projection import Projection
from torchstap._tracks.reasons import Reason
from torchstap._tracks.record import Tracks
from torchstap._tracks.rows import Rows
from torchstap._tracks.tally import tally
from torchstap._tracks.wording import count


@dataclass(frozen=True)
class _Part:
    """One batch on the grid."""

    row: np.ndarray  # [point] of the input, or -1
    times: np.ndarray
    planar: np.ndarray
    coordinates: np.ndarray
    segment_points: np.ndarray
    segment_animal: np.ndarray
    outermost: np.ndarray
    drifting: int
    suspects: suspects.Suspects


def assemble(rows: Rows, options: Options, like: Tracks | None, journal: Journal) -> Tracks:
    _check_clock(rows, options, like)
    batches, crs = _usable_fixes(rows, options, like, journal)
    trial, intervals = schedule.settle(
        rows, batches, options, None if like is None else like.interval, journal
    )
    check_grid(trial.fixes + trial.missing, trial.fixes)
    gridded = each(
        lambda fixes, chain: screening.on_grid(fixes, chain, trial.interval, rows), batches, trial.chains
    )
    if not (gridded := [(fixes, lags) for fixes, lags in gridded if len(fixes)]):
        raise screening.nothing_left(rows)
    batches, lags = map(list, zip(*gridded, strict=True))
    projection = (
        coordinates.choose_plane(sample(batches), crs)
        if like is None
        else replace(like._projection, source=crs)
    )
    parts = each(lambda *batch: _part(*batch, trial.interval, projection, rows), batches, lags)

    def joined(field: str) -> np.ndarray:
        return np.concatenate([getattr(part, field) for part in parts])

    _describe_grid(rows, options, sum(part.drifting for part in parts), journal)
    table = tally(rows, joined("segment_animal"), joined("segment_points"), journal)
    coordinates.describe(projection, joined("outermost"), journal)
    if options.max_speed is None:
        suspects.point_out([part.suspects for part in parts], rows.clock, journal)
    planar, places, times = each(joined, ("planar", "coordinates", "times"))
    if rows.clock:
        suspects.point_out_dates(times[joined("segment_points").cumsum() - 1], journal)
    present, segment_animal = np.unique(joined("segment_animal"), return_inverse=True)
    return Tracks(
        animals=tuple(rows.names[index] for index in present),
        planar=planar,
        coordinates=places,
        times=times.view("datetime64[us]") if rows.clock else _numbers(times),
        interval=pd.Timedelta(trial.interval, "us") if rows.clock else None,
        segment_points=joined("segment_points"),
        segment_animal=segment_animal,
        extras=extras.on_grid(rows.extras, joined("row"), options.decimal),
        account=Account(table, tuple(journal.notes), tuple(journal.warnings), intervals),
        _projection=projection,
        _options=replace(options, date_order=options.date_order or rows.date_order),
    )


def _check_clock(rows: Rows, options: Options, like: Tracks | None) -> None:
    if like is not None and rows.clock != (like.interval is not None):
        has, lacks = ("These tracks", "the run's") if rows.clock else ("The run's tracks", "these")
        raise InputError(
            f"{has} have times and {lacks} do not, so their time steps cannot be compared. Check --time."
        )
    for name in () if rows.clock else ("step", "start", "end", "max_speed"):
        if getattr(options, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} needs times, and none were found. Leave it out, or give --time "
                "or --time-format."
            )


def _usable_fixes(
    rows: Rows, options: Options, like: Tracks | None, journal: Journal
) -> tuple[list[Fixes], str | None]:
    """The fixes that may go on the grid, and the system of their coordinates."""
    screening.choose_rows(rows, options)
    batches = _enough(in_batches(rows), rows)
    crs = _crs(batches, rows, options, like, journal)

    def screen(fixes: Fixes) -> Fixes:
        fixes = fixes.without(coordinates.placeholders(fixes.xy, crs, rows.kind), Reason.OFF_EARTH, rows)
        return screening.without_repeats(fixes, rows)

    batches = _enough(each(screen, batches), rows)
    if (limit := options.max_speed) is not None:
        plane = coordinates.choose_plane(sample(batches), crs)
        fast = [screening.too_fast(_projected(f.xy, plane), f.time, f.animal, limit) for f in batches]
        batches = [f.without(mask, Reason.TOO_FAST, rows) for f, mask in zip(batches, fast, strict=True)]
        journal.note(f"Top speed: {limit:g} {plane.unit}/s.")
    return _enough(batches, rows), crs


def _enough(batches: list[Fixes], rows: Rows) -> list[Fixes]:
    later = screening.FEWEST_FIXES - 1
    if not any((fixes.animal[later:] == fixes.animal[:-later]).any() for fixes in batches):
        raise screening.nothing_left(rows)
    return [fixes for fixes in batches if len(fixes)]


def _part(fixes: Fixes, lags: np.ndarray, interval: int, projection: Projection, rows: Rows) -> _Part:
    grid, planar = lay_out(fixes.time, lags, interval), _projected(fixes.xy, projection)
    row = np.full(len(grid.times), -1, np.int32)
    row[grid.points] = fixes.row
    moves = suspects.Moves(planar, fixes.time, fixes.animal, rows.names, rows.clock, projection.unit)
    return _Part(
        row=row,
        times=grid.times,
        planar=_spread(planar, grid),
        coordinates=_spread(fixes.xy, grid),
        segment_points=grid.segment_points,
        segment_animal=fixes.animal[lags == 0],
        outermost=coordinates.outermost(planar),
        drifting=grid.drifting,
        suspects=suspects.find(moves),
    )


def _crs(
    batches: list[Fixes], rows: Rows, options: Options, like: Tracks | None, journal: Journal
) -> str | None:
    stated = options.crs or rows.crs
    if like is not None and stated is None and rows.kind == "either":
        stated = like.crs or coordinates.PLANAR
    crs = coordinates.source_crs(sample(batches), batches[0].xy, rows.kind, stated, journal)
    if like is not None and (crs is None) != (like.crs is None):
        known, unknown = ("the run's", "these") if crs is None else ("these", "the run's")
        raise InputError(
            f"The system of {known} coordinates is known and that of {unknown} is not, so they cannot be "
            "put in one plane. Give --crs, or the same kind of coordinates as the run had."
        )
    return crs


def _projected(xy: np.ndarray, projection: Projection) -> np.ndarray:
    planar = projection.to_planar(xy)
    if not -1e150 < planar.min() <= planar.max() < 1e150:  # NaN fails this too; beyond it, squares overflow
        raise coordinates.outside(xy[~(np.abs(planar) < 1e150).all(axis=1)][0], projection.source)
    return planar


def _spread(places: np.ndarray, grid: Grid) -> np.ndarray:
    if len(places) == len(grid.times):
        return places
    out = np.full(len(grid.times), complex(np.nan, np.nan))  # a pair moves far faster as one number
    out[grid.points] = places.view(np.complex128)[:, 0]
    return out.view(np.float64).reshape(-1, 2)


def _numbers(ticks: np.ndarray) -> np.ndarray:
    return ticks / SECOND if (ticks % SECOND).any() else ticks // SECOND


def _describe_grid(rows: Rows, options: Options, drifting: int, journal: Journal) -> None:
    jitter = (
        "" if rows.consecutive else f"a step may be {TOLERANCE:.0%} longer or shorter than the interval; "
    )
    journal.note(
        f"Grid: {jitter}up to {count(options.max_gap, 'missing fix', 'missing fixes')} in a row are "
        "sampled, and a longer gap starts a new segment."
    )
    if drifting:
        journal.note(
            f"The clock drifts in {count(drifting, 'segment')}, where grid points keep their fixes' own "
            "times."
        )
