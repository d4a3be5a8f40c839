"""What happens, and what each producer and load believes about it beforehand.

Each hour's innovation (see `ErrorModel`) is learnt along a Brownian bridge. Mixing forecast and
actual alone would make every revision point the same way, and so give the actual away.
"""

import copy
from dataclasses import dataclass, field

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.profile import (
    DAY_MINUTES,
    HOUR_MINUTES,
    Floats,
    Ints,
    Vintages,
    newest_rows,
    picked,
    resample,
)
from gateclosure.cases.resources import Load, Renewable, ThermalUnit
from gateclosure.cases.revisions import ISSUE_H, ErrorModel, fit_revisions, issue_at, since_noon
from gateclosure.common.errors import InputError

# The day's end closes the gap before a vintage that is issued in its last hour.
_BRIDGE_H = np.append(ISSUE_H, 24)


class Supplied:
    """The vintages that a case gives for one series, read a day at a time at the case's step."""

    def __init__(self, row: Renewable | Load, vintages: Vintages, step_minutes: int) -> None:
        self.vintages, self._forecast, self._step = vintages, row.forecast_mw, step_minutes
        self._capacity_mw = getattr(row, "capacity_mw", np.inf)
        self._fine = min(step_minutes, vintages.step_minutes)
        # By day: the newest vintage at each whole hour, and what is generated on top of it.
        self._bridges: dict[int, tuple[Ints, Floats]] = {}
        if vintages.filled and row.actual_mw is not None:
            model = fit_revisions(vintages, row.forecast_mw, row.actual_mw)
            # Where the fitted error is level, a revision comes evenly over the time that it has.
            shares = np.pad(model.unresolved_share(), ((0, 1), (0, 0)))
            self._unresolved = shares - 1e-6 * _BRIDGE_H[:, None]

    def forecast_mw(self, day: int, now_minute: int) -> Floats:
        """The newest forecast of a day, as it stands at `now_minute`."""
        return resample(self._fine_mw(day, now_minute), self._fine, self._step)

    def at_lead_mw(self, day: int, lead_h: int) -> Floats:
        """Hourly means of each step's forecast, as it stands this long before the step."""
        step = self.vintages.step_minutes
        base_mw = self._day_ahead_mw(day, step)
        steps = np.arange(len(base_mw))
        now_minute = day * DAY_MINUTES + step * steps - HOUR_MINUTES * lead_h
        hours = len(steps) * step // HOUR_MINUTES
        rows = newest_rows(self.vintages, now_minute.astype(float), 24 * day, hours)
        mw = np.where(rows < 0, base_mw, picked(self.vintages.mw, rows))
        if day in self._bridges:
            issues = [issue_at(day, minute) for minute in now_minute.tolist()]
            hourly_rows, added_mw = (x[issues, steps] for x in self._bridges[day])
            mw = np.clip(mw + added_mw * (rows == hourly_rows), 0, self._capacity_mw)
        return resample(mw, step, HOUR_MINUTES)

    def quantiles_mw(self, day: int, now_minute: int) -> Floats:
        """The newest vintage's quantiles by level, moved by any revision generated since."""
        rows, added_mw = self._newest(day, now_minute)
        mw = np.array([picked(values, rows) for values in self.vintages.quantiles_mw.values()])
        mw = np.clip(mw + added_mw, 0, self._capacity_mw)
        return resample(mw, self.vintages.step_minutes, self._step)

    def fill(self, day: int, shocks: Floats) -> None:
        """Joins each vintage to the next by a Brownian bridge. `shocks` are by issue and hour.

        A bridge's noise is in proportion to the real revision. The mean square error then moves
        from one vintage's to the next one's as the fitted model's does.
        """
        vintages, hours = self.vintages, shocks.shape[1]
        step, minutes = vintages.step_minutes, day * DAY_MINUTES + HOUR_MINUTES * _BRIDGE_H
        rows = np.array([newest_rows(vintages, minute, 24 * day, hours) for minute in minutes])
        real_mw = np.where(rows < 0, self._day_ahead_mw(day, step), picked(vintages.mw, rows))
        unresolved = resample(self._unresolved[:, :hours], HOUR_MINUTES, step)
        moves = np.sqrt(-np.diff(unresolved, axis=0)) * resample(shocks, HOUR_MINUTES, step)
        walk = np.cumsum(np.pad(moves, ((1, 0), (0, 0))), axis=0)

        # The issues at which the last vintage came and the next will. After the last, both are now.
        issues, is_new = np.arange(len(rows))[:, None], np.diff(rows, axis=0, prepend=-2) != 0
        last = np.maximum.accumulate(np.where(is_new, issues, 0))
        coming = np.minimum.accumulate(np.where(is_new, issues, len(rows))[::-1])[::-1]
        ends = np.where(coming < len(rows), [last, coming], issues)
        (from_mw, to_mw), (from_share, to_share), (from_walk, to_walk) = (
            [np.take_along_axis(values, end, axis=0) for end in ends]
            for values in (real_mw, unresolved, walk)
        )
        span = np.maximum(from_share - to_share, 1e-12)
        done = (from_share - unresolved) / span
        noise = (walk - from_walk - done * (to_walk - from_walk)) / np.sqrt(span)
        added_mw = done * (to_mw - from_mw) + np.abs(to_mw - from_mw) * noise
        self._bridges[day] = rows, np.round(added_mw, 3)

    def forget_before(self, day: int) -> None:
        """Free the revisions that were generated for earlier days."""
        self._bridges = {kept: x for kept, x in self._bridges.items() if kept >= day}

    def _newest(self, day: int, now_minute: int) -> tuple[Ints, Floats | float]:
        hours = min(24, self._forecast.minutes // HOUR_MINUTES - 24 * day)
        rows = newest_rows(self.vintages, now_minute, 24 * day, hours)
        if day not in self._bridges:
            return rows, 0.0
        hourly_rows, added_mw = (x[issue_at(day, now_minute)] for x in self._bridges[day])
        return rows, np.where(rows == hourly_rows, added_mw, 0.0)

    def _fine_mw(self, day: int, now_minute: int) -> Floats:
        vintages, (rows, added_mw) = self.vintages, self._newest(day, now_minute)
        mw = resample(picked(vintages.mw, rows), vintages.step_minutes, self._fine)
        base_mw, issued_h = self._day_ahead_mw(day, self._fine), vintages.day_ahead_h
        if issued_h is not None and now_minute < day * DAY_MINUTES + HOUR_MINUTES * issued_h - 1e-6:
            # The day-ahead forecast is a vintage too, and is not out yet.
            base_mw = np.full(len(mw), self._forecast.mw.mean())
            if day > 0 and (rows < 0).any():
                base_mw = self._fine_mw(day - 1, now_minute)[: len(mw)]
        mw = np.where(np.isnan(mw), base_mw, mw)
        if isinstance(added_mw, float):
            return mw
        added_mw = resample(added_mw, vintages.step_minutes, self._fine)
        return np.clip(mw + added_mw, 0, self._capacity_mw)

    def _day_ahead_mw(self, day: int, step_minutes: int) -> Floats:
        end_minute = min((day + 1) * DAY_MINUTES, self._forecast.minutes)
        return self._forecast.between(day * DAY_MINUTES, end_minute, step_minutes)


def random_stream(seed: int, *purpose: str) -> np.random.Generator:
    """A stream that depends on its seed and its purpose only, whatever else draws numbers."""
    return np.random.default_rng([seed, *"\0".join(purpose).encode()])


def _mixed(history: Floats, draws: np.random.Generator, count: int, hours: int) -> Floats:
    """Normal shocks by draw, series and hour, each a random mix of its series' history.

    Every series uses the same mix. That keeps the correlation between them, and a series' shocks
    do not depend on which others the case has.
    """
    mix = draws.standard_normal((count, history.shape[1]))
    scaled = history.T / np.linalg.norm(history, axis=1).clip(1e-9)
    return np.stack([np.roll(mix, hour, axis=1) @ scaled for hour in range(hours)], axis=-1)


@dataclass(frozen=True, eq=False)
class _Day:
    forecast_mw: Floats
    actual_mw: Floats
    # By issue time, revised series and hour.
    revision_mw: Floats
    # The revised forecasts of the issue that was last asked for, which serves many gates in a row.
    latest_mw: dict[int, Floats] = field(default_factory=dict)


class Weather:
    """The actuals and the forecast revisions of a case, under one seed.

    In every array, the rows are the case's renewables and then its loads.
    """

    def __init__(self, case: Case, seed: int) -> None:
        self._series: list[Renewable | Load] = [*case.renewables, *case.loads]
        self._seed, self._minutes, self._step = seed, case.minutes, case.step_minutes
        self.capacity_mw = np.array([getattr(row, "capacity_mw", np.inf) for row in self._series])
        self._curve = case.revisions
        self._days: dict[int, _Day] = {}
        errors_mw = {
            index: row.actual_mw.between(0, self._minutes, HOUR_MINUTES)
            - row.forecast_mw.between(0, self._minutes, HOUR_MINUTES)
            for index, row in enumerate(self._series)
            if row.actual_mw is not None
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
        self._model = ErrorModel(self._error_mw, case.revisions)
        self._farms = [
            at
            for at, row in enumerate(self._series[index] for index in self._revised)
            if isinstance(row, Renewable) and "wind" in row.technology.lower()
            if not row.vintages and self._error_mw[at].any()
        ]
        alike = getattr(case.revisions, "news_correlation", None)
        self._joint_news = None if alike is None else self._model.joint_news(self._farms, alike)

    def __deepcopy__(self, memo: object) -> "Weather":
        # Its arrays never change. Each copy forgets days at its own pace, and a day that it
        # keeps must keep the revisions that were filled in with it.
        twin = copy.copy(self)
        twin._supplied = {row: copy.copy(supplied) for row, supplied in self._supplied.items()}
        return twin

    def actual_mw(self, start_minute: int, end_minute: int, step_minutes: int) -> Floats:
        """What turns out to be available or demanded, by series and period."""
        days = self._days_of(start_minute, end_minute)
        values = [self._day(day).actual_mw for day in days]
        return self._cut(values, start_minute, end_minute, step_minutes)

    def forecast_mw(
        self, now_minute: int, start_minute: int, end_minute: int, step_minutes: int
    ) -> Floats:
        """The latest private forecasts at `now_minute`."""
        days = self._days_of(start_minute, end_minute)
        values = [self._forecast(day, now_minute) for day in days]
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
            days.append(np.clip(mw, 0, self.capacity_mw[:, None]))
        return np.hstack(days)

    def quantiles_mw(
        self, row: int, now_minute: int, start_minute: int, end_minute: int, step_minutes: int
    ) -> dict[float, Floats]:
        """The quantiles of one series' newest vintages by probability, or NaN if they give none."""
        supplied, days = self._supplied[row], self._days_of(start_minute, end_minute)
        for day in days:
            self._day(day)
        values = [supplied.quantiles_mw(day, now_minute) for day in days]
        mw = self._cut(values, start_minute, end_minute, step_minutes)
        return dict(zip(supplied.vintages.quantiles_mw, mw, strict=True))

    def deviations_mw(
        self, count: int, now_minute: int, start_minute: int, end_minute: int, step_minutes: int
    ) -> Floats:
        """Equally likely errors of the forecasts at `now_minute`, by scenario, series and period.

        They have a mean of zero, so a single one is no deviation, and they are not clipped. Their
        model is fitted to the days that the window does not touch.
        """
        days = self._days_of(start_minute, end_minute)
        mw = np.zeros((count, len(self._series), 24 * len(days)))
        if count > 1 and self._revised:
            others_mw = np.delete(self._error_mw, slice(24 * days.start, 24 * days.stop), axis=1)
            if others_mw.shape[1] < 24:
                raise InputError(
                    "scenarios are drawn from the forecast errors of days outside the stage's "
                    "window, and the case has no such day; give it more days"
                )
            model = ErrorModel(others_mw, self._curve)
            # What is unknown of the day before carries over into the window.
            issues = [issue_at(day, now_minute) for day in (days.start - 1, *days)]
            unknown = np.hstack(list(model.unresolved[issues]))
            unknown[:, 23] *= now_minute < days.start * DAY_MINUTES
            draws = random_stream(self._seed, "scenarios", str(now_minute))
            shocks = _mixed(model.innovation, draws, count, unknown.shape[1])
            shocks = (shocks - shocks.mean(axis=0)) * np.sqrt(count / (count - 1))
            mw[:, self._revised] = model.error_mw(np.sqrt(unknown) * shocks, 0)[..., 24:].round(3)
        fine = resample(mw.reshape(-1, mw.shape[-1]), HOUR_MINUTES, self._step)
        cut = self._cut([fine], start_minute, end_minute, step_minutes)
        return cut.reshape(count, len(self._series), -1)

    def forget_before(self, day: int) -> None:
        """Free the arrays of earlier days."""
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
        if (latest_mw := values.latest_mw.get(issue)) is None:
            latest_mw, rows = values.forecast_mw.copy(), self._revised
            latest_mw[rows] += resample(values.revision_mw[issue], HOUR_MINUTES, self._step)
            latest_mw[rows] = np.clip(latest_mw[rows], 0, self.capacity_mw[rows, None])
            values.latest_mw.clear()
            values.latest_mw[issue] = latest_mw
        forecast_mw = latest_mw.copy()
        for row, supplied in self._supplied.items():
            forecast_mw[row] = supplied.forecast_mw(day, now_minute)
        return forecast_mw

    def _day(self, day: int) -> _Day:
        if day not in self._days:
            span = (day * DAY_MINUTES, min((day + 1) * DAY_MINUTES, self._minutes), self._step)
            forecast_mw = np.array([row.forecast_mw.between(*span) for row in self._series])
            actuals = (row.actual_mw or row.forecast_mw for row in self._series)
            actual_mw = np.array([actual.between(*span) for actual in actuals])
            self._days[day] = _Day(forecast_mw, actual_mw, self._revisions(day))
        return self._days[day]

    def _revisions(self, day: int) -> Floats:
        error_mw = self._error_mw[:, 24 * day : 24 * (day + 1)]
        hours = error_mw.shape[1]
        for at, row in enumerate(self._revised):
            if row in self._supplied and self._supplied[row].vintages.filled:
                draws = random_stream(self._seed, "revisions", str(day))
                shocks = _mixed(self._model.standard_error[[at]], draws, len(ISSUE_H), hours)
                self._supplied[row].fill(day, shocks[:, 0])
        today = self._unknown(day)
        unknown = since_noon(self._unknown(day - 1) if day else 0 * today, today)
        revision_mw = error_mw - self._model.error_mw(unknown, ISSUE_H[0])[..., -24:][..., :hours]
        revision_mw[0] = 0
        # To the kilowatt, so that the BLAS's last bits do not make a seed give other forecasts.
        rounded: Floats = np.round(revision_mw, 3) + 0.0
        return rounded

    def _unknown(self, day: int) -> Floats:
        """What is not yet known of a day's innovations, by issue time, series and hour."""
        model, draws = self._model, random_stream(self._seed, "revisions", str(day))
        innovation = model.innovation[:, 24 * day : 24 * (day + 1)]
        innovation = np.pad(innovation, ((0, 0), (0, 24 - innovation.shape[1])))
        shocks = _mixed(model.innovation, draws, len(ISSUE_H), 24)
        steps = np.sqrt(-np.diff(model.unresolved, axis=0, append=0)) * shocks
        # A free walk, and the share of the gap to its given end that has still to be closed.
        to_come = np.cumsum(steps[::-1], axis=0)[::-1]
        unknown: Floats = to_come + model.unresolved * (innovation - to_come[0])
        if self._joint_news:
            # The same bridge for all farms at once, with matrices in place of shares.
            root, share = self._joint_news
            steps = root @ draws.standard_normal((*root.shape[:-1], 1))
            to_come = np.cumsum(steps[::-1], axis=0)[::-1]
            gap = innovation[self._farms].T[..., None] - to_come[0]
            unknown[:, self._farms] = (to_come + share @ gap)[..., 0].mT
        return unknown


class Outages:
    """One unit's forced outages: whole hours, with exponential times to failure and to repair."""

    def __init__(self, unit: ThermalUnit, seed: int, start_minute: int) -> None:
        self._unit, self._draws = unit, random_stream(seed, "outages", unit.name)
        self._fails_minute = self._back_minute = float(start_minute)
        self._draw_next()

    def back_in_service_minute(self, now_minute: int) -> float:
        """When the outage now under way will end; minus infinity if there is none."""
        while self._back_minute <= now_minute:
            self._draw_next()
        return self._back_minute if self._fails_minute <= now_minute else -np.inf

    def _draw_next(self) -> None:
        means_h = (self._unit.mean_time_to_failure_h, self._unit.mean_time_to_repair_h)
        up_h, down_h = (
            mean_h if mean_h == np.inf else self._draws.geometric(1 / max(mean_h, 1))
            for mean_h in means_h
        )
        self._fails_minute = self._back_minute + up_h * HOUR_MINUTES
        self._back_minute = self._fails_minute + down_h * HOUR_MINUTES * (means_h[1] > 0)
