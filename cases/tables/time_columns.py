"""Finds the columns that say when each row is, under the headers that operators give them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.profile import Flags, Ints
from gateclosure.cases.tables.cells import Column, chained, encoded, joined, lacks_value, normalise
from gateclosure.cases.tables.table import END, START, Table
from gateclosure.common.errors import InputError

UTC = ZoneInfo("UTC")

_SPAN = "(forecast|delivery|valid|timestamp)?(interval|period|datetime|date|time|hour|mtu)?"
_MOMENT = "(at)?(datetime|date|time|timestamp|hour)?"
_MARKET = "(oper|operating|opr|delivery|trade|trading|market|settlement)?"


class Header(Enum):
    """Patterns of a header's letters, once any name of a zone is taken off."""

    START = f"{_SPAN}(start|begin|beginning){_MOMENT}|{_SPAN}from|valid|hb"
    TIME = "(valid|target|delivery)?(time|timestamp|datetime)|mtu"
    END = f"{_SPAN}(end|ending){_MOMENT}|he|timeatendofhour"
    DATE = f"{_MARKET}(date|day|dt)"
    MONTH = "month"
    YEAR = "year"
    HOUR = f"{_MARKET}(hour|hr)(ofday)?"
    INTERVAL = f"{_MARKET}interval"
    LABEL = "timezone|tz|utcoffset"
    FLAG = "(is)?(dst|daylightsavings?(time)?|repeatedhour)(flag)?"
    ISSUED = f"(issued?|publish|published|posted|evaluated|created|init|reference){_MOMENT}"


OF_ROW = (Header.START, Header.TIME, Header.END, Header.DATE)
# Clocks that a header or a label names, with the zone whose rules they follow.
ZONES = {
    **dict.fromkeys(("utc", "gmt"), "UTC"),
    "cetcest": "Europe/Brussels",
    "eeteest": "Europe/Helsinki",
    "wetwest": "Europe/Lisbon",
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}
# ENTSO-E has also headed daylight-saving time "CET", so these say nothing for certain.
_CLOCKS = "|".join([*ZONES, "local", "cet", "eet", "wet", "est", "cst", "mst", "pst"])
_FROM_UTC = re.compile(r"(?:utc|gmt) ?([+-](?:0?\d|1[0-2]))(:?00)?(?![\d:.])")
_HEADER = re.compile(f"({_CLOCKS})?(.*?)({_CLOCKS})?")
_MIDNIGHT = r"([ T]0?0:00(:00)?(\.0+)?| 12:00(:00)? AM)$"
_TIME_OF_DAY = re.compile(r"\d\d?([:xX*].*| ?[apAP][mM]|\.0)?")
_NAMES = "mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_LIKE_A_DATE = re.compile(rf"(?i)\d|({_NAMES})\w*\W.*\d")
# The header of one hour of a day, such as HE 1, Hour 01, 1 or 00:30.
_HOUR_HEADER = re.compile(
    r"(?i)(he|hb|h|hr|hour(?:[ _]?(?:ending|beginning))?)?[ _]?(\d\d?(?::\d\d(?::00)?|x)?)"
)
_OF_ALL_HOURS = re.compile(r"(?i)(daily[ _])?(total|sum|average|avg|mean|min|max|peak)(imum)?")


@dataclass(frozen=True)
class Stamps:
    """Each row's time as one text, and what the other cells and the headers add to it."""

    table: Table
    # The column that messages name, and all that tell of time.
    column: int
    used: Collection[int]
    texts: Column
    mark: str | None = None
    # The zone that the stamps are in, and the one that the file's days follow.
    zone: ZoneInfo | None = None
    home_zone: ZoneInfo | None = None
    added_s: Ints | int = 0
    # Set either all summer, or in the second of the repeated hours only.
    flags: Flags | None = None
    # The hours are numbered, so nothing suggests that they mark starts.
    numbered: bool = False
    # The stamps are in UTC, beside a date on some other clock.
    has_local_date: bool = False

    @property
    def place(self) -> str:
        return self.table.at_column(self.column)

    def text(self, position: int) -> str:
        return str(self.texts[position].as_py())

    def refuse(self, wrong: Flags, reason: str) -> None:
        """Raises an error that quotes the times of the `wrong` rows, if there are any."""
        self.table.refuse(self.column, wrong, lambda at: f"{self.text(at)[:50]!r} {reason}")


@lru_cache(maxsize=1024)
def header_kind(label: str) -> tuple[Header | None, ZoneInfo | None]:
    """What a header says of time, if anything, and the zone that it names."""
    match = len(label) < 60 and _HEADER.fullmatch(re.sub(r"[\W_]", "", label.casefold()))
    if not match:
        return None, None
    words = match[0] if match[0] == "utcoffset" else match[2]
    kind = next((kind for kind in Header if re.fullmatch(kind.value, words)), None)
    zone = ZONES.get(match[1] or match[3])
    return kind, ZoneInfo(zone) if zone and kind not in (None, Header.LABEL) else None


