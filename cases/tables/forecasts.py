"""Forecast vintages as they were read: when each was issued, and the step that it is for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateclosure.cases.profile import STEPS_MINUTES, Floats, Ints, Vintages
from gateclosure.cases.tables.cells import normalise
from gateclosure.cases.tables.clock import DAY_SECONDS, Clock, Times
from gateclosure.cases.tables.series import Series, SeriesReader, mw_in_unit, stated_unit, steps_s
from gateclosure.cases.tables.table import END
from gateclosure.cases.tables.time_columns import Stamps
from gateclosure.common.errors import InputError, tell
from gateclosure.common.limits import MAX_PERIODS, check_count

LEAD_FORMS = "a lead such as 6h, 15min or 7d, or a time such as D-1 11:00"
_QUANTILE = re.compile(r"(?:(.*)_)?q(\d\d?(?:\.\d+)?)")
_LEAD = re.compile(r"(?:lead_?|[th]?\+)?(\d{1,4}(?:\.\d+)?)_?(h|hours?|min|d|days?)(?:_ahead)?")
_TIME_OF_ISSUE = re.compile(r"d(?:-(\d\d?))?_([01]?\d|2[0-3]):([0-5]\d)")
_UNITS_S = {"m": 60, "h": 3600, "d": DAY_SECONDS}
# Fewer forecasts than this may all fall on whole hours by chance.
_ENOUGH = 6


@dataclass(frozen=True)
class Issue:
    """When a column was issued: `seconds` from each step's start, or from its day's midnight."""

    seconds: int
    by_day: bool = False


def parse_issue(label: str) -> Issue | None:
    if match := _LEAD.fullmatch(normalise(label)):
        return Issue(-round(float(match[1]) * _UNITS_S[match[2][0]]))
    if match := _TIME_OF_ISSUE.fullmatch(normalise(label)):
        days, hours, minutes = (int(part or 0) for part in match.groups())
        return Issue(3600 * (hours - 24 * days) + 60 * minutes, by_day=True)
    return None


def split_quantile(label: str) -> tuple[str, float | None]:
    """A label without its last word, if that is such as q10, and that word's probability."""
    match = _QUANTILE.fullmatch(normalise(label))
    if not (match and float(match[2])):
        return normalise(label), None
    return match[1] or "", round(float(match[2]) / 100, 9)


@dataclass(frozen=True)
class ForecastColumn:
    """A table's column of forecasts, with the columns of their quantiles."""

    column: int
    # By probability, the column of that quantile.
    quantiles: Mapping[float, int]
    # None where other columns say when each row was issued.
    issue: Issue | None


@dataclass(frozen=True)
class Timing:
    """What a table's columns of times say of each row, in seconds on the case's clock."""

    stamps: Stamps
    clock: Clock
    # How long each forecast holds, or 0 where the table does not say.
    length_s: Ints
    valid_s: Floats | None = None
    valid_at_end: bool = False
    issued_s: Floats | None = None
    lead_s: Floats | None = None

    @classmethod
    def of_valid(cls, stamps: Stamps, clock: Clock, times: Times) -> "Timing":
        """The timing of rows whose times are those of the steps that they forecast."""
        return cls(stamps, clock, times.length_s, times.seconds.astype(float), times.mark == END)


