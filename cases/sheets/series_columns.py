"""Tells a column for each name from a row for each time and name, and finds the columns needed."""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.profile import Ints
from gateclosure.cases.sheets.numbers import holds_numbers, read_numbers
from gateclosure.cases.sheets.sheet import Sheet, encoded, normalise
from gateclosure.cases.sheets.time_columns import Header, Stamps, header_kind
from gateclosure.cases.sheets.times import DATE_ORDERS, parse_time, split_label
from gateclosure.common.errors import DataWarning, InputError, some_names, unknown_name

# Numbers that identify a row, in NYISO's, PJM's and CAISO's files.
_IDENTIFIER = re.compile(r"(.*_)?(pt)?id|pos|group|load_type|version_nbr|voltage")


def column_called(sheet: Sheet, label: object) -> int:
    found = [at for at, own in enumerate(sheet.header) if own == label]
    found = found or [
        at for at, x in enumerate(sheet.header) if normalise(x) == normalise(str(label))
    ]
    if not found:
        raise InputError(f"{sheet.source}: {unknown_name('column', label, sheet.header)}")
    if len(found) > 1:
        raise InputError(f"{sheet.source}: column {label} is given twice")
    return found[0]


def distinct(values: Ints) -> Ints:
    """As `np.unique`, whose hashing slows down once the values outgrow the processor's cache."""
    values = np.sort(values, kind="stable")
    firsts: Ints = values[np.append(True, values[1:] != values[:-1])]
    return firsts


def rows_of(codes: Ints, count: int) -> list[Ints]:
    """The positions that hold each code, in order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def column_naming(
    sheet: Sheet, free: Sequence[int], names: Collection[str], remedy: str
) -> int | None:
    """The one of the `free` columns whose cells hold the most of these names, if any holds one."""
    wanted = pa.array([normalise(name) for name in names], pa.string())
    held = {}
    for at in free:
        cells = pc.utf8_lower(pc.utf8_normalize(pc.utf8_ltrim(sheet.columns[at], "'"), "NFC"))
        held[at] = pc.index_in(pc.replace_substring(cells, " ", "_"), wanted).fill_null(-1)
    # A value may happen to equal a name such as 101.
    ranks = {
        at: (not holds_numbers(sheet.columns[at]), count)
        for at, codes in held.items()
        if (count := int((np.unique(codes) >= 0).sum()))
    }
    best = [at for at in ranks if ranks[at] == max(ranks.values())]
    if any(not held[at].equals(held[best[0]]) for at in best[1:]):
        raise InputError(f"{sheet.source}: {listed(sheet, best)} could each be the names; {remedy}")
    return best[0] if best else None


def column_of_names(sheet: Sheet, free: Sequence[int], stamps: Stamps, remedy: str) -> int | None:
    """With no names to look for: the column that tells apart the rows of one time."""
    texts = [at for at in free if not holds_numbers(sheet.columns[at])]
    called = [at for at in texts if "name" in sheet.header[at].casefold()]
    times = encoded(stamps.texts)[1] * 2 * 3600 + stamps.added_s
    if len(distinct(times)) > 0.75 * len(times):
        return called[0] if len(called) == 1 else None
    pairs = {at: len(distinct(times * len(times) + encoded(sheet.columns[at])[1])) for at in texts}
    # The hour that repeats in autumn keeps even the right column from telling all rows apart.
    best = [at for at in texts if pairs[at] == max(*pairs.values(), 0.9 * len(times))]
    best = [at for at in best if at in called] or best or called[:1]
    if not texts:
        return None
    if not best:
        raise InputError(f"{sheet.source}: no one column tells apart the rows of a time; {remedy}")
    if any(not sheet.columns[at].equals(sheet.columns[best[0]]) for at in best[1:]):
        raise InputError(f"{sheet.source}: {listed(sheet, best)} could each be the names; {remedy}")
    return best[0]


def value_columns(sheet: Sheet, free: Sequence[int]) -> list[int]:
    return [
        at
        for at in free
        if not _IDENTIFIER.fullmatch(normalise(sheet.header[at]))
        and holds_numbers(sheet.columns[at])
    ]


def value_column(sheet: Sheet, free: Sequence[int], remedy: str) -> int:
    """The only column of values beside a column of names."""
    found = value_columns(sheet, free)
    if not found:
        raise InputError(f"{sheet.source}: has no column of numbers beside its names; {remedy}")
    if len(found) > 1:
        raise InputError(
            f"{sheet.source}: {listed(sheet, found)} could each be the values; {remedy}"
        )
    return found[0]


def listed(sheet: Sheet, columns: Sequence[int]) -> str:
    return "columns " + quoted(sheet.header[at] for at in columns)


def quoted(names: Iterable[str], most: int = 8) -> str:
    return some_names([repr(name) for name in names], most)


def without_sums(sheet: Sheet) -> Sheet:
    """Leaves out a last row that has no date, and whose figures add up the rows above it."""
    if not len(sheet.rows):
        raise InputError(f"{sheet.source}: has no rows below its header")
    last = len(sheet.rows) - 1
    kinds = [header_kind(label)[0] for label in sheet.header]
    dated = [at for at, kind in enumerate(kinds) if kind not in (None, Header.LABEL, Header.FLAG)]
    if last < 2 or not dated or any(_is_dated(sheet.text(last, at), kinds[at]) for at in dated):
        return sheet
    columns = value_columns(sheet, [at for at, kind in enumerate(kinds) if kind is None])
    figures = [x for x in read_numbers(sheet, columns).values() if np.isfinite(x[last])]
    if not figures or not all(np.isclose(x[last], np.nansum(x[:last]), 1e-3) for x in figures):
        return sheet
    message = f"{sheet.source}, row {sheet.rows[last]}: adds up the rows above it, and is left out"
    warnings.warn(message, DataWarning, stacklevel=2)
    return sheet.take(np.arange(last))


def _is_dated(cell: str, kind: Header | None) -> bool:
    return bool(
        re.search(r"\d[-/.:]\d|\d{6}", cell)
        or parse_time(split_label(cell)[0], DATE_ORDERS[0])
        or (kind is Header.DATE and cell.isdigit())
    )