def heads_times(label: str) -> bool:
    return header_kind(label)[0] in (*OF_ROW, Header.ISSUED)


def columns_of(table: Table, kind: Header, taken: Collection[int] = ()) -> list[int]:
    """The columns of a kind. Those in UTC are preferred, since no hour of theirs is repeated."""
    kinds = {at: header_kind(label) for at, label in enumerate(table.header) if at not in taken}
    found = [at for at in kinds if kinds[at][0] is kind]
    return [at for at in found if kinds[at][1] == UTC] or found


def stamps_in(table: Table, column: int) -> Stamps:
    """The times in one column, whatever the other columns say."""
    kind, zone = header_kind(table.header[column])
    mark = {Header.START: START, Header.END: END}.get(kind or Header.TIME)
    if kind is None:
        mark, zone = said_in(table.header[column])
    return Stamps(table, column, [column], _dates(table, column), mark, zone)


def said_in(label: str) -> tuple[str | None, ZoneInfo | None]:
    """What the words of an unknown header say of the mark and the zone."""
    label = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", label).casefold()
    words = re.findall("[a-z]+", label.replace("/", ""))
    starts, ends = {"start", "begin", "beginning"} & {*words}, {"end", "ending"} & {*words}
    names = [ZONES[word] for word in words if word in ZONES]
    if offset := _FROM_UTC.search(label):
        names = [f"Etc/GMT{-int(offset[1]):+}"]
    elif re.search(r"(utc|gmt) ?[+-]\d", label):
        names = []
    return START if starts else END if ends else None, ZoneInfo(names[0]) if names else None


def _dates(table: Table, column: int) -> Column:
    """The column's own cells, unless they are days of the month beside a year and a month."""
    parts = [*columns_of(table, Header.YEAR), *columns_of(table, Header.MONTH), column]
    is_day = header_kind(table.header[column])[0] is Header.DATE
    if not (is_day and len(parts) == 3 and re.fullmatch(r"\d\d?", _first_text(table, column))):
        return table.columns[column]
    return pc.binary_join_element_wise(*(table.columns[at] for at in parts), "-")


def find_stamps(
    table: Table, remedy: str, taken: Collection[int] = (), given: Sequence[int] = ()
) -> Stamps:
    """Each row's time, from the `given` columns or else from any that is not `taken`."""
    if not len(table.rows):
        raise table.error("has no rows below its header")
    kinds = {at: header_kind(label) for at, label in enumerate(table.header) if at not in taken}
    kinds = {at: found for at, found in kinds.items() if found[0]}

    def of(*wanted: Header) -> list[int]:
        return [at for kind in wanted for at in kinds if kinds[at][0] is kind]

    def one(columns: list[int]) -> list[int]:
        best = [at for at in columns if kinds[at][1] == UTC] or columns
        best = [at for at in best if kinds[at][0] is kinds[best[0]][0]]
        return table.first_copy(best, "the time", remedy)

    timed = of(Header.START, Header.TIME, Header.END, Header.HOUR)
    hours = [at for at in timed if _TIME_OF_DAY.fullmatch(_first_text(table, at))]
    columns = list(given) or one([at for at in timed if at not in hours])
    if not columns:
        if not (columns := one(of(Header.DATE))):
            raise table.error(f"found no column with dates or times; {remedy}")
        columns += one(hours) + (one(of(Header.INTERVAL)) if hours else [])
    stamps = stamps_in(table, columns[0]) if len(columns) == 1 else _date_and_hour(table, *columns)
    # A plain time may be a copy of the step's end.
    copies = (table.columns[columns[0]].equals(table.columns[at]) for at in of(Header.END))
    zones = {zone for _, zone in kinds.values() if zone not in (None, UTC)}
    stamps = replace(
        stamps,
        used={*kinds, *columns},
        mark=stamps.mark or (END if any(copies) else None),
        home_zone=zones.pop() if len(zones) == 1 else None,
        has_local_date=any(at not in columns and not kinds[at][1] for at in of(Header.DATE)),
    )
    if stamps.zone == UTC:
        return stamps
    if of(Header.FLAG) and (flags := table.flags(of(Header.FLAG)[0])).any():
        stamps = replace(stamps, flags=flags)
    for at in of(Header.LABEL)[:1]:
        stamps = replace(stamps, texts=joined([stamps.texts, table.columns[at]]))
    return stamps


def _first_text(table: Table, column: int) -> str:
    return table.text(int(table.blank(column).argmin()), column)


