"""Names, lists and flags in cells: how each is written, and read back."""

import csv
import io
from collections.abc import Iterable

from gateclosure.cases.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@")
_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}


def _needs_apostrophe(text: str) -> bool:
    return text.lstrip("'").startswith(_FORMULA_STARTS)


def write_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the text as a formula."""
    return "'" + text if _needs_apostrophe(text) else text


def read_name(cell: str) -> str:
    return cell.removeprefix("'") if _needs_apostrophe(cell) else cell


def write_list(names: Iterable[str]) -> str:
    cell = io.StringIO()
    csv.writer(cell, delimiter="|", lineterminator="").writerow(names)
    return write_text(cell.getvalue())


def read_list(cell: str) -> tuple[str, ...]:
    names = next(csv.reader([read_name(cell)], delimiter="|", skipinitialspace=True))
    return tuple(name.strip() for name in names)


def read_flag(cell: str) -> bool:
    if cell.casefold() not in _FLAGS:
        raise InputError(f"must be true or false, not {cell!r}")
    return _FLAGS[cell.casefold()]
