"""The forecasts that a stage clears on. Rows are the renewables, then the loads."""

from dataclasses import replace
from math import ceil, floor

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Floats, resample, smoothed
from gateclosure.cases.resources import Load, Renewable
from gateclosure.iso.design.gates import Calendar, Gate, Window
from gateclosure.iso.market.system import ErrorTable, System
from gateclosure.iso.operation.offers import Submissions


class FiledSeries:
    """The latest values by row, at the design's shortest step. NaN where none were filed."""

    def __init__(self, rows: int, start_minute: int, step_minutes: int) -> None:
        self.span = Window(start_minute, start_minute, step_minutes)
        self._values = np.zeros((rows, 0))

    def filed(self, window: Window) -> Floats:
        values = self._values[:, self.span.slice_of(window)]
        return resample(values, self.span.step_minutes, window.step_minutes).copy()

    def file(self, window: Window, by_row: dict[int, Floats]) -> None:
        if window.end_minute > self.span.end_minute:
            self.span = replace(self.span, end_minute=window.end_minute)
            added = self.span.periods - self._values.shape[1]
            self._values = np.pad(self._values, ((0, 0), (0, added)), constant_values=np.nan)
        if by_row:
            values, step = np.array(list(by_row.values())), self.span.step_minutes
            fine = resample(values, window.step_minutes, step)
            self._values[list(by_row), self.span.slice_of(window)] = fine

    def forget_before(self, minute: int) -> None:
        kept = replace(self.span, start_minute=max(minute - HOUR_MINUTES, self.span.start_minute))
        self._values, self.span = self._values[:, self.span.slice_of(kept)].copy(), kept


