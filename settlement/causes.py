"""Why uplift was paid."""

from collections.abc import Sequence

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.design.rules import OwnRule, Uplift, named
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.netting import shares_of_each_row
from gateclosure.settlement.positions import Position
from gateclosure.settlement.revenue import Revenue, schedules_before
from gateclosure.settlement.uplift import LEAST_CUT_MW, paid_usd, shortfalls_usd

CAUSES = ("day-ahead commitment", "later commitment", "buy-backs", "other dispatch")
DAY_AHEAD, LATER_COMMITMENT, BUY_BACKS, OTHER_DISPATCH = range(len(CAUSES))
# What the payment for each cause says of itself.
WHY_PAID = tuple(f"made whole for its offered cost: {cause}" for cause in CAUSES)


def paid_by_cause_usd(
    rule: Uplift | OwnRule,
    day: ClearedDay,
    positions: Sequence[Position],
    revenues: Sequence[Revenue],
    shortfalls: Floats,
) -> list[Floats]:
    """For each settlement, its uplift by unit and cause."""
    steps = list(zip(schedules_before(positions), positions, strict=True))

    def losses_usd(shortfalls: Floats) -> Floats:
        pairs = zip(steps, shortfalls, strict=True)
        return np.array([losses_by_cause_usd(day, *step, usd) for step, usd in pairs])

    weights = losses_usd(shortfalls)
    if isinstance(rule, Uplift) and rule.method == "whole-day":
        # It pays in the last settlement for the losses of all.
        each = shortfalls_usd(named(Uplift("nrel")), day, positions, revenues)
        weights[-1] = losses_usd(each).sum(axis=0)
    by_settlement = zip(shortfalls, weights, strict=True)
    return [paid_usd(short)[:, None] * shares_of_each_row(w) for short, w in by_settlement]


def losses_by_cause_usd(
    day: ClearedDay, before: Schedule, position: Position, shortfall_usd: Floats
) -> Floats:
    """By unit and cause: one settlement's net shortfall over that cause's periods, if positive."""
    now, thermal = position.schedule, day.market.registry.thermal
    sold_back = before.reserve_mw[:, thermal] - now.reserve_mw[:, thermal] > LEAST_CUT_MW
    is_cut = (sold_back & (position.prices.reserve[:, None] > 0)).any(axis=0)
    is_cut |= before.thermal_mw - now.thermal_mw > LEAST_CUT_MW
    is_added, is_dropped = now.on > before.on, now.on < before.on
    tests: list[tuple[Flags, int]] = [
        (np.full(now.on.shape, position.opens_day), DAY_AHEAD),
        (is_added, LATER_COMMITMENT),
        (is_dropped, BUY_BACKS),
        # A start or stop that moves also changes the cost of the period that follows.
        (_one_later(is_added), LATER_COMMITMENT),
        (_one_later(is_dropped) | is_cut, BUY_BACKS),
    ]
    cause = np.select([where for where, _ in tests], [code for _, code in tests], OTHER_DISPATCH)
    net_usd = [shortfall_usd.sum(axis=1, where=cause == code) for code in range(len(CAUSES))]
    losses_usd: Floats = np.maximum(np.transpose(net_usd), 0)
    return losses_usd


def _one_later(flags: Flags) -> Flags:
    return np.pad(flags[:, :-1], ((0, 0), (1, 0)))
