"""Gaps in a series, and values out of range."""

from dataclasses import replace
from math import ceil

import numpy as np

from gateclosure.cases.profile import Floats, Ints
from gateclosure.cases.sheets.clock import Clock
from gateclosure.cases.sheets.sheet import Sheet
from gateclosure.cases.sheets.times import show_time
from gateclosure.cases.sheets.tracks import Track
from gateclosure.cases.validation_series import ROUNDING_MW
from gateclosure.common.errors import InputError, tell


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
            raise InputError(f"{track.lack(int(missing[0]))}; missing are {count}; {remedy}")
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
