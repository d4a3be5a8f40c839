"""Lays a design's stages on the calendar, as a sequence of gates."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass

from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES
from gateclosure.common.errors import InputError
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.clearing_rules import ClearingRules
from gateclosure.iso.design.stage import Stage, to_minutes


@dataclass(frozen=True)
class Window:
    """Consecutive periods of equal length.

    Attributes:
        start_minute: When the first begins, in minutes from the case's first midnight.
        end_minute: When the last ends, counted alike.
        step_minutes: Their length, in minutes.
    """

    start_minute: int
    end_minute: int
    step_minutes: int

    @property
    def periods(self) -> int:
        """How many there are."""
        return (self.end_minute - self.start_minute) // self.step_minutes

    @property
    def step_h(self) -> float:
        """Their length, in hours."""
        return self.step_minutes / HOUR_MINUTES

    @property
    def span(self) -> tuple[int, int, int]:
        """The three fields, in order."""
        return self.start_minute, self.end_minute, self.step_minutes

    def slice_of(self, part: "Window") -> slice:
        """The periods of this window that `part` covers."""
        first = (part.start_minute - self.start_minute) // self.step_minutes
        return slice(first, (part.end_minute - self.start_minute) // self.step_minutes)

    def overlaps(self, other: "Window") -> bool:
        """Whether the two share any time."""
        return self.start_minute < other.end_minute and other.start_minute < self.end_minute

    def covers(self, other: "Window") -> bool:
        """Whether all of `other` lies within this window."""
        return self.start_minute <= other.start_minute and other.end_minute <= self.end_minute


@dataclass(frozen=True)
class Gate(Shared):
    """One closing of one stage.

    Attributes:
        stage: The `Stage`.
        day: The delivery day, counted from the case's first, which is 0.
        minute: When it closes, in minutes from the case's first midnight.
        window: Everything that is optimised.
        binding: The part of that which is settled.
        opens_day: True for the day's first stage, in which everyone makes their offers.
        is_divided: Whether real time dispatches storage anew, in shorter steps. Default false.
    """

    stage: Stage
    day: int
    minute: int
    window: Window
    binding: Window
    opens_day: bool
    is_divided: bool = False

    @property
    def takes_offers(self) -> bool:
        """Whether plants may set their prices at this gate."""
        return self.opens_day or self.stage.takes_offers

    @property
    def one_way_periods(self) -> int:
        """In how many of its first periods a store must either charge or discharge.

        A store may share any other period between the two: one that is only advice, or one that
        real time will divide. Choosing a direction for each can take minutes on a windy day.
        """
        return self.binding.periods * (self.stage.settled and not self.is_divided)

    def outdates(self, earlier: "Gate") -> bool:
        """Whether, once this gate has cleared, no later one can keep the `earlier` one's result."""
        return earlier.day < self.day - 1 or (self.stage.real_time and earlier.stage.real_time)


