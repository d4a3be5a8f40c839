"""A case while it is being read: the values so far, and the cell each came from."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import Any

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import TABLES
from gateclosure.cases.native.layout import KINDS, Kind
from gateclosure.cases.native.settings import Settings
from gateclosure.cases.profile import Floats
from gateclosure.cases.sheets.mending import Mender
from gateclosure.cases.sheets.numbers import checked_numbers
from gateclosure.cases.sheets.sheet import Sheet
from gateclosure.cases.sheets.tracks import Track
from gateclosure.cases.validation_series import ValueFault
from gateclosure.common.errors import CaseError, Fault, InputError, list_problems, unknown_name


@dataclass(frozen=True)
class Origin:
    """The cells in another file that make up one field, in the order of its values."""

    sheet: Sheet
    positions: Any
    # None where a value takes up several columns.
    column: int | None = None

    def place(self, fault: Fault) -> str:
        rows = self.sheet.rows[self.positions]
        rows = rows[[fault.position]] if isinstance(fault, ValueFault) else rows
        span = f"row {rows[0]}" if len(rows) == 1 else f"rows {rows.min()} to {rows.max()}"
        column = "" if self.column is None else f", column {self.sheet.header[self.column]}"
        return f"{self.sheet.source}, {span}{column}"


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
    def __init__(self, settings: Settings, problems: list[str], unread: Collection[str]) -> None:
        self.settings = settings
        self.problems = problems
        # Roles of the files that could not be read at all.
        self.unread = set(unread)
        self.case_fields = dict(settings.case_fields)
        self.entries: dict[str, list[Entry]] = {table: [] for table in TABLES}
        self.clock = settings.new_clock()
        self.mender = Mender(self.clock, settings.fill_gaps_h, settings.clip)
        # Each entry's series by field, until all are read and their shared days are known.
        self.tracks: list[tuple[Entry, str, Track]] = []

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

    def numbers(self, sheet: Sheet, columns: Iterable[int]) -> dict[int, Floats]:
        mark, settings = self.settings.decimal_mark, self.settings.source
        return checked_numbers(sheet, list(columns), mark, settings, self.problems)

    def table(self, role: str) -> str:
        return self.settings.table_form.format(role)

    def require(self, sheet: Sheet, columns: dict[str, int], needed: Iterable[str]) -> bool:
        """Whether these columns are there and have no blank cell."""
        before = len(self.problems)
        for label in needed:
            if label in columns:
                blank = sheet.blank(columns[label])
                self.problems += sheet.problems(columns[label], blank, lambda _: "is blank")
            else:
                self.problems.append(f"{sheet.source}: needs a column called {label}")
        return len(self.problems) == before

    def named(self, tables: Sequence[str]) -> dict[str, Entry]:
        entries = [entry for table in tables for entry in self.entries[table]]
        return {entry.values["name"]: entry for entry in reversed(entries)}

    def unknown(self, place: str, name: str, tables: Sequence[str]) -> None:
        if self.unread.isdisjoint(tables):
            message = unknown_name("name", name, self.named(tables))
            self.problems.append(f"{place}: not in {' or '.join(tables)}: {message}")

    def finish(self) -> Case:
        """The case, or one error that lists the problems of reading and of validation."""
        # Validating without a whole file would bury its problem under the consequences.
        if not self.unread:
            tables: dict[str, Any] = {
                table: [TABLES[table](**entry.values) for entry in entries]
                for table, entries in self.entries.items()
                if entries
            }
            try:
                case = Case(**self.case_fields, **tables)
            except CaseError as error:
                self.problems += filter(None, map(self._describe, error.faults))
            else:
                if not self.problems:
                    self.mender.report()
                    return case
        raise InputError(list_problems(self.problems))

    def _describe(self, fault: Fault) -> str | None:
        if fault.field in TABLES:
            return f"{self.table(fault.field)}: {fault.message}"
        if fault.table == "case":
            return f"{self.settings.source}, {fault.field}: {fault.message}"
        entry = self.entries[fault.table][fault.index]
        if fault.field in entry.reported:
            return None
        if fault.field in entry.origins:
            place = entry.origins[fault.field].place(fault)
        elif KINDS[fault.table][fault.field] is Kind.SERIES:
            place = f"{entry.place}, its column in {self.table(fault.field)}"
        else:
            place = f"{entry.place}, column {fault.field}"
        return f"{place} ({fault.name!r}): {fault.message}"
