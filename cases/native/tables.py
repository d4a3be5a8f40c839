"""Reads the tables with a row per unit, bus, line or reserve, and their detail tables."""

import warnings
from collections import defaultdict
from math import isnan, nan
from typing import Any

import numpy as np

from gateclosure.cases.native.draft import Draft, Entry, Origin
from gateclosure.cases.native.layout import (
    COLUMNS,
    DETAILS,
    KINDS,
    NO_REVISIONS,
    REQUIRED,
    Detail,
    Kind,
)
from gateclosure.cases.profile import Flags, Floats, Vintages
from gateclosure.cases.sheets.sheet import Sheet
from gateclosure.cases.sheets.text import TOTALS, read_flag, read_list, read_name
from gateclosure.common.errors import DataWarning, InputError

# Stand-ins that let validation go on to the other fields.
_STAND_INS = {Kind.NUMBER: nan, Kind.TEXT: "", Kind.SERIES: None}
# The tables in which a row of sums would be valid, and the column that such a row would fill.
_SIZES = {
    "thermal_units": "max_mw",
    "renewables": "capacity_mw",
    "storage": "discharge_mw",
    "reserves": "load_share",
}


def read_table(draft: Draft, table: str, sheet: Sheet) -> None:
    kinds = KINDS[table]
    columns = sheet.find_columns(COLUMNS[table], draft.problems)
    numbers = draft.numbers(sheet, (at for f, at in columns.items() if kinds[f] is Kind.NUMBER))
    entries = _entries(draft, table, sheet, columns, numbers)
    # In these tables a row of sums would be valid, and double the fleet or the requirement.
    if table in ("thermal_units", "storage", "reserves") and "name" in columns:
        _refuse_totals(draft, entries, sheet.columns[columns["name"]].to_pylist())
    if table in _SIZES and _SIZES[table] in columns:
        _doubt_sums(entries, [numbers[at] for at in (columns[_SIZES[table]], *numbers)])
    elsewhere = [detail.field for detail in DETAILS.values() if detail.table == table]
    needed = [f for f in REQUIRED[table] if f in COLUMNS[table] and f not in elsewhere]
    draft.require(sheet, columns, needed)
    for entry in entries:
        for field in set(needed) - entry.values.keys():
            entry.values[field] = _STAND_INS[kinds[field]]
            entry.reported.add(field)
    draft.entries[table] = entries


def _entries(
    draft: Draft, table: str, sheet: Sheet, columns: dict[str, int], numbers: dict[int, Floats]
) -> list[Entry]:
    """An entry for each row, with the value of each cell that is not blank."""
    entries = [Entry(f"{sheet.source}, row {row}") for row in sheet.rows]
    for field, column in columns.items():
        for position, cell in enumerate(sheet.columns[column].to_pylist()):
            entry = entries[position]
            if not cell:
                continue
            if column in numbers:
                entry.values[field] = float(numbers[column][position])
                if isnan(entry.values[field]):
                    entry.reported.add(field)
                continue
            try:
                entry.values[field] = _value(cell, field, KINDS[table][field])
            except InputError as error:
                draft.problems.append(f"{sheet.at(position, column)}: {error}")
    return entries


def _refuse_totals(draft: Draft, entries: list[Entry], names: list[str]) -> None:
    draft.problems += [
        f"{entry.place}: looks like a row of totals; remove it, or write the name as '{name}"
        for entry, name in zip(entries, names, strict=True)
        if name.casefold() in TOTALS
    ]


def _doubt_sums(entries: list[Entry], figures: list[Floats]) -> None:
    for at in _rows_of_sums(np.column_stack(figures)):
        name = entries[at].values.get("name", "")
        if name and name.casefold() not in TOTALS:
            message = f"{entries[at].place}: {name!r} is read as one more, but its figures add "
            message += "up those of other rows; remove it if it is a row of sums"
            warnings.warn(message, DataWarning, stacklevel=2)


