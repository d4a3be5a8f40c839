"""Reads series from files as operators publish them, with hints where a file needs them."""

import datetime as dt
import gzip
import io
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.native.layout import READING_KEYS, TIME_COLUMN, keyword_settings
from gateclosure.cases.profile import STEPS_MINUTES, Ints
from gateclosure.cases.tables import cells, sources
from gateclosure.cases.tables.series import Series, SeriesReader, has_unit, is_price, shared_span
from gateclosure.cases.tables.sources import Heading
from gateclosure.cases.tables.table import Settings, Table, distinct, raise_problems, stacked
from gateclosure.cases.tables.time_columns import Stamps, find_stamps, unpivoted
from gateclosure.common.errors import InputError, list_problems, tell, unknown_name
from gateclosure.common.files import decode, read_bytes
from gateclosure.common.limits import MAX_SERIES_BYTES, check_count

Source: TypeAlias = str | Path | pd.DataFrame | Sequence[str | Path | pd.DataFrame]
Labels: TypeAlias = str | Sequence[str] | None


def read_series(
    source: Source,
    *,
    time: Labels = None,
    names: Labels = None,
    values: Labels = None,
    where: Mapping[str, object] | None = None,
    time_zone: str | None = None,
    time_marks: str | None = None,
    step_minutes: int | None = None,
    fill_gaps_h: float = 0.0,
    convert_units: bool | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Reads series into a DataFrame with a column for each name, over the whole days they share.

    Its index is the start of each step on standard time, with that time's UTC offset if the zone is
    known. `case_from_frames` takes it as it is, and its `to_csv` writes a case folder's file. If a
    file leaves something open, the error names the argument that settles it.

    Args:
        source: A CSV file, which may be in .gz or .zip; a workbook; a DataFrame; or a list of these
            with the same columns. Every file of a .zip, and every worksheet, is read. They may
            overlap where their values agree.
        time: The column of times, or those of the date, the hour and any part of the hour. By
            default they are found by their headers.
        names: The column that names each row's series. Several are joined with spaces. By default
            it is the column that tells apart the rows of one time, if there is one.
        values: The column or columns to read. With `names`, a list gives columns by value and then
            by name. By default every column of numbers is read, except a total of the others.
        where: By column, the value or values that a row must have to be read. By default all rows.
        time_zone: The market's zone, such as "America/Chicago". Times without an offset are on its
            clocks. By default such times are taken as they are written.
        time_marks: Whether a time marks the "start" or the "end" of its step, where the file does
            not say. By default it marks the start.
        step_minutes: 5, 15, 30 or 60. Each step then gets the mean over time of the rows in it. By
            default the file's shortest step.
        fill_gaps_h: The longest gap, in hours, to fill with a straight line. Default 0.
        convert_units: For a column in kW, GW, kWh, GWh or MWh: true converts it to MW, and false
            takes its values as they stand. By default it is refused, except for hourly MWh.
        date_order: "day-first" or "month-first", for dates such as 03/04/2024. By default it is
            inferred, and an ambiguous file is refused.
        decimal_mark: "." or ",", for numbers such as 1,234. By default it is inferred likewise.
        encoding: The code page of a file that is not Unicode. Default "cp1252".
    """
    if step_minutes not in (None, *STEPS_MINUTES):
        raise InputError(f"step_minutes must be one of {STEPS_MINUTES}, not {step_minutes!r}")
    reader = download_reader(
        time_zone=time_zone,
        time_marks=time_marks,
        fill_gaps_h=fill_gaps_h,
        convert_units=convert_units,
        date_order=date_order,
        decimal_mark=decimal_mark,
        encoding=encoding,
    )
    download = open_download(source, reader.settings, time, names, _listed(values), where)
    table, columns, clock = download.stamps.table, download.columns, reader.clock
    if not columns and download.names:
        columns = [table.value_column(download.free, "give `values`")]
    elif not (columns := columns or table.value_columns(download.free)):
        raise table.error("has no column of numbers")
    step_minutes = step_minutes and int(step_minutes)
    found = reader.read(download.stamps, download.names, download.codes, columns, step_minutes)
    # A total stays if it was asked for, as a column or among the names.
    picked = {text for wanted in (where or {}).values() for text in _listed(wanted)}
    if not (picked.intersection(download.names) if download.names else values):
        found = _without_totals(found, is_long=bool(download.names))
    span_s, step_s = shared_span(found, clock), min(series.step_s for series in found)
    mw = [np.repeat(reader.within(x, span_s).values, x.step_s // step_s) for x in found]
    reader.report()
    # Under this name, no later setting can take the times for ends.
    index = pd.DatetimeIndex(np.arange(*span_s, step_s).astype("M8[s]"), name="interval_start")
    if clock.standard_offset_s is not None:
        index = index.tz_localize(dt.timezone(dt.timedelta(seconds=clock.standard_offset_s)))
    headers = [table.header[series.column] for series in found]
    if reader.settings.convert_units:
        headers = [x.replace(unit[0], "MW") if (unit := has_unit(x)) else x for x in headers]
    labels: Any = [series.name for series in found] if download.names else headers
    if download.names and not isinstance(values, str | None):
        labels = pd.MultiIndex.from_arrays([headers, labels])
    return pd.DataFrame(np.column_stack(mw), index, labels)


def download_reader(**keywords: Any) -> SeriesReader:
    """A reader with these settings, which may not include those that are fields of a case."""
    problems: list[str] = []
    settings, case_fields = keyword_settings(keywords, problems)
    problems += [unknown_name("setting", key, READING_KEYS) for key in case_fields]
    raise_problems(problems)
    return SeriesReader(settings, "give `{}`")


@dataclass(frozen=True)
class Download:
    """The rows that were asked for, with their times and names found."""

    stamps: Stamps
    # None if each column is a series. `codes` says which name each row has.
    names: list[str] | None
    codes: Ints
    # The columns that were asked for, and those that are neither times nor names.
    columns: list[int]
    free: list[int]


def open_download(
    source: Source,
    settings: Settings,
    time: Labels,
    names: Labels,
    values: Sequence[str],
    where: Mapping[str, object] | None,
    frame_name: str = "the DataFrame",
) -> Download:
    """Opens the files, picks their rows and finds their columns, as `read_series` is told to."""
    if len(_listed(time)) > 3:
        raise InputError("time takes at most the columns of a date, an hour and a part of the hour")
    given = [source] if isinstance(source, str | Path | pd.DataFrame) else source
    if not isinstance(given, Sequence) or not given:
        raise InputError(f"the source is a path, a DataFrame or a list of them, not {source!r}")
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict, as in {{'Zone': 'West'}}, not {where!r}")
    keys = _listed(time)[:1] or [TIME_COLUMN]
    heading = Heading(keys, MAX_SERIES_BYTES, keys[0], is_strict=False)
    read = [read_tables(each, heading, settings.encoding, frame_name) for each in given]
    table = stacked([table for tables in read for table in tables])
    table = table if time is not None or values else unpivoted(table)
    for label, wanted in (where or {}).items():
        table = _rows_with(table, _columns_called(table, [label])[0], wanted)
    timing, naming, columns = (_columns_called(table, labels) for labels in (time, names, values))
    stamps = find_stamps(table, "give `time`", [*naming, *columns], timing)
    free = sorted(set(range(len(table.header))) - {*stamps.used, *naming, *columns})
    if names is None:
        naming = _column_of_names(stamps, free)
        free = [at for at in free if at not in naming]
    if not naming:
        return Download(stamps, None, np.zeros(len(table.rows), dtype=np.int64), columns, free)
    texts = table.joined(naming)
    table.refuse(naming[0], np.asarray(pc.equal(texts, "")), lambda _: "is blank")
    # Some systems save an accent apart from its letter.
    spellings, codes = cells.encoded(texts)
    labels, same = cells.encoded(pa.array([unicodedata.normalize("NFC", x) for x in spellings]))
    return Download(stamps, labels, same[codes], columns, free)


def _listed(labels: object) -> list[str]:
    if isinstance(labels, Iterable) and not isinstance(labels, str):
        return [cells.cell_text(label) for label in labels]
    return [] if labels is None else [cells.cell_text(labels)]


def _rows_with(table: Table, column: int, wanted: object) -> Table:
    held, texts = pc.unique(table.columns[column]).to_pylist(), _listed(wanted) or [""]
    for text in texts:
        if text not in held:
            raise InputError(f"{table.at_column(column)}: {unknown_name('value', text, held)}")
    return table.take(np.flatnonzero(pc.is_in(table.columns[column], pa.array(texts))))


def _columns_called(table: Table, labels: object) -> list[int]:
    """Where each of these columns is. Its case and spacing matter only to tell two apart."""
    columns = []
    for label in _listed(labels):
        found = [at for at, own in enumerate(table.header) if own == label]
        found = found or [at for at, x in enumerate(table.labels) if x == cells.normalise(label)]
        if len(found) != 1:
            twice = f"column {label} is given twice"
            raise table.error(twice if found else unknown_name("column", label, table.header))
        columns += found
    return columns


def _column_of_names(stamps: Stamps, free: Sequence[int]) -> list[int]:
    """The column that tells apart the rows of one time, or else one headed as names, or none."""
    table, remedy = stamps.table, "give `names` or `where`"
    if not (texts := [at for at in free if not cells.holds_numbers(table.columns[at])]):
        return []
    called = [at for at in texts if "name" in table.header[at].casefold()]
    times = cells.encoded(stamps.texts)[1] * 2 * 3600 + stamps.added_s

    def count(*columns: int) -> int:
        """How many rows differ in their time or in these columns."""
        return len(distinct(times * len(times) + cells.encoded(table.joined(columns))[1]))

    # Rows repeat where downloads overlap, so even all the columns may not tell them apart.
    most = count(*texts)
    if len(distinct(times)) > 0.75 * most:
        return called if len(called) == 1 else []
    counts = {at: count(at) if len(texts) > 1 else most for at in texts}
    best = [at for at in texts if counts[at] == max(*counts.values(), 0.9 * most)]
    if not (best := [at for at in best if at in called] or best or called[:1]):
        raise table.error(f"no one column tells apart the rows of a time; {remedy}")
    return table.first_copy(best, "the names", remedy)


def _without_totals(found: list[Series], *, is_long: bool) -> list[Series]:
    """Leaves out a series that is called a total, or that is the sum of the others at all times."""
    totals = {x.name for x in found if cells.TOTAL.fullmatch(x.name)}
    parts = [x for x in found if x.name not in totals]
    alike = len({(x.start_s, x.step_s, x.end_s) for x in parts}) == 1
    if len(parts) > 2 and alike and not is_price(parts[0].table.header[parts[0].column]):
        largest = max(parts, key=lambda x: float(np.nansum(x.values)))
        rest = sum(x.values for x in parts if x is not largest)
        known = np.isfinite(rest + largest.values) & (largest.values > 0)
        shares = (x.values[known] / largest.values[known] for x in parts)
        # Loads that are fixed shares of one profile, such as 25%, 25% and 50%, add up by chance.
        is_telling = known.sum() > 5 and any(np.ptp(share) > 0.005 for share in shares)
        adds_up = np.allclose(largest.values[known], np.asarray(rest)[known], 1e-3, 0)
        if adds_up and is_telling and not is_price(largest.name):
            totals.add(largest.name)
    if not parts or not totals:
        return found
    remedy = f"give `{'where' if is_long else 'values'}` to read it"
    found[0].table.warn(f"{cells.quoted(sorted(totals))} is a total, and is left out; {remedy}")
    return [x for x in found if x.name not in totals]


def read_tables(source: object, heading: Heading, encoding: str, frame_name: str) -> list[Table]:
    """The tables in a file or a DataFrame. Messages call the latter `frame_name`."""
    if isinstance(source, pd.DataFrame):
        return [sources.read_frame(source, frame_name, heading)]
    if not isinstance(source, str | Path):
        raise InputError(f"a source is a path or a DataFrame, not {source!r}")
    if (path := Path(source)).suffix.lower() not in sources.WORKBOOK_SUFFIXES:
        texts = ((decode(data, name, encoding), name) for name, data in _unpacked(path))
        return [sources.read_csv(text, name, heading) for text, name in texts]
    book, tables, others = sources.Workbook(path), [], []
    for name in book.sheets:
        try:
            tables.append(replace(book.read(name, heading), source=f"{path.name}, sheet {name}"))
        except sources.NoHeaderError as error:
            others.append(str(error))
    if not tables:
        raise InputError(f"{path.name}: {list_problems(others or ['has no sheet of data'])}")
    tell(f"{path.name}: some sheets are not read", others)
    return tables


def _unpacked(path: Path) -> list[tuple[str, bytes]]:
    """The name and the bytes of a CSV file, or of each one in an archive."""
    data, suffix = read_bytes(path, MAX_SERIES_BYTES), path.suffix.lower()
    try:
        if suffix == ".gz":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_SERIES_BYTES + 1)
            check_count(path, len(data), MAX_SERIES_BYTES, "bytes when unpacked")
        if suffix != ".zip":
            return [(path.name, data)]
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sources.unpacked_bytes(archive)
            check_count(path, size, MAX_SERIES_BYTES, "bytes when unpacked")
            names = sorted(x for x in archive.namelist() if x.lower().endswith(".csv"))
            # macOS packs a hidden file beside each one.
            files = [(x, archive.read(x)) for x in names if not Path(x).name.startswith(".")]
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked ({error})") from None
    if not files:
        raise InputError(f"{path}: holds no CSV file")
    return [(f"{path.name}/{name}", data) for name, data in files]
