"""The uplift rules. Each gives a shortfall by unit and period for every settlement.

A unit's uplift in a settlement is its shortfall summed over the day, if that is positive.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gateclosure.cases.fields import field_problems
from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.cases.resources import ThermalUnit
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.iso.design.choices import OwnRule, as_options, named, own_rule, refuse, rule_output
from gateclosure.iso.market.schedule import offered_usd_per_h
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.positions import Position, row_shares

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
        date: The delivery day.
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
    date: dt.date = dt.date(2020, 1, 1)

    @property
    def start_h(self) -> Floats:
        """When each period begins, in hours from midnight."""
        return np.round(np.arange(self.on.shape[-1]) * self.step_h, 9)


class UpliftRule(Protocol):
    """Your own uplift rule, which says how far each thermal unit's pay fell short of its cost."""

    def shortfall_usd(self, view: UpliftView, /) -> ArrayLike:
        """The shortfall in $, by settlement, thermal unit and period."""


class Tariff:
    """The change in cost less revenue, except for a loss on what is later withdrawn.

    That loss was never incurred. It moves to the settlement that withdraws the sale, where it meets
    the cost that is avoided and leaves the difference between the two prices.

    So a cancelled unit gets nothing for its start or no-load cost, and if it was sold at a loss it
    gets only what the buy-back costs above the sale. A unit that is shut down early is paid
    day-ahead for its start and the hours that it ran. Added hours, and a later start, are paid in
    the first settlement that has them, and day-ahead profit does not offset them. A unit that runs
    at midnight is paid for its start on the day that it starts.
    """

    def shortfall_usd(self, view: UpliftView) -> Floats:
        shortfall_usd = np.where(view._void, 0.0, Nrel().shortfall_usd(view))
        for sale in range(len(view.stages) - 1):
            uplift_usd, moved_usd = shortfall_usd[sale].sum(axis=1), np.zeros(len(view.units))
            if not (uplift_usd > 0).any():
                continue
            for later, loss_usd in enumerate(_withdrawn_losses_usd(view, sale), sale + 1):
                loss_usd = np.where(view._void[later], 0.0, loss_usd)
                due_usd = np.maximum(np.minimum(loss_usd.sum(axis=1), uplift_usd) - moved_usd, 0)
                by_period_usd = due_usd[:, None] * row_shares(np.maximum(loss_usd, 0))
                shortfall_usd[sale] -= by_period_usd
                shortfall_usd[later] += by_period_usd
                moved_usd += due_usd
        return shortfall_usd


class Herrero:
    """Eligible cost less revenue (Herrero C.11, C.12 and C.15)."""

    def shortfall_usd(self, view: UpliftView) -> Floats:
        day, positions = view._day, view._positions
        # No-load cost is what the cost curve implies, however the offer was written.
        no_load = day.market.fleet.split_minimum(day.window)[1] * view.step_h * view.on
        variable = np.array([position.costs.running for position in positions]) - no_load
        incurred = np.minimum(variable, variable[-1]) + np.minimum(no_load, no_load[-1])
        switching = np.array(list(_eligible_switching_usd(positions)))
        eligible_usd: Floats = _change(incurred + _capacity_usd(day, positions)) + switching
        return eligible_usd - (view.energy_usd + view.reserve_usd)


class Hohl:
    """An energy buy-back voids its period, and one of reserve is left out (Hohl E.19 to E.27).

    This differs from Herrero's rule, and each is kept as its authors wrote it. If a unit sold 50 MW
    and buys 10 MW back at $20, C.12 repays the $200 as uplift, while under E.22 the shortfall is
    zero. Hohl's cases overlap where energy does not change. We count that as no buy-back, so that a
    start that moves is paid once.
    """

    def shortfall_usd(self, view: UpliftView) -> Floats:
        positions, market = view._positions, view._day.market
        offer_usd_per_mwh = market.reserve_usd_per_mwh[:, market.system.thermal, None]
        held_mw = np.array([position.schedule.reserve_mw for position in positions])
        added_mw = _change(held_mw[:, :, market.system.thermal])
        reserve_price = np.array([position.prices.reserve[:, None] for position in positions])
        reserve_usd = (np.maximum(added_mw, 0) * reserve_price).sum(axis=1) * view.step_h
        # The first settlement has no buy-back, and its revenue includes any reliability payment.
        reserve_usd[0] = view.reserve_usd[0]
        saved_usd = (np.maximum(-added_mw, 0) * offer_usd_per_mwh).sum(axis=1) * view.step_h
        shortfall_usd = _change(view.cost_usd) + saved_usd - view.energy_usd - reserve_usd
        return np.where(_change(view.output_mw) < -LEAST_CUT_MW, 0.0, shortfall_usd)


