"""Allocations in tiers, each at a capped rate (Angelidis 2012, section 3)."""

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.iso.market.reliability import upward_reserve_mw
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.allocation import (
    CONSUMPTION,
    DEVIATION,
    SCHEDULE,
    AllocationView,
    Charge,
    at_rate,
    on_loads,
)
from gateclosure.settlement.causes import LATER_COMMITMENT, losses_by_cause_usd
from gateclosure.settlement.netting import NOISE_MW, shares_of_each_row


def by_tiers(view: AllocationView) -> list[Charge]:
    """What each payer, then each trader, is charged of one settlement's uplift in CAISO."""
    day, sold = view._day, view._position.schedule
    left_usd, charges = _by_hour_of_loss(view, view.uplift_usd), []

    def hourly(mw: Floats) -> Floats:
        mwh = resample(mw, day.window.step_minutes, HOUR_MINUTES)
        return np.where(np.abs(mwh) > NOISE_MW, mwh, 0.0)

    if view._position.opens_day:
        scheduled_mwh, virtual_mwh = view.scheduled_mwh, hourly(sold.virtual_mw)
        demand_mwh = scheduled_mwh.sum(axis=0) - virtual_mwh.clip(max=0).sum(axis=(0, 1))
        counts = demand_mwh > hourly(sold.forecast_mw).sum(axis=0) + NOISE_MW
        obligation_mwh = np.vstack([scheduled_mwh, (-virtual_mwh.sum(axis=1)).clip(0) * counts])
        excess_mwh = view.consumed_mwh - scheduled_mwh
        for why, mwh, supply_mwh in (
            (SCHEDULE, obligation_mwh, hourly(_committed_mw(day, sold))),
            (
                "uplift, charged on demand above its schedule",
                np.where(excess_mwh > NOISE_MW, excess_mwh, 0.0),
                hourly(sold.reliability_mw - sold.output_mw).clip(0),
            ),
        ):
            charge, left_usd = at_rate(why, mwh, left_usd, supply_mwh.sum(axis=0))
            charges.append(charge)
    return [*charges, on_loads(view, CONSUMPTION, view.consumed_mwh, left_usd)]


def by_capped_deviation(view: AllocationView) -> list[Charge]:
    """Deviations pay for the share of later commitments that they fill, and load for the rest."""
    day, position, before = view._day, view._position, view._before
    if position.opens_day:
        due_usd = _by_hour_of_loss(view, view.uplift_usd)
        return [on_loads(view, SCHEDULE, view.scheduled_mwh, due_usd)]
    losses_usd = losses_by_cause_usd(day, before, position, view._shortfall_by_period_usd)
    committed_usd = view.uplift_usd * shares_of_each_row(losses_usd)[:, LATER_COMMITMENT]
    added_mw = day.market.fleet.max_mw[:, None] * (position.schedule.on > before.on)
    added_mwh = resample(added_mw, day.window.step_minutes, HOUR_MINUTES)
    # Evenly over the commitment, or its first hour would bear the whole start.
    due_usd = committed_usd[:, None] * shares_of_each_row(added_mwh)
    charge, left_usd = at_rate(DEVIATION, view.deviation_mwh, due_usd, added_mwh.sum(axis=0))
    left_usd += _by_hour_of_loss(view, view.uplift_usd - committed_usd)
    return [charge, on_loads(view, CONSUMPTION, view.consumed_mwh, left_usd)]


def _by_hour_of_loss(view: AllocationView, usd: Floats) -> Floats:
    """Each unit's amount falls on the hours in which it lost money."""
    by_hour_usd: Floats = usd[:, None] * shares_of_each_row(np.maximum(view.shortfall_usd, 0))
    return by_hour_usd


def _committed_mw(day: ClearedDay, sold: Schedule) -> Floats:
    """Energy and upward reserve of the thermal units that the ISO, not their owner, committed."""
    fleet = day.market.fleet
    held_mw = upward_reserve_mw(day.market, sold)
    committed_mw: Floats = (sold.thermal_mw + held_mw) * sold.on * ~fleet.must_run[:, None]
    return committed_mw
