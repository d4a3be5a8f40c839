"""The time series of an RTS-GMLC folder, found through timeseries_pointers.csv."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateclosure.cases.importers.rts_gmlc.tables import (
    Report,
    Row,
    Table,
    column_key,
    is_amount,
    locate,
    read_table,
)
from gateclosure.cases.profile import (
    DAY_MINUTES,
    HOUR_MINUTES,
    STEPS_MINUTES,
    Floats,
    Ints,
    Profile,
)
from gateclosure.cases.sheets.times import EPOCH, parse_time
from gateclosure.common.errors import unknown_name
from gateclosure.common.limits import MAX_SERIES_BYTES

DAY_AHEAD, REAL_TIME = "DAY_AHEAD", "REAL_TIME"
_DATE_COLUMNS = ("Year", "Month", "Day")
_MOST_PER_CHECK = 3


class Key(NamedTuple):
    category: str
    name: str
    parameter: str


def _time(minute: int) -> dt.datetime:
    return EPOCH + dt.timedelta(minutes=int(minute))


@dataclass(frozen=True)
class _File:
    table: Table
    # The positions of its rows, in order of time.
    order: Ints
    step_minutes: int
    start_minute: int
    end_minute: int
    # The columns 1, 2, ... of a file with a row per day; empty for a row per period.
    period_columns: Sequence[str]


def _numbers(table: Table, columns: Sequence[str], *, whole: bool = False) -> Floats:
    """These columns as numbers, zero or more, with NaN for each cell that is refused."""
    values = np.column_stack([table.numbers[column_key(column)] for column in columns])
    wrong = ~is_amount(values)
    if whole:
        wrong |= (values != values.round()) | (values > dt.MAXYEAR)
    others = f" (one of {wrong.sum()} such cells)" if wrong.sum() > _MOST_PER_CHECK else ""
    for at, column in np.argwhere(wrong)[:_MOST_PER_CHECK]:
        needed = f"a {'whole ' * whole}number, zero or more"
        Row(table, at).refuse_number(columns[column], needed, others)
    return np.where(wrong, np.nan, values)


def _row_minutes(table: Table, step_minutes: int) -> Ints | None:
    """When each row starts, in minutes from the epoch."""
    columns = [*_DATE_COLUMNS, *(["Period"] if "period" in table.columns else [])]
    if np.isnan(parts := _numbers(table, columns, whole=True)).any():
        return None
    year, month, day, *given = parts.T.astype(np.int64)
    period, periods = given[0] if given else np.ones_like(day), DAY_MINUTES // step_minutes
    months = (12 * (year - EPOCH.year) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + day - 1
    no_date = (dates.astype(months.dtype) != months) | (month < 1) | (month > 12)
    no_date |= (year < 1000) | (year >= dt.MAXYEAR)
    no_period = (period < 1) | (period > periods)
    if no_date.any():
        Row(table, int(no_date.argmax())).refuse("Day", "Year, Month and Day do not make a date")
    if no_period.any():
        message = f"must be from 1 to {periods}, as Period_Resolution is {step_minutes * 60} s"
        Row(table, int(no_period.argmax())).refuse("Period", message)
    minutes: Ints = dates.astype(np.int64) * DAY_MINUTES + (period - 1) * step_minutes
    return None if no_date.any() or no_period.any() else minutes


def _read_file(file: Path, step_minutes: int, report: Report) -> _File | None:
    table = read_table(file, _DATE_COLUMNS, MAX_SERIES_BYTES, report, is_series=True)
    if table is None:
        return None
    if not len(table.sheet.rows):
        report.refuse(file, "has no rows")
        return None
    period_columns = []
    if "period" not in table.columns:
        period_columns = [str(period + 1) for period in range(DAY_MINUTES // step_minutes)]
        if set(table.columns) != {"year", "month", "day", *period_columns}:
            message = f"needs a 'Period' column, or columns 1 to {len(period_columns)} for a day"
            report.refuse(file, message)
            return None
    if (minutes := _row_minutes(table, step_minutes)) is None:
        return None
    order = np.argsort(minutes, kind="stable")
    minutes = minutes[order]
    row_minutes, column = (DAY_MINUTES, "Day") if period_columns else (step_minutes, "Period")
    for at in np.flatnonzero(np.diff(minutes) != row_minutes)[:_MOST_PER_CHECK]:
        due, found = _time(minutes[at] + row_minutes), _time(minutes[at + 1])
        message = f"the series has a gap from {due:%Y-%m-%d %H:%M} to {found:%Y-%m-%d %H:%M}"
        if found < due:
            message = f"repeats the time of row {Row(table, order[at]).line}"
        Row(table, order[at + 1]).refuse(column, message)
    end_minute = int(minutes[-1]) + row_minutes
    if all(is_amount(values).all() for values in table.numbers.values()):
        # The text takes as much memory again, and only a refusal quotes it.
        table.sheet = replace(table.sheet, columns=[])
    return _File(table, order, step_minutes, int(minutes[0]), end_minute, period_columns)


def _step_minutes(resolution: Row, simulation: str) -> int | None:
    seconds = resolution.number(simulation)
    if seconds / 60 in STEPS_MINUTES:
        return int(seconds) // 60
    allowed = ", ".join(str(60 * minutes) for minutes in STEPS_MINUTES)
    resolution.refuse(simulation, f"must be one of {allowed} seconds, not {seconds:g}")
    return None


def _stated_minute(row: Row | None) -> int | None:
    if row is None:
        return None
    for order in ("month-first", "day-first"):
        if stamp := parse_time(row.text(DAY_AHEAD), order):
            return stamp[0] // (60 * DAY_MINUTES) * DAY_MINUTES
    row.refuse(DAY_AHEAD, "needs a date, as month/day/year or YYYY-MM-DD")
    return None


class Series:
    """Every series that the pointers name, cut to the whole days that all of them cover."""

    def __init__(
        self, folder: Path, pointers: Sequence[Row], settings: Mapping[str, Row], report: Report
    ) -> None:
        self._report = report
        self._pointers: dict[tuple[str, Key], tuple[Row, Path]] = {}
        self._files: dict[tuple[str, Path], _File | None] = {}
        self._profiles: dict[tuple[str, Path, str], Profile] = {}
        self._asked: set[Key] = set()
        self.without_real_time: dict[str, list[str]] = {}
        steps = {s: _step_minutes(settings["Period_Resolution"], s) for s in (DAY_AHEAD, REAL_TIME)}
        for row in pointers:
            simulation = row.label("Simulation").upper()
            key = Key(row.label("Category"), row.label("Object"), row.label("Parameter"))
            if simulation not in steps:
                row.refuse("Simulation", unknown_name("simulation", simulation, steps))
                continue
            path = locate(folder, row.label("Data File"))
            first, first_path = self._pointers.setdefault((simulation, key), (row, path))
            if first_path != path:
                row.refuse("Object", f"row {first.line} gives this series another file")
            if (simulation, path) in self._files or (simulation == REAL_TIME and not path.exists()):
                continue
            self._files[simulation, path] = None
            if not path.is_file():
                row.refuse("Data File", f"the file {path} is missing")
            elif step_minutes := steps[simulation]:
                self._files[simulation, path] = _read_file(path, step_minutes, report)
        self._start_minute, self._end_minute = self._common_span(settings)

    def _common_span(self, settings: Mapping[str, Row]) -> tuple[int, int]:
        files = [file for file in self._files.values() if file is not None]
        if not files:
            return 0, DAY_MINUTES
        starts, ends = [f.start_minute for f in files], [f.end_minute for f in files]
        start, end = max(starts) + -max(starts) % DAY_MINUTES, min(ends) - min(ends) % DAY_MINUTES
        if (start, end) == (min(starts), max(ends)):
            return start, end
        # Files may run past the stated dates by different amounts, but not fall short of them.
        needed_start = _stated_minute(settings.get("Date_From")) or min(starts)
        needed_end = _stated_minute(settings.get("Date_To")) or max(ends)
        for file in files:
            if file.start_minute > max(needed_start, min(starts)):
                message = f"starts at {_time(file.start_minute)}, later than other series"
                Row(file.table, file.order[0]).refuse("Day", message)
            if file.end_minute < min(needed_end, max(ends)):
                message = f"ends at {_time(file.end_minute)}, earlier than other series"
                Row(file.table, file.order[-1]).refuse("Day", message)
        if end <= start:
            source = files[0].table.sheet.source
            self._report.refuse(source, "has no whole day in common with the other series")
            return 0, DAY_MINUTES
        self._report.assumptions.append(
            f"the case runs from {_time(start)} to {_time(end)}, the whole days in every series"
        )
        return start, end

    @property
    def start(self) -> dt.date:
        return _time(self._start_minute).date()

    def constant(self, mw: float) -> Profile:
        hours = (self._end_minute - self._start_minute) // HOUR_MINUTES
        return Profile(np.full(hours, np.nan_to_num(mw)))

    def pointers(self, category: str) -> dict[str, Row]:
        """The first pointer to each object of a category."""
        found = reversed(self._pointers.items())
        return {key.name: row for (_, key), (row, _) in found if key.category == category}

    def get(self, simulation: str, key: Key, column: str = "") -> Profile | None:
        """None if there is no such series. One that is refused comes back as zeros."""
        self._asked.add(key)
        if (simulation, key) not in self._pointers:
            return None
        row, path = self._pointers[simulation, key]
        if (simulation, path) not in self._files:
            return None
        if (file := self._files[simulation, path]) is None:
            return self.constant(0.0)
        if not column or column_key(key.name) in file.table.columns:
            column = key.name
        if not file.period_columns and column_key(column) not in file.table.columns:
            row.refuse("Object", f"{path} has no column {column!r}")
            return self.constant(0.0)
        if (simulation, path, column) not in self._profiles:
            self._profiles[simulation, path, column] = self._profile(file, column)
        return self._profiles[simulation, path, column]

    def _profile(self, file: _File, column: str) -> Profile:
        mw = _numbers(file.table, file.period_columns or [column])[file.order]
        first = (self._start_minute - file.start_minute) // file.step_minutes
        steps = (self._end_minute - self._start_minute) // file.step_minutes
        kept = mw.ravel()[first : first + steps]
        if len(kept) != steps or np.isnan(kept).any():
            return self.constant(0.0)  # Already refused.
        return Profile(kept, file.step_minutes)

    def real_time(self, key: Key, column: str = "") -> Profile | None:
        """The real-time series. Its absence is noted for the one warning."""
        if (profile := self.get(REAL_TIME, key, column)) is None:
            pointer = self._pointers.get((REAL_TIME, key))
            cause = f"{pointer[1].name} is missing" if pointer else "no REAL_TIME pointer"
            name = f"area {key.name}" if key.category == "Area" else column or key.name
            self.without_real_time.setdefault(cause, []).append(name)
        return profile

    def refuse_unused(self, known: Mapping[str, Sequence[str]]) -> None:
        """A series that nothing reads would otherwise be dropped without a word."""
        for (_, key), (row, _) in self._pointers.items():
            if key in self._asked:
                continue
            if key.category not in known:
                row.refuse("Category", unknown_name("category", key.category, known))
            elif key.name not in (names := known[key.category]):
                row.refuse("Object", unknown_name(key.category.lower(), key.name, names))
            else:
                row.refuse("Parameter", f"{key.name} cannot take a series of {key.parameter!r}")
