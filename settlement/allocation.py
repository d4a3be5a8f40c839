"""Why a settlement's uplift was paid, and who is charged for it."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.iso.design.choices import OwnRule, own_rule, rule_output
from gateclosure.iso.market.schedule import Schedule, upward_reserve_mw
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.payments import Payment, read_only
from gateclosure.settlement.positions import NOISE_MW, Netting, Position, load_basis, row_shares
from gateclosure.settlement.uplift import LEAST_CUT_MW, paid_usd

DEVIATION = "uplift, charged on deviation"
CONSUMPTION = "uplift, charged on consumption"
SCHEDULE = "uplift, charged on scheduled demand"
EXCESS = "uplift, charged on demand above its schedule"
_NOISE_USD = 1e-3

CAUSES = ("day-ahead commitment", "later commitment", "buy-backs", "other dispatch")
DAY_AHEAD, LATER_COMMITMENT, BUY_BACKS, OTHER_DISPATCH = range(len(CAUSES))
# What the payment for each cause says of itself.
WHY_PAID = tuple(f"made whole for its offered cost: {cause}" for cause in CAUSES)


@dataclass(frozen=True, eq=False, slots=True)
class AllocationView:
    """What an allocation rule sees of one settlement. Arrays have a column per hour.

    Attributes:
        stage: The stage that is settled.
        date: The delivery day.
        payers: The names of the renewables, then the loads.
        deviation_mwh: By payer: MWh that were sold and are no longer there, or that are newly
            bought.
        scheduled_mwh: By payer: MWh consumed in this settlement's position.
        consumed_mwh: By payer: MWh consumed in delivery.
        shortfall_usd: By thermal unit: its shortfall, in $.
        uplift_usd: By thermal unit: its uplift for the whole day, in $.
    """

    stage: str
    payers: tuple[str, ...]
    deviation_mwh: Floats
    scheduled_mwh: Floats
    consumed_mwh: Floats
    shortfall_usd: Floats
    uplift_usd: Floats
    # For the built-in rules.
    _day: ClearedDay
    _before: Schedule
    _position: Position
    _shortfall_by_period_usd: Floats
    _deviation_mw: Floats
    date: dt.date = dt.date(2020, 1, 1)

    @property
    def start_h(self) -> Floats:
        """When each hour begins, in hours from midnight."""
        return np.arange(self.deviation_mwh.shape[-1], dtype=float)


class AllocationRule(Protocol):
    """Your own allocation rule, which says who pays for each settlement's uplift."""

    def weights(self, view: AllocationView, /) -> ArrayLike:
        """Each payer's weight in one settlement's uplift: zero or more, and not all zero."""


# In place of weights, the built-in rules give each charge as a rate on a quantity. `explain` shows
# that rate, and a price taker is charged at it.
class CappedDeviation:
    """Deviations pay for the share of later commitments that they fill, and load for the rest."""

    charges_deviations = True

    def charges(self, view: AllocationView) -> list[Payment]:
        day, position = view._day, view._position
        if position.opens_day:
            due_usd = _by_hour_of_loss(view, view.uplift_usd)
            return [_on_loads(view, SCHEDULE, view.scheduled_mwh, due_usd)]
        losses_usd = losses_by_cause_usd(position, view._shortfall_by_period_usd)
        committed_usd = view.uplift_usd * row_shares(losses_usd)[:, LATER_COMMITMENT]
        added_mw = day.market.fleet.max_mw[:, None] * (position.schedule.on > view._before.on)
        added_mwh = _hourly(day, added_mw)
        # Evenly over the commitment, or its first hour would bear the whole start.
        due_usd = committed_usd[:, None] * row_shares(added_mwh)
        charge, left_usd = _capped(view, DEVIATION, view.deviation_mwh, due_usd, added_mwh)
        left_usd += _by_hour_of_loss(view, view.uplift_usd - committed_usd)
        return [charge, _on_loads(view, CONSUMPTION, view.consumed_mwh, left_usd)]


class Deviation:
    """Deviations pay all of each hour's uplift, with no cap (Herrero C.17).

    C.17 can divide by zero in two ways, which the paper does not address. If other units' profits
    hide the shortfall in every hour, the hours are weighted by the shortfall of the units that
    receive uplift. If nobody deviates in an hour, loads pay its share by their scheduled demand.
    """

    charges_deviations = True

    def charges(self, view: AllocationView) -> list[Payment]:
        weight = np.maximum(view.shortfall_usd.sum(axis=0), 0)
        if weight.max() <= _NOISE_USD:
            weight = np.maximum(view.shortfall_usd[view.uplift_usd > 0].sum(axis=0), 0)
        due_usd = np.outer(view.uplift_usd, weight / weight.sum())
        deviates = view.deviation_mwh.sum(axis=0) > 0
        return [
            _charge(view, DEVIATION, view.deviation_mwh, due_usd * deviates),
            _on_loads(view, SCHEDULE, view.scheduled_mwh, due_usd * ~deviates),
        ]


