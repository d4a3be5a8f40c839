"""Series as they were read, each over its own span: how they are laid out, cut and mended."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from gateclosure.cases.profile import STEPS_MINUTES, Flags, Floats, Ints
from gateclosure.cases.sheets.clock import Clock, Times
from gateclosure.cases.sheets.numbers import checked_numbers
from gateclosure.cases.sheets.series_columns import distinct, quoted, rows_of
from gateclosure.cases.sheets.sheet import Sheet, normalise
from gateclosure.cases.sheets.time_columns import END, Stamps
from gateclosure.cases.sheets.times import DAY_SECONDS, show_time
from gateclosure.cases.validation_series import ROUNDING_MW
from gateclosure.common.errors import DataWarning, InputError, tell
from gateclosure.common.limits import MAX_PERIODS, check_count


@dataclass(frozen=True)
class Track:
    """Values at even steps, NaN where there is none. The first and the last are known."""

    name: str
    stamps: Stamps
    column: int
    start_s: int
    step_s: int
    values: Floats
    # Each step's row in the sheet or, if it has none, the next row.
    positions: Ints
    has_row: Flags
    # Then a gap takes the value before it, because the one after it was not yet issued.
    from_vintages: bool = False

    @property
    def sheet(self) -> Sheet:
        return self.stamps.sheet

    @property
    def end_s(self) -> int:
        return self.start_s + len(self.values) * self.step_s

    def part(self, steps: slice) -> "Track":
        return replace(
            self,
            start_s=self.start_s + steps.start * self.step_s,
            values=self.values[steps],
            positions=self.positions[steps],
            has_row=self.has_row[steps],
        )

    def trimmed(self) -> "Track":
        """Blanks at either end only shorten its span."""
        known = np.flatnonzero(~np.isnan(self.values))
        if not len(known):
            raise InputError(f"{_lack(self, 0)}, and {self.name!r} has no value at all")
        return self.part(slice(int(known[0]), int(known[-1]) + 1))


def read_tracks(
    stamps: Stamps,
    names: Sequence[str] | None,
    codes: Ints,
    columns: Sequence[int],
    clock: Clock,
    decimal_mark: str | None,
    step_minutes: int | None,
    hint: str,
) -> list[Track]:
    """A track for each of the `columns` and each of the `names`, whose rows `codes` tells apart.

    Without names, a track is called after its column. `hint` says how to give a named hint.
    """
    sheet, problems = stamps.sheet, list[str]()
    numbers = checked_numbers(sheet, columns, decimal_mark, clock.settings, problems, may_lack=True)
    try:
        times = clock.read(stamps, codes, np.all([np.isnan(x) for x in numbers.values()], axis=0))
    except InputError as error:
        problems.insert(0, str(error))
    if problems:
        raise InputError("\n  ".join(problems[:50]))
    tracks = []
    for code, rows in enumerate(rows_of(codes, len(names or [""]))):
        series = {at: (names[code] if names else sheet.header[at], numbers[at]) for at in columns}
        tracks += _lay_out(stamps, times, rows, series, clock, step_minutes, hint)
    return tracks


def _lay_out(
    stamps: Stamps,
    times: Times,
    rows: Ints,
    series: Mapping[int, tuple[str, Floats]],
    clock: Clock,
    step_minutes: int | None,
    hint: str,
) -> list[Track]:
    """Tracks of the `series`, given by column, that share these rows of a sheet."""
    sheet = stamps.sheet
    rows = rows[times.exists[rows]] if times.exists[rows].any() else rows
    rows = rows[np.argsort(times.seconds[rows], kind="stable")]
    seconds, lengths_s = times.seconds[rows], times.length_s[rows]
    gaps_s = np.diff(seconds)
    sizes_s, counts = np.unique(gaps_s[gaps_s > 0], return_counts=True)
    usual_s = int(sizes_s[counts.argmax()]) if len(counts) else int(lengths_s[0]) or 3600

    def refuse(wrong: Flags, reason: str) -> None:
        if wrong.any():
            at, more = rows[wrong.argmax()], int(wrong.sum()) - 1
            text = f"{sheet.at(at, stamps.column)}: {stamps.texts[at].as_py()!r} {reason}"
            raise InputError(text + (f" (and {more:,} more rows)" if more else ""))

    advice = f"; if the clocks change here, set time_zone in {clock.settings}"
    advice = "" if clock.zone or clock.has_offsets else advice
    if not (times.written_s[rows] % DAY_SECONDS).any():
        advice = f"; if another column has the hour, {hint.format('time')} with both"
    advice += f"; if another column tells such rows apart, {hint.format('where')} or `names`"
    refuse(np.append(False, gaps_s == 0), f"is repeated{advice}")
    if times.mark is None:
        _doubt_marks(stamps, clock, times.written_s[rows[[0, -1]]], int(seconds[0]), usual_s)
    step_s = 60 * step_minutes if step_minutes else usual_s
    if step_minutes is None:
        step_remedy = hint.format("step_minutes")
        if step_s / 60 not in STEPS_MINUTES:
            raise InputError(
                f"{stamps.place}: the times are "
                f"{step_s / 60:g} minutes apart, and the step must be one of {STEPS_MINUTES}; "
                + step_remedy
            )
        uneven = (seconds % step_s != 0) | ((lengths_s > 0) & (lengths_s != step_s))
        refuse(uneven, f"is off the step of {step_s // 60} min{clock.describe()}; {step_remedy}")
    # A row holds for its own step, or until the next row's begins.
    lengths_s = np.where(lengths_s > 0, lengths_s, usual_s)
    if times.mark == END:
        starts_s, ends_s = seconds - np.minimum(lengths_s, np.append(usual_s, gaps_s)), seconds
    else:
        starts_s, ends_s = (
            seconds,
            seconds + np.minimum(lengths_s, np.append(gaps_s, lengths_s[-1])),
        )
    apart_s = np.append(0, starts_s[1:] - ends_s[:-1])
    if apart_s.sum() > 10 * (ends_s - starts_s).sum() + 400 * DAY_SECONDS:
        refuse(
            apart_s == apart_s.max(), f"comes {apart_s.max() // DAY_SECONDS:,} days after the rest"
        )
    first_s = int(starts_s[0]) // step_s * step_s
    check_count(sheet.source, (int(ends_s[-1]) - first_s) // step_s, MAX_PERIODS, "periods")
    edges_s = np.arange(first_s, ends_s[-1] + step_s, step_s)

    # Each piece lies within one step, and within one row or none.
    pieces_s = distinct(np.concatenate([edges_s, starts_s, ends_s]))
    row = np.searchsorted(ends_s, pieces_s[:-1], "right").clip(max=len(rows) - 1)
    covered = (starts_s[row] <= pieces_s[:-1]) & (pieces_s[:-1] < ends_s[row])
    share = np.where(covered, np.diff(pieces_s) / step_s, np.nan)
    firsts = np.searchsorted(pieces_s, edges_s[:-1])
    positions, has_row = rows[row[firsts]], np.logical_and.reduceat(covered, firsts)
    return [
        Track(
            *(name, stamps, column, first_s, step_s),
            *(np.add.reduceat(values[rows[row]] * share, firsts), positions, has_row),
        ).trimmed()
        for column, (name, values) in series.items()
    ]


def _doubt_marks(stamps: Stamps, clock: Clock, written_s: Ints, first_s: int, step_s: int) -> None:
    """Times that begin one step after midnight are most often the ends of their steps."""
    first, last = written_s % DAY_SECONDS
    if first != step_s:
        return
    message = (
        f"{stamps.place}: begins at "
        f"{show_time(written_s[0])}, as times that mark the end of each step do"
    )
    # In summer they are also starts of whole days on standard time, as 0.1.0 read a column `time`.
    is_own = normalise(stamps.sheet.header[stamps.column]) == "time"
    if last == 0 and (first_s % DAY_SECONDS or not is_own):
        raise InputError(f"{message}; {clock.marks_remedy()}")
    message += f"; they are read as starts unless you {clock.marks_remedy()}"
    warnings.warn(message, DataWarning, stacklevel=2)


def shared_span(
    tracks: Sequence[Track], clock: Clock, start_s: int | None = None, *, any_hours: bool = False
) -> tuple[int, int]:
    """The whole days that all share, from `start_s` if given, with a warning of what that cuts.

    Series that cover the same whole hours from midnight stay whole if they are shorter than a
    day, or `any_hours` will do.
    """
    latest, earliest = max(tracks, key=lambda x: x.start_s), min(tracks, key=lambda x: x.end_s)
    first_s, last_s = latest.start_s, earliest.end_s
    if (
        all((track.start_s, track.end_s) == (first_s, last_s) for track in tracks)
        and first_s % DAY_SECONDS == last_s % 3600 == 0
        and start_s in (None, first_s)
        and (any_hours or last_s - first_s < DAY_SECONDS)
    ):
        return first_s, last_s
    begins = f"{_place(latest, 0)}: the series begins at {show_time(first_s)}{clock.describe()}"
    ends = f"{earliest.name!r} in {earliest.sheet.source} ends at {show_time(last_s)}"
    first_s, last_s = -(-first_s // DAY_SECONDS) * DAY_SECONDS, last_s - last_s % DAY_SECONDS
    if start_s is not None and not first_s <= start_s < last_s:
        raise InputError(f"{begins} and {ends}, but the case starts on {show_time(start_s)[:-6]}")
    if last_s <= first_s:
        raise InputError(f"{begins} and {ends}, which leaves no whole day from midnight")
    first_s = first_s if start_s is None else start_s
    cuts: dict[tuple[str, float, float], dict[str, None]] = defaultdict(dict)
    for x in tracks:
        if (x.start_s, x.end_s) != (first_s, last_s):
            hours = (first_s - x.start_s) / 3600, (x.end_s - last_s) / 3600
            cuts[x.sheet.source, *hours][x.name] = None
    days = " to ".join(dict.fromkeys(show_time(x)[:-6] for x in (first_s, last_s - DAY_SECONDS)))
    tell(
        f"the series share the whole days {days}{clock.describe()}, and the rest is cut",
        (
            f"{before_h:g} h before and {after_h:g} h after, of {quoted(names, 3)} in {source}"
            for (source, before_h, after_h), names in cuts.items()
        ),
    )
    return first_s, last_s


class Mender:
    """Refuses gaps and values out of range, or mends them as the settings allow and says so."""

    def __init__(self, clock: Clock, fill_gaps_h: float, clip: bool) -> None:
        self._clock, self._fill_gaps_h, self._clip = clock, fill_gaps_h, clip
        self._filled: list[str] = []
        self._clipped: list[str] = []

    def within(self, track: Track, span_s: tuple[int, int]) -> Track:
        """The part in a span, with no gap. Gaps elsewhere do not matter."""
        steps = slice(*((time_s - track.start_s) // track.step_s for time_s in span_s))
        lacks = np.isnan(track.values)
        if not len(missing := steps.start + np.flatnonzero(lacks[steps])):
            return track.part(steps)
        known = np.flatnonzero(~lacks)
        after = np.searchsorted(known, missing)
        longest_h = (known[after] - known[after - 1] - 1).max() * track.step_s / 3600
        count = f"{len(missing):,} of {steps.stop - steps.start:,} values"
        count += f", at most {longest_h:.4g} h in a row"
        if longest_h > self._fill_gaps_h + 1e-9:
            remedy = f"set fill_gaps_h = {ceil(longest_h)} in {self._clock.settings} to fill them"
            if self._clock.standard_offset_s is None and longest_h == 1:
                remedy += ", or time_zone if the clocks change here"
            raise InputError(f"{_lack(track, int(missing[0]))}; missing are {count}; {remedy}")
        values = track.values.copy()
        values[missing] = (
            values[known[after - 1]]
            if track.from_vintages
            else np.interp(missing, known, values[known])
        )
        first = show_time(track.start_s + missing[0] * track.step_s)
        column = track.sheet.header[track.column]
        part = "day ahead" if track.from_vintages else f"column {column}"
        place = track.sheet.source + ("" if column == track.name else f", {part}")
        self._filled.append(f"{track.name!r} in {place}, {count}, first at {first}")
        return replace(track, values=values).part(steps)

    def limited(
        self, name: str, mw: Floats, most_mw: Floats | float, sheet: Sheet, rows: Ints, column: int
    ) -> Floats:
        """Values from zero to `most_mw`. Each came from one of these `rows`."""
        wrong = np.isfinite(mw) & ((mw < 0) | (mw > most_mw + ROUNDING_MW))
        if not wrong.any():
            return mw
        mended = np.where(wrong, np.clip(mw, 0, most_mw), mw)
        below, at = int((mw[wrong] < 0).sum()), int(wrong.argmax())
        sides = {"below zero": below, "above capacity": int(wrong.sum()) - below}
        count = " and ".join(f"{n:,} {side}" for side, n in sides.items() if n)
        count = (
            f"of {len(mw):,} values, {count}, by up to {np.abs(mended - mw)[wrong].max():.4g} MW"
        )
        if not self._clip:
            side = "below zero" if mw[at] < 0 else f"above its capacity of {mended[at]:g} MW"
            raise InputError(
                f"{sheet.at(rows[at], column)} ({name!r}): {mw[at]:g} is {side}; "
                f"{count}; set clip = true in {self._clock.settings} to move them to the limit"
            )
        self._clipped.append(f"{name!r} in {sheet.at_column(column)}, {count}")
        return mended

    def report(self) -> None:
        tell("gaps were filled", self._filled)
        tell("values were moved to their limits", self._clipped)


def _place(track: Track, step: int) -> str:
    return track.sheet.at(track.positions[step], track.stamps.column)


def _lack(track: Track, step: int) -> str:
    at = track.positions[step]
    if track.has_row[step]:
        text = track.sheet.text(at, track.column)
        lack = f"{text!r} is not a number" if text else "is blank"
        return f"{track.sheet.at(at, track.column)}: {lack}"
    time = show_time(track.start_s + step * track.step_s)
    if track.from_vintages:
        return (
            f"{track.sheet.source}: no vintage of {track.name!r} for {time} is out by day_ahead_h"
        )
    text = track.stamps.texts[at].as_py()
    return f"{_place(track, step)}: a gap: {text!r} is the next row, with no value for {time}"
