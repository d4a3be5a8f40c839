"""Solves a program with HiGHS directly, from the last basis if one is kept."""

import struct
from typing import Any

import highspy
import numpy as np

from gateclosure.cases.profile import Floats, Ints
from gateclosure.iso.formulation.program import Program
from gateclosure.iso.solver.backends import ClearingError, Effort, Solution
from gateclosure.iso.solver.optimal_face import TOLERANCE

_Status = highspy.HighsModelStatus
_LIMITS = (_Status.kTimeLimit, _Status.kObjectiveTarget, _Status.kSolutionLimit)
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
# Below this gap the time goes into the proof, and looking for better solutions only adds to it.
_PROOF_GAP = 1e-5
# An LP seldom takes more pivots than it has rows and columns, so one that takes this many times as
# many is stuck. Pivots, unlike seconds, are the same in every run.
_STUCK_PIVOTS_FACTOR = 1_000
# For LPs that start from a basis near their optimum. Steepest-edge weights would take longer to
# work out than the solve does, and perturbed costs undo a basis that has many ties.
NEAR_OPTIMUM: dict[str, Any] = {
    "simplex_dual_edge_weight_strategy": 1,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class Highs:
    """HiGHS as a `Solver`.

    With `keep_basis`, an LP starts from the basis of the last one, if that had its shape. Further
    keyword arguments are HiGHS's own options.
    """

    def __init__(self, seed: int = 0, *, keep_basis: bool = False, **options: str) -> None:
        self._seed, self._keep_basis, self._options = seed, keep_basis, options
        # The last LP as HiGHS holds it, and its solution.
        self._kept: tuple[Any, Program] | None = None
        self._solution: Solution | None = None
        self._scaled_by: Floats = np.zeros(0)
        self._basis: Any = None
        self._shape = (0, 0)

    def __getstate__(self) -> dict[str, Any]:
        basis = self._basis and (self._basis.col_status, self._basis.row_status)
        codes = basis and [bytes(map(int, statuses)) for statuses in basis]
        return vars(self) | {"_kept": None, "_solution": None, "_basis": codes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if codes := state["_basis"]:
            self._basis = basis = highspy.HighsBasis()
            statuses = (list(map(highspy.HighsBasisStatus, each)) for each in codes)
            basis.col_status, basis.row_status = statuses
            basis.valid, basis.alien = True, False

    def end_gate(self) -> None:
        """Forget all but the basis. That is all that a copy gets, so both then solve alike."""
        if self._kept is not None:
            self._kept[0].clearSolver()
        self._solution = None

    def solve(self, program: Program, effort: Effort | None = None) -> Solution:
        effort = effort or Effort()
        is_mip = bool(program.integer.any())
        highs = (
            load_highs(program, self._seed, **self._options) if is_mip else self._load_lp(program)
        )
        if is_mip:
            # This only saves time, and HiGHS before 1.16.1 does not have it, so it may be refused.
            highs.setOptionValue("mip_find_analytic_centre", False)
            set_options(
                highs,
                mip_heuristic_run_feasibility_jump=False,
                mip_heuristic_run_rens=bool(effort.gap > _PROOF_GAP),
                mip_heuristic_run_root_reduced_cost=bool(effort.gap > _PROOF_GAP),
                mip_rel_gap=float(effort.gap),
                mip_max_nodes=effort.nodes,
                objective_target=float(effort.good_enough),
            )
            if effort.start is not None:
                columns = np.arange(len(effort.start), dtype=np.int32)
                highs.setSolution(len(columns), columns, effort.start)
        run_highs(highs, effort.seconds, is_mip=is_mip)
        solution = read_highs(highs, is_mip=is_mip)
        if self._keep_basis and not is_mip:
            basis = highs.getBasis()
            self._kept, self._solution = (highs, program), solution
            self._basis, self._shape = basis if basis.valid else None, program.matrix.shape
        return solution

    def proves_unique(self, program: Program, solution: Solution, rows: Ints) -> bool:
        """Whether the last basis shows that every optimal dual is the same in `rows`.

        A dual follows from the costs of the basic variables, and from their reduced costs. Those
        are zero in every optimal dual, unless the variable is at a bound. So it is enough that no
        variable at a bound takes up a change in `rows`. The weights are independent over
        the rationals, so that the changes in several rows cannot cancel.
        """
        if self._kept is None or solution is not self._solution:
            return False
        highs, change = self._kept[0], np.zeros(len(solution.duals))
        change[rows] = 2 + np.sin(1 + rows)
        (status, basic), (solved, taken_up) = highs.getBasicVariables(), highs.getBasisSolve(change)
        if status != highspy.HighsStatus.kOk or solved != highspy.HighsStatus.kOk:
            return False
        x, activity = solution.x, program.matrix @ solution.x
        row_room = np.minimum(activity - program.row_lower, program.row_upper - activity)
        # HiGHS numbers a basic row as -1 - row.
        room = np.append(np.minimum(x - program.lower, program.upper - x), row_room[::-1])
        return bool((room[basic[np.abs(taken_up) > 1e-12]] > TOLERANCE).all())

    def _load_lp(self, program: Program) -> Any:
        # A kept LP keeps its scale. If a copy would scale it otherwise, their optima could differ.
        scaled_by = _costs_in_scale(program.cost)
        is_stale = self._solution is None and not np.array_equal(scaled_by, self._scaled_by)
        if self._kept is None or self._kept[1].matrix is not program.matrix or is_stale:
            highs, self._solution = load_highs(program, self._seed, **self._options), None
            self._scaled_by = scaled_by
        else:
            highs, last = self._kept
            at = _changed(program.lower, last.lower, program.upper, last.upper)
            highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
            at = _changed(program.row_lower, last.row_lower, program.row_upper, last.row_upper)
            highs.changeRowsBounds(len(at), at, program.row_lower[at], program.row_upper[at])
            at = np.flatnonzero(program.cost != last.cost).astype(np.int32)
            highs.changeColsCost(len(at), at, program.cost[at])
            highs.changeObjectiveOffset(program.constant)
        if self._solution is None and self._basis and self._shape == program.matrix.shape:
            highs.setBasis(self._basis)
        return highs


def _costs_in_scale(cost: Floats) -> Floats:
    """HiGHS scales an LP by its matrix alone, unless some cost is below 0.1."""
    return cost if (np.abs(cost[cost != 0]) < 0.1).any() else cost[:0]


def set_options(highs: Any, **options: str | float) -> None:
    """Set HiGHS's options. Left to itself, it would ignore one that it refuses."""
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ClearingError(f"HiGHS {highs.version()} refused the option {name} = {value!r}")


def load_highs(program: Program, seed: int, **options: str) -> Any:
    """A new HiGHS object that holds the program, with one thread and no output."""
    highs = highspy.Highs()
    set_options(highs, output_flag=False, threads=1, random_seed=int(seed), **options)
    matrix = program.matrix
    status = highs.passModel(
        matrix.shape[1],
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.constant,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        program.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise ClearingError("HiGHS refused the model; look for extreme numbers in the case")
    return highs


_AT_LOWER, _BASIC, _AT_UPPER = (highspy.HighsBasisStatus(code) for code in range(3))


def start_from(highs: Any, program: Program, optimum: Solution) -> None:
    """Give HiGHS a basis near an optimum of the LP that it holds. It mends what is amiss."""
    x = optimum.x
    is_unpriced = np.abs(program.cost - optimum.duals @ program.matrix) <= TOLERANCE
    off_lower, off_upper = x - program.lower > TOLERANCE, program.upper - x > TOLERANCE
    columns = np.where((off_lower & off_upper) | is_unpriced, 1, 2 * off_lower)
    rows = np.where(np.abs(optimum.duals) <= TOLERANCE, 1, 2)
    basis, statuses = highspy.HighsBasis(), np.array([_AT_LOWER, _BASIC, _AT_UPPER], dtype=object)
    basis.col_status, basis.row_status = statuses[columns].tolist(), statuses[rows].tolist()
    basis.valid = basis.alien = True
    highs.setBasis(basis)


def run_highs(highs: Any, seconds: float, *, is_mip: bool = False) -> None:
    """Solve the loaded model within `seconds`, trying again where HiGHS's answer is in doubt."""
    started_s = highs.getRunTime()

    def run() -> None:
        # HiGHS compares an LP's limit with the time of all the object's solves so far, and a
        # MILP's limit with the time of this solve alone.
        limit_s = float(seconds) + started_s - (highs.getRunTime() if is_mip else 0)
        set_options(highs, time_limit=max(limit_s, 0.0))
        highs.run()

    most_pivots = _STUCK_PIVOTS_FACTOR * (highs.getNumRow() + highs.getNumCol() + 1)
    set_options(highs, simplex_iteration_limit=min(most_pivots, 2**31 - 1))
    run()
    if highs.getModelStatus() == _Status.kNotset:
        # The first solve in a process fixes HiGHS's thread count, and may not have been ours.
        set_options(highs, threads=0)
        run()
    if highs.getModelStatus() in (_Status.kUnknown, _Status.kIterationLimit):
        # A basis kept from another solve can leave the simplex method stuck.
        highs.clearSolver()
        run()
    if highs.getModelStatus() in _INFEASIBLE and highs.getOptionValue("presolve")[1] != "off":
        # Presolve has been known to call a feasible model infeasible.
        highs.clearSolver()
        set_options(highs, presolve="off")
        run()
        set_options(highs, presolve="choose")


def read_highs(highs: Any, *, is_mip: bool) -> Solution:
    """The result of the last solve. A status that gives no verdict is an error."""
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in _INFEASIBLE:
        return Solution("infeasible")
    if status != _Status.kOptimal and status not in _LIMITS:
        raise ClearingError(f"HiGHS ended with {highs.modelStatusToString(status)!r}")
    is_optimal = status == _Status.kOptimal
    if not is_optimal and not (is_mip and info.primal_solution_status == 2):
        return Solution("stopped")
    solution, objective = highs.getSolution(), info.objective_function_value
    x = _floats(solution.col_value)
    if is_mip:
        return Solution("optimal" if is_optimal else "stopped", x, objective, info.mip_dual_bound)
    return Solution("optimal", x, objective, objective, _floats(solution.row_dual))


def _floats(values: list[float]) -> Floats:
    """With no negative zeros, which would show how HiGHS came by its bounds."""
    # This reads a list three times as fast as numpy does.
    return np.frombuffer(struct.pack(f"{len(values)}d", *values)) + 0.0


def _changed(lower: Floats, last_lower: Floats, upper: Floats, last_upper: Floats) -> Any:
    return np.flatnonzero((lower != last_lower) | (upper != last_upper)).astype(np.int32)