@dataclass(frozen=True)
class Forecasts:
    """One series' vintages, in order of step and then of issue."""

    name: str
    stamps: Stamps
    step_s: int
    levels: Sequence[float]
    issued_s: Floats
    valid_s: Ints
    rows: Ints
    # The forecasts and then each level's quantiles: their values, and their columns in the table.
    mw: Floats
    columns: Ints
    blanks: int = 0

    def take(self, which: Ints) -> "Forecasts":
        arrays = ("issued_s", "valid_s", "rows", "mw", "columns")
        return replace(self, **{name: getattr(self, name)[..., which] for name in arrays})

    def within(self, span_s: tuple[int, int]) -> "Forecasts":
        return self.take(np.arange(*np.searchsorted(self.valid_s, span_s)))

    def limited(self, reader: SeriesReader, most_mw: Floats | float) -> "Forecasts":
        mw, most_mw = self.mw.copy(), np.broadcast_to(most_mw, len(self.rows))
        for values, columns in zip(mw, self.columns, strict=True):
            for column in np.unique(columns).tolist():
                own = np.flatnonzero(columns == column)
                cells = self.stamps.table, self.rows[own], column
                values[own] = reader.limited(self.name, values[own], most_mw[own], *cells)
        return replace(self, mw=mw)

    def day_ahead(self, day_ahead_h: float, settings: str) -> Series:
        """The newest forecast of each step at this hour, counted from its day's midnight."""
        gate_s = self.valid_s // DAY_SECONDS * DAY_SECONDS + 3600 * day_ahead_h
        out, table = np.flatnonzero(self.issued_s <= gate_s + 1e-3), self.stamps.table
        if not len(out):
            cause = f"has no forecast_mw, and no vintage issued {-day_ahead_h:g} h before its day"
            raise table.error(f"{self.name!r} {cause}; give one, or set day_ahead_h in {settings}")
        out = out[np.diff(self.valid_s[out], append=np.inf) > 0]
        first_s, last_s = self.valid_s[out[[0, -1]]].tolist()
        check_count(table.source, (last_s - first_s) // self.step_s, MAX_PERIODS, "periods")
        starts_s = np.arange(first_s, last_s + 1, self.step_s)
        found = out[np.searchsorted(self.valid_s[out], starts_s)]
        has_row = self.valid_s[found] == starts_s
        mw, rows = np.where(has_row, self.mw[0, found], np.nan), self.rows[found]
        column = int(self.columns[0, out[0]])
        series = Series(self.name, self.stamps, column, first_s, self.step_s, mw, rows, has_row)
        return replace(series, from_vintages=True)

    def vintages(self, start_s: int, filled: bool, day_ahead_h: float | None) -> Vintages:
        return Vintages(
            (self.issued_s - start_s) / 3600,
            (self.valid_s - start_s) / 3600,
            self.mw[0],
            step_minutes=self.step_s // 60,
            quantiles_mw=dict(zip(self.levels, self.mw[1:], strict=True)),
            filled=filled,
            day_ahead_h=day_ahead_h,
        )


def read_forecasts(
    name: str, timing: Timing, rows: Ints, columns: list[ForecastColumn], numbers: dict[int, Floats]
) -> Forecasts:
    """The vintages that these rows and columns hold. A blank is no vintage."""
    table, levels = timing.stamps.table, sorted({level for x in columns for level in x.quantiles})
    given = [rows[~np.isnan(numbers[x.column][rows])] for x in columns]
    blanks = sum(len(rows) - len(own) for own in given)
    if not any(map(len, given)):
        raise table.error(f"{name!r} has no forecast at all")
    stamped = [_valid_s(timing, x.issue, own) for x, own in zip(columns, given, strict=True)]
    finest_s, parts = _step_s(np.concatenate(stamped)), []
    for x, own, valid_s in zip(columns, given, stamped, strict=True):
        length_s = timing.length_s[own]
        step_s = _step_s(valid_s) if len(own) >= _ENOUGH else finest_s
        if timing.valid_s is not None and not length_s.any():
            _refuse_mixed_steps(timing, own, valid_s, step_s)
        if not length_s.all():
            times_s, codes = np.unique(valid_s, return_inverse=True)
            local_s = steps_s(times_s, timing.valid_at_end, step_s)[codes]
            # A few times off the hour are no change of step.
            length_s = np.where(length_s > 0, length_s, local_s if step_s in local_s else step_s)
        valid_s = valid_s - length_s * timing.valid_at_end
        sources = [x.column, *(x.quantiles.get(level, -1) for level in levels)]
        lacking = np.full(len(own), np.nan)
        mw = np.array([numbers[at][own] if at >= 0 else lacking for at in sources])
        unit, place = stated_unit(table, x.column), table.at_column(x.column)
        mw *= mw_in_unit(unit, length_s, place, timing.clock.settings)
        cells = np.repeat(np.array(sources)[:, None], len(own), axis=1)
        parts.append((_issued_s(timing, x.issue, own, valid_s), valid_s, own, mw, cells, length_s))
    issued_s, valid_s, rows, mw, cells, length_s = map(np.hstack, zip(*parts, strict=True))
    if (uneven := (valid_s % 300 != 0) | (length_s % 300 != 0)).any():
        place = table.at(rows[uneven.argmax()], timing.stamps.column)
        raise InputError(f"{place}: a forecast must begin and end on a multiple of five minutes")
    common_s = _step_s(np.concatenate([valid_s, length_s]))
    step_s = 60 * max(step for step in STEPS_MINUTES if common_s % (60 * step) == 0)
    # A forecast that holds for longer than the shortest becomes several.
    pieces = length_s // step_s
    read = Forecasts(name, timing.stamps, step_s, levels, issued_s, valid_s, rows, mw, cells)
    read = read.take(np.repeat(np.arange(len(rows)), pieces))
    within_s = step_s * (np.arange(len(read.rows)) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    read = replace(read, valid_s=read.valid_s + within_s, blanks=blanks)
    read = read.take(np.lexsort((read.issued_s, read.valid_s)))
    # Downloads that overlap give the same forecast twice.
    changes = np.diff([read.valid_s, read.issued_s, read.mw[0]], prepend=np.nan) != 0
    return read.take(np.flatnonzero(changes.any(axis=0)))


def tell_blanks(series: Sequence[Forecasts]) -> None:
    counts = (f"{x.blanks:,} of {x.name!r} in {x.stamps.table.source}" for x in series if x.blanks)
    tell("blank forecasts leave the earlier ones standing", counts)


def _step_s(seconds: Ints) -> int:
    """The longest step, up to an hour, that all these times fall on."""
    return int(np.gcd.reduce(seconds, initial=3600))


def _valid_s(timing: Timing, issue: Issue | None, rows: Ints) -> Ints:
    if timing.valid_s is not None:
        seconds = timing.valid_s[rows]
    elif timing.issued_s is not None and issue is not None and not issue.by_day:
        seconds = timing.issued_s[rows] - issue.seconds
    elif timing.issued_s is not None and timing.lead_s is not None:
        seconds = timing.issued_s[rows] + timing.lead_s[rows]
    else:
        raise timing.stamps.table.error("needs a column called valid")
    return np.round(seconds).astype(np.int64)


def _issued_s(timing: Timing, issue: Issue | None, rows: Ints, valid_s: Ints) -> Floats:
    if issue is not None:
        if issue.by_day:
            return timing.clock.on_day_of(timing.stamps, valid_s, issue.seconds).astype(float)
        return (valid_s + issue.seconds).astype(float)
    if timing.issued_s is not None:
        return timing.issued_s[rows]
    if timing.lead_s is not None:
        return valid_s - timing.lead_s[rows]
    needs = f"needs a column called issued or lead_h, or forecasts headed by {LEAD_FORMS}"
    raise timing.stamps.table.error(needs)


def _refuse_mixed_steps(timing: Timing, rows: Ints, valid_s: Ints, step_s: int) -> None:
    """An hourly issue among quarter-hourly ones would cover the first quarter of each hour only."""
    if timing.issued_s is None or step_s == 3600 or not len(rows):
        return
    order = np.lexsort((valid_s, timing.issued_s[rows]))
    same = np.diff(timing.issued_s[rows[order]]) == 0
    firsts = np.flatnonzero(np.append(True, ~same))
    steps_s = np.gcd(np.gcd.reduceat(valid_s[order], firsts), 3600)
    coarse = (steps_s > step_s) & (np.diff(firsts, append=len(order)) >= _ENOUGH)
    if coarse.any() and (np.diff(valid_s[order])[same] == step_s).any():
        place = timing.stamps.table.at(rows[order[firsts[coarse.argmax()]]], timing.stamps.column)
        cause = f"this issue's times are further apart than the {step_s // 60} min of others"
        remedy = "add a column step_minutes that says how long each forecast holds"
        raise InputError(f"{place}: {cause}; {remedy}")
