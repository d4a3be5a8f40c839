"""Lays a table's rows out as series at even steps, cuts them to shared days and fills gaps."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from gateclosure.cases.profile import STEPS_MINUTES, Flags, Floats, Ints
from gateclosure.cases.tables.cells import encoded, quoted
from gateclosure.cases.tables.clock import DAY_SECONDS, Clock, Times, show_time
from gateclosure.cases.tables.table import END, Settings, Table, distinct, rows_of
from gateclosure.cases.tables.time_columns import Stamps
from gateclosure.cases.validation import ROUNDING_MW
from gateclosure.common.errors import InputError, tell
from gateclosure.common.limits import MAX_PERIODS, check_count

# Times must keep another step for this long before it counts as a change of step, and not as gaps.
_STEADY_S = 6 * 3600
# A unit other than MW, unless it is the size in a name such as "Battery 100 MWh".
_UNIT = re.compile(
    r"(?i)(?<!\d)(?<!\d )(?:([kmg])w(h)r?s?(?![a-z])|(?<![a-z])([kg])w(?=\s*(?:[])]|$)))"
)
_PRICE = re.compile(
    r"(?i)/ ?[kmgh]|[$\u20ac\u00a3]|price|cost|lb?mp|(?<![a-z])(per|usd|eur|gbp)(?![a-z])"
)
_MW_IN = {"k": 1e-3, "m": 1.0, "g": 1e3}


@dataclass(frozen=True)
class Series:
    """Values at even steps, NaN where there is none. The first and the last are known."""

    name: str
    stamps: Stamps
    column: int
    start_s: int
    step_s: int
    values: Floats
    # Each step's row in the table or, if it has none, the next row.
    positions: Ints
    has_row: Flags
    # It is a day-ahead forecast that was taken from vintages.
    from_vintages: bool = False

    @property
    def table(self) -> Table:
        return self.stamps.table

    @property
    def end_s(self) -> int:
        return self.start_s + len(self.values) * self.step_s

    def part(self, steps: slice) -> "Series":
        return replace(
            self,
            start_s=self.start_s + steps.start * self.step_s,
            values=self.values[steps],
            positions=self.positions[steps],
            has_row=self.has_row[steps],
        )

    def trimmed(self) -> "Series":
        """Blanks at either end only shorten its span."""
        known = np.flatnonzero(~np.isnan(self.values))
        if not len(known):
            raise InputError(f"{self.lack(0)}, and {self.name!r} has no value at all")
        return self.part(slice(int(known[0]), int(known[-1]) + 1))

    def place(self, step: int) -> str:
        return self.table.at(self.positions[step], self.stamps.column)

    def lack(self, step: int) -> str:
        """Where and why this step has no value."""
        at = self.positions[step]
        if self.has_row[step]:
            text = self.table.text(at, self.column)
            lack = f"{text!r} is not a number" if text else "is blank"
            return f"{self.table.at(at, self.column)}: {lack}"
        time = show_time(self.start_s + step * self.step_s)
        if self.from_vintages:
            lack = f"no vintage of {self.name!r} for {time} is out by day_ahead_h"
            return f"{self.table.source}: {lack}"
        text = self.stamps.text(at)
        return f"{self.place(step)}: a gap: {text!r} is the next row, with no value for {time}"


class SeriesReader:
    """Reads series onto one clock. It refuses gaps and values out of range, or repairs them aloud.

    Args:
        settings: What the user has said about the files.
        hint: How a message asks for an argument of `read_series`, as in "give `{}`".
    """

    def __init__(self, settings: Settings, hint: str) -> None:
        self.settings, self.hint, self.clock = settings, hint, Clock(settings)
        self._filled: list[str] = []
        self._clipped: list[str] = []

    def read(
        self,
        stamps: Stamps,
        names: Sequence[str] | None,
        codes: Ints,
        columns: list[int],
        step_minutes: int | None = None,
        *,
        trim: bool = True,
    ) -> list[Series]:
        """A series for each of the `columns` and each of the `names`, whose rows `codes` gives.

        Without names, a series is called after its column. Without `trim`, it keeps the blanks at
        its ends, and may have no value at all.
        """
        table, problems = stamps.table, list[str]()
        numbers = table.checked_numbers(columns, self.settings, problems, may_lack=True)
        empty = np.all([np.isnan(x) for x in numbers.values()], axis=0)
        try:
            times = self.clock.read(stamps, codes, empty)
        except InputError as error:
            problems.insert(0, str(error))
        if problems:
            raise InputError("\n  ".join(problems[:50]))
        units = {at: stated_unit(table, at) for at in columns}
        found = []
        for code, all_rows in enumerate(rows_of(codes, len(names or [""]))):
            rows, values = self._once_each(stamps, times, all_rows, numbers)
            starts_s, ends_s, lengths_s = self._spans_s(stamps, times, rows, step_minutes)
            step_s = 60 * step_minutes if step_minutes else int(lengths_s.min())
            periods = int(ends_s[-1] - starts_s[0]) // step_s
            check_count(table.source, periods, MAX_PERIODS, "periods")
            first_s, row, share, firsts = _pieces(starts_s, ends_s, step_s)
            has_row = np.logical_and.reduceat(~np.isnan(share), firsts)
            positions = rows[row[firsts]]
            for column, own in values.items():
                place = table.at_column(column)
                mw = own * mw_in_unit(units[column], ends_s - starts_s, place, self.settings)
                means = np.add.reduceat(mw[row] * share, firsts)
                name = names[code] if names else table.header[column]
                series = Series(name, stamps, column, first_s, step_s, means, positions, has_row)
                found.append(series.trimmed() if trim else series)
        self.doubt_marks(stamps, times)
        return found

    def _once_each(
        self, stamps: Stamps, times: Times, rows: Ints, numbers: Mapping[int, Floats]
    ) -> tuple[Ints, dict[int, Floats]]:
        """A row for each time, in order, and its values. Rows that repeat a time must agree."""
        rows = rows[times.exists[rows]] if times.exists[rows].any() else rows
        rows = rows[np.argsort(times.seconds[rows], kind="stable")]
        is_repeat = np.append(False, np.diff(times.seconds[rows]) == 0)
        values = {column: x[rows] for column, x in numbers.items()}
        if not is_repeat.any():
            return rows, values
        firsts = np.flatnonzero(~is_repeat)
        merged = {column: np.fmin.reduceat(x, firsts) for column, x in values.items()}
        differs = [np.fmax.reduceat(x, firsts) > merged[column] for column, x in values.items()]
        wrong = is_repeat & np.any(differs, axis=0)[np.cumsum(~is_repeat) - 1]
        of_day_s, hint = times.written_s[rows] % DAY_SECONDS, self.hint.format
        reason = "is repeated with other values" if wrong.any() else "is repeated"
        # Equal values can also hide an hour in another column, or a change of the clocks.
        if not of_day_s.any() and stamps.table.files is None:
            wrong = is_repeat
            reason += f"; if another column has the hour, {hint('time')} with both"
        elif self.clock.standard_offset_s is None:
            at_night = (of_day_s[is_repeat] > 0) & (of_day_s[is_repeat] <= 4 * 3600)
            wrong = is_repeat if at_night.all() else wrong
            reason += f"; if the clocks change here, set time_zone in {self.settings.source}"
        reason += f"; if another column tells such rows apart, {hint('where')} or `names`"
        _refuse_rows(stamps, rows[wrong], reason)
        return rows[firsts], merged

    def _spans_s(
        self, stamps: Stamps, times: Times, rows: Ints, step_minutes: int | None
    ) -> tuple[Ints, Ints, Ints]:
        """Each row's start, end and step. It holds for its step, or until the next row begins."""
        seconds, stated_s, are_ends = times.seconds[rows], times.length_s[rows], times.mark == END
        gaps_s = np.diff(seconds)
        spacings_s, counts = np.unique(gaps_s, return_counts=True)
        usual_s = int(spacings_s[counts.argmax()]) if len(counts) else 3600
        lengths_s = np.where(stated_s > 0, stated_s, steps_s(seconds, are_ends, usual_s))
        if step_minutes is None:
            step_s, remedy = int(lengths_s.min()), self.hint.format("step_minutes")
            if step_s / 60 not in STEPS_MINUTES:
                cause = f"{stamps.place}: the times are {step_s / 60:g} minutes apart"
                raise InputError(f"{cause}, and the step must be one of {STEPS_MINUTES}; {remedy}")
            is_off = seconds % lengths_s != 0
            reason = f"is off the step of {lengths_s[is_off.argmax()] // 60} min"
            _refuse_rows(stamps, rows[is_off], f"{reason}{self.clock.describe()}; {remedy}")
        room_s = np.append(lengths_s[0], gaps_s) if are_ends else np.append(gaps_s, lengths_s[-1])
        held_s = np.minimum(lengths_s, room_s)
        starts_s, ends_s = (seconds - held_s, seconds) if are_ends else (seconds, seconds + held_s)
        apart_s = np.append(0, starts_s[1:] - ends_s[:-1])
        if apart_s.sum() > 10 * held_s.sum() + 400 * DAY_SECONDS:
            reason = f"comes {apart_s.max() // DAY_SECONDS:,} days after the rest"
            _refuse_rows(stamps, rows[apart_s == apart_s.max()], reason)
        return starts_s, ends_s, lengths_s

    def doubt_marks(self, stamps: Stamps, times: Times) -> None:
        """Refuses unmarked times that begin one step after midnight, as the ends of steps do."""
        if times.mark is not None:
            return
        written_s = distinct(times.written_s)
        if len(written_s) > 1 and written_s[0] % DAY_SECONDS == np.diff(written_s[:13]).min():
            cause = f"begins at {show_time(written_s[0])}, as times that mark the ends of steps do"
            raise InputError(f"{stamps.place}: {cause}; {self.clock.set_marks}")

    def within(self, series: Series, span_s: tuple[int, int]) -> Series:
        """The part of a series in a span, with its gaps filled. Gaps elsewhere do not matter."""
        steps = slice(*((time_s - series.start_s) // series.step_s for time_s in span_s))
        lacks = np.isnan(series.values)
        if not len(missing := steps.start + np.flatnonzero(lacks[steps])):
            return series.part(steps)
        known = np.flatnonzero(~lacks)
        after = np.searchsorted(known, missing)
        longest_h = (known[after] - known[after - 1] - 1).max() * series.step_s / 3600
        count = f"{len(missing):,} of {steps.stop - steps.start:,} values"
        count += f", at most {longest_h:.4g} h in a row"
        if longest_h > self.settings.fill_gaps_h + 1e-9:
            remedy = f"set fill_gaps_h = {ceil(longest_h)} in {self.settings.source} to fill them"
            if self.clock.standard_offset_s is None and longest_h == 1:
                remedy += ", or time_zone if the clocks change here"
            raise InputError(f"{series.lack(int(missing[0]))}; missing are {count}; {remedy}")
        values = series.values.copy()
        # A gap in forecasts takes the value before it, since the one after was not yet issued.
        taken_at = known[after - 1] if series.from_vintages else missing
        values[missing] = np.interp(taken_at, known, values[known])
        first = show_time(series.start_s + missing[0] * series.step_s)
        column = series.table.header[series.column]
        part = "day ahead" if series.from_vintages else f"column {column}"
        place = series.table.source + ("" if column == series.name else f", {part}")
        self._filled.append(f"{series.name!r} in {place}, {count}, first at {first}")
        return replace(series, values=values).part(steps)

    def limited(
        self, name: str, mw: Floats, most_mw: Floats | float, table: Table, rows: Ints, column: int
    ) -> Floats:
        """The values, held from zero to `most_mw`. Each came from one of these `rows`."""
        wrong = np.isfinite(mw) & ((mw < 0) | (mw > most_mw + ROUNDING_MW))
        if not wrong.any():
            return mw
        clipped = np.where(wrong, np.clip(mw, 0, most_mw), mw)
        below, at = int((mw[wrong] < 0).sum()), int(wrong.argmax())
        sides = {"below zero": below, "above capacity": int(wrong.sum()) - below}
        count = " and ".join(f"{n:,} {side}" for side, n in sides.items() if n)
        moved_mw = np.abs(clipped - mw)[wrong].max()
        count = f"of {len(mw):,} values, {count}, by up to {moved_mw:.4g} MW"
        if not self.settings.clip:
            side = "below zero" if mw[at] < 0 else f"above its capacity of {clipped[at]:g} MW"
            cause = f"{table.at(rows[at], column)} ({name!r}): {mw[at]:g} is {side}; {count}"
            remedy = f"set clip = true in {self.settings.source} to move them to the limit"
            raise InputError(f"{cause}; {remedy}")
        self._clipped.append(f"{name!r} in {table.at_column(column)}, {count}")
        return clipped

    def report(self) -> None:
        """Warns of every repair that has been made."""
        tell("gaps were filled", self._filled)
        tell("values were moved to their limits", self._clipped)


def stated_unit(table: Table, column: int) -> re.Match[str] | None:
    """The unit other than MW that a column's header gives it, or that a column of units does."""
    if (unit := has_unit(table.header[column])) or is_price(table.header[column]):
        return unit
    for at in (at for at, label in enumerate(table.labels) if label in ("unit", "uom")):
        texts = encoded(table.columns[at])[0]
        if unit := next(filter(None, map(_UNIT.fullmatch, texts)), None):
            if len(texts) > 1:
                raise InputError(f"{table.at_column(at)}: mixes {quoted(texts)}; read each apart")
            return unit
    return None


def has_unit(label: str) -> re.Match[str] | None:
    return None if is_price(label) else _UNIT.search(label)


def is_price(label: str) -> bool:
    return bool(_PRICE.search(label))


def mw_in_unit(
    unit: re.Match[str] | None, lengths_s: Ints, place: str, settings: Settings
) -> Floats | float:
    """The MW that one of a column's unit makes, in rows of these lengths.

    A header is not trusted unasked, since some operators head a column of MW with MWh.
    """
    if unit is None or settings.convert_units is False:
        return 1.0
    mw = _MW_IN[(unit[1] or unit[3]).lower()] * (3600 / lengths_s if unit[2] else 1.0)
    if settings.convert_units or np.all(mw == 1):
        return mw
    raise InputError(
        f"{place}: is in {unit[0]}, which at a step of {lengths_s.min() / 60:g} min is not MW; set "
        f"convert_units in {settings.source} to true to convert it, or to false if the values are "
        'MW already, as those of NYISO\'s "Gen MWh" are'
    )


def steps_s(seconds: Ints, are_ends: bool, usual_s: int) -> Ints:
    """The step at each of these rising times, which may change along a file.

    Between two steady runs of times it is the shorter of their steps. With none it is `usual_s`.
    """
    gaps_s = np.diff(seconds)
    firsts = np.flatnonzero(np.diff(gaps_s, prepend=0))
    run_s, counts = gaps_s[firsts], np.diff(firsts, append=len(gaps_s))
    steady = np.flatnonzero(np.isin(run_s / 60, STEPS_MINUTES) & (run_s * counts >= _STEADY_S))
    if not len(steady):
        return np.full(len(seconds), usual_s)
    runs = np.arange(len(firsts))
    before = steady[(np.searchsorted(steady, runs, "right") - 1).clip(min=0)]
    after = steady[np.searchsorted(steady, runs).clip(max=len(steady) - 1)]
    found_s = np.repeat(np.minimum(run_s[before], run_s[after]), counts)
    return np.pad(found_s, (1, 0) if are_ends else (0, 1), "edge")


def _pieces(starts_s: Ints, ends_s: Ints, step_s: int) -> tuple[int, Ints, Floats, Ints]:
    """Cuts time into pieces that each lie within one step, and within one row or none.

    Returns the first step's start, each piece's row, its share of its step or NaN if no row covers
    it, and each step's first piece.
    """
    edges_s = np.arange(starts_s[0] // step_s * step_s, ends_s[-1] + step_s, step_s)
    pieces_s = distinct(np.concatenate([edges_s, starts_s, ends_s]))
    row = np.searchsorted(ends_s, pieces_s[:-1], "right").clip(max=len(ends_s) - 1)
    covered = (starts_s[row] <= pieces_s[:-1]) & (pieces_s[:-1] < ends_s[row])
    share = np.where(covered, np.diff(pieces_s) / step_s, np.nan)
    return int(edges_s[0]), row, share, np.searchsorted(pieces_s, edges_s[:-1])


def _refuse_rows(stamps: Stamps, wrong_rows: Ints, reason: str) -> None:
    if len(wrong_rows):
        at, more = wrong_rows[0], len(wrong_rows) - 1
        text = f"{stamps.table.at(at, stamps.column)}: {stamps.text(at)!r} {reason}"
        raise InputError(text + (f" (and {more:,} more rows)" if more else ""))


def shared_span(
    series: Sequence[Series], clock: Clock, start_s: int | None = None, *, any_hours: bool = False
) -> tuple[int, int]:
    """The whole days that all share, from `start_s` if given, with a warning of what that cuts.

    Series that cover the same whole hours from midnight stay whole if they are shorter than a
    day, or `any_hours` will do.
    """
    latest, earliest = max(series, key=lambda x: x.start_s), min(series, key=lambda x: x.end_s)
    first_s, last_s = latest.start_s, earliest.end_s
    if (
        all((x.start_s, x.end_s) == (first_s, last_s) for x in series)
        and first_s % DAY_SECONDS == last_s % 3600 == 0
        and start_s in (None, first_s)
        and (any_hours or last_s - first_s < DAY_SECONDS)
    ):
        return first_s, last_s
    begins = f"{latest.place(0)}: the series begins at {show_time(first_s)}{clock.describe()}"
    ends = f"{earliest.name!r} in {earliest.table.source} ends at {show_time(last_s)}"
    first_s, last_s = -(-first_s // DAY_SECONDS) * DAY_SECONDS, last_s - last_s % DAY_SECONDS
    if start_s is not None and not first_s <= start_s < last_s:
        raise InputError(f"{begins} and {ends}, but the case starts on {show_time(start_s)[:-6]}")
    if last_s <= first_s:
        raise InputError(f"{begins} and {ends}, which leaves no whole day from midnight")
    first_s = first_s if start_s is None else start_s
    # By file and by the hours that are cut, the names of the series.
    cuts: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for x in series:
        if (x.start_s, x.end_s) != (first_s, last_s):
            before_h, after_h = (first_s - x.start_s) / 3600, (x.end_s - last_s) / 3600
            cuts[x.table.source, f"{before_h:g} h before and {after_h:g} h after"][x.name] = None
    days = " to ".join(dict.fromkeys(show_time(x)[:-6] for x in (first_s, last_s - DAY_SECONDS)))
    told = (f"{hours}, of {quoted(names, 3)} in {file}" for (file, hours), names in cuts.items())
    tell(f"the series share the whole days {days}{clock.describe()}, and the rest is cut", told)
    return first_s, last_s
