"""Gives a case's entries their series and forecast vintages, over the days that all share."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.native import layout
from gateclosure.cases.native.draft import Draft, Entry, Origin
from gateclosure.cases.profile import Floats, Ints, Profile
from gateclosure.cases.tables import cells, forecasts, time_columns
from gateclosure.cases.tables.clock import DAY_SECONDS, day_at, seconds_at
from gateclosure.cases.tables.forecasts import ForecastColumn, Forecasts, Timing
from gateclosure.cases.tables.series import shared_span
from gateclosure.cases.tables.sources import is_notes
from gateclosure.cases.tables.table import START, Table, rows_of
from gateclosure.cases.tables.time_columns import OF_ROW, Header, columns_of, find_stamps
from gateclosure.common.errors import InputError, tell

_HOURS = ("issued_h", "valid_h", "lead_h")
_OWN = ("name", "issued", "valid", "mw", *_HOURS, "step_minutes", "filled", "day_ahead_h")
# The columns that hold a length of time: the seconds in its unit, and its least and most.
_DURATIONS = dict.fromkeys(_HOURS, (3600, -1e10, 1e10)) | {"step_minutes": (60, 5.0, 1440.0)}
_REMEDY = "call the columns that are meant name, issued, valid and mw"
_TIME_OF_DAY = re.compile(r"(?i):|\dT\d|[ap]m\b")
# By name, the file or the cell where it stands.
_Places = dict[str, str]


class _Owners:
    """The entries of some tables, which the names in a file of series or vintages refer to."""

    def __init__(self, draft: Draft, tables: Sequence[str]) -> None:
        self.draft, self.tables, self.entries = draft, tables, draft.named(tables)
        self._alike: dict[str, Entry | None] = {}
        for name, entry in self.entries.items():
            label = cells.normalise(name)
            self._alike[label] = None if label in self._alike else entry

    def get(self, cell: str) -> Entry | None:
        """The entry of this name, which may be in another case or have underscores if one fits."""
        name = cells.read_name(cell)
        return self.entries.get(name) or self._alike.get(cells.normalise(name))

    def column_in(self, table: Table, free: Sequence[int], remedy: str) -> int | None:
        """The one of the `free` columns whose cells hold the most of these names, if any does."""
        wanted, ranks = pa.array(map(cells.normalise, self.entries), pa.string()), {}
        for at in free:
            texts = pc.utf8_normalize(pc.utf8_ltrim(pc.unique(table.columns[at]), "'"), "NFC")
            held = pc.is_in(wanted, pc.replace_substring(pc.utf8_lower(texts), " ", "_"))
            if held.true_count:
                # A value may happen to equal a name such as 101.
                ranks[at] = not cells.holds_numbers(table.columns[at]), held.true_count
        best = [at for at in ranks if ranks[at] == max(ranks.values())]
        return next(iter(table.first_copy(best, "the names", remedy)), None)

    def rows_in(self, table: Table, column: int) -> tuple[Table, list[str], Ints, _Places]:
        """The rows that name an entry, those names, which each row has, and where others are."""
        texts, codes = cells.encoded(table.columns[column])
        names: dict[str, int] = {}
        owned, unknown = np.full(len(texts), -1, dtype=np.int64), {}
        for code, first in enumerate(np.unique(codes, return_index=True)[1].tolist()):
            if entry := self.get(texts[code]):
                owned[code] = names.setdefault(entry.values["name"], len(names))
            else:
                unknown[cells.read_name(texts[code])] = table.at(first, column)
        rows = np.flatnonzero(owned[codes] >= 0)
        return table.take(rows) if unknown else table, list(names), owned[codes[rows]], unknown

    def pass_over(self, source: str, places: _Places, given: Collection[str]) -> None:
        """Warns of the unknown names at these places of a file, or refuses them as typos.

        A typo is like the name of an entry whose data are not `given`, or differs from any name in
        its punctuation only. If nothing at all is given, every unknown name is refused.
        """
        lacking = [cells.normalise(name) for name in self.entries if name not in given]
        known, typos = set(map(_letters, self.entries)), []
        for name in places:
            is_sure = not given or _letters(name) in known
            if is_sure or difflib.get_close_matches(cells.normalise(name), lacking, 1, 0.75):
                typos.append(name)
        for name in typos[:5]:
            self.draft.unknown(places[name], name, self.tables)
        if unused := cells.quoted(name for name in places if name not in typos):
            tell(source, [f"not in {' or '.join(self.tables)}, and so not read: {unused}"])


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def read_series_tables(draft: Draft, field: str, tables: Sequence[Table]) -> None:
    """Reads the tables of one field, such as actual_mw."""
    owners, unknown = _Owners(draft, layout.SERIES[field]), {}
    # By name, the file that gives its series.
    given: _Places = {}
    for table in tables:
        with draft.noting(owners.entries.values(), field):
            unknown[table.source] = _read_series(field, table, owners, given)
    for source, places in unknown.items():
        owners.pass_over(source, places, given if source in given.values() else ())


def _read_series(field: str, table: Table, owners: _Owners, given: _Places) -> _Places:
    """Adds a table's series to the draft. Returns the names that it has no use for, and where."""
    draft, hint = owners.draft, owners.draft.reader.hint.format
    table = table if any(map(owners.get, table.header)) else time_columns.unpivoted(table)
    # The first column called time is the time, even if a load has that name too.
    time = next((at for at, label in enumerate(table.labels) if label == layout.TIME_COLUMN), None)
    owned = {at: x for at, x in enumerate(map(owners.get, table.header)) if x and at != time}
    stamps = find_stamps(table, hint("time"), owned)
    free = [at for at in range(len(table.header)) if at not in stamps.used and at not in owned]
    # Beside columns that have a name of the case, only text can be names.
    texts = [at for at in free if not (owned and cells.holds_numbers(table.columns[at]))]
    if (naming := owners.column_in(table, texts, hint("names"))) is None:
        columns, names, codes = list(owned), None, np.zeros(len(table.rows), dtype=np.int64)
        unknown = {cells.read_name(table.header[at]): table.at_column(at) for at in free}
        entries = list(owned.values())
    else:
        others = [at for at in (*owned, *free) if at != naming]
        called = [at for at in others if table.labels[at] == field]
        columns = called[:1] or [table.value_column(others, hint("values"))]
        table, names, codes, unknown = owners.rows_in(table, naming)
        entries = [owners.entries[name] for name in names]
        stamps = find_stamps(table, hint("time"), owned) if unknown else stamps
    for name in (entry.values["name"] for entry in entries):
        if name in given:
            message = f"this series is given already, in {given[name]}"
            draft.problems.append(f"{table.source} ({name!r}): {message}")
        given[name] = table.source
    if entries:
        with draft.noting(entries, field):
            read = draft.reader.read(stamps, names, codes, columns)
            draft.series += [(x, field, series) for x, series in zip(entries, read, strict=True)]
    elif not unknown:
        table.warn("it names no series, so nothing is read from it")
    return unknown


