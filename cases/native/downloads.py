"""Reads series from files as operators publish them, with hints where a file needs them."""

import datetime as dt
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.native.layout import TIME_COLUMN
from gateclosure.cases.native.settings import Settings, keyword_settings
from gateclosure.cases.native.workbook import SUFFIXES, opened_workbook
from gateclosure.cases.profile import STEPS_MINUTES, Ints
from gateclosure.cases.sheets.cells import cell_text
from gateclosure.cases.sheets.frame import frame_sheet
from gateclosure.cases.sheets.mending import Mender
from gateclosure.cases.sheets.series_columns import (
    column_called,
    column_of_names,
    value_column,
    value_columns,
    without_sums,
)
from gateclosure.cases.sheets.sheet import Sheet, encoded, joined, normalise, parse_csv
from gateclosure.cases.sheets.time_columns import Stamps, find_stamps, heads_times
from gateclosure.cases.sheets.track_reading import read_tracks
from gateclosure.cases.sheets.tracks import shared_span
from gateclosure.common.errors import InputError, list_problems, unknown_name
from gateclosure.common.files import read_bytes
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
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Series as a table with a column for each name, over the whole days that they share.

    Its index is the start of each step on standard time, with that time's UTC offset if the zone is
    known. `case_from_frames` takes it as it is, and its `to_csv` writes a case folder's file. A
    hint is asked for if the file leaves it open.

    Args:
        source: A CSV file, which may be in .gz or .zip; a workbook; a DataFrame; or a list of these
            with the same columns. Every file of a .zip, and every worksheet, is read.
        time: The column of times, or those of the date, the hour and any part of the hour. By
            default the file decides.
        names: The column that names each row's series. Several are joined with spaces. By default
            the file decides.
        values: The column to read. With `names`, a list gives columns by value and then by name. By
            default the file decides.
        where: By column, the value or values that a row must have to be read. By default all rows.
        time_zone: The market's zone, such as "America/Chicago". Times without an offset are on its
            clocks. By default such times are taken as they are written.
        time_marks: Whether a time marks the "start" or the "end" of its step. By default the file
            decides.
        step_minutes: 5, 15, 30 or 60. Each step then gets the mean over time of the rows in it. By
            default the file's step.
        fill_gaps_h: The longest gap, in hours, to fill with a straight line. 0 by default.
        date_order: "day-first" or "month-first", for dates such as 03/04/2024. By default the file
            decides.
        decimal_mark: "." or ",", for numbers such as 1,234. By default the file decides.
        encoding: The code page of a file that is not Unicode. By default cp1252, with a warning.
    """
    if step_minutes not in (None, *STEPS_MINUTES):
        raise InputError(f"step_minutes must be one of {STEPS_MINUTES}, not {step_minutes!r}")
    settings = settings_from(
        time_zone=time_zone,
        time_marks=time_marks,
        fill_gaps_h=fill_gaps_h,
        date_order=date_order,
        decimal_mark=decimal_mark,
        encoding=encoding,
    )
    download = open_download(source, settings, time, names, _listed(values), where)
    sheet, columns, clock = download.stamps.sheet, download.columns, settings.new_clock()
    if not columns and download.names:
        columns = [value_column(sheet, download.free, "give `values`")]
    elif not (columns := columns or value_columns(sheet, download.free)):
        raise InputError(f"{sheet.source}: has no column of numbers")
    tracks = read_tracks(
        *(download.stamps, download.names, download.codes, columns, clock, settings.decimal_mark),
        *(step_minutes and int(step_minutes), "give `{}`"),
    )
    span_s, mender = shared_span(tracks, clock), Mender(clock, settings.fill_gaps_h, clip=False)
    step_s = min(track.step_s for track in tracks)
    mw = [np.repeat(mender.within(x, span_s).values, x.step_s // step_s) for x in tracks]
    mender.report()
    # Under this name, no later setting can take the times for ends.
    index = pd.DatetimeIndex(np.arange(*span_s, step_s).astype("M8[s]"), name="interval_start")
    if clock.standard_offset_s is not None:
        index = index.tz_localize(dt.timezone(dt.timedelta(seconds=clock.standard_offset_s)))
    labels: Any = [track.name for track in tracks]
    if download.names and not isinstance(values, str | None):
        labels = pd.MultiIndex.from_arrays([[sheet.header[x.column] for x in tracks], labels])
    return pd.DataFrame(np.column_stack(mw), index, labels)


def settings_from(**keywords: Any) -> Settings:
    problems: list[str] = []
    given = {key: value for key, value in keywords.items() if value is not None}
    settings = keyword_settings(given, problems)
    if problems:
        raise InputError(list_problems(problems))
    return settings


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
) -> Download:
    if len(_listed(time)) > 3:
        raise InputError("time takes at most the columns of a date, an hour and a part of the hour")
    key = next(iter(_listed(time)), TIME_COLUMN)
    sources = [source] if isinstance(source, str | Path | pd.DataFrame) else source
    if not isinstance(sources, Sequence) or not sources:
        raise InputError(f"the source is a path, a DataFrame or a list of them, not {source!r}")
    sheet = _stacked([without_sums(x) for each in sources for x in _sheets(each, key, settings)])
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict, as in {{'Zone': 'West'}}, not {where!r}")
    for label, wanted in (where or {}).items():
        sheet = _rows_with(sheet, column_called(sheet, label), wanted)
    timing, naming, columns = (
        [column_called(sheet, label) for label in _listed(labels)]
        for labels in (time, names, values)
    )
    stamps = find_stamps(sheet, "give `time`", [*naming, *columns], timing)
    free = [at for at in range(len(sheet.header)) if at not in {*stamps.used, *naming, *columns}]
    if names is None:
        found = column_of_names(sheet, free, stamps, "give `names` or `where`")
        naming, free = [] if found is None else [found], [at for at in free if at != found]
    if not naming:
        return Download(stamps, None, np.zeros(len(sheet.rows), dtype=np.int64), columns, free)
    cells, codes = encoded(joined([sheet.columns[at] for at in naming]))
    if "" in cells:
        raise InputError(
            f"{sheet.at(int(np.argmax(codes == cells.index(''))), naming[0])}: is blank"
        )
    return Download(stamps, cells, codes, columns, free)


def _listed(labels: object) -> list[str]:
    if labels is None:
        return []
    is_many = hasattr(labels, "__iter__") and not isinstance(labels, str)
    return [cell_text(label) for label in (labels if is_many else [labels])]  # type: ignore[attr-defined]


def _rows_with(sheet: Sheet, column: int, wanted: object) -> Sheet:
    held, texts = pc.unique(sheet.columns[column]).to_pylist(), _listed(wanted)
    for text in texts or [""]:
        if text not in held:
            raise InputError(f"{sheet.at_column(column)}: {unknown_name('value', text, held)}")
    return sheet.take(np.flatnonzero(pc.is_in(sheet.columns[column], pa.array(texts or [""]))))


def _sheets(source: object, key: str, settings: Settings) -> Iterator[Sheet]:
    if isinstance(source, pd.DataFrame):
        yield frame_sheet(source, "the DataFrame", normalise(key), MAX_SERIES_BYTES, heads_times)
        return
    if not isinstance(source, str | Path):
        raise InputError(f"a source is a path or a DataFrame, not {source!r}")
    if (path := Path(source)).suffix.lower() in SUFFIXES:
        with opened_workbook(path) as (names, read):
            for name in names:
                sheet = read(name, key, MAX_SERIES_BYTES, heads_times)
                yield replace(sheet, source=f"{path.name}, {sheet.source}")
        return
    for name, data in _unpacked(path):
        text = settings.decode(data, name)
        yield parse_csv(text, name, [key], MAX_SERIES_BYTES, strict=False, stands_in=heads_times)


def _unpacked(path: Path) -> list[tuple[str, bytes]]:
    data, suffix = read_bytes(path, MAX_SERIES_BYTES), path.suffix.lower()
    try:
        if suffix == ".gz":
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_SERIES_BYTES + 1)
            check_count(path, len(data), MAX_SERIES_BYTES, "bytes when unpacked")
        if suffix != ".zip":
            return [(path.name, data)]
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
            check_count(path, size, MAX_SERIES_BYTES, "bytes when unpacked")
            names = sorted(x for x in archive.namelist() if x.lower().endswith(".csv"))
            # macOS packs a hidden file beside each one.
            files = [(x, archive.read(x)) for x in names if not Path(x).name.startswith(".")]
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be unpacked ({error})") from None
    if not files:
        raise InputError(f"{path}: holds no CSV file")
    return [(f"{path.name}/{name}", data) for name, data in files]


def _stacked(sheets: list[Sheet]) -> Sheet:
    first, *others = sheets
    if not others:
        return first
    for sheet in others:
        if list(map(normalise, sheet.header)) != list(map(normalise, first.header)):
            raise InputError(f"{sheet.source}: has other columns than {first.source}")

    def stored(sheet: Sheet, at: int) -> Any:
        return sheet.stored_numbers[at] if sheet.stored_numbers else np.zeros(len(sheet.rows), bool)

    columns = range(len(first.header))
    return Sheet(
        f"{first.source} and {len(others)} more",
        first.header,
        [pa.concat_arrays([_whole(x.columns[at]) for x in sheets]) for at in columns],
        np.concatenate([sheet.rows for sheet in sheets]),
        suggests_point=all(sheet.suggests_point for sheet in sheets),
        stored_numbers=[np.concatenate([stored(x, at) for x in sheets]) for at in columns],
        sources=np.repeat(
            np.array([x.source for x in sheets], object), [len(x.rows) for x in sheets]
        ),
    )


def _whole(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
