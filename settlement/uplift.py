"""The uplift rules. Each gives a shortfall by unit and period for every settlement.

A unit's uplift in a settlement is its shortfall summed over the day, if that is positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.cases.resources import ThermalUnit
from gateclosure.iso.design.rules import OwnRule, rule_output
from gateclosure.iso.market.reliability import offered_usd_per_h
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.eligible_costs import eligible_costs
from gateclosure.settlement.positions import Position, thermal_costs
from gateclosure.settlement.revenue import Revenue

# A smaller cut in a position is solver noise, and no buy-back.
LEAST_CUT_MW = 1e-4
# A shortfall below a tenth of a cent is rounding.
_NOISE_USD = 1e-3


@dataclass(frozen=True, eq=False, slots=True)
class UpliftView:
    """What an uplift rule sees. Arrays are by settlement, thermal unit and period of the day.

    Attributes:
        stages: Each settlement's stage. The last is delivery.
        units: The thermal units, as offered.
        step_h: A period's length, in hours.
        on: The commitment after each settlement, as 0 or 1.
        output_mw: The position after each settlement, in MW.
        cost_usd: That position's whole offered cost, in $.
        energy_usd: The $ that each settlement pays for the change in energy.
        reserve_usd: The same for reserve.
    """

    stages: tuple[str, ...]
    units: tuple[ThermalUnit, ...]
    step_h: float
    on: Floats
    output_mw: Floats
    cost_usd: Floats
    energy_usd: Floats
    reserve_usd: Floats
    # For the built-in rules.
    _day: ClearedDay
    _positions: Sequence[Position]
    # The periods whose shortfall is struck out once the rule has answered.
    _void: Flags


def shortfalls_usd(
    own: OwnRule, day: ClearedDay, positions: Sequence[Position], revenues: Sequence[Revenue]
) -> Floats:
    thermal, schedules = day.market.registry.thermal, [p.schedule for p in positions]
    running_usd = np.array([thermal_costs(day, schedule).total for schedule in schedules])
    view = UpliftView(
        stages=tuple(position.stage.name for position in positions),
        units=day.market.fleet.units,
        step_h=day.window.step_h,
        on=np.array([schedule.on for schedule in schedules]),
        output_mw=np.array([schedule.thermal_mw for schedule in schedules]),
        cost_usd=running_usd + _capacity_usd(day, positions),
        energy_usd=np.array([revenue.energy[thermal] for revenue in revenues]),
        reserve_usd=np.array([revenue.reserve[thermal] for revenue in revenues]),
        _day=day,
        _positions=positions,
        _void=np.array([_forced_off(day, schedules[-1].on)] * len(positions)),
    )
    answer = own.rule.shortfall_usd(view)
    shortfall_usd = rule_output(own, "shortfalls", answer, view.on.shape)
    if day.raised_offers is not None:
        # Or a unit could price itself out of what it had sold, and have its buy-back paid for.
        is_cut = view.output_mw < np.maximum.accumulate(view.output_mw) - LEAST_CUT_MW
        shortfall_usd = np.where(
            is_cut & day.raised_offers, shortfall_usd.clip(max=0), shortfall_usd
        )
    # A forced outage is an uninstructed deviation, which earns no uplift (Herrero C.2.1).
    return np.where(view._void, 0.0, shortfall_usd)


def paid_usd(shortfall_usd: Floats) -> Floats:
    """Each unit's uplift in one settlement: Herrero C.13, C.14 and C.16; Hohl E.28 to E.31."""
    day_usd = shortfall_usd.sum(axis=1)
    return np.where(day_usd < _NOISE_USD, 0.0, day_usd)


def herrero(view: UpliftView) -> Floats:
    """C.11, C.12 and C.15."""
    eligible_usd = np.array(eligible_costs(view._day, view._positions))
    capacity_usd = _change(_capacity_usd(view._day, view._positions))
    shortfall_usd: Floats = eligible_usd + capacity_usd - (view.energy_usd + view.reserve_usd)
    return shortfall_usd


def hohl(view: UpliftView) -> Floats:
    """E.19 to E.27: a period's energy buy-back voids it, and a reserve buy-back is left out."""
    positions, market = view._positions, view._day.market
    offer_usd_per_mwh = market.reserve_usd_per_mwh[:, market.registry.thermal, None]
    added_mw = _change(np.array([p.schedule.reserve_mw[:, : len(view.units)] for p in positions]))
    reserve_price = np.array([position.prices.reserve[:, None] for position in positions])
    reserve_usd = (np.maximum(added_mw, 0) * reserve_price).sum(axis=1) * view.step_h
    # The first settlement has no buy-back, and its revenue includes any reliability payment.
    reserve_usd[0] = view.reserve_usd[0]
    saved_usd = (np.maximum(-added_mw, 0) * offer_usd_per_mwh).sum(axis=1) * view.step_h
    shortfall_usd = _change(view.cost_usd) + saved_usd - view.energy_usd - reserve_usd
    return np.where(_change(view.output_mw) < -LEAST_CUT_MW, 0.0, shortfall_usd)


def nrel(view: UpliftView) -> Floats:
    """Section 4.2: each market covers the change in cost that it orders."""
    return _change(view.cost_usd) - (view.energy_usd + view.reserve_usd)


def whole_day(view: UpliftView) -> Floats:
    shortfall_usd = np.zeros_like(view.cost_usd)
    shortfall_usd[-1] = nrel(view).sum(axis=0)
    return shortfall_usd


def lost_opportunity(view: UpliftView) -> Floats:
    shortfall_usd, best_usd = np.where(view._void, 0.0, nrel(view)), view._day.best_profit_usd
    # That schedule's costs stay in, or an outage could make it look better than it was. So the
    # first settlement's periods are struck out here, and not afterwards.
    shortfall_usd[0] += np.where(view._void[0], np.minimum(best_usd, 0), best_usd)
    view._void[0] = False
    return shortfall_usd


def _capacity_usd(day: ClearedDay, positions: Sequence[Position]) -> Floats:
    """What each thermal unit asked for the capacity that it holds. It is no production cost."""
    market = day.market
    offers = market.reserve_usd_per_mwh[..., None]
    held_usd_per_h = np.array([(offers * p.schedule.reserve_mw).sum(axis=0) for p in positions])
    awards_usd_per_h = offered_usd_per_h(market, positions[0].schedule)
    usd_per_h: Floats = held_usd_per_h[:, market.registry.thermal] + awards_usd_per_h
    return usd_per_h * day.window.step_h


def _forced_off(day: ClearedDay, on: Floats) -> Flags:
    """Where a unit is out of service, or still within the minimum down time of a trip."""
    if day.out_of_service is None:
        return np.zeros(on.shape, dtype=bool)
    minutes = np.arange(on.shape[1]) * day.window.step_minutes
    trips = day.out_of_service & (np.hstack([day.state.on[:, None], on[:, :-1]]) > 0)
    tripped_at = np.maximum.accumulate(np.where(trips, minutes, -np.inf), axis=1)
    resting: Flags = minutes - tripped_at < day.market.fleet.min_down_minutes[:, None]
    return day.out_of_service | resting


def _change(by_settlement: Floats) -> Floats:
    return np.diff(by_settlement, axis=0, prepend=0)
