"""Exact convex hull prices, by generating commitments until no resource prefers another.

A resource's convex hull is that of the dispatch sets of all its commitments. Each commitment
enters the LP as a weight and a copy of its dispatch rows scaled by that weight, which is Balas's
formulation of a union of polyhedra. One column thus brings every dispatch of its commitment.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.program import DIRECTIONS, Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import beyond_adequacy_mw
from gateclosure.iso.pricing import lmp
from gateclosure.iso.pricing.lmp import Priced, optimum
from gateclosure.iso.pricing.pricing_run import (
    PricingRun,
    PricingView,
    both_ways,
    directions,
    is_whole,
    regulates,
    whole_optimum,
)
from gateclosure.iso.solver.backends import INTEGRALITY
from gateclosure.iso.solver.highs import Highs
from gateclosure.iso.solver.lagrangian import label_blocks

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Piece:
    """One commitment. Its variables are the weight, then the scaled dispatch."""

    # Gives the block's columns from the variables.
    to_block: Any
    # Each row is at most zero, or equal to it.
    matrix: Any
    is_equality: Flags
    lower: Floats


@dataclass(eq=False)
class Block:
    """A resource with on/off decisions, as a program of its own."""

    columns: Ints
    rows: Ints
    program: Program
    # Columns whose values follow from the commitment alone.
    implied: Flags
    pieces: dict[bytes, Piece] = field(default_factory=dict)
    solver: Highs = field(default_factory=lambda: Highs(keep_basis=True))

    def best(self, cost: Floats) -> tuple[Flags, float]:
        """The cheapest commitment at these costs, and a proven bound on its cost."""
        program = replace(self.program, cost=cost)
        solution = optimum(self.solver, program.relaxed())
        if not is_whole(program, solution.x, program.integer):
            solution = whole_optimum(self.solver, program)
        return solution.x[program.integer] > 0.5, solution.bound

    def add(self, commitment: Flags) -> bool:
        """False if the commitment is already there, or is one that the resource cannot keep."""
        if commitment.tobytes() in self.pieces:
            return False
        program, x = self.program, np.zeros(len(self.columns))
        x[program.integer] = commitment
        solution = self.solver.solve(program.fixing(program.integer, x))
        if solution.status != "optimal":
            return False
        fixed = program.fixing(program.integer | self.implied, np.round(solution.x))
        self.pieces[commitment.tobytes()] = _piece(fixed)
        return True


def _piece(program: Program) -> Piece:
    matrix, free = program.matrix, program.lower < program.upper
    point = np.where(free, 0.0, program.lower)
    room = program.row_upper - matrix @ point
    # Most columns are held at zero by a unit being off, and need no copy.
    can_fall = (matrix < 0) @ free | (matrix > 0) @ (free & (program.lower < 0))
    free &= ~((matrix > 0).T @ (~can_fall & (room <= _TOLERANCE)))
    matrix, lower, upper = matrix[:, free], program.lower[free], program.upper[free]

    is_equality = program.row_lower == program.row_upper
    highest = matrix.maximum(0) @ np.minimum(upper, 1e30) + matrix.minimum(0) @ lower
    needed = (np.diff(matrix.indptr) > 0) & (is_equality | (highest > room + _TOLERANCE))
    each = sparse.eye_array(len(lower), format="csr")
    capped, floored = np.isfinite(upper), np.isfinite(lower) & (lower != 0)
    limits = np.concatenate([room[needed], upper[capped], -lower[floored]])
    rows = sparse.vstack([matrix[needed], each[capped], -each[floored]])
    return Piece(
        to_block=sparse.hstack(
            [point[:, None], sparse.eye_array(len(free), format="csc")[:, free]]
        ),
        matrix=sparse.hstack([sparse.coo_array(-limits[:, None]), rows]),
        is_equality=np.append(is_equality[needed], np.zeros(len(limits) - needed.sum(), bool)),
        lower=np.append(0.0, np.where(lower < 0, -np.inf, 0.0)),
    )


def split(program: Program, shared_rows: Ints, implied: Flags) -> list[Block]:
    """The parts that stand alone without the shared rows, and have a decision left to make."""
    column_block, row_block = label_blocks(program, shared_rows)
    blocks = []
    for label in np.unique(column_block[program.integer & (program.lower < program.upper)]):
        columns, rows = np.flatnonzero(column_block == label), np.flatnonzero(row_block == label)
        blocks.append(Block(columns, rows, program.part(rows, columns), implied[columns]))
    return blocks


def master(program: Program, blocks: Sequence[Block]) -> tuple[Program, Any]:
    """The LP over the commitments so far, and the matrix that gives `program`'s columns from it.

    Its first rows are `program`'s, so that prices are read from it in the same way.
    """
    size = len(program.cost)
    each = sparse.eye_array(size, format="csc")
    convex = np.setdiff1d(np.arange(size), np.concatenate([block.columns for block in blocks]))
    pieces = [piece for block in blocks for piece in block.pieces.values()]
    to_blocks = [
        each[:, block.columns] @ sparse.hstack([piece.to_block for piece in block.pieces.values()])
        for block in blocks
    ]
    to_program = sparse.hstack([each[:, convex], *to_blocks], format="csr")
    outer = program.without_rows(np.concatenate([block.rows for block in blocks]))
    in_force = sparse.diags_array(np.isfinite(outer.row_upper).astype(float))
    inner = sparse.block_diag([sparse.coo_array((0, len(convex))), *(p.matrix for p in pieces)])
    weight = np.cumsum([len(convex), *(len(piece.lower) for piece in pieces[:-1])])
    owner = np.repeat(np.arange(len(blocks)), [len(block.pieces) for block in blocks])
    shape = (len(blocks), inner.shape[1])
    weights = sparse.coo_array((np.ones(len(pieces)), (owner, weight)), shape)
    matrix = sparse.vstack([in_force @ program.matrix @ to_program, inner, weights], format="csr")
    matrix.eliminate_zeros()
    is_equality, ones = np.concatenate([p.is_equality for p in pieces]), np.ones(len(blocks))
    joined = Program(
        matrix=matrix,
        cost=program.cost @ to_program,
        constant=program.constant,
        lower=np.concatenate([program.lower[convex], *(piece.lower for piece in pieces)]),
        upper=np.append(program.upper[convex], np.full(inner.shape[1] - len(convex), np.inf)),
        row_lower=np.concatenate([outer.row_lower, np.where(is_equality, 0.0, -np.inf), ones]),
        row_upper=np.concatenate([outer.row_upper, np.zeros(len(is_equality)), ones]),
        integer=np.zeros(inner.shape[1], dtype=bool),
    )
    return joined, to_program


# Each of `_DECISIONS`, by resource and period.
Decisions: TypeAlias = dict[str, Flags]

_NOISE_USD = 1e-5
_DECISIONS = ("on", "regulating", "beyond_adequacy", *DIRECTIONS)


@dataclass(frozen=True, kw_only=True)
class ConvexHull:
    """Each unit's schedules are replaced by their convex hull. `gap` is where the search stops."""

    gap: float

    def prices(self, view: PricingView) -> Priced:
        """The prices, and the most by which their Lagrangian value can fall short of the best."""
        run, problem, clearing = view._gate
        schedule = clearing.schedule
        relaxed = run.solve(problem, schedule, lambda _, program: program)
        compiled, x = relaxed.compiled, relaxed.solution.x
        on, wastes = compiled.value("on", x, problem), bool(both_ways(compiled, x).any())
        integer = compiled.mask(*compiled.integer_variables)
        if not wastes and is_whole(relaxed.program, x, integer):
            # A relaxation that real schedules attain has no gap to the hull.
            prices = relaxed.prices
            is_convex = not (relaxed.program.lower < relaxed.program.upper)[integer].any()
            flags = (x for name, x in prices.arrays().items() if name.endswith("not_unique"))
            if is_convex or not any(flag.any() for flag in flags):
                return Priced(prices, 0.0)
        cleared = {
            "on": schedule.on > 0,
            "regulating": regulates(problem, schedule),
            "beyond_adequacy": beyond_adequacy_mw(problem.market, schedule) > 0,
            **directions(problem, schedule),
        }
        seeds, one_way = [cleared], wastes
        for own in _roundings(on):
            seeds.append(cleared | {"on": own, "regulating": own & cleared["regulating"]})
        # As in the clearing, a line's limit and a direction count only once they matter.
        while True:
            compiled, program = run.compile(problem)
            if one_way:
                program = replace(program, integer=program.integer | compiled.directions())
            implied = compiled.mask("start", "stop", "was_on", "warm_start")
            blocks = split(program, compiled.shared_rows(), implied)
            _seed(compiled, blocks, seeds)
            result = _generate(self.gap, run, problem, compiled, program, blocks)
            if isinstance(result, Priced):
                return result
            one_way |= result == "directions"
            seeds = [cleared, *_found(compiled, blocks)]


