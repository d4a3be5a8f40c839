"""Commits slow units once for several scenarios, at the least expected cost.

This is two-stage stochastic unit commitment. Each scenario is the stage's own program with other
series, so no constraint is written here.

The mean cost of the scenarios is minimised with slow units' commitment and virtual positions in
common. The stage is then cleared on its own series with the slow units held. Each of the two solves
proves the gap and has the time limit. Every scenario has the reserve requirement of the stage's own
series, and must meet every hard constraint. A gate without new forecasts is still cleared again if
it, or the stage before it, has scenarios. Pricing rules and lost opportunity see the hedge as a
choice of the ISO, and not as an order that binds.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.clearing.ties import order_identical_units
from gateclosure.iso.formulation.builder import membership
from gateclosure.iso.formulation.program import Compiled, MonitoredLines, Program, compile_for
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.pricing.pricing_run import both_ways
from gateclosure.iso.solver.backends import ClearingError, InfeasibleError, Solution
from gateclosure.iso.solver.search import Search


class Stacked(Compiled):
    """One program for all scenarios, in which what is decided now has a single set of columns.

    It lists rows and columns as if each scenario's periods followed the last one's, so that the
    search branches and cuts as it does in any stage.
    """

    def __init__(self, one: Compiled, programs: Sequence[Program], slow: Ints) -> None:
        self._one, count, first = one, len(programs), programs[0]
        self.structure, self.monitored_lines = one.structure, one.monitored_lines
        self.periods, self.is_one_way = count * one.periods, np.tile(one.is_one_way, count)
        # A virtual position is taken now. If it could differ, it would stand in for lost wind.
        is_own = ~one.mask("virtual_sold")
        for name in ("on", "start", "stop"):
            is_own[one.columns(name)[slow]] = False
        limits = np.array([each.row_upper for each in programs])
        is_own_row = (abs(first.matrix) @ is_own > 0) | (limits != limits[0]).any(axis=0)
        # By scenario: where each of its columns, and each of its rows, lies in the whole.
        self.places, self._row_places = (_places(own, count) for own in (is_own, is_own_row))
        self.size = int(self.places.max()) + 1
        self.two_ways = [np.hstack([*self.places[:, columns]]) for columns in one.two_ways]
        columns = np.unique(self.places, return_index=True)[1]
        rows = np.unique(self._row_places, return_index=True)[1]

        def joined(name: str) -> Any:
            return np.concatenate([getattr(each, name) for each in programs])

        merged = membership(self.places.ravel(), self.size)
        blocks = sparse.block_diag([each.matrix for each in programs], format="csr")
        self.whole = Program(
            matrix=sparse.csr_array(blocks[rows] @ merged.T).sorted_indices(),
            cost=merged @ joined("cost") / count,
            constant=sum(each.constant for each in programs) / count,
            **{name: joined(name)[columns] for name in ("lower", "upper", "integer")},
            **{name: joined(name)[rows] for name in ("row_lower", "row_upper")},
        )

    def rows(self, name: str) -> Ints:
        return np.hstack([*self._row_places[:, self._one.rows(name)]])

    def columns(self, name: str) -> Ints:
        columns = self._one.columns(name)
        return np.hstack([*np.where(columns >= 0, self.places[:, columns], -1)])


def _places(is_own: Flags, count: int) -> Ints:
    """The first scenario keeps its numbers. The others share them, or come after if `is_own`."""
    places = np.tile(np.arange(len(is_own)), (count, 1))
    added = np.arange((count - 1) * is_own.sum())
    places[1:, is_own] = len(is_own) + added.reshape(count - 1, -1)
    return places


def hedged(
    problem: StageProblem,
    search: Search,
    lines: MonitoredLines,
    judged: Callable[[Compiled, StageProblem, Program], Program],
) -> tuple[StageProblem, Solution]:
    """The problem with its slow units held as the scenarios need them, and the expected cost."""
    scenarios, limits = problem.scenarios, problem.limits
    assert scenarios is not None
    outcomes, slow, one_way = scenarios.problems(problem), scenarios.slow[:, None], False
    while True:
        one = compile_for(problem, lines.monitored)
        programs = [judged(one, each, one.program(each)) for each in outcomes]
        stack = Stacked(one, programs, np.flatnonzero(slow))
        program = stack.whole
        if one_way:
            program = replace(program, integer=program.integer | stack.directions())

        def fills_a_line(x: Floats, one: Compiled = one, stack: Stacked = stack) -> bool:
            pairs = zip(outcomes, x[stack.places], strict=True)
            return sum(lines.monitor(each, one.schedule(own, each)) for each, own in pairs) > 0

        relaxation = _found(search.relax(program))
        if fills_a_line(relaxation.x):
            continue
        previous = None
        if limits.previous_on is not None:
            # As in any stage, the previous commitment stands if it is within the gap.
            on = np.tile(limits.previous_on, len(outcomes))
            is_held = stack.vector(on=slow) > 0
            kept = program.fixing(is_held, stack.vector(on=on))
            if (start := search.relax(kept)).found:
                start = search.commit(kept, start, None, stack)
                previous = start.x if start.found else None
        found = _found(search.commit(program, relaxation, previous, stack))
        if found.status == "optimal" and not one_way and both_ways(stack, found.x).any():
            # Waste is free at a zero price. It matters only if the net directions cost more.
            x = np.round(stack.with_net_directions(found.x))
            net = search.relax(program.fixing(program.integer | stack.directions(), x))
            if one_way := not search.goal.is_met(net.objective, found.bound):
                continue
            found = replace(found, x=net.x, objective=net.objective)
        if not fills_a_line(found.x):
            break
    x = order_identical_units(one, problem, found.x[stack.places[0]])
    on = one.value("on", x, problem) > 0.5
    held = replace(
        limits,
        must_be_on=np.where(slow, on, limits.must_be_on),
        may_be_on=np.where(slow, on, limits.may_be_on),
        previous_on=None if limits.previous_on is None else np.where(slow, on, limits.previous_on),
    )
    return replace(problem, limits=held, scenarios=None), found


def _found(solution: Solution) -> Solution:
    if solution.status == "infeasible":
        raise InfeasibleError(
            "infeasible: no one commitment of the slow units serves every scenario; give lost "
            "load, surplus, overloads and reserve shortage finite prices, or set scenarios to 1"
        )
    if not solution.found:
        raise ClearingError("the time limit passed with no commitment for the scenarios")
    return solution
