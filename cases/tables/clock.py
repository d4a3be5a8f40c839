"""Reads time stamps, and puts them on a clock with 24-hour days: the standard time of one zone.

Every time here is a count of seconds from midnight on 1 January 1970.

The autumn hour may be written twice, in rising order or with a flag. A row in the missing spring
hour is refused unless it is blank, and the step that ends at a change may be stamped on either
clock. An hour 25 between two others, as in 1, 2, 25, 3, is the repeated hour. After hour 24 it
could also be the day's last, so it is refused unless a column gives UTC. A forecast issued in
either autumn hour is taken to be in the later. ENTSO-E heads clock time CET, EET or WET in summer
too, so those headers follow `time_zone`.
"""

import datetime as dt
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from math import nan
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from gateclosure.cases.profile import Flags, Ints
from gateclosure.cases.tables.cells import Column, encoded
from gateclosure.cases.tables.table import END, START, Settings, find_zone
from gateclosure.cases.tables.time_columns import UTC, ZONES, Stamps
from gateclosure.common.errors import DataWarning, InputError

DAY_SECONDS = 86_400
EPOCH = dt.datetime(1970, 1, 1)
_SECOND = dt.timedelta(seconds=1)

# Formats for strptime, once the parts of a date are set apart by spaces.
_NAMED_DATES = ("%Y %b %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y")
_DATES_BY_ORDER = {"day-first": ("%d %m %Y", "%d %m %y"), "month-first": ("%m %d %Y", "%m %d %y")}
_TIMES = ("%H:%M", "%H:%M:%S", "%H%M", "%H%M%S", "%I:%M%p", "%I:%M:%S%p", "%I%p")
_NOT_OF_DATE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_HALF = " ?[AaPp][Mm](?![A-Za-z])"
_TIME = rf"\d\d?(?::\d\d){{1,2}}(?:[.,]0+)?(?:{_HALF})?|(?<=T)\d{{4}}(?:\d\d)?|\d\d?{_HALF}"
# A date, perhaps a time of day, and the rest, which may be a zone or the end of a range.
_STAMP = re.compile(rf"([^ Tt_]*.*?)(?:(?:,? |(?<=\d)[Tt_])({_TIME})(.*)|(?<=\d)( [(A-Z+-]\S*))?")
_RANGE_END = re.compile(rf"(.*?)(?: - | ?\u2013 ?| to )(.*?)({_TIME})(.*)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?(?![\d:.])")
# The hours from UTC of each label of standard time.
_STANDARD_H = {"HST": -10, "AKST": -9, "PST": -8, "MST": -7, "CST": -6, "EST": -5, "AST": -4}
_STANDARD_H |= {"UTC": 0, "GMT": 0, "WET": 0, "CET": 1, "EET": 2, "AEST": 10}
# Each label of daylight time, which is an hour ahead of this label of standard time.
_DAYLIGHT = {label.replace("ST", "DT"): label for label in _STANDARD_H if label.endswith("ST")}
_DAYLIGHT |= {"BST": "GMT", "WEST": "WET", "CEST": "CET", "EEST": "EET"}
# ENTSO-E heads clock time with these, in summer too. MISO's EST, in contrast, holds all year.
_HEADS_OF_CLOCK_TIME = ("CET", "EET", "WET")


def seconds_at(date: dt.date) -> int:
    """The time of the midnight that begins a date."""
    return (date - EPOCH.date()).days * DAY_SECONDS


def day_at(seconds: int, source: str) -> dt.date:
    day = np.datetime64(seconds, "s").astype("datetime64[D]").item()
    if not isinstance(day, dt.date):
        raise InputError(f"{source}: the series begins outside the calendar")
    return day


def show_time(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def _strptime_s(text: str, formats: Iterable[str]) -> float:
    for form in formats:
        with suppress(ValueError):
            return (dt.datetime.strptime(text, form) - EPOCH) // _SECOND
    return nan


def midnight_s(date: str, order: str) -> float:
    """The time at which a date begins, or NaN if the text is not a date."""
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _NOT_OF_DATE.sub("", date.lower()))
    parts = re.findall(r"\d+|[a-z]+|[^-/., ]", date)
    forms = _NAMED_DATES if any(map(str.isalpha, parts)) else ("%Y %m %d", *_DATES_BY_ORDER[order])
    return _strptime_s(" ".join(x[:3] if x.isalpha() else x for x in parts), forms)


