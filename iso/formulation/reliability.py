"""The reliability schedule, which meets the ISO's load forecast: CAISO 4.4 to 4.8.

An integrated stage holds it beside the energy schedule. In a residual commitment it is the only
schedule, and the energy schedule is given. It repeats the energy schedule's rows for output,
balance and flows (CAISO 4.5, 4.6, 4.12 and 4.13). Below, q is a unit's output above its minimum in
the reliability schedule, and p is that in the energy schedule.
"""

from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.balance import DEMAND_BIDS, LOAD, LOSSES, NETWORK, VIRTUAL_BIDS
from gateclosure.iso.formulation.builder import (
    RELIABILITY,
    Builder,
    Columns,
    ConstraintGroup,
    Data,
    Fields,
    Tie,
    Values,
    Vector,
    add_groups,
    read_groups,
)
from gateclosure.iso.formulation.renewables import RENEWABLES
from gateclosure.iso.formulation.reserves import Awards
from gateclosure.iso.formulation.thermal import ENERGY_LIMITS, THERMAL
from gateclosure.iso.market.fleet import Fleet, column
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import (
    Prices,
    Schedule,
    as_reliability,
    awards_mw,
    spare_adequacy_mw,
)
from gateclosure.iso.market.system import Market

# What the reliability schedule has its own of. It shares commitment, reserve and storage.
_BALANCE = (ENERGY_LIMITS, DEMAND_BIDS, VIRTUAL_BIDS, LOAD, LOSSES, NETWORK)


def _add_schedule(b: Builder) -> None:
    second, system, fleet = b.for_reliability(), b.system, b.fleet
    supply = np.zeros(b.periods)
    if len(fleet):
        THERMAL.add(second)
        above = b.total(fleet.segment_unit, len(fleet), b["segments"])
        supply = supply + b.system_total(b.scale(fleet.min_mw, b["on"]) + above)
        _keep_near(b, "segments", second["segments"] - above, fleet.range_mw)
        _add_integrated_awards(b, Awards(b), above, second["segments"])
        _add_thermal_terms(b, fleet, b["segments"], second["segments"])
    if len(system.capacity_mw):
        RENEWABLES.add(second)
        supply = supply + b.system_total(b["available"] - b["curtailed"])
        _keep_near(b, "curtailed", second["curtailed"] - b["curtailed"], system.capacity_mw)
    if len(b.market.storage):
        second.inject(system.provider_bus[system.storage], b["discharge"] - b["charge"])
        supply = supply + b.system_total(b["discharge"] - b["charge"])
    add_groups(second, _BALANCE)
    if system.network.links:
        limit_mw = column(system.network.links, "limit_mw")
        _keep_near(b, "link_flow", second["link_flow"] - b["link_flow"], limit_mw)
    _add_energy_limit(b, supply, second["demand"])


def _add_residual(b: Builder) -> None:
    awards, forward = Awards(b), b.structure.forward
    assert forward is not None
    fleet, schedule = forward.market.fleet, forward.schedule
    if len(awards.product):
        awarded_mw = schedule.reserve_mw[awards.product, awards.provider]
        # Ours, for the sequence of CAISO 1.1: reserve awards = the forward market's
        b.equal("awards_kept", awards.with_offline(), awarded_mw.ravel())
    if len(b.market.storage):
        # Ours: charge = the forward market's
        b.equal("charge_kept", b["charge"], schedule.charge_mw.ravel())
        # Ours: discharge = the forward market's
        b.equal("discharge_kept", b["discharge"], schedule.discharge_mw.ravel())
    above_mw = np.maximum(schedule.thermal_mw - fleet.min_mw[:, None], 0)
    supply = schedule.output_mw.sum(axis=0) - fleet.min_mw @ schedule.on
    if len(fleet):
        supply = supply + b.mix(fleet.min_mw[None, :], b["on"])
        unpaid_mw = np.maximum(above_mw, spare_adequacy_mw(forward.market, schedule))
        # CAISO 4.4: award >= q - max(p, adequacy capacity - Pmin - r+), where the maximum is known
        b.at_most("reliability_award", b["segments"] - unpaid_mw.ravel(), _award(b, fleet))
        _add_thermal_terms(b, fleet, fleet.fill_segments(above_mw).ravel(), b["segments"])
    _add_energy_limit(b, supply, b["demand"])


def _keep_near(b: Builder, name: str, difference: Vector, size_mw: Floats) -> None:
    """Among equal reliability schedules, the tie rule takes the nearest to the energy schedule."""
    b.variables[RELIABILITY + name] = replace(b.variables[RELIABILITY + name], tie=None)
    shift = b.variable(f"{name}_shift", len(size_mw), lower=-np.inf, tie=Tie(size_mw))
    # Ours: shift = the reliability schedule's value - the energy schedule's
    b.equal(f"{name}_shift", shift, difference)


def _award(b: Builder, fleet: Fleet) -> Vector:
    most_mw = fleet.range_mw * fleet.reliability_certified
    usd = fleet.reliability_usd_per_mwh * b.step_h
    return b.variable("reliability_award", len(fleet), upper=most_mw, usd=usd)


