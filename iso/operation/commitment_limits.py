"""Turns the previous commitment and a stage's rules into limits on what that stage may order.

A notification time shorter than a step costs its share of that step: in an hourly step, a unit that
needs ten minutes can give five sixths of its maximum. If its minimum is more than that it gives its
minimum, and if more than twice that it waits for the next step. Longer times, and minimum up and
down times, round up to whole steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.market.fleet import Fleet, column, whole_steps
from gateclosure.iso.market.problem import Limits, State


def periods_until(flags: Flags) -> Floats:
    """From each period, and from the end, how many periods until the flag is next set."""
    periods = np.arange(flags.shape[1] + 1.0)
    position = np.where(flags, periods[:-1], np.inf)
    position = np.hstack([position, np.full((len(flags), 1), np.inf)])
    return np.minimum.accumulate(position[:, ::-1], axis=1)[:, ::-1] - periods


def glide_path_mw(gate: Gate, fleet: Fleet, state: State, wanted: Flags) -> Floats:
    """The highest output from which a unit still makes its next stop, or comes closest to it."""
    periods, step_h = gate.window.periods, gate.window.step_h
    fall_mw = fleet.ramp_down_mw(step_h)[:, None]
    stops = ~(wanted | fleet.must_run[:, None])
    spare_periods = np.clip(periods_until(stops)[:, :periods] - 1, 0, 1e9)
    in_time_mw = fleet.last_step_mw(step_h)[:, None] + fall_mw * spare_periods
    fastest_mw = state.above_mw(fleet, step_h)[:, None] - fall_mw * np.arange(1, periods + 1)
    glide: Floats = np.minimum(np.fmax(in_time_mw, fastest_mw), fleet.range_mw[:, None])
    return np.where(spare_periods < 1e9, glide, fleet.range_mw[:, None])


def transition_path_mw(gate: Gate, fleet: Fleet, state: State, on: Flags) -> Floats:
    """Output on the way up to a start and down from a stop, at the ramp rate and within an hour.

    Without it a large unit would appear or vanish within one short period, and the others'
    ramps would make that look like scarcity (NREL 2020, section 4.1).
    """
    periods, step = gate.window.periods, gate.window.step_minutes
    min_mw = fleet.min_mw[:, None]
    before_start = periods_until(on)[:, :periods]
    since_stop = periods_until(on[:, periods - 1 :: -1])[:, periods - 1 :: -1]
    off_before = np.where(state.on == 1, 0, state.status_minutes / step)[:, None]
    since_stop = np.minimum(since_stop, off_before + np.arange(1, periods + 1))
    share = np.zeros_like(since_stop)
    ramps = (fleet.ramp_up_mw_per_h, fleet.ramp_down_mw_per_h)
    for steps, ramp in zip((before_start, since_stop), ramps, strict=True):
        share_per_h = np.maximum(ramp[:, None] / np.maximum(min_mw, 1e-9), 1)
        share = np.maximum(share, 1 - np.maximum(steps, 1) * gate.window.step_h * share_per_h)
    return min_mw * share * ~on[:, :periods]


@dataclass(frozen=True, eq=False)
class Availability:
    """By unit and period."""

    in_service: Flags
    # False where a start could not finish its minimum run.
    may_start: Flags
    # Above the minimum: what is there, and the output from which it can meet each later limit.
    room_mw: Floats
    most_above_mw: Floats


def availability(
    fleet: Fleet, window: Window, back_in_service_minute: Floats, seen_periods: int = 0
) -> Availability:
    """A stage's own rows keep the ramps of its `seen_periods`, in which a unit may also stop."""
    in_service = np.arange(*window.span) >= back_in_service_minute[:, None]
    if not fleet.available_mw:
        room_mw = np.broadcast_to(fleet.range_mw[:, None], in_service.shape)
        return Availability(in_service, in_service, room_mw, room_mw)
    step, periods = window.step_minutes, slice(window.periods)
    fall_mw, up_steps = fleet.ramp_down_mw(window.step_h), whole_steps(fleet.min_up_minutes, step)
    fall_steps = fleet.range_mw / np.where(fall_mw > 0, fall_mw, np.inf)
    ahead = int(np.maximum(up_steps, fall_steps)[fleet.available_mw.given].max().clip(max=2016)) + 2
    longer = replace(window, end_minute=window.end_minute + ahead * step)
    room_mw = fleet.available_mw.least(longer) - fleet.min_mw[:, None]
    is_out = room_mw < -1e-9
    # So that one period before an outage, the unit is where it can stop from.
    stop_mw = (fleet.last_step_mw(window.step_h) - fall_mw)[:, None]
    limit_mw = np.where(is_out, stop_mw, room_mw)
    # A later limit that is no lower than the last one seen adds nothing to it.
    is_seen = room_mw >= room_mw[:, [seen_periods - 1]]
    is_seen[:, :seen_periods] = True
    may_jump = (stop_mw > 0) & is_seen & (seen_periods > 0)
    limit_mw = np.where(may_jump, np.maximum(limit_mw, stop_mw), limit_mw)
    fallen_mw = fall_mw[:, None] * np.arange(longer.periods)
    most_mw = np.minimum.accumulate((limit_mw + fallen_mw)[:, ::-1], axis=1)[:, ::-1] - fallen_mw
    most_mw = np.where(may_jump, np.minimum(most_mw, room_mw), most_mw)
    in_service &= ~is_out[:, periods]
    may_start = in_service & (periods_until(is_out)[:, periods] >= up_steps[:, None])
    return Availability(in_service, may_start, *(x[:, periods].clip(0) for x in (room_mw, most_mw)))


