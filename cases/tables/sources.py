"""Makes a `Table` from a CSV file, a worksheet or a DataFrame, and finds its header and its end."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice, repeat, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from gateclosure.cases.fields import is_real
from gateclosure.cases.profile import Flags
from gateclosure.cases.tables.cells import FOOTNOTE, Column, cell_text, holds_numbers, normalise
from gateclosure.cases.tables.table import Table, raise_problems
from gateclosure.cases.tables.time_columns import heads_times, lacks_time, said_in
from gateclosure.common.errors import InputError, import_extra, tell
from gateclosure.common.files import read_bytes
from gateclosure.common.limits import MAX_CASE_FILE_BYTES, MAX_COLUMNS, check_count

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_MOST_TITLE_ROWS = 30
_SEPARATORS = ",;\t|"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+(\d+))")
# The names of worksheets, files and columns that are there for people to read.
_NOTES = re.compile(r"notes?(_.*)?|read_?me|about|info|cover|contents|legend|disclaimer")
# The cells of some rows, by the number of the row.
_Rows = dict[int, list[str]]


class NoHeaderError(InputError):
    """None of a table's first rows is the header that was looked for."""


@dataclass(frozen=True)
class Heading:
    """What marks the header of a table, and what the table may hold."""

    keys: Sequence[str]
    most_rows: int
    # For a table of series, the header of its times. Any other header of times may stand in for
    # the keys, and the table ends with its last time.
    time_key: str = ""
    # A column with values and no name is refused, where otherwise it is passed over.
    is_strict: bool = True

    @cached_property
    def _wanted(self) -> set[str]:
        return set(map(normalise, self.keys)) - {""}

    def rank(self, cells: Sequence[str]) -> tuple[int, int, int]:
        """How like the header a row is: by its keys, by a time, or by pandas' unnamed index."""
        if named := len(self._wanted.intersection(map(normalise, cells))):
            return named, 0, 0
        width = sum(map(bool, cells))
        if self.time_key and any(map(heads_times, cells)):
            return 0, width, 0
        is_indexed = len(self.keys) == 1 and width and not any(map(_label, cells[:1]))
        return 0, 0, width if is_indexed and all(cells[1:]) else 0

    def find(self, rows: Iterable[Sequence[str]], source: str) -> int:
        """Which of these rows is the header: the first that ranks highest."""
        ranks = []
        for cells in rows:
            ranks.append(self.rank(cells))
            if ranks[-1][0] == len(self._wanted):
                break
        if not any(map(any, ranks)):
            raise self.missing(source)
        return ranks.index(max(ranks))

    def missing(self, source: str) -> NoHeaderError:
        return NoHeaderError(f"{source}: found no header row with a column called {self.keys[0]!r}")


def is_notes(label: str) -> bool:
    return bool(_NOTES.fullmatch(normalise(label)))


def _label(cell: str) -> str:
    # pandas calls a column that has no name "Unnamed: 0", and saves it so.
    return re.sub(r"^Unnamed: \d+$", "", cell)


def read_csv(text: str, source: str, heading: Heading) -> Table:
    """The table in a CSV file. Its separator is the one that splits a row into the header."""
    check_count(source, text.count("\n") - _MOST_TITLE_ROWS - 1, heading.most_rows, "rows")
    lines = text.rstrip("\x1a\n").split("\n", _MOST_TITLE_ROWS + 1)
    # Each line is split on its own, so that a stray quote in a title cannot swallow the header.
    splits = (_split(line, mark) for line in lines[: _MOST_TITLE_ROWS + 1] for mark in _SEPARATORS)
    at, which = divmod(heading.find(splits, source), len(_SEPARATORS))
    separator = _SEPARATORS[which]
    *titles, header = (_split(line, separator) for line in lines[: at + 1])
    check_count(source, len(header), MAX_COLUMNS, "columns")
    columns, ragged = _csv_columns("\n".join(lines[at + 1 :]), separator, len(header), source)
    rows = np.arange(len(columns[0])) + at + 2
    stored = np.zeros((len(header), len(rows)), dtype=bool)
    table = Table(source, header, columns, rows, stored, at + 1, separator == ",")
    if '"' in text:
        _refuse_open_quotes(table, separator)
    return _tidied(table, heading, titles, {at + 1 + row: cells for row, cells in ragged.items()})


