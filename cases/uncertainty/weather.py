"""What happens, and what each producer and load believes about it beforehand.

Between a day-ahead forecast and the actual, revisions follow a Brownian bridge. Mixing forecast and
actual alone would make every revision point the same way, and so give the actual away.
"""

import copy
from dataclasses import dataclass

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, resample
from gateclosure.cases.resources import Load, Renewable
from gateclosure.cases.revisions import ISSUE_H, issue_at, unresolved_share
from gateclosure.cases.uncertainty.supplied import Supplied


def random_stream(seed: int, *purpose: str) -> np.random.Generator:
    """A stream that depends on its seed and its purpose only, whatever else draws numbers."""
    return np.random.default_rng([seed, *"\0".join(purpose).encode()])


@dataclass(frozen=True, eq=False)
class _Day:
    forecast_mw: Floats
    actual_mw: Floats
    # By issue time, revised series and hour.
    revision_mw: Floats


class Weather:
    """Rows are the case's renewables, then its loads."""

    def __init__(self, case: Case, seed: int) -> None:
        self._series: list[Renewable | Load] = [*case.renewables, *case.loads]
        self._seed, self._minutes, self._step = seed, case.minutes, case.step_minutes
        self._capacity_mw = np.array([getattr(row, "capacity_mw", np.inf) for row in self._series])
        self._resolved_share = 1 - unresolved_share(case.revisions)
        self._days: dict[int, _Day] = {}
        errors_mw = {
            index: row.actual_mw.between(0, self._minutes, HOUR_MINUTES)
            - row.forecast_mw.between(0, self._minutes, HOUR_MINUTES)
            for index, row in enumerate(self._series)
            if row.actual_mw is not None and (row.vintages is None or row.vintages.filled)
        }
        self._revised = list(errors_mw)
        self._supplied = {
            index: Supplied(row, row.vintages, self._step)
            for index, row in enumerate(self._series)
            if row.vintages
        }
        self.rows_with_quantiles = [i for i, x in self._supplied.items() if x.vintages.quantiles_mw]
        hours = self._minutes // HOUR_MINUTES
        self._error_mw = np.array(list(errors_mw.values())).reshape(-1, hours)
        hour_of_day = np.eye(24)[np.arange(hours) % 24]
        self._spread_mw = np.sqrt(self._error_mw**2 @ hour_of_day / hour_of_day.sum(axis=0).clip(1))
        self._standard_error = self._error_mw / (self._spread_mw @ hour_of_day.T).clip(1e-9)

    def __deepcopy__(self, memo: object) -> "Weather":
        # Its arrays never change. Each copy forgets days at its own pace, and a day that it
        # keeps must keep the revisions that were filled in with it.
        twin = copy.copy(self)
        twin._supplied = {row: copy.copy(supplied) for row, supplied in self._supplied.items()}
        return twin

    def actual_mw(self, start_minute: int, end_minute: int, step_minutes: int) -> Floats:
        days = self._days_of(start_minute, end_minute)
        values = [self._day(day).actual_mw for day in days]
        return self._cut(values, start_minute, end_minute, step_minutes)

    def forecast_mw(
        self, now_minute: int, start_minute: int, end_minute: int, step_minutes: int
    ) -> Floats:
        """The latest private forecasts at `now_minute`."""
        values = [
            self._forecast(day, now_minute) for day in self._days_of(start_minute, end_minute)
        ]
        return self._cut(values, start_minute, end_minute, step_minutes)

    def at_lead_mw(self, lead_h: int) -> Floats:
        """Hourly means over the whole case, as they are forecast up to 12 h before delivery."""
        days = []
        for day in self._days_of(0, self._minutes):
            values = self._day(day)
            mw = resample(values.forecast_mw, self._step, HOUR_MINUTES).copy()
            hours = np.arange(mw.shape[1])
            mw[self._revised] += values.revision_mw[hours - lead_h - ISSUE_H[0], :, hours].T
            for row, supplied in self._supplied.items():
                mw[row] = supplied.at_lead_mw(day, lead_h)
            days.append(np.clip(mw, 0, self._capacity_mw[:, None]))
        return np.hstack(days)

    def quantiles_mw(
        self, row: int, now_minute: int, start_minute: int, end_minute: int, step_minutes: int
    ) -> dict[float, Floats]:
        """By probability, those of one series' latest vintages; NaN where they give none."""
        supplied, days = self._supplied[row], self._days_of(start_minute, end_minute)
        for day in days:
            self._day(day)
        values = [supplied.quantiles_mw(day, now_minute) for day in days]
        mw = self._cut(values, start_minute, end_minute, step_minutes)
        return dict(zip(supplied.vintages.quantiles_mw, mw, strict=True))

    def forget_before(self, day: int) -> None:
        for supplied in self._supplied.values():
            supplied.forget_before(day)
        self._days = {kept: values for kept, values in self._days.items() if kept >= day}

    @staticmethod
    def _days_of(start_minute: int, end_minute: int) -> range:
        return range(start_minute // DAY_MINUTES, (end_minute - 1) // DAY_MINUTES + 1)

    def _cut(self, days: list[Floats], start_minute: int, end_minute: int, step: int) -> Floats:
        values = days[0] if len(days) == 1 else np.hstack(days)
        coarser = max(step, self._step)
        first, last = start_minute // coarser * coarser, -(-end_minute // coarser) * coarser
        offset = first % DAY_MINUTES
        part = values[:, offset // self._step : (offset + last - first) // self._step]
        wanted = slice((start_minute - first) // step, (end_minute - first) // step)
        return resample(part, self._step, step)[:, wanted].copy()

    def _forecast(self, day: int, now_minute: int) -> Floats:
        values, issue = self._day(day), issue_at(day, now_minute)
        forecast_mw = values.forecast_mw.copy()
        revised = forecast_mw[self._revised] + resample(values.revision_mw[issue], 60, self._step)
        forecast_mw[self._revised] = np.clip(revised, 0, self._capacity_mw[self._revised, None])
        for row, supplied in self._supplied.items():
            forecast_mw[row] = supplied.forecast_mw(day, now_minute)
        return forecast_mw

    def _day(self, day: int) -> _Day:
        if day not in self._days:
            span = (day * DAY_MINUTES, min((day + 1) * DAY_MINUTES, self._minutes), self._step)
            self._days[day] = _Day(
                np.array([row.forecast_mw.between(*span) for row in self._series]),
                np.array(
                    [(row.actual_mw or row.forecast_mw).between(*span) for row in self._series]
                ),
                self._revisions(day),
            )
        return self._days[day]

    def _revisions(self, day: int) -> Floats:
        error_mw = self._error_mw[:, 24 * day : 24 * (day + 1)]
        hours, history = error_mw.shape[1], self._error_mw.shape[1]
        share = self._resolved_share[:, None, :hours]
        # A random mix of a series' own errors has their spread and their correlation over time.
        # Every series uses the same mix, which keeps the correlation between them too.
        draws = random_stream(self._seed, "revisions", str(day)).standard_normal
        mix = draws((len(ISSUE_H), history)) / np.sqrt(history)
        shocks = np.stack(
            [np.roll(mix, hour, axis=1) @ self._standard_error.T for hour in range(hours)], axis=-1
        )
        for at, row in enumerate(self._revised):
            if row in self._supplied:
                self._supplied[row].fill(day, shocks[:, at])
        steps = np.sqrt(np.diff(share, axis=0, append=1)) * self._spread_mw[:, :hours] * shocks
        walk = np.cumsum(steps, axis=0) - steps
        # To the kilowatt, so that the BLAS's last bits do not make a seed give other forecasts.
        revisions: Floats = np.round(walk + share * (error_mw - steps.sum(axis=0)), 3) + 0.0
        return revisions
