"""Writes a case as a folder or a workbook that reads back as an equal case."""

import csv
import datetime as dt
import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, repeat
from math import inf, isfinite, isnan
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import tomli_w

from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_real
from gateclosure.cases.native import layout
from gateclosure.cases.native.reading import visible_files
from gateclosure.cases.profile import Floats, Vintages
from gateclosure.cases.resources import Pairs
from gateclosure.cases.revisions import Revisions, revisions_text
from gateclosure.cases.tables.cells import cell_text, write_text
from gateclosure.cases.tables.clock import seconds_at
from gateclosure.cases.tables.series import has_unit
from gateclosure.cases.tables.sources import WORKBOOK_SUFFIXES, unpacked_bytes
from gateclosure.common.errors import InputError, import_extra
from gateclosure.common.limits import MAX_CASE_FILE_BYTES, MAX_COLUMNS, MAX_TOML_BYTES, check_count
from gateclosure.common.locks import LOCK, locked

# A file's stem, its header and its rows.
_Rows: TypeAlias = tuple[str, Sequence[str], Iterable[Sequence[object]]]
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_VINTAGE_OPTIONS = ("step_minutes", "filled", "day_ahead_h")


def write_case(case: Case, folder: str | Path, *, overwrite: bool = False) -> None:
    """Writes a folder that reads back as an equal case. A failure leaves the folder as it was.

    Args:
        case: The case to write.
        folder: A new or empty folder that no other command is writing. A name that ends in .xlsx
            gives a workbook instead.
        overwrite: Whether to replace the case in a folder that is not empty. Its other files are
            kept. Default false.
    """
    path = Path(folder)
    try:
        if path.suffix.lower() in WORKBOOK_SUFFIXES:
            _write_workbook(case, path, overwrite)
        elif path.exists():
            _write_into(case, path, overwrite)
        else:
            with _scratch(path.parent) as scratch:
                # It appears whole in one move, which fails if another writer got there first.
                _write_files(case, scratch / "new").rename(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def _write_into(case: Case, folder: Path, overwrite: bool) -> None:
    had_lock = (folder / LOCK).exists()
    with locked(folder) as obstacle:
        try:
            if obstacle:
                raise InputError(obstacle)
            if not overwrite and any(path.name != LOCK for path in folder.iterdir()):
                remedy = "choose another folder, or give --overwrite (overwrite=True in Python)"
                raise InputError(f"{folder}: is not empty; {remedy}")
            with _scratch(folder) as scratch:
                _swap(_write_files(case, scratch / "new"), folder, scratch / "old")
        finally:
            # Windows does not remove an open file, and there the lock removes its own.
            with suppress(OSError):
                if not had_lock:
                    (folder / LOCK).unlink()


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """A hidden folder on the case's own file system, so that moving a file cannot half succeed."""
    parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".", dir=parent))
    try:
        yield scratch
    finally:
        # Old files that could not be moved back after a failure must not be lost.
        if not any(scratch.glob("old/*")):
            shutil.rmtree(scratch)


def _write_files(case: Case, folder: Path) -> Path:
    """Writes a case to a new folder, and returns that folder."""
    folder.mkdir()
    size = (folder / layout.SETTINGS_FILE).write_bytes(tomli_w.dumps(_settings(case)).encode())
    check_count(layout.SETTINGS_FILE, size, MAX_TOML_BYTES, "bytes")
    for stem, header, rows in _tables(case):
        path = folder / f"{stem}.csv"
        # Excel reads UTF-8 only after a byte-order mark.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows(chain([header], rows))
        if path.stat().st_size > layout.size_limit_bytes(stem.partition("-")[0]):
            raise InputError(f"{path.name} would be larger than a case folder allows")
    return folder


