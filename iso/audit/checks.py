"""The audit's entry points, its checks of the network and of bids, and its own sum of the cost."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from gateclosure.cases.grid import BASE_MVA
from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.audit.subject import (
    Checks,
    Periods,
    Subject,
    Trajectory,
    joined,
    offers_of,
    output_mw,
)
from gateclosure.iso.audit.units import (
    charge_checks,
    daily_limit_mwh,
    gain_mw,
    order_checks,
    reliability_checks,
    reserve_checks,
    unit_checks,
)
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.problem import StageProblem, State
from gateclosure.iso.market.schedule import Clearing, Schedule
from gateclosure.iso.market.system import Market

TOLERANCE = 1e-4


def audit_clearing(problem: StageProblem, clearing: Clearing) -> list[str]:
    """The violations in a gate's schedule, and one more if its stated cost is wrong."""
    return audit_together([problem], [clearing])


def audit_together(problems: Sequence[StageProblem], clearings: Sequence[Clearing]) -> list[str]:
    """The violations of like gates (see `Subject`), with their periods counted on across them."""
    subject = Subject(problems, [clearing.schedule for clearing in clearings])
    return _violations(subject) + [
        f"the schedule costs {cost_usd:.2f}, not {clearing.objective_usd:.2f}"
        for cost_usd, clearing in zip(objective_usd(subject), clearings, strict=True)
        if not abs(cost_usd - clearing.objective_usd) <= 0.01 + 1e-7 * abs(cost_usd)
    ]


def audit_schedule(problem: StageProblem, schedule: Schedule) -> list[str]:
    """A sentence for each limit or rule that a schedule breaks."""
    return _violations(Subject([problem], [schedule]))


