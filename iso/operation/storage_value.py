"""What stored energy is worth, at the prices of the latest stage that looked further ahead.

The value is that of a store which takes those prices as given. The recursion on its slope is from
Xu, Korpås and Botterud (2020), "Operational valuation of energy storage under multi-stage price
uncertainties".
"""

from math import ceil, floor

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.market.fleet import StorageFleet
from gateclosure.iso.market.problem import VALUE_STEPS, StageProblem
from gateclosure.iso.market.schedule import Clearing
from gateclosure.iso.operation.series_book import SeriesBook

# The state of charge is followed at this many levels for each step of the value curve.
_LEVELS = 40


def stored_value_usd_per_mwh(stores: StorageFleet, prices: Floats, plan: Window) -> Floats:
    """By store, period and step from empty to full: the worth of a MWh at that period's start.

    There is one more period than `prices` has, for the plan's end. There a MWh is worth the median
    price of the last day.
    """
    count, levels = len(stores), VALUE_STEPS * _LEVELS
    asked, bid = stores.prices_usd_per_mwh(plan)
    # What a stored MWh fetches, and what it costs.
    sell = (prices - asked) * stores.discharge_efficiency[:, None]
    buy = np.maximum((prices - bid) / stores.charge_efficiency[:, None], sell)
    level_mwh = np.maximum(stores.capacity_mwh - stores.min_mwh, 1e-9) / levels
    gain, loss = (
        np.rint(mw * plan.step_h / level_mwh).clip(1, levels).astype(int)[:, None]
        for mw in (
            stores.charge_mw * stores.charge_efficiency,
            stores.discharge_mw / stores.discharge_efficiency,
        )
    )
    last_day = slice(-round(24 / plan.step_h), None)
    # Padded: below empty no price is high enough to sell at, and above full none low enough to buy.
    slope = np.repeat([[np.inf, 0.0, -np.inf]] * count, levels, axis=1)
    inside, rows = np.arange(levels, 2 * levels), np.arange(count)[:, None]
    now = np.median((sell + buy)[:, last_day] / 2, axis=1, keepdims=True) + np.zeros(levels)
    values = [now]
    for period in reversed(range(plan.periods)):
        slope[:, inside] = now
        cost, worth = buy[:, period, None], sell[:, period, None]
        charging = np.maximum(slope[rows, inside + gain], np.minimum(now, cost))
        now = np.where(now < worth, np.minimum(slope[rows, inside - loss], worth), charging)
        values.append(now)
    by_step = np.stack(values[::-1], axis=1).reshape(count, -1, VALUE_STEPS, _LEVELS)
    curve: Floats = by_step.mean(axis=3).clip(0)
    return curve


class StorageValue:
    """Keeps the latest prices at each store's bus, as far as any stage has looked."""

    def __init__(self, stores: int, start_minute: int, step_minutes: int) -> None:
        self._prices = SeriesBook(stores, start_minute, step_minutes)
        self._curves: tuple[Window, Floats] | None = None

    def record(self, problem: StageProblem, clearing: Clearing) -> None:
        registry = problem.market.registry
        prices = clearing.prices.energy[registry.provider_bus[registry.storage]]
        self._prices.file(problem.gate.window, dict(enumerate(prices)))
        self._curves = None

    def forget_offers(self) -> None:
        self._curves = None

    def forget_before(self, minute: int) -> None:
        self._prices.forget_before(minute)

    def at_end(self, gate: Gate, stores: StorageFleet) -> Floats:
        """By store and step: nothing where storage is held to targets, or goes by its bids."""
        if gate.stage.storage == "schedule" or not len(stores):
            return np.zeros((len(stores), VALUE_STEPS))
        if self._curves is None:
            start, end, _ = self._prices.span.span
            plan = Window(start, end // HOUR_MINUTES * HOUR_MINUTES, HOUR_MINUTES)
            self._curves = plan, stored_value_usd_per_mwh(stores, self._prices.filed(plan), plan)
        plan, curves = self._curves
        at = min((gate.window.end_minute - plan.start_minute) / HOUR_MINUTES, plan.periods)
        curve: Floats = (1 - at % 1) * curves[:, floor(at)] + at % 1 * curves[:, ceil(at)]
        return curve * ~(stores.bids_to_charge & (gate.stage.storage == "bids"))[:, None]
