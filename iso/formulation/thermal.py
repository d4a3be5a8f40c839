"""Thermal output, with its capacity, ramps, energy limits and carbon cap: Herrero (A.7) to (A.10).

The rows marked "tightened" or "tightening" follow Knueven, Ostrowski and Watson (2020), "On
mixed-integer programming formulations for the unit commitment problem". They allow the same
schedules as Herrero's, and fewer in which a unit is partly on, so the search is shorter.
"""

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import DAY_MINUTES, Floats, Ints
from gateclosure.iso.formulation.builder import (
    Builder,
    Columns,
    ConstraintGroup,
    Fields,
    Tie,
    Values,
    Vector,
    spread,
)
from gateclosure.iso.formulation.reserves import Awards, add_service_room
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.market.system import Market


def _add_output(b: Builder) -> None:
    fleet, thermal, awards = b.fleet, b.system.thermal, Awards(b)
    # Herrero (A.1): p costs the variable cost. Here p is the sum of segments, each with its price.
    segments = b.variable(
        "segments",
        len(fleet.segment_unit),
        lower=_least_segments_mw,
        upper=lambda problem: fleet.fill_segments(
            problem.limits.most_above_mw * problem.limits.may_be_on
        ),
        usd=fleet.segment_usd_per_mwh * b.step_h,
        tie=Tie(fleet.segment_width_mw, _previous_segments),
        added_usd=b.hourly(
            fleet.added_usd_per_mwh,
            lambda window: fleet.added_usd_per_mwh.mean(window)[fleet.segment_unit],
        ),
    )
    above = b.total(fleet.segment_unit, len(fleet), segments)
    transition = b.given("transition", len(fleet), lambda problem: problem.limits.transition_mw)
    output = b.scale(fleet.min_mw, b["on"]) + above + transition
    b.inject(b.system.provider_bus[thermal], output)

    _add_capacity(b, above, awards)
    _add_segment_limits(b, segments)
    _add_ramps(b, above, awards)
    # Ours, as Herrero has no downward reserve: r- <= p
    b.at_most("thermal_floor", awards.of(thermal, "down"), above, awards.held_by(thermal, "down"))
    if fleet.available_mw:
        room = b.given("room", len(fleet), lambda problem: problem.limits.room_mw)
        # Ours: p + r+ <= the capacity that is available in the period - Pmin
        b.at_most("availability", above + awards.of(thermal, "up"), room, fleet.available_mw.given)
    if (limited := awards.held_by(thermal, "up") & (fleet.reserve_share < 1)).any():
        most = b.scale(fleet.reserve_share * fleet.max_mw, b["on"])
        # Ours: r+ <= the unit's reserve share * Pmax * u
        b.at_most("reserve_share", awards.of(thermal, "up"), most, limited)
    if any(awards.service):
        add_service_room(b, above, awards)


def _least_segments_mw(problem: StageProblem) -> Floats | float:
    least_mw = problem.limits.least_above_mw
    return 0.0 if least_mw is None else problem.market.fleet.fill_segments(least_mw)


def _previous_segments(problem: StageProblem) -> Floats:
    fleet = problem.market.fleet
    if problem.previous is None:
        return np.zeros(len(fleet.segment_unit))
    return fleet.fill_segments(problem.previous.thermal_mw - fleet.min_mw[:, None])


def _out_of_reach(range_mw: Floats, first_mw: Floats, ramp_mw: Floats, steps: Ints) -> Floats:
    """Capacity that a unit cannot use `i` periods from a switch, for each `i` below `steps`."""
    lags = np.arange(max(min(steps.max(), 48), 1))
    unusable_mw = (range_mw - first_mw)[:, None] - lags * ramp_mw[:, None]
    return np.where((unusable_mw > 1e-9) & (lags < steps[:, None]), unusable_mw, 0.0)