def within_reach(state: State, fleet: Fleet, window: Window) -> State:
    """A limit holds even where the output before it, as first given or as expected, is too high."""
    if not fleet.available_mw:
        return state
    first = availability(fleet, window, np.full(len(fleet), -np.inf))
    ramped_mw = first.most_above_mw[:, 0] + fleet.ramp_down_mw(window.step_h)
    above_mw = np.where(first.in_service[:, 0], ramped_mw, fleet.last_step_mw(window.step_h))
    most_mw = np.where(fleet.available_mw.given, fleet.min_mw + above_mw, np.inf)
    return replace(state, output_mw=np.minimum(state.output_mw, most_mw))


# A unit that ramps from zero to its minimum output within this time counts as fast.
FAST_RISE_H = 0.5


@dataclass(frozen=True, eq=False)
class Plan:
    """The previous commitment from a window's start to as far as any stage has looked."""

    # What was last ordered, by any stage.
    ordered: Flags
    # What the forward markets awarded, and for how many periods that is binding.
    awarded: Flags
    binding_periods: int
    # Starts that were ordered a day or more ahead, and that no stage may cancel.
    long_starts: Flags


def follow(
    fleet: Fleet, state: State, wanted: Flags, able: Availability, step_minutes: int
) -> Flags:
    """The commitment nearest to `wanted` that the units can keep, for the periods of `able`.

    A plan can be out of reach because the state is not the one it was made from. A unit then
    stays on, or off, until it may switch, and it runs through a gap too short to rest in.
    """
    step_h = step_minutes / HOUR_MINUTES
    in_service, periods = able.in_service, able.in_service.shape[1]
    gap_minutes = periods_until(wanted)[:, :periods] * step_minutes
    last_mw, fall_mw = fleet.last_step_mw(step_h), fleet.ramp_down_mw(step_h)
    on = np.where(np.isnan(state.on), wanted[:, 0], state.on > 0)
    held_minutes = state.status_minutes
    above_mw = np.fmax(state.above_mw(fleet, step_h), 0)
    kept = np.zeros((len(fleet), periods), dtype=bool)
    aim = ((gap_minutes == 0) | fleet.must_run[:, None]) & in_service
    period = 0
    while period < periods:
        if (on != aim[:, period]).any():
            stays_on = (held_minutes < fleet.min_up_minutes) | (above_mw > last_mw + 1e-9)
            stays_on |= gap_minutes[:, period] < fleet.min_down_minutes
            rested = (held_minutes >= fleet.min_down_minutes) & able.may_start[:, period]
            may_switch = np.where(on, ~stays_on, rested)
            now_on = np.where(may_switch, aim[:, period], on) & in_service[:, period]
            held_minutes, on = np.where(now_on == on, held_minutes, 0), now_on
        # Nothing changes until some unit is next not as it should be.
        is_due = (aim[:, period + 1 :] != on[:, None]).any(axis=0)
        steps = 1 + int(is_due.argmax() if is_due.any() else len(is_due))
        kept[:, period : period + steps] = on[:, None]
        period, held_minutes = period + steps, held_minutes + steps * step_minutes
        above_mw = np.maximum(above_mw - steps * fall_mw, 0) * on
    return kept


def _costs_nothing(fleet: Fleet, state: State, on: Flags) -> Flags:
    """The periods of `on` in which being on costs nothing, and rules out nothing.

    A solver would leave such a unit on or off at whim, and so in or out of the tie rule and of
    real time's reach. It is held on.
    """
    idles_free = (fleet.min_mw == 0) & (fleet.no_load_usd_per_h == 0)
    idles_free &= ~fleet.added_no_load_usd_per_h.given
    never_stopped = np.logical_and.accumulate(on, axis=1) & (state.on != 0)[:, None]
    free: Flags = idles_free[:, None] & np.where(fleet.tier_usd[:, -1:] == 0, on, never_stopped)
    return free


