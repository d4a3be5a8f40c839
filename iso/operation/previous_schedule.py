"""The previous schedule, and the state that the system is in or is expected to reach.

A gate with nothing new keeps the previous schedule, so that solver noise is never traded.
Looser rules count as new only where they might end a shortage, a surplus or an overload.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import nan

import numpy as np

from gateclosure.cases.profile import DAY_MINUTES, HOUR_MINUTES, Flags, Floats, resample
from gateclosure.iso.audit.checks import audit_schedule
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.fleet import Fleet
from gateclosure.iso.market.problem import StageProblem, State
from gateclosure.iso.market.schedule import Clearing, Schedule
from gateclosure.iso.market.system import Market
from gateclosure.iso.operation.commitment_limits import Plan, availability, follow
from gateclosure.iso.operation.offers import same_prices
from gateclosure.iso.pricing.lmp import priced_periods


class PreviousSchedule:
    """Held at the design's shortest step, from the last delivered period onwards."""

    def __init__(self, state: State, start_minute: int, end_minute: int, step_minutes: int) -> None:
        self._end_minute = end_minute
        # The real state, at the start of `_span`.
        self.state = state
        self.awarded_until_minute = start_minute
        self._span = Window(start_minute, start_minute, step_minutes)
        self._awards: Schedule | None = None
        # The awards with what real time has added.
        self._ordered: Flags = np.zeros((len(state.on), 0), dtype=bool)
        self._long_starts = self._ordered.copy()
        # By unit, since the last midnight.
        self._delivered_mwh = np.zeros(len(state.on))

    def record(self, problem: StageProblem, clearing: Clearing) -> None:
        gate = clearing.gate
        if gate.stage.real_time:
            self._ordered[:, self._span.slice_of(gate.window)] = clearing.schedule.on > 0
            self._deliver(clearing.schedule.during(slice(1)))
            return
        if gate.window.start_minute == self._span.start_minute:
            self._settle_free_state(clearing)
        fine = self._refined(problem, clearing)
        awards = self._extend(gate.window.end_minute, fine)
        # A look-ahead is only advice, so it never replaces an award.
        self.awarded_until_minute = max(self.awarded_until_minute, gate.binding.end_minute)
        window = replace(gate.window, step_minutes=self._span.step_minutes)
        for part in (gate.binding, replace(window, start_minute=self.awarded_until_minute)):
            if part.periods > 0:
                periods, values = self._span.slice_of(part), fine.during(window.slice_of(part))
                awards.overwrite(periods, values)
                self._ordered[:, periods] = values.on > 0
        if gate.stage.repeats:
            # Its next gate would be too late to give notice for a start in this one's look-ahead.
            self._ordered[:, self._span.slice_of(gate.window)] = fine.on > 0

    def bind_long_starts(self, problem: StageProblem, clearing: Clearing) -> None:
        """Order the look-ahead's starts whose notice runs out before the next day-ahead gate."""
        gate, fleet = problem.gate, problem.market.fleet
        starts = np.diff(clearing.schedule.on, prepend=problem.state.on[:, None]) > 0
        starts[:, : gate.binding.periods] = False
        last_call = np.arange(*gate.window.span) - fleet.notice_h[:, None] * HOUR_MINUTES
        starts &= last_call < gate.minute + DAY_MINUTES - 1e-6
        times = gate.window.step_minutes // self._span.step_minutes
        self._long_starts[:, self._span.slice_of(gate.window)] |= starts.repeat(times, axis=1)

    def deliver_as_awarded(self, end_minute: int) -> None:
        """Advance the real state in a design with no real-time stage."""
        assert self._awards is not None
        passed = self._span.slice_of(replace(self._span, end_minute=end_minute))
        self._deliver(self._awards.during(passed))

    def trip(self, units: Flags) -> None:
        """Take units off at once, whatever their output and minimum up time."""
        state, running = self.state, units & (self.state.on != 0)
        before = (state.on, state.status_minutes, state.output_mw)
        on, status_minutes, output_mw = np.where(running, 0.0, before)
        self.state = State(on, status_minutes, output_mw, state.stored_mwh)

    def expected_state(self, market: Market, minute: int, back_in_service_minute: Floats) -> State:
        ahead = replace(self._span, end_minute=minute)
        if ahead.periods == 0:
            return self.state
        assert self._awards is not None
        fleet, step = market.fleet, ahead.step_minutes
        able = availability(fleet, ahead, back_in_service_minute)
        on = follow(fleet, self.state, self._ordered, able, step).astype(float)
        last = ahead.periods - 1
        output_mw = np.clip(self._awards.thermal_mw[:, last], fleet.min_mw, fleet.max_mw)
        return self.state.after(on, output_mw, self._awards.stored_mwh[:, last].copy(), step)

    def committed(self, fleet: Fleet, day: Window) -> Flags:
        """By unit and period of a day: still to run, as ordered or to finish a minimum run."""
        ahead = replace(self._span, end_minute=day.end_minute)
        able = availability(fleet, ahead, np.full(len(fleet), -np.inf))
        on = follow(fleet, self.state, self._ordered, able, ahead.step_minutes)
        return np.pad(on, ((0, 0), (day.periods, 0)))[:, -day.periods :]

    def plan(self, window: Window) -> Plan | None:
        if self._awards is None:
            return None
        # A window that starts where the plan ends expects the last status to hold.
        if self._span.periods == 0:
            last_on = self.state.on[:, None] > 0
            return Plan(last_on, last_on, 0, self._long_starts)
        first = min(self._span.slice_of(window).start, self._span.periods - 1)
        periods = slice(first, None, window.step_minutes // self._span.step_minutes)
        binding = replace(window, end_minute=max(self.awarded_until_minute, window.start_minute))
        awarded, long_starts = self._awards.on[:, periods] > 0, self._long_starts[:, periods]
        return Plan(self._ordered[:, periods] | long_starts, awarded, binding.periods, long_starts)

    def awards(self, window: Window) -> Schedule | None:
        """The previous schedule over a window, if it reaches that far."""
        if self._awards is None or not self._span.covers(window):
            return None
        periods, steps = self._span.slice_of(window), (self._span.step_minutes, window.step_minutes)
        return self._awards.map(lambda values: resample(values[..., periods], *steps))

    def awarded_from(self, window: Window) -> tuple[Schedule, Window] | None:
        """The previous schedule from a window's start, if awards follow the window."""
        until = self.awarded_until_minute // window.step_minutes * window.step_minutes
        span = replace(window, end_minute=until)
        if window.end_minute >= span.end_minute or (previous := self.awards(span)) is None:
            return None
        times = window.step_minutes // self._span.step_minutes
        assert self._awards is not None
        stored_mwh = self._awards.stored_mwh[:, self._span.slice_of(span)][:, times - 1 :: times]
        return replace(previous, stored_mwh=stored_mwh), span

    def allowance_mwh(self, fleet: Fleet, window: Window) -> Floats:
        """Each day's limit, less what is delivered or planned for the day outside the window."""
        limited, step = fleet.energy_limited, self._span.step_minutes
        allowance_mwh = np.zeros((len(limited), window.periods))
        if not len(limited):
            return allowance_mwh
        first_midnight = window.start_minute // DAY_MINUTES * DAY_MINUTES
        for midnight in range(first_midnight, window.end_minute, DAY_MINUTES):
            day = Window(midnight, min(midnight + DAY_MINUTES, self._end_minute), step)
            limit_mwh = fleet.inflow_mw.mean(day).sum(axis=1) * day.step_h
            left_mwh = np.minimum(limit_mwh, fleet.daily_limit_mwh)[limited]
            minutes = np.arange(*day.span)
            outside = (minutes < window.start_minute) | (minutes >= window.end_minute)
            outside &= minutes >= self._span.start_minute
            planned = outside & (minutes < self._span.end_minute)
            # Hours that no stage has looked at yet keep their share.
            left_mwh *= 1 - (outside & ~planned).mean()
            if self._awards is not None:
                at = (minutes[planned] - self._span.start_minute) // step
                left_mwh -= self._awards.thermal_mw[limited][:, at].sum(axis=1) * day.step_h
            if midnight < self._span.start_minute:
                left_mwh -= self._delivered_mwh[limited]
            first = max(midnight - window.start_minute, 0) // window.step_minutes
            allowance_mwh[:, first] = left_mwh.clip(0)
        return allowance_mwh

    def stored_mwh_at(self, minute: int) -> Floats:
        assert self._awards is not None
        return self._awards.stored_mwh[:, replace(self._span, end_minute=minute).periods - 1]

    def _settle_free_state(self, clearing: Clearing) -> None:
        """A unit with no initial state has long been as the first market has it start the day."""
        on = np.where(np.isnan(self.state.on), clearing.schedule.on[:, 0], self.state.on)
        output_mw = np.where(on == 0, 0.0, self.state.output_mw)
        stored_mwh = first_level_mwh(self.state, clearing)
        self.state = replace(self.state, on=on, output_mw=output_mw, stored_mwh=stored_mwh)

    def _refined(self, problem: StageProblem, clearing: Clearing) -> Schedule:
        schedule, first_mwh = clearing.schedule, first_level_mwh(problem.state, clearing)
        times = problem.gate.window.step_minutes // self._span.step_minutes
        gained_mwh = np.diff(schedule.stored_mwh, prepend=first_mwh[:, None])
        still_to_gain = np.tile(np.arange(times - 1, -1, -1) / times, gained_mwh.shape[1])
        fine = schedule.repeated(times)
        fine.stored_mwh[:] -= np.repeat(gained_mwh, times, axis=1) * still_to_gain
        # A standing loss bends the path between two levels, so that an idle store stays on it.
        stores, step_h = problem.market.storage, self._span.step_h
        if times > 1 and stores.standing_loss_per_h.any():
            lost = np.column_stack([1 - stores.kept_share(k * step_h) for k in range(1, times + 1)])
            bend = lost - lost[:, -1:] * np.arange(1, times + 1) / times
            began_mwh = schedule.stored_mwh - gained_mwh
            fine.stored_mwh[:] -= (began_mwh[..., None] * bend[:, None]).reshape(len(bend), -1)
        return fine

    def _extend(self, end_minute: int, like: Schedule) -> Schedule:
        awards = self._awards or like.during(slice(0))
        added = max(end_minute - self._span.end_minute, 0) // self._span.step_minutes
        self._span = replace(self._span, end_minute=max(end_minute, self._span.end_minute))
        self._ordered = np.pad(self._ordered, ((0, 0), (0, added)))
        self._long_starts = np.pad(self._long_starts, ((0, 0), (0, added)))
        self._awards = awards.map(
            lambda values: np.concatenate([values, np.zeros((*values.shape[:-1], added))], axis=-1)
        )
        return self._awards

    def _deliver(self, schedule: Schedule) -> None:
        assert self._awards is not None
        periods, step = schedule.on.shape[1], self._span.step_minutes
        if self._span.start_minute % DAY_MINUTES == 0:
            self._delivered_mwh[:] = 0
        self._delivered_mwh += schedule.thermal_mw.sum(axis=1) * self._span.step_h
        output_mw, stored_mwh = schedule.thermal_mw[:, -1], schedule.stored_mwh[:, -1].copy()
        self.state = self.state.after(schedule.on.copy(), output_mw, stored_mwh, step)
        self._span = replace(self._span, start_minute=self._span.start_minute + periods * step)
        self._awards = self._awards.during(slice(periods, None))
        self._ordered = self._ordered[:, periods:]
        self._long_starts = self._long_starts[:, periods:]


def first_level_mwh(state: State, clearing: Clearing) -> Floats:
    """What each store held before a gate's window. One that was left free held what it ends at."""
    ends_mwh = clearing.schedule.stored_mwh[:, clearing.gate.binding.periods - 1]
    return np.where(np.isnan(state.stored_mwh), ends_mwh, state.stored_mwh)


def _same(new: Floats, old: Floats) -> bool:
    """Equal but for rounding, and wherever either is left free."""
    return not (np.abs(new - old) > 1e-6).any()


def _was_ordered(problem: StageProblem, schedule: Schedule) -> bool:
    """False for what the earlier stage only looked ahead to, and so never ordered."""
    previous, binding = problem.previous, slice(problem.gate.binding.periods)
    return previous is not None and all(
        _same(getattr(schedule, name)[..., binding], getattr(previous, name)[..., binding])
        for name in ("on", "output_mw", "reserve_mw")
    )


def _gives_way(problem: StageProblem, schedule: Schedule) -> bool:
    system = problem.market.system
    overloads_mw = schedule.overload_mw(system), system.flow_limits.overload_mw(schedule.flow_mw)
    violations_mw = (schedule.unserved_mw, schedule.shortage_mw, schedule.surplus_mw, *overloads_mw)
    return any((mw > 1e-6).any() for mw in violations_mw)


def _has_more_freedom(problem: StageProblem, earlier: StageProblem, periods: slice) -> bool:
    new, old = problem.limits, earlier.limits
    switches = new.may_start & ~old.may_start[:, periods]
    switches |= new.may_stop & ~old.may_stop[:, periods]
    if periods.start == 0:
        # A unit with no initial state could take either status without switching.
        switches[np.isnan(earlier.state.on), 0] = False
    statuses = new.may_be_on & ~old.may_be_on[:, periods]
    statuses |= ~new.must_be_on & old.must_be_on[:, periods]
    return bool((switches | statuses).any())


def keep_if_nothing_is_new(
    problem: StageProblem, solved: Sequence[tuple[StageProblem, Clearing]]
) -> Clearing | None:
    gate = problem.gate
    earlier = [
        (old, clearing)
        for old, clearing in solved
        if old.gate.day == gate.day and old.gate.window.overlaps(gate.binding)
    ]
    if not earlier:
        return None
    old, clearing = earlier[-1]
    window = old.gate.window
    if not (
        window.covers(gate.window)
        and priced_periods(old.gate) == window.periods
        and old.virtual_bids is None
        and old.forecast_mw is None
        # A hedge is best only for its own scenarios, and an unhedged schedule for none.
        and old.scenarios is problem.scenarios is None
        and window.step_minutes == gate.window.step_minutes
        and old.gate.stage.curtailment_usd_per_mwh == gate.stage.curtailment_usd_per_mwh
        and old.gate.stage.backstop_usd_per_mwh == gate.stage.backstop_usd_per_mwh
        and same_prices(problem.market, old.market, gate.window)
    ):
        return None
    periods = window.slice_of(gate.window)
    series = ("available_mw", "minimum_mw", "demand_mw", "requirement_mw")
    if not all(_same(getattr(problem, name), getattr(old, name)[:, periods]) for name in series):
        return None

    planned, last = clearing.schedule, periods.start - 1
    expected = (old.state.on, old.state.output_mw, old.state.stored_mwh)
    if last >= 0:
        on = planned.on[:, last]
        expected = (on, planned.thermal_mw[:, last] * on, planned.stored_mwh[:, last])
    state = problem.state
    if not all(map(_same, (state.on, state.output_mw, state.stored_mwh), expected)):
        return None
    schedule = planned.during(periods)
    if not gate.stage.real_time and not _was_ordered(problem, schedule):
        return None
    if _gives_way(problem, schedule) and _has_more_freedom(problem, old, periods):
        return None
    # An outage, or an order from a later market, can rule out a schedule whose inputs still hold.
    if audit_schedule(problem, schedule):
        return None
    return Clearing(gate, schedule, clearing.prices.during(periods), "kept", nan, nan)
