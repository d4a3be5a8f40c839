"""What regulation, spinning and non-spinning reserve and flexible ramp ask of a thermal unit.

Sections 4.10 to 4.13 of Angelidis (2012), "Integrated Day-Ahead Market".

As printed, section 4.12 asks a unit that starts to have been above its minimum the hour before, so
that none could start. We count its flexible ramp from its minimum. The section's economic and
capacity limits are the offered `min_mw` and `max_mw`, and ramp rates do not vary with output.
`ramp_share` is the paper's alpha, beta or gamma. Shorter steps scale it with the ramp, and a
window's first period counts its own award twice.
"""

import numpy as np

from gateclosure.cases.grid import CASCADE, FLEXIBLE_RAMP
from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats
from gateclosure.iso.formulation.builder import Builder, ConstraintGroup, Vector
from gateclosure.iso.formulation.reserves import Awards
from gateclosure.iso.market.fleet import column

_DIRECTIONS = ("up", "down")


def _add_limits(b: Builder) -> None:
    """The rows that hold whatever the unit's output."""
    fleet, units, awards = b.fleet, len(b.fleet), Awards(b)
    if not any(awards.service):
        return
    for service in CASCADE:
        offered_mw, own = fleet.service_mw(service), awards.service == service
        for direction in _DIRECTIONS:
            held = awards.weighted(own, direction)
            if service == "non-spinning" and "offline_awards" in b:
                held += b.total(awards.provider.clip(max=units - 1), units, b["offline_awards"])
            limited = awards.holders(own, direction) & np.isfinite(offered_mw)
            most_mw = np.repeat(np.where(limited, offered_mw, 0), b.periods)
            # CAISO 4.10: a service's awards <= the MW that the unit offers of it
            b.at_most(f"{service}_{direction}_offer", held, most_mw, limited)

    flexible = awards.service == FLEXIBLE_RAMP
    if flexible.any():
        hours = awards.minutes[flexible].min() / HOUR_MINUTES
        climb_mw = fleet.ramp_up_mw(hours)
        held_back = b.scale(np.maximum(climb_mw - fleet.start_room_mw, 0), b["start"])
        for direction, reach in (
            ("up", b.scale(climb_mw, b["on"]) - held_back),
            ("down", b.scale(fleet.ramp_down_mw(hours), b["on"])),
        ):
            held = awards.weighted(flexible, direction)
            # CAISO 4.11: flexible ramp <= the ramp in its response time * u
            # Ours: upward, it is also within SU in the period of a start.
            b.at_most(
                f"flexible_{direction}_reach", held, reach, awards.holders(flexible, direction)
            )

    if (narrowed := _narrowed(b, awards)).any():
        regulating = b.variable("regulating", units, upper=narrowed, integer=True, given=~narrowed)
        held = sum(awards.weighted(awards.service == "regulation", side) for side in _DIRECTIONS)
        # CAISO 4.4: a unit that is off is not regulating, so regulating <= u
        b.at_most("regulating_while_on", regulating, b["on"], narrowed)
        # CAISO 4.4: regulation up + regulation down <= R * regulating
        b.at_most("regulation_needs_status", held, b.scale(fleet.range_mw, regulating), narrowed)


def add_service_room(b: Builder, above: Vector, awards: Awards) -> None:
    """The rows that set the awards against one schedule's output above minimum."""
    fleet, thermal = b.fleet, b.system.thermal
    floor, ceiling = awards.of(thermal, "down"), b.scale(fleet.range_mw, b["on"])
    ceiling -= awards.of(thermal, "up")
    if "regulating" in b:
        raised_mw, lowered_mw = _given_up_mw(b)
        floor = floor + b.scale(raised_mw, b["regulating"])
        ceiling -= b.scale(lowered_mw, b["regulating"])
        # CAISO 4.12: r- + (the regulating minimum - Pmin) * regulating <= p
        b.at_most("regulating_floor", floor, above, _narrowed(b, awards))
        # CAISO 4.12: p <= R u - r+ - (Pmax - the regulating maximum) * regulating
        b.at_most("regulating_ceiling", above, ceiling, _narrowed(b, awards))

    rise = above - b.previous(above)
    for direction, move, mw_per_h in (
        ("up", rise - b["highest_before"], fleet.ramp_up_mw_per_h),
        ("down", b["lowest_before"] - rise, fleet.ramp_down_mw_per_h),
    ):
        most_mw = fleet.range_mw * (1 + 2 * awards.ramp_share.max() * b.step_h)
        limited = awards.holders(awards.ramp_share, direction) & (mw_per_h * b.step_h < most_mw)
        if limited.any():
            kept = awards.weighted(awards.ramp_share * b.step_h, direction)
            kept += b.previous(kept) + b.in_first_period(limited, kept)
            reach = b.scale(np.where(limited, mw_per_h, 0) * b.step_h, b["on"] + b["stop"])
            if not fleet.ramps_at_start_and_stop.all():
                switch = b["start" if direction == "up" else "stop"]
                reach += b.scale(most_mw * (1 - fleet.ramps_at_start_and_stop), switch)
            # CAISO 4.13: p(t) - p(t-1) + each service's ramp share * (r+(t-1) + r+(t)) <= RU,
            # and likewise downward. The right side is zero while the unit stays off.
            # Ours: the row is lifted at a start or a stop that the unit's ramp does not limit.
            b.at_most(f"shared_ramp_{direction}", move + kept, reach, limited)

    flexible = awards.service == FLEXIBLE_RAMP
    if flexible.any():
        # Flexible ramp is counted from the period before, or from this one if that is left free.
        before = b.previous(above) + b["lowest_before"]
        before += b.in_first_period(b.structure.free_output, above)
        ceiling += b.scale(fleet.last_step_mw(b.step_h), b["stop"])
        up, down = (awards.weighted(flexible, direction) for direction in _DIRECTIONS)
        # CAISO 4.12: p(t-1) + flexible ramp up <= R u - r+, within any regulating range
        # Ours: SD w is added on the right, so that a unit can stop.
        b.at_most("flexible_headroom", before + up, ceiling, awards.holders(flexible, "up"))
        # CAISO 4.12: r- + flexible ramp down <= p(t-1), within any regulating range
        b.at_most("flexible_footroom", floor + down, before, awards.holders(flexible, "down"))


def _given_up_mw(b: Builder) -> tuple[Floats, Floats]:
    """How far regulating raises each unit's minimum, and lowers its maximum."""
    fleet = b.fleet
    return (
        np.maximum(column(fleet.units, "regulating_min_mw") - fleet.min_mw, 0),
        np.maximum(fleet.max_mw - column(fleet.units, "regulating_max_mw"), 0),
    )


def _narrowed(b: Builder, awards: Awards) -> Flags:
    """The units for which regulating is a decision, since it costs them range."""
    up, down = (awards.holders(awards.service == "regulation", side) for side in _DIRECTIONS)
    narrowed: Flags = (up | down) & (np.add(*_given_up_mw(b)) > 0)
    return narrowed


SERVICES = ConstraintGroup(_add_limits, "regulating", is_on=lambda gate: len(gate.market.fleet))
