"""Our own branch and cut, which solves every node on one LP from its parent's basis.

A commitment has few units in doubt, and a few dozen LPs usually settle them. So the first tree
frees only the quarter of the statuses that cost least to change, which makes its LP several times
smaller. If a commitment outside it could still matter, a second tree frees all that could. Now and
then a small tree looks for a better commitment between a node and the best one so far.
"""

import heapq
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf
from typing import Any

import highspy
import numpy as np

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.solver.backends import INTEGRALITY, Solution
from gateclosure.iso.solver.branching import (
    Pseudocosts,
    choices,
    is_fractional,
    regrets_usd,
    rounding_cuts,
)
from gateclosure.iso.solver.highs import (
    NEAR_OPTIMUM,
    load_highs,
    run_highs,
    set_options,
    start_from,
)

_Status = highspy.HighsModelStatus
# Costs that differ by less than this are equal.
NOISE_USD = 1e-6
# A search aims a little inside the gap, so that rounding cannot put its result outside.
_AIM = 0.999
_CUT_ROUNDS = 10
# The search goes on down from a node whose bound is within this share of the lowest.
_PLUNGE_SHARE = 5e-4
# A rise of the bound counts as no less and no more than these shares of it. A wide gap lifts the
# second. Otherwise one side's rise, far beyond what prunes it, would outweigh the other side's.
_LEAST_RISE, _MOST_RISE = 1e-5, 2e-3
# A node may try one more column for so many that are fractional, and hopes for this many times the
# estimate from one that is untried. With so many in doubt it is also too soon to go on down.
_COLUMNS_PER_TRY, _HOPE = 40, 3
# The first tree frees this share of the open statuses, and at least so many.
_FIRST_SHARE, _FIRST_COUNT = 0.25, 80
# It tries to improve its solution after so much work, about a second's, and then ever less often.
# Work is simplex pivots times columns, which unlike seconds is the same in every run.
_IMPROVE_AFTER_WORK, _IMPROVE_SLOWDOWN = 6e7, 1.3
_DIVE_BRANCHINGS = 150
# By the number of branchings: it gives up if more than this share is still left to prove, of what
# was left at the check before.
_CHECKS = {125: 1.0, 250: 0.8, 500: 0.7, 1_000: 0.5, 2_000: 0.0}


@dataclass(frozen=True)
class Goal:
    """The gap that a search must prove, and the time that it has."""

    gap: float
    # By `time.monotonic`.
    deadline: float
    seed: int

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def is_met(self, objective: float, bound: float) -> bool:
        return objective < inf and objective - bound <= self.gap * abs(objective) + NOISE_USD

    def enough_bound(self, objective: float) -> float:
        """A bound that would prove this objective."""
        if objective == inf:
            return inf
        return objective - _AIM * (self.gap * abs(objective) + NOISE_USD)

    def enough_objective(self, bound: float) -> float:
        """An objective that this bound would prove."""
        return bound / (1 - _AIM * self.gap if bound > 0 else 1 + _AIM * self.gap)


class _StoppedError(Exception):
    """An LP ran out of time or pivots, or ended in a way that proves nothing."""


@dataclass(order=True)
class _Node:
    """A solved LP. Its arrays are by integer column."""

    bound: float
    # A solution, or an LP too costly to hold one that matters, has nothing but its bound.
    lower: Any = field(compare=False, default=None)
    upper: Any = field(compare=False, default=None)
    values: Any = field(compare=False, default=None)
    basis: Any = field(compare=False, default=None)


def _extra_tries(node: _Node) -> int:
    return int(is_fractional(node.values).sum()) // _COLUMNS_PER_TRY


