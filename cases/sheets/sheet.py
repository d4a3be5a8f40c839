"""A table of text cells that remembers where each came from, and its CSV reader."""

import csv
import unicodedata
import warnings
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, product
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gateclosure.cases.profile import Flags, Ints
from gateclosure.common.errors import DataWarning, InputError, list_problems, unknown_name
from gateclosure.common.limits import MAX_COLUMNS, check_count

# A pyarrow array of strings: a year of five-minute values is too many Python objects.
Column: TypeAlias = Any

# A row's number and its cells.
Record: TypeAlias = tuple[int, list[str]]

MAX_TITLE_ROWS = 30
_SEPARATORS = (",", ";", "\t", "|")
_SHOWN_PER_COLUMN = 5
_BATCH_CELLS = 50_000
_BATCH_CHARACTERS = 500_000


@dataclass(frozen=True)
class Sheet:
    """Trimmed cells below a header. Everything after this point is the same for any source."""

    source: str
    header: Sequence[str]
    columns: Sequence[Column]
    # The row number that a spreadsheet shows for each position.
    rows: Ints
    header_row: int = 0
    # The source's own format suggests a decimal point, as commas between cells do.
    suggests_point: bool = False
    # By column, the cells that the source holds as numbers. None if all it holds is text.
    stored_numbers: Sequence[Flags] | None = None
    # Each row's own source, where several were joined.
    sources: NDArray[np.object_] | None = None

    def take(self, positions: Ints) -> "Sheet":
        return replace(
            self,
            columns=[column.take(positions) for column in self.columns],
            rows=self.rows[positions],
            stored_numbers=self.stored_numbers and [x[positions] for x in self.stored_numbers],
            sources=None if self.sources is None else self.sources[positions],
        )

    def at(self, position: int, column: int) -> str:
        source = self.source if self.sources is None else self.sources[position]
        return f"{source}, row {self.rows[position]}, column {self.header[column]}"

    def at_column(self, column: int) -> str:
        return f"{self.source}, column {self.header[column]}"

    def text(self, position: int, column: int) -> str:
        return str(self.columns[column][position].as_py())

    def blank(self, column: int) -> Flags:
        return np.asarray(pc.equal(self.columns[column], ""), dtype=bool)

    def problems(self, column: int, wrong: Flags, describe: Callable[[int], str]) -> list[str]:
        """A message for each of a column's first few wrong cells, and a count of the rest."""
        positions = np.flatnonzero(wrong).tolist()
        shown = [f"{self.at(at, column)}: {describe(at)}" for at in positions[:_SHOWN_PER_COLUMN]]
        if (rest := len(positions) - len(shown)) > 0:
            shown.append(f"{self.at_column(column)}: and {rest} more cells")
        return shown

    def find_columns(self, known: Collection[str], problems: list[str]) -> dict[str, int]:
        """Where each known column is. Any other column is a problem."""
        found: dict[str, int] = {}
        for at, label in enumerate(map(normalise, self.header)):
            if label in found:
                problems.append(f"{self.source}: column {label} is given twice")
            elif label in known:
                found[label] = at
            elif label != "notes":
                problems.append(f"{self.source}: {unknown_name('column', label, known)}")
        return found


def encoded(cells: Column) -> tuple[list[str], Ints]:
    """A column's distinct texts, and which of them each cell holds."""
    unique = pc.unique(cells)
    return unique.to_pylist(), np.asarray(pc.index_in(cells, unique), dtype=np.int64)


def joined(columns: Sequence[Column]) -> Column:
    return pc.utf8_trim_whitespace(pc.binary_join_element_wise(*columns, " "))


def header_rank(
    cells: Sequence[str], keys: Collection[str], stands_in: Callable[[str], bool] | None
) -> tuple[int, int]:
    """How many `keys` a row names. Failing those, its width if a cell `stands_in` for them."""
    named = len(set(keys).intersection(map(normalise, cells)))
    if named or stands_in is None or not any(map(stands_in, cells)):
        return named, 0
    return 0, sum(bool(cell.strip()) for cell in cells)


def normalise(label: str) -> str:
    """`Max MW` and `max_mw` are the same column, and likewise for files."""
    return "_".join(unicodedata.normalize("NFC", label).casefold().split())


def parse_csv(
    text: str,
    source: str,
    keys: Sequence[str],
    most_rows: int,
    *,
    strict: bool = True,
    ragged: bool = False,
    stands_in: Callable[[str], bool] | None = None,
) -> Sheet:
    """Read the table whose header is the first row to name the most of `keys`.

    Unless `strict`, columns with no name and empty cells at the end of a row are passed over.
    If `ragged`, a row that is short or has an empty end brings a warning at most.
    """
    check_count(source, text.count("\n") - MAX_TITLE_ROWS - 1, most_rows, "rows")
    rest = _lines(text.rstrip("\x1a"))
    lines = list(islice(rest, MAX_TITLE_ROWS + 1))
    header_row, separator = _find_header(lines, source, keys, stands_in)
    *titles, heading = (_line(lines, row + 1, separator, source) for row in range(header_row))
    body = chain(lines[header_row:], rest)
    records = _records(body, separator, source, header_row + 1, _width(heading[1]))
    if ragged:
        records = _evened(records, heading[1], source)
    sheet = sheet_below(source, titles, heading, records, strict)
    return replace(sheet, suggests_point=separator == ",")