def _quick_enough(gate: Gate, fleet: Fleet) -> Flags:
    """The units whose commitment is open to a stage.

    Such a unit jumps between zero and its minimum in one step, which short steps would mistake for
    scarcity. So a unit is not taken for a fast one if its ramp to its minimum is slow and outlasts
    its notice, unless it states a start limit. It then follows its scheduled path.
    """
    stage = gate.stage
    quick: Flags = fleet.notice_h <= stage.max_notice_h
    if stage.real_time and gate.window.step_minutes < HOUR_MINUTES and stage.max_notice_h < np.inf:
        reach_mw = fleet.ramp_up_mw_per_h * np.maximum(fleet.notice_h, FAST_RISE_H)
        quick &= (fleet.min_mw <= reach_mw) | np.isfinite(column(fleet.units, "start_limit_mw"))
    return quick


def slow_units(gate: Gate, fleet: Fleet, gates_of_day: Sequence[Gate]) -> Flags:
    """The units that no other stage could start in time, once the meters show what has happened."""
    quick = np.zeros(len(fleet), dtype=bool)
    # Each stage's first gate stands for it, since the data may end within a later one's window.
    for stage, later in {other.stage: other for other in reversed(gates_of_day)}.items():
        reads_meters = stage.real_time or (stage.repeats and stage.foresight != "submitted")
        if reads_meters and stage.may_commit and stage != gate.stage:
            notice_h, window = fleet.notice_h + stage.extra_notice_h, later.window
            last_start_h = (window.end_minute - later.minute) / HOUR_MINUTES - window.step_h
            in_time = (notice_h <= last_start_h + 1e-9) | (notice_h < window.step_h)
            quick |= _quick_enough(later, fleet) & (in_time | (stage.during_notice == "free"))
    return ~quick


def stage_limits(
    gate: Gate,
    fleet: Fleet,
    state: State,
    plan: Plan | None,
    back_in_service_minute: Floats,
    is_delivered: bool,
) -> Limits:
    """The units' own limits, narrowed by the plan and by what the stage may do about it.

    `is_delivered` says that no real-time stage dispatches the first period again.
    """
    stage, window = gate.stage, gate.window
    periods, step = window.periods, window.step_minutes
    # Real time also needs the next hour's starts, whose units are already on their way up.
    extra = HOUR_MINUTES // step if stage.real_time else 0
    longer = replace(window, end_minute=window.end_minute + extra * step)
    able = availability(fleet, longer, back_in_service_minute, periods * (plan is None))
    limits = _own_limits(fleet, state, window, able)
    if plan is None:
        limits.must_be_on[:] |= _costs_nothing(fleet, state, limits.may_be_on)
        return limits

    missing = max(periods + extra - plan.ordered.shape[1], 0)
    wanted = np.pad(plan.ordered, ((0, 0), (0, missing)), mode="edge") if missing else plan.ordered
    extended = follow(fleet, state, wanted, able, step)
    previous = extended[:, :periods]
    change = np.diff(previous.astype(float), prepend=state.on[:, None])
    limits.must_be_on[:] |= _costs_nothing(fleet, state, previous)
    _keep_awards(limits, gate, fleet, plan, previous, change)
    could_start_late = is_delivered & (state.on == 0) & ~previous[:, 0]
    limits = _give_notice(limits, gate, fleet, previous, change, could_start_late)
    if not stage.may_commit:
        limits.may_be_on[:] &= previous

    committable = _quick_enough(gate, fleet) & (stage.may_commit or stage.may_decommit)
    locked = ~committable
    limits.must_be_on[locked] = limits.may_be_on[locked] = previous[locked]
    limits.may_start[locked], limits.may_stop[locked] = change[locked] > 0, change[locked] < 0
    limits = replace(limits, committable=committable, previous_on=previous)
    if not stage.real_time:
        return limits

    glide_mw = np.where(locked[:, None], glide_path_mw(gate, fleet, state, wanted), np.inf)
    moving = locked[:, None] & able.in_service[:, :periods]
    transition_mw = transition_path_mw(gate, fleet, state, extended) * moving
    return replace(
        limits,
        most_above_mw=np.minimum(glide_mw, limits.most_above_mw),
        transition_mw=transition_mw,
        on_call=limits.on_call & (transition_mw == 0),
    )