def _rows_of_sums(figures: Floats) -> list[int]:
    """Totals and subtotals, by their figures. The first column is each row's size."""
    figures = np.where(np.isfinite(figures), figures, 0.0)
    found: list[int] = []
    block, count = np.zeros(figures.shape[1]), 0
    for at, row in enumerate(figures):
        # One size may be the sum of two others by chance, so a subtotal must add up throughout.
        if (
            count > 1
            and row[0]
            and np.count_nonzero(row) > 2
            and _adds_up(row, block)[row != 0].all()
        ):
            found.append(at)
            block, count = np.zeros_like(block), 0
        else:
            block, count = block + row, count + 1
    plain = np.delete(np.arange(len(figures)), found)
    others = figures[plain].sum(axis=0) - figures[plain]
    sums = _adds_up(figures[plain], others) & (others != 0)
    is_outermost = np.isin(plain, [0, len(figures) - 1]) & (len(plain) > 3)
    totals = sums[:, 0] & (len(plain) > 2) & (is_outermost | (sums.sum(axis=1) > 2))
    return sorted([*found, *plain[totals].tolist()])


def _adds_up(figures: Floats, sums: Floats) -> Flags:
    # A sum is often shown with fewer digits than its parts.
    return np.isclose(figures, sums, rtol=1e-3, atol=0)


def _value(cell: str, field: str, kind: Kind) -> Any:
    if kind is Kind.FLAG:
        return read_flag(cell)
    if kind is Kind.NAMES:
        return read_list(cell)
    if kind is Kind.VINTAGES:
        if cell.casefold() != NO_REVISIONS:
            raise InputError(f"must be blank or {NO_REVISIONS!r}, not {cell!r}")
        return Vintages([], [], [])
    return cell.casefold() if field == "direction" else read_name(cell)


def _rows_by_name(
    draft: Draft, sheet: Sheet, column: int, tables: tuple[str, ...], field: str
) -> list[tuple[Entry, list[int]]]:
    """The rows of a sheet that give `field` for each entry they name."""
    groups = defaultdict(list)
    for position, cell in enumerate(sheet.columns[column].to_pylist()):
        if cell:
            groups[cell].append(position)
    entries = draft.named(tables)
    found = []
    for cell, positions in groups.items():
        place = sheet.at(positions[0], column)
        if (entry := entries.get(read_name(cell))) is None:
            draft.unknown(place, read_name(cell), tables)
        elif field in entry.values:
            draft.problems.append(f"{place}: {entry.place} gives {field} too; keep one of them")
        else:
            found.append((entry, positions))
    return found


def read_detail(draft: Draft, detail: Detail, sheet: Sheet) -> None:
    labels = ("name", *detail.columns)
    columns = sheet.find_columns(labels, draft.problems)
    draft.require(sheet, columns, labels)
    if len(columns) < len(labels):
        draft.unread.add(detail.field)
        return
    key, value = (columns[label] for label in detail.columns)
    shares = detail.field == "bus"
    numbers = draft.numbers(sheet, [value] if shares else [key, value])
    for entry, rows in _rows_by_name(draft, sheet, columns["name"], (detail.table,), detail.field):
        entry.origins[detail.field] = Origin(sheet, rows)
        if any(isnan(column[at]) for column in numbers.values() for at in rows):
            entry.reported.add(detail.field)
        if not shares:
            entry.values[detail.field] = sorted(
                (numbers[key][at], numbers[value][at]) for at in rows
            )
            continue
        by_bus = entry.values[detail.field] = {}
        for at in rows:
            if (bus := read_name(sheet.text(at, key))) in by_bus:
                draft.problems.append(f"{sheet.at(at, key)}: {bus!r} is given twice for this load")
                entry.reported.add(detail.field)
            by_bus[bus] = float(numbers[value][at])


def fill_required(draft: Draft) -> None:
    """Report what neither a table nor the other files gave."""
    for table, entries in draft.entries.items():
        files = {d.field: role for role, d in DETAILS.items() if d.table == table}
        for entry in entries:
            for field in REQUIRED[table]:
                if field in entry.values:
                    continue
                entry.values[field] = _STAND_INS[KINDS[table][field]]
                if field in entry.reported or not draft.unread.isdisjoint(
                    {field, files.get(field)}
                ):
                    continue
                entry.reported.add(field)
                need = (
                    f"a value in column {field}, or rows in {draft.table(files[field])}"
                    if field in files
                    else f"a column in {draft.table(field)}"
                )
                draft.problems.append(f"{entry.place}: {entry.values['name']!r} needs {need}")
