"""Which columns hold the time, judged by their names and by what is in them."""

import re
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.wording import listing, quoted
from torchstap._tracks.options import NONE, Options
from torchstap._tracks.parsing import cells
from torchstap._tracks.parsing.columns import key, lookup, named, squash
from torchstap._tracks.time import dates

Content = Literal["both", "date", "clock", "number", "other"]

UTC, UNSTATED, LOCAL = range(3)  # what a name says of its clock, in order of preference
CALENDAR = ("year|yr|yyyy", "month|mon|mo", "day|dd", "hours?|hr|hh", "minutes?|min", "seconds?|sec|ss")

_ZONE = "utc|gmt|zulu|local|lmt|lt"
_ASIDE = (
    f"(?:{_ZONE}|gps|gnss|fix|acquisition|acq|location|loc|position|study|collar|event|posixct|posix|iso|of)*"
)
_NAMES = (
    "timestamp|datetime|dateandtime|datetimestamp|timedate|dttm|zeitstempel|datumzeit|fechahora|dateheure",
    "time|date|t|ts|datum|fecha|data|zeit|uhrzeit|hora|heure|ora|tijd|timeofday|day|hour",
    "(?:unix|epoch)+(?:time|timestamp|seconds|s|ms)?|time(?:stamp)?(?:unix|epoch|seconds|secs?|s|ms)",
)
_NOT_COUNTS = "data|day|hour|hora|heure|ora|timeofday"


@dataclass(frozen=True)
class _Candidate:
    column: str
    content: Content
    zone: int
    rank: int


def zone_of(column: str) -> int:
    name = squash(column)
    if re.search(r"(utc|gmt)\s*[+-]\s*0*[1-9]", column.lower()):
        return LOCAL
    return (
        LOCAL
        if re.search("local|lmt|^lt|lt$", name)
        else UTC
        if re.search("utc|gmt|zulu", name)
        else UNSTATED
    )


def content(column: pd.Series) -> Content:
    """What most cells hold. Midnight on every row is a date, and a time in 1899 is Excel's time of day."""
    few = cells.sample(column)
    if len(few) == 0 or column.dtype.kind == "b":
        return "other"
    if column.dtype.kind in "iuf":
        return "number"
    if column.dtype.kind == "m":
        return "clock"
    texts = few.astype("str").tolist()
    pairs = [pair for text in texts if (pair := dates.split(text))]
    if len(pairs) > len(texts) / 2:
        if all(date.startswith(("1899-", "1900-01-0", "1904-01-0")) for date, _ in pairs):
            return "clock"
        midnight = all(dates.clock(time)[0] == 0 for _, time in pairs)
        return "date" if midnight and (len(column) < 400 or not _any_time_of_day(column)) else "both"
    if sum(map(dates.is_clock, texts)) > len(texts) / 2:
        return "clock"
    numeric = sum(bool(re.fullmatch(r"[+-]?\d[\d.,]*(e[+-]?\d+)?", text, re.IGNORECASE)) for text in texts)
    return "number" if numeric > len(texts) / 2 else "other"


def _any_time_of_day(column: pd.Series) -> bool:
    """An even sample of a regular schedule can fall on midnight every time."""
    pairs = map(dates.split, column.dropna().iloc[:200].astype("str"))
    return any(pair and dates.clock(pair[1])[0] > 0 for pair in pairs)


def time_columns(frame: pd.DataFrame, taken: set[str], options: Options) -> tuple[str, ...]:
    """One column; a date and a time of day; year, month, day and so on; or none."""
    if options.time is not None:
        if (found := lookup(options.time, frame.columns)) is not None and (
            "+" in found or "+" not in options.time
        ):
            return (found,)
        if options.time.lower() == NONE:
            return ()
        return tuple(named("--time", part.strip(), frame.columns) for part in options.time.split("+"))
    free = [column for column in frame.columns if column not in taken]
    known = [
        _Candidate(c, content(frame[c]), zone_of(c), rank) for c in free if (rank := name_rank(c)) is not None
    ]
    known.sort(key=lambda candidate: (candidate.zone, candidate.rank))
    return _dated(frame, known, free) or _calendar(free) or _undated(frame, known, free, options)


