"""Settles a cleared day under a rule. A pure function: nothing is cleared again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateclosure.cases.errors import GateclosureError
from gateclosure.cases.profile import Floats
from gateclosure.cases.validation import ISO_ACCOUNTS
from gateclosure.iso.operator import ClearedDay
from gateclosure.settlement.allocation import uplift_charges
from gateclosure.settlement.positions import Position, Rule, settled_under
from gateclosure.settlement.revenue import market_revenue
from gateclosure.settlement.uplift import eligible_costs

# A shortfall below a tenth of a cent is rounding.
_NOISE_USD = 1e-3


class Entry(NamedTuple):
    """Money that an account receives from the clearing house; negative if it pays."""

    settlement: Rule
    stage: str
    account: str
    item: str
    usd: float


def settle(day: ClearedDay, positions: Sequence[Position], rule: Rule) -> list[Entry]:
    registry = day.market.registry
    providers, loads = registry.provider_names, registry.load_names
    positions = settled_under(rule, positions)
    before = positions[0].schedule.map(np.zeros_like)
    entries: list[Entry] = []
    for position, eligible_usd in zip(positions, eligible_costs(day, positions), strict=True):
        revenue = market_revenue(day, before, position)
        # C.11 to C.16.
        shortfall_usd = eligible_usd - (revenue.energy + revenue.reserve)[registry.thermal]
        uplift_usd = shortfall_usd.sum(axis=1)
        uplift_usd[uplift_usd < _NOISE_USD] = 0
        charges_usd = uplift_charges(day, before, position.schedule, shortfall_usd, uplift_usd)
        own_usd = np.array([revenue.congestion_rent, revenue.surplus, revenue.backstop])
        postings: list[tuple[str, Sequence[str], Floats]] = [
            ("energy", providers, revenue.energy.sum(axis=1)),
            ("energy", loads, revenue.load_energy.sum(axis=1)),
            ("energy", ISO_ACCOUNTS, own_usd.sum(axis=1)),
            ("reserve", providers, revenue.reserve.sum(axis=1)),
            ("reserve", loads, revenue.load_reserve.sum(axis=1)),
            ("uplift", providers[registry.thermal], uplift_usd),
            ("uplift_charge", providers[registry.renewables] + loads, -charges_usd),
        ]
        entries += [
            Entry(rule, position.stage.name, account, item, float(usd))
            for item, accounts, amounts in postings
            for account, usd in zip(accounts, amounts, strict=True)
            if usd != 0
        ]
        before = position.schedule
    imbalance_usd = sum(entry.usd for entry in entries)
    if not abs(imbalance_usd) <= 0.01 + 1e-8 * sum(abs(entry.usd) for entry in entries):
        raise GateclosureError(f"the {rule}-settlement ledger is out by ${imbalance_usd:,.2f}")
    return entries
