"""The tables and series of an RTS-GMLC folder, read so that every problem names its cell."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from math import isfinite, isnan, nan
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gateclosure.cases.profile import STEPS_MINUTES, Flags, Floats, Ints, Profile
from gateclosure.cases.tables.cells import mark_problem, normalise
from gateclosure.cases.tables.clock import DAY_SECONDS, day_at, midnight_s, show_time, split_stamp
from gateclosure.cases.tables.sources import Heading, read_csv
from gateclosure.cases.tables.table import Table, raise_problems
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.common.files import read_bytes, read_text
from gateclosure.common.limits import MAX_PERIODS, MAX_SERIES_BYTES, MAX_TABLE_BYTES

BLANKS = ("", "NA", "N/A", "NaN", "nan")
_DATE_COLUMNS = ("Year", "Month", "Day")
_PLAIN_HEADER = re.compile(rb'("?)Year\1,\1Month\1,\1Day\1(,("?)[\w.-]+\3)+\r?\n')
# Columns that may be left out, where another spelling would pass for the default.
_DEFAULTED = (
    *("VOM", "MTTF Hr", "MTTR Hr", "Non Fuel Shutdown Cost $", "Tr Ratio", "Timeframe (sec)"),
    *("Eligible Regions", "Eligible Device SubCategories", "Initial Volume GWh", "Min SoC"),
    *("Charge Efficiency", "Discharge Efficiency", "Charge Cost", "Discharge Cost"),
    "End State of Charge",
)


class Report:
    """What a reader refuses, at most once a cell, and what it had to assume."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self.assumptions: list[str] = []

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Lists an error among the problems, and goes on after the block that raised it."""
        try:
            yield
        except InputError as error:
            self.problems[str(error)] = str(error)


def locate(folder: Path, relative: str) -> Path:
    """The path as the disk spells it: upstream's pointers get the case of names wrong."""
    path = folder
    for part in Path(relative.replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            spellings = [item.name for item in path.iterdir() if item.name.lower() == part.lower()]
            part = spellings[0] if len(spellings) == 1 else part
        path = path.resolve().parent if part == ".." else path / part
    return path


def _label(text: str) -> str:
    # Spreadsheets and pandas write bus 101 as 101.0.
    return re.sub(r"^(\d+)\.0+$", r"\1", unicodedata.normalize("NFC", text))


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    # Upstream's files say MBTU where its manual says MMBTU; both mean a million BTU.
    return normalise(_label(name)).replace("mmbtu", "mbtu")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _is_amount(values: Floats) -> Flags:
    return np.isfinite(values) & (values >= 0)


class _SourceTable:
    """A table whose columns are found by name, and whose cells are refused only once used."""

    def __init__(self, file: Path, keys: Sequence[str], most_bytes: int, report: Report) -> None:
        if not file.exists():
            raise InputError(f"{file}: the file is missing")
        plain = _read_plain_series(file) if keys == _DATE_COLUMNS else None
        self.cells, numbers = plain or _read_any_table(file, keys, most_bytes)
        self.columns = {column_key(name): at for at, name in enumerate(self.cells.header)}
        self.numbers = {column_key(self.cells.header[at]): x for at, x in numbers.items()}
        self.report = report

    def check_header(self, required: Sequence[str]) -> None:
        place, problems = f"{self.cells.source}, row {self.cells.header_row}", []
        if missing := [repr(name) for name in required if column_key(name) not in self.columns]:
            problems.append(f"{place}: the header has no column {', '.join(missing)}")
        defaulted = {_letters(name): name for name in _DEFAULTED}
        for at, name in enumerate(self.cells.header):
            cell = f"{place}, column {name!r}"
            if self.columns[column_key(name)] != at:
                problems.append(f"{cell}: the column appears twice")
            elif column_key(name) != column_key(meant := defaulted.get(_letters(name), name)):
                problems.append(f"{cell}: unknown column; did you mean {meant!r}?")
        raise_problems(problems)


def _read_plain_series(file: Path) -> tuple[Table, dict[int, Floats]] | None:
    """The usual series file: a header above full rows of numbers, zero or more. Otherwise None.

    Text takes twice the time and memory, and only a refusal or an unusual file needs it.
    """
    data = read_bytes(file, MAX_SERIES_BYTES)
    if not (first := _PLAIN_HEADER.match(data)):
        return None
    header = first[0].decode().replace('"', "").strip().split(",")
    reading = arrow_csv.ReadOptions(use_threads=False)
    parsing = arrow_csv.ParseOptions(ignore_empty_lines=False)
    as_numbers = arrow_csv.ConvertOptions(column_types=dict.fromkeys(header, pa.float64()))
    try:
        # Arrow's own pool would keep the memory for the rest of the run.
        pool = pa.system_memory_pool()
        read = arrow_csv.read_csv(pa.BufferReader(data), reading, parsing, as_numbers, pool)
    except pa.ArrowInvalid:
        return None
    numbers = [np.concatenate([np.zeros(0), *column.chunks]) for column in read.columns]
    if not all(_is_amount(values).all() for values in numbers):
        return None
    columns, stored = pa.table(numbers, header).columns, np.broadcast_to(True, read.shape[::-1])
    cells = Table(str(file), header, columns, np.arange(len(read)) + 2, stored, 1)
    return cells, dict(enumerate(numbers))


def _read_any_table(file: Path, keys: Sequence[str], most: int) -> tuple[Table, dict[int, Floats]]:
    """A file of at most `most` bytes, saved in any way. Its header has some of the `keys`."""
    if not (text := read_text(file, most)).strip():
        raise InputError(f"{file}: the file is empty")
    cells = read_csv(text, str(file), Heading(keys, MAX_PERIODS, is_strict=False))
    # The regions 1,2 are no sign of a decimal comma.
    figures = [at for at, name in enumerate(cells.header) if column_key(name) != "eligible_regions"]
    # The format has a decimal point, which only a comma or a semicolon puts in doubt.
    return cells, cells.numbers(figures, None if "," in text or ";" in text else ".")


def read_rows(file: Path, required: Sequence[str], report: Report, keys: list[str]) -> list["Row"]:
    """The rows of a source table. One that requires no column is found by its `keys`."""
    table = _SourceTable(file, required or keys, MAX_TABLE_BYTES, report)
    table.check_header(required)
    return [Row(table, at) for at in range(len(table.cells.rows))]


class Row(NamedTuple):
    """A row of a table. A cell that cannot be used is reported, and reading goes on."""

    table: _SourceTable
    position: int

    @property
    def line(self) -> int:
        """The row's number in a spreadsheet."""
        return int(self.table.cells.rows[self.position])

    def refuse(self, column: str, message: str) -> None:
        place = f"{self.table.cells.source}, row {self.line}"
        place += f", column {column!r}" if column else ""
        self.table.report.problems.setdefault(place if column else message, f"{place}: {message}")

    def assume(self, message: str) -> None:
        self.table.report.assumptions.append(message)

    def has(self, column: str) -> bool:
        return column_key(column) in self.table.columns

    def text(self, column: str) -> str:
        at = self.table.columns.get(column_key(column))
        return "" if at is None else self.table.cells.text(self.position, at)

    def is_blank(self, column: str) -> bool:
        return self.text(column) in BLANKS

    def label(self, column: str) -> str:
        """A name or an ID."""
        if not (text := self.text(column)):
            self.refuse(column, "is blank")
        return _label(text)

    def items(self, column: str) -> list[str]:
        """The entries of a list such as `(1,2,3)`."""
        entries = (entry.strip() for entry in self.text(column).strip("()").split(","))
        return [_label(entry) for entry in entries if entry not in BLANKS]

    def number(self, column: str, blank: float | None = None, *, signed: bool = False) -> float:
        """The cell's number, or NaN once it has been refused. `blank` makes it optional."""
        if blank is not None and self.is_blank(column):
            return blank
        value = self.table.numbers[column_key(column)][self.position] if self.has(column) else nan
        if isfinite(value) and (signed or value >= 0):
            return float(value)
        self.refuse_number(column, "a number, zero or more" if isfinite(value) else "a number")
        return nan

    def refuse_number(self, column: str, needed: str, note: str = "") -> None:
        text, doubt = self.text(column), None
        if text and isnan(self.table.numbers[column_key(column)][self.position]):
            remedy = "save the file with commas between cells, and decimal points"
            doubt = mark_problem(text, remedy)
        shown = repr(text[:40]) if text else "a blank"
        self.refuse(column, (doubt or f"needs {needed}, not {shown}") + note)


DAY_AHEAD, REAL_TIME = "DAY_AHEAD", "REAL_TIME"
_MOST_PER_CHECK = 3


class Key(NamedTuple):
    """What a pointer gives a series to, such as the 'PMax MW' of a generator."""

    category: str
    name: str
    parameter: str


def _numbers(table: _SourceTable, columns: Sequence[str], *, whole: bool = False) -> Floats:
    """These columns as numbers, zero or more, with NaN for each cell that is refused."""
    values = np.column_stack([table.numbers[column_key(column)] for column in columns])
    wrong = ~_is_amount(values)
    if whole:
        wrong |= (values != values.round()) | (values > dt.MAXYEAR)
    others = f" (one of {wrong.sum()} such cells)" if wrong.sum() > _MOST_PER_CHECK else ""
    for at, column in np.argwhere(wrong)[:_MOST_PER_CHECK]:
        needed = f"a {'whole ' * whole}number, zero or more"
        Row(table, at).refuse_number(columns[column], needed, others)
    return np.where(wrong, np.nan, values)


def _row_times_s(table: _SourceTable, step_s: int) -> Ints | None:
    """When each row starts, in seconds from 1970. It is None if any row's time is refused."""
    columns = [*_DATE_COLUMNS, *(["Period"] if "period" in table.columns else [])]
    if np.isnan(parts := _numbers(table, columns, whole=True)).any():
        return None
    year, month, day, *given = parts.T.astype(np.int64)
    period, periods = given[0] if given else np.ones_like(day), DAY_SECONDS // step_s
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + day - 1
    no_date = (dates.astype(months.dtype) != months) | (month < 1) | (month > 12)
    no_date |= (year < 1000) | (year >= dt.MAXYEAR)
    no_period = (period < 1) | (period > periods)
    if no_date.any():
        Row(table, int(no_date.argmax())).refuse("Day", "Year, Month and Day do not make a date")
    if no_period.any():
        message = f"must be from 1 to {periods}, as Period_Resolution is {step_s} s"
        Row(table, int(no_period.argmax())).refuse("Period", message)
    times_s: Ints = dates.astype(np.int64) * DAY_SECONDS + (period - 1) * step_s
    return None if no_date.any() or no_period.any() else times_s


class _File(NamedTuple):
    """A file of series."""

    table: _SourceTable
    # The positions of its rows, in order of time.
    order: Ints
    step_s: int
    start_s: int
    end_s: int
    # The columns 1, 2, ... of a file with a row per day; empty for a row per period.
    period_columns: Sequence[str]


def _read_file(file: Path, step_s: int, report: Report) -> _File | None:
    table, periods = _SourceTable(file, _DATE_COLUMNS, MAX_SERIES_BYTES, report), []
    table.check_header(_DATE_COLUMNS)
    if not len(table.cells.rows):
        raise table.cells.error("has no rows")
    if "period" not in table.columns:
        periods = [str(period + 1) for period in range(DAY_SECONDS // step_s)]
        if set(table.columns) != {"year", "month", "day", *periods}:
            raise table.cells.error(f"needs a 'Period' column, or columns 1 to {len(periods)}")
    if (times_s := _row_times_s(table, step_s)) is None:
        return None
    order = np.argsort(times_s, kind="stable")
    times_s = times_s[order]
    row_s, column = (DAY_SECONDS, "Day") if periods else (step_s, "Period")
    for at in np.flatnonzero(np.diff(times_s) != row_s)[:_MOST_PER_CHECK]:
        due_s, found_s = times_s[at] + row_s, times_s[at + 1]
        message = f"the series has a gap from {show_time(due_s)} to {show_time(found_s)}"
        if found_s < due_s:
            message = f"repeats the time of row {Row(table, order[at]).line}"
        Row(table, order[at + 1]).refuse(column, message)
    return _File(table, order, step_s, int(times_s[0]), int(times_s[-1]) + row_s, periods)


def _step_s(resolution: Row, simulation: str) -> int | None:
    allowed_s = [60 * minutes for minutes in STEPS_MINUTES]
    if (seconds := resolution.number(simulation)) in allowed_s:
        return int(seconds)
    resolution.refuse(simulation, f"must be one of {allowed_s} seconds, not {seconds:g}")
    return None


def _stated_s(row: Row | None) -> int | None:
    """The midnight that begins a date in simulation_objects.csv."""
    if row is None:
        return None
    for order in ("month-first", "day-first"):
        if not isnan(seconds := midnight_s(split_stamp(row.text(DAY_AHEAD)).date, order)):
            return int(seconds)
    row.refuse(DAY_AHEAD, "needs a date, as month/day/year or YYYY-MM-DD")
    return None


def _common_span_s(files: list[_File], settings: Mapping[str, Row]) -> tuple[int, int]:
    """The start and the end of the whole days that every file covers."""
    starts, ends = [file.start_s for file in files], [file.end_s for file in files]
    start_s, end_s = max(starts) + -max(starts) % DAY_SECONDS, min(ends) - min(ends) % DAY_SECONDS
    if (start_s, end_s) == (min(starts), max(ends)):
        return start_s, end_s
    # Files may run past the stated dates by different amounts, but not fall short of them.
    needed_start_s = max(_stated_s(settings.get("Date_From")) or min(starts), min(starts))
    needed_end_s = min(_stated_s(settings.get("Date_To")) or max(ends), max(ends))
    for file in files:
        first, last = Row(file.table, file.order[0]), Row(file.table, file.order[-1])
        if file.start_s > needed_start_s:
            first.refuse("Day", f"starts at {show_time(file.start_s)}, later than other series")
        if file.end_s < needed_end_s:
            last.refuse("Day", f"ends at {show_time(file.end_s)}, earlier than other series")
    if end_s <= start_s:
        raise files[0].table.cells.error("has no whole day in common with the other series")
    span = f"from {show_time(start_s)} to {show_time(end_s)}"
    first.assume(f"the case runs {span}, the whole days in every series")
    return start_s, end_s


class Pointers:
    """Every series that the pointers name, cut to the whole days that all of them cover.

    Attributes:
        start: The first of those days.
        without_real_time: By cause, the names of the series that have no real-time values.
    """

    def __init__(self, folder: Path, pointers: Sequence[Row], settings: Mapping[str, Row]) -> None:
        report = pointers[0].table.report
        self._pointers: dict[tuple[str, Key], tuple[Row, Path]] = {}
        # A file that is refused is None. A real-time file that is missing is not listed.
        self._files: dict[tuple[str, Path], _File | None] = {}
        self._profiles: dict[tuple[str, Path, str], Profile] = {}
        self._asked: set[Key] = set()
        self.without_real_time: dict[str, list[str]] = {}
        steps_s = {x: _step_s(settings["Period_Resolution"], x) for x in (DAY_AHEAD, REAL_TIME)}
        # Many pointers name the same file.
        located = cache(partial(locate, folder))
        for row in pointers:
            simulation = row.label("Simulation").upper()
            key = Key(row.label("Category"), row.label("Object"), row.label("Parameter"))
            if simulation not in steps_s:
                row.refuse("Simulation", unknown_name("simulation", simulation, steps_s))
                continue
            path = located(row.label("Data File"))
            first, first_path = self._pointers.setdefault((simulation, key), (row, path))
            if first_path != path:
                row.refuse("Object", f"row {first.line} gives this series another file")
            if (simulation, path) in self._files or (simulation == REAL_TIME and not path.exists()):
                continue
            self._files[simulation, path] = None
            if not path.is_file():
                row.refuse("Data File", f"the file {path} is missing")
            elif step_s := steps_s[simulation]:
                with report.noting():
                    self._files[simulation, path] = _read_file(path, step_s, report)
        self._start_s, self._end_s = 0, DAY_SECONDS
        if files := list(filter(None, self._files.values())):
            with report.noting():
                self._start_s, self._end_s = _common_span_s(files, settings)
        self.start = day_at(self._start_s, str(folder))

    def constant(self, mw: float) -> Profile:
        return Profile(np.full((self._end_s - self._start_s) // 3600, np.nan_to_num(mw)))

    def pointers(self, category: str) -> dict[str, Row]:
        """The first pointer to each object of a category."""
        found = reversed(self._pointers.items())
        return {key.name: row for (_, key), (row, _) in found if key.category == category}

    def get(self, simulation: str, key: Key, column: str = "") -> Profile | None:
        """A series, or None if there is none. One that is refused comes back as zeros.

        Its values are under its object's name or, if the file lacks that, under `column`.
        """
        self._asked.add(key)
        pointer = self._pointers.get((simulation, key))
        if pointer is None or (simulation, path := pointer[1]) not in self._files:
            return None
        if (file := self._files[simulation, path]) is None:
            return self.constant(0.0)
        if not column or column_key(key.name) in file.table.columns:
            column = key.name
        if not file.period_columns and column_key(column) not in file.table.columns:
            pointer[0].refuse("Object", f"{path} has no column {column!r}")
            return self.constant(0.0)
        if (simulation, path, column) not in self._profiles:
            self._profiles[simulation, path, column] = self._profile(file, column)
        return self._profiles[simulation, path, column]

    def _profile(self, file: _File, column: str) -> Profile:
        mw = _numbers(file.table, file.period_columns or [column])[file.order].ravel()
        first, end = ((x - file.start_s) // file.step_s for x in (self._start_s, self._end_s))
        if len(kept := mw[first:end]) != end - first or np.isnan(kept).any():
            return self.constant(0.0)  # Already refused.
        return Profile(kept, file.step_s // 60)

    def both(self, key: Key, row: Row, column: str = "") -> tuple[Profile | None, Profile | None]:
        """The day-ahead and the real-time series. The second alone is refused, at this `row`."""
        day_ahead, real_time = self.get(DAY_AHEAD, key, column), self.get(REAL_TIME, key, column)
        if real_time and not day_ahead:
            message = f"timeseries_pointers.csv has no DAY_AHEAD {key.parameter!r} for {key.name}"
            row.refuse("Area" if key.category == "Area" else "GEN UID", message)
        return day_ahead, real_time

    def note_no_real_time(self, key: Key, name: str) -> None:
        """Lists a series whose day-ahead forecast must stand in for its real-time values."""
        pointer = self._pointers.get((REAL_TIME, key))
        cause = f"{pointer[1].name} is missing" if pointer else "no REAL_TIME pointer"
        self.without_real_time.setdefault(cause, []).append(name)

    def refuse_unused(self, generators: list[str], areas: list[str]) -> None:
        """Refuses each series that nothing has read, which would be dropped without a word."""
        known = {"Generator": generators, "Area": areas, "Reserve": list(self.pointers("Reserve"))}
        for (_, key), (row, _) in self._pointers.items():
            if key in self._asked:
                continue
            if key.category not in known:
                row.refuse("Category", unknown_name("category", key.category, known))
            elif key.name not in (names := known[key.category]):
                row.refuse("Object", unknown_name(key.category.lower(), key.name, names))
            else:
                row.refuse("Parameter", f"{key.name} cannot take a series of {key.parameter!r}")