def _own_limits(fleet: Fleet, state: State, window: Window, able: Availability) -> Limits:
    """What the units' state, offers and availability allow. The flags are new arrays, to narrow."""
    periods, step = window.periods, window.step_minutes
    in_service = able.in_service[:, :periods]
    remaining = np.where(state.on == 1, fleet.min_up_minutes, fleet.min_down_minutes)
    held = np.arange(periods) * step + state.status_minutes[:, None] < remaining[:, None]
    may_be_on = ~(held & (state.on == 0)[:, None]) & in_service
    # An outage ends what holds a unit on, and one that must run returns as soon as it can.
    unbroken = np.logical_and.accumulate(in_service, axis=1)
    must_be_on = (held & (state.on == 1)[:, None] & unbroken) | fleet.must_run[:, None]
    if (interrupted := fleet.must_run & fleet.available_mw.given).any():
        always = follow(fleet, state, np.ones_like(able.in_service), able, step)
        must_be_on[interrupted] = always[interrupted, :periods]
    may_start = able.may_start[:, :periods] | ~fleet.available_mw.given[:, None]
    may_start[:, 0] &= state.on == 0
    too_high = state.above_mw(fleet, window.step_h) > fleet.last_step_mw(window.step_h) + 1e-9
    may_stop = np.ones_like(may_be_on)
    may_stop[:, 0] = (state.on == 1) & ~too_high
    return Limits(
        must_be_on=must_be_on & may_be_on,
        may_be_on=may_be_on,
        may_start=may_start,
        may_stop=may_stop,
        committable=np.ones(len(fleet), dtype=bool),
        previous_on=None,
        most_above_mw=able.most_above_mw[:, :periods],
        transition_mw=np.zeros(may_be_on.shape),
        on_call=may_be_on.copy(),
        room_mw=able.room_mw[:, :periods],
    )


def _keep_awards(
    limits: Limits, gate: Gate, fleet: Fleet, plan: Plan, previous: Flags, change: Floats
) -> None:
    """Narrows `limits` where the stage may not cancel an award, and where it only looks ahead."""
    stage, periods, step = gate.stage, gate.window.periods, gate.window.step_minutes
    binding = plan.awarded if stage.real_time else plan.awarded[:, : plan.binding_periods]
    awarded = np.zeros_like(previous)
    awarded[:, : binding.shape[1]] = binding[:, :periods]
    if stage.may_decommit:
        awarded[:, : None if stage.may_cancel_ahead else gate.binding.periods] = False
    awarded[:, : plan.long_starts.shape[1]] |= plan.long_starts[:, :periods]
    limits.must_be_on[:] |= awarded & previous

    # No unit may be left unable to meet an award that begins after the window.
    after_end = periods_until(binding[:, periods:] & (not stage.may_cancel_ahead))[:, :1]
    limits.must_be_on[:, -1] |= (after_end[:, 0] == 0) & previous[:, -1]
    rest_minutes = (after_end + periods - np.arange(periods)) * step
    limits.may_stop[:] &= (rest_minutes >= fleet.min_down_minutes[:, None]) | (change < 0)


def _give_notice(
    limits: Limits,
    gate: Gate,
    fleet: Fleet,
    previous: Flags,
    change: Floats,
    could_start_late: Flags,
) -> Limits:
    """Narrows `limits` in the periods that come before a unit's notification time has passed.

    Where that time ends within the first period, a unit of `could_start_late` may run for the rest
    of the period, and so give that share of its maximum.
    """
    rule, window = gate.stage.during_notice, gate.window
    if rule == "free":
        return limits
    notice_minutes = (fleet.notice_h + gate.stage.extra_notice_h) * HOUR_MINUTES
    too_soon = np.arange(*gate.window.span) - gate.minute < notice_minutes[:, None] - 1e-6
    running_share = 1 - (gate.minute + notice_minutes - window.start_minute) / window.step_minutes
    late = could_start_late & too_soon[:, 0] & (running_share > 1e-6)
    # It must give its minimum for the whole period, so that must be nearer the truth than zero.
    late &= fleet.min_mw <= 2 * running_share * fleet.max_mw + 1e-6
    if late.any():
        too_soon[late, 0] = False
        above_mw = limits.most_above_mw.copy()
        rest_mw = (running_share * fleet.max_mw - fleet.min_mw).clip(0)
        above_mw[late, 0] = np.minimum(above_mw[:, 0], rest_mw)[late]
        limits = replace(limits, most_above_mw=above_mw)
    limits.may_start[:] &= previous | ~too_soon
    if rule in ("not-on", "no-change"):
        limits.may_be_on[:] &= previous | ~too_soon
    if rule == "no-change":
        limits.must_be_on[:] |= previous & too_soon
    if rule == "firm-starts":
        limits.must_be_on[:] |= (change > 0) & too_soon
    return limits