def _generate(
    gap: float,
    run: PricingRun,
    problem: StageProblem,
    compiled: Compiled,
    program: Program,
    blocks: Sequence[Block],
) -> Priced | str:
    """The prices and their gap, or else what the program turned out to lack."""
    shared, step_h = compiled.shared_rows(), problem.gate.window.step_h
    is_two_way = not program.integer[compiled.two_ways[2]].any()
    while True:
        joined, to_program = master(program, blocks)
        solution = optimum(Highs(), joined)
        x = to_program @ solution.x
        allowed_usd = gap * abs(solution.objective)
        revenue_usd = solution.duals[shared] @ program.matrix[shared]
        if _improve(blocks, program.cost - revenue_usd, x, allowed_usd) is not None:
            if run.lines.monitor(problem, compiled.schedule(x, problem)):
                return "lines"
            if is_two_way and both_ways(compiled, x).any():
                return "directions"
            # The rule for non-unique prices may pick other duals, which must pass the test too.
            rows, same = lmp.priced_rows(compiled), lmp.SAME_PRICE * step_h
            duals = lmp.supporting_duals(joined, solution, rows, same)
            revenue_usd = duals[0, shared] @ program.matrix[shared]
            gap_usd = _improve(blocks, program.cost - revenue_usd, x, allowed_usd)
            if gap_usd is not None:
                return Priced(lmp.read_prices(compiled, problem, duals / step_h), gap_usd)