class BranchAndCut:
    """The search of one program, whose trees share its best solution, bound and pseudocosts."""

    def __init__(
        self, compiled: Compiled, program: Program, goal: Goal, relaxed: Solution, best: Solution
    ) -> None:
        """The commitment `best` gives way only to a solution that puts it outside the gap."""
        self.compiled, self.program, self.goal, self.relaxed = compiled, program, goal, relaxed
        self.best, self.bound, self.pseudocosts = best, relaxed.bound, Pseudocosts(compiled)
        self.ceiling = self.cutoff

    @property
    def cutoff(self) -> float:
        """The bound that would prove the best solution."""
        return self.goal.enough_bound(self.best.objective)

    def solve(self) -> Solution:
        """The best solution and a bound. They are within the gap unless the search gave up."""
        program, relaxed = self.program, self.relaxed
        is_open = program.integer & (program.lower < program.upper)
        # By column, a bound on every solution that changes it.
        least_usd = min(relaxed.objective, relaxed.bound)
        floors = least_usd + regrets_usd(self.compiled, program, relaxed)
        first = max(int(_FIRST_SHARE * is_open.sum()), _FIRST_COUNT)
        with suppress(_StoppedError):
            for reach_usd in (np.sort(floors[is_open])[:first].max() + NOISE_USD, inf):
                held = is_open & (floors >= min(reach_usd, self.cutoff))
                outside_usd = float(floors[held].min(initial=inf))
                _Tree(self, held, relaxed.x.round()).prove(outside_usd)
                if max(self.bound, outside_usd) >= self.cutoff:
                    break
        return replace(self.best, status="stopped", bound=min(self.bound, self.best.objective))


