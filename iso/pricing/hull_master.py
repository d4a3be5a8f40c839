"""Splits a program into its resources, and joins chosen commitments of each into one LP.

A resource's convex hull is that of the dispatch sets of all its commitments. Each commitment
enters the LP as a weight and a copy of its dispatch rows scaled by that weight, which is Balas's
formulation of a union of polyhedra. One column thus brings every dispatch of its commitment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.program import Program
from gateclosure.iso.pricing.pricing_run import is_whole, optimum, whole_optimum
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
    to_program = sparse.hstack(
        [each[:, convex]]
        + [
            each[:, block.columns] @ sparse.hstack([p.to_block for p in block.pieces.values()])
            for block in blocks
        ],
        format="csr",
    )
    outer = program.without_rows(np.concatenate([block.rows for block in blocks]))
    in_force = sparse.diags_array(np.isfinite(outer.row_upper).astype(float))
    inner = sparse.block_diag([sparse.coo_array((0, len(convex))), *(p.matrix for p in pieces)])
    weight = np.cumsum([len(convex), *(len(piece.lower) for piece in pieces[:-1])])
    owner = np.repeat(np.arange(len(blocks)), [len(block.pieces) for block in blocks])
    weights = sparse.coo_array(
        (np.ones(len(pieces)), (owner, weight)), shape=(len(blocks), inner.shape[1])
    )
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