class Nrel:
    """Each market covers the change in cost that it orders (NREL section 4.2)."""

    def shortfall_usd(self, view: UpliftView) -> Floats:
        return _change(view.cost_usd) - (view.energy_usd + view.reserve_usd)


class WholeDay:
    """Delivered cost less the revenue of all settlements, paid in the last."""

    def shortfall_usd(self, view: UpliftView) -> Floats:
        shortfall_usd = np.zeros_like(view.cost_usd)
        shortfall_usd[-1] = Nrel().shortfall_usd(view).sum(axis=0)
        return shortfall_usd


class LostOpportunity:
    """The first settlement also covers the profit that a unit could have made on its own."""

    def shortfall_usd(self, view: UpliftView) -> Floats:
        shortfall_usd = np.where(view._void, 0.0, Nrel().shortfall_usd(view))
        best_usd = view._day.best_profit_usd
        # That schedule's costs stay in, or an outage could make it look better than it was. So the
        # first settlement's periods are struck out here, and not afterwards.
        shortfall_usd[0] += np.where(view._void[0], np.minimum(best_usd, 0), best_usd)
        view._void[0] = False
        return shortfall_usd


UPLIFTS: dict[str, Any] = {
    "tariff": Tariff,
    "herrero": Herrero,
    "hohl": Hohl,
    "nrel": Nrel,
    "whole-day": WholeDay,
    "lost-opportunity": LostOpportunity,
}


@dataclass(frozen=True)
class Uplift:
    """A built-in uplift rule with its option.

    Args:
        method: "tariff" (the default), "herrero", "hohl", "nrel", "whole-day" or
            "lost-opportunity".
        renewables_real_time_only: Whether renewables are paid for delivered output at real-time
            prices and for no forward position, as NREL does. It needs a real-time stage. Default
            false.
    """

    method: str = "tariff"
    _: KW_ONLY
    renewables_real_time_only: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in UPLIFTS:
            raise InputError(unknown_name("uplift rule", self.method, UPLIFTS))
        refuse(f"uplift {self.method!r}", field_problems(self))

    def shortfall_usd(self, view: UpliftView) -> Any:
        """The shortfall in $, by settlement, thermal unit and period of an `UpliftView`."""
        return UPLIFTS[self.method]().shortfall_usd(view)


def uplift_rule(choice: object) -> Uplift | OwnRule:
    """A design's `uplift` as an object. It may be a name, a table of options or an object."""
    return as_options(Uplift, choice) or own_rule(choice, "uplift", "shortfall_usd")


def shortfalls_usd(rule: Uplift | OwnRule, positions: Sequence[Position]) -> Floats:
    """A rule's answer, by settlement, unit and period, without what no rule may pay for."""
    day, own = positions[0].day, named(rule)
    thermal = day.market.system.thermal
    view = UpliftView(
        stages=tuple(x.stage.name for x in positions),
        units=day.market.fleet.units,
        date=day.date,
        step_h=day.window.step_h,
        on=np.array([x.schedule.on for x in positions]),
        output_mw=np.array([x.schedule.thermal_mw for x in positions]),
        cost_usd=np.array([x.costs.total for x in positions]) + _capacity_usd(day, positions),
        energy_usd=np.array([x.energy_usd[thermal] for x in positions]),
        reserve_usd=np.array([x.reserve_usd[thermal] for x in positions]),
        _day=day,
        _positions=positions,
        _void=np.array([_forced_off(day, positions[-1].schedule.on)] * len(positions)),
    )
    shortfall_usd = rule_output(own, "shortfalls", own.rule.shortfall_usd(view), view.on.shape)
    if day.raised_offers is not None:
        # Otherwise a unit could price itself out of what it had sold, and be paid its buy-back.
        is_cut = view.output_mw < np.maximum.accumulate(view.output_mw) - LEAST_CUT_MW
        shortfall_usd[is_cut & day.raised_offers & (shortfall_usd > 0)] = 0
    # A forced outage is an uninstructed deviation, which earns no uplift (Herrero C.2.1).
    return np.where(view._void, 0.0, shortfall_usd)