def _split(line: str, separator: str) -> list[str]:
    # Split by the wrong separator, a wide row is one cell, too long for the csv module.
    with suppress(csv.Error):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    return [line]


def _csv_columns(body: str, separator: str, width: int, source: str) -> tuple[list[Column], _Rows]:
    """The columns below a header, and by their number the rows that are not as wide as it."""
    ragged: _Rows = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = _split(row.text, separator)
        return "skip"

    if ' "' in body:
        # pyarrow sees a quote only at the very start of a cell.
        body = re.sub(rf'(?<=[{separator}\n]) +"(?!")', '"', body)
    names = [str(at) for at in range(width)]
    reading = arrow_csv.ReadOptions(use_threads=False, block_size=2**22, column_names=names)
    parsing = arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
    parsing.delimiter, parsing.invalid_row_handler = separator, set_aside
    as_text = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    try:
        read = arrow_csv.read_csv(pa.BufferReader(f"{body}\n".encode()), reading, parsing, as_text)
    except pa.ArrowInvalid as error:
        raise InputError(f"{source}: is not CSV, or a quote is not closed ({error})") from None
    columns = read.columns
    if not body.isascii() or any(sign in body for sign in ' \t"'):
        columns = [pc.utf8_trim_whitespace(column) for column in columns]
    if ragged:
        even = np.delete(np.arange(len(read) + len(ragged)), np.array(list(ragged)) - 1) + 1
        order = np.argsort(np.append(even, list(ragged)))
        for at, column in enumerate(columns):
            more = [cells[at] if at < len(cells) else "" for cells in ragged.values()]
            columns[at] = pa.chunked_array([*column.chunks, more], pa.string()).take(order)
    return columns, ragged


def _refuse_open_quotes(table: Table, separator: str) -> None:
    """A cell may hold line breaks, but not what looks like another row."""
    for column, cells in enumerate(table.columns):
        for at in np.flatnonzero(pc.match_substring(cells, "\n")).tolist():
            lines = table.text(at, column).split("\n")[1:]
            if any(line.count(separator) >= len(table.header) - 1 for line in lines):
                raise InputError(f"{table.source}, row {table.rows[at]}: a quote is not closed")


def read_frame(frame: object, source: str, heading: Heading) -> Table:
    """The table in a DataFrame. Its index is the key column, unless another column is."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source}: must be a DataFrame, not {type(frame).__name__}")
    check_count(source, len(frame), heading.most_rows, "rows")
    check_count(source, len(frame.columns), MAX_COLUMNS, "columns")
    index, key = frame.index, heading.keys[0]
    labelled: list[tuple[str, Any]] = [(cell_text(name).strip(), x) for name, x in frame.items()]
    for level, name in enumerate(index.names):
        if name is not None and name not in frame.columns:
            labelled.append((str(name), index.get_level_values(level)))
    rank = heading.rank([label for label, _ in labelled])
    # An index keeps a name that tells of its clock, such as load_utc.
    tells_of_time = heads_times(str(index.name)) or any(said_in(str(index.name)))
    if index.nlevels > 1 or (index.name is None and pd.api.types.is_integer_dtype(index)):
        # Row numbers are no one's names.
        if not any(rank):
            raise InputError(f"{source}: needs a column or an index called {key!r}")
    elif not rank[0] and not (heading.time_key and tells_of_time):
        labelled = [*labelled[: len(frame.columns)], (key, index)]
    try:
        columns, stored = zip(*(_frame_column(pd.Series(x)) for _, x in labelled), strict=True)
    except UnicodeEncodeError as error:
        raise InputError(f"{source}: {error.object[:40]!r} is not Unicode text") from None
    header = [label for label, _ in labelled]
    table = Table(source, header, columns, np.arange(len(frame)), np.array(stored))
    return _tidied(table, heading, [], {})


def _frame_column(values: "pd.Series[Any]") -> tuple[Column, Flags]:
    present = values.notna().to_numpy()
    if values.dtype.kind in "iuf":
        return pc.cast(pa.array(values), pa.string()).fill_null(""), present
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.StringDtype):
        # Times and names repeat from row to row, and each is slow to write.
        codes, items = pd.factorize(values)
        texts, _ = _typed_column([*items, None])
        return texts.take(codes % len(texts)), np.zeros_like(present)
    return _typed_column([x if there else None for x, there in zip(values, present, strict=True)])


def _typed_column(values: Sequence[object]) -> tuple[Column, Flags]:
    """A column's text, and which of its cells are numbers."""
    text = pa.array([cell_text(value).strip() for value in values], pa.string())
    return text, np.array([is_real(value) for value in values], dtype=bool)