def _swap(new: Path, folder: Path, old: Path) -> None:
    """Puts the `new` files in place of the folder's case, whose own files wait in `old`."""
    old.mkdir()
    files = visible_files(folder)
    # case.toml leaves first and arrives last, so a killed process leaves no case that opens.
    stale = [path for path in files if path.name.casefold() == layout.SETTINGS_FILE]
    stale += [x for x in files if x.suffix.casefold() == ".csv" and layout.role_of(x.stem)]
    moves = [(path, old / path.name) for path in stale]
    moves += [(x, folder / x.name) for x in (*new.glob("*.csv"), new / layout.SETTINGS_FILE)]
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise
    shutil.rmtree(old)


def _write_workbook(case: Case, path: Path, overwrite: bool) -> None:
    openpyxl = import_extra("openpyxl", "excel")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists; choose another name, or give --overwrite")
    if case.minutes // case.step_minutes >= _EXCEL_ROWS:
        raise InputError(f"{path}: the series are too long for Excel; write a folder instead")
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: a workbook is written as .xlsx")
    settings = _settings(case).items()
    for key, value in settings:
        # openpyxl would cut the text short without a word.
        if len(cell_text(value)) > _EXCEL_CELL_CHARACTERS:
            raise InputError(f"{path}: {key} is too long for a cell; write a folder instead")
    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        # Left to itself, openpyxl keeps 16 digits and takes "=..." for a formula.
        made = openpyxl.cell.WriteOnlyCell(sheet, cell_text(value) or None)
        made.data_type = "n" if is_real(value) and isfinite(value) else "s"
        return made if made.value else None

    first: _Rows = layout.SETTINGS_SHEET, layout.SETTINGS_COLUMNS, settings
    with _scratch(path.parent) as scratch:
        try:
            for name, header, rows in (first, *_tables(case)):
                check_count(f"sheet {name}", len(header), _EXCEL_COLUMNS, "columns")
                sheet = book.create_sheet(name)
                sheet.freeze_panes = "B2"
                for at, label in enumerate(header, 1):
                    letter = openpyxl.utils.get_column_letter(at)
                    sheet.column_dimensions[letter].width = max(len(label) + 2, 17)
                for count, row in enumerate(chain([header], rows), 1):
                    check_count(f"sheet {name}", count, _EXCEL_ROWS, "rows")
                    sheet.append([cell(sheet, value) for value in row])
        finally:
            # Saving is the only way to have openpyxl remove its own temporary files.
            book.save(scratch / path.name)
        with zipfile.ZipFile(scratch / path.name) as archive:
            if unpacked_bytes(archive) > MAX_CASE_FILE_BYTES:
                raise InputError(f"{path}: would be too large to read; write a folder instead")
        (scratch / path.name).replace(path)


def _settings(case: Case) -> dict[str, object]:
    settings: dict[str, object] = {"format_version": layout.FORMAT_VERSION}
    for key, kind in layout.CASE_KEYS.items():
        if isinstance(value := getattr(case, key), Revisions):
            settings[key] = revisions_text(value)
        elif kind != Pairs:
            settings[key] = float(value) if kind is float else value
        # An empty list of steps must be written if the default has steps.
        elif value or getattr(Case, key):
            settings[key] = str([list(step) for step in value])
    # A name such as "Wind (MWh)" must not pass for the unit of its series.
    if any(has_unit(getattr(case, table)[index].name) for table, index, *_ in case.profiles()):
        settings["convert_units"] = False
    return settings


def _tables(case: Case) -> Iterator[_Rows]:
    # An empty table is written too: its header shows what can be added.
    for table, columns in layout.COLUMNS.items():
        rows = [[_cell(getattr(row, field)) for field in columns] for row in getattr(case, table)]
        yield table, columns, rows
    for role, (table, field, labels) in layout.DETAILS.items():
        values = {row.name: getattr(row, field) for row in getattr(case, table)}
        if rows := [[*map(_cell, (name, *x))] for name in values for x in _pairs(values[name])]:
            yield role, ("name", *labels), rows
    yield from _series(case)
    yield from _vintages(case)