@lru_cache(maxsize=8192)
def _time_of_day_s(time: str) -> float:
    time = re.sub(r"[.,]0+| ", "", time)
    if re.fullmatch("24(:?00)+", time):
        return DAY_SECONDS
    return _strptime_s(time, _TIMES) % DAY_SECONDS


class Stamp(NamedTuple):
    """The parts of a time as it is written."""

    date: str
    time_s: float
    # Its zone or offset, if it has one.
    label: str
    # For a range, its length if that is an hour or less, and otherwise 0.
    length_s: int | None = None


def split_stamp(text: str, *, has_zone: bool = False) -> Stamp:
    """Splits a time. Unless the column `has_zone`, a range may name its zone after its end."""
    match = _STAMP.fullmatch(" ".join(text[:200].split()))
    assert match, "the pattern matches any text"
    time_s, rest = _time_of_day_s(match[2] or "0:00"), match[3] or match[4] or ""
    if not (rest and (end := _RANGE_END.fullmatch(rest))):
        return Stamp(match[1], time_s, rest)
    # Where the clocks change, a range seems an hour longer or shorter than it is.
    seeming_s = (_time_of_day_s(end[3]) - time_s + 3600) % DAY_SECONDS - 3600
    is_a_day = seeming_s == 0 and end[2].strip(" ,T") not in ("", match[1])
    length_s = int(seeming_s - 1) % 3600 + 1 if seeming_s <= 7200 and not is_a_day else 0
    return Stamp(match[1], time_s, end[1] or ("" if has_zone else end[4]), length_s)


@dataclass(frozen=True)
class Times:
    """Each row's time in seconds from 1970, on standard time and as it was written."""

    seconds: Ints
    written_s: Ints
    # "start", "end", or None where nothing says which a time marks.
    mark: str | None
    # Of a time written as a range, and otherwise 0.
    length_s: Ints
    # False for an empty row in the hour that the clocks skip.
    exists: Flags


