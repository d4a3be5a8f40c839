"""Checks schedules against the physics and the rules, sharing no code with the formulation."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import null_space

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.fleet import Fleet, StorageFleet
from gateclosure.iso.gates import Window
from gateclosure.iso.market import Market
from gateclosure.iso.network import Network
from gateclosure.iso.problem import StageProblem, State
from gateclosure.iso.schedule import Clearing, Schedule

# (the rule, the name of each row, by how much each row and period breaks it)
Checks: TypeAlias = Iterator[tuple[str, Sequence[str], Floats | Flags]]

TOLERANCE = 1e-4
_LOOPS: WeakKeyDictionary[Network, Floats] = WeakKeyDictionary()


def _report(*groups: Checks) -> list[str]:
    violations = []
    for rule, names, excess in (check for checks in groups for check in checks):
        if not (excess <= TOLERANCE).all():
            violations += [
                f"{names[row]} breaks {rule} in period {period + 1} by {excess[row, period]:.6g}"
                for row, period in zip(*np.nonzero(~(excess <= TOLERANCE)), strict=True)
            ]
    return violations


def audit_schedule(problem: StageProblem, schedule: Schedule) -> list[str]:
    market, state, window = problem.market, problem.state, problem.gate.window
    return _report(
        _thermal_checks(market.fleet, state, schedule.on, schedule.thermal_mw, window, None),
        _storage_checks(market.storage, state, schedule, window),
        _order_checks(problem, schedule),
        _reserve_checks(problem, schedule),
        _network_checks(problem, schedule),
    )


def audit_clearing(problem: StageProblem, clearing: Clearing) -> list[str]:
    violations = audit_schedule(problem, clearing.schedule)
    cost_usd = _objective_usd(problem, clearing.schedule)
    if not abs(cost_usd - clearing.objective_usd) <= 0.01 + 1e-7 * abs(cost_usd):
        violations.append(f"the schedule costs {cost_usd:.2f}, not {clearing.objective_usd:.2f}")
    return violations


def audit_delivery(
    market: Market,
    day: Window,
    state: State,
    clearings: Sequence[Clearing],
    out_of_service: Flags | None,
) -> list[str]:
    """Check that the pieces delivered from different gates join up."""
    delivered = [c for c in clearings if c.gate.stage.real_time] or list(clearings)
    if any(clearing.gate.window.step_minutes != day.step_minutes for clearing in delivered):
        return []
    joined = delivered[0].schedule.map(lambda values: np.zeros((*values.shape[:-1], day.periods)))
    for clearing in delivered:
        joined.overwrite(day.slice_of(clearing.gate.binding), clearing.schedule)
    violations = _report(
        _thermal_checks(market.fleet, state, joined.on, joined.thermal_mw, day, out_of_service),
        _storage_checks(market.storage, state, joined, day),
    )
    return [f"delivery: {text}" for text in violations]


def _before(first: Floats, values: Floats) -> Floats:
    return np.hstack([first[:, None], values[:, :-1]])


def _thermal_checks(
    fleet: Fleet, state: State, on: Floats, output_mw: Floats, window: Window, tripped: Flags | None
) -> Checks:
    names, low, high = fleet.names, fleet.min_mw[:, None], fleet.max_mw[:, None]
    was_on = _before(np.where(np.isnan(state.on), on[:, 0], state.on), on)
    starts, stops = on > was_on, on < was_on
    planned = stops if tripped is None else stops & ~tripped
    yield "on or off", names, np.abs(on * (1 - on))
    yield "minimum output", names, low * on - output_mw
    yield "maximum output", names, output_mw - np.where(on > 0, high, low)

    minute = np.arange(on.shape[1]) * window.step_minutes
    switched = np.where(starts | stops, minute, -np.inf)
    last_switch = np.maximum.accumulate(_before(-state.status_minutes, switched), axis=1)
    held = np.minimum(minute - last_switch, 1e12)
    yield "minimum up time", names, planned * (fleet.min_up_minutes[:, None] - held)
    yield "minimum down time", names, starts * (fleet.min_down_minutes[:, None] - held)

    above = (output_mw - low) * on
    # A changed offer can put the last output outside today's range.
    was_above = _before(np.clip(state.output_mw, low[:, 0], high[:, 0]) - low[:, 0], above)
    rise = np.nan_to_num(above - was_above)
    yield "ramp up", names, rise - fleet.ramp_up_mw_per_h[:, None] * window.step_h
    fall = np.where(stops & ~planned, 0, -rise)
    yield "ramp down", names, fall - fleet.ramp_down_mw_per_h[:, None] * window.step_h
    yield "start limit", names, starts * (above - fleet.start_room_mw[:, None])
    yield "stop limit", names, planned * (np.nan_to_num(was_above) - fleet.stop_room_mw[:, None])


def _storage_checks(
    units: StorageFleet, state: State, schedule: Schedule, window: Window
) -> Checks:
    names, stored = units.names, schedule.stored_mwh
    charge, discharge = schedule.charge_mw, schedule.discharge_mw
    gain_mw = (
        charge * units.charge_efficiency[:, None] - discharge / units.discharge_efficiency[:, None]
    )
    expected = _before(state.stored_mwh, stored) + gain_mw * window.step_h
    yield "state of charge", names, np.abs(stored - expected)
    yield "storage capacity", names, np.maximum(-stored, stored - units.capacity_mwh[:, None])
    yield "charge limit", names, np.maximum(-charge, charge - units.charge_mw[:, None])
    yield "discharge limit", names, np.maximum(-discharge, discharge - units.discharge_mw[:, None])
    yield "one direction at a time", names, np.minimum(charge, discharge)


def _order_checks(problem: StageProblem, schedule: Schedule) -> Checks:
    limits, registry, fleet = problem.limits, problem.market.registry, problem.market.fleet
    on = schedule.on > 0
    change = np.diff(schedule.on, prepend=problem.state.on[:, None])
    yield "an order to run", fleet.names, limits.must_be_on & ~on
    yield "an order to stay off", fleet.names, on & ~limits.may_be_on
    yield "its notice time", fleet.names, (change > 0) & ~limits.may_start
    yield "a bar on stopping", fleet.names, (change < 0) & ~limits.may_stop
    yield (
        "no output while off",
        fleet.names,
        ~on * np.abs(schedule.thermal_mw - limits.transition_mw),
    )
    names = registry.provider_names[registry.renewables]
    yield "availability", names, schedule.renewable_mw - problem.available_mw
    yield "must-take output", names, problem.minimum_mw - schedule.renewable_mw


def _reserve_checks(problem: StageProblem, schedule: Schedule) -> Checks:
    registry, fleet, units = problem.market.registry, problem.market.fleet, problem.market.storage
    window, awards, providers = problem.gate.window, schedule.reserve_mw, registry.provider_names
    products = [reserve.name for reserve in registry.reserves]
    is_up = np.array([reserve.direction == "up" for reserve in registry.reserves], dtype=bool)
    minutes = np.array([reserve.response_minutes or 60 for reserve in registry.reserves])
    is_hard = np.array([np.isinf(reserve.shortage_usd_per_mwh) for reserve in registry.reserves])
    covered = awards.sum(axis=1) + schedule.shortage_mw
    yield "its requirement", products, np.abs(covered - problem.requirement_mw)
    yield "its hard requirement", products, schedule.shortage_mw * is_hard[:, None]
    ineligible = np.where(registry.eligible[..., None], -awards, np.abs(awards))
    yield "reserve eligibility", providers, ineligible.max(axis=0, initial=0)

    on, output = schedule.on, schedule.output_mw
    low, high = fleet.min_mw[:, None], fleet.max_mw[:, None]
    above = (schedule.thermal_mw - low) * on
    full = np.broadcast_to(units.discharge_mw[:, None], schedule.charge_mw.shape)
    empty = np.broadcast_to(-units.charge_mw[:, None], schedule.charge_mw.shape)
    headroom = np.vstack(
        [(high - low) * on - above, np.vstack([problem.available_mw, full]) - output[len(fleet) :]]
    )
    footroom = np.vstack([above, output[len(fleet) :] - np.vstack([problem.minimum_mw, empty])])
    up, down = awards[is_up].sum(axis=0), awards[~is_up].sum(axis=0)
    yield "headroom for reserve", providers, up - headroom
    yield "footroom for reserve", providers, down - footroom

    stored, rows = schedule.stored_mwh, registry.storage
    yield "an hour of reserve", units.names, up[rows] / units.discharge_efficiency[:, None] - stored
    refill = stored + down[rows] * units.charge_efficiency[:, None]
    yield "room for an hour of reserve", units.names, refill - units.capacity_mwh[:, None]

    change = np.diff(on, prepend=problem.state.on[:, None], append=on[:, -1:])
    used = above + up[registry.thermal]
    starting, stopping = change[:, :-1] > 0, change[:, 1:] < 0
    yield "start limit with reserve", fleet.names, starting * (used - fleet.start_room_mw[:, None])
    yield "stop limit with reserve", fleet.names, stopping * (used - fleet.stop_room_mw[:, None])
    was_above = np.clip(problem.state.output_mw, fleet.min_mw, fleet.max_mw) - fleet.min_mw
    rise = above - _before(was_above, above)
    timed = np.array([bool(reserve.response_minutes) for reserve in registry.reserves], dtype=bool)
    for side, ramp, move in (
        (is_up, fleet.ramp_up_mw_per_h, rise),
        (~is_up, fleet.ramp_down_mw_per_h, -rise),
    ):
        sharing = awards[side & (minutes <= window.step_minutes), registry.thermal].sum(axis=0)
        yield (
            "ramp with reserve",
            fleet.names,
            np.nan_to_num(move + sharing) - ramp[:, None] * window.step_h,
        )
        for limit in set(minutes[side & (timed | (window.step_minutes < 60))]):
            quick = awards[side & (minutes <= limit), registry.thermal].sum(axis=0)
            yield f"{limit:g}-minute response", fleet.names, quick - ramp[:, None] * limit / 60


def _network_checks(problem: StageProblem, schedule: Schedule) -> Checks:
    registry = problem.market.registry
    network, flow = registry.network, schedule.flow_mw
    buses, served = [bus.name for bus in network.buses], schedule.served_mw(registry)
    net = schedule.backstop_mw - schedule.surplus_mw
    for at, mw in (
        (registry.provider_bus, schedule.output_mw),
        (registry.point_bus, -served),
        (network.from_bus, -flow),
        (network.to_bus, flow),
    ):
        np.add.at(net, at, mw)
    yield "the balance of its bus", buses, np.abs(net)
    loads = [registry.load_names[load] for load in registry.point_load]
    yield "load shedding limits", loads, np.maximum(-served, -schedule.unserved_mw)
    yield "hard demand", loads, schedule.unserved_mw * np.isinf(registry.lost_load_usd_per_mwh)
    yield "hard balance", buses, schedule.surplus_mw * np.isinf(registry.surplus_usd_per_mwh)
    is_hard = np.arange(len(flow))[:, None] >= len(network.lines)
    is_hard |= np.isinf(registry.overload_usd_per_mwh)
    yield "its hard limit", network.branch_names, schedule.overload_mw(registry) * is_hard
    if network.lines:
        lines = slice(len(network.lines))
        yield "the voltage law", network.branch_names, np.abs(_loops(network) @ flow[lines])


def _loops(network: Network) -> Floats:
    """Maps line flows to the part of each that no set of bus angles explains."""
    if network not in _LOOPS:
        flow_per_angle = np.zeros((len(network.lines), len(network.buses)))
        for index, line in enumerate(network.lines):
            flow_per_angle[index, network.from_bus[index]] = 1 / line.reactance_pu
            flow_per_angle[index, network.to_bus[index]] = -1 / line.reactance_pu
        loops = null_space(flow_per_angle.T)
        _LOOPS[network] = loops @ loops.T
    return _LOOPS[network]


def _objective_usd(problem: StageProblem, schedule: Schedule) -> float:
    market, state, stage = problem.market, problem.state, problem.gate.stage
    registry, fleet, on = market.registry, market.fleet, schedule.on
    running = fleet.variable_usd_per_h(on, schedule.thermal_mw * on).sum()
    running += (fleet.no_load_usd_per_h @ on).sum()
    running += market.storage.usd_per_h(schedule.charge_mw, schedule.discharge_mw).sum()
    running += stage.curtailment_usd_per_mwh * (problem.available_mw - schedule.renewable_mw).sum()
    running += stage.backstop_usd_per_h(schedule.backstop_mw.sum(axis=0)).sum()
    penalties = [
        (registry.lost_load_usd_per_mwh, schedule.unserved_mw),
        (registry.surplus_usd_per_mwh, schedule.surplus_mw),
        (registry.overload_usd_per_mwh, schedule.overload_mw(registry)),
        *zip(
            (r.shortage_usd_per_mwh for r in registry.reserves), schedule.shortage_mw, strict=True
        ),
    ]
    running += sum(price * mw.sum() for price, mw in penalties if price < np.inf)
    missed_mwh = np.maximum(problem.stored_floor_mwh - schedule.stored_mwh, 0).sum()
    window = problem.gate.window
    switching = fleet.switching_usd(on, state.on, state.status_minutes, window.step_minutes)
    return float(
        running * window.step_h
        + np.sum(switching)
        + registry.storage_shortfall_usd_per_mwh * missed_mwh
    )
