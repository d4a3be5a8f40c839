"""What a cell's text means: a name, a list, a flag or a number. Also how each is written."""

import csv
import datetime as dt
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.common.errors import InputError, some_names

# A pyarrow array of strings: a year of five-minute values is too many Python objects.
Column: TypeAlias = Any

_SUM_WORD = "(sub)?totals?|sum|summe|gesamt|totaal"
# A label that says only that its row or column is a sum, and one that may say so.
TOTAL = re.compile(rf"(?i)\W*((grand|system)[ _])?({_SUM_WORD})([\W_]+[kmg]wh?)?\W*")
MENTIONS_TOTAL = re.compile(rf"(?i)(?<![a-z])({_SUM_WORD})(?![a-z])")
FOOTNOTE = re.compile(
    r"(?i)(sources?|notes?) ?:|end of (report|file|data|table)|copyright|\u00a9|[#*]+ |```"
    r"|(generated|exported|printed|downloaded|created) (on|at|by|from)\b"
)
# A spreadsheet runs text that begins with one of these.
_FORMULA = ("=", "+", "-", "@")
_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_OTHER_MARK = {".": ",", ",": "."}
# Spaces of several widths and apostrophes can only group thousands.
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_NO_VALUE = ("", "-", "--", "n/a", "n/e", "na", "nan", "#n/a", "null", "none")


def normalise(label: str) -> str:
    """One spelling of a label, so that `Max MW` and `max_mw` are the same column or file."""
    return "_".join(unicodedata.normalize("NFC", label).casefold().split())


def encoded(cells: Column) -> tuple[list[str], Ints]:
    """A column's distinct texts, and which of them each cell holds."""
    unique = pc.unique(cells)
    return unique.to_pylist(), np.asarray(pc.index_in(cells, unique), dtype=np.int64)


def joined(columns: Sequence[Column]) -> Column:
    """One column that has each row's cells, with spaces between them."""
    return pc.utf8_trim_whitespace(pc.binary_join_element_wise(*columns, " "))


def chained(columns: Iterable[Column]) -> Column:
    """One column with the cells of several, which are not copied."""
    chunks = [chunk for column in columns for chunk in getattr(column, "chunks", [column])]
    return pa.chunked_array(chunks, pa.string())


def quoted(names: Iterable[str], most: int = 8) -> str:
    return some_names([repr(name) for name in names], most)


