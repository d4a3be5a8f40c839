"""What each thermal unit earns at a clearing's prices, and the most that it could have earned."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.program import Compiled
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.reliability import offered_usd_per_h, pay_usd_per_h
from gateclosure.iso.market.schedule import Prices, Schedule
from gateclosure.iso.pricing.commitment_costs import switching_usd
from gateclosure.iso.pricing.pricing_run import PricingRun, is_whole, whole_optimum
from gateclosure.iso.solver.backends import INTEGRALITY, ClearingError
from gateclosure.iso.solver.highs import Highs


def thermal_margin_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """Revenue less energy and no-load cost, by unit and period."""
    fleet, registry = problem.market.fleet, problem.market.registry
    rows = registry.thermal
    reserve_margin = prices.reserve[:, None] - problem.market.reserve_usd_per_mwh[:, rows, None]
    margin_usd_per_h: Floats = (
        prices.energy[registry.provider_bus[rows]] * schedule.thermal_mw
        + (reserve_margin * schedule.reserve_mw[:, rows]).sum(axis=0)
        - sum(fleet.running_usd_per_h(schedule.on, schedule.thermal_mw, problem.gate.window))
    )
    if schedule.reliability_mw.any():
        margin_usd_per_h += pay_usd_per_h(problem.market, schedule, prices)[rows]
        margin_usd_per_h -= offered_usd_per_h(problem.market, schedule)
    return margin_usd_per_h * problem.gate.window.step_h


def period_profit_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    starts, stops = switching_usd(problem, schedule.on)
    return thermal_margin_usd(problem, schedule, prices) - starts - stops


def thermal_profit_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """Revenue less offered cost over the whole window, before any uplift."""
    profit: Floats = period_profit_usd(problem, schedule, prices).sum(axis=1)
    return profit


def _column_revenue_usd(compiled: Compiled, problem: StageProblem, prices: Prices) -> Floats:
    """What a unit of each thermal or storage column earns at these prices."""
    fleet, registry = problem.market.fleet, problem.market.registry
    energy = prices.energy[registry.provider_bus]
    product, _ = registry.possible_awards(problem.gate.stage)
    revenue = compiled.vector(
        on=energy[registry.thermal] * fleet.min_mw[:, None],
        segments=energy[fleet.segment_unit],
        discharge=energy[registry.storage],
        charge=-energy[registry.storage],
        awards=prices.reserve[product],
        offline_awards=prices.reserve[product],
    )
    return revenue * problem.gate.window.step_h


def best_self_schedule(problem: StageProblem, prices: Prices) -> Schedule:
    """What the thermal units would choose at these prices, within the stage's own limits."""
    compiled, program = PricingRun().compile(problem)
    cost = program.cost - _column_revenue_usd(compiled, problem, prices)
    cost *= compiled.mask(
        "on",
        "start",
        "stop",
        "warm_start",
        "segments",
        "awards",
        "offline_awards",
        "beyond_energy_limit",
    )
    alone = replace(program, cost=cost, constant=0.0).without_rows(compiled.shared_rows())

    # The units are now independent, so each one whose LP solution is integral is done.
    solver = Highs()
    solution = solver.solve(alone.relaxed())
    if solution.status == "optimal":
        x, statuses = solution.x, [compiled.columns(name) for name in compiled.integer_variables]
        on = np.hstack([columns for columns in statuses if columns.size])
        undecided = ((np.abs(x[on] - np.round(x[on])) > INTEGRALITY) & (on >= 0)).any(axis=1)
        if undecided.any():
            done = alone.integer.copy()
            done[np.setdiff1d(on[undecided], -1)] = False
            solution = solver.solve(alone.fixing(done, np.round(x)))
    if solution.status != "optimal":
        raise ClearingError("the units' best self-schedules could not be found")
    if not is_whole(alone, solution.x, alone.integer):
        solution = whole_optimum(solver, alone)
    best = np.where(alone.integer, np.round(solution.x), solution.x)
    return compiled.schedule(best, problem)


def lost_opportunity_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """How much more each unit would make by scheduling itself against the same prices."""
    if not len(problem.market.fleet):
        return np.zeros(0)
    profit_usd = thermal_profit_usd(problem, schedule, prices)
    if rule := problem.market.registry.reliability:
        # A self-schedule sells energy and reserve, and gets no reliability award.
        problem = replace(problem, forecast_mw=None)
        if rule.method == "integrated":
            prices = replace(prices, energy=prices.energy + prices.reliability)
    gain = thermal_profit_usd(problem, best_self_schedule(problem, prices), prices) - profit_usd
    return np.maximum(gain, 0.0)


def without_look_ahead(problem: StageProblem) -> StageProblem:
    periods = slice(problem.gate.binding.periods)

    def shortened(owner: Any) -> dict[str, Any]:
        values = {field.name: getattr(owner, field.name) for field in fields(owner)}
        # Its columns are steps of charge, and not periods.
        values.pop("stored_value_usd_per_mwh", None)
        return {name: a[:, periods] for name, a in values.items() if getattr(a, "ndim", 0) == 2}

    return replace(
        problem,
        gate=replace(problem.gate, window=problem.gate.binding),
        limits=replace(problem.limits, **shortened(problem.limits)),
        standing=problem.standing and problem.standing.during(periods),
        **shortened(problem),
    )