def _add_capacity(b: Builder, above: Vector, awards: Awards) -> None:
    fleet, thermal = b.fleet, b.system.thermal
    on, start, stop = b["on"], b["start"], b["stop"]
    range_mw, up_steps = fleet.range_mw, fleet.min_run_steps(b.step_minutes)
    brief = up_steps == 1
    committed = b.scale(range_mw, on)
    used = above + awards.of(thermal, "up")

    # Reserve that takes longer than a period is not bound by the period's ramp.
    ramp_binds = not awards.any_slower_than(b.step_minutes)
    start_mw = fleet.first_step_mw(b.step_h) if ramp_binds else fleet.start_room_mw
    stop_mw = fleet.stop_room_mw
    climb_mw = fleet.ramp_up_mw(b.step_h) if ramp_binds else range_mw
    after_start = _out_of_reach(range_mw, start_mw, climb_mw, np.maximum(up_steps - 1, 1))
    before_stop = np.where(brief, np.maximum(start_mw - stop_mw, 0), range_mw - stop_mw)
    # Herrero (A.7): p + r+ <= R u - (R - SU) v(t)
    # Herrero (A.8): p + r+ <= R u - (R - SD) w(t+1)
    # The paper prints w(t) in (A.8), with which a unit whose SD is below R could never stop.
    # Tightened into one row, which also leaves out what a recent start puts out of reach:
    #     p + r+ <= R u - sum over i of max(R - SU - i RU, 0) v(t-i) - (R - SD) w(t+1)
    unusable = b.lagged(after_start, start) + b.lagged(before_stop[:, None], stop, 1, ahead=True)
    b.at_most("capacity", used + unusable, committed)
    # Herrero (A.8), tightened, for a unit that may run for one period only:
    #     p + r+ <= R u - (R - SD) w(t+1) - max(SD - SU, 0) v(t)
    # Such a unit's first row has max(SU - SD, 0) in place of R - SD.
    unusable = b.scale(np.maximum(stop_mw - start_mw, 0), start)
    unusable += b.lagged((range_mw - stop_mw)[:, None], stop, 1, ahead=True)
    limited = brief & (stop_mw < range_mw) & (start_mw < range_mw)
    b.at_most("capacity_before_stop", used + unusable, committed, limited)

    if b.stage.real_time:
        return
    last_mw, fall_mw = fleet.last_step_mw(b.step_h), fleet.ramp_down_mw(b.step_h)
    descent = _out_of_reach(range_mw, last_mw, fall_mw, up_steps)
    descent_steps = (descent > 0).sum(axis=1)
    first_mw, climb_mw = fleet.first_step_mw(b.step_h), fleet.ramp_up_mw(b.step_h)
    ascent = _out_of_reach(range_mw, first_mw, climb_mw, up_steps - descent_steps)
    # A tightening, which Herrero (A.7) to (A.10) imply: p can ramp down to a coming stop.
    #     p <= R u - sum over i of max(R - SD - i RD, 0) w(t+1+i)
    #              - sum over i of max(R - SU - i RU, 0) v(t-i)
    unusable = b.lagged(descent, stop, 1, ahead=True) + b.lagged(ascent, start)
    limited = b.structure.committable & ((descent_steps > 1) | (last_mw < stop_mw))
    b.at_most("shut_down_path", above + unusable, committed, limited)


def _add_segment_limits(b: Builder, segments: Vector) -> None:
    fleet, unit = b.fleet, b.fleet.segment_unit
    width_mw = fleet.segment_width_mw
    at_start, at_stop = (
        width_mw - fleet.fill_segments(room_mw[:, None])[:, 0]
        for room_mw in (fleet.first_step_mw(b.step_h), fleet.last_step_mw(b.step_h))
    )
    brief = fleet.min_run_steps(b.step_minutes)[unit] == 1
    at_stop = np.where(brief, np.maximum(at_stop - at_start, 0), at_stop)
    # A tightening, Herrero (A.7) and (A.8) for each cost segment:
    #     segment <= its width * u - its part above SU * v(t) - its part above SD * w(t+1)
    unusable = b.scale(at_start, b.pick(unit, b["start"]))
    unusable += b.lagged(at_stop[:, None], b.pick(unit, b["stop"]), 1, ahead=True)
    limited = (b.structure.committable & (np.bincount(unit) > 1))[unit]
    committed = b.scale(width_mw, b.pick(unit, b["on"]))
    b.at_most("segment_width", segments + unusable, committed, limited)


