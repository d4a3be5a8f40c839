"""The core of a large LP: the few columns that are in doubt, with the rest held where they are."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.program import Program
from gateclosure.iso.solver.backends import Solution
from gateclosure.iso.solver.highs import load_highs, read_highs, run_highs


class Core:
    """Its variables are moves from `anchor`, which must meet every row that is not shared.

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
