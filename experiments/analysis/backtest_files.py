"""Reads a producer's positions, prices and meter readings onto one clock and one step."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gateclosure.cases.native.downloads import download_reader, open_download, read_tables
from gateclosure.cases.native.draft import Draft, Entry
from gateclosure.cases.native.layout import READING_KEYS
from gateclosure.cases.native.series import read_vintages
from gateclosure.cases.profile import Floats, Vintages, picked
from gateclosure.cases.tables.cells import holds_numbers, lacks_value, normalise, quoted
from gateclosure.cases.tables.clock import DAY_SECONDS, day_at, show_time
from gateclosure.cases.tables.series import Series, is_price
from gateclosure.cases.tables.sources import Heading, is_notes
from gateclosure.cases.tables.table import stacked
from gateclosure.common.errors import InputError, list_problems, refuse_unknown, tell
from gateclosure.common.limits import MAX_SERIES_BYTES
from gateclosure.settlement.positions import NOISE_MW

# What messages call each input, if it is a DataFrame.
OWN, OTHERS, _METER = "positions", "other positions", "meter readings"
# The optional columns of the prices.
_DIRECTION = re.compile(r"system[_-](imbalance|direction)")
_UPLIFT = "uplift"
_SETTINGS = READING_KEYS.keys() - {"day_ahead_h", "fill_vintages"}


@dataclass(frozen=True)
class File:
    """A file's series by column and then by farm. The farm is blank if the file names none."""

    source: str
    columns: dict[str, dict[str, Series]]


