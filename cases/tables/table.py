"""A table of text cells that remembers where each came from, and the settings for reading it."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.fields import Limit, MustBe
from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.cases.tables import cells
from gateclosure.common.errors import InputError, list_problems, tell

START, END = "start", "end"
_SHOWN_PER_COLUMN = 5
# Numbers that identify a row, in NYISO's, PJM's and CAISO's files.
_IDENTIFIER = re.compile(r"(.*_)?(pt)?id|pos|group|load_type|version_nbr|voltage")


def find_zone(name: Any) -> ZoneInfo | None:
    with suppress(ZoneInfoNotFoundError, OSError, TypeError, ValueError):
        return ZoneInfo(name)
    return None


def _is_encoding(name: Any) -> bool:
    with suppress(LookupError, TypeError, ValueError):
        return bool("a".encode(name))
    return False


_ZONE = MustBe("a time zone such as 'America/Chicago'", lambda name: bool(find_zone(name)))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a user says about how to read the files. docs/reference/series.md explains each."""

    # Where the user sets the others, for messages.
    source: str
    decimal_mark: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    encoding: Annotated[str, MustBe("an encoding such as 'cp1252'", _is_encoding)] = "cp1252"
    time_zone: Annotated[str, _ZONE] | None = None
    time_marks: Literal["start", "end"] | None = None
    convert_units: bool | None = None
    fill_gaps_h: Limit = 0.0
    clip: bool = False
    day_ahead_h: Annotated[float, MustBe("from -24 to 0", ge=-24, le=0)] = -12.0
    fill_vintages: bool = False