class _Tree:
    """Branch and cut on one LP, in which the `held` columns are fixed at `x`."""

    def __init__(self, whole: BranchAndCut, held: Flags, x: Floats) -> None:
        self._whole, self._goal = whole, whole.goal
        self._choices = choices(whole.compiled, whole.program.fixing(held, x))
        program = self._choices.program
        self._columns = np.flatnonzero(program.integer).astype(np.int32)
        self._highs = load_highs(program.relaxed(), whole.goal.seed, presolve="off")
        start_from(self._highs, program, self._choices.reduced(whole.relaxed))
        self._work, self._is_proof = 0, False
        # The node whose basis HiGHS holds.
        self._loaded: _Node | None = None

    def prove(self, outside_usd: float) -> None:
        """Raise the whole search's bound. No solution outside this tree costs less than given."""
        whole, left_usd, improved_at, self._is_proof = self._whole, inf, 0, True
        # With `node`, these cover the tree's commitments, so the lowest of them bounds it.
        leaves: list[_Node] = []
        node, self._work = self._root(), 0
        for branchings in count():
            bound = min(leaf.bound for leaf in (node, *leaves[:1]))
            whole.bound = max(whole.bound, min(bound, outside_usd))
            is_too_small = improved_at and outside_usd < whole.cutoff
            if max(bound, whole.bound) >= whole.cutoff or is_too_small:
                return
            if branchings in _CHECKS:
                allowed_usd, left_usd = _CHECKS[branchings] * left_usd, whole.cutoff - bound
                if not left_usd <= allowed_usd:
                    return
            # Going on down finds solutions, and taking the lowest node raises the bound.
            reach_usd = min(_PLUNGE_SHARE * abs(bound), (whole.cutoff - bound) / 3)
            if node.values is None or node.bound > bound + reach_usd or _extra_tries(node):
                node = heapq.heappushpop(leaves, node)
            if self._work > _IMPROVE_AFTER_WORK + _IMPROVE_SLOWDOWN * improved_at:
                x = self._choices.commitment(node.values)
                centre = np.round(whole.best.x if whole.best.found else x)
                agreed = whole.program.integer & (np.abs(x - centre) <= INTEGRALITY)
                _Tree(whole, agreed, centre).dive()
                improved_at = self._work
            else:
                node, sibling = self._branch(node, 1 + _extra_tries(node))
                heapq.heappush(leaves, sibling)

    def dive(self) -> None:
        """Look for a better solution, depth first, and prove nothing."""
        leaves: list[_Node] = []
        node = self._root()
        for _ in range(_DIVE_BRANCHINGS):
            bound = min(leaf.bound for leaf in (node, *leaves[:1]))
            if bound >= self._to_beat or self._whole.bound >= self._whole.cutoff:
                return
            if node.values is None or node.bound > (bound + self._to_beat) / 2:
                node = heapq.heappushpop(leaves, node)
            node, sibling = self._branch(node, 1)
            heapq.heappush(leaves, sibling)

    @property
    def _to_beat(self) -> float:
        """An LP that costs this much is of no use. A dive seeks a tenth of the gap at least."""
        whole = self._whole
        if self._is_proof:
            return whole.cutoff
        return min(whole.ceiling, (whole.cutoff + 9 * whole.best.objective) / 10)

    def _root(self) -> _Node:
        program, needs, bound = self._choices.program, self._choices.needs, self._run()
        set_options(self._highs, **NEAR_OPTIMUM)
        for _ in range(_CUT_ROUNDS):
            if bound >= self._to_beat:
                break
            cuts, limits = rounding_cuts(needs, self._x()[: len(needs.cost)])
            if not len(limits):
                break
            entries = (cuts.nnz, cuts.indptr[:-1], cuts.indices, cuts.data)
            self._highs.addRows(len(limits), np.full(len(limits), -np.inf), limits, *entries)
            before, bound = bound, self._run()
            if bound - before < self._goal.gap * abs(before) / 10:
                break
        return self._read(bound, program.lower[self._columns], program.upper[self._columns])

    def _branch(self, node: _Node, tries: int) -> list[_Node]:
        """The children of the best of so many columns, the lower first."""
        columns = np.flatnonzero(is_fractional(node.values))
        steps = np.array([node.values[columns] % 1, -node.values[columns] % 1])
        series, is_new = self._choices.series[columns], np.ones(len(columns), dtype=bool)
        counted_usd = np.array([_LEAST_RISE, max(_MOST_RISE, 2 * self._goal.gap)]) * abs(node.bound)
        best: list[_Node] = []
        best_score = -1.0
        for _ in range(tries):
            usd_per_step, is_untried = self._whole.pseudocosts.usd_per_step(self._choices, columns)
            rises_usd = np.clip(usd_per_step * steps, *counted_usd)
            hopes = np.where(is_untried & bool(best), _HOPE, 1) * rises_usd.prod(axis=0)
            pick = np.where(is_new, hopes, -1).argmax()
            if hopes[pick] <= best_score or not is_new[pick]:
                break
            # The likelier child goes last, so that its basis is in place to go on from.
            sides = np.argsort(-rises_usd[:, pick], kind="stable")
            children = [self._child(node, columns[pick], side) for side in sides]
            rises_usd = np.clip([child.bound - node.bound for child in children], *counted_usd)
            for side, usd in zip(sides, rises_usd / steps[sides, pick], strict=True):
                self._whole.pseudocosts.record(self._choices, columns[pick], side, usd)
            if min(children).bound >= self._to_beat:
                return children
            if rises_usd.prod() > best_score:
                best, best_score = sorted(children), rises_usd.prod()
            # The same value in another period of the series is much the same branching.
            is_new &= (series != series[pick]) | (np.abs(steps[0] - steps[0, pick]) > INTEGRALITY)
        return best

    def _child(self, node: _Node, column: int, side: int) -> _Node:
        lower, upper = node.lower.copy(), node.upper.copy()
        (upper, lower)[side][column] = np.floor(node.values[column]) + side
        if node is not self._loaded:
            self._highs.setBasis(node.basis)
        self._highs.changeColsBounds(len(lower), self._columns, lower, upper)
        return self._read(self._run(), lower, upper)

    def _run(self) -> float:
        """A bound on the LP that HiGHS holds: its optimum, if that is low enough to matter."""
        highs, self._loaded = self._highs, None
        # HiGHS does not look at the clock in a solve of a few pivots.
        if self._goal.seconds_left <= 0:
            raise _StoppedError
        set_options(highs, objective_bound=float(self._to_beat))
        run_highs(highs, self._goal.seconds_left)
        self._work += highs.getInfoValue("simplex_iteration_count")[1] * highs.getNumCol()
        status = highs.getModelStatus()
        if status == _Status.kOptimal:
            return float(highs.getObjectiveValue())
        if status == _Status.kObjectiveBound:
            return self._to_beat
        if status == _Status.kInfeasible:
            return np.inf
        raise _StoppedError

    def _x(self) -> Floats:
        return np.fromiter(self._highs.getSolution().col_value, float)

    def _read(self, bound: float, lower: Floats, upper: Floats) -> _Node:
        if bound < self._to_beat:
            x = self._x()
            values = np.clip(x[self._columns], lower, upper)
            if is_fractional(values).any():
                self._loaded = _Node(bound, lower, upper, values, self._highs.getBasis())
                return self._loaded
            self._whole.best = Solution("stopped", self._choices.expand(x), bound)
        return _Node(bound)