def _add_ramps(b: Builder, above: Vector, awards: Awards) -> None:
    fleet, units = b.fleet, len(b.fleet)
    start, stop = b["start"], b["stop"]
    staying_on = b["on"] - start
    rise = above - b.previous(above)
    # An output that is left free is as high, or as low, as each row needs.
    highest = b.initial(
        "highest_before", units, lambda problem: np.fmin(problem.initial_above_mw, fleet.range_mw)
    )
    lowest = b.initial("lowest_before", units, lambda problem: np.fmax(problem.initial_above_mw, 0))

    climb_mw, fall_mw = fleet.ramp_up_mw(b.step_h), fleet.ramp_down_mw(b.step_h)
    # Herrero (A.9): p(t) + r+ - p(t-1) <= RU
    # Tightened: the right side is RU (u - v) + min(SU, RU) v.
    # Ours: a unit that does not ramp at a start or a stop has SU in place of min(SU, RU), here and
    # in the tightenings, and likewise SD.
    most = b.scale(climb_mw, staying_on) + b.scale(fleet.first_step_mw(b.step_h), start)
    b.at_most("ramp_up", rise - highest + awards.within_step("up"), most, climb_mw < fleet.range_mw)
    # Herrero (A.10): p(t-1) - p(t) <= RD
    # Tightened: the right side is RD (u - v) + min(SD, RD) w. Ours: r- is added on the left.
    most = b.scale(fall_mw, staying_on) + b.scale(fleet.last_step_mw(b.step_h), stop)
    fall = lowest - rise + awards.within_step("down")
    b.at_most("ramp_down", fall, most, fall_mw < fleet.range_mw)
    first_mw, last_mw = fleet.start_min_mw - fleet.min_mw, fleet.stop_min_mw - fleet.min_mw
    if (first_mw > 0).any():
        # Ours: (the least output at a start - Pmin) v(t) <= p(t)
        b.at_most("start_minimum", b.scale(first_mw, start), above, first_mw > 0)
    if (last_mw > 0).any():
        # Ours: (the least output before a stop - Pmin) w(t) <= p(t-1)
        b.at_most("stop_minimum", b.scale(last_mw, stop), b.previous(above) + highest, last_mw > 0)


def _read_output(problem: StageProblem, value: Values, known: Fields) -> Fields:
    fleet = problem.market.fleet
    above_mw = spread(value("segments"), fleet.segment_unit, len(fleet))
    running_mw = known["on"] * fleet.min_mw[:, None] + above_mw
    return {"thermal_mw": running_mw + problem.limits.transition_mw}


THERMAL = ConstraintGroup(
    _add_output,
    "segments transition room highest_before lowest_before",
    is_on=lambda gate: len(gate.market.fleet),
    read=_read_output,
)


def _add_energy_limits(b: Builder) -> None:
    fleet, limited = b.fleet, b.fleet.energy_limited
    above = b.total(fleet.segment_unit, len(fleet), b["segments"])
    output = b.pick(limited, b.scale(fleet.min_mw, b["on"]) + above + b["transition"])
    left = b.variable("energy_left", len(limited), upper=_none_after_midnight)
    # A unit that is held on may have no way to keep its limit. The audit then says so.
    beyond = b.slack("beyond_energy_limit", len(limited), 2 * b.system.lost_load_usd_per_mwh)
    allowance = b.given("allowance", len(limited), lambda problem: problem.allowance_mwh)
    # Ours: energy left(t) + the period's output <= energy left(t-1) + the day's allowance
    b.at_most("energy_limit", left + b.step_h * (output - beyond), b.previous(left) + allowance)


def _none_after_midnight(problem: StageProblem) -> Floats:
    """The bound on the energy that is left, none of which is carried into the next day."""
    window = problem.gate.window
    ends = np.arange(*window.span)[None] + window.step_minutes
    return np.where(ends % DAY_MINUTES == 0, 0.0, np.inf)


ENERGY_LIMITS = ConstraintGroup(
    _add_energy_limits,
    "energy_left beyond_energy_limit allowance",
    is_on=lambda gate: len(gate.market.fleet.energy_limited),
)


def _add_carbon_cap(b: Builder) -> None:
    fleet, cap_t = b.fleet, b.system.carbon_cap_t
    output = b.scale(fleet.min_mw, b["on"]) + b.total(fleet.segment_unit, len(fleet), b["segments"])
    emitted = b.mix(fleet.co2_t_per_mwh[None, :] * b.step_h, output)
    left = b.variable("carbon_left", 1, upper=cap_t + 1)
    allowed = b.initial("carbon_allowed", 1, lambda _: np.array([cap_t]))
    # Ours: tonnes left(t) + the period's weight * its emissions <= tonnes left(t-1), from the cap
    b.at_most(CAP_ROWS, left, b.previous(left) + allowed)
    b.add_varying(CAP_ROWS, lambda problem: sparse.diags_array(problem.weights), emitted)


def _carbon_columns(market: Market, schedule: Schedule, *_: object) -> Columns:
    rates = market.fleet.co2_t_per_mwh[:, None]
    return Columns({"co2_t": rates * schedule.thermal_mw} if rates.any() else {})


CAP_ROWS = "carbon_cap"
CARBON_CAP = ConstraintGroup(
    _add_carbon_cap,
    "carbon_left carbon_allowed",
    CAP_ROWS,
    is_on=lambda gate: gate.market.system.carbon_cap_t < np.inf,
    columns=_carbon_columns,
)