class Calendar:
    """The gates of `days` delivery days."""

    def __init__(self, case: Case, design: ClearingRules, first_day: int, days: int) -> None:
        self.design = design
        self.days = range(first_day, first_day + days)
        self._case_minutes = case.minutes
        self._steps = {
            stage.name: stage.step_minutes or case.step_minutes for stage in design.stages
        }
        self.step_minutes = min(self._steps.values())
        self._look_ahead_h = {stage.name: stage.look_ahead_h for stage in design.stages}
        opening = design.stages[0]
        # With no unit that slow, the longer horizon could bind nothing.
        if design.long_start_horizon_h and any(
            u.notice_h > opening.delay_h and not u.must_run for u in case.thermal_units
        ):
            further_h = design.long_start_horizon_h - (opening.horizon_h or 24)
            self._look_ahead_h[opening.name] = max(opening.look_ahead_h, further_h)
        self._check_days(case, first_day, days)
        self._check_steps()

    def _check_days(self, case: Case, first_day: int, days: int) -> None:
        last_day = (case.minutes - 1) // DAY_MINUTES
        if first_day < 0 or self.days[-1] > last_day:
            first, data_first, data_last = (
                case.time_at(day * DAY_MINUTES).date() for day in (first_day, 0, last_day)
            )
            raise InputError(
                f"a run of {days:,} day{'s' * (days > 1)} from {first} is outside the data: case "
                f"{case.name!r} runs from {data_first} to {data_last}"
            )
        # Gates close up to a day before their own, and a day ends at the next one's midnight.
        ordinal = case.start.toordinal() + first_day
        if not 1 < ordinal <= dt.date.max.toordinal() - days:
            raise InputError(
                f"a run cannot include {dt.date.min} or {dt.date.max}, the ends of the calendar"
            )

    def _check_steps(self) -> None:
        for stage in self.design.stages:
            step = self._steps[stage.name]
            times_h = {
                "gate_h + delay_h": stage.start_h,
                "horizon_h": stage.horizon_h or 0,
                "repeat_minutes": (stage.repeat_minutes or 0) / HOUR_MINUTES,
                "look_ahead_h": stage.look_ahead_h,
            }
            for name, hours in times_h.items():
                if abs(hours * HOUR_MINUTES - to_minutes(hours)) > 0.01 or to_minutes(hours) % step:
                    raise InputError(
                        f"stage {stage.name!r}: {name} must be a whole number of "
                        f"{step}-minute steps, not {hours:g} h"
                    )

    def check_whole_days(self) -> None:
        """A simulation settles day by day, so its stages must tile the day."""
        for stage in self.design.markets:
            if stage.horizon_h is not None and stage.start_h + stage.horizon_h > 24:
                raise InputError(
                    f"stage {stage.name!r}: horizon_h runs past the delivery day; use look_ahead_h"
                )
        if self.design.stages[0].horizon_h not in (None, 24):
            raise InputError(f"stage {self.design.stages[0].name!r} must cover the whole day")
        real_time = self.design.real_time
        if real_time and self._steps[real_time.name] > self.step_minutes:
            raise InputError(f"stage {real_time.name!r} must have the design's shortest step")

    def day_window(self, day: int) -> Window:
        end_minute = min((day + 1) * DAY_MINUTES, self._case_minutes)
        return Window(day * DAY_MINUTES, end_minute, self.step_minutes)

    def gates_of(self, day: int) -> list[Gate]:
        """One delivery day's gates. At the same minute, the earlier stage goes first."""
        gates = [gate for stage in self.design.stages for gate in self._stage_gates(stage, day)]
        return sorted(gates, key=lambda gate: gate.minute)

    def _stage_gates(self, stage: Stage, day: int) -> Iterator[Gate]:
        step = self._steps[stage.name]
        midnight = day * DAY_MINUTES
        next_midnight = midnight + DAY_MINUTES
        delay = to_minutes(stage.start_h) - to_minutes(stage.gate_h)
        every = step if stage.real_time else stage.repeat_minutes or DAY_MINUTES
        horizon = step if stage.real_time else to_minutes(stage.horizon_h or 0)
        # Nothing looks further than the latest day-ahead market, as no offers exist beyond it.
        first, real_time = self.design.stages[0], self.design.real_time
        frees_storage = real_time is not None and real_time.storage != "schedule"
        reach = midnight + to_minutes((first.horizon_h or 24) + self._look_ahead_h[first.name])
        next_gate = midnight + DAY_MINUTES + to_minutes(first.gate_h)
        for start in range(midnight + to_minutes(stage.start_h), next_midnight, every):
            minute, end = start - delay, start + horizon if horizon else next_midnight
            if start >= self._case_minutes:
                return
            next_is_open = day + 1 in self.days and minute > next_gate
            limit = min(reach + DAY_MINUTES * next_is_open, self._case_minutes) // step * step
            if not stage.looks_past_midnight:
                limit = min(limit, next_midnight)
            if stage.settled and stage.repeats:
                end = min(end, next_midnight)
            window_end = min(end + to_minutes(self._look_ahead_h[stage.name]), limit)
            window, binding = Window(start, window_end, step), Window(start, min(end, limit), step)
            is_divided = frees_storage and step > self.step_minutes
            yield Gate(stage, day, minute, window, binding, stage is first, is_divided)