def paid_usd(shortfall_usd: Floats) -> Floats:
    """Each unit's uplift in one settlement: Herrero C.13, C.14 and C.16; Hohl E.28 to E.31."""
    day_usd = shortfall_usd.sum(axis=1)
    return np.where(day_usd < _NOISE_USD, 0.0, day_usd)


def _capacity_usd(day: ClearedDay, positions: Sequence[Position]) -> Floats:
    """What each thermal unit asked for the capacity that it holds. It is no production cost."""
    market = day.market
    offers = market.reserve_usd_per_mwh[..., None]
    held_usd_per_h = np.array([(offers * p.schedule.reserve_mw).sum(axis=0) for p in positions])
    awards_usd_per_h = offered_usd_per_h(market, positions[0].schedule)
    usd_per_h: Floats = held_usd_per_h[:, market.system.thermal] + awards_usd_per_h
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


def _runs(position: Position) -> tuple[Flags, Ints]:
    """By unit and period: whether it is on, and the number of its run.

    Column 0 stands for the moment before the day, so that a run from yesterday can stop at
    midnight. A run keeps its number until the next start, and so its stop belongs to it.
    """
    on = np.column_stack([position.day.state.on, position.schedule.on]) > 0
    begins = np.diff(on.astype(int), prepend=0) > 0
    return on, np.cumsum(begins, dtype=np.int64).reshape(on.shape)


def _eligible_switching_usd(positions: Sequence[Position]) -> Iterator[Floats]:
    """For each settlement: eligible runs' start and stop costs, spread evenly over each (C.10).

    A run is eligible if it overlaps one that was delivered, and none that is already recognised.
    """
    delivered, _ = _runs(positions[-1])
    recognised = np.zeros_like(delivered)
    for position in positions:
        on, run = _runs(position)
        eligible = on & np.isin(run, run[on & delivered]) & ~np.isin(run, run[on & recognised])
        recognised |= eligible
        # A run that stops at midnight has no period of its own, so it takes the day's first.
        eligible[:, 1] |= eligible[:, 0]
        eligible, run = eligible[:, 1:], run[:, 1:]
        usd = np.bincount(run.ravel(), position.costs.switching.ravel())
        periods = np.bincount(run.ravel(), eligible.ravel())
        yield eligible * (usd / np.maximum(periods, 1))[run]


class _Amounts(NamedTuple):
    """All that a later settlement can withdraw of a position, by thermal unit."""

    on: Floats
    output_mw: Floats
    reserve_mw: Floats
    # Over the whole day, since a start that only moves is not withdrawn.
    switching_usd: Floats


def _withdrawn_losses_usd(view: UpliftView, sale: int) -> Iterator[Floats]:
    """After each later settlement: offered cost less revenue, on what is gone of this sale."""
    day, position = view._day, view._positions[sale]
    market, thermal, (sold_on, _) = day.market, day.market.system.thermal, _runs(position)
    energy_price = position.prices.energy[market.system.provider_bus[thermal]]
    reserve_loss = market.reserve_usd_per_mwh[:, thermal, None] - position.prices.reserve[:, None]

    def running_loss_usd(amounts: _Amounts) -> Floats:
        variable, no_load = market.fleet.running_usd_per_h(
            amounts.on, amounts.output_mw, day.window
        )
        held: Floats = (reserve_loss * amounts.reserve_mw).sum(axis=0)
        return (variable + no_load - energy_price * amounts.output_mw + held) * view.step_h

    def amounts_of(other: Position) -> _Amounts:
        # Only the starts and stops of runs that overlap a run of the sale count.
        (on, run), schedule = _runs(other), other.schedule
        usd = other.costs.switching.sum(axis=1, where=np.isin(run, run[on & sold_on])[:, 1:])
        return _Amounts(schedule.on, schedule.thermal_mw, schedule.reserve_mw[:, thermal], usd)

    left = sold = amounts_of(position)
    before = amounts_of(view._positions[sale - 1]) if sale else _Amounts(*map(np.zeros_like, sold))
    sold_usd, switching_share = running_loss_usd(sold), row_shares(position.costs.switching)
    for later in view._positions[sale + 1 :]:
        # What is once withdrawn stays so, even if it is sold again.
        left = _Amounts(*map(np.minimum, left, amounts_of(later)))
        # What earlier settlements sold is theirs to answer for.
        kept = _Amounts(*map(np.clip, before, left, sold))
        unmade_usd = (sold.switching_usd - kept.switching_usd)[:, None] * switching_share
        yield sold_usd - running_loss_usd(kept) + unmade_usd
