"""Puts real forecasts and measurements, scaled, in place of a case's wind."""

import datetime as dt
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.fields import is_real
from gateclosure.cases.loading import is_made_to_fit, load_case
from gateclosure.cases.native import downloads
from gateclosure.cases.native.downloads import Download, Labels, Source
from gateclosure.cases.profile import HOUR_MINUTES, Profile, Vintages, changed_vintages, resample
from gateclosure.cases.resources import Renewable, series_fields
from gateclosure.cases.tables import forecasts
from gateclosure.cases.tables.clock import day_at, seconds_at
from gateclosure.cases.tables.series import Series, SeriesReader, shared_span
from gateclosure.cases.tables.table import rows_of
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown

# A fleet's day-ahead forecast, actuals and vintages, as shares of its capacity at their time.
_Shares = tuple[Profile, Profile, Vintages]


def replace_wind(
    case: Case | str | Path,
    source: Source,
    *,
    actual: str,
    capacity: str | float,
    forecasts: Mapping[str, str],
    farms: Mapping[str, str] | None = None,
    start: dt.date | str | None = None,
    time: Labels = None,
    names: Labels = None,
    where: Mapping[str, object] | None = None,
    **settings: Any,
) -> Case:
    """Gives a case's wind farms the series of real fleets, scaled to each farm's capacity.

    `high-wind` and `seven-zone` are made for the data's days. Any other case is cut to the days
    that it shares with the data.

    Args:
        case: A case, its name or its path.
        source: A CSV file, which may be in .gz or .zip, a workbook, a DataFrame, or a list of
            these. It has a row for each time and fleet.
        actual: The column of measured output, in MW.
        capacity: The column of each fleet's capacity in MW, or one number for all.
        forecasts: By column, when it was issued: a lead such as "1h", "15min" or "7d", or a time
            on the local clock such as "D-1 11:00". A last word such as "q10" makes the column a
            quantile of that forecast.
        farms: By renewable of the case, the fleet whose series it takes. By default its wind farms
            are paired with the fleets in order of capacity.
        start: The day of the data that stands for the case's first. By default dates stay as they
            are.
        time: The column of times, or those of the date and the hour. By default they are found by
            their headers.
        names: The columns that name the fleets. By default the one that tells apart the rows of
            one time.
        where: By column, the value or values that a row must have to be read. By default all rows.
        **settings: The settings of case.toml that say how files are read, with their defaults:
            `time_zone`, `time_marks`, `fill_gaps_h`, `clip`, `day_ahead_h`, `fill_vintages`,
            `convert_units`, `date_order`, `decimal_mark` and `encoding`.
    """
    reader = downloads.download_reader(**settings)
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise InputError("forecasts must be a dict, as in {'day ahead': 'D-1 11:00', 'last': '1h'}")
    if not isinstance(capacity, str) and not (is_real(capacity) and 0 < capacity < np.inf):
        raise InputError(f"capacity must be a column or MW above zero, not {capacity!r}")
    columns = [actual, *([capacity] if isinstance(capacity, str) else []), *forecasts]
    download = downloads.open_download(source, reader.settings, time, names, columns, where)
    fleets = _read_fleets(reader, download, actual, capacity, list(map(str, forecasts.values())))
    base = load_case(case)
    chosen = _pairs(base, fleets, farms)
    read = [x for name in dict.fromkeys(chosen.values()) for x in fleets[name].series]
    start_s = None if start is None else seconds_at(parse_date(start))
    first_s, last_s = shared_span(read, reader.clock, start_s)
    first, last = day_at(first_s, "the data"), day_at(last_s - 1, "the data")
    if is_made_to_fit(case):
        base = load_case(case, start=first, days=(last - first).days + 1)
    origin_s = seconds_at(base.start) if start is None else first_s
    span_s = max(first_s, origin_s), min(last_s, origin_s + 60 * base.minutes)
    if span_s[0] >= span_s[1]:
        cause = f"the data cover {first} to {last}, but case {base.name!r} begins on {base.start}"
        raise InputError(f"{cause}; set start to the day of the data to put there")
    first_minute, minutes = (span_s[0] - origin_s) // 60, (span_s[1] - span_s[0]) // 60
    if minutes < base.minutes and not is_made_to_fit(case):
        message = f"case {base.name!r} is cut to the {minutes // 60} h that the data cover"
        warnings.warn(message, DataWarning, stacklevel=2)
    tables = {x: [_cut(row, first_minute, minutes) for row in getattr(base, x)] for x in TABLES}
    shares = {name: fleets[name].shares(reader, span_s) for name in dict.fromkeys(chosen.values())}
    tables["renewables"] = [
        _scaled(farm, *shares[chosen[farm.name]]) if farm.name in chosen else farm
        for farm in tables["renewables"]
    ]
    reader.report()
    taken = ", ".join(f"{farm} from {fleet!r}" for farm, fleet in chosen.items())
    note = f"Real series, scaled, from {read[0].table.source}: {taken}."
    changes: dict[str, Any] = {"start": base.time_at(first_minute).date(), **tables}
    return replace(base, source=f"{base.source} {note}".strip(), **changes)


def _pairs(case: Case, fleets: Mapping[str, "Fleet"], farms: object) -> dict[str, str]:
    """By the name of each farm that gets real series, the name of its fleet."""
    if farms is not None:
        if not isinstance(farms, Mapping) or not farms:
            raise InputError(f"farms must be a dict of fleets by renewable, not {farms!r}")
        refuse_unknown("renewable", farms, [farm.name for farm in case.renewables])
        refuse_unknown("fleet", farms.values(), fleets)
        return dict(farms)
    wind = [farm for farm in case.renewables if "wind" in farm.technology.lower()]
    if not wind:
        raise InputError(f"case {case.name!r} has no wind farm; name the renewables in `farms`")
    if len(wind) > len(fleets):
        message = f"{len(wind)} farms share {len(fleets)} real series, so some have the same errors"
        warnings.warn(message, DataWarning, stacklevel=3)
    wind.sort(key=lambda farm: -farm.capacity_mw)
    largest = sorted(fleets, key=lambda name: (-np.nanmean(fleets[name].capacity.values), name))
    return {farm.name: fleet for farm, fleet in zip(wind, cycle(largest))}


