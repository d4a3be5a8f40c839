"""Chooses among dispatches of equal cost, and among identical units.

Of all least-cost dispatches, the tie rule takes the one nearest the previous schedule. Distance is
the sum of squared MW changes, each divided by the size of what changes. It has one minimum, so row
order and solver seed cannot matter, and equal offers share in proportion to size.
"""

from collections import defaultdict
from dataclasses import replace

import clarabel
import numpy as np
import piqp
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.solver.backends import ClearingError, Solution
from gateclosure.iso.solver.optimal_face import TOLERANCE, Face, reduce_face

_PIQP_SETTINGS: dict[str, float] = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-13,
    "eps_duality_gap_abs": 1e-11,
    "eps_duality_gap_rel": 1e-12,
    "max_iter": 60,
}
_CLARABEL_SETTINGS: dict[str, float] = {
    "verbose": False,
    "max_threads": 1,
    "tol_feas": 1e-11,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "reduced_tol_feas": 1e-8,
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
}
_SHORT_STEPS = {"max_step_fraction": 0.5}
# A face often has no interior, which can stall an interior-point method. Each of these takes
# another path to the same point.
_ATTEMPTS: tuple[dict[str, float], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"equilibrate_enable": False},
    _SHORT_STEPS | {"equilibrate_enable": False, "static_regularization_constant": 1e-10},
    _SHORT_STEPS | {"static_regularization_constant": 1e-6},
)


def break_ties(
    program: Program, solution: Solution, weight: Floats, toward: Floats, matters: Flags
) -> Floats:
    """The optimal solution of an LP that minimises the sum of `weight * (x - toward) ** 2`.

    A column that `matters` leaves out may stay as it is, if no column that matters depends on it.
    """
    x = np.clip(solution.x, program.lower, program.upper)
    # The optimal solutions are those that leave every priced row and column where it is.
    row, column, value = entries = program.entries()
    reduced_cost = program.cost - np.bincount(column, value * solution.duals[row], len(x))
    activity, pull = program.matrix @ x, weight * (toward - x)
    room = np.array([x - program.lower, program.upper - x])
    row_room = np.array([activity - program.row_lower, program.row_upper - activity])
    room[:, np.abs(reduced_cost) > TOLERANCE] = row_room[:, np.abs(solution.duals) > TOLERANCE] = 0
    face = reduce_face(entries, room, row_room, matters & (weight > 0), np.abs(pull) > 1e-12)
    if len(columns := face.columns):
        x[columns] += _nearest_move(face, weight[columns], pull[columns])
    return x


def _nearest_move(face: Face, weight: Floats, pull: Floats) -> Floats:
    """PIQP is three times as fast as Clarabel, which takes over if it stalls."""
    solver, equal = piqp.SparseSolver(), face.row_lower == face.row_upper
    for name, value in _PIQP_SETTINGS.items():
        setattr(solver.settings, name, value)
    each = np.arange(len(weight) + 1, dtype=np.int32)
    solver.setup(
        sparse.csc_matrix((weight, each[:-1], each), (len(weight),) * 2),
        -pull,
        face.matrix(equal),
        face.row_upper[equal],
        face.matrix(~equal),
        face.row_lower[~equal],
        face.row_upper[~equal],
        face.lower,
        face.upper,
    )
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    move = solver.result.x if is_solved else _by_clarabel(face, weight, pull)
    return np.clip(move, face.lower, face.upper)


def _by_clarabel(face: Face, weight: Floats, pull: Floats) -> Floats:
    rows = sparse.vstack([face.program().matrix, sparse.eye_array(len(weight))], format="csr")
    lower, upper = np.append(face.row_lower, face.lower), np.append(face.row_upper, face.upper)
    equal = lower == upper
    below, above = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    matrix = sparse.vstack([rows[equal], rows[below], -rows[above]], format="csc")
    limits = np.concatenate([upper[equal], upper[below], -lower[above]])
    equalities = int(equal.sum())
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    problem = (sparse.diags_array(weight, format="csc"), -pull, matrix, limits, cones)
    for attempt in _ATTEMPTS:
        settings = clarabel.DefaultSettings()
        for name, value in (_CLARABEL_SETTINGS | attempt).items():
            setattr(settings, name, value)
        result = clarabel.DefaultSolver(*problem, settings).solve()
        if str(result.status) in ("Solved", "AlmostSolved"):
            return np.array(result.x)
    raise ClearingError(
        f"the tie rule could not be applied (Clarabel: {result.status}); check the case's scale"
    )


def order_identical_units(compiled: Compiled, problem: StageProblem, x: Floats) -> Floats:
    """Among identical units, give the commitment that is on earliest to the first by name."""
    on = compiled.value("on", x, problem) > 0.5
    limits, state = problem.limits, problem.state
    # Identical units share a previous commitment, so there is nothing to do if all keep it.
    if not len(on) or (limits.previous_on is not None and np.array_equal(on, limits.previous_on)):
        return x
    fleet = problem.market.fleet
    # Beyond these times, how long a unit has been on or off makes no difference.
    memory_minutes = np.maximum(fleet.min_down_minutes, fleet.tier_minutes[:, -1])
    memory_minutes = np.where(state.on == 1, fleet.min_up_minutes, memory_minutes)
    history = (state.on, np.minimum(state.status_minutes, memory_minutes), state.output_mw)
    orders = (limits.must_be_on, limits.may_be_on, limits.may_start, limits.may_stop)
    previous = limits.must_be_on if limits.previous_on is None else limits.previous_on
    eligible = problem.market.system.eligible.T[: len(fleet)]
    circumstances = np.column_stack([*history, *orders, previous, eligible, problem.unit_traits])
    identical = defaultdict(list)
    for row in np.flatnonzero(limits.committable):
        identical[replace(fleet.units[row], name=""), circumstances[row].tobytes()].append(row)
    source = np.arange(len(fleet))
    for rows in identical.values():
        source[rows] = sorted(rows, key=lambda row: (~on[row]).tobytes())
    names = ("start", "stop", *compiled.integer_variables)
    return compiled.vector(x, **{name: x[compiled.columns(name)[source]] for name in names})