def place_series(draft: Draft) -> None:
    """Gives each entry its series, and the case its start unless its settings do."""
    if not draft.series:
        return
    start = draft.case_fields.get("start")
    read = [series for *_, series in draft.series]
    try:
        span_s = shared_span(read, draft.reader.clock, start and seconds_at(start), any_hours=True)
        draft.case_fields["start"] = day_at(span_s[0], read[0].table.source)
    except InputError as error:
        draft.problems.append(str(error))
        for entry, field, _ in draft.series:
            entry.reported.add(field)
        return
    for entry, field, whole in draft.series:
        with draft.noting([entry], field):
            series = draft.reader.within(whole, span_s)
            origin, mw = (series.table, series.positions, series.column), series.values
            if field.endswith("_mw") and "_usd_" not in field:
                mw = draft.reader.limited(entry.values["name"], mw, entry.capacity_mw, *origin)
            entry.values[field] = Profile(mw, series.step_s // 60)
            entry.origins[field] = Origin(*origin)


@dataclass(frozen=True)
class Pending:
    """An entry's vintages, until the case's days are known."""

    entry: Entry
    forecasts: Forecasts
    filled: bool
    day_ahead_h: float | None
    # By row, if the table gives hours, which seconds would not hold exactly.
    issued_h: Floats | None


def read_vintages(draft: Draft, table: Table) -> list[Pending]:
    """Reads vintages.csv. An entry without a day-ahead forecast takes one from its vintages."""
    vintages = _VintageTable(draft, table)
    # A series that awaits its forecast from here would only repeat the problem.
    with draft.noting(vintages.unforecast.values(), "forecast_mw"):
        return vintages.read() if len(table.rows) else []
    return []


def place_vintages(draft: Draft, pending: list[Pending]) -> None:
    """Gives each entry its vintages, without those for steps outside the case."""
    for x in pending:
        # Without its forecast the case may have no known start or length.
        if (forecast := x.entry.values.get("forecast_mw")) is None:
            continue
        start_s, table = seconds_at(draft.case_fields["start"]), x.forecasts.stamps.table
        read = x.forecasts.within((start_s, start_s + 60 * forecast.minutes))
        if not len(read.rows):
            message = f"every vintage of {read.name!r} is outside the case"
            draft.problems.append(f"{table.source}: {message}")
            continue
        vintages = read.vintages(start_s, x.filled, x.day_ahead_h)
        if x.issued_h is not None:
            vintages = replace(vintages, issued_h=x.issued_h[read.rows])
        x.entry.values["vintages"], x.entry.origins["vintages"] = vintages, Origin(table, read.rows)


class _VintageTable:
    """A table of vintages, which has a column of names or else a column for each name."""

    def __init__(self, draft: Draft, table: Table) -> None:
        self.draft, self.table, self.owners = draft, table, _Owners(draft, layout.VINTAGE_TABLES)
        # Where each column is that has one of our own format's labels.
        self.own = {label: at for at, label in enumerate(table.labels) if label in _OWN}
        given = {id(entry) for entry, field, _ in draft.series if field == "forecast_mw"}
        # The entries that have no day-ahead forecast yet, by name.
        self.unforecast = {
            name: entry
            for name, entry in self.owners.entries.items()
            if id(entry) not in given and "forecast_mw" not in entry.reported
        }

    def read(self) -> list[Pending]:
        draft, table, own, settings = self.draft, self.table, self.own, self.draft.settings
        naming, columns = self._find_columns()
        if naming is None:
            # Each name heads a column, and so has every row.
            rows, taken = np.arange(len(table.rows)), [x.column for x in columns]
            codes, owned = np.zeros_like(rows), [self.owners.get(table.header[at]) for at in taken]
            parts = [(entry, rows, [x]) for entry, x in zip(owned, columns, strict=True) if entry]
        else:
            table, names, codes, unknown = self.owners.rows_in(table, naming)
            self.table = table
            self.owners.pass_over(table.source, unknown, set(names))
            if not names:
                return []
            taken, groups = [], zip(names, rows_of(codes, len(names)), strict=True)
            parts = [(self.owners.entries[name], rows, columns) for name, rows in groups]
        hours = [own[x] for x in (*_HOURS, "step_minutes", "day_ahead_h") if x in own]
        values = [at for x in columns for at in (x.column, *x.quantiles.values())]
        numbers = table.series_numbers([*hours, *values], settings)
        timing = self._timing(taken, codes, numbers)
        flags = table.flags(own["filled"]) if "filled" in own else None
        issued_h, stated_h = (numbers.get(own.get(x, -1)) for x in ("issued_h", "day_ahead_h"))
        pending: dict[str, Pending] = {}
        for entry, rows, its_columns in parts:
            if "vintages" in entry.values or (name := entry.values["name"]) in pending:
                message = f"{entry.place} has vintages already; keep one"
                draft.problems.append(f"{table.source}: {message}")
                continue
            with draft.noting([entry] if name in self.unforecast else [], "forecast_mw"):
                read = forecasts.read_forecasts(name, timing, rows, its_columns, numbers)
                read = read.limited(draft.reader, entry.capacity_mw)
                day_ahead_h = settings.day_ahead_h if name in self.unforecast else None
                if stated_h is not None and not np.isnan(stated_h[rows[0]]):
                    day_ahead_h = float(stated_h[rows[0]])
                if day_ahead_h is not None and name in self.unforecast:
                    series = read.day_ahead(day_ahead_h, settings.source)
                    draft.series.append((entry, "forecast_mw", series))
                filled = settings.fill_vintages if flags is None else bool(flags[rows].any())
                pending[name] = Pending(entry, read, filled, day_ahead_h, issued_h)
        forecasts.tell_blanks([x.forecasts for x in pending.values()])
        return list(pending.values())

    def _find_columns(self) -> tuple[int | None, list[ForecastColumn]]:
        """The column of names, or None if each name heads a column, and those of forecasts."""
        table, own = self.table, self.own
        for label in (label for label in own if table.labels.count(label) > 1):
            raise table.error(f"column {label} is given twice")
        others = {at: label for at, label in enumerate(table.header) if at not in own.values()}
        named = [at for at, label in others.items() if self.owners.get(label)]
        free = [at for at in others if at in named or not time_columns.header_kind(others[at])[0]]
        naming = own.get("name")
        if naming is None and not named:
            naming = self.owners.column_in(table, free, _REMEDY)
            if naming is None:
                raise table.error("needs a column called name, or one for each name")
        free = [at for at in free if at != naming]

        # There is a forecast for each name, one for each lead, or only one. Each has its quantiles.
        split = {at: forecasts.split_quantile(others[at]) for at in free if at not in named}
        plain = [at for at in free if at in named or split[at][1] is None]
        leads = {at: issue for at in plain if (issue := forecasts.parse_issue(others[at]))}
        if naming is None or "mw" in own:
            found, leads = named if naming is None else [own["mw"]], {}
        else:
            found = list(leads) or [table.value_column(plain, _REMEDY)]
        columns = []
        for at in found:
            stems = [table.labels[at], *[""] * (len(found) == 1)]
            quantiles = {level: x for x, (stem, level) in split.items() if level and stem in stems}
            columns.append(ForecastColumn(at, quantiles, leads.get(at)))
        used = {at for x in columns for at in (x.column, *x.quantiles.values())}
        unused = [at for at in free if at not in used and not is_notes(others[at])]
        for at in unused:
            if meant := layout.near_miss(others[at], _OWN, own, by_words=False):
                raise table.error(layout.typo("column", others[at], meant))
        if unused:
            table.warn(f"not read: {table.listed(unused)}")
        return naming, columns

    def _timing(self, taken: list[int], codes: Ints, numbers: dict[int, Floats]) -> Timing:
        """When each row was issued and what it is for. The `taken` columns are no times."""
        table, own, clock = self.table, self.own, self.draft.reader.clock
        issued = [own["issued"]] if "issued" in own else columns_of(table, Header.ISSUED, taken)
        has_valid = any(columns_of(table, kind, taken) for kind in OF_ROW)
        for time, is_stamped in (("issued", bool(issued)), ("valid", has_valid)):
            if is_stamped and f"{time}_h" in own:
                raise table.error(f"give column {time} or {time}_h, not both")
        table.only(issued, "the time of issue", _REMEDY)
        seconds = {}
        for label, (unit_s, least, most) in _DURATIONS.items():
            if label in own:
                values = numbers[own[label]]
                for at in np.flatnonzero(~((values >= least) & (values <= most))):
                    place = table.at(at, own[label])
                    raise InputError(f"{place}: must be from {least:,.0f} to {most:,.0f}")
                start_s = self._start_s() if label in ("issued_h", "valid_h") else 0
                seconds[label] = start_s + unit_s * values
        issued_s, valid_s, lead_s = map(seconds.get, _HOURS)
        column = issued[0] if issued else own.get("valid_h", own.get("issued_h", 0))
        stamps = replace(time_columns.stamps_in(table, column), mark=START)
        timing = Timing(stamps, clock, np.zeros_like(codes), valid_s)
        if has_valid:
            valid = find_stamps(table, _REMEDY, taken)
            # Each issue is a series of its own, which repeats the autumn hour once.
            apart = [*issued, *(own[label] for label in ("issued_h", "lead_h") if label in own)]
            issues = cells.encoded(table.joined(apart))[1] if apart else 0
            times = clock.read(valid, codes * len(codes) + issues, lone="refused")
            self.draft.reader.doubt_marks(valid, times)
            timing = Timing.of_valid(valid, clock, times)
        if issued:
            # The issues for one step, or at one lead, repeat the autumn hour once. One that could
            # be in either autumn hour is taken to be in the later.
            steps_s = timing.valid_s if lead_s is None else lead_s
            steps = 0 if steps_s is None else np.unique(steps_s, return_inverse=True)[1]
            times = clock.read(stamps, codes * len(codes) + steps, lone="second")
            issued_s = times.seconds.astype(float)
            if not any(map(_TIME_OF_DAY.search, cells.encoded(stamps.texts)[0])):
                message = "has no time of day, so each forecast is known from 00:00; add it"
                tell(stamps.place, [message])
        length_s = seconds.get("step_minutes", timing.length_s).astype(np.int64)
        return replace(timing, length_s=length_s, issued_s=issued_s, lead_s=lead_s)

    def _start_s(self) -> int:
        """The midnight that hours are counted from, which cutting the series must not move."""
        draft, starts_s = self.draft, {series.start_s for *_, series in self.draft.series}
        if "start" not in draft.case_fields:
            if len(starts_s) != 1 or min(starts_s) % DAY_SECONDS:
                cause = "counts hours from the case's first midnight, which the series leave open"
                raise self.table.error(f"{cause}; set start in {draft.settings.source}")
            draft.case_fields["start"] = day_at(min(starts_s), self.table.source)
        return seconds_at(draft.case_fields["start"])
