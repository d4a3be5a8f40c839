"""What each solver's options, limits and statuses come to."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import highspy
import numpy as np
from builders import case, unit
from pytest import approx, fixture, mark, param, raises
from random_systems import random_case
from scipy import sparse

import gateclosure as gc
from gateclosure.iso.formulation.program import Program
from gateclosure.iso.solver import highs
from gateclosure.iso.solver.backends import Cvxpy, Effort
from gateclosure.iso.solver.highs import Highs

SOLVERS = [
    param(name, marks=mark.skipif(name not in cp.installed_solvers(), reason=f"needs {name}"))
    for name in ("HIGHS", "SCIPY", "SCIP")
]


def covering(size, rows=3):
    """The cheapest items whose weights reach half of each row's total."""
    rng = np.random.default_rng(0)
    weights = rng.integers(20, 100, (rows, size)).astype(float)
    return Program(
        matrix=sparse.csr_array(-weights),
        cost=weights.mean(axis=0) + rng.random(size),
        constant=0.0,
        lower=np.zeros(size),
        upper=np.ones(size),
        row_lower=np.full(rows, -np.inf),
        row_upper=-weights.sum(axis=1) / 2,
        integer=np.ones(size, dtype=bool),
    )


@mark.parametrize("solver", SOLVERS)
def test_a_solution_within_the_gap_is_kept_and_bounded(solver):
    program = covering(12)
    every = np.array(list(product((0, 1), repeat=12)))
    least = (every @ program.cost)[
        (every @ program.matrix.T <= program.row_upper).all(axis=1)
    ].min()
    found = Cvxpy(solver).solve(program, Effort(gap=0.2))
    assert found.status == "optimal"
    assert 0.8 * found.objective - 1e-6 <= found.bound <= least <= found.objective + 1e-6


@mark.parametrize("solver", SOLVERS)
def test_no_time_is_a_limit_and_no_error(solver):
    program = covering(200, 20)
    found = Cvxpy(solver).solve(program, Effort(seconds=0))
    assert found.status == "stopped"
    assert not found.found or (program.matrix @ found.x <= program.row_upper).all()


@mark.parametrize(
    ("solver", "limit"),
    [
        ("HIGHS", {"mip_max_nodes": 1}),
        param("SCIP", {"scip_params": {"limits/nodes": 1}}, marks=SOLVERS[2].marks),
    ],
)
def test_the_best_solution_at_a_limit_is_kept_and_not_called_optimal(solver, limit, monkeypatch):
    # Nodes stand in for seconds, being repeatable.
    monkeypatch.setattr(Cvxpy, "_settings", lambda *_: limit)
    program = covering(40, 8)
    found = Cvxpy(solver).solve(program)
    assert (found.status, found.found, found.bound) == ("stopped", True, -np.inf)
    assert (program.matrix @ found.x <= program.row_upper + 1e-6).all()
    assert found.objective == approx(program.cost @ found.x)


@mark.parametrize("solver", SOLVERS)
def test_an_unbounded_program_is_no_time_limit(solver):
    program = replace(covering(4), cost=-np.ones(4), upper=np.full(4, np.inf)).relaxed()
    with raises(gc.ClearingError, match="unbounded"):
        Cvxpy(solver).solve(program)


@mark.parametrize("solver", SOLVERS[1:])
@mark.parametrize("seed", range(4))
def test_other_solvers_give_the_same_costs_and_prices(solver, seed):
    system = random_case(np.random.default_rng(seed), 6, 60)
    own, other = (
        gc.simulate(system, "day-ahead-only", solver=gc.SolverOptions(gap=0, cvxpy_solver=name))
        for name in (None, solver)
    )
    assert other.stages.objective_usd.tolist() == approx(own.stages.objective_usd.tolist())
    assert other.prices.usd_per_mwh.tolist() == approx(own.prices.usd_per_mwh.tolist(), abs=1e-4)


