"""The audit of each unit's own limits, and of the orders that it was given."""

from itertools import compress

import numpy as np

from gateclosure.cases.profile import DAY_MINUTES, Flags, Floats
from gateclosure.iso.audit.subject import Checks, Offers, Periods, Subject, Trajectory, output_mw
from gateclosure.iso.market.schedule import Schedule


def unit_checks(
    offers: Offers,
    began_mwh: Floats,
    schedule: Schedule,
    periods: Periods,
    trajectory: Trajectory,
    tripped: Flags | None = None,
    one_way_periods: float = np.inf,
) -> Checks:
    """The physical limits of thermal units and stores. A unit that `tripped` may stop at once."""
    names, units, on, mw = offers.unit_names, offers.units, schedule.on, schedule.thermal_mw
    planned = trajectory.stops if tripped is None else trajectory.stops & ~tripped
    available_mw = offers.available_mw(periods)
    yield "its availability", names, np.where(available_mw < units.max_mw, mw - available_mw, 0)
    yield "on or off", names, np.abs(on * (1 - on))
    yield "minimum output", names, units.min_mw * on - mw
    yield "maximum output", names, mw - np.where(on > 0, units.max_mw, units.min_mw)
    chosen = planned & (available_mw >= units.min_mw - 1e-9)
    yield "minimum up time", names, chosen * (60 * units.min_up_h - trajectory.held_minutes)
    too_soon_minutes = 60 * units.min_down_h - trajectory.held_minutes
    yield "minimum down time", names, trajectory.starts * too_soon_minutes
    rise = np.nan_to_num(trajectory.rise_mw)
    yield "ramp up", names, rise - units.ramp_up_mw_per_h * periods.step_h
    fall = np.where(trajectory.stops & ~planned, 0, -rise)
    yield "ramp down", names, fall - units.ramp_down_mw_per_h * periods.step_h
    yield "start limit", names, trajectory.starts * (trajectory.level_mw - offers.start_mw)
    yield "stop limit", names, planned * np.fmax(trajectory.before_mw - offers.stop_mw, 0)
    yield "least output at a start", names, trajectory.starts * (units.start_min_mw - mw)
    short_mw = np.fmax(units.stop_min_mw - trajectory.before_mw, 0)
    yield "least output before a stop", names, planned * short_mw

    names, stores, stored = offers.store_names, offers.stores, schedule.stored_mwh
    charge, discharge = schedule.charge_mw, schedule.discharge_mw
    kept_share = (1 - stores.standing_loss_per_h) ** periods.step_h
    expected = periods.before(began_mwh, stored) * kept_share
    expected += gain_mw(offers, schedule) * periods.step_h
    yield "state of charge", names, np.abs(stored - expected)
    yield from charge_checks(offers, stored)
    yield "charge limit", names, np.maximum(-charge, charge - stores.charge_mw)
    yield "discharge limit", names, np.maximum(-discharge, discharge - stores.discharge_mw)
    both_mw = np.minimum(charge, discharge) * (1 - stores.may_go_both_ways)
    yield "one direction at a time", names, both_mw * (periods.place < one_way_periods)


def gain_mw(offers: Offers, schedule: Schedule) -> Floats:
    """The rate at which each store's state of charge rises."""
    drawn_mw = schedule.discharge_mw / offers.stores.discharge_efficiency
    return schedule.charge_mw * offers.stores.charge_efficiency - drawn_mw


def charge_checks(offers: Offers, stored_mwh: Floats) -> Checks:
    """The state of charge must be between its minimum and the store's capacity."""
    outside_mwh = np.maximum(
        offers.stores.min_mwh - stored_mwh, stored_mwh - offers.stores.capacity_mwh
    )
    yield "storage capacity", offers.store_names, outside_mwh


