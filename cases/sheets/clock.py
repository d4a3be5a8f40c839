"""Puts time stamps on a clock with 24-hour days: the standard time of one zone."""

import datetime as dt
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from gateclosure.cases.profile import Flags, Ints
from gateclosure.cases.sheets.repeated_hour import choose_offsets
from gateclosure.cases.sheets.sheet import encoded
from gateclosure.cases.sheets.time_columns import END, UTC, Stamps
from gateclosure.cases.sheets.times import (
    DATE_ORDERS,
    DAY_SECONDS,
    EPOCH,
    parse_time,
    split_label,
    split_ranges,
)
from gateclosure.common.errors import DataWarning, InputError

_SECOND = dt.timedelta(seconds=1)
# The labels of standard and daylight time, by the former's hours from UTC.
_LABELS = {
    -10: "HST HDT",
    -9: "AKST AKDT",
    -8: "PST PDT",
    -7: "MST MDT",
    -6: "CST CDT",
    -5: "EST EDT",
    -4: "AST ADT",
    0: "UTC BST GMT WEST WET",
    1: "CET CEST",
    2: "EET EEST",
    10: "AEST AEDT",
}
# By label: its offset, and that of its standard time.
_OFFSETS_S = {
    label: (3600 * (hours + at % 2), 3600 * hours)
    for hours, labels in _LABELS.items()
    for at, label in enumerate(labels.split())
}
_HOUR_24 = re.compile(r"[ T_]24:?00")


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


