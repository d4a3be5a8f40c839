"""Terminal conditions: how a window must end, and what the energy left in storage is worth.

With no real-time stage, delivery follows the schedules, so each must join the one that follows it.

Stored energy is valued as by a store that takes as given the prices of the latest stage that looked
further ahead. The recursion on its slope is from Xu, Korpås and Botterud (2020), "Operational
valuation of energy storage under multi-stage price uncertainties".
"""

from dataclasses import replace
from math import ceil, floor

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.market.fleet import StorageFleet, whole_steps
from gateclosure.iso.market.problem import VALUE_STEPS, Limits, StageProblem
from gateclosure.iso.market.schedule import Clearing, Schedule
from gateclosure.iso.operation.commitment_limits import periods_until
from gateclosure.iso.operation.forecasts import FiledSeries

_NOISE = 1e-5


def held_to_join(
    problem: StageProblem, schedule: Schedule, previous: Schedule, span: Window
) -> StageProblem | None:
    """None if `schedule` joins up. Otherwise the problem, held to end where the rest can follow.

    `previous` covers `span`, which runs from the stage's start to the end of what is awarded.
    """
    if _joins(problem, schedule, previous, span):
        return None
    return replace(problem, limits=_limits_that_join(problem, previous, span))


def _leads_on_mw(
    problem: StageProblem, previous: Schedule, span: Window
) -> tuple[Floats, Floats, Floats]:
    """Above the minimum: the output after the stage, and the least and most that can reach it."""
    fleet, after = problem.market.fleet, problem.gate.binding.periods
    next_on = previous.on[:, after] > 0.5
    next_mw = (previous.thermal_mw[:, after] - fleet.min_mw) * next_on
    least_mw = np.maximum(next_mw - fleet.ramp_up_mw(span.step_h), 0)
    ramped_mw = next_mw + fleet.ramp_down_mw(span.step_h)
    return next_mw, least_mw, np.where(next_on, ramped_mw, fleet.last_step_mw(span.step_h))


def _joins(problem: StageProblem, schedule: Schedule, previous: Schedule, span: Window) -> bool:
    fleet, last, step = problem.market.fleet, problem.gate.binding.periods - 1, span.step_minutes
    later_on = previous.on[:, last + 1 :] > 0.5
    next_on = later_on[:, 0]
    next_mw, least_mw, most_mw = _leads_on_mw(problem, previous, span)
    on, state = schedule.on[:, : last + 1], problem.state
    end = state.after(on, schedule.thermal_mw[:, last], state.stored_mwh, step)
    is_on = end.on > 0
    above_mw, switches = (end.output_mw - fleet.min_mw) * is_on, is_on != next_on
    breaks = (above_mw > most_mw + _NOISE) | (is_on & (above_mw < least_mw - _NOISE))
    breaks |= switches & next_on & (next_mw > fleet.first_step_mw(span.step_h) + _NOISE)

    # The status that ends with the stage, and the one that follows it, must each last long enough.
    up_steps, down_steps = fleet.min_up_minutes / step, fleet.min_down_minutes / step
    held_steps = end.status_minutes / step
    later_steps = periods_until(later_on != next_on[:, None])[:, 0]
    next_steps = np.where(switches, 0, held_steps) + later_steps
    breaks |= switches & (held_steps < np.where(is_on, up_steps, down_steps))
    breaks |= next_steps < np.where(next_on, up_steps, down_steps)
    moved_mwh = np.abs(schedule.stored_mwh[:, last] - previous.stored_mwh[:, last])
    return not (breaks.any() or (moved_mwh > _NOISE).any())


def _limits_that_join(problem: StageProblem, previous: Schedule, span: Window) -> Limits:
    """The stage ends in the previous status and charge, at an output that leads on."""
    fleet, limits, last = problem.market.fleet, problem.limits, problem.gate.binding.periods - 1
    periods, on = np.arange(problem.gate.window.periods), previous.on > 0.5
    at_end, was_on = periods == last, on[:, last, None]

    # A switch into the last status must come soon enough for that status to end as planned.
    needed_minutes = np.where(was_on[:, 0], fleet.min_up_minutes, fleet.min_down_minutes)
    needed_steps = whole_steps(needed_minutes, span.step_minutes)[:, None]
    left_steps = last - periods + periods_until(on[:, last:] != was_on)[:, :1]
    change = np.diff(on[:, : last + 1] * 1.0, prepend=problem.state.on[:, None])
    change = np.pad(change, ((0, 0), (0, len(periods) - last - 1)))
    too_late = (periods <= last) & (left_steps < needed_steps) & (change == 0)

    _, least_mw, most_mw = _leads_on_mw(problem, previous, span)
    was_above_mw = ((previous.thermal_mw[:, last] - fleet.min_mw) * was_on[:, 0]).clip(0)
    most_mw = np.where(at_end, np.maximum(most_mw, was_above_mw)[:, None], np.inf)
    return replace(
        limits,
        must_be_on=np.where(at_end, was_on, limits.must_be_on),
        may_be_on=np.where(at_end, was_on, limits.may_be_on),
        may_start=limits.may_start & ~(too_late & was_on),
        may_stop=limits.may_stop & ~(too_late & ~was_on),
        most_above_mw=np.minimum(limits.most_above_mw, most_mw),
        least_above_mw=np.minimum(least_mw, was_above_mw)[:, None] * at_end,
        pinned_mwh=np.where(at_end, previous.stored_mwh[:, last, None], np.nan),
    )


