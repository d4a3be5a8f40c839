"""Who pays a settlement's uplift (Herrero C.17)."""

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.iso.operator import ClearedDay
from gateclosure.iso.schedule import Schedule
from gateclosure.settlement.revenue import by_load, load_shares

# Anything smaller is solver noise, which must not attract a whole hour's uplift.
_NOISE_MW = 1e-3
_NOISE_USD = 1e-3


def uplift_charges(
    day: ClearedDay, before: Schedule, now: Schedule, shortfall_usd: Floats, uplift_usd: Floats
) -> Floats:
    """Dollars owed by each renewable, then each load."""
    registry = day.market.registry

    def hourly(values: Floats) -> Floats:
        return resample(values, day.window.step_minutes, HOUR_MINUTES)

    # A producer answers for what it sold and no longer has, not for being curtailed.
    withdrawn_mw = before.renewable_mw - now.available_mw
    consumed_mw = by_load(registry, now.served_mw(registry))
    added_mw = np.minimum(now.demand_mw - before.demand_mw, consumed_mw)
    deviation_mw = np.vstack([withdrawn_mw, added_mw])
    obligation = hourly(np.where(deviation_mw > _NOISE_MW, deviation_mw, 0))
    if not uplift_usd.any():
        return np.zeros(len(obligation))

    # C.17 divides by zero in an hour with no deviation; load pays that hour's share.
    to_load = np.vstack([np.zeros_like(hourly(withdrawn_mw)), load_shares(hourly(consumed_mw))])
    obligation = np.where(obligation.sum(axis=0) > 0, obligation, to_load)

    weight = np.maximum(hourly(shortfall_usd).sum(axis=0), 0)
    if weight.max() <= _NOISE_USD:
        # It also does so when others' profits hide the shortfall in every hour.
        weight = np.maximum(hourly(shortfall_usd[uplift_usd > 0]).sum(axis=0), 0)
    charges: Floats = obligation / obligation.sum(axis=0) @ (weight / weight.sum())
    return charges * uplift_usd.sum()