class Workbook:
    """An Excel file. Formulas give the values that it last saved, and no formula or macro is run.

    Attributes:
        sheets: The names of its sheets, without those that hold notes.
    """

    def __init__(self, path: Path) -> None:
        load = import_extra("openpyxl", "excel").load_workbook
        self._path, file = path, io.BytesIO(read_bytes(path, MAX_CASE_FILE_BYTES))
        with _damage_named(path), zipfile.ZipFile(file) as archive:
            check_count(path, unpacked_bytes(archive), MAX_CASE_FILE_BYTES, "bytes when unpacked")
            # Programs that write formulas store a zero or nothing, and ask Excel to work them out.
            books = (archive.read(x) for x in archive.namelist() if x.endswith("workbook.xml"))
            self._is_stale = any(re.search(rb"fullCalcOnLoad=.(1|true)", book) for book in books)
            self._values = load(file, read_only=True, data_only=True)
        # Opening takes long, and most workbooks hold no formula.
        self._formulas = cache(lambda: load(file, read_only=True))
        self.sheets = [x.title for x in self._values.worksheets if not is_notes(x.title)]

    def read(self, name: str, heading: Heading) -> Table:
        """The table in a sheet. Cells that would pass for blanks or zeros are refused."""
        source, problems, rows = f"sheet {name}", list[str](), list[list[object]]()
        with _damage_named(self._path):
            # openpyxl's streaming reader does not tell of merged cells.
            with self._values[name]._get_source() as part:
                xml = part.read()
            written = _all_rows(self._formulas()[name]) if _FORMULA.search(xml) else repeat(())
            for cells, formulas in zip(_all_rows(self._values[name]), written, strict=False):
                check_count(source, len(rows) - _MOST_TITLE_ROWS, heading.most_rows, "rows")
                problems += [f"{source}, cell {x}" for x in self._unusable(cells, formulas)]
                rows.append(row := [_shown(cell) for cell in cells])
                while row and not cell_text(row[-1]).strip():
                    row.pop()
        top = [[cell_text(value).strip() for value in row] for row in rows[: _MOST_TITLE_ROWS + 1]]
        at = heading.find(top, source)
        merged = [span.decode() for span, end in _MERGED.findall(xml) if int(end) > at + 1]
        remedy = "unmerge them and fill in each one"
        problems += [f"{source}, cells {span}: are merged; {remedy}" for span in merged]
        raise_problems(problems)
        width, numbers = len(top[at]), range(at + 2, len(rows) + 1)
        body = (cells[1:] for cells in islice(zip_longest(*rows[at:]), width))
        columns, stored = zip(*map(_typed_column, body), strict=True)
        # A row that fills most of the table's width is no title.
        titles = [x + [""] * (width - len(x)) if 2 * len(x) > width else [] for x in top[:at]]
        long = {n: [*map(cell_text, rows[n - 1])] for n in numbers if len(rows[n - 1]) > width}
        table = Table(source, top[at], columns, np.array(numbers, int), np.array(stored), at + 1)
        return _tidied(table, heading, titles, long)

    def _unusable(self, cells: Sequence[Any], formulas: Sequence[Any]) -> Iterator[str]:
        """Each cell of a row that holds an error, or a formula without its result."""
        for cell, formula in zip(cells, formulas, strict=False):
            # A formula that comes to "" has no value either, but has the type of text.
            is_unsaved = self._is_stale or (cell.value is None and cell.data_type == "n")
            if formula.data_type == "f" and is_unsaved:
                remedy = "open the workbook in a spreadsheet, recalculate and save it"
                yield f"{formula.coordinate}: its formula has no saved result; {remedy}"
        for cell in cells:
            if cell.data_type == "e":
                yield f"{cell.coordinate}: holds the error {cell.value}"


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # It warns of styles and drawings that saving would lose, and nothing is saved.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        causes = "is damaged, has a password or is not an .xlsx workbook"
        raise InputError(f"{path}: {causes} ({error!r:.200})") from error