def _date_and_hour(table: Table, date: int, hour: int, interval: int | None = None) -> Stamps:
    """The times in a column of dates, one of hours, and perhaps one that numbers their parts."""
    dates, stamps = stamps_in(table, date), stamps_in(table, hour)
    days = pc.replace_substring_regex(dates.texts, _MIDNIGHT, "")
    # ISO New England writes the repeated hour as 02X, and a spreadsheet 24:00 as its first day.
    hours = pc.replace_substring_regex(table.columns[hour], r"^(\d\d?)(\.0|[xX*])?$", r"\1:00")
    hours = pc.replace_substring_regex(hours, "^1900-01-01 00:00:00$", "24:00")
    hours = pc.if_else(table.blank(hour), "?", hours)
    stamps = replace(stamps, texts=joined([days, hours]), zone=stamps.zone or dates.zone)
    stamps = _without_hour_25(replace(stamps, numbered=":" not in _first_text(table, hour)))
    if interval is None:
        return stamps
    texts, codes = encoded(table.columns[interval])
    if texts == ["0"]:
        return stamps
    if len(texts) not in (1, 2, 4, 12) or {*texts} != {str(n + 1) for n in range(len(texts))}:
        place = table.at_column(interval)
        raise InputError(f"{place}: must number the parts of each hour, from 1 to 2, 4 or 12")
    from_zero = pc.any(pc.match_substring_regex(hours, "^0?0:")).as_py()
    ends = stamps.mark == END or (stamps.mark is None and not from_zero)
    within_s = (np.array(texts, dtype=np.int64)[codes] - 1) * 3600 // len(texts)
    return replace(stamps, mark=START, added_s=within_s - 3600 * ends)


def _without_hour_25(stamps: Stamps) -> Stamps:
    """An hour 25 between two others repeats the earlier. Last in its day, it may be the last."""
    texts, codes = encoded(stamps.texts)
    extra = [at for at, text in enumerate(texts) if text.endswith(" 25:00")]
    for at in extra:
        day = texts[at].removesuffix("25:00")
        beside = [x for x in texts[max(at - 1, 0) : at + 2] if x.startswith(day)]
        hours = {int(x[1]): x[0] for y in beside if (x := re.fullmatch(r".* (\d\d?):00", y))}
        if len(hours) != 3 or min(hours) + 1 not in hours or 24 in hours:
            raise InputError(
                f"{stamps.table.at(int(np.argmax(codes == at)), stamps.column)}: hour 25 could be "
                "the repeated hour or the day's last; move it after the hour that it repeats, or "
                "number that day's hours by the clock, as in 1, 2, 2, 3"
            )
        texts[at] = hours[min(hours)]
    if not extra:
        return stamps
    return replace(stamps, texts=pa.array(texts).take(codes), flags=np.isin(codes, extra))


def lacks_time(table: Table, position: int, key: str) -> bool:
    """Whether a row has words in place of its date, or has no date and no figures but sums.

    `key` is the header of a column of times that we would not know by its name.
    """
    kinds = [header_kind(label)[0] for label in table.header]
    timed = (*OF_ROW, Header.YEAR, Header.ISSUED)
    dated = [at for at, x in enumerate(table.labels) if kinds[at] in timed or x == normalise(key)]
    dated = [at for at in dated if _LIKE_A_DATE.match(table.text(0, at))]
    if any(texts := [table.text(position, at) for at in dated]) or not dated:
        return bool(dated) and not any(map(_LIKE_A_DATE.match, texts))
    columns = table.value_columns(at for at, kind in enumerate(kinds) if kind is None)
    figures = [x for x in table.numbers(columns, None).values() if np.isfinite(x[position])]
    return all(np.isclose(x[position], np.nansum(x[:position]), 1e-3) for x in figures)


def unpivoted(table: Table) -> Table:
    """A table with a column for each hour of the day, as one with a row for each hour.

    Any other table is returned as it is.
    """
    hours = {at: x for at, label in enumerate(table.header) if (x := _HOUR_HEADER.fullmatch(label))}
    dates = [at for kind in (*OF_ROW, Header.HOUR) for at in columns_of(table, kind)]
    if not (24 <= len(hours) <= 300 and len(dates) == 1):
        return table
    days = pc.replace_substring_regex(table.columns[dates[0]], _MIDNIGHT, "")
    if pc.any(pc.match_substring(days, ":")).as_py():
        return table
    sums = [at for at, label in enumerate(table.header) if _OF_ALL_HOURS.fullmatch(label)]
    kept = [at for at in range(len(table.header)) if at not in hours and at not in sums]
    count, numbers = len(table.rows), np.array([match[2] for match in hours.values()])
    rows, which = np.divmod(np.arange(count * len(hours)), len(hours))
    values = chained(table.columns[at] for at in hours).take(which * count + rows)
    prefix = next(iter(hours.values()))[1] or ""
    header = [table.header[at] for at in kept]
    header += [prefix if header_kind(prefix)[0] else "Hour", "value"]
    if header_kind(table.header[dates[0]])[0] is not Header.DATE:
        header[kept.index(dates[0])] = "Date"
    long = table.select(kept).take(rows)
    columns = [*long.columns, pa.array(numbers[which]), values]
    stored = np.pad(long.stored_numbers, ((0, 2), (0, 0)))
    stored[-1] = table.stored_numbers[list(hours)].T.ravel()
    long = replace(long, header=header, columns=columns, stored_numbers=stored, is_unpivoted=True)
    # A column for the repeated hour is blank on all other days.
    is_extra = np.isin(np.char.upper(numbers), ["25", "2X", "02X"])[which]
    return long.take(np.flatnonzero(~(is_extra & lacks_value(values))))