class LoadShare:
    """Loads pay, by the energy that they consumed over the day."""

    def charges(self, view: AllocationView) -> list[Payment]:
        consumed_mwh = view.consumed_mwh.sum(axis=1, keepdims=True)
        return [_on_loads(view, CONSUMPTION, consumed_mwh, view.uplift_usd[:, None])]


class CaisoTiers:
    """Three tiers, each at a capped rate, in which traders pay too (Angelidis 2012, section 3).

    Tier 1's rate is at most the uplift divided by the energy and upward reserve of running units
    that are not must-run. Tier 2's is at most what is left, divided by the reliability schedules
    above energy schedules. Each load and trader stands alone, so no self-scheduled generation
    offsets tier 1.
    """

    def charges(self, view: AllocationView) -> list[Payment]:
        day, sold = view._day, view._position.schedule
        left_usd = _by_hour_of_loss(view, view.uplift_usd)
        if not view._position.opens_day:
            return [_on_loads(view, CONSUMPTION, view.consumed_mwh, left_usd)]

        def hourly(mw: Floats) -> Floats:
            mwh = _hourly(day, mw)
            return np.where(np.abs(mwh) > NOISE_MW, mwh, 0.0)

        scheduled_mwh, virtual_mwh = view.scheduled_mwh, hourly(sold.virtual_mw)
        demand_mwh = scheduled_mwh.sum(axis=0) - virtual_mwh.clip(max=0).sum(axis=(0, 1))
        counts = demand_mwh > hourly(sold.forecast_mw).sum(axis=0) + NOISE_MW
        mwh = np.vstack([scheduled_mwh, (-virtual_mwh.sum(axis=1)).clip(0) * counts])
        held_mw = (sold.thermal_mw + upward_reserve_mw(day.market, sold)) * sold.on
        committed_mwh = hourly(held_mw[~day.market.fleet.must_run])
        first, left_usd = _capped(view, SCHEDULE, mwh, left_usd, committed_mwh)
        mwh = view.consumed_mwh - scheduled_mwh
        added_mwh = hourly(sold.reliability_mw - sold.output_mw).clip(0)
        second, left_usd = _capped(view, EXCESS, mwh * (mwh > NOISE_MW), left_usd, added_mwh)
        return [first, second, _on_loads(view, CONSUMPTION, view.consumed_mwh, left_usd)]


ALLOCATIONS: dict[str, Any] = {
    "capped": CappedDeviation,
    "deviation": Deviation,
    "load-share": LoadShare,
    "caiso": CaisoTiers,
}


def allocation_rule(choice: object) -> Any:
    """A design's `allocation` as an object: one of `ALLOCATIONS`, or an `OwnRule`."""
    if not isinstance(choice, str):
        return own_rule(choice, "allocation", "weights")
    if choice not in ALLOCATIONS:
        raise InputError(unknown_name("allocation rule", choice, ALLOCATIONS))
    return ALLOCATIONS[choice]()


def allocation_view(
    position: Position, delivered: Schedule, shortfall_usd: Floats, netting: Netting
) -> AllocationView:
    """What an allocation rule sees of one settlement. `netting` is that of the renewables."""
    day, now, before = position.day, position.schedule, position.before
    system = day.market.system
    # Being curtailed is no deviation.
    lacking_mw = netting.excess_mw(before.renewable_mw - now.available_mw)
    scheduled_mw, consumed_mw = (system.by_load(x.served_mw(system)) for x in (now, delivered))
    wants_mw, wanted_mw = (x.demand_mw - system.by_load(x.declined_mw) for x in (now, before))
    added_mw = np.minimum(wants_mw - wanted_mw, scheduled_mw)
    deviation_mw = np.vstack([lacking_mw, netting.by_row().excess_mw(added_mw)])
    nothing = np.zeros_like(lacking_mw)
    return AllocationView(
        stage=position.stage.name,
        date=day.date,
        payers=(*system.provider_names[system.renewables], *system.load_names),
        deviation_mwh=_hourly(day, deviation_mw),
        scheduled_mwh=_hourly(day, np.vstack([nothing, scheduled_mw])),
        consumed_mwh=_hourly(day, np.vstack([nothing, consumed_mw])),
        shortfall_usd=_hourly(day, shortfall_usd) / day.window.step_h,
        uplift_usd=paid_usd(shortfall_usd),
        _day=day,
        _before=before,
        _position=position,
        _shortfall_by_period_usd=shortfall_usd,
        _deviation_mw=deviation_mw,
    )