def _improve(blocks: Sequence[Block], cost: Floats, x: Floats, allowed_usd: float) -> float | None:
    """Add the commitments that beat `x` and return None, or return the gap if there is no need.

    The gap is what the resources would gain in all by leaving `x` for their best schedules.
    """
    gap_usd, better = 0.0, []
    for block in blocks:
        commitment, bound_usd = block.best(cost[block.columns])
        gain_usd = max(float(cost[block.columns] @ x[block.columns]) - bound_usd, 0.0)
        gap_usd += gain_usd
        if gain_usd > _NOISE_USD:
            better.append((block, commitment))
    if gap_usd > allowed_usd and sum(block.add(commitment) for block, commitment in better):
        return None
    return gap_usd


def _roundings(on: Floats) -> list[Flags]:
    """The LP relaxation is close to the hull, so its level sets are good first commitments."""
    levels = [np.unique(np.append(row[row > INTEGRALITY].round(6), 1.0)) for row in on]
    return [
        on >= np.array([own[min(rank, len(own) - 1)] for own in levels])[:, None] - INTEGRALITY
        for rank in range(max(map(len, levels), default=0))
    ]


def _seed(compiled: Compiled, blocks: Sequence[Block], seeds: Sequence[Decisions]) -> None:
    for seed in seeds:
        x = compiled.vector(**seed)
        for block in blocks:
            decisions = block.program.integer
            lower, upper = block.program.lower[decisions], block.program.upper[decisions]
            block.add(np.clip(x[block.columns][decisions], lower, upper) > 0.5)


def _found(compiled: Compiled, blocks: Sequence[Block]) -> Iterator[Decisions]:
    """The blocks' commitments by resource and period, which outlast a change of columns."""
    commitments = [list(block.pieces) for block in blocks]
    for rank in range(max(map(len, commitments))):
        x = np.zeros(compiled.size, dtype=bool)
        for block, own in zip(blocks, commitments, strict=True):
            x[block.columns[block.program.integer]] = np.frombuffer(own[rank % len(own)], bool)
        yield {name: x[compiled.columns(name)] for name in _DECISIONS}
