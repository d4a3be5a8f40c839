"""Reads a case's forecast vintages, in long or wide form."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gateclosure.cases.native.draft import Draft, Entry, Origin
from gateclosure.cases.native.layout import VINTAGE_TABLES
from gateclosure.cases.native.series import Owners, pass_over
from gateclosure.cases.profile import Floats, Ints
from gateclosure.cases.sheets.forecasts import (
    ForecastColumn,
    Forecasts,
    Timing,
    parse_issue,
    read_forecasts,
    split_quantile,
    tell_blanks,
)
from gateclosure.cases.sheets.numbers import checked_numbers
from gateclosure.cases.sheets.series_columns import (
    column_naming,
    listed,
    rows_of,
    value_column,
    without_sums,
)
from gateclosure.cases.sheets.sheet import Sheet, encoded, joined, normalise
from gateclosure.cases.sheets.time_columns import (
    END,
    OF_ROW,
    START,
    Header,
    Stamps,
    columns_of,
    find_stamps,
    header_kind,
    read_flags,
    stamps_in,
)
from gateclosure.cases.sheets.times import DAY_SECONDS, day_at, seconds_at
from gateclosure.common.errors import InputError, tell

_HOURS = ("issued_h", "valid_h", "lead_h")
_OWN = ("name", "issued", "valid", "mw", *_HOURS, "step_minutes", "filled", "day_ahead_h", "notes")
_REMEDY = "call the columns that are meant name, issued, valid and mw"


@dataclass(frozen=True)
class Pending:
    """An entry's vintages, until the case's days are known."""

    entry: Entry
    forecasts: Forecasts
    filled: bool
    day_ahead_h: float | None
    # By row, if the sheet gives hours, which seconds would not hold exactly.
    issued_h: Floats | None


class _Part(NamedTuple):
    """The cells that hold one entry's vintages."""

    entry: Entry
    rows: Ints
    columns: list[ForecastColumn]


def read_vintages(draft: Draft, sheet: Sheet) -> list[Pending]:
    """A series without a day-ahead forecast takes one from its vintages."""
    owners, pending = Owners(draft.named(VINTAGE_TABLES)), []
    # A series that awaits its forecast from here would only repeat the problem.
    with draft.noting(_unforecast(draft, owners), "forecast_mw"):
        if len(sheet.rows):
            pending = _read(draft, without_sums(sheet), owners)
    return pending


def place_vintages(draft: Draft, pending: list[Pending]) -> None:
    """Those for steps outside the case are dropped."""
    for x in pending:
        # Without its forecast the case may have no known start or length.
        if (forecast := x.entry.values.get("forecast_mw")) is None:
            continue
        start_s, sheet = seconds_at(draft.case_fields["start"]), x.forecasts.stamps.sheet
        read = x.forecasts.within((start_s, start_s + 60 * forecast.minutes))
        if not len(read.rows):
            draft.problems.append(
                f"{sheet.source}: every vintage of {read.name!r} is outside the case"
            )
            continue
        vintages = read.vintages(start_s, x.filled, x.day_ahead_h)
        if x.issued_h is not None:
            vintages = replace(vintages, issued_h=x.issued_h[read.rows])
        x.entry.values["vintages"], x.entry.origins["vintages"] = vintages, Origin(sheet, read.rows)


def _unforecast(draft: Draft, owners: Owners) -> list[Entry]:
    given = {id(entry) for entry, field, _ in draft.tracks if field == "forecast_mw"}
    entries = owners.entries.values()
    return [x for x in entries if id(x) not in given and "forecast_mw" not in x.reported]


def _read(draft: Draft, sheet: Sheet, owners: Owners) -> list[Pending]:
    own = _own_columns(sheet)
    naming, columns = _find_columns(sheet, own, owners)
    if naming is None:
        # Each name heads a column, and so has every row.
        codes, named = np.zeros(len(sheet.rows), dtype=np.int64), [x.column for x in columns]
        parts = [
            _Part(entry, np.arange(len(codes)), [x])
            for x in columns
            if (entry := owners.get(sheet.header[x.column]))
        ]
    else:
        sheet, names, codes, unknown = owners.rows_in(sheet, naming)
        lacking = sorted(owners.entries.keys() - names) if names else None
        pass_over(draft, VINTAGE_TABLES, sheet.source, unknown, lacking)
        if not names:
            return []
        named, groups = [], zip(names, rows_of(codes, len(names)), strict=True)
        parts = [_Part(owners.entries[name], rows, columns) for name, rows in groups]
    numbers = _numbers(draft, sheet, own, columns)
    timing = _timing(draft, sheet, own, named, codes, numbers)
    return _read_parts(draft, owners, parts, own, timing, numbers)


