"""Finds the columns that say when each row is, under the headers that operators give them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateclosure.cases.profile import Flags, Ints
from gateclosure.cases.sheets.sheet import Column, Sheet, encoded, joined
from gateclosure.cases.sheets.text import read_flag
from gateclosure.common.errors import InputError

START, END = TIME_MARKS = ("start", "end")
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
_ZONES = {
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
_CLOCKS = "|".join([*_ZONES, "local", "cet", "eet", "wet", "est", "cst", "mst", "pst"])
_FROM_UTC = re.compile(r"(?:utc|gmt) ?([+-](?:0?\d|1[0-2]))(:?00)?(?![\d:.])")
_HEADER = re.compile(f"({_CLOCKS})?(.*?)({_CLOCKS})?")
_MIDNIGHT = r"([ T]0?0:00(:00)?(\.0+)?| 12:00(:00)? AM)$"
_TIME_OF_DAY = re.compile(r"\d\d?([:xX*].*| ?[apAP][mM]|\.0)?")


@dataclass(frozen=True)
class Stamps:
    """Each row's time as one text, and what the other cells and the headers add to it."""

    sheet: Sheet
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
        return self.sheet.at_column(self.column)


def header_kind(label: str) -> tuple[Header | None, ZoneInfo | None]:
    match = len(label) < 60 and _HEADER.fullmatch(re.sub(r"[\W_]", "", label.casefold()))
    if not match:
        return None, None
    words = match[0] if match[0] == "utcoffset" else match[2]
    kind = next((kind for kind in Header if re.fullmatch(kind.value, words)), None)
    zone = _ZONES.get(match[1] or match[3])
    return kind, ZoneInfo(zone) if zone and kind not in (None, Header.LABEL) else None


def heads_times(label: str) -> bool:
    return header_kind(label)[0] in (*OF_ROW, Header.ISSUED)


def columns_of(sheet: Sheet, kind: Header, taken: Collection[int] = ()) -> list[int]:
    """Those in UTC if there are any, since no hour of theirs is repeated."""
    kinds = {at: header_kind(label) for at, label in enumerate(sheet.header) if at not in taken}
    found = [at for at in kinds if kinds[at][0] is kind]
    return [at for at in found if kinds[at][1] == UTC] or found


def stamps_in(sheet: Sheet, column: int) -> Stamps:
    """Of one column, whatever the others say."""
    kind, zone = header_kind(sheet.header[column])
    mark = {Header.START: START, Header.END: END}.get(kind or Header.TIME)
    if kind is None:
        mark, zone = said_in(sheet.header[column])
    return Stamps(sheet, column, [column], _dates(sheet, column), mark, zone)


def said_in(label: str) -> tuple[str | None, ZoneInfo | None]:
    """What the words of an unknown header say of the mark and the zone."""
    label = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", label).casefold()
    words = re.findall("[a-z]+", label.replace("/", ""))
    starts, ends = {"start", "begin", "beginning"} & {*words}, {"end", "ending"} & {*words}
    names = [_ZONES[word] for word in words if word in _ZONES]
    if offset := _FROM_UTC.search(label):
        names = [f"Etc/GMT{-int(offset[1]):+}"]
    elif re.search(r"(utc|gmt) ?[+-]\d", label):
        names = []
    return START if starts else END if ends else None, ZoneInfo(names[0]) if names else None


def _dates(sheet: Sheet, column: int) -> Column:
    """The column's own cells, unless they are days of the month beside a year and a month."""
    parts = [*columns_of(sheet, Header.YEAR), *columns_of(sheet, Header.MONTH), column]
    is_day = header_kind(sheet.header[column])[0] is Header.DATE
    if not (is_day and len(parts) == 3 and re.fullmatch(r"\d\d?", _first_text(sheet, column))):
        return sheet.columns[column]
    return pc.binary_join_element_wise(*(sheet.columns[at] for at in parts), "-")