def name_rank(column: str) -> int | None:
    name = re.sub("(?:yyyy|yy|mm|dd|hh|ss){2,}|(?<=[a-z]{4})[12]$", "", key(column))
    if name in ("utc", "gmt"):
        return 1
    return next(
        (i for i, core in enumerate(_NAMES) if re.fullmatch(f"{_ASIDE}(?:{core}){_ASIDE}", name)), None
    )


def _dated(frame: pd.DataFrame, known: list[_Candidate], free: list[str]) -> tuple[str, ...]:
    """The best that names a day and a time of day: in UTC if possible, and in one column if possible."""
    both, days, clocks = ([c for c in known if c.content == kind] for kind in ("both", "date", "clock"))
    days += [c for c in known if c.content == "number" and re.search("dat[eu]", key(c.column))]
    if days and not clocks and not _calendar(free):
        clocks = [c for c in known if c.content == "number" and c not in days and _is_time_of_day(frame, c)]
    for zone in (UTC, UNSTATED, LOCAL):
        if whole := [c for c in both if c.zone == zone]:
            return (_only(frame, whole),)
        day, clock = ([c for c in found if c.zone == zone] for found in (days, clocks))
        if day and clock:
            return _only(frame, day), _only(frame, clock)
    return (_only(frame, days), _only(frame, clocks)) if days and clocks else ()


def _is_time_of_day(frame: pd.DataFrame, candidate: _Candidate) -> bool:
    found, _ = cells.numbers(cells.sample(frame[candidate.column]), None)
    return key(candidate.column) not in ("t", "day") and bool((found[found == found] < 240_000).all())


def _only(frame: pd.DataFrame, found: list[_Candidate]) -> str:
    """The first, unless another with as good a name tells another time."""
    first = found[0]
    rivals = [c.column for c in found[1:] if (c.zone, c.rank) == (first.zone, first.rank)]
    rivals = [c for c in rivals if not frame[c].equals(frame[first.column])]
    if rivals:
        raise InputError(
            f"The columns {listing([first.column, *rivals])} tell different times. Choose with --time."
        )
    return first.column


def _calendar(columns: list[str]) -> tuple[str, ...]:
    """Year, month, day, hour, and as many of minute and second as there are."""
    parts: list[str] = []
    for pattern in CALENDAR:
        found = [c for c in columns if re.fullmatch(f"{_ASIDE}(?:{pattern}){_ASIDE}", key(c))]
        if not found:
            break
        parts.append(min(found, key=zone_of))
    return tuple(parts) if len(parts) > 3 else ()


def _undated(
    frame: pd.DataFrame, known: list[_Candidate], free: list[str], options: Options
) -> tuple[str, ...]:
    """The last resorts: times under a name that says nothing, numbers, and dates alone."""
    rest = [column for column in free if column not in {candidate.column for candidate in known}]
    varying = [c for c in rest if frame[c].dtype.kind not in "biuf" and cells.sample(frame[c]).nunique() > 1]
    every = known + [_Candidate(column, content(frame[column]), zone_of(column), 9) for column in varying]
    every.sort(key=lambda candidate: (candidate.rank == 9, candidate.zone))
    counts = [c for c in known if c.content == "number" and not re.fullmatch(_NOT_COUNTS, key(c.column))]
    if counts:
        return (_only(frame, counts),)
    if found := _dated(frame, [c for c in every if c.content != "number"], free):
        return found
    if days := [c for c in every if c.content == "date"]:
        return (_only(frame, days),)
    unread = [c for c in every if c.content == "clock" or (c.rank < 9 and frame[c.column].notna().any())]
    unread = [c for c in unread if c.content == "clock" or not re.fullmatch(_NOT_COUNTS, key(c.column))]
    if unread and options.time_format is None:
        example = cells.sample(frame[unread[0].column]).iloc[0]
        raise InputError(
            f"Column {quoted(unread[0].column)} holds {quoted(example)}, which is not a date and time as "
            "far as can be told. Give --time DATE+TIME for two columns, --time-format (such as '%d.%m.%Y "
            "%H:%M'), or --time none to take the rows as consecutive fixes."
        )
    return (unread[0].column,) if unread else ()