def test_an_option_that_highs_refuses_is_an_error():
    with raises(gc.ClearingError, match="refused the option presolve = 'of'"):
        Highs(presolve="of").solve(covering(4))


def test_an_lp_that_runs_out_of_pivots_is_an_error(monkeypatch):
    monkeypatch.setattr(highs, "_STUCK_PIVOTS_FACTOR", 0)
    with raises(gc.ClearingError, match="Iteration limit"):
        Highs(keep_basis=True).solve(covering(40, 8).relaxed())


def test_the_limit_on_pivots_is_for_each_solve_of_a_kept_lp(monkeypatch):
    monkeypatch.setattr(highs, "_STUCK_PIVOTS_FACTOR", 1)
    # The second try would hide a count that ran on from one solve to the next.
    monkeypatch.setattr(highspy.Highs, "clearSolver", None)
    rng, solver, program = np.random.default_rng(0), Highs(keep_basis=True), covering(40).relaxed()
    for _ in range(60):
        assert solver.solve(replace(program, cost=rng.random(40))).status == "optimal"


@fixture
def faulty_presolve(monkeypatch):
    """HiGHS calls every model infeasible that it last solved with presolve."""
    run, status = highspy.Highs.run, highspy.Highs.getModelStatus

    def recording(self):
        self.presolved = self.getOptionValue("presolve")[1] != "off"
        return run(self)

    def verdict(self):
        is_wrong = self.presolved and status(self) == highspy.HighsModelStatus.kOptimal
        return highspy.HighsModelStatus.kInfeasible if is_wrong else status(self)

    monkeypatch.setattr(highspy.Highs, "run", recording)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", verdict)


@mark.parametrize("solver", [None, "HIGHS"])
def test_presolve_is_not_believed_when_it_says_infeasible(faulty_presolve, solver):
    options = gc.SolverOptions(cvxpy_solver=solver)
    system = case([unit("A", 20, min_mw=60, start_usd=1), unit("B", 50)], [50])
    assert gc.clear(system, solver=options).cost_usd == approx(50 * 50)
    # A real shortfall is still found, by a softened MILP that presolve misjudges too.
    hard = replace(case([unit("A", 20, min_mw=10)], [130]), lost_load_usd_per_mwh=np.inf)
    with raises(gc.InputError, match="short by 30 MW"):
        gc.clear(hard, solver=options)


@mark.parametrize("solver", SOLVERS)
@mark.parametrize("integer", [True, False])
def test_an_infeasible_program_stays_infeasible(solver, integer):
    program = replace(covering(4), upper=np.zeros(4), integer=np.full(4, integer))
    assert Cvxpy(solver).solve(program).status == "infeasible"


@mark.parametrize(("is_mip", "limits_s"), [(True, [10, 6]), (False, [10, 10])])
def test_a_second_try_shares_the_time_limit(faulty_presolve, monkeypatch, is_mip, limits_s):
    # Each solve seems to take 4 s. HiGHS restarts its clock for a MILP, and not for an LP.
    seen_s, run = [], highspy.Highs.run

    def recording(self):
        # A solve that is refused for its thread count takes no time.
        if run(self) == highspy.HighsStatus.kOk:
            seen_s.append(self.getOptionValue("time_limit")[1])

    monkeypatch.setattr(highspy.Highs, "getRunTime", lambda _: 4.0 * len(seen_s))
    monkeypatch.setattr(highspy.Highs, "run", recording)
    Highs().solve(covering(4) if is_mip else covering(4).relaxed(), Effort(seconds=10))
    assert seen_s == limits_s


def test_numpy_numbers_reach_highs():
    options = gc.SolverOptions(gap=np.float32(0.001), time_limit_s=np.float32(600))
    # The cheap unit cannot run below 60 MW, which the relaxation does not see.
    system = case([unit("A", 20, min_mw=60, start_usd=1), unit("B", 50)], [50])
    assert gc.clear(system, solver=options).cost_usd == approx(50 * 50)