def _cut(row: Any, first_minute: int, minutes: int) -> Any:
    """A row of a case, with only this part of each of its series."""
    changes: dict[str, Any] = {}
    for field in series_fields(type(row)):
        if whole := getattr(row, field):
            mw = whole.between(first_minute, first_minute + minutes, whole.step_minutes)
            changes[field] = Profile(mw, whole.step_minutes)
    if vintages := getattr(row, "vintages", None):
        hours = first_minute // HOUR_MINUTES, minutes // HOUR_MINUTES
        changes["vintages"] = changed_vintages(vintages, 1.0, *hours)
    return replace(row, **changes)


def _scaled(farm: Renewable, forecast: Profile, actual: Profile, vintages: Vintages) -> Renewable:
    mw = farm.capacity_mw
    return replace(
        farm,
        forecast_mw=Profile(mw * forecast.mw, forecast.step_minutes),
        actual_mw=Profile(mw * actual.mw, actual.step_minutes),
        vintages=changed_vintages(vintages, mw),
    )


@dataclass(frozen=True)
class Fleet:
    """One real fleet's series and forecasts, in MW."""

    actual: Series
    capacity: Series
    day_ahead: Series
    vintages: forecasts.Forecasts

    @property
    def series(self) -> tuple[Series, ...]:
        return self.actual, self.capacity, self.day_ahead

    def shares(self, reader: SeriesReader, span_s: tuple[int, int]) -> _Shares:
        actual, capacity, day_ahead = (reader.within(series, span_s) for series in self.series)
        for at in np.flatnonzero(~((capacity.values > 0) & (capacity.values < np.inf)))[:1]:
            place = capacity.table.at(capacity.positions[at], capacity.column)
            raise InputError(f"{place}: a capacity must be finite and above zero")
        cells = actual.table, actual.positions, actual.column
        actual_mw = reader.limited(actual.name, actual.values, capacity.values, *cells)
        read = self.vintages.within(span_s)
        capacity_mw = resample(capacity.values, capacity.step_s // 60, read.step_s // 60)
        own_mw = capacity_mw[(read.valid_s - span_s[0]) // read.step_s]
        read = replace(read, mw=np.clip(read.limited(reader, own_mw).mw / own_mw, 0, 1))
        return (
            Profile(np.clip(day_ahead.values / capacity_mw, 0, 1), read.step_s // 60),
            Profile(np.clip(actual_mw / capacity.values, 0, 1), actual.step_s // 60),
            read.vintages(span_s[0], reader.settings.fill_vintages, reader.settings.day_ahead_h),
        )


def _read_fleets(
    reader: SeriesReader, download: Download, actual: str, capacity: str | float, issues: list[str]
) -> dict[str, Fleet]:
    """Each fleet by name. The download's last columns are forecasts, with these times of issue."""
    settings, stamps, codes = reader.settings, download.stamps, download.codes
    metered, values = download.columns[: -len(issues)], download.columns[-len(issues) :]
    columns = _forecast_columns(dict(zip(values, issues, strict=True)))
    labels = download.names or [actual]
    metered_series = reader.read(stamps, labels, codes, metered)
    numbers = stamps.table.series_numbers(values, settings)
    empty = np.all([np.isnan(x) for x in numbers.values()], axis=0)
    timing = forecasts.Timing.of_valid(
        stamps, reader.clock, reader.clock.read(stamps, codes, empty)
    )
    fleets = {}
    for name, rows in zip(labels, rows_of(codes, len(labels)), strict=True):
        own = [series for series in metered_series if series.name == name]
        if not isinstance(capacity, str):
            own.append(replace(own[0], values=np.full(len(own[0].values), float(capacity))))
        read = forecasts.read_forecasts(name, timing, rows, columns, numbers)
        day_ahead = read.day_ahead(settings.day_ahead_h, settings.source)
        fleets[name] = Fleet(own[0], _in_service(own[1]), day_ahead, read)
    forecasts.tell_blanks([fleet.vintages for fleet in fleets.values()])
    return fleets


def _in_service(capacity: Series) -> Series:
    """A fleet may be listed with no capacity before it is built, and after it is retired."""
    built = np.flatnonzero(capacity.values > 0)
    return capacity.part(slice(int(built[0]), int(built[-1]) + 1)) if len(built) else capacity


def _forecast_columns(labels: Mapping[int, str]) -> list[forecasts.ForecastColumn]:
    # By issue and then by probability, which is None for the forecast itself.
    found: dict[forecasts.Issue, dict[float | None, int]] = {}
    for at, label in labels.items():
        stem, level = forecasts.split_quantile(label)
        if (issue := forecasts.parse_issue(stem)) is None:
            raise InputError(f"forecasts: {label!r} is not {forecasts.LEAD_FORMS}")
        if found.setdefault(issue, {}).setdefault(level, at) != at:
            raise InputError(f"forecasts: {label!r} is given twice")
    for at in (min(own.values()) for own in found.values() if None not in own):
        raise InputError(f"forecasts: {labels[at]!r} is a quantile of no forecast")
    return [
        forecasts.ForecastColumn(own[None], {x: at for x, at in own.items() if x}, issue)
        for issue, own in found.items()
    ]
