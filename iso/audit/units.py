"""The audit of each resource's own limits, its orders and its reserve awards."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from gateclosure.cases.grid import CASCADE, FLEXIBLE_RAMP, Reserve
from gateclosure.cases.profile import DAY_MINUTES, Flags, Floats
from gateclosure.iso.audit.subject import (
    Checks,
    Columns,
    Offers,
    Periods,
    Subject,
    Trajectory,
    output_mw,
)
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


_NOISE_MW = 1e-4


def reserve_checks(subject: Subject) -> Checks:
    """Awards must meet the requirements, and each provider must be able to deliver its own."""
    stage = subject.problem.gate.stage
    bought = {
        at: reserve
        for at, reserve in enumerate(subject.system.reserves)
        if (stage.reserves is None or reserve.name in stage.reserves)
        and (reserve.held_in_real_time or not stage.real_time)
    }
    yield from _requirement_checks(subject, bought)
    if any(reserve.service for reserve in subject.system.reserves):
        yield from _service_checks(subject, bought)
    yield from _capacity_checks(subject)


def _requirement_checks(subject: Subject, bought: dict[int, Reserve]) -> Checks:
    schedule, reserves = subject.schedule, subject.system.reserves
    awards, products = schedule.reserve_mw, [reserve.name for reserve in reserves]
    is_hard = np.array([np.isinf(reserve.shortage_usd_per_mwh) for reserve in reserves])
    required_mw = _requirement_mw(subject, bought)
    spare_mw = awards.sum(axis=1) + schedule.shortage_mw - required_mw
    yield "the size of its requirement", products, np.abs(schedule.requirement_mw - required_mw)
    yield "its requirement", products, _unmet_mw(reserves, spare_mw)
    yield "a shortage of zero or more", products, -schedule.shortage_mw
    stepped = np.array([max([(0.0, 0.0), *reserve.shortage_steps])[0] for reserve in reserves])
    beyond_steps_mw = schedule.shortage_mw - stepped[:, None] * required_mw
    yield "its hard requirement", products, beyond_steps_mw * is_hard[:, None]
    ineligible = np.where(subject.grid.eligible, -awards, np.abs(awards))
    yield "reserve eligibility", subject.grid.provider_names, ineligible.max(axis=0, initial=0)


def _capacity_checks(subject: Subject) -> Checks:
    """The room and the ramp that running resources hold for their awards."""
    given, schedule, reserves = subject.given, subject.schedule, subject.system.reserves
    offers, trajectory, periods = subject.offers, subject.trajectory, subject.periods
    on, awards, providers = schedule.on, schedule.reserve_mw, subject.grid.provider_names
    is_up = np.array([reserve.direction == "up" for reserve in reserves], dtype=bool)
    minutes = np.array([reserve.response_minutes or 60 for reserve in reserves])
    service = np.array([reserve.service for reserve in reserves], dtype=str)
    names, units, stores, count = offers.unit_names, offers.units, offers.stores, len(on)
    if any(service):
        awards = awards * (service != FLEXIBLE_RAMP)[:, None, None]
        awards[service == "non-spinning", :count] *= on

    up, down = awards[is_up].sum(axis=0), awards[~is_up].sum(axis=0)
    output = np.vstack([trajectory.level_mw, subject.output_mw[count:]])
    each = np.ones(on.shape[1])
    high = np.where(on > 0, offers.available_mw(periods), units.min_mw)
    top = np.vstack([high, given.available_mw, stores.discharge_mw * each])
    bottom = np.vstack([units.min_mw * each, given.minimum_mw, -stores.charge_mw * each])
    yield "headroom for reserve", providers, output + up - top
    yield "footroom for reserve", providers, bottom - (output - down)
    yield "its share of reserve", names, up[:count] - units.reserve_share * units.max_mw

    stored, rows = schedule.stored_mwh, slice(count + len(given.available_mw), None)
    drawn = stored - up[rows] / stores.discharge_efficiency
    yield "an hour of reserve", offers.store_names, stores.min_mwh - drawn
    refill = stored + down[rows] * stores.charge_efficiency
    yield "room for an hour of reserve", offers.store_names, refill - stores.capacity_mwh

    used = trajectory.level_mw + up[:count]
    stopping = np.roll(trajectory.stops & (periods.place > 0), -1, axis=1)
    yield "start limit with reserve", names, trajectory.starts * (used - offers.start_mw)
    yield "stop limit with reserve", names, stopping * (used - offers.stop_mw)
    timed = np.array([bool(reserve.response_minutes) for reserve in reserves], dtype=bool)
    for side, ramp, move in (
        (is_up, units.ramp_up_mw_per_h, trajectory.rise_mw),
        (~is_up, units.ramp_down_mw_per_h, -trajectory.rise_mw),
    ):
        in_step = side & (minutes <= periods.step_minutes) & (service == "")
        sharing = awards[in_step, :count].sum(axis=0)
        yield "ramp with reserve", names, np.nan_to_num(move + sharing) - ramp * periods.step_h
        for limit in set(minutes[side & (timed | (periods.step_minutes < 60))]):
            quick = awards[side & (minutes <= limit), :count].sum(axis=0)
            yield f"{limit:g}-minute response", names, quick - ramp * limit / 60


def _requirement_mw(subject: Subject, bought: dict[int, Reserve]) -> Floats:
    problem, grid, gate = subject.given, subject.grid, subject.problem.gate
    load_mw = problem.demand_mw if problem.forecast_mw is None else problem.forecast_mw
    on_forecast = subject.is_reliability or problem.forecast_mw is not None
    if gate.opens_day and subject.system.reliability and not on_forecast:
        # A forward pass is not told the forecast that set it. The passes that follow are.
        return problem.requirement_mw
    covered_mw = grid.covered @ (load_mw[grid.point_load] * grid.point_share)
    required_mw = np.zeros(covered_mw.shape)
    for at, reserve in bought.items():
        required_mw[at] = reserve.load_share * covered_mw[at]
        has_own = gate.stage.real_time and reserve.real_time_requirement_mw
        series = "real_time_requirement_mw" if has_own else "requirement_mw"
        required_mw[at] += Columns([reserve]).over(series, subject.periods)[0]
        own_multiple = reserve.real_time_error_multiple if gate.stage.real_time else None
        if multiple := reserve.error_multiple if own_multiple is None else own_multiple:
            required_mw[at] += multiple * _expected_error_mw(subject, at)
        if reserve.largest_unit_share:
            # This follows the case's own sizes, which an offer may understate.
            required_mw[at] = required_mw[at].clip(subject.system.least_requirement_mw[at])
    return required_mw


def _expected_error_mw(subject: Subject, product: int) -> Floats:
    system = subject.system
    table, zones = system.error_tables[product], system.reserves[product].zones
    zone = {bus.name: bus.zone for bus in system.network.buses}
    inside = [not zones or zone[bus] in zones for _, _, bus in system.sites[system.renewables]]
    forecast_mw = subject.given.available_mw[np.array(inside, dtype=bool)].sum(axis=0)
    days, error_mw = subject.periods.minute // 1440, np.zeros(len(forecast_mw))
    for day in set(days.tolist()):
        points = np.array([table.renewable_mw[day], table.error_mw[day]])
        error_mw += (days == day) * np.interp(forecast_mw, *points[:, np.isfinite(points[0])])
    return error_mw


def _unmet_mw(reserves: Sequence[Reserve], spare_mw: Floats) -> Floats:
    """A service and those above it must cover their joint need, and the whole chain no more."""
    unmet_mw = np.abs(spare_mw)
    rank = {
        index: (CASCADE.index(reserve.service), reserve.response_minutes or 0)
        for index, reserve in enumerate(reserves)
        if reserve.service in CASCADE and reserve.direction == "up"
    }
    for index in rank:
        chain = [at for at in rank if set(reserves[at].zones) == set(reserves[index].zones)]
        joint_mw = spare_mw[[at for at in chain if rank[at] <= rank[index]]].sum(axis=0)
        is_lowest = rank[index] == max(rank[at] for at in chain)
        unmet_mw[index] = np.abs(joint_mw) if is_lowest else -joint_mw
    return unmet_mw


def _service_checks(subject: Subject, bought: dict[int, Reserve]) -> Checks:
    offers, trajectory, on = subject.offers, subject.trajectory, subject.schedule.on
    names, units, step_h = offers.unit_names, offers.units, subject.periods.step_h
    awards = subject.schedule.reserve_mw[:, : len(on)]

    def products(direction: str, *services: str) -> list[int]:
        return [
            at for at, r in bought.items() if r.direction == direction and r.service in services
        ]

    def held(direction: str, *services: str) -> Floats:
        total: Floats = awards[products(direction, *services)].sum(axis=0)
        return total

    for service in CASCADE:
        most_mw = np.maximum(held("up", service), held("down", service))
        yield f"its offer of {service}", names, most_mw - offers.service(service, "mw")
    rested = trajectory.held_minutes * ~trajectory.stops + 1e-6 >= 60 * units.min_down_h
    minutes = {at: bought[at].response_minutes or 0 for at in products("up", "non-spinning")}
    for within in set(minutes.values()):
        as_quick = [at for at in minutes if minutes[at] <= within]
        left_h = within / 60 - units.notice_h
        climb_mw = np.where(left_h > 1e-6, units.ramp_up_mw_per_h, 0) * left_h.clip(0)
        reach_mw = units.min_mw + climb_mw
        ready = subject.limits.on_call & rested & (left_h > -1e-6)
        beyond_mw = awards[as_quick].sum(axis=0) - np.where(ready, reach_mw, 0)
        yield "its reach from offline", names, np.where(on > 0, 0, beyond_mw)
    most_mw = units.reserve_share * units.max_mw
    yield "its size while off", names, (1 - on) * held("up", "non-spinning") - most_mw

    regulates = held("up", "regulation") + held("down", "regulation") > _NOISE_MW
    low = np.maximum(units.min_mw, np.where(regulates, units.regulating_min_mw, 0))
    high = np.minimum(units.max_mw, np.where(regulates, units.regulating_max_mw, np.inf))
    low, high = low + held("down", "", *CASCADE), high - held("up", "", *CASCADE)
    output = trajectory.level_mw
    yield "its regulating range", names, regulates * np.maximum(low - output, output - high)

    start = np.where(np.isnan(trajectory.before_mw), output, trajectory.before_mw)
    for direction, ramp, move, room in (
        ("up", units.ramp_up_mw_per_h, trajectory.rise_mw, high - start),
        ("down", units.ramp_down_mw_per_h, -trajectory.rise_mw, start - low),
    ):
        kept = np.zeros_like(on)
        for at in products(direction, *CASCADE):
            kept += bought[at].ramp_share * step_h * awards[at] * on
        kept += subject.periods.before(kept[:, subject.periods.place == 0], kept)
        yield f"its shared ramp {direction}", names, np.nan_to_num(move + kept) - ramp * step_h
        flexible = held(direction, FLEXIBLE_RAMP)
        for at in products(direction, FLEXIBLE_RAMP):
            reach = np.where(on > 0, ramp * (bought[at].response_minutes or 0) / 60, 0)
            yield f"the reach of flexible ramp {direction}", names, flexible - reach
            certified = subject.grid.eligible[at, : len(on)] * on
            yield f"room for flexible ramp {direction}", names, certified * (flexible - room)
    beyond_mw = units.min_mw + held("up", FLEXIBLE_RAMP) - offers.start_mw
    yield "start limit with flexible ramp", names, trajectory.starts * beyond_mw
