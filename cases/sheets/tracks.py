"""Series as they were read, each over its own span, and the days that they share."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.cases.sheets.clock import Clock
from gateclosure.cases.sheets.series_columns import quoted
from gateclosure.cases.sheets.sheet import Sheet
from gateclosure.cases.sheets.time_columns import Stamps
from gateclosure.cases.sheets.times import DAY_SECONDS, show_time
from gateclosure.common.errors import InputError, tell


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
            raise InputError(f"{self.lack(0)}, and {self.name!r} has no value at all")
        return self.part(slice(int(known[0]), int(known[-1]) + 1))

    def place(self, step: int) -> str:
        return self.sheet.at(self.positions[step], self.stamps.column)

    def lack(self, step: int) -> str:
        """Where and why this step has no value."""
        at = self.positions[step]
        if self.has_row[step]:
            text = self.sheet.text(at, self.column)
            lack = f"{text!r} is not a number" if text else "is blank"
            return f"{self.sheet.at(at, self.column)}: {lack}"
        time = show_time(self.start_s + step * self.step_s)
        if self.from_vintages:
            return (
                f"{self.sheet.source}: no vintage of {self.name!r} for {time} is out by day_ahead_h"
            )
        text = self.stamps.texts[at].as_py()
        return f"{self.place(step)}: a gap: {text!r} is the next row, with no value for {time}"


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
    begins = f"{latest.place(0)}: the series begins at {show_time(first_s)}{clock.describe()}"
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