class Files:
    """The inputs over the time that they share, in arrays by farm and period.

    The arrays run over whole days, and hold zeros where the first or the last day has no data.

    Attributes:
        stages: The headers of the prices' stages. The last is real time.
        start_s: The first midnight, in seconds from 1970.
        span: The periods that have data.
        prices: By stage, with NaN where it did not trade.
        uplift: By a stage's number, its uplift rate, if that is given.
        system_mw: The system's imbalance by period, if that is given.
        sold_mw: By the name of each file of positions, the MW sold after each forward stage.
    """

    def __init__(
        self,
        prices: object,
        metered: object,
        positions: Mapping[str, object],
        longest_step_minutes: int,
        reading: Mapping[str, Any],
    ) -> None:
        refuse_unknown("setting", reading, _SETTINGS)
        settings = replace(download_reader(**reading).settings, source="the back-test's options")
        self._draft = Draft(settings, {}, "{}", [])
        self._reader = self._draft.reader
        priced, meter = self._open(prices, "prices"), self._open(metered, _METER)
        sold = {role: self._open(source, role) for role, source in positions.items()}
        # A meter's file has a column for each farm, or a column of names and one of MW.
        readings = {farm or x: mw for x, by in meter.columns.items() for farm, mw in by.items()}
        if len(readings) < sum(map(len, meter.columns.values())):
            found = quoted(meter.columns)
            raise InputError(f"{meter.source}: {found} could each be the MW; keep one")
        self.farms = tuple(readings)
        self.stages, uplift, direction = _kinds_of_price(priced)

        # Blanks in a later stage mean that it did not trade, so they do not shorten the span.
        whole = [priced.columns[x] for x in (self.stages[0], self.stages[-1], *direction)]
        whole += [readings, *(next(iter(file.columns.values())) for file in sold.values())]
        every = [x for f in (priced, meter, *sold.values()) for x in f.columns.values()]
        steps_s = [series.step_s for column in every for series in column.values()]
        self.step_s = min(60 * longest_step_minutes, *steps_s)
        self._set_span([series for column in whole for series in column.values()])

        self.metered_mw, intraday = self._laid(readings), self.stages[1:-1]
        self.prices = np.array([self._laid(priced.columns[x], x in intraday) for x in self.stages])
        is_shut = np.isnan(self.prices)
        for at, period in np.argwhere(is_shut.any(axis=1) & ~is_shut.all(axis=1))[:1]:
            raise InputError(
                f"{priced.source}, column {self.stages[at]}: only some farms have a price for "
                f"{self.time(period)}"
            )
        self.uplift = {at: self._rate(priced.columns[label], at) for at, label in uplift.items()}
        self.system_mw = self._laid(priced.columns[direction[0]]) if direction else None
        if self.system_mw is not None and np.ptp(self.system_mw, axis=0).any():
            raise InputError(f"{priced.source}, column {direction[0]}: differs between the farms")
        self.sold_mw = {role: self._positions(file, role == OTHERS) for role, file in sold.items()}
        self._reader.report()

    def time(self, period: int) -> str:
        return show_time(self.start_s + period * self.step_s) + self._reader.clock.describe()

    def vintages(self, source: object) -> list[Vintages]:
        """Each farm's forecasts, timed from the first midnight."""
        draft = self._draft
        heading = Heading(["valid", "valid_h", "mw"], MAX_SERIES_BYTES, "time", is_strict=False)
        table = stacked(read_tables(source, heading, draft.settings.encoding, "the vintages"))
        names = {"name", normalise(self.farms[0])}
        if len(self.farms) == 1 and names.isdisjoint(map(normalise, table.header)):
            table = replace(
                table,
                header=[*table.header, "name"],
                columns=[*table.columns, pa.repeat(self.farms[0], len(table.rows))],
                stored_numbers=np.pad(table.stored_numbers, ((0, 1), (0, 0))),
            )
        draft.case_fields["start"] = day_at(self.start_s, table.source)
        farms = [Entry(x, {"name": x}, reported={"forecast_mw"}) for x in self.farms]
        draft.entries["renewables"] = farms
        found = {x.forecasts.name: x.forecasts for x in read_vintages(draft, table)}
        if draft.problems:
            raise InputError(list_problems(draft.problems))
        self._reader.report()
        for farm in self.farms:
            if (own := found.get(farm)) is None:
                raise InputError(f"{table.source}: has no forecast of {farm!r}")
            for at in np.flatnonzero(~np.diff([own.valid_s, own.issued_s]).any(axis=0)):
                place = table.at(own.rows[at + 1], own.stamps.column)
                raise InputError(f"{place}: this forecast is repeated with another value")
        return [found[farm].vintages(self.start_s, False, None) for farm in self.farms]

    def _open(self, source: Any, role: str) -> File:
        source = source.to_frame(source.name or "MW") if isinstance(source, pd.Series) else source
        read = open_download(source, self._reader.settings, None, None, (), None, f"the {role}")
        table = read.stamps.table
        free = [at for at in read.free if not is_notes(table.header[at])]
        # The reader's own choice would leave out a column called ID, which here is intraday.
        numbers = [at for at in free if holds_numbers(table.columns[at])]
        if not (numbers := table.value_columns(free) if role == _METER else numbers):
            raise InputError(f"{table.source}: has no column of numbers")
        blank = [at for at in free if at not in numbers and lacks_value(table.columns[at]).all()]
        if unread := [at for at in free if at not in (*numbers, *blank)]:
            tell(table.source, [f"not read: {table.listed(unread)}"])
        # A stage that never traded keeps its place in the order.
        kept = numbers if role == _METER else sorted([*numbers, *blank])
        for at in (at for at in kept if table.header.count(table.header[at]) > 1):
            raise InputError(f"{table.source}: column {table.header[at]} is given twice")
        columns: dict[str, dict[str, Series]] = defaultdict(dict)
        for series in self._reader.read(read.stamps, read.names, read.codes, kept, trim=False):
            # pandas' two levels of columns, as read_series gives them, arrive as "stage|farm".
            label, _, farm = map(str.strip, table.header[series.column].partition("|"))
            columns[label][series.name if read.names else farm] = series
        return File(table.source, columns)

    def _set_span(self, series: Sequence[Series]) -> None:
        known = [x.trimmed() for x in series]
        latest, earliest = max(known, key=lambda x: x.start_s), min(known, key=lambda x: x.end_s)
        first_s, end_s, clock = latest.start_s, earliest.end_s, self._reader.clock.describe()
        begins = f"{latest.table.at_column(latest.column)} begins at {show_time(first_s)}{clock}"
        ends = f"{earliest.table.at_column(earliest.column)} ends at {show_time(end_s)}"
        if end_s <= first_s:
            raise InputError(f"{begins} and {ends}, so they share no time")
        cuts = {
            f"{(first_s - x.start_s) / 3600:g} h before and {(x.end_s - end_s) / 3600:g} h after, "
            f"in {x.table.source}": None
            for x in series
            if (x.start_s, x.end_s) != (first_s, end_s)
        }
        tell(f"{begins} and {ends}, so the rest is not settled", cuts)
        self.start_s = first_s - first_s % DAY_SECONDS
        self.span = slice(*((x - self.start_s) // self.step_s for x in (first_s, end_s)))
        self.days = -((self.start_s - end_s) // DAY_SECONDS)

    def _laid(self, column: Mapping[str, Series], may_lack: bool = False) -> Floats:
        """A column by farm and period. Unless it `may_lack` values, the reader refuses a gap."""
        first_s, end_s = (self.start_s + x * self.step_s for x in (self.span.start, self.span.stop))
        # One series serves every farm, unless it has the name of one of them.
        names = [*column] if len(column) == 1 and not column.keys() & self.farms else self.farms
        rows = np.zeros((len(names), self.days * DAY_SECONDS // self.step_s))
        for row, name in zip(rows, names, strict=True):
            if (series := column.get(name)) is None:
                place = (other := next(iter(column.values()))).table.at_column(other.column)
                raise InputError(f"{place}: has nothing for {name!r}, only for {quoted(column)}")
            if not may_lack:
                series, step_s = series.trimmed(), series.step_s
                span_s = first_s // step_s * step_s, -(-end_s // step_s) * step_s
                series = self._reader.within(series, span_s)
            at = (np.arange(first_s, end_s, self.step_s) - series.start_s) // series.step_s
            has = (at >= 0) & (at < len(series.values))
            row[self.span] = picked(series.values, np.where(has, at, -1))
        return np.broadcast_to(rows, (len(self.farms), rows.shape[1]))

    def _rate(self, column: Mapping[str, Series], at: int) -> Floats:
        rate = self._laid(column, may_lack=True)
        for _, period in np.argwhere(np.isnan(rate) & ~np.isnan(self.prices[at]))[:1]:
            raise InputError(
                f"the prices have no uplift rate of {self.stages[at]!r} for {self.time(period)}; "
                "write 0 where there was no charge"
            )
        return np.nan_to_num(rate)

    def _positions(self, file: File, may_be_fewer: bool) -> Floats:
        """By forward stage. A blank, or a stage with no column, leaves the position as it was."""
        sold_mw = np.full(self.prices[:-1].shape, np.nan)
        places = self._places(file, may_be_fewer)
        for at, (label, column) in zip(places, file.columns.items(), strict=True):
            has_values = any(np.isfinite(x.values).any() for x in column.values())
            if has_values and set(column) != set(self.farms) and len(column) + len(self.farms) > 2:
                named = quoted(column) if all(column) else "no farm"
                raise InputError(
                    f"{file.source}, column {label}: names {named}, but the meter readings "
                    f"are of {quoted(self.farms)}"
                )
            sold_mw[at] = self._laid(column, may_lack=at > 0)
            if at and (blanks := (np.isnan(sold_mw[at]) & ~np.isnan(self.prices[at])).sum()):
                kept = f"{blanks:,} periods have a price and no position, so the earlier one stands"
                tell(f"{file.source}, column {label}", [kept])
        for at in range(1, len(sold_mw)):
            is_shut = np.isnan(self.prices[at])
            moved = is_shut & (np.abs(sold_mw[at] - sold_mw[at - 1]) > NOISE_MW)
            for farm, period in np.argwhere(moved)[:1]:
                raise InputError(
                    f"{file.source}: the position of {self.farms[farm]!r} changes for "
                    f"{self.time(period)}, where {self.stages[at]!r} has no price (in all, "
                    f"{moved.sum():,} periods); give the price, or leave the position blank"
                )
            sold_mw[at] = np.where(is_shut | np.isnan(sold_mw[at]), sold_mw[at - 1], sold_mw[at])
        return sold_mw

    def _places(self, file: File, may_be_fewer: bool) -> list[int]:
        """The stage of each column: by the headers if the prices share them, or else in order."""
        labels, stages = list(map(normalise, file.columns)), list(map(normalise, self.stages))
        places = [stages.index(x) if x in stages else at for at, x in enumerate(labels)]
        is_clear = set(labels) <= set(stages) or len(labels) == len(stages) - 1
        is_in_order = places[0] == 0 and places == sorted(set(places) - {len(stages) - 1})
        if is_in_order and (is_clear or (may_be_fewer and len(labels) == 1)):
            if len(labels) < len(stages) - 1 and not may_be_fewer:
                idle = quoted(x for at, x in enumerate(self.stages[:-1]) if at not in places)
                note = f"has no column for {idle}, so nothing is traded there"
                tell(file.source, [note, f"real time is {self.stages[-1]!r}"])
            return places
        raise InputError(
            f"{file.source}: has {quoted(file.columns)}, and the prices have "
            f"{quoted(self.stages)}; both need a column for each forward stage in the order of "
            "their gates, and the prices one more, the last, for real time"
        )


def _kinds_of_price(prices: File) -> tuple[list[str], dict[int, str], list[str]]:
    """The headers of the stages, of their uplift rates, and of the system's imbalance."""
    labels = {label: normalise(label) for label in prices.columns}
    direction = [x for x, own in labels.items() if _DIRECTION.match(own) and not is_price(x)]
    rates = [x for x, own in labels.items() if own.startswith(_UPLIFT)]
    stages = [x for x in labels if x not in (*direction, *rates)]
    if len(stages) < 2:
        wanted = "a price for each forward stage and then one for real time"
        raise InputError(f"{prices.source}: needs {wanted}, and has {quoted(stages) or 'none'}")
    if len(direction) > 1:
        raise InputError(f"{prices.source}: has both {quoted(direction)}; keep one")
    for label in (x for x in (*stages, *rates) if "kwh" in labels[x]):
        raise InputError(f"{prices.source}, column {label}: prices must be for each MWh")
    # The first stage has no earlier position to fall short of.
    known = {f"{_UPLIFT}_{labels[x]}": at for at, x in enumerate(stages) if at}
    known[_UPLIFT] = len(stages) - 1
    refuse_unknown("column of uplift rates", [labels[x] for x in rates], known)
    uplift = {known[labels[x]]: x for x in rates}
    if len(uplift) < len(rates):
        raise InputError(f"{prices.source}: two of {quoted(rates)} are for one stage; keep one")
    return stages, uplift, direction
