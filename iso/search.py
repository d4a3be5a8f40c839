"""Finds a commitment within the gap, trying the cheap ways first.

Whichever step finds the commitment, the gap is proven by a bound on the whole problem.
"""

import time
from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Floats
from gateclosure.iso.program import Program
from gateclosure.iso.solvers import Effort, Solution, Solver

INTEGRALITY = 1e-6
# Solver noise, in dollars.
_NOISE = 1e-6


class Search:
    def __init__(self, solver: Solver, gap: float, seconds: float) -> None:
        self.solver, self.gap = solver, gap
        self._deadline = time.monotonic() + seconds

    def effort(self, gap: float = 0.0, good_enough: float = -np.inf) -> Effort:
        return Effort(gap, self._deadline - time.monotonic(), good_enough)

    def relax(self, program: Program) -> Solution:
        return self.solver.solve(program.relaxed(), self.effort())

    def is_proven(self, objective: float, bound: float) -> bool:
        return objective < np.inf and objective - bound <= self.gap * abs(objective) + _NOISE

    def commit(self, program: Program, relaxation: Solution, standing: Floats | None) -> Solution:
        """`standing` holds a known commitment, which is kept unless a better one is needed."""
        bound, best = relaxation.objective, Solution("stopped")
        rounded = np.round(relaxation.x)
        settled = program.integer & (np.abs(relaxation.x - rounded) <= INTEGRALITY)
        is_integral = np.array_equal(settled, program.integer)

        if standing is not None and not (
            is_integral and np.array_equal(standing[settled], rounded[settled])
        ):
            best = self.solver.solve(program.fixing(program.integer, standing), self.effort())
        if is_integral and not self.is_proven(best.objective, bound):
            best = relaxation
        if not self.is_proven(best.objective, bound):
            near = program.fixing(settled, rounded)
            good_enough = bound / (1 - self.gap) if bound > 0 else bound / (1 + self.gap)
            best = _better(best, self.solver.solve(near, self.effort(self.gap / 2, good_enough)))
        if not self.is_proven(best.objective, bound):
            start = best.x if best.found else None
            whole = self.solver.solve(program, replace(self.effort(self.gap), start=start))
            if whole.status == "infeasible" and not best.found:
                return whole
            best, bound = _better(best, whole), max(bound, whole.bound)
        status = "optimal" if self.is_proven(best.objective, bound) else "stopped"
        return Solution(status, best.x, best.objective, bound)  # type: ignore[arg-type]


def _better(held: Solution, new: Solution) -> Solution:
    return new if new.objective < held.objective - _NOISE else held
