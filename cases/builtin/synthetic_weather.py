"""Synthetic load, wind, sun and river flow for the built-in cases, as shares of a peak.

Every random signal is a moving average of noise that is seeded by calendar day. A day therefore
does not depend on the span asked for, and nothing jumps at midnight.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from gateclosure.cases.fields import whole_number
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, Profile, resample
from gateclosure.common.errors import InputError
from gateclosure.common.limits import MAX_PERIODS, check_count

ZONES = range(1, 8)
STEP_MINUTES = 5
# The least that a river gives, as a share of its plant's capacity.
HYDRO_FLOOR = 0.3

_STEPS_PER_HOUR = HOUR_MINUTES // STEP_MINUTES
_STEPS_PER_DAY = DAY_MINUTES // STEP_MINUTES
_SLOW_ERROR_H = 3.5
_YEAR_DAYS = 365.2425
_MEMORY_DAYS = 4
_LATITUDE = np.radians(37.0)
# Shares of a signal's variance: the whole system's, the zone's and the site's own.
_VARIANCE_SHARES = (0.45, 0.35, 0.20)

# Load at 0:00, 2:00, ... as a share of the year's peak: two humps in winter, one in summer.
_WINTER_LOAD = (0.59, 0.55, 0.55, 0.63, 0.72, 0.70, 0.68, 0.67, 0.69, 0.78, 0.76, 0.67)
_SUMMER_LOAD = (0.66, 0.60, 0.58, 0.61, 0.69, 0.78, 0.86, 0.92, 0.95, 0.94, 0.87, 0.76)


# Each signal has its own stream of noise. Load, wind and sun take three in a row: what is known a
# day ahead, the forecast's error, and flicker. Changing these changes every series.
_LOAD, _WIND, _SUN, _RIVER, _SLOW_WIND_ERROR = 1, 4, 7, 10, 11

# A site's expected and actual share every five minutes. With no actual, the forecast comes true.
Shares = tuple[Floats, Floats | None]


def series(mw: float, shares: Shares) -> dict[str, Any]:
    """The hourly forecast and five-minute actual of a renewable or load of this size, by field."""
    expected, actual = shares
    return {
        "forecast_mw": Profile(resample(mw * expected, STEP_MINUTES, HOUR_MINUTES).round(3)),
        "actual_mw": None if actual is None else Profile((mw * actual).round(3), STEP_MINUTES),
    }


class Weather:
    """Synthetic weather, which yields each site's expected and actual share every five minutes."""

    def __init__(self, start: dt.date, days: int, seed: int) -> None:
        days, seed = whole_number("days", days, 1), whole_number("seed", seed, 0)
        periods = days * _STEPS_PER_DAY
        check_count(f"a built-in case of {days:,} days", periods, MAX_PERIODS, "periods")
        if start.toordinal() + days > dt.date.max.toordinal():
            raise InputError(f"{days} days from {start} run past the end of the calendar")
        self._first_day, self._days, self._seed = start.toordinal(), days, seed
        steps = self._first_day * _STEPS_PER_DAY + np.arange(periods)
        self._hour = (steps % _STEPS_PER_DAY + 0.5) / _STEPS_PER_HOUR
        # Ordinal 1 is a Monday and a 1 January.
        self._day = (steps + 0.5) / _STEPS_PER_DAY - 1

    def _season(self, peak_day: float) -> Floats:
        """A wave that is 1 on this day of the year and -1 half a year later."""
        season: Floats = np.cos(2 * np.pi * (self._day - peak_day) / _YEAR_DAYS)
        return season

    def _noise(self, key: Sequence[int], rows: int, per_day: int, memory: float) -> Floats:
        """Smooth noise of unit variance, with `memory` in steps and one step past the end."""
        # Seeds cannot be negative, so days are counted from before the calendar starts.
        days = range(self._first_day, self._first_day + _MEMORY_DAYS + self._days + 1)
        draws = (np.random.default_rng([*key, day, self._seed]) for day in days)
        white = np.hstack([rng.standard_normal((rows, per_day)) for rng in draws])
        first, steps = _MEMORY_DAYS * per_day, self._days * per_day + 1
        lags = np.arange(min(first, round(8 * memory)))
        weights = (lags + 1) * np.exp(-lags / memory)
        smooth = np.zeros((rows, steps))
        for lag, weight in zip(lags, weights / np.linalg.norm(weights), strict=True):
            smooth += weight * white[:, first - lag : first - lag + steps]
        return smooth

    def _signal(self, stream: int, zones: Sequence[int], memory_h: float) -> Iterator[Floats]:
        """A signal of unit variance for each site, most alike within a zone."""
        system, zone, own = (
            np.sqrt(_VARIANCE_SHARES[level]) * self._noise([stream, level], rows, 24, memory_h)
            for level, rows in enumerate((1, len(ZONES), len(zones)))
        )
        within_hour = (np.arange(_STEPS_PER_HOUR) + 0.5) / _STEPS_PER_HOUR
        for by_hour in system + zone[np.array(zones) - 1] + own:
            yield (by_hour[:-1, None] + np.diff(by_hour)[:, None] * within_hour).ravel()

    def _signals(
        self, stream: int, zones: Sequence[int], known_h: float, error_h: float
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each site: what is known a day ahead, the error, and flicker from step to step."""
        known, error = (
            self._signal(stream, zones, known_h),
            self._signal(stream + 1, zones, error_h),
        )
        flicker = self._noise([stream + 2, 0], len(zones), _STEPS_PER_DAY, memory=1.0)
        return zip(known, error, flicker[:, :-1], strict=True)

    def load(self, zones: Sequence[int]) -> Iterator[Shares]:
        winter = np.interp(self._hour, range(0, 24, 2), _WINTER_LOAD, period=24)
        summer = np.interp(self._hour, range(0, 24, 2), _SUMMER_LOAD, period=24)
        heat = (1 + self._season(peak_day=205)) / 2
        mild = 1 - 0.32 * heat * (1 - heat)
        weekend = np.interp(self._day % 7, (4.75, 5.25, 6.75, 7.25), (1, 0.93, 0.93, 1), period=7)
        usual = (heat * summer + (1 - heat) * winter) * mild * weekend
        for known, error, flicker in self._signals(_LOAD, zones, known_h=12, error_h=3):
            # Bounded, so that no forecast passes the peak that the fleet is sized for.
            expected = usual * (1 + 0.05 * np.tanh(known))
            yield expected, expected * (1 + 0.021 * error + 0.002 * flicker)

    def wind(
        self, zones: Sequence[int], known_h: float = 8, error_h: float = 2.5, slow_share: float = 0
    ) -> Iterator[Shares]:
        """Wind. `slow_share` of the error's variance has a memory of `_SLOW_ERROR_H`."""
        night = np.cos(2 * np.pi * (self._hour - 1) / 24)
        usual = -0.5 + 0.2 * self._season(peak_day=75) + 0.15 * night
        signals = self._signals(_WIND, zones, known_h, error_h)
        slow_errors = self._signal(_SLOW_WIND_ERROR, zones, _SLOW_ERROR_H)
        for (known, quick, flicker), slow in zip(signals, slow_errors, strict=True):
            error = np.sqrt(1 - slow_share) * quick + np.sqrt(slow_share) * slow
            yield _through_curve(usual + 0.9 * known, error, 0.3, flicker, 0.04)

    def solar(self, zones: Sequence[int]) -> Iterator[Shares]:
        declination = np.radians(23.44) * self._season(peak_day=171)
        hour_angle = 2 * np.pi * (self._hour - 12) / 24
        height = np.sin(_LATITUDE) * np.sin(declination)
        height += np.cos(_LATITUDE) * np.cos(declination) * np.cos(hour_angle)
        clear_sky = np.maximum(height, 0.0)
        for known, error, flicker in self._signals(_SUN, zones, known_h=8, error_h=2):
            expected, actual = _through_curve(1.1 + 0.6 * known, error, 0.3, flicker, 0.08)
            yield clear_sky * expected, clear_sky * actual

    def hydro(self, zones: Sequence[int]) -> Iterator[Shares]:
        """River flow, which is known a day ahead."""
        melt = 0.8 * self._season(peak_day=140)
        for known in self._signal(_RIVER, zones, memory_h=12):
            yield HYDRO_FLOOR + 0.5 * ndtr(melt + 0.2 * known), None


def _through_curve(
    known: Floats, error: Floats, error_sd: float, flicker: Floats, flicker_sd: float
) -> tuple[Floats, Floats]:
    """Output on an S-shaped curve from 0 to 1, and its mean given only what is known.

    With the normal distribution function as the curve, that mean has a closed form, so the
    forecast is unbiased even near zero and near capacity.
    """
    expected = ndtr(known / np.sqrt(1 + error_sd**2 + flicker_sd**2))
    return expected, ndtr(known + error_sd * error + flicker_sd * flicker)
