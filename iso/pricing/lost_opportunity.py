"""What each thermal unit earns at a clearing's prices, and the most that it could have earned."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, Ints
from gateclosure.iso.formulation.program import Compiled
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.reordering import reordering_for
from gateclosure.iso.market.schedule import Prices, Schedule, offered_usd_per_h, pay_usd_per_h
from gateclosure.iso.pricing.lmp import optimum
from gateclosure.iso.pricing.pricing_run import PricingRun, is_whole, whole_optimum
from gateclosure.iso.solver.backends import INTEGRALITY
from gateclosure.iso.solver.highs import Highs

_THERMAL_OUTPUT = ("segments", "awards", "offline_awards", "beyond_energy_limit")


def switching_usd(problem: StageProblem, on: Floats) -> tuple[Floats, Floats]:
    state, step_minutes = problem.state, problem.gate.window.step_minutes
    return problem.market.fleet.switching_usd(on, state.on, state.status_minutes, step_minutes)


def status_change(problem: StageProblem, on: Floats) -> Floats:
    """1 at a start and -1 at a stop."""
    was_on = np.where(np.isnan(problem.state.on), on[:, 0], problem.state.on)
    return np.diff(on, prepend=was_on[:, None])


def _last_switch(problem: StageProblem, on: Floats) -> Ints:
    """The period in which each status began; -1 if before the window."""
    switched = np.where(status_change(problem, on) != 0, np.arange(on.shape[1]), -1)
    return np.maximum.accumulate(switched, axis=1)


def over_min_run_usd_per_h(problem: StageProblem, on: Floats) -> Floats:
    """Start and stop cost over the minimum run: of the run under way, or of one begun now."""
    fleet, step = problem.market.fleet, problem.gate.window.step_minutes
    began, periods = _last_switch(problem, on), np.arange(on.shape[1])
    before_minutes = np.where(began < 0, problem.state.status_minutes[:, None], 0)
    age_minutes = (periods - np.maximum(began, 0)) * step + before_minutes
    min_run_minutes = fleet.min_run_steps(step)[:, None] * step

    # The state does not say which tier an earlier start paid, so it counts as the hottest.
    paid_usd = np.take_along_axis(switching_usd(problem, on)[0], np.maximum(began, 0), axis=1)
    paid_usd = np.where(began < 0, fleet.tier_usd[:, :1], paid_usd)
    tier = (fleet.tier_minutes[:, 1:, None] <= age_minutes[:, None, :] + 1e-6).sum(axis=1)
    start_usd = np.where(on > 0, paid_usd, np.take_along_axis(fleet.tier_usd, tier, axis=1))
    due = (on == 0) | (age_minutes < min_run_minutes)
    spread: Floats = due * (start_usd + fleet.stop_usd[:, None]) * HOUR_MINUTES / min_run_minutes
    return spread


def run_usd(problem: StageProblem, on: Floats) -> Floats:
    """The window's start and stop costs, each in a period of the run that causes it."""
    starts, stops = switching_usd(problem, on)
    starts[:, :-1] += stops[:, 1:]
    return starts


def per_run(problem: StageProblem, on: Floats, usd: Floats, amount: Floats) -> Floats:
    """Each run's total `usd` per unit of its total `amount`; zero for a run with no amount."""
    run = _last_switch(problem, on) + 1 + np.arange(len(on))[:, None] * (on.shape[1] + 1)
    total_usd, total = (np.bincount(run.ravel(), (a * on).ravel())[run] for a in (usd, amount))
    rate: Floats = total_usd / np.where(total > 0, total, np.inf)
    return rate


def thermal_margin_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """Revenue less energy and no-load cost, by unit and period."""
    fleet, system = problem.market.fleet, problem.market.system
    rows = system.thermal
    reserve_margin = prices.reserve[:, None] - problem.market.reserve_usd_per_mwh[:, rows, None]
    margin_usd_per_h: Floats = (
        prices.energy[system.provider_bus[rows]] * schedule.thermal_mw
        + (reserve_margin * schedule.reserve_mw[:, rows]).sum(axis=0)
        - sum(fleet.running_usd_per_h(schedule.on, schedule.thermal_mw, problem.gate.window))
    )
    if schedule.reliability_mw.any():
        margin_usd_per_h += pay_usd_per_h(problem.market, schedule, prices)[rows]
        margin_usd_per_h -= offered_usd_per_h(problem.market, schedule)
    return margin_usd_per_h * problem.gate.window.step_h * problem.weights


def period_profit_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    starts, stops = switching_usd(problem, schedule.on)
    return thermal_margin_usd(problem, schedule, prices) - starts - stops


def thermal_profit_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """Revenue less offered cost over the whole window, before any uplift."""
    profit: Floats = period_profit_usd(problem, schedule, prices).sum(axis=1)
    return profit


def _column_revenue_usd(compiled: Compiled, problem: StageProblem, prices: Prices) -> Floats:
    """What a unit of each thermal or storage column earns at these prices."""
    fleet, system = problem.market.fleet, problem.market.system
    energy = prices.energy[system.provider_bus] * problem.weights
    product, _ = system.possible_awards(problem.gate.stage)
    revenue = compiled.vector(
        on=energy[system.thermal] * fleet.min_mw[:, None],
        segments=energy[fleet.segment_unit],
        discharge=energy[system.storage],
        charge=-energy[system.storage],
        awards=prices.reserve[product] * problem.weights,
        offline_awards=prices.reserve[product] * problem.weights,
    )
    return revenue * problem.gate.window.step_h


def best_self_schedule(problem: StageProblem, prices: Prices) -> Schedule:
    """What the thermal units would choose at these prices, within the stage's own limits."""
    # In the clearing's order, its compiled model serves again.
    order = reordering_for(problem)
    problem, prices = order.problem(problem), order.result(prices)
    compiled, program = PricingRun().compile(problem)
    cost = program.cost - _column_revenue_usd(compiled, problem, prices)
    cost *= compiled.mask("on", "start", "stop", "warm_start", *_THERMAL_OUTPUT)
    alone = replace(program, cost=cost, constant=0.0).without_rows(compiled.shared_rows())

    # The units are now independent, so each one whose LP solution is integral is done.
    solver = Highs()
    solution = optimum(solver, alone.relaxed())
    x, statuses = solution.x, [compiled.columns(name) for name in compiled.integer_variables]
    on = np.hstack([columns for columns in statuses if columns.size])
    undecided = ((np.abs(x[on] - np.round(x[on])) > INTEGRALITY) & (on >= 0)).any(axis=1)
    if undecided.any():
        done = alone.integer.copy()
        done[np.setdiff1d(on[undecided], -1)] = False
        solution = optimum(solver, alone.fixing(done, np.round(x)))
    if not is_whole(alone, solution.x, alone.integer):
        solution = whole_optimum(solver, alone)
    best = np.where(alone.integer, np.round(solution.x), solution.x)
    return order.restored(compiled.schedule(best, problem))


def lost_opportunity_usd(problem: StageProblem, schedule: Schedule, prices: Prices) -> Floats:
    """How much more each unit would make by scheduling itself against the same prices."""
    if not len(problem.market.fleet):
        return np.zeros(0)
    profit_usd = thermal_profit_usd(problem, schedule, prices)
    if rule := problem.market.system.reliability:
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
        previous=problem.previous and problem.previous.during(periods),
        **shortened(problem),
    )
