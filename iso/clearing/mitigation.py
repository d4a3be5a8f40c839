"""Market power mitigation: a trial run, a pivotal-supplier test, and lowered offers.

Angelidis (2012), section 2, gives the steps. These are our choices within them. A bus relieves a
binding flow limit if moving output there from the island's running supply would ease it. The limit
is uncompetitive if the scheduled relief exceeds what is left without the three owners that could
give most. Renewables and storage without an owner, cleared virtual supply and demand that was given
up count as left. A unit is mitigated if, in any period, the uncompetitive limits on balance raise
its price.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Flags, Floats, Profile, weighted_sum
from gateclosure.cases.resources import Pairs, ThermalUnit
from gateclosure.iso.clearing.gate import Solve
from gateclosure.iso.market.fleet import Fleet
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Clearing, Schedule

PIVOTAL_SUPPLIERS = 3
_NOISE = 1e-4


def mitigate(problem: StageProblem, costs: Mapping[str, ThermalUnit], solve: Solve) -> StageProblem:
    """The problem, with capped offers for the units that relieve an uncompetitive limit."""
    market = problem.market
    units, margin = market.fleet.units, market.system.mitigation_margin
    assert margin is not None
    capped = [_capped(unit, costs[unit.name], margin) for unit in units]
    above_cap = np.array([new is not old for new, old in zip(capped, units, strict=True)])
    if not (above_cap.any() and market.system.flow_limits.can_bind):
        return problem
    forecast_mw = None if problem.is_sequential else problem.forecast_mw
    trial = solve(replace(problem, forecast_mw=forecast_mw, is_trial=True))
    rows = np.flatnonzero(above_cap & _have_market_power(problem, trial))
    fleet = Fleet([capped[row] if row in rows else unit for row, unit in enumerate(units)])
    names = tuple(fleet.names[row] for row in rows)
    return replace(problem, market=replace(market, fleet=fleet, mitigated=names))


def _curve(unit: ThermalUnit) -> tuple[Pairs, float]:
    """Blocks and no-load cost that depend only on the cost from minimum to maximum output."""
    usd_per_mwh, no_load_usd_per_h = (value.item() for value in Fleet([unit]).split_minimum())
    below = [(unit.min_mw, usd_per_mwh)] if unit.min_mw else []
    ranged = unit.energy_blocks if unit.max_mw > unit.min_mw else ()
    return [*below, *(block for block in ranged if block[0] > unit.min_mw)], no_load_usd_per_h


def _capped(offer: ThermalUnit, unit: ThermalUnit, margin: float) -> ThermalUnit:
    """The offer itself if no part of it is above the cap."""

    def price_at(blocks: Pairs, mw: float) -> float:
        return next((price for end_mw, price in blocks if end_mw >= mw), blocks[-1][1])

    (offered, offered_no_load), (cost, true_no_load) = _curve(offer), _curve(unit)
    blocks, is_lowered, cut_usd_per_h, start_mw = [], False, 0.0, 0.0
    for end_mw in sorted({min(end_mw, offer.max_mw) for end_mw, _ in (*offered, *cost)}):
        asked, true = price_at(offered, end_mw), price_at(cost, end_mw)
        cap = true + margin * max(true, 0)
        blocks.append((end_mw, min(asked, cap)))
        if end_mw <= offer.min_mw:
            cut_usd_per_h += max(asked - cap, 0) * (end_mw - start_mw)
        else:
            is_lowered |= asked > cap + 1e-9
        start_mw = end_mw
    # A steep offer above the minimum makes true no-load cost look like a mark-up below it.
    spared_usd_per_h = min(max(true_no_load - offered_no_load, 0), cut_usd_per_h)
    if is_lowered or cut_usd_per_h > spared_usd_per_h + 1e-6:
        no_load = offered_no_load + spared_usd_per_h
        offer = replace(offer, energy_usd_per_mwh=blocks, no_load_usd_per_h=no_load)
    # The part that varies by time is capped in the same way.
    if over := weighted_sum((1, offer.added_usd_per_mwh), (-1, unit.added_usd_per_mwh)):
        true_usd = unit.added_usd_per_mwh or Profile(0 * over.mw, over.step_minutes)
        allowed = margin * true_usd.between(0, over.minutes, over.step_minutes).clip(0)
        if (over.mw > allowed + 1e-9).any():
            kept = Profile(np.minimum(over.mw, allowed), over.step_minutes)
            return replace(offer, added_usd_per_mwh=weighted_sum((1, true_usd), (1, kept)))
    return offer


def _have_market_power(problem: StageProblem, trial: Clearing) -> Flags:
    """The thermal units whose price the uncompetitive limits raise, on balance, in some period."""
    system, schedule = problem.market.system, trial.schedule
    network, shadow = system.network, trial.prices.limits[:, : problem.gate.binding.periods]
    raised = np.zeros((len(network.buses), shadow.shape[1]))
    for limit, period in zip(*np.nonzero(np.abs(shadow) > _NOISE), strict=True):
        effect = system.flow_limits.shift_factors(np.array([limit]))[0] * shadow[limit, period]
        # Relief is measured from the island's running supply, as load may all be on one side.
        island = network.island == network.island[np.abs(effect).argmax()]
        supply_mw = _supply_mw(problem, schedule, period) * island
        effect = (effect - effect @ supply_mw / max(supply_mw.sum(), _NOISE)) * island
        relief = effect.clip(0) / abs(shadow[limit, period])
        if _is_uncompetitive(problem, schedule, period, relief):
            raised[:, period] += effect
    flagged: Flags = raised.max(axis=1)[system.provider_bus[system.thermal]] > _NOISE
    return flagged


def _supply_mw(problem: StageProblem, schedule: Schedule, period: int) -> Floats:
    """By bus: output, virtual supply, and load that is given up."""
    system = problem.market.system
    supply_mw: Floats = schedule.virtual_mw[..., period].clip(0).sum(axis=0)
    supply_mw += schedule.backstop_mw[:, period]
    np.add.at(supply_mw, system.provider_bus, schedule.output_mw[:, period].clip(0))
    np.add.at(supply_mw, system.point_bus, (schedule.declined_mw + schedule.unserved_mw)[:, period])
    return supply_mw


def _is_uncompetitive(
    problem: StageProblem, schedule: Schedule, period: int, relief: Floats
) -> bool:
    """True if the relief that was scheduled cannot be had without the largest suppliers.

    `relief` is the MW taken off the line by a MW at each bus.
    """
    market, system = problem.market, problem.market.system
    fleet, at_provider = market.fleet, relief[system.provider_bus]
    able_mw = (problem.thermal_capacity_mw * problem.limits.may_be_on)[:, period]
    offered_mw = [able_mw, problem.available_mw[:, period], market.storage.discharge_mw]
    relief_mw = at_provider * np.concatenate(offered_mw)
    labels = zip(system.provider_owners, system.provider_names, strict=True)
    owners = np.array([f"owner {owner}" if owner else f"unit {name}" for owner, name in labels])
    # A renewable or a store without an owner is always in the fringe.
    counts = (np.array(system.provider_owners) != "") | (np.arange(len(owners)) < len(fleet))
    by_owner_mw = np.bincount(np.unique(owners[counts], return_inverse=True)[1], relief_mw[counts])
    fringe_mw = (
        np.sort(by_owner_mw)[:-PIVOTAL_SUPPLIERS].sum()
        + relief_mw[~counts].sum()
        + relief @ schedule.virtual_mw[..., period].clip(0).sum(axis=0)
        + relief[system.point_bus] @ schedule.declined_mw[:, period]
    )
    return bool(fringe_mw < relief @ _supply_mw(problem, schedule, period) - _NOISE)
