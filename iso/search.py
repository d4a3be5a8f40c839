"""Finds a commitment within the gap, trying the cheap ways first.

Whichever step finds the commitment, the gap is proven by a bound on the whole problem.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.program import Program
from gateclosure.iso.solvers import Effort, Solution, Solver

INTEGRALITY = 1e-6
# Solver noise, in dollars.
_NOISE = 1e-6
# A neighbourhood proves nothing, so it gets little effort. Nodes, unlike seconds, are repeatable.
_NEIGHBOURHOOD_GAP = 3e-4
_NEIGHBOURHOOD_NODES = 100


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

    def commit(
        self,
        program: Program,
        relaxation: Solution,
        standing: Floats | None,
        on_columns: Ints | None = None,
    ) -> Solution:
        """`standing` holds a known commitment, which is kept unless a better one is needed.

        `on_columns`, by unit and period, lets the search look around the relaxation's switches.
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

        good_enough = bound / (1 - self.gap) if bound > 0 else bound / (1 + self.gap)
        for free in _neighbourhoods(fractional, relaxation.x, on_columns):
            if self.is_proven(best.objective, bound):
                break
            near = program.fixing(program.integer & ~free, rounded)
            effort = self.effort(max(self.gap / 2, _NEIGHBOURHOOD_GAP), good_enough)
            effort = replace(effort, nodes=_NEIGHBOURHOOD_NODES, start=_start_for(near, best))
            best = _better(best, self.solver.solve(near, effort))

        if self.is_proven(best.objective, bound):
            return Solution("optimal", best.x, best.objective, bound)
        effort = replace(self.effort(self.gap), start=_start_for(program, best))
        whole = self.solver.solve(program, effort)
        if whole.status == "infeasible" and not best.found:
            return whole
        best, bound = _better(best, whole), max(bound, whole.bound)
        is_proven = whole.status == "optimal" or self.is_proven(best.objective, bound)
        return Solution("optimal" if is_proven else "stopped", best.x, best.objective, bound)


def _neighbourhoods(fractional: Flags, x: Floats, on_columns: Ints | None) -> Iterator[Flags]:
    """What is left free: the fractional values, then their whole units and all switching times."""
    yield fractional
    if on_columns is None:
        return
    columns = on_columns[(on_columns >= 0).all(axis=1)]
    on = x[columns]
    switches = np.abs(np.diff(on, axis=1, prepend=on[:, :1])) > INTEGRALITY
    padded = np.pad(switches, ((0, 0), (1, 2)))
    near_switch = sliding_window_view(padded, 4, axis=1).any(axis=2)
    wider = fractional.copy()
    wider[columns] = near_switch | fractional[columns].any(axis=1, keepdims=True)
    yield wider


def _start_for(program: Program, known: Solution) -> Floats | None:
    if not known.found:
        return None
    outside = np.maximum(program.lower - known.x, known.x - program.upper)
    return known.x if outside.max(initial=0) <= INTEGRALITY else None


def _better(held: Solution, new: Solution) -> Solution:
    return new if new.objective < held.objective - _NOISE else held