def _read_parts(
    draft: Draft,
    owners: Owners,
    parts: list[_Part],
    own: dict[str, int],
    timing: Timing,
    numbers: dict[int, Floats],
) -> list[Pending]:
    sheet, settings = timing.stamps.sheet, draft.settings
    flags = read_flags(sheet, own["filled"]) if "filled" in own else None
    issued_h = numbers[own["issued_h"]] if "issued_h" in own else None
    unforecast = {id(x) for x in _unforecast(draft, owners)}
    pending: list[Pending] = []
    done: set[str] = set()
    for entry, rows, columns in parts:
        name = entry.values["name"]
        if "vintages" in entry.values or name in done:
            draft.problems.append(f"{sheet.source}: {entry.place} has vintages already; keep one")
            continue
        done.add(name)
        needs_forecast = id(entry) in unforecast
        with draft.noting([entry] if needs_forecast else [], "forecast_mw"):
            read = read_forecasts(name, timing, rows, columns, numbers)
            read = read.limited(draft.mender, entry.capacity_mw)
            stated_h = numbers[own["day_ahead_h"]][rows[0]] if "day_ahead_h" in own else np.nan
            day_ahead_h = None if np.isnan(stated_h) else float(stated_h)
            if needs_forecast:
                day_ahead_h = settings.day_ahead_h if day_ahead_h is None else day_ahead_h
                track = read.day_ahead(day_ahead_h, settings.source)
                draft.tracks.append((entry, "forecast_mw", track))
            filled = settings.fill_vintages if flags is None else bool(flags[rows].any())
            pending.append(Pending(entry, read, filled, day_ahead_h, issued_h))
    tell_blanks([x.forecasts for x in pending])
    return pending


def _own_columns(sheet: Sheet) -> dict[str, int]:
    """Where each column is that has one of our own format's labels."""
    labels = [normalise(label) for label in sheet.header]
    for label in labels:
        if label in _OWN and labels.count(label) > 1:
            raise InputError(f"{sheet.source}: column {label} is given twice")
    return {label: at for at, label in enumerate(labels) if label in _OWN}


def _find_columns(
    sheet: Sheet, own: dict[str, int], owners: Owners
) -> tuple[int | None, list[ForecastColumn]]:
    """The column of names, or None if each name heads a column, and the columns of forecasts."""
    others = {at: label for at, label in enumerate(sheet.header) if at not in own.values()}
    named = [at for at, label in others.items() if owners.get(label)]
    free = [at for at, label in others.items() if at in named or not header_kind(label)[0]]
    naming = own.get("name")
    if naming is None and not named:
        naming = column_naming(sheet, free, owners.entries, _REMEDY)
        if naming is None:
            raise InputError(f"{sheet.source}: needs a column called name, or one for each name")
    return naming, _forecast_columns(sheet, own, [at for at in free if at != naming], named, naming)


def _forecast_columns(
    sheet: Sheet, own: dict[str, int], free: list[int], named: list[int], naming: int | None
) -> list[ForecastColumn]:
    """One for each name, one for each lead, or the only one. Each has its quantiles."""
    split = {at: split_quantile(sheet.header[at]) for at in free if at not in named}
    plain = [at for at in free if at in named or split[at][1] is None]
    leads = {at: issue for at in plain if (issue := parse_issue(sheet.header[at]))}
    if naming is None:
        found, leads = named, {}
    elif "mw" in own:
        found, leads = [own["mw"]], {}
    else:
        found = list(leads) or [value_column(sheet, plain, _REMEDY)]
    columns = []
    for at in found:
        stems = [normalise(sheet.header[at]), *[""] * (len(found) == 1)]
        quantiles = {level: x for x, (stem, level) in split.items() if level and stem in stems}
        columns.append(ForecastColumn(at, quantiles, leads.get(at)))
    used = {at for x in columns for at in (x.column, *x.quantiles.values())}
    if unused := [at for at in free if at not in used]:
        tell(sheet.source, [f"not read: {listed(sheet, unused)}"])
    return columns


