"""What each thermal unit earns at a clearing's prices, and the most that it could have earned."""

from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.formulation.cuts import CAPACITY_CUT
from gateclosure.iso.formulation.model import read_schedule
from gateclosure.iso.problem import StageProblem
from gateclosure.iso.program import Compiled
from gateclosure.iso.schedule import Prices, Schedule
from gateclosure.iso.search import INTEGRALITY
from gateclosure.iso.solvers import ClearingError, Highs


def thermal_profit_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """Revenue less offered cost over the whole window, before any uplift."""
    fleet, registry, window = problem.market.fleet, problem.market.registry, problem.gate.window
    rows, state = registry.thermal, problem.state
    margin_usd_per_h = (
        prices.energy[registry.provider_bus[rows]] * schedule.thermal_mw
        + (prices.reserve[:, None] * schedule.reserve_mw[:, rows]).sum(axis=0)
        - fleet.variable_usd_per_h(schedule.on, schedule.thermal_mw)
        - fleet.no_load_usd_per_h[:, None] * schedule.on
    )
    starts, stops = fleet.switching_usd(
        schedule.on, state.on, state.status_minutes, window.step_minutes
    )
    profit: Floats = (margin_usd_per_h * window.step_h - starts - stops).sum(axis=1)
    return profit


def lost_opportunity_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """How much more each unit would make by scheduling itself against the same prices."""
    fleet, registry = problem.market.fleet, problem.market.registry
    if not len(fleet):
        return np.zeros(0)
    compiled = Compiled(problem, np.zeros(0, dtype=np.int64))
    program, step_h = compiled.program(problem), problem.gate.window.step_h
    energy = prices.energy[registry.provider_bus[registry.thermal]] * step_h
    products = np.array(registry.products_of(problem.gate.stage), dtype=np.int64)
    cost = program.cost * compiled.mask("on", "start", "stop", "warm_start", "segments")
    for name, revenue in (
        ("on", energy * fleet.min_mw[:, None]),
        ("segments", energy[fleet.segment_unit]),
        ("awards", prices.reserve[products[np.nonzero(registry.eligible[products])[0]]] * step_h),
    ):
        columns = compiled.columns(name)
        cost[columns[columns >= 0]] -= revenue[columns >= 0]
    shared = [
        compiled.rows(name).ravel() for name in ("balance", "reserve_requirement", CAPACITY_CUT)
    ]
    alone = replace(program, cost=cost).without_rows(np.concatenate(shared))

    # The units are now independent, so each one whose LP solution is integral is done.
    solver = Highs()
    x = solver.solve(alone.relaxed()).x
    on = compiled.columns("on")
    undecided = ((np.abs(x[on] - np.round(x[on])) > INTEGRALITY) & (on >= 0)).any(axis=1)
    if undecided.any():
        done = alone.integer.copy()
        done[on[undecided]] = False
        solution = solver.solve(alone.fixing(done, np.round(x)))
        if solution.status != "optimal":
            raise ClearingError("the units' best self-schedules could not be found")
        x = solution.x
    x = np.where(alone.integer, np.round(x), x)
    best = read_schedule(problem, lambda name: compiled.value(name, x, problem))
    gain = thermal_profit_usd(problem, best, prices) - thermal_profit_usd(problem, schedule, prices)
    return np.maximum(gain, 0.0)