def order_checks(subject: Subject) -> Checks:
    """What the stage was allowed to order: its limits on commitment, and renewables' output."""
    given, schedule, trajectory = subject.given, subject.schedule, subject.trajectory
    limits, stage, on = subject.limits, subject.problem.gate.stage, schedule.on > 0
    names, units, periods = subject.offers.unit_names, subject.offers.units, subject.periods
    yield "an order to run", names, limits.must_be_on & ~on
    yield "an order to stay off", names, on & ~limits.may_be_on
    yield "its notice time", names, trajectory.starts & ~limits.may_start
    yield "a bar on stopping", names, trajectory.stops & ~limits.may_stop
    yield "no output while off", names, ~on * np.abs(schedule.thermal_mw - limits.transition_mw)

    # The orders were derived from the offers, so these two go back to the offers themselves.
    is_steady = units.over("available_mw", periods, np.inf) == np.inf
    yield "its offer to run always", names, (units.must_run > 0) & is_steady & limits.on_call & ~on
    if len(allowed_mwh := given.allowance_mwh):
        limited = np.isfinite(daily_limit_mwh(subject.offers, periods))
        used_mwh = schedule.thermal_mw[limited] * periods.step_h
        is_first = (periods.place == 0) | (periods.minute % DAY_MINUTES == 0)
        by_day_mwh = np.add.reduceat(used_mwh - allowed_mwh, np.flatnonzero(is_first), axis=1)
        beyond_mwh = by_day_mwh[:, is_first.cumsum() - 1]
        yield "what is left of its daily energy", list(compress(names, limited)), beyond_mwh
    # A residual commitment's previous schedule is its own forward market, which gave no notice.
    if limits.previous_on is not None and subject.problem.forward is None:
        changed = on != limits.previous_on
        barred = {
            "no-start": changed & trajectory.starts,
            "not-on": changed & on,
            "no-change": changed,
        }
        ordered = limits.previous_on > periods.before(subject.state.on, limits.previous_on)
        barred["firm-starts"] = changed & (trajectory.starts | ordered)
        ahead_h = (periods.minute - subject.gate_minute) / 60
        too_soon = ahead_h + 1e-7 < units.notice_h + stage.extra_notice_h
        # A unit whose notification time ends within the first period may start for the rest of it.
        late_h = units.notice_h + stage.extra_notice_h - ahead_h
        left_share = 1 - late_h / periods.step_h
        most_mw = np.maximum(left_share * units.max_mw, units.min_mw)
        fits = (left_share > 1e-6) & (schedule.thermal_mw <= most_mw + 1e-4)
        too_soon &= ~(fits & trajectory.starts & (periods.place == 0))
        hurried = too_soon & barred.get(stage.during_notice, False)
        too_slow = units.notice_h > stage.max_notice_h
        yield "the notice in its offer", names, hurried | (too_slow & changed)

    names = subject.grid.provider_names[len(on) :]
    yield "availability", names, schedule.renewable_mw - given.available_mw
    yield "must-take output", names, given.minimum_mw - schedule.renewable_mw


def daily_limit_mwh(offers: Offers, day: Periods) -> Floats:
    """The most that each thermal unit may produce in the day."""
    inflow_mwh = offers.units.over("inflow_mw", day, np.inf).sum(axis=1) * day.step_h
    limit_mwh: Floats = np.minimum(offers.units.daily_limit_mwh[:, 0], inflow_mwh)
    return limit_mwh


def reliability_checks(energy: Schedule, subject: Subject) -> Checks:
    """What ties a reliability schedule to the energy schedule."""
    offers, reliable, names = subject.offers, subject.schedule, subject.offers.unit_names
    above_mw = reliable.thermal_mw - energy.thermal_mw
    above_mw -= offers.units.min_mw * (reliable.on - energy.on)
    barred = offers.units.reliability_usd_per_mwh == np.inf
    yield "its lack of reliability certification", names, barred * above_mw
    yield "its forward commitment", names, energy.on - reliable.on
    moved_mw = np.abs(reliable.reserve_mw - energy.reserve_mw).max(axis=0, initial=0)
    yield "its forward reserve award", subject.grid.provider_names, moved_mw
    first_store = len(names) + len(energy.renewable_mw)
    moved_mw = np.abs(subject.output_mw - output_mw(energy))[first_store:]
    yield "its energy schedule", offers.store_names, moved_mw