def _lines(text: str) -> Iterator[str]:
    """Split a part at a time: a million lines at once take several times the file's memory."""
    start = 0
    while (end := text.find("\n", start + _BATCH_CHARACTERS)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _evened(records: Iterator[Record], header: list[str], source: str) -> Iterator[Record]:
    width = _width(header)
    # The first row of each length.
    first_rows: dict[int, int] = {}
    for row, cells in records:
        if any(map(str.strip, cells)) and not any(map(str.strip, cells[width:])):
            first_rows.setdefault(len(cells), row)
            cells = cells[:width] + [""] * (width - len(cells))
        yield row, cells
    usual = max(len(header), min(first_rows, default=0))
    for count, row in first_rows.items():
        if not width <= count <= usual:
            taken = "the rest are read as blank" if count < width else "its empty end is ignored"
            message = f"{source}, row {row}: has {count} cells, the header {width}; {taken}"
            message += ", but a lost or stray separator would put values in the wrong columns"
            warnings.warn(message, DataWarning, stacklevel=2)


def sheet_below(
    source: str, titles: Sequence[Record], heading: Record, records: Iterator[Record], strict: bool
) -> Sheet:
    header_row, header = heading
    check_count(source, len(header), MAX_COLUMNS, "columns")
    # Sorting a sheet with its header can leave data above it.
    problems = [
        f"{source}, row {row}: looks like data, but is above the header in row {header_row}"
        for row, cells in titles
        if len(cells) == len(header) and sum(bool(cell.strip()) for cell in cells) > 1
        if any(cell.strip()[:1].isdigit() for cell in cells)
    ]
    rows, columns = _body(records, header, source, problems, strict)
    named = [at for at, label in enumerate(header) if label.strip()]
    problems += [
        f"{source}, column {at + 1}: has values but no name in row {header_row}"
        for at, label in enumerate(header)
        if strict and not label.strip() and pc.any(pc.not_equal(columns[at], "")).as_py()
    ]
    if problems:
        raise InputError(list_problems(problems))
    labels = [header[at].strip() for at in named]
    return Sheet(source, labels, [columns[at] for at in named], rows, header_row)


def _width(header: list[str]) -> int:
    return max(at for at, label in enumerate(header, 1) if label.strip())


def _find_header(
    lines: list[str], source: str, keys: Sequence[str], stands_in: Callable[[str], bool] | None
) -> tuple[int, str]:
    wanted = set(map(normalise, keys)) - {""}
    named = {}
    for row, separator in product(range(1, len(lines) + 1), _SEPARATORS):
        # Split by the wrong separator, a wide row is one cell, too long to read.
        with suppress(InputError):
            _, cells = _line(lines, row, separator, source)
            named[row, separator] = header_rank(cells, wanted, stands_in)
            if named[row, separator][0] == len(wanted):
                break
    if not any(map(any, named.values())):
        raise InputError(f"{source}: found no header row with a column called {keys[0]!r}")
    return max(named, key=lambda place: named[place])


def _line(lines: list[str], row: int, separator: str, source: str) -> Record:
    """One line on its own, so that a stray quote in a title cannot swallow the header."""
    return next(_records([lines[row - 1]], separator, source, row, 0))


def _records(
    lines: Iterable[str], separator: str, source: str, row: int, width: int
) -> Iterator[Record]:
    # The lines of the row being read.
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line + "\n"

    try:
        for cells in csv.reader(feed(), delimiter=separator, skipinitialspace=True):
            # A cell may hold line breaks, but not what looks like another row.
            if len(taken) > 1 and sum(line.count(separator) >= width - 1 for line in taken) > 1:
                raise InputError(f"{source}, row {row}: a quote is not closed")
            taken.clear()
            yield row, cells
            row += 1
    except csv.Error as error:
        raise InputError(f"{source}, row {row}: is not CSV ({error})") from None


def _body(
    records: Iterator[Record], header: list[str], source: str, problems: list[str], strict: bool
) -> tuple[Ints, list[Column]]:
    width = len(header) if strict else _width(header)
    # The lengths of the rows that lost empty cells at their end.
    trimmed: dict[int, int] = {}
    rows = array("q")
    chunks: list[list[Column]] = [[] for _ in range(width)]
    pending: list[str] = []
    batch_cells = max(_BATCH_CELLS, 100 * width)

    def flush() -> None:
        flat = pc.utf8_trim_whitespace(pa.array(pending, pa.string()))
        for at, column in enumerate(chunks):
            column.append(flat.take(np.arange(at, len(flat), width)))
        pending.clear()

    for row, cells in records:
        if not any(map(str.strip, cells)):
            continue
        if (count := len(cells)) != width:
            if strict or count < width or any(map(str.strip, cells[width:])):
                # Padding or cutting the row could put a value under the wrong column.
                problems.append(f"{source}, row {row}: has {count} cells, the header {width}")
                continue
            trimmed[row], cells = count, cells[:width]
        rows.append(row)
        pending += cells
        if len(pending) >= batch_cells:
            flush()
    flush()
    columns = [pa.chunked_array(column) for column in chunks]
    # A stray separator also gives a row an empty end, if its last cell was blank.
    usual = max(len(header), min(trimmed.values()) if len(trimmed) == len(rows) > 1 else 0)
    if row := next((row for row, count in trimmed.items() if count > usual), 0):
        message = f"{source}, row {row}: has {trimmed[row]} cells, the header {width}"
        if pc.any(pc.equal(columns[-1], "")).as_py():
            problems.append(message)
        else:
            warnings.warn(f"{message}; its empty end is ignored", DataWarning, stacklevel=2)
    return np.array(rows, dtype=np.int64), columns