def unpacked_bytes(archive: zipfile.ZipFile) -> int:
    return sum(part.file_size for part in archive.infolist())


def _all_rows(sheet: Any) -> Any:
    # The size that a sheet states for itself may be wrong, and would cut rows off.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _shown(cell: Any) -> object:
    """A cell's value. The name 007 may be the number 7, shown with leading zeros."""
    if type(cell.value) in (int, float) and re.fullmatch("00+", cell.number_format):
        text = cell_text(cell.value)
        return text.zfill(len(cell.number_format)) if text.isdigit() else cell.value
    return cell.value


def _tidied(table: Table, heading: Heading, titles: list[list[str]], ragged: _Rows) -> Table:
    """The table without its blank rows, its footer and its columns that have no name.

    `titles` are the rows above its header, and `ragged` those that are not as wide as the header.
    """
    # Sorting a table with its header can leave data above it.
    problems = [
        f"{table.source}, row {row}: looks like data, but is above the header"
        for row, cells in enumerate(titles, 1)
        if len(cells) == len(table.header) and sum(map(bool, cells)) > 1
        if any(cell[:1].isdigit() for cell in cells)
    ]
    blank = table.blank(0)
    for at in range(1, len(table.header)):
        blank = blank & table.blank(at) if blank.any() else blank
    table = table.take(np.flatnonzero(~blank)) if blank.any() else table
    header = [_label(cell) for cell in table.header]
    if not header[0] and _is_key(table, heading):
        header[0] = heading.keys[0]
    if not any(header) or (table.header_row and not any(heading.rank(header)[:2])):
        raise heading.missing(table.source)
    table = _without_footer(replace(table, header=header), heading)
    problems += _ragged_problems(table, ragged)
    for at, label in enumerate(header):
        if heading.is_strict and at and not label and not table.blank(at).all():
            place = f"{table.source}, column {at + 1}"
            problems.append(f"{place}: has values but no name in row {table.header_row}")
    raise_problems(problems)
    return table.select([at for at, label in enumerate(header) if label])


def _is_key(table: Table, heading: Heading) -> bool:
    """Whether a first column with no name, as pandas saves its index, holds the names or times."""
    named, timed, _ = heading.rank(table.header)
    if named or table.blank(0).all() or holds_numbers(table.columns[0]):
        return False
    return not (timed and heading.time_key in heading.keys) or table.text(0, 0)[:1].isdigit()


def _without_footer(table: Table, heading: Heading) -> Table:
    """Leaves out the last rows if they are footnotes or, below a series, have no time."""

    def is_footer(at: int) -> bool:
        cells = [text for column in range(len(table.header)) if (text := table.text(at, column))]
        if heading.time_key and lacks_time(table, at, heading.time_key):
            return True
        return bool(FOOTNOTE.match(cells[0])) and (bool(heading.time_key) or len(cells) < 3)

    end = len(table.rows)
    while end > max(1, len(table.rows) - _MOST_TITLE_ROWS) and is_footer(end - 1):
        end -= 1
    if end == len(table.rows):
        return table
    table.warn(f"the footer from row {table.rows[end]} on is left out")
    return table.take(np.arange(end))


def _ragged_problems(table: Table, ragged: _Rows) -> list[str]:
    """Checks the rows that are not as wide as the header, where values may have slipped sideways.

    A writer that leaves out empty last cells, or adds one, does so in every row.
    """
    if not ragged or not len(table.rows):
        return []
    width, last = len(table.header), max(at for at, label in enumerate(table.header) if label)
    counts = np.array([len(ragged.get(row, table.header)) for row in table.rows.tolist()])
    usual = max(width, counts.min()) if len(counts) > 1 else width
    writes_blanks = (table.blank(last) & (counts > last) & (counts <= usual)).any()
    problems, doubts = [], []
    for row, count in zip(table.rows[counts != width], counts[counts != width], strict=True):
        message = f"{table.source}, row {row}: has {count} cells, the header {width}"
        if any(ragged[row][width:]) or (count > usual and writes_blanks):
            problems.append(message)
        elif count > usual or (count <= last and writes_blanks):
            doubts.append(message)
    if not problems:
        tell("a lost or stray separator would put values in the wrong columns", doubts)
    return problems