@dataclass(frozen=True)
class Table:
    """Trimmed cells below a header. Everything after this point is the same for any source."""

    source: str
    header: Sequence[str]
    columns: Sequence[cells.Column]
    # For each position, the row number that a spreadsheet shows.
    rows: Ints
    # By column and position, the cells that a workbook or a DataFrame holds as numbers.
    stored_numbers: Flags
    header_row: int = 0
    # The source's own format suggests a decimal point, as commas between cells do.
    suggests_point: bool = False
    # Where several tables were stacked: their sources, and which of them each row is from.
    sources: Sequence[str] = ()
    files: Ints | None = None
    # The last two columns, an hour and a value, were made from a column for each hour.
    is_unpivoted: bool = False

    @cached_property
    def labels(self) -> list[str]:
        """The header in one spelling, so that `Max MW` is `max_mw`."""
        return [cells.normalise(label) for label in self.header]

    def take(self, positions: Ints) -> "Table":
        return replace(
            self,
            columns=[column.take(positions) for column in self.columns],
            rows=self.rows[positions],
            stored_numbers=self.stored_numbers[:, positions],
            files=None if self.files is None else self.files[positions],
        )

    def select(self, columns: list[int]) -> "Table":
        return replace(
            self,
            header=[self.header[at] for at in columns],
            columns=[self.columns[at] for at in columns],
            stored_numbers=self.stored_numbers[columns],
        )

    def at(self, position: int | np.intp, column: int) -> str:
        """A cell's file, row and column, for a message."""
        source = self.source if self.files is None else self.sources[self.files[position]]
        label = self.header[column]
        if self.is_unpivoted and column >= len(self.header) - 2:
            label = f"{self.header[-2]} {self.text(position, -2)}"
        return f"{source}, row {self.rows[position]}, column {label}"

    def at_column(self, column: int) -> str:
        return f"{self.source}, column {self.header[column]}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")

    def warn(self, message: str) -> None:
        tell(self.source, [message])

    def text(self, position: int | np.intp, column: int) -> str:
        return str(self.columns[column][position].as_py())

    def joined(self, columns: Iterable[int]) -> cells.Column:
        """Each row's cells in these columns, with spaces between them."""
        return cells.joined([self.columns[at] for at in columns])

    def blank(self, column: int) -> Flags:
        return np.asarray(pc.equal(self.columns[column], ""), dtype=bool)

    def problems(self, column: int, wrong: Flags, describe: Callable[[int], str]) -> list[str]:
        """A message for each of a column's first few wrong cells, and a count of the rest."""
        positions = np.flatnonzero(wrong).tolist()
        shown = [f"{self.at(at, column)}: {describe(at)}" for at in positions[:_SHOWN_PER_COLUMN]]
        if (rest := len(positions) - len(shown)) > 0:
            shown.append(f"{self.at_column(column)}: and {rest} more cells")
        return shown

    def refuse(self, column: int, wrong: Flags, describe: Callable[[int], str]) -> None:
        if wrong.any():
            raise InputError("\n  ".join(self.problems(column, wrong, describe)))

    def listed(self, columns: Iterable[int]) -> str:
        return "columns " + cells.quoted(self.header[at] for at in columns)

    def numbers(self, columns: Sequence[int], mark: str | None) -> dict[int, Floats]:
        """Each column's values, with NaN where a cell is blank or cannot be read.

        The columns are read together, since one may show what the comma in another means. `mark`
        is the decimal mark that the user has set, if any.
        """
        texts = cells.chained(self.columns[at] for at in columns)
        if (stored := self.stored_numbers[list(columns)].ravel()).any():
            # A stored number has no decimal mark, so it says nothing about those typed as text.
            values = np.empty(len(texts))
            values[stored] = pc.cast(texts.filter(stored), pa.float64())
            values[~stored] = cells.parse_numbers(texts.filter(~stored), self.suggests_point, mark)
        else:
            values = cells.parse_numbers(texts, self.suggests_point, mark)
        return dict(zip(columns, values.reshape(len(columns), len(self.rows)), strict=True))

    def checked_numbers(
        self, columns: list[int], settings: Settings, problems: list[str], may_lack: bool = False
    ) -> dict[int, Floats]:
        """The columns' values. Each cell that cannot be read is added to `problems`.

        If they `may_lack` values, a cell such as N/A counts as blank, and none may be infinite.
        """
        remedy = f'set decimal_mark = "." or "," in {settings.source}'
        if mark := settings.decimal_mark:
            remedy = f'this file does not bear out decimal_mark = "{mark}", so retype the number'

        def describe(column: int, at: int) -> str:
            text = self.text(at, column)
            if np.isinf(numbers[column][at]):
                return f"{text[:40]!r} is not a finite number"
            return cells.mark_problem(text, remedy) or f"{text[:40]!r} is not a number"

        numbers = self.numbers(columns, mark)
        for column, values in numbers.items():
            if (wrong := ~np.isfinite(values) if may_lack else np.isnan(values)).any():
                blank = cells.lacks_value(self.columns[column]) if may_lack else self.blank(column)
                problems += self.problems(column, wrong & ~blank, partial(describe, column))
        return numbers

    def series_numbers(self, columns: list[int], settings: Settings) -> dict[int, Floats]:
        """The columns' values, with NaN for a blank or N/A. Other cells must be finite numbers."""
        problems: list[str] = []
        numbers = self.checked_numbers(columns, settings, problems, may_lack=True)
        raise_problems(problems)
        return numbers

    def flags(self, column: int) -> Flags:
        """A column of true and false, in which a blank is false."""
        texts, codes = cells.encoded(self.columns[column])
        flags = []
        for code, text in enumerate(texts):
            try:
                flags.append(cells.read_flag(text or "no"))
            except InputError as error:
                raise InputError(f"{self.at(np.argmax(codes == code), column)}: {error}") from None
        return np.array(flags, dtype=bool)[codes]

    def value_columns(self, free: Iterable[int]) -> list[int]:
        """Those of the `free` columns that hold numbers, and are not identifiers."""
        free = (at for at in free if not _IDENTIFIER.fullmatch(self.labels[at]))
        return [at for at in free if cells.holds_numbers(self.columns[at])]

    def value_column(self, free: Iterable[int], remedy: str) -> int:
        """The only column of values beside a column of names."""
        if not (found := self.value_columns(free)):
            raise self.error(f"has no column of numbers beside its names; {remedy}")
        return self.only(found, "the values", remedy)[0]

    def only(self, columns: list[int], role: str, remedy: str) -> list[int]:
        """The candidates for a role such as "the values". More than one is refused."""
        if len(columns) > 1:
            raise self.error(f"{self.listed(columns)} could each be {role}; {remedy}")
        return columns

    def first_copy(self, columns: list[int], role: str, remedy: str) -> list[int]:
        """The first of the candidates for a role, if any. They must all say the same."""
        texts = [pc.utf8_lower(self.columns[at]) for at in columns]
        are_copies = all(other.equals(texts[0]) for other in texts[1:])
        return self.only(columns[:1] if are_copies else columns, role, remedy)


def raise_problems(problems: Sequence[str]) -> None:
    """Raises one error that lists the problems, if there are any."""
    if problems:
        raise InputError(list_problems(problems))


def stacked(tables: Sequence[Table]) -> Table:
    """One table with the rows of several that have the same columns."""
    first, *others = tables
    if not others:
        return first
    for table in others:
        if table.labels != first.labels:
            raise table.error(f"has other columns than {first.source}")
    columns = zip(*(table.columns for table in tables), strict=True)
    return Table(
        f"{first.source} and {len(others)} more",
        first.header,
        [cells.chained(parts).combine_chunks() for parts in columns],
        np.concatenate([table.rows for table in tables]),
        np.hstack([table.stored_numbers for table in tables]),
        suggests_point=all(table.suggests_point for table in tables),
        sources=[table.source for table in tables],
        files=np.repeat(np.arange(len(tables)), [len(table.rows) for table in tables]),
    )


def distinct(values: Ints) -> Ints:
    """The distinct values, in order. `np.unique` hashes, which is slower on long arrays."""
    values = np.sort(values, kind="stable")
    return values.compress(np.append(True, values[1:] != values[:-1]))


def rows_of(codes: Ints, count: int) -> list[Ints]:
    """The positions that hold each code, in order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