def audit_delivery(
    market: Market,
    day: Window,
    state: State,
    clearings: Sequence[Clearing],
    out_of_service: Flags | None,
) -> list[str]:
    """The violations in a delivered day, once the parts from its different gates are joined."""
    delivered = [c for c in clearings if c.gate.stage.real_time] or list(clearings)
    whole = delivered[0].schedule.map(lambda values: np.zeros((*values.shape[:-1], day.periods)))
    times = [clearing.gate.window.step_minutes // day.step_minutes for clearing in delivered]
    for clearing, each in zip(delivered, times, strict=True):
        whole.overwrite(day.slice_of(clearing.gate.binding), clearing.schedule.repeated(each))
    offers, began, periods = offers_of(market), joined([state]), Periods([day])
    if max(times) == 1:
        trajectory = Trajectory(offers, began, whole, periods)
        checks = unit_checks(offers, began.stored_mwh, whole, periods, trajectory, out_of_service)
    else:
        # Ramps have no meaning between steps of different lengths, but energy has.
        stored_mwh = began.stored_mwh + gain_mw(offers, whole).cumsum(axis=1) * day.step_h
        checks = charge_checks(offers, stored_mwh)
    beyond_mwh = whole.thermal_mw.sum(axis=1) * day.step_h - daily_limit_mwh(offers, periods)
    violations = _describe(checks) + [
        f"{offers.unit_names[row]} breaks its daily energy limit by {beyond_mwh[row]:.6g} MWh"
        for row in np.flatnonzero(beyond_mwh > 10 * TOLERANCE)
    ]
    return [f"delivery: {text}" for text in violations]


def _violations(subject: Subject) -> list[str]:
    gate, schedule, periods = subject.problem.gate, subject.schedule, subject.periods
    # A cyclic store must have begun where it ends, which checks its cycle with its first period.
    ends_mwh = periods.by_window(schedule.stored_mwh)[..., gate.binding.periods - 1]
    began_mwh = np.where(np.isnan(subject.state.stored_mwh), ends_mwh, subject.state.stored_mwh)
    own = (subject.offers, began_mwh, schedule, periods, subject.trajectory)
    groups = (order_checks, reserve_checks, network_checks, bid_checks)
    violations = _describe(
        unit_checks(*own, one_way_periods=gate.one_way_periods), *(x(subject) for x in groups)
    )
    if (cap_t := subject.system.carbon_cap_t) < np.inf:
        t_per_h = (subject.offers.units.co2_t_per_mwh * schedule.thermal_mw).sum(axis=0)
        beyond_t = t_per_h @ _weights(subject) * periods.step_h - cap_t
        if not beyond_t <= TOLERANCE + 1e-8 * cap_t:
            violations.append(f"the schedule breaks the carbon cap by {beyond_t:.6g} t")
    if both := subject.both_schedules():
        violations += _describe(reliability_checks(*both))
        if both[1] is not subject:
            violations += [f"in the reliability schedule, {text}" for text in _violations(both[1])]
    return violations


def _weights(subject: Subject) -> Floats:
    """How many times each period counts."""
    minutes = subject.periods.minute[:, None] + np.arange(subject.periods.step_minutes)
    weights = np.ones(minutes.shape)
    for from_h, weight in subject.system.period_weights:
        weights[minutes >= round(60 * from_h)] = weight
    return np.asarray(weights.mean(axis=1))


def _describe(*groups: Checks) -> list[str]:
    """A sentence for each row and period that fails a check. NaN fails too."""
    return [
        f"{names[row]} breaks {rule} in period {period + 1} by {excess[row, period]:.6g}"
        for rule, names, excess in chain(*groups)
        if not excess.max(initial=0) <= TOLERANCE
        for row, period in zip(*np.nonzero(~(excess <= TOLERANCE)), strict=True)
    ]


def network_checks(subject: Subject) -> Checks:
    """Kirchhoff's two laws, losses, and the limits on flows and on lost load."""
    problem, schedule, system = subject.problem, subject.schedule, subject.system
    grid, flow, periods = subject.grid, schedule.flow_mw, subject.periods
    buses, loads, branches = grid.bus_names, grid.point_names, grid.branch_names
    served = subject.point_mw - schedule.unserved_mw - schedule.declined_mw
    net = grid.balance @ np.vstack([subject.output_mw, served, flow])
    net += schedule.backstop_mw - schedule.surplus_mw + schedule.virtual_mw.sum(axis=0)
    if grid.link_names:
        net -= grid.link_loss_mw(flow)
    if system.loss_tolerance_mw:
        net -= schedule.loss_mw
        lost_mw = BASE_MVA * grid.lines.resistance_pu * (flow[grid.is_line] / BASE_MVA) ** 2
        missing_mw = np.abs(grid.line_in_island @ lost_mw - grid.in_island @ schedule.loss_mw)
        islands = [f"island {row + 1}" for row in range(len(missing_mw))]
        yield "the loss tolerance", islands, missing_mw - system.loss_tolerance_mw
    yield "the balance of its bus", buses, np.abs(net)
    yield "load shedding limits", loads, np.maximum(-served, -schedule.unserved_mw)
    changed_mw = np.abs(schedule.demand_mw - subject.given.demand_mw)
    yield "the demand on file", system.load_names, changed_mw
    yield "a surplus of zero or more", buses, -schedule.surplus_mw
    yield "backstop supply of zero or more", buses, -schedule.backstop_mw
    most_mw = max((end_mw for end_mw, _ in problem.gate.stage.backstop_usd_per_mwh), default=0.0)
    yield "its size", ["the backstop"], schedule.backstop_mw.sum(axis=0, keepdims=True) - most_mw
    yield "hard demand", loads, schedule.unserved_mw * np.isinf(subject.lost_load_usd_per_mwh)
    yield "hard balance", buses, schedule.surplus_mw * np.isinf(system.surplus_usd_per_mwh)
    yield "its hard limit", grid.link_names, grid.link_excess_mw(flow, periods)
    if np.isinf(system.overload_usd_per_mwh):
        yield "its hard limit", branches, grid.overload_mw(flow)
        yield "its hard limit", grid.interface_names, grid.interface_overload_mw(flow, periods)
        after_mw = grid.contingency_overload_mw(flow).sum(axis=0)
        yield "its hard limit after a contingency", branches, after_mw
    unexplained_mw = grid.unexplained @ (flow[grid.is_line] - grid.shifted_mw)
    yield "the voltage law", branches, np.abs(unexplained_mw)


def bid_checks(subject: Subject) -> Checks:
    """Demand that is given up, and virtual trades, must be within what was bid."""
    grid, declined_mw = subject.grid, subject.schedule.declined_mw
    most = np.array([[blocks[-1][0] if blocks else 0.0] for blocks in subject.demand_blocks])
    beyond_mw = declined_mw - subject.point_mw * most[grid.point_load]
    yield "its demand bid", grid.point_names, np.maximum(beyond_mw, -declined_mw)
    if not len(cleared_mw := subject.schedule.virtual_mw):
        return
    least_mw, most_mw = np.zeros_like(cleared_mw), np.zeros_like(cleared_mw)
    if (bids := subject.problem.virtual_bids) is not None:
        for trader, bus, mw in zip(bids.trader, bids.bus, bids.mw, strict=True):
            least_mw[trader, bus, : len(mw)] += np.minimum(mw, 0)
            most_mw[trader, bus, : len(mw)] += np.maximum(mw, 0)
    beyond_mw = np.maximum(cleared_mw - most_mw, least_mw - cleared_mw).max(axis=1)
    yield "its virtual bids", subject.system.trader_names, beyond_mw


def objective_usd(subject: Subject) -> Floats:
    """Each gate's objective, worked out again from the schedule and the offers."""
    problem, schedule, system = subject.given, subject.schedule, subject.system
    offers, trajectory, periods = subject.offers, subject.trajectory, subject.periods
    stage, on = subject.problem.gate.stage, schedule.on
    # `running` is in $/h, by period.
    # A reliability schedule pays for minimum output alone, and curtails and wheels for free.
    if subject.is_reliability:
        running = offers.energy_usd_per_h(offers.units.min_mw * on, periods)
    else:
        running = offers.energy_usd_per_h(schedule.thermal_mw * on, periods)
        curtailed_mw = problem.available_mw - schedule.renewable_mw
        running += stage.curtailment_usd_per_mwh * curtailed_mw.sum(axis=0)
        added = offers.renewables.over("added_usd_per_mwh", periods)
        running += ((offers.renewables.energy_usd_per_mwh + added) * schedule.renewable_mw).sum(0)
        sent_mw = np.abs(schedule.flow_mw[~subject.grid.is_line])
        running += (subject.grid.links.hurdle_usd_per_mwh * sent_mw).sum(axis=0)
    for owners, field, amount in (
        (offers.units, "no_load_usd_per_h", on),
        (offers.stores, "discharge_usd_per_mwh", schedule.discharge_mw),
        (offers.stores, "charge_usd_per_mwh", -schedule.charge_mw),
    ):
        price = getattr(owners, field) + owners.over(f"added_{field}", periods)
        running += (price * amount).sum(axis=0)
    running += stage.backstop_usd_per_h(schedule.backstop_mw.sum(axis=0))
    running += _bids_usd_per_h(subject)
    penalties = _network_penalties(subject)
    for row, reserve in enumerate(system.reserves):
        left_mw, below = schedule.shortage_mw[row], 0.0
        for share, usd_per_mwh in reserve.shortage_steps:
            step_mw = np.minimum(left_mw, (share - below) * problem.requirement_mw[row])
            penalties.append((usd_per_mwh, step_mw))
            left_mw, below = left_mw - step_mw, share
        penalties.append((reserve.shortage_usd_per_mwh, left_mw))
        if reserve.service:
            price = offers.service(reserve.service, "usd_per_mwh")
            running += (price * schedule.reserve_mw[row, : len(on)]).sum(axis=0)
    if both := subject.both_schedules():
        running += _reliability_usd_per_h(*both)
        if both[1] is not subject:
            penalties += _network_penalties(both[1])
    running += sum(
        price * np.atleast_2d(mw).sum(axis=0) for price, mw in penalties if price < np.inf
    )
    missed_mwh = np.maximum(problem.stored_floor_mwh - schedule.stored_mwh, 0).sum(axis=0)
    usd = running * _weights(subject) * periods.step_h
    usd += offers.start_usd(np.where(trajectory.starts, trajectory.held_minutes, np.nan))
    usd += (offers.units.stop_usd * trajectory.stops).sum(axis=0)
    usd += system.storage_shortfall_usd_per_mwh * missed_mwh
    # By store, gate and step of the curve of value: the energy that is left at the window's end.
    stores, steps = offers.stores, subject.problem.stored_value_usd_per_mwh.shape[1]
    edges_mwh = np.linspace(stores.min_mwh, stores.capacity_mwh, steps + 1, axis=-1)
    kept_mwh = np.diff(np.minimum(edges_mwh, periods.by_window(schedule.stored_mwh)[..., -1:]))
    kept_usd = problem.stored_value_usd_per_mwh.reshape(kept_mwh.shape) * kept_mwh
    return np.asarray(periods.by_window(usd).sum(axis=1) - kept_usd.sum(axis=(0, 2)))


def _network_penalties(subject: Subject) -> list[tuple[float, Floats]]:
    system, grid, schedule = subject.system, subject.grid, subject.schedule
    penalties = [
        (subject.lost_load_usd_per_mwh, schedule.unserved_mw),
        (system.surplus_usd_per_mwh, schedule.surplus_mw),
    ]
    for over_mw in (
        grid.overload_mw(schedule.flow_mw),
        grid.interface_overload_mw(schedule.flow_mw, subject.periods),
        *grid.contingency_overload_mw(schedule.flow_mw),
    ):
        from_mw = 0.0
        for to_mw, usd_per_mwh in (*system.overload_steps, (np.inf, system.overload_usd_per_mwh)):
            penalties.append((usd_per_mwh, over_mw.clip(from_mw, to_mw) - from_mw))
            from_mw = to_mw
    return penalties


def _bids_usd_per_h(subject: Subject) -> Floats:
    """The worth of the demand given up and the cost of virtual supply, by period."""
    schedule, usd_per_h = subject.schedule, np.zeros(len(subject.periods.minute))
    if (bids := subject.problem.virtual_bids) is not None:
        for trader, bus in set(zip(bids.trader, bids.bus, strict=True)):
            own = (bids.trader == trader) & (bids.bus == bus)
            order = np.argsort(bids.usd_per_mwh[own], axis=0)
            mw, price = (np.take_along_axis(a[own], order, 0) for a in (bids.mw, bids.usd_per_mwh))
            sold_mw = schedule.virtual_mw[trader, bus, : mw.shape[1]] - mw.clip(max=0).sum(axis=0)
            reached_mw = np.minimum(np.abs(mw).cumsum(axis=0), sold_mw)
            usd_per_h[: mw.shape[1]] += (price * np.diff(reached_mw, axis=0, prepend=0)).sum(axis=0)
    for load, blocks in enumerate(subject.demand_blocks):
        below_mw = 0.0
        for share, usd_per_mwh in blocks:
            points = subject.grid.point_load == load
            within = np.minimum(schedule.declined_mw, share * subject.point_mw)[points].sum(axis=0)
            usd_per_h += usd_per_mwh * (within - below_mw)
            below_mw = within
    return usd_per_h


def _reliability_usd_per_h(energy: Schedule, subject: Subject) -> Floats:
    """Awards, extra energy and the two soft limits, by period."""
    offers, reliable, rule = subject.offers, subject.schedule, subject.system.reliability
    assert rule is not None
    units, count, reserves = offers.units, len(energy.on), subject.system.reserves
    is_held = np.array([r.direction == "up" and r.service != "flexible-ramp" for r in reserves])
    held_mw = energy.reserve_mw[np.flatnonzero(is_held), :count].sum(axis=0)
    # With the minimum output of the units that a residual commitment adds.
    low_mw = energy.thermal_mw + units.min_mw * (reliable.on - energy.on)
    high_mw = np.maximum(reliable.thermal_mw, low_mw)
    award_mw = high_mw - np.clip(units.adequacy_mw - held_mw, low_mw, high_mw)
    usd_per_h: Floats = (np.nan_to_num(units.reliability_usd_per_mwh, posinf=0) * award_mw).sum(0)
    if rule.energy_cost:
        usd_per_h += offers.energy_usd_per_h(high_mw, subject.periods, 0)
        usd_per_h -= offers.energy_usd_per_h(low_mw, subject.periods, 0)
    quick_mw = reliable.thermal_mw - rule.quick_start_share * units.max_mw
    excess_mw = quick_mw.sum(axis=0, where=units.notice_h <= rule.quick_start_notice_h).clip(0)
    if rule.max_energy_share < np.inf:
        supply_mw = low_mw.sum(axis=0) + output_mw(energy)[count:].sum(axis=0)
        excess_mw += (supply_mw - rule.max_energy_share * reliable.demand_mw.sum(axis=0)).clip(0)
    usd_per_h += rule.limit_usd_per_mwh * excess_mw
    return usd_per_h