def uplift_charges(rule: Any, view: AllocationView) -> list[Payment]:
    """The charges that recover one settlement's uplift, under a built-in rule or a user's."""
    if not isinstance(rule, OwnRule):
        return list(rule.charges(view))
    due_usd, answer = view.uplift_usd[:, None].copy(), rule.rule.weights(view)
    everyone = len(view.payers) + len(view._day.market.system.trader_names)
    # Only a rule that knows of traders gives them weights.
    has_traders = np.size(np.array(answer, dtype=object)) == everyone
    weights = rule_output(rule, "weights", answer, (everyone if has_traders else len(view.payers),))
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"{rule.name}: the weights in {view.stage!r} must be zero or more, and not all zero"
        )
    why, shares = f"uplift, shared out by {rule.name}", weights[:, None] / weights.sum()
    return [replace(_charge(view, why, shares, due_usd), unit="share")]


def _charge(
    view: AllocationView, why: str, mwh: Floats, due_usd: Floats, least_mwh: Floats | float = 0.0
) -> Payment:
    """Charge the units' `due_usd` on the payers' MWh, at one rate for each hour or for the day.

    The rate is capped at what is due over `least_mwh`. Rows after the payers' are traders'.
    """
    market, window = view._day.market, view._day.window
    basis_mwh = np.maximum(mwh.sum(axis=0), least_mwh)
    rate = -due_usd.sum(axis=0) / np.where(basis_mwh > 0, basis_mwh, np.inf)
    if why == DEVIATION:
        # It is itemised by period, where a price taker can put its own deviations.
        mwh = view._deviation_mw * window.step_h
        rate = resample(rate, HOUR_MINUTES, window.step_minutes)
    units = zip(market.fleet.names, read_only(due_usd), strict=True)
    sources = {name: usd for name, usd in units if usd.any()}
    payers = (*view.payers, *market.system.trader_names)[: len(mwh)]
    return Payment("uplift_charge", mwh, rate, accounts=payers, why=why, sources=sources)


def _capped(
    view: AllocationView, why: str, mwh: Floats, due_usd: Floats, supply_mwh: Floats
) -> tuple[Payment, Floats]:
    """A charge of at most what is due for each MWh of supply, and what it leaves due."""
    charged_mwh, least_mwh = mwh.sum(axis=0), supply_mwh.sum(axis=0)
    share = charged_mwh / np.where(charged_mwh > 0, np.maximum(charged_mwh, least_mwh), 1)
    return _charge(view, why, mwh, due_usd, least_mwh), due_usd * (1 - share)


def _on_loads(view: AllocationView, why: str, mwh: Floats, due_usd: Floats) -> Payment:
    loads = len(view._day.market.system.load_names)
    return _charge(view, why, np.vstack([0 * mwh[:-loads], load_basis(mwh[-loads:])]), due_usd)


def _by_hour_of_loss(view: AllocationView, usd: Floats) -> Floats:
    """Spread each unit's amount over the hours in which it lost money."""
    return usd[:, None] * row_shares(np.maximum(view.shortfall_usd, 0))


def _hourly(day: ClearedDay, values: Floats) -> Floats:
    return resample(values, day.window.step_minutes, HOUR_MINUTES)


def losses_by_cause_usd(position: Position, shortfall_usd: Floats) -> Floats:
    """By unit and cause: one settlement's net shortfall over that cause's periods, if positive.

    A unit's uplift is split by cause in proportion to these. After the first settlement, a period
    that is newly on is a later commitment, and one with energy or priced reserve cut is a buy-back.
    """
    now, before, thermal = position.schedule, position.before, position.day.market.system.thermal
    sold_back = before.reserve_mw[:, thermal] - now.reserve_mw[:, thermal] > LEAST_CUT_MW
    is_cut = (sold_back & (position.prices.reserve[:, None] > 0)).any(axis=0)
    is_cut |= before.thermal_mw - now.thermal_mw > LEAST_CUT_MW
    # A start or stop that moves also changes the cost of the period that follows.
    change = now.on - before.on
    change[:, 1:] = np.where(change[:, 1:], change[:, 1:], change[:, :-1])
    cause = np.select(
        [position.opens_day, change > 0, (change < 0) | is_cut],
        [DAY_AHEAD, LATER_COMMITMENT, BUY_BACKS],
        OTHER_DISPATCH,
    )
    net_usd = [shortfall_usd.sum(axis=1, where=cause == code) for code in range(len(CAUSES))]
    return np.transpose(net_usd).clip(0)