def find_stamps(
    sheet: Sheet, remedy: str, taken: Collection[int] = (), given: Sequence[int] = ()
) -> Stamps:
    """From the `given` columns, or else from those not `taken`. `remedy` says how to give them."""
    kinds = {at: header_kind(label) for at, label in enumerate(sheet.header) if at not in taken}
    kinds = {at: found for at, found in kinds.items() if found[0]}

    def of(*wanted: Header) -> list[int]:
        return [at for kind in wanted for at in kinds if kinds[at][0] is kind]

    def one(columns: list[int]) -> list[int]:
        best = [at for at in columns if kinds[at][1] == UTC] or columns
        best = [at for at in best if kinds[at][0] is kinds[best[0]][0]]
        if any(not sheet.columns[at].equals(sheet.columns[best[0]]) for at in best[1:]):
            labels = " and ".join(repr(sheet.header[at]) for at in best)
            raise InputError(f"{sheet.source}: {labels} could each be the time; {remedy}")
        return best[:1]

    timed = of(Header.START, Header.TIME, Header.END, Header.HOUR)
    hours = [at for at in timed if _TIME_OF_DAY.fullmatch(_first_text(sheet, at))]
    columns = list(given) or one([at for at in timed if at not in hours])
    if not columns:
        columns = one(of(Header.DATE))
        if not columns:
            raise InputError(f"{sheet.source}: found no column with dates or times; {remedy}")
        columns += one(hours) + (one(of(Header.INTERVAL)) if hours else [])
    stamps = stamps_in(sheet, columns[0]) if len(columns) == 1 else _date_and_hour(sheet, *columns)
    # A plain time may be a copy of the step's end.
    if stamps.mark is None and any(
        sheet.columns[columns[0]].equals(sheet.columns[x]) for x in of(Header.END)
    ):
        stamps = replace(stamps, mark=END)
    zones = {zone for _, zone in kinds.values() if zone not in (None, UTC)}
    stamps = replace(
        stamps,
        used={*kinds, *columns},
        home_zone=zones.pop() if len(zones) == 1 else None,
        has_local_date=any(at not in columns and not kinds[at][1] for at in of(Header.DATE)),
    )
    if stamps.zone == UTC:
        return stamps
    for at in of(Header.FLAG)[:1]:
        flags = read_flags(sheet, at)
        stamps = replace(stamps, flags=flags if flags.any() else stamps.flags)
    for at in of(Header.LABEL)[:1]:
        stamps = _labelled(stamps, at)
    return stamps


def _first_text(sheet: Sheet, column: int) -> str:
    return sheet.text(int(sheet.blank(column).argmin()), column)


def _date_and_hour(sheet: Sheet, date: int, hour: int, interval: int | None = None) -> Stamps:
    dates = stamps_in(sheet, date)
    days = pc.replace_substring_regex(dates.texts, _MIDNIGHT, "")
    # ISO New England writes the repeated hour as 02X, and a spreadsheet 24:00 as its first day.
    hours = pc.replace_substring_regex(sheet.columns[hour], r"^(\d\d?)(\.0|[xX*])?$", r"\1:00")
    hours = pc.replace_substring_regex(hours, "^1900-01-01 00:00:00$", "24:00")
    hours = pc.if_else(sheet.blank(hour), "?", hours)
    stamps = replace(
        stamps_in(sheet, hour),
        texts=joined([days, hours]),
        numbered=":" not in _first_text(sheet, hour),
    )
    stamps = _without_hour_25(replace(stamps, zone=stamps.zone or dates.zone))
    if interval is None:
        return stamps
    texts, codes = encoded(sheet.columns[interval])
    if texts == ["0"]:
        return stamps
    if len(texts) not in (1, 2, 4, 12) or {*texts} != {str(n + 1) for n in range(len(texts))}:
        place = sheet.at_column(interval)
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
                f"{stamps.sheet.at(int(np.argmax(codes == at)), stamps.column)}: hour 25 could be "
                "the repeated hour or the day's last; move it after the hour that it repeats, or "
                "number that day's hours by the clock, as in 1, 2, 2, 3"
            )
        texts[at] = hours[min(hours)]
    if not extra:
        return stamps
    return replace(stamps, texts=pa.array(texts).take(codes), flags=np.isin(codes, extra))


def read_flags(sheet: Sheet, column: int) -> Flags:
    texts, codes = encoded(sheet.columns[column])
    flags = []
    for code, text in enumerate(texts):
        try:
            flags.append(read_flag(text or "no"))
        except InputError as error:
            raise InputError(
                f"{sheet.at(int(np.argmax(codes == code)), column)}: {error}"
            ) from None
    return np.array(flags, dtype=bool)[codes]


def _labelled(stamps: Stamps, column: int) -> Stamps:
    labels, codes = encoded(stamps.sheet.columns[column])
    name = _ZONES.get(re.sub(r"\W", "", labels[0].casefold()), labels[0])
    if len(labels) == 1 and "/" in name:
        try:
            zone = ZoneInfo(name)
        except (ZoneInfoNotFoundError, OSError, ValueError):
            raise InputError(f"{stamps.sheet.at(0, column)}: {name!r} is not a time zone") from None
        return replace(stamps, zone=zone)
    # An offset may be written as -5.
    labels = [re.sub(r"([+-])(\d)(:\d\d)?$", r"\g<1>0\2\3", label.upper()) for label in labels]
    return replace(stamps, texts=joined([stamps.texts, pa.array(labels).take(codes)]))