@dataclass
class Clock:
    """The one clock of a case: the standard time of its zone, all year."""

    # Where a user sets the next three.
    settings: str
    zone: ZoneInfo | None = None
    date_order: str | None = None
    time_marks: str | None = None
    # Fixed by the first column read, so that all files agree.
    standard_offset_s: int | None = None
    has_offsets: bool | None = None

    def read(
        self, stamps: Stamps, series: Ints, empty: Flags | None = None, lone: str = "first"
    ) -> Times:
        """Rows of one `series` that repeat the autumn hour are taken in their order.

        A `lone` time in that hour is the "first" or the "second" of the two, or is "refused".
        """
        texts, codes = encoded(stamps.texts)
        starts, lengths_s = split_ranges(texts)
        bare, labels = zip(*map(split_label, starts), strict=True)
        parsed, errors = self._parse_all(list(bare))
        _refuse_texts(stamps, codes, errors)
        written_s = np.array([local for local, _ in parsed], dtype=np.int64)[codes] + stamps.added_s
        mark = "start" if starts != texts else self._mark(stamps, texts, written_s, codes)
        if mark == END:
            _refuse_early_midnights(stamps, written_s, series)
        stated = [(offset_s, label) for (_, offset_s), label in zip(parsed, labels, strict=True)]
        offsets_s = self._look_up(stamps, written_s, codes, stated, mark == END)

        first_s, second_s, chosen_s = offsets_s
        zone, exists = stamps.zone or self.zone, first_s >= second_s
        _refuse(
            stamps,
            ~exists if empty is None else ~exists & ~empty,
            f"does not exist in {zone}, where clocks go forward; "
            f"remove time_zone from {self.settings} to take the times as they are written",
        )
        if (first_s > second_s).any():
            chosen_s, unsure = choose_offsets(written_s, offsets_s, series, stamps.flags, lone)
            _refuse(
                stamps,
                unsure,
                f"is in the repeated hour when clocks go back in {zone}, and the order of the "
                "rows does not show which; add its UTC offset, as in 01:00-04:00",
            )
        if all(offset_s is None and not label for offset_s, label in stated):
            self._doubt_header(stamps, int(written_s[0]), chosen_s)
        seconds = written_s - chosen_s + (self.standard_offset_s or 0)
        return Times(seconds, written_s, mark, lengths_s[codes], exists)

    def on_day_of(self, stamps: Stamps, seconds: Ints, from_midnight_s: int) -> Ints:
        """A time on the local clock, counted from the midnight that begins each time's own day."""
        zone = self.zone or stamps.home_zone or stamps.zone or UTC
        if self.zone is None and zone == UTC and self.has_offsets:
            raise InputError(
                f"{stamps.sheet.source}: a time of issue such as D-1 11:00 is on the local clock, "
                f"whose zone the file does not name; set time_zone in {self.settings}"
            )
        standard_s = 0 if zone == UTC else self.standard_offset_s or 0
        unique, codes = np.unique(seconds, return_inverse=True)
        found = []
        for time_s in unique.tolist():
            local = dt.datetime.fromtimestamp(time_s - standard_s, zone)
            wanted = dt.datetime.combine(local, dt.time()) + from_midnight_s * _SECOND
            offset_s = min(_offset_s(zone, wanted.replace(fold=fold)) for fold in (0, 1))
            found.append((wanted - EPOCH) // _SECOND - offset_s + standard_s)
        return np.array(found, dtype=np.int64)[codes]

    def describe(self) -> str:
        if self.standard_offset_s is None:
            return ""
        return f" in standard time (UTC{self.standard_offset_s / 3600:+g}, see time_zone)"

    def _parse_all(self, texts: list[str]) -> tuple[list[tuple[int, int | None]], dict[int, str]]:
        orders = [self.date_order] if self.date_order else list(DATE_ORDERS)
        if all(text[:4].isdigit() for text in texts):
            orders = orders[:1]
        readings = [[parse_time(text, order) for text in texts] for order in orders]
        best, *others = sorted(readings, key=lambda reading: reading.count(None))
        hint = f' with date_order = "{self.date_order}"' if self.date_order else ""
        message = f"is not a time{hint}; write it as YYYY-MM-DD HH:MM"
        errors = {at: message for at, stamp in enumerate(best) if stamp is None}
        if not errors and others and None not in others[0] and others[0] != best:
            at = next(at for at, stamp in enumerate(best) if stamp != others[0][at])
            errors[at] = (
                "could have the day or the month first; "
                f'set date_order = "day-first" or "month-first" in {self.settings}'
            )
        return [stamp for stamp in best if stamp is not None], errors

    def _mark(self, stamps: Stamps, texts: list[str], written_s: Ints, codes: Ints) -> str | None:
        if stamps.mark:
            return stamps.mark
        midnights = [texts[code] for code in np.unique(codes[written_s % DAY_SECONDS == 0])]
        if midnights and all(map(_HOUR_24.search, midnights)):
            return END
        if stamps.numbered and not (self.time_marks or midnights):
            raise InputError(
                f"{stamps.place}: has neither an hour 0 nor an hour 24; {self.marks_remedy()}"
            )
        return self.time_marks

    def _doubt_header(self, stamps: Stamps, local_s: int, offsets_s: Ints) -> None:
        """EST in a header may mean that time all year, or the clock of its zone."""
        header = stamps.sheet.header[stamps.column]
        words = re.findall("[A-Z]+", header.upper())
        labels = [word for word in words if word in _OFFSETS_S and word not in ("UTC", "GMT")]
        if not labels or stamps.zone or self.zone is None:
            return
        offset_s, standard_s = self._stated(local_s, None, labels[0])
        message = f"{stamps.place}: is headed {labels[0]}, but "
        remedy = "read the file with gateclosure.read_series, and give that"
        if standard_s not in (None, self.standard_offset_s):
            raise InputError(f"{message}time_zone is {self.zone}; {remedy} its own `time_zone`")
        if (offsets_s != offset_s).any():
            message += f"is read as clock time in {self.zone}; if it is {labels[0]} all year, "
            message += f'{remedy} time_zone="Etc/GMT{-(offset_s or 0) // 3600:+}"'
            warnings.warn(message, DataWarning, stacklevel=2)

    def marks_remedy(self) -> str:
        return f'set time_marks = "start" or "end" in {self.settings}'

    def _look_up(
        self,
        stamps: Stamps,
        written_s: Ints,
        codes: Ints,
        stated: list[tuple[int | None, str]],
        is_end: bool,
    ) -> Ints:
        """The three `_offsets_s`, each by row. `stated` has each text's own offset and label.

        The first column to get here also fixes the standard time.
        """
        # Each distinct time is looked up once.
        keys = written_s * len(stated) + codes if np.any(stamps.added_s) else codes
        _, rows, inverse = np.unique(keys, return_index=True, return_inverse=True)
        offsets_s, standards_s, errors = np.zeros((len(rows), 3), dtype=np.int64), [], {}
        for at, row in enumerate(rows.tolist()):
            local_s, code = int(written_s[row]), int(codes[row])
            try:
                offset_s, standard_s = self._stated(local_s, *stated[code])
                offsets_s[at] = self._offsets_s(stamps, local_s, offset_s, is_end)
                if standard_s is not None:
                    standards_s.append(standard_s)
            except InputError as error:
                errors[code] = str(error)
        _refuse_texts(stamps, codes, errors)
        self._fix_standard(stamps, int(written_s[0]), standards_s)
        return offsets_s[inverse].T

    def _stated(self, local_s: int, offset_s: int | None, label: str) -> tuple[int | None, ...]:
        """The offset that a stamp gives, and the standard time's that this suggests."""
        if not label or offset_s is not None:
            return offset_s, offset_s
        if self.zone and label in (own := _seasons(self.zone, _local(local_s).year)):
            return own[label], None
        if label not in _OFFSETS_S:
            raise InputError(f"has an unknown zone label; set time_zone in {self.settings}")
        return _OFFSETS_S[label]

    def _offsets_s(
        self, stamps: Stamps, local_s: int, stated_s: int | None, is_end: bool
    ) -> tuple[int, int, int]:
        """The offset at a time's first and second coming, and the likelier if it comes once."""
        zone = stamps.zone or self.zone
        if self.zone is None:
            is_placed = stated_s is not None or zone is not None
            if self.has_offsets is None:
                self.has_offsets = is_placed
            if self.has_offsets != is_placed:
                raise InputError(
                    "is one of a mix of times with and without a UTC offset; "
                    f"set time_zone in {self.settings}"
                )
        if stated_s is not None or zone is None:
            return (stated_s or 0,) * 3
        local = _local(local_s)
        first_s, second_s = _offset_s(zone, local), _offset_s(zone, local.replace(fold=1))
        usual_s = first_s
        if is_end:
            # The step that ends as the clocks change may be stamped by either clock.
            local = _local(local_s - 1)
            before = _offset_s(zone, local), _offset_s(zone, local.replace(fold=1))
            if first_s < second_s or before[0] > before[1]:
                first_s, second_s = before
        return first_s, second_s, usual_s

    def _fix_standard(self, stamps: Stamps, local_s: int, suggested_s: list[int]) -> None:
        if self.standard_offset_s is not None:
            return
        if zone := self.zone or stamps.home_zone or stamps.zone:
            self.standard_offset_s = min(_seasons(zone, _local(local_s).year).values())
        elif suggested_s:
            self.standard_offset_s = min(suggested_s)
        if zone == UTC and self.zone is None:
            message = f"{stamps.sheet.source}: the times are in UTC"
            remedy = f"set time_zone in {self.settings} to the market's zone"
            if stamps.has_local_date:
                raise InputError(f"{message}, and the dates beside them are not; {remedy}")
            warnings.warn(f"{message}, and so are the days; or {remedy}", DataWarning, stacklevel=2)


def _refuse(stamps: Stamps, wrong: Flags, reason: str | Callable[[int], str]) -> None:
    def describe(at: int) -> str:
        text = stamps.texts[at].as_py()
        return f"{text[:50]!r} {reason if isinstance(reason, str) else reason(at)}"

    if wrong.any():
        raise InputError("\n  ".join(stamps.sheet.problems(stamps.column, wrong, describe)))


def _refuse_texts(stamps: Stamps, codes: Ints, reasons_by_code: dict[int, str]) -> None:
    _refuse(stamps, np.isin(codes, list(reasons_by_code)), lambda at: reasons_by_code[codes[at]])


def _refuse_early_midnights(stamps: Stamps, written_s: Ints, series: Ints) -> None:
    """A day's end that is written as 00:00 of that same day, and so falls a day early."""
    back_s = -np.diff(written_s, prepend=0)
    wraps = (written_s % DAY_SECONDS == 0) & (np.diff(series, prepend=-1) == 0)
    wraps &= (back_s >= DAY_SECONDS - 3600) & (back_s <= DAY_SECONDS)
    _refuse(stamps, wraps, "follows the last hour of that date; write the day's end as 24:00")


def _local(local_s: int) -> dt.datetime:
    try:
        return EPOCH + local_s * _SECOND
    except OverflowError:
        raise InputError("is outside the calendar") from None


@lru_cache(maxsize=256)
def _seasons(zone: ZoneInfo, year: int) -> dict[str | None, int]:
    """Offsets by label. Daylight saving puts clocks forward, in January or July by hemisphere."""
    times = [dt.datetime(year, month, 1) for month in (1, 7)]
    times.sort(key=lambda time: -_offset_s(zone, time))
    return {zone.tzname(time): _offset_s(zone, time) for time in times}


def _offset_s(zone: ZoneInfo, local: dt.datetime) -> int:
    return (zone.utcoffset(local) or dt.timedelta()) // _SECOND
