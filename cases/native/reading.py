"""Reads a case from a folder, a workbook or DataFrames. docs/reference/cases.md has the format."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.native import layout, series
from gateclosure.cases.native.draft import Draft, find_columns, read_detail, read_rows, typed_number
from gateclosure.cases.tables.cells import normalise
from gateclosure.cases.tables.sources import Heading, Workbook, is_notes, read_csv, read_frame
from gateclosure.cases.tables.table import Settings, Table
from gateclosure.common.errors import InputError, tell, unknown_name
from gateclosure.common.files import parse_toml, read_text
from gateclosure.common.limits import MAX_ROWS, MAX_TOML_BYTES


def read_case_folder(folder: str | Path) -> Case:
    """Reads a case folder, or raises one InputError that lists every problem found."""
    folder, problems = Path(folder), list[str]()
    paths = visible_files(folder)
    found = [path for path in paths if path.name.casefold() == layout.SETTINGS_FILE]
    if len(found) != 1:
        wanted = f"one file called {layout.SETTINGS_FILE}, with the line format_version = 1"
        raise InputError(f"{folder}: a case folder needs {wanted}")
    values = parse_toml(read_text(found[0], MAX_TOML_BYTES), layout.SETTINGS_FILE)
    settings, case_fields = layout.parse_settings(values, layout.SETTINGS_FILE, problems)
    stems = {path.name: path.stem for path in paths if path.suffix.casefold() == ".csv"}
    roles = _roles(stems, "file", "{}.csv", problems)
    for path in paths:
        meant = layout.role_of(path.name.partition(".")[0])
        is_lost = meant not in roles.values() or path.suffix.casefold() == ".tsv"
        if meant and path.name not in stems and is_lost:
            problems.append(f"{path.name}: is not read; save it as {meant}.csv")

    def read(name: str, heading: Heading) -> Table:
        text = read_text(folder / name, layout.size_limit_bytes(roles[name]), settings.encoding)
        return read_csv(text, name, heading)

    draft = Draft(settings, {"name": folder.resolve().name} | case_fields, "{}.csv", problems)
    return _assemble(draft, roles, read)


def read_workbook(path: Path) -> Case:
    """Reads a workbook that has a sheet for each file of a case folder."""
    book, problems = Workbook(path), list[str]()
    found = [name for name in book.sheets if normalise(name) == layout.SETTINGS_SHEET]
    if len(found) != 1:
        raise InputError(
            f"{path}: needs one sheet called {layout.SETTINGS_SHEET}, with columns setting and "
            "value; `gateclosure export herrero example.xlsx` writes an example"
        )
    table = book.read(found[0], Heading(layout.SETTINGS_COLUMNS[:1], MAX_ROWS))
    values = _sheet_settings(table, problems)
    settings, case_fields = layout.parse_settings(values, table.source, problems)
    roles = _roles({x: x for x in book.sheets if x not in found}, "sheet", "{}", problems)
    draft = Draft(settings, {"name": path.stem} | case_fields, "sheet {}", problems)
    return _assemble(draft, roles, book.read)


def case_from_frames(tables: Mapping[str, pd.DataFrame], **settings: Any) -> Case:
    """Builds a case from DataFrames that are laid out as the files of a case folder are.

    Error messages count rows from 0.

    Args:
        tables: The DataFrames, by file name without ".csv". A table's names, or a series' times,
            may be its index.
        **settings: The settings of case.toml, with their defaults.
    """
    if not isinstance(tables, Mapping):
        raise InputError("give the tables as a dict, as in {'loads': frame}")
    frames = {str(name): frame for name, frame in tables.items()}
    roles = {name: role for name in frames if (role := layout.role_of(name))}
    problems = [unknown_name("table", name, layout.ROLES) for name in frames if name not in roles]
    draft = Draft(*layout.keyword_settings(settings, problems), "table {}", problems)
    return _assemble(draft, roles, lambda x, heading: read_frame(frames[x], f"table {x}", heading))


def visible_files(folder: Path) -> list[Path]:
    """A folder's files, without the lock and index files that other programs leave behind."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read as a folder ({error.strerror})") from None
    return [path for path in paths if not path.name.startswith((".", "~$"))]


def _roles(stems: Mapping[str, str], kind: str, form: str, problems: list[str]) -> dict[str, str]:
    """What each file or sheet holds. Others are the user's own, unless they may be typos."""
    roles, own = {}, []
    for name, stem in stems.items():
        if role := layout.role_of(stem):
            roles[name] = role
        elif is_notes(stem):
            continue
        elif meant := layout.near_miss(stem, layout.ROLES, by_words=True):
            problems.append(layout.typo(kind, name, form.format(meant)))
        else:
            own.append(name)
    tell(f"these {kind}s are not tables of a case, and are not read", own)
    return roles


def _sheet_settings(table: Table, problems: list[str]) -> dict[str, Any]:
    """The values that case.toml would hold, from the rows of a workbook's sheet of settings."""
    if len(columns := find_columns(table, layout.SETTINGS_COLUMNS, problems)) < 2:
        raise table.error("needs one column called setting and one called value")
    keys, column = (columns[label] for label in layout.SETTINGS_COLUMNS)
    rows: dict[str, int] = {}
    for at in range(len(table.rows)):
        if rows.setdefault(key := normalise(table.text(at, keys)), at) != at:
            problems.append(f"{table.at(at, keys)}: {key} is given twice")
    values: dict[str, Any] = {key: x for key, at in rows.items() if (x := table.text(at, column))}
    kinds = layout.CASE_KEYS | layout.READING_KEYS | {"format_version": int}
    mark = values.get("decimal_mark")
    settings = Settings(source=table.source, decimal_mark=mark if mark in (".", ",") else None)
    for key in [key for key in values if kinds.get(key) in layout.NUMBERS]:
        cell = table.take(np.array([rows[key]]))
        value = cell.checked_numbers([column], settings, problems)[column].item()
        values[key] = typed_number(value, kinds[key])
        if isnan(value):
            del values[key]
    if "start" in values:
        values["start"] = values["start"].removesuffix(" 00:00:00")
    return values


def _assemble(draft: Draft, roles: dict[str, str], read: Callable[[str, Heading], Table]) -> Case:
    """Builds the case. `roles` says what each file or sheet holds, and `read` reads it by name."""
    tables: dict[str, list[Table]] = defaultdict(list)
    for name, role in roles.items():
        if tables[role] and role not in layout.SERIES:
            draft.problems.append(f"{name}: is a second {role} table")
            continue
        try:
            tables[role].append(read(name, layout.heading_of(role)))
        except InputError as error:
            draft.problems.append(str(error))
            draft.unread.add(role)
    # These tables name the entries, so they come first.
    for role in TABLES:
        for table in tables[role]:
            read_rows(draft, role, table)
    for role, detail in layout.DETAILS.items():
        for table in tables[role]:
            read_detail(draft, detail, table)
    for field in layout.SERIES:
        series.read_series_tables(draft, field, tables[field])
    vintages = [x for table in tables["vintages"] for x in series.read_vintages(draft, table)]
    series.place_series(draft)
    series.place_vintages(draft, vintages)
    return draft.finish()
