"""What every solver shares, and the solvers that cvxpy reaches. HiGHS itself is in highs.py."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal, Protocol

import cvxpy as cp
import numpy as np

from gateclosure.cases.fields import is_number
from gateclosure.cases.profile import Floats
from gateclosure.common.errors import GateclosureError, InputError, unknown_name
from gateclosure.iso.formulation.program import Program

INTEGRALITY = 1e-6
# What each solver calls its relative gap and its time limit, and the argument they go under.
CVXPY_SOLVERS = {
    "HIGHS": ("mip_rel_gap", "time_limit", None),
    "GUROBI": ("MIPGap", "TimeLimit", None),
    "SCIPY": ("mip_rel_gap", "time_limit", "scipy_options"),
    "SCIP": ("limits/gap", "limits/time", "scip_params"),
    "CPLEX": ("mip.tolerances.mipgap", "timelimit", "cplex_params"),
}


class ClearingError(GateclosureError):
    """A stage that produced no schedule."""


class InfeasibleError(ClearingError, InputError):
    """A stage whose hard constraints the case makes impossible."""


@contextmanager
def errors_prefixed(prefix: str) -> Iterator[None]:
    """Put `prefix` before the message of any `ClearingError`, to say where it arose."""
    try:
        yield
    except ClearingError as error:
        raise type(error)(f"{prefix}{error}") from None


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """How each gate's commitment is searched for.

    Args:
        gap: The relative MIP gap to prove, at least 0 and below 1. Default: the design's gap.
        time_limit_s: Seconds for each gate's search. At the limit the best commitment is used, with
            a warning, so results then depend on the machine. No limit by default.
        seed: The solver's random seed. It can change a commitment within the gap. Default 0.
        cvxpy_solver: "HIGHS", "SCIPY", "SCIP", or the untested "GUROBI" or "CPLEX", to solve
            through cvxpy. By default HiGHS is fed directly.
    """

    gap: float | None = None
    time_limit_s: float = inf
    seed: int = 0
    cvxpy_solver: str | None = None

    def __post_init__(self) -> None:
        if self.gap is not None and not (is_number(self.gap) and 0 <= self.gap < 1):
            raise InputError(f"the gap must be at least 0 and below 1, not {self.gap!r}")
        if not (is_number(self.time_limit_s) and self.time_limit_s > 0):
            raise InputError(f"the time limit must be above zero, not {self.time_limit_s!r}")
        if not (isinstance(self.seed, int) and 0 <= self.seed < 2**31):
            raise InputError(f"the solver's seed must be a whole number from 0, not {self.seed!r}")
        if self.cvxpy_solver is None:
            return
        usable = [name for name in CVXPY_SOLVERS if name in cp.installed_solvers()]
        if self.cvxpy_solver not in usable:
            raise InputError(unknown_name("installed MILP solver", self.cvxpy_solver, usable))


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve found: the columns' values, their cost, and a proven bound on the optimum."""

    # "stopped" is a limit or a target reached; `x` is empty if no solution was found by then.
    status: Literal["optimal", "stopped", "infeasible"]
    x: Floats = field(default_factory=lambda: np.zeros(0))
    objective: float = inf
    bound: float = -inf
    # The objective's change per unit of each row's bound. Only an LP has them.
    duals: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def found(self) -> bool:
        return self.objective < inf


@dataclass(frozen=True, eq=False)
class Effort:
    """When a solve may stop, and where it may start."""

    gap: float = 0.0
    seconds: float = inf
    # A solution that costs no more than this ends the solve.
    good_enough: float = -inf
    start: Floats | None = None
    nodes: int = 2**31 - 1


class Solver(Protocol):
    """Anything that can solve a `Program`."""

    def solve(self, program: Program, effort: Effort | None = None) -> Solution: ...


_INFEASIBLE = (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED)
# Both of these are HiGHS, whose presolve has been known to call a feasible model infeasible.
_WITHOUT_PRESOLVE: dict[str, dict[str, object]] = {
    "HIGHS": {"presolve": "off"},
    "SCIPY": {"presolve": False},
}