def _add_integrated_awards(b: Builder, awards: Awards, above: Vector, reliable: Vector) -> None:
    """The award counts from the higher of two levels, and choosing which takes an integer."""
    fleet, award = b.fleet, _award(b, b.fleet)
    partly, free_mw = fleet.partly_adequate, np.maximum(fleet.adequacy_mw - fleet.min_mw, 0)
    unpaid = above
    if partly.any():

        def held(otherwise: bool) -> Data:
            return lambda problem: (
                partly[:, None]
                & (otherwise if problem.beyond_adequacy is None else problem.beyond_adequacy)
            )

        beyond = b.variable(
            "beyond_adequacy",
            len(fleet),
            lower=held(False),
            upper=held(True),
            integer=True,
            given=~partly,
        )
        unpaid = above + b.scale(free_mw * partly, 1 - beyond)
        adequate = b.scale(free_mw, b["on"]) - awards.of(b.system.thermal, "up")
        adequate += b.scale(fleet.max_mw - fleet.adequacy_mw, beyond)
        # CAISO 4.4: award >= q - (adequacy capacity - Pmin - r+), unless `beyond` is 1
        b.at_most("award_above_adequacy", reliable - adequate, award, partly)
    priced = (fleet.reliability_usd_per_mwh > 0) & (fleet.adequacy_mw < fleet.max_mw)
    # CAISO 4.4: award >= q - p, unless the row above applies. A unit that is not certified has no
    # award, so for it q <= p.
    b.at_most("reliability_award", reliable - unpaid, award, priced | ~fleet.reliability_certified)


def _add_thermal_terms(b: Builder, fleet: Fleet, segments: Vector, reliable: Vector) -> None:
    """`segments` are the energy schedule's, and `reliable` is the other's output above minimum."""
    rule, unit = b.system.reliability, fleet.segment_unit
    assert rule is not None
    if rule.energy_cost:
        usd = b.hourly(True, lambda window: fleet.segment_prices_usd_per_mwh(window).clip(0))
        extra = b.variable("extra_energy", len(unit), added_usd=usd)
        width = b.scale(fleet.segment_width_mw, b.pick(unit, b["on"]))
        # Ours, to make the next row's cost linear: a segment + its extra energy <= its width * u
        b.at_most("extra_energy_width", segments + extra, width)
        # CAISO 4.4: max(0, q - p) costs the energy offer, so q <= p + extra energy
        b.at_most("extra_energy", reliable, b.total(unit, len(fleet), segments + extra))
    if rule.quick_start_share < 1:
        quick = (fleet.notice_h <= rule.quick_start_notice_h)[None, :].astype(float)
        output = b.mix(quick, b.scale(fleet.min_mw, b["on"]) + reliable)
        excess = b.slack("quick_start_excess", 1, rule.limit_usd_per_mwh)
        limit_mw = rule.quick_start_share * (quick * fleet.offered_mw).sum()
        # CAISO 4.8: quick-start units' reliability schedules - excess <= a share of their Pmax
        b.at_most("quick_start_limit", output - excess, limit_mw)


def _add_energy_limit(b: Builder, supply: Vector, forecast: Vector) -> None:
    rule = b.system.reliability
    assert rule is not None
    if rule.max_energy_share < np.inf:
        excess = b.slack("energy_excess", 1, rule.limit_usd_per_mwh)
        # CAISO 4.7: physical supply in the energy schedule - excess <= a share of the forecast
        b.at_most("max_energy", supply - excess, rule.max_energy_share * b.system_total(forecast))


def _read(problem: StageProblem, value: Values, known: Fields) -> Fields:
    if problem.forecast_mw is None:
        rows = slice(None if problem.market.system.reliability else 0)
        return {name: np.zeros_like(mw[rows]) for name, mw in as_reliability(known).items()}
    groups, own = (THERMAL, RENEWABLES, *_BALANCE), problem.for_reliability
    return as_reliability(read_groups(own, lambda x: value(RELIABILITY + x), groups, known))


def _columns(market: Market, schedule: Schedule, prices: Prices, opens_day: bool) -> Columns:
    system, own_mw = market.system, schedule.reliability_mw
    if not system.reliability:
        return Columns()
    own = schedule.reliability(system)
    values = {
        "reliability_mw": np.vstack([own_mw, -system.by_load(own.served_mw(system))]),
        "reliability_award_mw": awards_mw(market, schedule),
    }
    priced = {"reliability": (prices.reliability, prices.reliability_not_unique)}
    return Columns(
        schedules=[(name, 0, mw if opens_day else mw[:0]) for name, mw in values.items()],
        products=priced if opens_day else {},
        others={"reliability": own},
    )


RELIABILITY_SCHEDULE = ConstraintGroup(
    _add_schedule,
    "reliability_award beyond_adequacy extra_energy quick_start_excess energy_excess "
    "segments_shift curtailed_shift link_flow_shift",
    "max_energy quick_start_limit",
    is_on=lambda gate: gate.reliability,
    read=_read,
    columns=_columns,
)
# It uses the same names.
RESIDUAL_COMMITMENT = ConstraintGroup(_add_residual, is_on=lambda gate: gate.forward)