class Forecasts:
    """A market clears on what was filed. The other stages clear on the physical forecast."""

    def __init__(self, case: Case, calendar: Calendar) -> None:
        series: list[Renewable | Load] = [*case.renewables, *case.loads]
        self._design = calendar.design
        self._capacity_mw = np.array([[getattr(row, "capacity_mw", np.inf)] for row in series])
        self._hourly = np.array([not x.forecast_mw.varies_within(HOUR_MINUTES) for x in series])
        self._finely_metered = np.array(list(map(_is_finely_metered, series)))
        # Load is always the ISO's own to forecast.
        share = self._design.central_forecast_share
        self._central_share = np.where(self._capacity_mw < np.inf, share, 1.0)
        # What was sold; what was last sold or reported; and that blended with the ISO's own.
        self._on_file = self._sold, self._reported, self._physical = [
            FiledSeries(len(series), calendar.days[0] * DAY_MINUTES, calendar.step_minutes)
            for _ in range(3)
        ]

    def filed_mw(self, gate: Gate) -> Floats:
        """What stands for each participant if it submits nothing."""
        return (self._sold if gate.stage.settled else self._reported).filed(gate.window)

    def take(self, gate: Gate, submissions: Submissions) -> Floats:
        """File a gate's submissions, and give the series over its window."""
        window, metered_mw = gate.window, submissions.metered_mw
        for each in self._on_file if gate.stage.settled else (self._reported, self._physical):
            each.file(window, submissions.forecasts_mw)
        filed = self._sold
        if submissions.central_mw is not None and not gate.opens_day:
            share, reported_mw = self._central_share, self._reported.filed(window)
            blend_mw = share * submissions.central_mw + (1 - share) * reported_mw
            filed = self._physical
            filed.file(window, dict(enumerate(blend_mw)))
        if metered_mw is not None and gate.stage.foresight == "persistence":
            return self._persisted_mw(filed, gate, metered_mw)
        series_mw = self._smoothed_mw(filed, window)
        if metered_mw is not None:
            series_mw[:, : metered_mw.shape[1]] = metered_mw
        return series_mw

    def forget_before(self, minute: int) -> None:
        for filed in self._on_file:
            filed.forget_before(minute)

    def _smoothed_mw(self, filed: FiledSeries, window: Window) -> Floats:
        """The forecasts on file, without a jump on the hour if the design smooths them."""
        series_mw, times = filed.filed(window), HOUR_MINUTES // window.step_minutes
        if self._design.smooth_series and times > 1:
            # The hours that the window touches, and one more on each side.
            first_hour = floor(window.start_minute / HOUR_MINUTES) - 1
            end_hour = ceil(window.end_minute / HOUR_MINUTES) + 1
            start = max(first_hour * HOUR_MINUTES, filed.span.start_minute)
            end = min(end_hour * HOUR_MINUTES, filed.span.end_minute)
            hours = Window(start, end, HOUR_MINUTES)
            fine_mw = smoothed(filed.filed(hours), times, self._capacity_mw)
            periods = replace(hours, step_minutes=window.step_minutes).slice_of(window)
            series_mw[self._hourly] = fine_mw[self._hourly, periods]
        return series_mw

    def _persisted_mw(self, filed: FiledSeries, gate: Gate, metered_mw: Floats) -> Floats:
        """The forecasts, moved by the error that was just metered."""
        window, step = gate.window, gate.window.step_minutes
        # Any other stage has only the reading of the period before its first.
        earlier = 0 if gate.stage.real_time else 1
        window = replace(window, start_minute=window.start_minute - earlier * step)
        filed_mw = self._smoothed_mw(filed, window)
        if self._finely_metered.any() and step < HOUR_MINUTES and not self._design.smooth_series:
            # An hourly forecast jumps on the hour, where a series that is metered finely does not.
            past = max(window.start_minute - HOUR_MINUTES, filed.span.start_minute)
            longer = replace(window, start_minute=past)
            hour = np.convolve(np.ones(HOUR_MINUTES // step), [1, 1])
            rows = filed.filed(longer)[self._finely_metered]
            rows = np.pad(rows, ((0, 0), (len(hour) // 2,) * 2), mode="edge")
            smooth = (sliding_window_view(rows, len(hour), axis=1) * hour).sum(axis=2) / hour.sum()
            filed_mw[self._finely_metered] = smooth[:, longer.slice_of(window)]
        lead_h = np.arange(window.periods) * window.step_h
        lasting = 0.5 ** (lead_h / gate.stage.persistence_half_life_h)
        error_mw = (metered_mw - filed_mw[:, :1]) * lasting
        series_mw = np.clip(filed_mw + error_mw, 0, self._capacity_mw)
        series_mw[:, :1] = metered_mw
        return series_mw[:, earlier:]


def _is_finely_metered(row: Renewable | Load) -> bool:
    return bool(row.actual_mw and row.actual_mw.varies_within(row.forecast_mw.step_minutes))


def requirement_mw(system: System, gate: Gate, demand_mw: Floats, available_mw: Floats) -> Floats:
    """By product and period, at the gate's own forecasts of each load and each renewable."""
    required_mw = np.zeros((len(system.reserves), gate.window.periods))
    for product in system.products_of(gate.stage):
        reserve = system.reserves[product]
        required_mw[product] = system.requirement_per_load[product] @ demand_mw
        profile = reserve.real_time_requirement_mw if gate.stage.real_time else None
        if profile := profile or reserve.requirement_mw:
            required_mw[product] += profile.between(*gate.window.span)
        multiple = reserve.error_multiple
        if gate.stage.real_time and reserve.real_time_error_multiple is not None:
            multiple = reserve.real_time_error_multiple
        if multiple:
            renewable_mw = system.renewables_covered[product] @ available_mw
            table = system.error_tables[product]
            required_mw[product] += multiple * _expected_error_mw(table, gate.window, renewable_mw)
        required_mw[product] = required_mw[product].clip(system.least_requirement_mw[product])
    return required_mw


def _expected_error_mw(table: ErrorTable, window: Window, renewable_mw: Floats) -> Floats:
    days, error_mw = np.arange(*window.span) // DAY_MINUTES, np.zeros(window.periods)
    for day in range(days[0], days[-1] + 1):
        known = ~np.isnan(table.error_mw[day])
        points = table.renewable_mw[day][known], table.error_mw[day][known]
        error_mw += (days == day) * np.interp(renewable_mw, *points)
    return error_mw
