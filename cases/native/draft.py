"""A case while it is being read, and the reader of its tables of units, buses, lines and so on."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf, isnan, nan
from typing import Any, Literal

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.native import layout
from gateclosure.cases.profile import Flags, Floats, Profile, Vintages
from gateclosure.cases.tables import cells
from gateclosure.cases.tables.series import Series, SeriesReader
from gateclosure.cases.tables.sources import is_notes
from gateclosure.cases.tables.table import Settings, Table, raise_problems, rows_of
from gateclosure.cases.validation import ValueFault
from gateclosure.common.errors import CaseError, Fault, InputError, tell, unknown_name

# By a field's type, a stand-in for a missing value that lets validation go on to the other fields.
_STAND_INS: dict[object, object] = {float: nan, str: ""}
# The tables in which a row of sums would be valid, and the column that such a row would fill.
_SIZES = {
    "thermal_units": "max_mw",
    "renewables": "capacity_mw",
    "storage": "discharge_mw",
    "reserves": "load_share",
}


@dataclass(frozen=True)
class Origin:
    """The cells in another file that make up one field, in the order of its values."""

    table: Table
    positions: Any
    # None where a value takes up several columns.
    column: int | None = None

    def place(self, fault: Fault) -> str:
        rows = self.table.rows[self.positions]
        rows = rows[[fault.position]] if isinstance(fault, ValueFault) else rows
        span = f"row {rows[0]}" if len(rows) == 1 else f"rows {rows.min()} to {rows.max()}"
        column = "" if self.column is None else f", column {self.table.header[self.column]}"
        return f"{self.table.source}, {span}{column}"


@dataclass
class Entry:
    """One row of a table."""

    place: str
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    # Fields whose problem is listed already, so that validation does not repeat it.
    reported: set[str] = field(default_factory=set)

    @property
    def capacity_mw(self) -> float:
        """No limit for a row without a capacity, or with one that is itself at fault."""
        capacity_mw: float = self.values.get("capacity_mw", inf)
        return capacity_mw if capacity_mw >= 0 else inf


class Draft:
    """The values read so far, the cell that each came from, and the problems met on the way.

    Args:
        settings: How the files are to be read.
        case_fields: The fields of the case that are not tables.
        problems: The problems so far. The draft adds its own to this list.
        table_form: How a message names one of the case's tables, as in "{}.csv".
    """

    def __init__(
        self, settings: Settings, case_fields: dict[str, Any], table_form: str, problems: list[str]
    ) -> None:
        self.settings, self.case_fields, self.problems = settings, case_fields, problems
        self.called = table_form.format
        # Roles of the files that could not be read at all.
        self.unread: set[str] = set()
        self.entries: dict[str, list[Entry]] = {role: [] for role in TABLES}
        hint = "read the file with gateclosure.read_series, and give that `{}`"
        self.reader = SeriesReader(settings, hint)
        # Each entry's series by field, until all are read and their shared days are known.
        self.series: list[tuple[Entry, str, Series]] = []

    @contextmanager
    def noting(self, entries: Iterable[Entry], field: str) -> Iterator[None]:
        """Lists an error among the problems, as the reason why the entries lack this field."""
        try:
            yield
        except InputError as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))
            for entry in entries:
                entry.reported.add(field)

    def numbers(self, table: Table, columns: list[int]) -> dict[int, Floats]:
        return table.checked_numbers(columns, self.settings, self.problems)

    def require(self, table: Table, columns: dict[str, int], needed: Iterable[str]) -> None:
        """Adds a problem for each of these columns that is missing or has a blank cell."""
        for label in needed:
            if label in columns:
                blank = table.blank(columns[label])
                self.problems += table.problems(columns[label], blank, lambda _: "is blank")
            else:
                self.problems.append(f"{table.source}: needs a column called {label}")

    def named(self, tables: Sequence[str]) -> dict[str, Entry]:
        """The entries of these tables, by name."""
        entries = [entry for table in tables for entry in self.entries[table]]
        return {entry.values["name"]: entry for entry in reversed(entries)}

    def unknown(self, place: str, name: str, tables: Sequence[str]) -> None:
        """Adds the problem that a name is in none of these tables, if they could all be read."""
        if self.unread.isdisjoint(tables):
            message = unknown_name("name", name, self.named(tables))
            self.problems.append(f"{place}: not in {' or '.join(tables)}: {message}")

    def finish(self) -> Case:
        """The case, or one error that lists the problems of reading and of validation."""
        tables: dict[str, Any] = {
            role: [self._row(role, entry) for entry in entries]
            for role, entries in self.entries.items()
            if entries
        }
        # Validating without a whole file would bury its problem under the consequences.
        if not self.unread:
            try:
                case = Case(**self.case_fields, **tables)
            except CaseError as error:
                self.problems += filter(None, map(self._describe, error.faults))
        raise_problems(self.problems)
        self.reader.report()
        return case

    def _row(self, role: str, entry: Entry) -> Any:
        """An entry's object. A field that it needs and lacks is a problem, and gets a stand-in."""
        for name in (name for name in layout.REQUIRED[role] if name not in entry.values):
            file, need = layout.DETAIL_FILES.get((role, name)), f"a column in {self.called(name)}"
            if file:
                need = f"a value in column {name}, or rows in {self.called(file)}"
            if name not in entry.reported and self.unread.isdisjoint({name, file}):
                self.problems.append(f"{entry.place}: {entry.values['name']!r} needs {need}")
            entry.values[name] = _STAND_INS.get(layout.KINDS[role][name])
            entry.reported.add(name)
        return TABLES[role](**entry.values)

    def _describe(self, fault: Fault) -> str | None:
        """A fault at the cell that it came from, or None if its cause is listed already."""
        if fault.field in TABLES:
            return f"{self.called(fault.field)}: {fault.message}"
        if fault.table == "case":
            return f"{self.settings.source}, {fault.field}: {fault.message}"
        entry = self.entries[fault.table][fault.index]
        if fault.field in entry.reported:
            return None
        if fault.field in entry.origins:
            place = entry.origins[fault.field].place(fault)
        elif layout.KINDS[fault.table][fault.field] is Profile:
            place = f"{entry.place}, its column in {self.called(fault.field)}"
        else:
            place = f"{entry.place}, column {fault.field}"
        return f"{place} ({fault.name!r}): {fault.message}"