def _pairs(value: object) -> list[tuple[Any, float]]:
    """The parts of a value that has a file of its own, such as a cost curve or a load's shares."""
    if isinstance(value, Mapping):
        return list(value.items())
    return [part for part in value if isinstance(part, tuple)] if isinstance(value, tuple) else []


def _cell(value: Any) -> float | str:
    if isinstance(value, Vintages):
        return "" if len(value.mw) else layout.NO_REVISIONS
    # A spreadsheet takes -inf for a formula.
    if isinstance(value, str) or value == -inf:
        return write_text(str(value))
    if is_real(value):
        return int(value) if float(value).is_integer() and abs(value) < 1e15 else float(value)
    return "" if _pairs(value) else cell_text(value)


def _stamps(case: Case, hours: Floats) -> list[str]:
    times = (seconds_at(case.start) + np.round(3600 * hours).astype(np.int64)).astype("M8[s]")
    return [text.replace("T", " ") for text in np.datetime_as_string(times, "m").tolist()]


def _series(case: Case) -> Iterator[_Rows]:
    # By field, then by step, then by name.
    groups: dict[str, dict[int, dict[str, Floats]]] = defaultdict(lambda: defaultdict(dict))
    for table, index, field, profile in case.profiles():
        groups[field][profile.step_minutes][getattr(case, table)[index].name] = profile.mw
    for field, by_step in groups.items():
        for step_minutes, mw in by_step.items():
            stem = field if len(by_step) == 1 else f"{field}-{step_minutes}min"
            times = _stamps(case, np.arange(0, case.minutes, step_minutes) / 60)
            for part, first in enumerate(range(0, len(mw), MAX_COLUMNS - 1), 1):
                names = list(mw)[first : first + MAX_COLUMNS - 1]
                timed = zip(times, np.column_stack([mw[name] for name in names]), strict=True)
                rows = ([time, *values.tolist()] for time, values in timed)
                header = [layout.TIME_COLUMN, *map(write_text, names)]
                yield stem if part == 1 else f"{stem}-{part}", header, rows


def _vintages(case: Case) -> Iterator[_Rows]:
    owners = [row for table in layout.VINTAGE_TABLES for row in getattr(case, table)]
    if not (given := {x.name: x.vintages for x in owners if x.vintages and len(x.vintages.mw)}):
        return
    stamped = all(_fits_stamps(case, vintages.issued_h) for vintages in given.values())
    levels = sorted({level for vintages in given.values() for level in vintages.quantiles_mw})

    def rows(name: str) -> Iterator[Sequence[object]]:
        vintages = given[name]
        issued_h, lacking = vintages.issued_h, np.full(len(vintages.mw), np.nan)
        quantiles = (vintages.quantiles_mw.get(level, lacking).tolist() for level in levels)
        return zip(
            repeat(write_text(name)),
            _stamps(case, issued_h) if stamped else issued_h.tolist(),
            _stamps(case, vintages.valid_h),
            vintages.mw.tolist(),
            *(["" if isnan(mw) else mw for mw in values] for values in quantiles),
            *(repeat(_cell(getattr(vintages, option))) for option in _VINTAGE_OPTIONS),
        )

    header = ["name", "issued" if stamped else "issued_h", "valid", "mw"]
    header += [f"q{100 * level:.7f}".rstrip("0").rstrip(".") for level in levels]
    yield "vintages", [*header, *_VINTAGE_OPTIONS], (row for x in given for row in rows(x))


def _fits_stamps(case: Case, hours: Floats) -> bool:
    """Whether times to the minute would be read back as exactly these hours."""
    earliest_h, latest_h = (24 * (day - case.start).days for day in (dt.date.min, dt.date.max))
    if hours.min() < earliest_h or hours.max() > latest_h:
        return False
    return np.array_equal(60 * np.round(60 * hours) / 3600, hours)
