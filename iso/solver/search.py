"""Finds a commitment within the gap, trying the cheap ways first.

The steps are to solve the LP, to keep the previous commitment if it is within the gap of that
bound, to branch and cut (tree.py), and, if the tree stalls or reaches 2,000 branchings, to give
HiGHS the whole MILP. Whichever step finds the commitment, a bound on the whole problem proves it.

The tree counts work and not seconds, so its result depends only on the problem, the previous
commitment and the seed. Solvers that are reached through cvxpy skip it. For a problem too large to
branch in, HiGHS searches the core that sifting found instead.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.solver.backends import INTEGRALITY, Effort, Solution, Solver
from gateclosure.iso.solver.tree import NOISE_USD, BranchAndCut, Goal

# A neighbourhood proves nothing, so it gets little effort. Nodes, unlike seconds, are repeatable.
_NEIGHBOURHOOD_GAP = 2e-4
_NEIGHBOURHOOD_NODES = 100
# Too large a problem to branch in, so the search branches in its core.
_HUGE_COLUMNS = 100_000
# A store that goes both ways may be held to one way next. This share of the gap is kept for what
# that costs, so that the same bound proves the result.
_NETTING_SHARE = 0.05
_NOTHING = Solution("stopped")


class Search:
    """The search for one gate's commitment."""

    def __init__(
        self, solver: Solver, gap: float, seconds: float, warm: Solver | None, seed: int
    ) -> None:
        """`warm` is HiGHS with a kept basis. Without it, all branching is left to `solver`."""
        self._solver, self._warm = solver, warm
        self.goal = Goal(gap, time.monotonic() + seconds, seed)

    def relax(self, program: Program) -> Solution:
        """Solve the LP in which units may be partly on."""
        return (self._warm or self._solver).solve(program.relaxed(), self._effort())

    def commit(
        self,
        program: Program,
        relaxation: Solution,
        previous: Floats | None,
        compiled: Compiled,
        core: Flags | None = None,
    ) -> Solution:
        """A commitment within the gap, or the best that was found in time.

        `previous` holds the previous commitment, which is kept unless a better one is needed.
        `core` marks the columns of a large program that are worth searching.
        """
        bound, best, rounded = relaxation.bound, _NOTHING, np.round(relaxation.x)
        is_integral = _agree(relaxation.x, rounded)[program.integer].all()
        if previous is not None and not (
            is_integral and np.array_equal(previous[program.integer], rounded[program.integer])
        ):
            best = self.relax(program.fixing(program.integer, np.round(previous)))
        if not self.goal.is_met(best.objective, bound):
            if is_integral:
                return relaxation
            for found in self._steps(compiled, program, relaxation, best, core):
                best, bound = found, max(bound, found.bound)
                if self.goal.is_met(best.objective, bound) or best.status == "optimal":
                    break
            else:
                return replace(best, status="stopped" if best.found else best.status, bound=bound)
        return Solution("optimal", best.x, best.objective, bound)

    def _steps(
        self,
        compiled: Compiled,
        program: Program,
        relaxation: Solution,
        best: Solution,
        core: Flags | None,
    ) -> Iterator[Solution]:
        """After each step, the best solution so far, with any bound that the step has proven."""
        if self._warm and len(program.cost) < _HUGE_COLUMNS:
            one, other, direction = compiled.two_ways
            both_ways = np.minimum(relaxation.x[one], relaxation.x[other]) > INTEGRALITY
            may_be_netted = (both_ways & compiled.is_one_way & ~program.integer[direction]).any()
            goal = replace(self.goal, gap=self.goal.gap * (1 - _NETTING_SHARE * may_be_netted))
            # With no solution, the verdict on the program is left to the solver.
            if (best := BranchAndCut(compiled, program, goal, relaxation, best).solve()).found:
                yield best
        elif core is not None:
            for found in self._from_core(program, relaxation, core):
                best = _better(best, found)
                yield Solution("stopped", best.x, best.objective)
        effort = replace(self._effort(self.goal.gap), start=best.x if best.found else None)
        whole = self._solver.solve(program, effort)
        if self.goal.is_met(best.objective, whole.bound) or best.objective < whole.objective:
            whole = replace(whole, x=best.x, objective=best.objective)
        yield whole

    def _from_core(self, program: Program, relaxation: Solution, core: Flags) -> Iterator[Solution]:
        """Solutions that leave every other column where the relaxation has it."""
        x = np.where(program.integer, np.round(relaxation.x), relaxation.x)
        part, best = program.restricted(core, x), _NOTHING
        # The second has nothing to agree with, so every status in the core is free.
        for near in (relaxation.x[core], np.full(core.sum(), 0.5)):
            if (found := self._between(part, near, best, relaxation.bound)) is not best:
                best, x = found, x.copy()
                x[core] = found.x
                yield replace(found, x=x)
                # Units outside the core may take up some of what the rounding cost.
                yield self._solver.solve(program.fixing(program.integer, x.round()), self._effort())

    def _between(self, program: Program, x: Floats, best: Solution, bound: float) -> Solution:
        """Search the statuses that are fractional in `x`, or in which it departs from `best`."""
        centre = np.round(best.x if best.found else x)
        effort = replace(
            self._effort(max(self.goal.gap / 4, _NEIGHBOURHOOD_GAP)),
            good_enough=self.goal.enough_objective(bound),
            start=best.x if best.found else None,
            nodes=_NEIGHBOURHOOD_NODES,
        )
        near = program.fixing(program.integer & _agree(x, centre), centre)
        return _better(best, self._solver.solve(near, effort))

    def _effort(self, gap: float = 0.0) -> Effort:
        return Effort(gap, self.goal.seconds_left)


def _agree(x: Floats, other: Floats) -> Flags:
    return np.abs(x - other) <= INTEGRALITY


def _better(held: Solution, new: Solution) -> Solution:
    return new if new.objective < held.objective - NOISE_USD else held
