"""The search's own branch and cut, against enumeration and against HiGHS's."""

from functools import cache
from math import inf

import numpy as np
from brute_force import least_cost_usd
from lumpy_systems import last_program, one_bus, triangle
from pytest import approx, fixture, mark

from gateclosure.iso.solver import highs, tree
from gateclosure.iso.solver.backends import Effort, Solution
from gateclosure.iso.solver.branching import regrets_usd
from gateclosure.iso.solver.highs import Highs
from gateclosure.iso.solver.search import Search
from gateclosure.iso.solver.tree import Goal

NOTHING = Solution("stopped")


@fixture(autouse=True)
def a_first_tree_of_few_statuses(monkeypatch):
    """These systems are so small that one tree would hold all of them."""
    monkeypatch.setattr(tree, "_FIRST_COUNT", 1)


def alone(compiled, program, gap, deadline=inf, relaxation=None):
    """With no help from HiGHS's search."""
    relaxation = relaxation or Highs().solve(program.relaxed())
    goal = Goal(gap, deadline, 0)
    return tree.BranchAndCut(compiled, program, goal, relaxation, NOTHING).solve()


def commit(compiled, program, gap, previous=None):
    search = Search(Highs(), gap, inf, Highs(keep_basis=True), 0)
    return search.commit(program, search.relax(program), previous, compiled)


@cache
def solved_by_highs(seed):
    compiled, program = last_program(triangle(seed, 6, 5))
    return compiled, program, Highs().solve(program, Effort(gap=0))


@mark.parametrize("seed", range(5))
def test_the_tree_finds_the_least_cost_of_all_commitments(seed):
    system = one_bus(seed, 4, 2)
    compiled, program = last_program(system)
    least_usd, found = least_cost_usd(system), alone(compiled, program, 0)
    assert Highs().solve(program.relaxed()).objective < least_usd - 1
    assert (found.objective, found.bound) == approx((least_usd, least_usd), abs=1e-4)


@mark.parametrize("gap", [0, 0.02])
@mark.parametrize("seed", range(5))
def test_the_optimum_lies_between_the_bound_and_a_feasible_solution(seed, gap):
    compiled, program, optimum = solved_by_highs(seed)
    found = alone(compiled, program, gap)
    assert found.bound - 1e-4 <= optimum.objective <= found.objective + 1e-4
    assert found.objective - found.bound <= gap * found.objective + 1e-6
    dispatch = Highs().solve(program.fixing(program.integer, found.x.round()))
    assert dispatch.objective == approx(found.objective) == program.objective(found.x)


@mark.parametrize("seed", range(5))
def test_a_previous_commitment_is_kept_exactly_if_it_is_within_the_gap(seed):
    compiled, program, optimum = solved_by_highs(seed)
    # The best commitment in which one idle unit must run.
    idle = np.arange(len(optimum.x)) == np.flatnonzero(program.integer & (optimum.x < 0.5))[-1]
    previous = Highs().solve(program.fixing(idle, np.ones(len(idle))))
    excess = 1 - optimum.objective / previous.objective
    assert excess > 1e-5
    for gap, is_kept in ((1.01 * excess, True), (0.99 * excess, False)):
        found = commit(compiled, program, gap, previous.x)
        assert found.status == "optimal"
        assert np.allclose(found.x[program.integer], previous.x[program.integer]) == is_kept


@mark.parametrize("seed", range(3))
def test_no_commitment_changes_a_status_for_less_than_its_regret(seed):
    compiled, program = last_program(triangle(seed, 5, 3))
    relaxation = Highs().solve(program.relaxed())
    regrets = regrets_usd(compiled, program, relaxation)
    alone_usd = np.abs(program.cost - relaxation.duals @ program.matrix)
    columns = np.flatnonzero((regrets > 0) & (program.lower < program.upper))
    assert (regrets > alone_usd + 1)[columns].any()
    for column in columns:
        changed = program.fixing(np.arange(len(regrets)) == column, 1 - relaxation.x.round())
        least_usd = Highs().solve(changed, Effort(gap=0)).objective
        assert least_usd >= relaxation.objective + regrets[column] - 1e-4


@mark.parametrize(
    ("setting", "owner", "step"),
    [
        (("_CHECKS", {1: 0.0}), Highs, "solve"),
        (("_IMPROVE_AFTER_WORK", 500), tree._Tree, "dive"),
        (("_COLUMNS_PER_TRY", 2), tree._Tree, "_branch"),
    ],
)
def test_the_steps_for_hard_problems_give_the_same_result(setting, owner, step, monkeypatch):
    programs = [solved_by_highs(seed) for seed in range(3)]
    calls, method = [], getattr(owner, step)
    monkeypatch.setattr(tree, *setting)
    monkeypatch.setattr(owner, step, lambda *args: calls.append(args) or method(*args))
    for compiled, program, optimum in programs:
        found = commit(compiled, program, 0)
        assert found.status == "optimal"
        assert (found.objective, found.bound) == approx((optimum.objective,) * 2)
    was_used = {
        "solve": lambda args: args[1].integer.any(),
        "dive": bool,
        "_branch": lambda args: args[2] > 1,
    }
    assert any(map(was_used[step], calls))


def test_a_tree_with_no_time_claims_no_more_than_the_relaxation():
    compiled, program, _ = solved_by_highs(0)
    relaxation = Highs().solve(program.relaxed())
    found = alone(compiled, program, 0, deadline=0, relaxation=relaxation)
    assert (found.found, found.bound) == (False, relaxation.bound)


def test_a_tree_whose_lp_is_stuck_leaves_the_search_to_the_solver(monkeypatch):
    compiled, program, optimum = solved_by_highs(0)
    search = Search(Highs(), 0, inf, Highs(keep_basis=True), 0)
    relaxation = search.relax(program)
    monkeypatch.setattr(highs, "_STUCK_PIVOTS_FACTOR", 0)
    stuck = alone(compiled, program, 0, relaxation=relaxation)
    assert (stuck.found, stuck.bound) == (False, relaxation.bound)
    assert search.commit(program, relaxation, None, compiled).objective == approx(optimum.objective)