class Cvxpy:
    """A cvxpy solver as a `Solver`. It builds a new cvxpy problem for every solve."""

    def __init__(self, solver: str) -> None:
        self._solver = solver

    def solve(self, program: Program, effort: Effort | None = None) -> Solution:
        effort = effort or Effort()
        is_mip = bool(program.integer.any())
        integer: Any = (np.flatnonzero(program.integer),) if is_mip else False
        x = cp.Variable(len(program.cost), integer=integer, bounds=[program.lower, program.upper])
        # A variable fixed at one carries the constant, so that the solver's gap includes it.
        one = cp.Variable(bounds=[1, 1])
        equal = program.row_lower == program.row_upper
        below = ~equal & np.isfinite(program.row_upper)
        rows: list[tuple[Any, Any]] = [
            (equal, program.matrix[equal] @ x == program.row_upper[equal]),
            (below, program.matrix[below] @ x <= program.row_upper[below]),
        ]
        rows = [(mask, constraint) for mask, constraint in rows if mask.any()]
        problem = cp.Problem(
            cp.Minimize(program.cost @ x + program.constant * one), [row for _, row in rows]
        )
        deadline = time.monotonic() + effort.seconds
        status = self._run(problem, effort.gap, deadline)
        if status in _INFEASIBLE and self._solver in _WITHOUT_PRESOLVE:
            status = self._run(problem, effort.gap, deadline, **_WITHOUT_PRESOLVE[self._solver])
        if status in _INFEASIBLE:
            return Solution("infeasible")
        values = np.asarray(x.value, dtype=float)
        if status != cp.OPTIMAL:
            # At a limit cvxpy may report zeros as a solution, and gives no bound to judge one by.
            if is_mip and x.value is not None and _is_feasible(program, values):
                return Solution("stopped", values, program.objective(values))
            return Solution("stopped")
        objective = float(problem.value)
        if is_mip:
            return Solution("optimal", values, objective, objective - effort.gap * abs(objective))
        duals = np.zeros(len(equal))
        for mask, constraint in rows:
            duals[mask] = -constraint.dual_value
        return Solution("optimal", values, objective, objective, duals)

    def _run(self, problem: cp.Problem, gap: float, deadline: float, **options: object) -> str:
        settings = self._settings(gap, deadline - time.monotonic(), options)
        try:
            with warnings.catch_warnings():
                # The caller tells a limit from a fault, and warns in its own words.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=self._solver, warm_start=False, **settings)
        except cp.SolverError as error:
            # For SCIP, SciPy and CPLEX, a time limit with no solution is an error to cvxpy.
            if time.monotonic() >= deadline:
                return cp.USER_LIMIT
            raise ClearingError(f"{self._solver} failed: {error}") from None
        if problem.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            raise ClearingError(f"{self._solver} ended with {problem.status!r}")
        # cvxpy calls SCIP's solution inaccurate whether it met the gap or ran out of time.
        details: Any = problem.solver_stats.extra_stats
        if self._solver == "SCIP" and details["scip_status"] == "gaplimit":
            return cp.OPTIMAL
        return str(problem.status)

    def _settings(self, gap: float, seconds: float, options: dict[str, Any]) -> dict[str, Any]:
        gap_name, time_limit_name, group = CVXPY_SOLVERS[self._solver]
        settings = options | {gap_name: float(gap)}
        if seconds < inf:
            settings[time_limit_name] = max(float(seconds), 0.0)
        return {group: settings} if group else settings


def _is_feasible(program: Program, x: Floats) -> bool:
    activity = program.matrix @ x
    beyond_rows = np.maximum(program.row_lower - activity, activity - program.row_upper)
    beyond_bounds = np.maximum(program.lower - x, x - program.upper)
    fractions = np.abs(x - np.round(x))[program.integer]
    # Solvers judge a row relative to its size.
    errors = np.hstack([beyond_rows / np.abs(activity).clip(1), beyond_bounds, fractions])
    return bool(errors.max() <= 10 * INTEGRALITY)
