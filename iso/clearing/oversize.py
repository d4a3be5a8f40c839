"""Bounds capacities that are far beyond any use.

A solver takes a status of 1e-6 for off, which would let a unit of 1e8 MW give 100 MW for free. So
a thermal range or a storage rating that is hundreds of times the stage's peak need is cleared with
a bound of 2 to 20 times that need. If the dispatch uses half of the bound, or there is none, the
stage is cleared again with ten times as much. Pricing runs, the audit and settlement use the offers
as submitted.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.market.fleet import Fleet, StorageFleet
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Schedule
from gateclosure.iso.market.system import Market

# A capacity is bounded only if it is this many times the bound.
_FAR = 100


def usable_mw(problem: StageProblem) -> float:
    """A MW well above what one resource could be asked for: a power of ten, to seldom change."""
    demands = (problem.demand_mw, problem.forecast_mw, problem.requirement_mw)
    need_mw = sum(mw.sum(axis=0).max() for mw in demands if mw is not None)
    if problem.virtual_bids is not None:
        need_mw += np.abs(problem.virtual_bids.mw).sum(axis=0).max()
    charge_mw = problem.market.storage.charge_mw
    need_mw += np.minimum(charge_mw, need_mw * problem.gate.window.periods).sum()
    # A unit must be able to ramp down from where it is.
    need_mw = max(need_mw, np.fmax.reduce(problem.initial_above_mw, initial=0))
    return float(10 ** np.ceil(np.log10(2 * need_mw))) if need_mw > 0 else 0.0


def bounded(problem: StageProblem, most_mw: float) -> StageProblem:
    """The problem with oversize capacities cut to `most_mw`, or the same one if it has none."""
    market = problem.market
    sizes_mw = (market.fleet.range_mw, market.storage.charge_mw, market.storage.discharge_mw)
    if not any(_is_far(mw, most_mw).any() for mw in sizes_mw):
        return problem
    return replace(problem, market=_bounded_market(market, most_mw))


def _is_far(size_mw: Floats, most_mw: float) -> Flags:
    # A gate that needs nothing gives no scale to judge by.
    return (size_mw > _FAR * most_mw) & (most_mw > 0)


# Real time keeps its compiled model only for as long as the market is the same object.
@lru_cache(maxsize=4)
def _bounded_market(market: Market, most_mw: float) -> Market:
    fleet, storage, units = market.fleet, market.storage, list(market.fleet.units)
    for row in np.flatnonzero(_is_far(fleet.range_mw, most_mw)):
        unit, max_mw = units[row], units[row].min_mw + most_mw
        share = min(unit.reserve_share * unit.max_mw / max_mw, 1.0)
        units[row] = replace(unit, max_mw=max_mw, reserve_share=share)
    ratings = (
        np.where(_is_far(mw, most_mw), most_mw, mw)
        for mw in (storage.charge_mw, storage.discharge_mw)
    )
    stores = [
        replace(unit, charge_mw=charge_mw, discharge_mw=discharge_mw)
        for unit, charge_mw, discharge_mw in zip(storage.units, *ratings, strict=True)
    ]
    return replace(market, fleet=Fleet(units, fleet.max_mw), storage=StorageFleet(stores))


def nears_bound(problem: StageProblem, schedule: Schedule, most_mw: float) -> bool:
    """Whether an oversize resource uses half of the bound, which may then have held it back."""
    market, system = problem.market, problem.market.system
    fleet, storage, held_mw = market.fleet, market.storage, schedule.reserve_mw.sum(axis=0)
    thermal_mw = schedule.thermal_mw
    if problem.forecast_mw is not None:
        thermal_mw = np.maximum(thermal_mw, schedule.reliability_mw[system.thermal])
    above_mw = thermal_mw - fleet.min_mw[:, None] * schedule.on
    uses = (
        (fleet.range_mw, above_mw + held_mw[system.thermal]),
        (storage.charge_mw, schedule.charge_mw + held_mw[system.storage]),
        (storage.discharge_mw, schedule.discharge_mw + held_mw[system.storage]),
    )
    return any((mw[_is_far(size_mw, most_mw)] > most_mw / 2).any() for size_mw, mw in uses)


def largest_need(problem: StageProblem) -> str:
    """Name the largest load or requirement, as an error of scale often comes of one in watts."""
    system = problem.market.system
    names = [f"load {name!r}" for name in system.load_names]
    names += [f"reserve {reserve.name!r}" for reserve in system.reserves]
    peak_mw = np.vstack([problem.demand_mw, problem.requirement_mw]).max(axis=1)
    return f"its largest need is {names[peak_mw.argmax()]}, at {peak_mw.max():,.0f} MW"
