"""Clears and audits one gate, in as many passes as its design needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.audit.checks import audit_clearing
from gateclosure.iso.clearing.engine import Engine
from gateclosure.iso.market.problem import Forward, StageProblem, Tangents
from gateclosure.iso.market.reordering import reordering_for
from gateclosure.iso.market.schedule import Clearing, beyond_adequacy_mw
from gateclosure.iso.solver.backends import ClearingError, InfeasibleError, errors_prefixed

Solve: TypeAlias = Callable[[StageProblem], Clearing]

_MOST_AWARD_ROUNDS = 20
_MOST_LOSS_ROUNDS = 60
_NOISE_MW, _NOISE_USD = 1e-6, 1e-6


def clear_gate(problem: StageProblem, solve: Solve) -> Clearing:
    """Clear a gate in one pass, or in a sequence if a residual commitment follows it."""
    return _in_sequence(problem, solve) if problem.is_sequential else clear_pass(problem, solve)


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
    for _ in range(_MOST_AWARD_ROUNDS):
        schedule = clearing.schedule
        lead_mw = beyond_adequacy_mw(problem.market, schedule)
        matters = fleet.partly_adequate[:, None] & (np.abs(lead_mw) > _NOISE_MW)
        if held is not None and np.array_equal(held[matters], lead_mw[matters] > 0):
            bound_usd = min(found.bound_usd, clearing.objective_usd)
            return replace(clearing, status=found.status, bound_usd=bound_usd)
        held = lead_mw > 0
        fixed = replace(problem.committed(schedule.on), beyond_adequacy=held)
        clearing = solve(fixed)
    raise ClearingError(f"the reliability awards did not settle in {_MOST_AWARD_ROUNDS} rounds")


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
    passes, added = (forward, residual, valued), residual.prices
    return Clearing(
        gate=problem.gate,
        schedule=replace(sold, on=residual.schedule.on).with_reliability(residual.schedule),
        prices=forward.prices.with_reliability(added.energy, added.energy_not_unique),
        status=next((each.status for each in passes if each.status != "optimal"), "optimal"),
        objective_usd=valued.objective_usd,
        bound_usd=valued.objective_usd - sum(each.gap_usd for each in passes),
        violations=tuple(text for each in passes for text in each.violations),
        residual_on=np.argwhere(residual.schedule.on > sold.on).tolist(),
    )


def clear_with_losses(
    problem: StageProblem, engine: Engine, gap: float, tolerance_mw: float
) -> Clearing:
    """Clear until the losses supplied are within `tolerance_mw` of those that the flows cause.

    The commitment is held while the losses settle, then searched again with what was learnt.

    With only the latest loss factors, two units of nearly equal cost would swap places for ever. So
    the earlier ones stay, as lower bounds on the losses. Bounds would let the market burn energy
    that has no worth, so a period whose price is not above zero uses the latest factors alone.
    """
    system = problem.market.system
    network, lines = system.network, slice(len(system.network.lines))
    tangents = (_first_tangent(problem),) * (1 if problem.forecast_mw is None else 2)
    searches: list[Clearing] = []
    held, error_mw = None, np.inf
    for _ in range(_MOST_LOSS_ROUNDS):
        linear = problem if held is None else problem.committed(held)
        try:
            clearing = engine.clear(replace(linear, tangents=tangents))
        except InfeasibleError:
            if held is None:
                raise
            held = None
            continue
        if held is None:
            searches.append(clearing)
        results = [(clearing.schedule, clearing.prices.energy)]
        if problem.forecast_mw is not None:
            results.append((clearing.schedule.reliability(system), clearing.prices.reliability))
        error_mw = max(
            np.abs(network.loss_mw(s.flow_mw[lines]) - (network.reference > 0).T @ s.loss_mw).max()
            for s, _ in results
        )
        if error_mw > tolerance_mw:
            held = clearing.schedule.on
            tangents = tuple(
                Tangents(
                    np.concatenate([old.flow_mw, schedule.flow_mw[None, lines]]),
                    exact=network.reference.T @ prices < _NOISE_USD,
                )
                for old, (schedule, prices) in zip(tangents, results, strict=True)
            )
        elif held is None or _is_settled(clearing, searches, gap):
            bound_usd = min(searches[-1].bound_usd, clearing.objective_usd)
            return replace(clearing, status=searches[-1].status, bound_usd=bound_usd)
        else:
            held = None
    raise ClearingError(
        f"the losses did not converge in {_MOST_LOSS_ROUNDS} rounds: they were last out by "
        f"{error_mw:.3g} MW, and loss_tolerance_mw is {tolerance_mw:g}"
    )


def _first_tangent(problem: StageProblem) -> Tangents:
    network, periods = problem.market.system.network, problem.gate.window.periods
    flow_mw: Floats = np.zeros((len(network.lines), periods))
    if problem.previous is not None:
        flow_mw = problem.previous.flow_mw[: len(flow_mw)]
    return Tangents(flow_mw[None], np.ones((network.islands, periods), dtype=bool))


def _is_settled(clearing: Clearing, searches: list[Clearing], gap: float) -> bool:
    """True if the last search proves the gap, ran out of time, or chose a commitment again."""
    *earlier, last = searches
    gap_usd = clearing.objective_usd - last.bound_usd
    return bool(earlier) and (
        gap_usd <= gap * abs(clearing.objective_usd)
        or last.status != "optimal"
        or any(np.array_equal(each.schedule.on, last.schedule.on) for each in earlier)
    )