class Clock:
    """The one clock of a case: the standard time of its zone, all year."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.zone = find_zone(settings.time_zone)
        # The first column that is read fixes these three, so that all files agree.
        self.standard_offset_s: int | None = None
        self._home_zone = self.zone
        self._has_offsets: bool | None = None
        self._set_zone = f"set time_zone in {settings.source}"
        self.set_marks = f'set time_marks = "start" or "end" in {settings.source}'

    def read(
        self, stamps: Stamps, series: Ints, empty: Flags | None = None, lone: str = "first"
    ) -> Times:
        """Each row's time. Rows of one `series` that repeat the autumn hour are taken in order.

        A `lone` time in that hour is the "first" or the "second" of the two, or is "refused".
        """
        texts, codes = encoded(stamps.texts)
        # 01:00-02:00 is also a time with an offset, but an offset does not move with the time.
        is_tight = all(re.search(r":\d\d-\d\d?:\d\d$", text) for text in texts)
        if is_tight and len({text[-5:] for text in texts}) > 3:
            texts = [" - ".join(text.rsplit("-", 1)) for text in texts]
        parts = [split_stamp(text, has_zone=stamps.zone is not None) for text in texts]
        _, times_s, labels, lengths_s = zip(*parts, strict=True)
        written_s = self._written_s(stamps, codes, parts) + stamps.added_s
        is_range = any(length_s is not None for length_s in lengths_s)
        mark = START if is_range else self._mark(stamps, times_s)
        if mark == END:
            _refuse_early_midnights(stamps, written_s, series)
        offsets_s = self._offsets_s(stamps, written_s, pa.array(labels).take(codes), mark == END)

        first_s, second_s, chosen_s = offsets_s
        zone, exists = stamps.zone or self._home_zone, first_s >= second_s
        remedy = f"remove time_zone from {self.settings.source} to take the times as written"
        skipped = ~exists if empty is None else ~exists & ~empty
        stamps.refuse(skipped, f"does not exist in {zone}, where clocks go forward; {remedy}")
        if (first_s > second_s).any():
            if (files := stamps.table.files) is not None:
                # Downloads that overlap each hold the repeated hour.
                series = series * (files.max() + 1) + files
            chosen_s, unsure = _choose_offsets(written_s, offsets_s, series, stamps.flags, lone)
            cause = f"is in the repeated hour when clocks go back in {zone}"
            cause += ", and the order of the rows does not show which"
            stamps.refuse(unsure, f"{cause}; add its UTC offset, as in 01:00-04:00")
        if not any(labels):
            self._doubt_header(stamps, int(written_s[0]), chosen_s)
        seconds = written_s - chosen_s + (self.standard_offset_s or 0)
        return Times(seconds, written_s, mark, np.array([x or 0 for x in lengths_s])[codes], exists)

    def on_day_of(self, stamps: Stamps, seconds: Ints, from_midnight_s: int) -> Ints:
        """A time on the local clock, counted from the midnight that begins each time's own day."""
        zone = self.zone or stamps.home_zone or stamps.zone or self._home_zone or UTC
        if self.zone is None and zone == UTC and self._has_offsets:
            cause = "a time of issue such as D-1 11:00 is on the local clock"
            raise stamps.table.error(f"{cause}, and the file names no zone; {self._set_zone}")
        standard_s = 0 if zone == UTC else self.standard_offset_s or 0
        unique, codes = np.unique(seconds - standard_s, return_inverse=True)
        days = [dt.datetime.fromtimestamp(time_s, zone).date() for time_s in unique.tolist()]
        wanted_s = np.array([seconds_at(day) for day in days], dtype=np.int64) + from_midnight_s
        found_s: Ints = wanted_s - _utc_offsets_s(zone, wanted_s).min(axis=0) + standard_s
        return found_s[codes]

    def describe(self) -> str:
        """The words that follow a time in a message, to say which clock it is on."""
        if self.standard_offset_s is None:
            return ""
        return f" in standard time (UTC{self.standard_offset_s / 3600:+g}, see time_zone)"

    def _written_s(self, stamps: Stamps, codes: Ints, parts: Sequence[Stamp]) -> Ints:
        """Each row's time on its own clock. The day and the month are never guessed apart."""
        order = self.settings.date_order
        orders = [order] if order else _DATES_BY_ORDER
        days, which = encoded(pa.array([part.date for part in parts]))
        midnights_s = np.array([[midnight_s(day, each) for day in days] for each in orders])
        readings = midnights_s[:, which] + [part.time_s for part in parts]
        best, *others = sorted(readings, key=lambda reading: np.isnan(reading).sum())
        hint = f' with date_order = "{order}"' if order else ""
        stamps.refuse(np.isnan(best)[codes], f"is not a time{hint}; write it as YYYY-MM-DD HH:MM")
        if others and not np.isnan(others[0]).any():
            differs = (best != others[0])[codes]
            remedy = f'set date_order = "day-first" or "month-first" in {self.settings.source}'
            first = differs & (np.cumsum(differs) == 1)
            stamps.refuse(first, f"could have the day or the month first; {remedy}")
        return np.asarray(best, dtype=np.int64)[codes]

    def _mark(self, stamps: Stamps, times_s: Sequence[float]) -> str | None:
        midnights = {0, DAY_SECONDS}.intersection(times_s)
        if stamps.mark or midnights == {DAY_SECONDS}:
            return stamps.mark or END
        if stamps.numbered and not (self.settings.time_marks or midnights):
            raise InputError(f"{stamps.place}: has neither hour 0 nor hour 24; {self.set_marks}")
        return self.settings.time_marks

    def _offsets_s(self, stamps: Stamps, written_s: Ints, labels: Column, is_end: bool) -> Ints:
        """By row, its UTC offset at its first and second coming, and the likelier of the two."""
        texts, codes = encoded(labels)
        offsets_s = np.zeros((3, len(codes)), dtype=np.int64)
        zones, standards_s = [self._home_zone, stamps.home_zone, stamps.zone], []
        for code, label in enumerate(texts):
            rows = codes == code
            zone, standard_s = self._zone_of(label, int(written_s[rows.argmax()]))
            if zone is None and label.strip(" ()") not in ("", "DST"):
                stamps.refuse(rows, f"has an unknown zone label; {self._set_zone}")
            zone = zone or stamps.zone or self.zone
            if self._has_offsets is None:
                self._has_offsets = zone is not None
            if self._has_offsets != (zone is not None):
                reason = "is one of a mix of times with and without a UTC offset"
                stamps.refuse(rows, f"{reason}; {self._set_zone}")
            zones += [zone] if isinstance(zone, ZoneInfo) else []
            standards_s += [] if standard_s is None else [standard_s]
            if zone is not None:
                offsets_s[:, rows] = _three_offsets_s(zone, written_s[rows], is_end)
        if self.standard_offset_s is None:
            self._home_zone = next(filter(None, zones), None)
            if self._home_zone:
                standards_s = list(_seasons(self._home_zone, int(written_s[0])).values())
            self.standard_offset_s = min(standards_s, default=None)
            self._doubt_utc(stamps)
        return offsets_s

    def _zone_of(self, label: str, local_s: int) -> tuple[dt.tzinfo | None, int | None]:
        """The clock that a label names, and the offset of standard time that this suggests."""
        name = next(iter(words := re.sub(r"[][()]|DST", " ", label).split()), "")
        word = re.sub("^Z$", "UTC", name.upper())
        if offset := _OFFSET.match(" ".join(words).upper()):
            offset_s = int(offset[1] + "1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
            return dt.timezone(offset_s * _SECOND), offset_s
        if self.zone and word in (seasons := _seasons(self.zone, local_s)):
            return dt.timezone(seasons[word] * _SECOND), None
        if (hours := _STANDARD_H.get(_DAYLIGHT.get(word, word))) is not None:
            return dt.timezone(dt.timedelta(hours=hours + (word in _DAYLIGHT))), 3600 * hours
        return find_zone(ZONES.get(word.replace("/", "").lower(), "/" in name and name)), None

    def _doubt_utc(self, stamps: Stamps) -> None:
        """Few markets run on UTC, so times in UTC with no `time_zone` may cut days wrongly."""
        if self._home_zone == UTC and self.zone is None:
            remedy = f"{self._set_zone} to the market's zone"
            if stamps.has_local_date:
                raise stamps.table.error(f"the times are in UTC, but the dates are not; {remedy}")
            stamps.table.warn(f"the times are in UTC, and so are the days; or {remedy}")

    def _doubt_header(self, stamps: Stamps, local_s: int, offsets_s: Ints) -> None:
        """EST in a header may mean that time all year, or the clock of its zone."""
        words = re.findall("[A-Z]+", stamps.table.header[stamps.column].upper())
        known = {*_STANDARD_H, *_DAYLIGHT} - {"UTC", "GMT"}
        label = next((word for word in words if word in known), None)
        if label is None or stamps.zone or self.zone is None:
            return
        zone, standard_s = self._zone_of(label, local_s)
        offset_s = _utc_offsets_s(zone or UTC, np.array([local_s]))[0, 0]
        headed = f"{stamps.place}: is headed {label}, but"
        remedy = "read the file with gateclosure.read_series, and give that"
        if standard_s not in (None, self.standard_offset_s) and offset_s != self.standard_offset_s:
            raise InputError(f"{headed} time_zone is {self.zone}; {remedy} its own `time_zone`")
        if (offsets_s == offset_s).all():
            return
        all_year = f'if it is {label} all year, {remedy} time_zone="Etc/GMT{-offset_s // 3600:+}"'
        if label not in _HEADS_OF_CLOCK_TIME:
            raise InputError(
                f"{headed} {self.zone} is not on {label} at all its times; {all_year}; "
                f"if it is clock time, take {label} out of the header"
            )
        warnings.warn(f"{headed} is read as clock time in {self.zone}; {all_year}", DataWarning, 2)


def _refuse_early_midnights(stamps: Stamps, written_s: Ints, series: Ints) -> None:
    """A day's end that is written as 00:00 of that same day, and so falls a day early."""
    back_s = -np.diff(written_s, prepend=0)
    wraps = (written_s % DAY_SECONDS == 0) & (np.diff(series, prepend=-1) == 0)
    wraps &= (back_s >= DAY_SECONDS - 3600) & (back_s <= DAY_SECONDS)
    stamps.refuse(wraps, "follows the last hour of that date; write the day's end as 24:00")


def _utc_offsets_s(zone: dt.tzinfo, local_s: Ints) -> Ints:
    """The zone's offsets at the first and at the second coming of each time on its clock."""
    # Clocks change on a quarter hour, so each quarter hour is looked up once.
    local_s = local_s.clip(seconds_at(dt.date.min), seconds_at(dt.date.max))
    codes, quarters = pd.factorize(local_s // 900)
    times = (900 * quarters).astype("datetime64[s]").tolist()
    offsets_s = [[_offset_s(zone, time.replace(fold=fold)) for time in times] for fold in (0, 1)]
    return np.array(offsets_s, np.int64)[:, codes]


def _offset_s(zone: dt.tzinfo, time: dt.datetime) -> int:
    return (zone.utcoffset(time) or 0 * _SECOND) // _SECOND


def _three_offsets_s(zone: dt.tzinfo, local_s: Ints, is_end: bool) -> Ints:
    """Each time's offset at its first and at its second coming, and the likelier of the two."""
    offsets_s = usual_s = _utc_offsets_s(zone, local_s)
    if is_end:
        # The step that ends as the clocks change may be stamped by either clock.
        before_s = _utc_offsets_s(zone, local_s - 1)
        at_change = (usual_s[0] < usual_s[1]) | (before_s[0] > before_s[1])
        offsets_s = np.where(at_change, before_s, usual_s)
    return np.array([*offsets_s, usual_s[0]])


def _seasons(zone: ZoneInfo, local_s: int) -> dict[str | None, int]:
    """A zone's offsets by label, in the January and the July of this time's year."""
    year = day_at(min(local_s, seconds_at(dt.date.max)), str(zone)).year
    # Standard time comes last, so it is what a label means that serves both seasons.
    times = sorted((dt.datetime(year, x, 1) for x in (1, 7)), key=lambda x: -_offset_s(zone, x))
    return {zone.tzname(time): _offset_s(zone, time) for time in times}


def _choose_offsets(
    written_s: Ints, offsets_s: Ints, series: Ints, flags: Flags | None, lone: str
) -> tuple[Ints, Flags]:
    """Each row's offset from UTC, and the rows that could be in either hour.

    `offsets_s` has each row's first, second and likelier offset. `Clock.read` explains `lone`.
    """
    first_s, second_s, usual_s = offsets_s
    is_second, unsure = _second_hours(written_s, series, first_s > second_s, flags)
    is_single = _single_ends(written_s, offsets_s, is_second)
    # Where the second hour is flagged, a row without the flag is in the first.
    is_lone = (is_second < 0) & (is_single | (flags is None or not flags.any()))
    if lone == "refused":
        unsure |= is_lone & ~is_single
    chosen_s = np.where(is_lone, second_s if lone == "second" else usual_s, first_s)
    return np.where(is_second > 0, second_s, chosen_s), unsure


def _second_hours(
    written_s: Ints, series: Ints, twice: Flags, flags: Flags | None
) -> tuple[Ints, Flags]:
    """1 in the second of the repeated hours, -1 where a time comes once, and 0 elsewhere.

    Also the rows that come too often, or whose neighbours are out of order.
    """
    rows = np.flatnonzero(twice)
    is_second, unsure = np.zeros(len(twice), dtype=np.int64), np.zeros(len(twice), dtype=bool)
    if flags is not None and flags[~twice].any():
        is_second[rows] = ~flags[rows]
        return is_second, unsure
    flagged = flags if flags is not None and flags.any() else np.zeros(len(twice), dtype=bool)
    rows = rows[np.lexsort((flagged[rows], written_s[rows], series[rows]))]
    keys = np.column_stack([series[rows], written_s[rows]])
    _, first, pair, count = np.unique(
        keys, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    first, count = first[pair.ravel()], count[pair.ravel()]
    is_second[rows] = np.where(count == 1, -1, np.arange(len(rows)) - first)
    is_second[flagged] = 1
    unsure[rows] = count > 2
    if flagged.any():
        return is_second, unsure
    for day in np.unique(written_s[rows] // DAY_SECONDS):
        change_s = written_s[rows][written_s[rows] // DAY_SECONDS == day].min()
        near = np.flatnonzero(np.abs(written_s - change_s) <= 3 * 3600)
        near = near[np.argsort(series[near], kind="stable")]
        falls = np.diff(np.where(twice[near], change_s, written_s[near])) < 0
        unordered = series[near][1:][falls & (np.diff(series[near]) == 0)]
        unsure[near] |= twice[near] & (is_second[near] >= 0) & np.isin(series[near], unordered)
    return is_second, unsure


def _single_ends(written_s: Ints, offsets_s: Ints, is_second: Ints) -> Flags:
    """The ends of steps that come only once, though their time could come twice.

    A file writes either 01:00, 01:00, 02:00 or 01:00, 02:00, 02:00. Whichever it doubles, the
    other is single.
    """
    first_s, second_s, usual_s = offsets_s
    late: Flags = (first_s > second_s) & (usual_s != first_s)
    early: Flags = (first_s > second_s) & np.isin(written_s + first_s - second_s, written_s[late])
    return early & (is_second[late] > 0).any() | late & (is_second[early] > 0).any()
