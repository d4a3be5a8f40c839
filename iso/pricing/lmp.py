"""Marginal prices: the duals of the dispatch LP, with commitment fixed.

Where several sets of prices support the dispatch, the one nearest zero is published, and each
price that could have been different is flagged.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import nan

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import HOUR_MINUTES, Floats, Ints
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.formulation.builder import PRICE_PARTS, RELIABILITY
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Prices
from gateclosure.iso.solver.backends import ClearingError, Solution
from gateclosure.iso.solver.highs import Highs
from gateclosure.iso.solver.optimal_face import TOLERANCE, Face, reduce_face

# Prices closer than this, in $/MWh, are the same.
SAME_PRICE = 1e-4


def priced_periods(gate: Gate) -> int:
    """How many of a gate's first periods can have their prices published or used again.

    Real time prices its look-ahead anew at the next gate, unless its window has been cut short.
    """
    looks_h = (gate.window.end_minute - gate.binding.end_minute) / HOUR_MINUTES
    is_rolling = gate.stage.real_time and looks_h > gate.stage.look_ahead_h - 1e-3
    return gate.binding.periods if is_rolling else gate.window.periods


def priced_rows(compiled: Compiled, periods: int | None = None) -> Ints:
    """Where duals are not unique, those that come first here are held nearest zero."""
    groups = (
        [compiled.rows(term.rows) for term in compiled.price_terms if term.prefix == prefix]
        for prefix in (RELIABILITY, "")
    )
    return np.concatenate([np.vstack(rows).T[:periods].ravel() for rows in groups if rows])


def read_prices(compiled: Compiled, problem: StageProblem, duals: Floats) -> Prices:
    """`duals` are in $/MWh. Its first row is published; the others show what could differ."""
    system, buses = problem.market.system, len(problem.market.system.network.buses)

    def total(prefix: str, count: int, *parts: str) -> Floats:
        terms = (t for t in compiled.price_terms if t.prefix == prefix and t.part in parts)
        zero = np.zeros((len(duals), count, compiled.periods))
        own = problem.for_reliability if prefix and problem.forecast_mw is not None else problem
        by_term = (t.of_duals(duals[:, compiled.rows(t.rows)] / own.weights, own) for t in terms)
        return sum(by_term, zero)

    congestion, loss = total("", buses, "congestion"), total("", buses, "loss")
    energy = total("", buses, "reference") + congestion + loss
    reserve = total("", len(system.reserves), "reserve")
    reliability = total(RELIABILITY, buses if system.reliability else 0, *PRICE_PARTS)
    limits = np.zeros((system.flow_limits.count * problem.is_trial, compiled.periods))
    if problem.is_trial:
        limits[compiled.monitored_lines] = duals[0, compiled.rows("line_flow")]
    return Prices(
        energy=_published(energy),
        congestion=_published(congestion),
        loss=_published(loss),
        reserve=_published(reserve),
        energy_not_unique=np.ptp(energy, axis=0) > SAME_PRICE,
        reserve_not_unique=np.ptp(reserve, axis=0) > SAME_PRICE,
        reliability=_published(reliability),
        reliability_not_unique=np.ptp(reliability, axis=0) > SAME_PRICE,
        limits=limits,
    )


def _published(options: Floats) -> Floats:
    """Rounding drops solver noise and negative zeros."""
    return np.asarray(options[0].round(9) + 0.0)


# How far a probe may move a dual; any move at all shows that it is not unique.
_PROBE = 10.0


@dataclass(frozen=True, eq=False)
class Priced:
    """The pair that any pricing rule returns, with what a built-in one knows besides."""

    prices: Prices
    # The duality gap that column generation left.
    gap_usd: float = nan

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.prices.energy.copy(), self.prices.reserve.copy()))


def marginal_prices(
    compiled: Compiled,
    problem: StageProblem,
    program: Program,
    solution: Solution,
    solver: Highs | None,
) -> Prices:
    """Mostly the basis that `solver` still holds shows that no other prices would do."""
    step_h, wanted = problem.gate.window.step_h, priced_rows(compiled, priced_periods(problem.gate))
    if solver is not None and solver.proves_unique(program, solution, wanted):
        options = solution.duals[None]
    else:
        rows = priced_rows(compiled)
        options = supporting_duals(program, solution, rows, SAME_PRICE * step_h, wanted)
    return read_prices(compiled, problem, options / step_h)


def supporting_duals(
    program: Program, solution: Solution, rows: Ints, same: float, wanted: Ints | None = None
) -> Floats:
    """Optimal dual solutions, one per row of the result.

    The first is nearest zero in `rows`; the others show every one of `rows` that can differ.
    With `wanted`, that holds only for those rows and for the ones that move with them.
    """
    face = _dual_face(program, solution, rows if wanted is None else wanted)
    found = [np.zeros(len(face.columns))]
    if len(face.columns):
        priced = np.searchsorted(face.columns, rows[np.isin(rows, face.columns)])
        found += _probe(face, priced, same)
        if np.ptp(found, axis=0)[priced].max() > same:
            found.insert(0, _nearest_zero(face, priced, solution.duals[face.columns[priced]]))
    duals = np.tile(solution.duals, (len(found), 1))
    duals[:, face.columns] += found
    return duals


def _dual_face(program: Program, solution: Solution, rows: Ints) -> Face:
    """By complementary slackness, a dual is signed by the bound that its row or column is at."""
    x, duals = solution.x, solution.duals
    activity = program.matrix @ x
    reduced_cost = program.cost - duals @ program.matrix
    wanted = np.zeros(len(duals), dtype=bool)
    wanted[rows] = True
    row, column, value = program.entries()
    row_slack = np.array([program.row_upper - activity, activity - program.row_lower])
    slack = np.array([x - program.lower, program.upper - x])
    room = np.where(row_slack <= TOLERANCE, np.inf, [duals, -duals])
    row_room = np.where(slack <= TOLERANCE, np.inf, [-reduced_cost, reduced_cost])
    return reduce_face((column, row, value), room, row_room, wanted)


def optimum(solver: Highs, program: Program) -> Solution:
    """The optimum of a program that is sure to have one."""
    solution = solver.solve(program)
    if solution.status != "optimal":
        raise ClearingError("a program that sets prices has no solution; check the case's scale")
    return solution


def _probe(face: Face, priced: Ints, same: float) -> list[Floats]:
    """Push the duals both ways along a random direction, until no further one moves."""
    program, solver = face.program(), Highs(keep_basis=True)
    most = np.full(len(face.columns), np.inf)
    most[priced] = _PROBE
    program = replace(program, lower=face.lower.clip(-most), upper=face.upper.clip(max=most))
    directions = np.random.default_rng(0)
    moves: list[Floats] = []
    while len(priced):
        cost = np.zeros(len(most))
        cost[priced] = directions.uniform(1, 2, len(priced))
        for sign in (1, -1):
            moves.append(optimum(solver, replace(program, cost=sign * cost)).x)
        moved = np.abs(moves[-2:]).max(axis=0)[priced] > same
        if not moved.any():
            break
        priced = priced[~moved]
    return moves


def _nearest_zero(face: Face, priced: Ints, duals: Floats) -> Floats:
    """The move to the least sum of absolute duals, in which earlier ones weigh a little more."""
    count, columns = len(priced), len(face.lower)
    picked = sparse.eye_array(columns, format="csr")[priced]
    size = sparse.eye_array(count)
    blocks = [[face.program().matrix, None], [picked, -size], [-picked, -size]]
    program = Program(
        matrix=sparse.block_array(blocks, format="csr"),
        cost=np.append(np.zeros(columns), 1 + 0.01 / np.sqrt(2 + np.arange(count))),
        constant=0.0,
        lower=np.append(face.lower, np.zeros(count)),
        upper=np.append(face.upper, np.full(count, np.inf)),
        row_lower=np.append(face.row_lower, np.full(2 * count, -np.inf)),
        row_upper=np.concatenate([face.row_upper, -duals, duals]),
        integer=np.zeros(columns + count, dtype=bool),
    )
    return optimum(Highs(), program).x[:columns]
