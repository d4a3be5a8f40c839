"""Finds a commitment within the gap, trying the cheap ways first.

Whichever step finds the commitment, the gap is proven by a bound on the whole problem.
"""

import time
from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.program import Program
from gateclosure.iso.solvers import Effort, Solution, Solver

INTEGRALITY = 1e-6
# Solver noise, in dollars.
_NOISE = 1e-6
# A neighbourhood proves nothing, so it gets little effort. Nodes, unlike seconds, are repeatable.
_NEIGHBOURHOOD_GAP = 3e-4
_NEIGHBOURHOOD_NODES = 100
# A rounding that adds less than this share of the cost is taken without trying the others.
_CHEAP_ROUNDING = 1e-4


class Search:
    def __init__(
        self, solver: Solver, gap: float, seconds: float, warm: Solver | None = None
    ) -> None:
        """`warm` keeps its basis, which makes it cheap to solve many LPs near the relaxation."""
        self.solver, self.gap, self._warm = solver, gap, warm
        self._deadline = time.monotonic() + seconds

    def effort(self, gap: float = 0.0, good_enough: float = -np.inf) -> Effort:
        return Effort(gap, self._deadline - time.monotonic(), good_enough)

    def relax(self, program: Program) -> Solution:
        return (self._warm or self.solver).solve(program.relaxed(), self.effort())

    def is_proven(self, objective: float, bound: float) -> bool:
        return objective < np.inf and objective - bound <= self.gap * abs(objective) + _NOISE

    def commit(
        self,
        program: Program,
        relaxation: Solution,
        standing: Floats | None,
        on_columns: Ints | None = None,
    ) -> Solution:
        """`standing` holds a known commitment, which is kept unless a better one is needed.

        `on_columns`, by unit and period, lets the search round unit by unit.
        """
        bound, best = relaxation.objective, Solution("stopped")
        rounded = np.round(relaxation.x)
        fractional = program.integer & (np.abs(relaxation.x - rounded) > INTEGRALITY)
        is_integral = not fractional.any()

        if standing is not None and not (
            is_integral and np.array_equal(standing[program.integer], rounded[program.integer])
        ):
            best = self.solver.solve(program.fixing(program.integer, standing), self.effort())
        if is_integral and not self.is_proven(best.objective, bound):
            best = relaxation

        if not self.is_proven(best.objective, bound):
            best = self._improve(program, fractional, rounded, best, bound)
        if on_columns is not None and not self.is_proven(best.objective, bound):
            units = on_columns[(on_columns >= 0).all(axis=1)]
            best = _better(best, self._dive(program, relaxation, units, best.objective))
            if not self.is_proven(best.objective, bound):
                centre = np.round(best.x) if best.found else rounded
                free = _in_doubt(program, relaxation.x, centre, units)
                best = self._improve(program, free, centre, best, bound)

        if self.is_proven(best.objective, bound):
            return Solution("optimal", best.x, best.objective, bound)
        effort = replace(self.effort(self.gap), start=_start_for(program, best))
        whole = self.solver.solve(program, effort)
        if whole.status == "infeasible" and not best.found:
            return whole
        best, bound = _better(best, whole), max(bound, whole.bound)
        is_proven = whole.status == "optimal" or self.is_proven(best.objective, bound)
        return Solution("optimal" if is_proven else "stopped", best.x, best.objective, bound)

    def _improve(
        self, program: Program, free: Flags, centre: Floats, best: Solution, bound: float
    ) -> Solution:
        """Search the `free` columns, with the other integers held at `centre`."""
        near = program.fixing(program.integer & ~free, centre)
        good_enough = bound / (1 - self.gap) if bound > 0 else bound / (1 + self.gap)
        effort = self.effort(max(self.gap / 2, _NEIGHBOURHOOD_GAP), good_enough)
        effort = replace(effort, nodes=_NEIGHBOURHOOD_NODES, start=_start_for(near, best))
        return _better(best, self.solver.solve(near, effort))

    def _dive(self, program: Program, current: Solution, units: Ints, to_beat: float) -> Solution:
        """Round one unit at a time, the costliest first, and let the LP replace what it gave."""
        if self._warm is None:
            return Solution("stopped")
        held = program.relaxed()
        while current.objective < to_beat:
            on = current.x[units]
            doubt = np.abs(on - np.round(on))
            doubt[doubt <= INTEGRALITY] = 0
            if not doubt.any():
                decided = _marking(units, program)
                return self.solver.solve(
                    program.fixing(decided, np.round(current.x)), self.effort()
                )
            unit = np.argmax((doubt * np.maximum(program.cost[units], 1)).sum(axis=1))
            columns = units[unit][doubt[unit] > 0]
            x, before, parent = current.x, current.objective, held
            current, tried = Solution("stopped"), set()
            for rounded in (np.round(x), np.ceil(x), np.floor(x)):
                if (key := (rounded[columns] > 0).tobytes()) in tried:
                    continue
                tried.add(key)
                child = parent.fixing(_marking(columns, program), rounded)
                trial = self._warm.solve(child, self.effort())
                if trial.objective < current.objective:
                    current, held = trial, child
                if current.objective - before < _CHEAP_ROUNDING * abs(before):
                    break
        return Solution("stopped")


def _marking(columns: Ints, program: Program) -> Flags:
    marked = np.zeros_like(program.integer)
    marked[columns] = True
    return marked


def _in_doubt(program: Program, relaxed: Floats, centre: Floats, units: Ints) -> Flags:
    """Where a commitment departs from the relaxation, and the periods around its switches."""
    on = centre[units]
    switches = np.pad(np.diff(on, axis=1) != 0, ((0, 0), (1, 1)))
    near_switch = switches[:, :-1] | switches[:, 1:]
    return (np.abs(relaxed - centre) > INTEGRALITY) | _marking(units[near_switch], program)


def _start_for(program: Program, known: Solution) -> Floats | None:
    if not known.found:
        return None
    outside = np.maximum(program.lower - known.x, known.x - program.upper)
    return known.x if outside.max(initial=0) <= INTEGRALITY else None


def _better(held: Solution, new: Solution) -> Solution:
    return new if new.objective < held.objective - _NOISE else held
