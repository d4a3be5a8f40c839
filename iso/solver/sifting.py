"""Sifting solves a large stage's relaxation through a small LP, its core.

At the right prices most resources have one best schedule whatever the others do. So a core LP
holds only the columns that have changed with the prices seen so far, and its duals are the next
prices. Each resource's response to them proves a bound on the whole LP, and the solution is
optimal once that bound meets the core's cost.

It is used for a forward stage of 15,000 columns or more. With it, pglib-uc's
ca/2015-06-01_reserves_1 cleared to a gap of 0.1% in 11 CPU seconds, and without it in 104 (one run
of each).
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.solver.backends import INTEGRALITY, Solution
from gateclosure.iso.solver.highs import load_highs, read_highs, run_highs
from gateclosure.iso.solver.lagrangian import Blocks

# How far prices may move in a round at first, as a share of a typical price.
_FIRST_STEP = 0.05
# Only an infeasible or badly scaled program takes this many rounds, or widens a step this much.
_MOST_ROUNDS = 60
_MOST_WIDENING = 1e5


def sift(
    compiled: Compiled, problem: StageProblem, program: Program, seed: int, seconds: float
) -> tuple[Solution, Flags] | None:
    """The relaxation, and the columns that moved with the prices or whose unit is partly on.

    None if the rounds do not settle; the LP must then be solved whole.
    """
    deadline, rows = time.monotonic() + seconds, compiled.shared_rows()
    guess, duals = _merit_order_prices(problem), np.zeros(len(program.row_lower))
    duals[compiled.rows("balance")] = guess
    prices, first_step = duals[rows], _FIRST_STEP * (np.abs(guess).mean() or 1.0)
    step = np.full(len(rows), first_step)

    blocks = Blocks(program.relaxed(), rows, seed)
    response = blocks.respond(prices)
    if not len(response.x):
        return None
    core = Core(program, rows, np.nan_to_num(response.x), seed)
    core.admit(response.x)
    for sign in (1, -1):
        core.admit(blocks.respond(prices + sign * step * (prices != 0)).x)

    bound = -np.inf
    for _ in range(_MOST_ROUNDS):
        found, traded = core.solve(prices - step, prices + step, deadline - time.monotonic())
        if not found.found or step.max() > _MOST_WIDENING * first_step:
            break
        response = blocks.respond(found.duals)
        if response.bound > bound:
            bound, prices = response.bound, response.duals[rows]
        step[traded] *= 3
        is_closed = found.objective - response.bound <= 1e-12 * abs(found.objective)
        if (is_closed or not core.admit(response.x)) and not traded.any():
            relaxation = replace(found, bound=min(bound, found.objective), duals=response.duals)
            partly = program.integer & (np.abs(found.x - np.round(found.x)) > INTEGRALITY)
            return relaxation, core.free | np.isin(blocks.label, blocks.label[partly])
    return None


def _merit_order_prices(problem: StageProblem) -> Floats:
    """By period, the full-load average cost of the last unit needed, in $ per MW for a step."""
    fleet = problem.market.fleet
    segments_usd_per_h = fleet.segment_width_mw * fleet.segment_usd_per_mwh
    full_usd_per_h = fleet.min_output_usd_per_h + np.bincount(
        fleet.segment_unit, segments_usd_per_h, len(fleet)
    )
    usd_per_mwh = full_usd_per_h / np.maximum(fleet.max_mw, 1e-9)
    order = np.argsort(usd_per_mwh)
    wanted_mw = problem.demand_mw.sum(axis=0) + problem.requirement_mw.sum(axis=0)
    last = np.searchsorted(fleet.max_mw[order].cumsum(), wanted_mw - problem.available_mw.sum(0))
    prices: Floats = usd_per_mwh[order[np.minimum(last, len(fleet) - 1)]]
    return prices * problem.gate.window.step_h


class Core:
    """The small LP. Its variables are moves from `anchor`, which must meet every unshared row.

    Each shared row can also be met by buying or selling at stated prices, so there is always a
    solution, and the row's dual stays between the two.
    """

    def __init__(self, program: Program, shared_rows: Ints, anchor: Floats, seed: int) -> None:
        self.free = np.zeros(len(anchor), dtype=bool)
        self._program, self._anchor = program, anchor
        self._by_column, self._activity = program.matrix.tocsc(), program.matrix @ anchor
        self._columns = np.zeros(0, dtype=np.int64)
        # Where each of the program's rows is in the core; -1 if it is not.
        self._position = np.full(len(self._activity), -1)
        self._position[shared_rows] = np.arange(len(shared_rows))
        each, self._trades = sparse.eye_array(len(shared_rows)), 2 * len(shared_rows)
        trades = Program(
            sparse.hstack([each, -each], format="csr"),
            np.zeros(self._trades),
            program.objective(anchor),
            np.zeros(self._trades),
            np.full(self._trades, np.inf),
            *self._row_room(shared_rows),
            np.zeros(self._trades, dtype=bool),
        )
        self._highs: Any = load_highs(trades, seed)

    def admit(self, x: Floats) -> int:
        """Free every column in which `x` leaves the anchor, and say how many were new."""
        new = np.flatnonzero(~(np.abs(x - self._anchor) < 1e-9) & ~self.free)
        if not len(new):
            return 0
        entries, program = self._by_column[:, new], self._program
        rows = np.unique(entries.indices[self._position[entries.indices] < 0])
        self._position[rows] = self._highs.getNumRow() + np.arange(len(rows))
        self._columns, self.free[new] = np.append(self._columns, new), True
        empty = np.zeros(len(rows), dtype=np.int32)
        self._highs.addRows(len(rows), *self._row_room(rows), 0, empty, empty[:0], [])
        self._highs.addCols(
            len(new),
            program.cost[new],
            (program.lower - self._anchor)[new],
            (program.upper - self._anchor)[new],
            entries.nnz,
            entries.indptr[:-1].astype(np.int32),
            self._position[entries.indices].astype(np.int32),
            entries.data,
        )
        return len(new)

    def solve(self, sell_at: Floats, buy_at: Floats, seconds: float) -> tuple[Solution, Flags]:
        """A solution of the program with the shared rows' duals, and the rows that traded."""
        trades = np.arange(self._trades, dtype=np.int32)
        self._highs.changeColsCost(self._trades, trades, np.append(buy_at, -sell_at))
        run_highs(self._highs, seconds)
        found = read_highs(self._highs, is_mip=False)
        if not found.found:
            return found, np.zeros(len(buy_at), dtype=bool)
        x = self._anchor.copy()
        x[self._columns] += found.x[self._trades :]
        traded: Flags = found.x[: self._trades].reshape(2, -1).sum(axis=0) > 1e-8
        return replace(found, x=x, duals=found.duals[: len(buy_at)]), traded

    def _row_room(self, rows: Ints) -> tuple[Floats, Floats]:
        activity = self._activity[rows]
        return self._program.row_lower[rows] - activity, self._program.row_upper[rows] - activity