def _numbers(
    draft: Draft, sheet: Sheet, own: dict[str, int], columns: list[ForecastColumn]
) -> dict[int, Floats]:
    hours = [own[x] for x in (*_HOURS, "step_minutes", "day_ahead_h") if x in own]
    values = [at for x in columns for at in (x.column, *x.quantiles.values())]
    mark, settings, problems = draft.settings.decimal_mark, draft.settings.source, list[str]()
    numbers = checked_numbers(sheet, [*hours, *values], mark, settings, problems, may_lack=True)
    if problems:
        raise InputError("\n  ".join(problems))
    return numbers


def _timing(
    draft: Draft,
    sheet: Sheet,
    own: dict[str, int],
    taken: list[int],
    codes: Ints,
    numbers: dict[int, Floats],
) -> Timing:
    issued = columns_of(sheet, Header.ISSUED, taken)
    issued = [own["issued"]] if "issued" in own else issued
    has_valid = any(columns_of(sheet, kind, taken) for kind in OF_ROW)
    for time, stamped in (("issued", bool(issued)), ("valid", has_valid)):
        if stamped and f"{time}_h" in own:
            raise InputError(f"{sheet.source}: give column {time} or {time}_h, not both")
    if len(issued) > 1:
        raise InputError(f"{sheet.source}: {listed(sheet, issued)} could each be issued; {_REMEDY}")

    def seconds(label: str, unit_s: int, least: float = -1e10, most: float = 1e10) -> Floats | None:
        if label not in own:
            return None
        values = numbers[own[label]]
        for at in np.flatnonzero(~((values >= least) & (values <= most)))[:1].tolist():
            raise InputError(
                f"{sheet.at(at, own[label])}: must be from {least:,.0f} to {most:,.0f}"
            )
        is_from_start = label in ("issued_h", "valid_h")
        return unit_s * values + (_start_s(draft, sheet) if is_from_start else 0)

    issued_s, valid_s, lead_s = (seconds(label, 3600) for label in _HOURS)
    column = next((own[label] for label in ("valid_h", "issued_h") if label in own), 0)
    stamps: Stamps = replace(stamps_in(sheet, issued[0] if issued else column), mark=START)
    timing = Timing(stamps, draft.clock, np.zeros(len(codes), dtype=np.int64), valid_s)
    if has_valid:
        valid = find_stamps(sheet, _REMEDY, taken)
        # Each issue is a series of its own, which repeats the autumn hour once.
        apart = [*issued, *(own[label] for label in ("issued_h", "lead_h") if label in own)]
        issues = encoded(joined([sheet.columns[at] for at in apart]))[1] if apart else 0
        times = draft.clock.read(valid, codes * len(codes) + issues, lone="refused")
        timing = Timing(
            valid, draft.clock, times.length_s, times.seconds.astype(float), times.mark == END
        )
    if issued:
        # An issue that could be in either autumn hour is taken to be in the later.
        steps = np.unique(0 if timing.valid_s is None else timing.valid_s, return_inverse=True)[1]
        if lead_s is not None:
            steps = np.unique(lead_s, return_inverse=True)[1]
        times = draft.clock.read(stamps, codes * len(codes) + steps, lone="second")
        issued_s = times.seconds.astype(float)
        if not any(re.search(r"(?i):|\dT\d|[ap]m\b", text) for text in encoded(stamps.texts)[0]):
            tell(stamps.place, ["has no time of day, so each forecast is known from 00:00; add it"])
    if (length_s := seconds("step_minutes", 60, 5, 1440)) is not None:
        timing = replace(timing, length_s=length_s.astype(np.int64))
    return replace(timing, issued_s=issued_s, lead_s=lead_s)


def _start_s(draft: Draft, sheet: Sheet) -> int:
    """The midnight that hours are counted from, which cutting the series must not move."""
    if "start" in draft.case_fields:
        return seconds_at(draft.case_fields["start"])
    starts_s = {track.start_s for *_, track in draft.tracks}
    if len(starts_s) != 1 or min(starts_s) % DAY_SECONDS:
        raise InputError(
            f"{sheet.source}: counts hours from the case's first midnight, which the series "
            f"leave open; set start in {draft.settings.source}"
        )
    draft.case_fields["start"] = day_at(min(starts_s), sheet.source)
    return min(starts_s)
