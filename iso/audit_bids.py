"""The audit of what loads' bids gave up, and of its worth."""

import numpy as np

from gateclosure.iso.audit_units import Checks
from gateclosure.iso.problem import StageProblem
from gateclosure.iso.schedule import Schedule


def bid_checks(problem: StageProblem, schedule: Schedule) -> Checks:
    registry, bids = problem.market.registry, problem.market.demand_bids.blocks_by_load
    if not any(bids) and not schedule.declined_mw.any():
        return
    loads = [registry.load_names[load] for load in registry.point_load]
    most = np.array([blocks[-1][0] if blocks else 0.0 for blocks in bids])[registry.point_load]
    beyond_mw = schedule.declined_mw - problem.point_demand_mw * most[:, None]
    yield "its demand bid", loads, np.maximum(beyond_mw, -schedule.declined_mw)


def bids_usd_per_h(problem: StageProblem, schedule: Schedule) -> float:
    """The worth of the demand given up, summed over the periods."""
    usd_per_h = 0.0
    for load, blocks in enumerate(problem.market.demand_bids.blocks_by_load):
        below_mw = 0.0
        for share, usd_per_mwh in blocks:
            points = problem.market.registry.point_load == load
            within = np.minimum(schedule.declined_mw, share * problem.point_demand_mw)[points].sum()
            usd_per_h += usd_per_mwh * (within - below_mw)
            below_mw = within
    return usd_per_h