# The state of charge is followed at this many levels for each step of the value curve.
_LEVELS = 40


def stored_value_usd_per_mwh(stores: StorageFleet, prices: Floats, plan: Window) -> Floats:
    """By store, period and step from empty to full: the worth of a MWh at that period's start.

    There is one more period than `prices` has, for the plan's end. There a MWh is worth the median
    price of the last day.
    """
    count, levels = len(stores), VALUE_STEPS * _LEVELS
    asked, bid = stores.prices_usd_per_mwh(plan)
    # What a stored MWh fetches, and what it costs.
    sell = (prices - asked) * stores.discharge_efficiency[:, None]
    buy = np.maximum((prices - bid) / stores.charge_efficiency[:, None], sell)
    level_mwh = np.maximum(stores.capacity_mwh - stores.min_mwh, 1e-9) / levels
    in_mw = stores.charge_mw * stores.charge_efficiency
    out_mw = stores.discharge_mw / stores.discharge_efficiency
    moved = np.rint(np.array([in_mw, out_mw]) * plan.step_h / level_mwh)
    gain, loss = moved.clip(1, levels).astype(int)[..., None]
    last_day = slice(-round(24 / plan.step_h), None)
    # Padded: below empty no price is high enough to sell at, and above full none low enough to buy.
    slope = np.repeat([[np.inf, 0.0, -np.inf]] * count, levels, axis=1)
    inside, rows = np.arange(levels, 2 * levels), np.arange(count)[:, None]
    now = np.median((sell + buy)[:, last_day] / 2, axis=1, keepdims=True) + np.zeros(levels)
    # The standing loss comes first in a period, so a MWh is worth a share of one at a lower level.
    kept = stores.kept_share(plan.step_h)[:, None]
    fallen = (1 - kept) * ((stores.min_mwh / level_mwh)[:, None] + np.arange(levels))
    leaked = np.rint(np.arange(levels) - fallen).clip(0).astype(int)
    values = [now]
    for period in reversed(range(plan.periods)):
        slope[:, inside] = now
        cost, worth = buy[:, period, None], sell[:, period, None]
        charging = np.maximum(slope[rows, inside + gain], np.minimum(now, cost))
        now = np.where(now < worth, np.minimum(slope[rows, inside - loss], worth), charging)
        now = kept * now[rows, leaked]
        values.append(now)
    by_step = np.stack(values[::-1], axis=1).reshape(count, -1, VALUE_STEPS, _LEVELS)
    curve: Floats = by_step.mean(axis=3).clip(0)
    return curve


class StorageValue:
    """Keeps the latest prices at each store's bus, as far as any stage has looked."""

    def __init__(self, stores: int, start_minute: int, step_minutes: int) -> None:
        self._prices = FiledSeries(stores, start_minute, step_minutes)
        self._curves: tuple[Window, Floats] | None = None

    def record(self, problem: StageProblem, clearing: Clearing) -> None:
        system = problem.market.system
        prices = clearing.prices.energy[system.provider_bus[system.storage]]
        self._prices.file(problem.gate.window, dict(enumerate(prices)))
        self._curves = None

    def forget_offers(self) -> None:
        self._curves = None

    def forget_before(self, minute: int) -> None:
        self._prices.forget_before(minute)

    def at_end(self, gate: Gate, stores: StorageFleet) -> Floats:
        """By store and step: nothing where storage is held to targets, or goes by its bids."""
        if gate.stage.storage == "schedule" or not len(stores):
            return np.zeros((len(stores), VALUE_STEPS))
        if self._curves is None:
            start, end, _ = self._prices.span.span
            plan = Window(start, end // HOUR_MINUTES * HOUR_MINUTES, HOUR_MINUTES)
            self._curves = plan, stored_value_usd_per_mwh(stores, self._prices.filed(plan), plan)
        plan, curves = self._curves
        at = min((gate.window.end_minute - plan.start_minute) / HOUR_MINUTES, plan.periods)
        curve: Floats = (1 - at % 1) * curves[:, floor(at)] + at % 1 * curves[:, ceil(at)]
        return curve * ~(stores.bids_to_charge & (gate.stage.storage == "bids"))[:, None]
