"""Clears and audits one gate, in as many passes as its design needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gateclosure.iso.audit.checks import audit_clearing
from gateclosure.iso.market.problem import Forward, StageProblem
from gateclosure.iso.market.reordering import reordering_for
from gateclosure.iso.market.schedule import Clearing, beyond_adequacy_mw
from gateclosure.iso.solver.backends import ClearingError, errors_prefixed

Solve: TypeAlias = Callable[[StageProblem], Clearing]

_MOST_ROUNDS = 20
_NOISE_MW = 1e-6


def clear_gate(problem: StageProblem, solve: Solve) -> Clearing:
    """Clear a gate in one pass, or in a sequence if a residual commitment follows it."""
    if problem.is_sequential:
        return _in_sequence(problem, solve)
    return clear_pass(problem, solve)


def clear_pass(problem: StageProblem, solve: Solve) -> Clearing:
    """Solve one problem in the order of its data, and audit the result in the case's order.

    Real time's many small gates are left for the operator, which audits them in batches.
    """
    reordering = reordering_for(problem)
    reordered = reordering.problem(problem)
    clearing = solve(reordered)
    if problem.forecast_mw is not None and problem.market.fleet.partly_adequate.any():
        clearing = _with_least_awards(reordered, clearing, solve)
    clearing = reordering.restored(clearing)
    if problem.gate.stage.real_time:
        return clearing
    return replace(clearing, violations=tuple(audit_clearing(problem, clearing)))


def _with_least_awards(problem: StageProblem, found: Clearing, solve: Solve) -> Clearing:
    """A solution within the gap may count an award from the lower of its two levels.

    Counting it from the higher one lowers the cost, and can move the schedule, so this repeats.
    """
    fleet, clearing, held = problem.market.fleet, found, None
    for _ in range(_MOST_ROUNDS):
        schedule = clearing.schedule
        lead_mw = beyond_adequacy_mw(problem.market, schedule)
        matters = fleet.partly_adequate[:, None] & (np.abs(lead_mw) > _NOISE_MW)
        if held is not None and np.array_equal(held[matters], lead_mw[matters] > 0):
            bound_usd = min(found.bound_usd, clearing.objective_usd)
            return replace(clearing, status=found.status, bound_usd=bound_usd)
        held = lead_mw > 0
        fixed = replace(problem.committed(schedule.on), beyond_adequacy=held)
        clearing = solve(fixed)
    raise ClearingError(f"the reliability awards did not settle in {_MOST_ROUNDS} rounds")


def _in_sequence(problem: StageProblem, solve: Solve) -> Clearing:
    """The forward market, then a residual commitment that may only add to it (CAISO 1.1).

    The two have different objectives. The one reported is the integrated stage's, at the
    commitment that they lead to.
    """
    forward = clear_pass(replace(problem, forecast_mw=None), solve)
    sold, limits = forward.schedule, problem.limits
    residual_problem = replace(
        problem.for_reliability,
        limits=replace(limits, must_be_on=sold.on > 0, previous_on=sold.on > 0),
        previous=sold,
        forward=Forward(problem.market, sold),
    )
    residual = clear_pass(residual_problem, solve)
    with errors_prefixed("with the residual commitment's units on, "):
        valued = clear_pass(problem.committed(residual.schedule.on), solve)
    passes = (forward, residual, valued)
    return Clearing(
        gate=problem.gate,
        schedule=replace(sold, on=residual.schedule.on).with_reliability(residual.schedule),
        prices=forward.prices.with_reliability(
            residual.prices.energy, residual.prices.energy_not_unique
        ),
        status=next((each.status for each in passes if each.status != "optimal"), "optimal"),
        objective_usd=valued.objective_usd,
        bound_usd=valued.objective_usd - sum(each.gap_usd for each in passes),
        violations=tuple(text for each in passes for text in each.violations),
        residual_on=np.argwhere(residual.schedule.on > sold.on).tolist(),
    )