def find_columns(
    table: Table, known: Collection[str], problems: list[str], role: str = ""
) -> dict[str, int]:
    """Where each known column is. Others are the user's own, unless they may be typos of ours.

    `role` says which of the case's tables this is, if it is one.
    """
    found, own, kinds = {}, [], layout.KINDS.get(role, {})
    for at, label in enumerate(table.labels):
        if label in found:
            problems.append(f"{table.source}: column {label} is given twice")
        elif label in known:
            found[label] = at
        elif label in kinds:
            problems.append(f"{table.source}: {label} is not a column, but a file of its own")
        elif not is_notes(label):
            # A column of words, such as a status or a fuel, cannot be one of our figures.
            is_figure = cells.holds_figures(table.columns[at])
            meant = layout.near_miss(table.header[at], known, table.labels, by_words=is_figure)
            if meant and (is_figure or kinds.get(meant) is not float):
                problems.append(f"{table.source}: {layout.typo('column', table.header[at], meant)}")
            else:
                own.append(at)
    if own:
        table.warn(f"not read: {table.listed(own)}")
    return found


def read_rows(draft: Draft, role: str, table: Table) -> None:
    """Adds an entry for each row of a table, with the value of each cell that is not blank."""
    kinds, known = layout.KINDS[role], layout.COLUMNS[role]
    columns = find_columns(table, known, draft.problems, role)
    numbers = draft.numbers(table, [at for x, at in columns.items() if kinds[x] in layout.NUMBERS])
    entries = draft.entries[role] = [Entry(f"{table.source}, row {row}") for row in table.rows]
    for name, column in columns.items():
        for at, cell in enumerate(table.columns[column].to_pylist()):
            if cell and column in numbers:
                entries[at].values[name] = typed_number(float(numbers[column][at]), kinds[name])
                if isnan(numbers[column][at]):
                    entries[at].reported.add(name)
            elif cell:
                try:
                    entries[at].values[name] = _value(cell, kinds[name])
                except InputError as error:
                    draft.problems.append(f"{table.at(at, column)}: {error}")
    if "name" in columns and role in (*_SIZES, "loads"):
        sized = [columns[_SIZES[role]], *numbers] if _SIZES.get(role) in columns else []
        names = table.columns[columns["name"]].to_pylist()
        _refuse_sums(draft, role, names, [numbers[at] for at in sized])
    # A field that another file may give is asked for once all the files are read.
    own = (name for name in layout.REQUIRED[role] if (role, name) not in layout.DETAIL_FILES)
    needed = [name for name in own if name in known]
    draft.require(table, columns, needed)
    for entry in entries:
        entry.reported |= needed - entry.values.keys()
        entry.values.setdefault("name", "")