def cell_text(value: object) -> str:
    """A typed value as text. Numbers keep every digit, and the number 101.0 is the name 101."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, str | Integral):
        return str(value)
    if isinstance(value, float | Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, dt.datetime):
        # A time filled down a spreadsheet's column drifts by milliseconds.
        late = value.microsecond >= 500_000 and value.year < dt.MAXYEAR
        return (value + dt.timedelta(seconds=late)).isoformat(" ", "seconds")
    if isinstance(value, dt.timedelta):
        # As a spreadsheet holds the hour 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, list | tuple):
        return write_list(map(cell_text, value))
    return str(value)


def _needs_apostrophe(text: str) -> bool:
    bare = text.lstrip("'")
    return bool(bare.startswith(_FORMULA) or MENTIONS_TOTAL.search(bare) or FOOTNOTE.match(bare))


def defuse(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return "'" + text if text.startswith(_FORMULA) else text


def write_text(text: str) -> str:
    """An apostrophe marks as a name what would pass for a formula, a row of sums or a footer."""
    return "'" + text if _needs_apostrophe(text) else text


def read_name(cell: str) -> str:
    # Some systems save an accent apart from its letter.
    cell = unicodedata.normalize("NFC", cell)
    return cell.removeprefix("'") if _needs_apostrophe(cell) else cell


def write_list(names: Iterable[str]) -> str:
    cell = io.StringIO()
    csv.writer(cell, delimiter="|", lineterminator="").writerow(names)
    return write_text(cell.getvalue())


def read_list(cell: str) -> tuple[str, ...]:
    names = next(csv.reader([read_name(cell)], delimiter="|", skipinitialspace=True))
    return tuple(name.strip() for name in names)


def read_flag(cell: str) -> bool:
    if cell.casefold() not in _TRUE + _FALSE:
        raise InputError(f"must be true or false, not {cell!r}")
    return cell.casefold() in _TRUE


def parse_numbers(cells: Column, suggests_point: bool, decimal_mark: str | None) -> Floats:
    """The cells' values, with NaN for any that is not a number or could be two, as 1,234 could."""
    if suggests_point and decimal_mark != ",":
        # The usual file needs no pattern matching, which is many times slower.
        with suppress(pa.ArrowInvalid):
            return np.asarray(pc.cast(cells, pa.float64()))
        with suppress(pa.ArrowInvalid):
            return np.asarray(pc.cast(pc.if_else(lacks_value(cells), "nan", cells), pa.float64()))
    cells = _tidy(cells)
    fits = {mark: _matches(cells, _pattern(mark)) for mark in _OTHER_MARK}
    # The cells that can be read with one decimal mark only show which mark the file has.
    shows = {mark: fits[mark] & ~fits[other] for mark, other in _OTHER_MARK.items()}
    shown = max((m for m in shows if shows[m].any()), key=lambda m: shows[m].sum(), default=None)
    mark = shown or decimal_mark or "."
    good = fits[mark]
    for sign in _OTHER_MARK:
        has = _matches(cells, f"[{sign}]")
        implied = suggests_point and sign == "." and shown != ","
        if decimal_mark is None:
            settled = sign == "." and (implied or shown == ".")
        else:
            settled = mark == decimal_mark and not (implied and mark == ",")
        if not (settled or (has & shows[mark]).any()):
            # Either mark reads these cells, but differently.
            good = good & ~(has & fits[_OTHER_MARK[mark]])
    digits = pc.replace_substring_regex(cells, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
    usable = pc.if_else(good, pc.replace_substring(digits, ",", "."), "nan")
    return np.asarray(pc.cast(usable, pa.float64()))


def lacks_value(cells: Column) -> Flags:
    """Which cells are blank, or say that there is no value, as N/A does."""
    return np.asarray(pc.is_in(pc.ascii_lower(cells), pa.array(_NO_VALUE)), dtype=bool)


def holds_numbers(cells: Column) -> bool:
    """Whether most values near its top look like numbers, so that a typo does not make it text."""
    values = _tidy(cells.filter(~lacks_value(cells))[:1000])
    return bool(2 * _matches(values, f"{_pattern('.')}|{_pattern(',')}").sum() > len(values))


def holds_figures(cells: Column) -> bool:
    """Whether most of its values are flags or begin with a number, as "50 MW" does."""
    values = pc.ascii_lower(cells.filter(~lacks_value(cells))[:1000])
    figures = _matches(values, rf"^[-+$.]*\d|^(inf|{'|'.join(_TRUE + _FALSE)})$")
    return bool(2 * figures.sum() >= len(values))


def mark_problem(text: str, remedy: str) -> str | None:
    """Why a cell that looks like a number was not read; None if it does not look like one."""
    cell = _tidy(pa.array([text]))
    others = [other for mark, other in _OTHER_MARK.items() if _matches(cell, _pattern(mark))[0]]
    if len(others) == 2:
        whole, fraction = text.replace(",", "").replace(".", ""), text.replace(",", ".")
        return f"{text!r} could be {whole} or {fraction}; {remedy}"
    if others:
        return f"{text!r} does not fit the decimal mark {others[0]!r} of the file's other numbers"
    return None


def _pattern(mark: str) -> str:
    grouped = "|".join(rf"[1-9]\d{{0,2}}([{by}]\d{{3}})+" for by in (_OTHER_MARK[mark], _SPACERS))
    return rf"(?i)^[+-]?(((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


def _tidy(cells: Column) -> Column:
    cells = pc.replace_substring(pc.utf8_ltrim(cells, "'"), "\u2212", "-")
    return pc.replace_substring(cells, "\u221e", "inf")


def _matches(cells: Column, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)