def typed_number(value: float, kind: object) -> float:
    """The value, as an `int` if it is whole and its field is of that type."""
    return int(value) if kind is int and value.is_integer() else value


def _value(cell: str, kind: object) -> Any:
    if kind is bool:
        return cells.read_flag(cell)
    if kind is tuple:
        return cells.read_list(cell)
    if kind is Vintages:
        if cell.casefold() != layout.NO_REVISIONS:
            raise InputError(f"must be blank or {layout.NO_REVISIONS!r}, not {cell!r}")
        return Vintages([], [], [])
    return cell.casefold() if kind is Literal else cells.read_name(cell)


def _refuse_sums(draft: Draft, role: str, names: list[str], figures: list[Floats]) -> None:
    """Refuses a row that is called a total. One that only adds up like a total gets a warning."""
    adding_up = _rows_of_sums(np.column_stack(figures)) if figures else []
    for at, (entry, name) in enumerate(zip(draft.entries[role], names, strict=True)):
        # The only load or renewable may well be the total of a system's.
        if name.startswith("'") or (len(names) == 1 and role in layout.VINTAGE_TABLES):
            continue
        if cells.TOTAL.fullmatch(name) or (at in adding_up and cells.MENTIONS_TOTAL.search(name)):
            message = f"looks like a row of totals; remove it, or write it as '{name}"
            draft.problems.append(f"{entry.place}: {message}")
        elif name and at in adding_up:
            message = f"{name!r} is read as one more, but its figures add up those of other rows"
            tell(entry.place, [f"{message}; remove it if it is a row of sums"])


def _rows_of_sums(figures: Floats) -> list[int]:
    """Totals and subtotals, by their figures. The first column is each row's size."""
    figures = np.where(np.isfinite(figures), figures, 0.0)
    found: list[int] = []
    block, count = np.zeros(figures.shape[1]), 0
    for at, row in enumerate(figures):
        # One size may be the sum of two others by chance, so a subtotal must add up throughout.
        has_size = count > 1 and abs(row[0] - block[0]) < 2e-3 * abs(block[0])
        if has_size and np.count_nonzero(row) > 2 and _adds_up(row, block)[row != 0].all():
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


def read_detail(draft: Draft, detail: layout.Detail, table: Table) -> None:
    """Gives entries the field that this table holds as several rows for each of them."""
    labels, name = ("name", *detail.columns), detail.field
    columns = find_columns(table, labels, draft.problems)
    draft.require(table, columns, labels)
    if len(columns) < len(labels):
        draft.unread.add(name)
        return
    naming, key, value = (columns[label] for label in labels)
    numbers = draft.numbers(table, [value] if name == "bus" else [key, value])
    entries, (texts, codes) = draft.named([detail.table]), cells.encoded(table.columns[naming])
    for text, rows in zip(texts, rows_of(codes, len(texts)), strict=False):
        owner, place = cells.read_name(text), table.at(rows[0], naming)
        if (entry := entries.get(owner)) is None:
            if owner:
                draft.unknown(place, owner, [detail.table])
            continue
        if name in entry.values:
            draft.problems.append(f"{place}: {entry.place} gives {name} too; keep one of them")
            continue
        entry.origins[name] = Origin(table, rows)
        figures = [column[rows].tolist() for column in numbers.values()]
        if np.isnan(figures).any():
            entry.reported.add(name)
        if name != "bus":
            entry.values[name] = tuple(sorted(zip(*figures, strict=True)))
            continue
        shares = entry.values[name] = {}
        for at, share in zip(rows, figures[0], strict=True):
            if (bus := cells.read_name(table.text(at, key))) in shares:
                draft.problems.append(f"{table.at(at, key)}: {bus!r} is given twice for this load")
                entry.reported.add(name)
            shares[bus] = share
