"""What the branch and cut of tree.py branches on, how it chooses, and the cuts that tighten it.

It branches on a unit's status, or on a count of how many units run in a period. Most statuses cost
too much to change, and `regrets_usd` finds them. With those held, most rows and columns fall away.

A need of 670 MW takes three units of 300 MW, where a relaxation makes do with 2.23. The cuts say so
in whole units. They are mixed-integer rounding cuts, each from a single row.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.iso.formulation.builder import membership
from gateclosure.iso.formulation.cuts import CAPACITY_CUT
from gateclosure.iso.formulation.program import Compiled, Program
from gateclosure.iso.solver.backends import INTEGRALITY, Solution

# Until the search knows better, a count is taken to matter this many times as much as one unit.
_COUNT_WEIGHT = 2.0
# A row with less room than this has none.
_NO_ROOM = 1e-9
# A smaller divisor, or a remainder nearer to a whole number, would magnify rounding errors.
_LEAST_DIVISOR_MW = 0.1
_LEAST_REMAINDER = 0.01
# How far a cut must leave the solution outside, as a distance.
_LEAST_DEPTH = 1e-4
# Each is tried in turn: a status above it is counted down from its upper bound.
_TURNING_POINTS = np.array([0.5, 1 - INTEGRALITY, INTEGRALITY])[:, None, None]


@dataclass(frozen=True, eq=False)
class Choices:
    """A program without its fixed columns, and with an integer column for each count."""

    program: Program
    # The rows to round into cuts, without the counts' columns.
    needs: Program
    # By integer column: which unit's status, or which count, it is, and in which period.
    series: Ints
    period: Ints
    # What a step of one costs by itself: a start and a period at minimum output.
    step_usd: Floats
    # The whole program's columns that are kept, and the values of the others.
    free: Flags
    held: Floats
    # The whole program's rows that are kept, and the counts as sums of the kept columns.
    rows: Ints
    counts: sparse.csr_array

    def reduced(self, solution: Solution) -> Solution:
        """An LP solution of the whole program, as one of this smaller program."""
        x, duals = solution.x[self.free], solution.duals[self.rows]
        duals = np.pad(duals, (0, self.counts.shape[0]))
        return replace(solution, x=np.append(x, self.counts @ x), duals=duals)

    def expand(self, x: Floats) -> Floats:
        """A solution of the whole program, from one of this smaller program."""
        whole = self.held.copy()
        whole[self.free] = x[: len(self.needs.cost)]
        return whole

    def commitment(self, values: Floats) -> Floats:
        """The whole program's integer columns, from this one's."""
        x = np.zeros(len(self.program.cost))
        x[self.program.integer] = values
        return self.expand(x)


def choices(compiled: Compiled, program: Program) -> Choices:
    """What a search of this program can branch on."""
    program, rows = _propagated(program)
    free = program.lower < program.upper
    held = np.where(free, 0.0, program.lower)
    decided, periods = compiled.structure.committable, compiled.periods
    on = compiled.columns("on")[decided]
    place, step_usd = np.zeros(len(free), dtype=np.int64), np.abs(program.cost)
    place[on] = periods + np.arange(on.size).reshape(on.shape)
    step_usd[on] += compiled.structure.market.fleet.tier_usd[decided, -1:]

    by_period = sparse.kron(_groups(compiled, decided), sparse.eye_array(periods))
    counts = sparse.csr_array(by_period @ membership(on.ravel(), len(free)).T)[:, free]
    useful = np.flatnonzero(counts.sum(axis=1) > 1)
    counts = counts[useful]
    count_usd = _COUNT_WEIGHT * (counts @ step_usd[free]) / counts.sum(axis=1)
    places = np.append(place[program.integer & free], periods + on.size + useful)
    return Choices(
        program=_with_counts(program, rows, held, counts),
        needs=capacity_needs(compiled, program).restricted(free, held),
        series=places // periods,
        period=places % periods,
        step_usd=np.append(step_usd[program.integer & free], count_usd).clip(min=1),
        free=free,
        held=held,
        rows=rows,
        counts=counts,
    )


def _propagated(program: Program) -> tuple[Program, Ints]:
    """The program with each column fixed that a row leaves no room, and the rows that can bind."""
    # Sums store no zeros, which an infinite bound would turn into NaN.
    plus = (program.matrix + abs(program.matrix)) / 2
    minus, lower, upper = program.matrix - plus, program.lower, program.upper
    floor, cap = program.row_lower, program.row_upper
    while True:
        least, most = plus @ lower + minus @ upper, plus @ upper + minus @ lower
        is_full, is_empty = least >= cap - _NO_ROOM, most <= floor + _NO_ROOM
        to_lower, to_upper = is_full @ plus > is_empty @ minus, is_empty @ plus > is_full @ minus
        if not (lower < upper)[to_lower | to_upper].any():
            binds = (most > cap + _NO_ROOM) | (least < floor - _NO_ROOM)
            return replace(program, lower=lower, upper=upper), np.flatnonzero(binds)
        upper = np.where(to_lower, lower, upper)
        lower = np.where(to_upper, upper, lower)


def regrets_usd(compiled: Compiled, program: Program, relaxation: Solution) -> Floats:
    """By column, the least that it adds to the relaxation's cost to change a whole status.

    A solution costs at least the relaxation plus each column's move times its reduced cost. A
    status cannot move alone: it takes a start or a stop, or the periods next to it. So this is the
    cheapest path of statuses, starts and stops through each period, by dynamic programming.
    """
    x, reduced_usd = relaxation.x, program.cost - relaxation.duals @ program.matrix
    structure, values = compiled.structure, np.arange(2)[:, None]
    is_allowed = (program.lower <= values) & (values <= program.upper)
    usd = np.where(is_allowed, np.maximum(reduced_usd * (values - x), 0), np.inf)
    # By period and path. A unit has one path in each scenario.
    on, start, stop, was_on = (
        compiled.columns(name)[structure.committable].reshape(-1, structure.periods).T
        for name in ("on", "start", "stop", "was_on")
    )
    # By the status before, the status after, period and path.
    before, after = np.indices((2, 2, 1, 1))[:2]
    step_usd = usd[after, on] + usd[after * (1 - before), start] + usd[before * (1 - after), stop]
    given = np.round(x[on[0]] - x[start[0]] + x[stop[0]])
    may_begin = np.where(was_on[0] < 0, values == given, is_allowed[:, was_on[0]])
    until, onward = [np.where(may_begin, 0, np.inf)], [np.zeros(may_begin.shape)]
    for period in range(len(on)):
        until.append((until[-1][:, None] + step_usd[:, :, period]).min(axis=0))
        onward.append((onward[-1] + step_usd[:, :, -1 - period]).min(axis=1))
    regrets = np.zeros(len(x))
    regrets[on] = np.add(until, onward[::-1])[1:].max(axis=1)
    return np.where(is_fractional(x), 0.0, regrets)


def is_fractional(x: Floats) -> Flags:
    return np.abs(x - x.round()) > INTEGRALITY


def _groups(compiled: Compiled, decided: Flags) -> Floats:
    """All units, and each kind of plant, which is known by its minimum up and down times."""
    fleet = compiled.structure.market.fleet
    times = np.column_stack([fleet.min_up_minutes, fleet.min_down_minutes])[decided]
    kinds = (np.unique(times, axis=0)[:, None] == times).all(axis=2)
    groups: Floats = np.vstack([np.ones(len(times)), kinds[~kinds.all(axis=1)]])
    return groups


def _with_counts(program: Program, rows: Ints, held: Floats, counts: sparse.csr_array) -> Program:
    """The program's free columns in these rows, with a column and a row for each count."""
    part = program.part(rows, np.flatnonzero(program.lower < program.upper))
    zeros, activity = np.zeros(counts.shape[0]), (program.matrix @ held)[rows]
    blocks = [[part.matrix, None], [counts, -sparse.eye_array(len(zeros))]]
    return Program(
        matrix=sparse.block_array(blocks, format="csr"),
        cost=np.append(part.cost, zeros),
        constant=program.objective(held),
        lower=np.append(part.lower, zeros),
        upper=np.append(part.upper, counts.sum(axis=1)),
        row_lower=np.append(part.row_lower - activity, zeros),
        row_upper=np.append(part.row_upper - activity, zeros),
        integer=np.append(part.integer, zeros == 0),
    )


class Pseudocosts:
    """How far the bound has risen for a step down (0) and up (1), as a share of the step's cost."""

    def __init__(self, compiled: Compiled) -> None:
        # By side, series and period. There are no more kinds of plant than units.
        shape = (2, 2 * len(compiled.structure.committable) + 2, compiled.periods)
        self._shares, self._tries = np.zeros(shape), np.zeros(shape)

    def record(self, choices: Choices, column: int, side: int, usd_per_step: float) -> None:
        at = side, choices.series[column], choices.period[column]
        self._shares[at] += usd_per_step / choices.step_usd[column]
        self._tries[at] += 1

    def usd_per_step(self, choices: Choices, columns: Ints) -> tuple[Floats, Flags]:
        """By side and column, and which are untried. Those go by other periods, or all columns."""
        shares, tries = self._shares.sum(axis=2), self._tries.sum(axis=2)
        overall = (shares.sum(axis=1) + 0.1) / (tries.sum(axis=1) + 1)
        series, period = choices.series[columns], choices.period[columns]
        usual = ((shares + overall[:, None]) / (tries + 1))[:, series]
        shares, tries = self._shares[:, series, period], self._tries[:, series, period]
        share = np.where(tries > 0, shares / np.maximum(tries, 1), usual)
        return share * choices.step_usd[columns], tries[0] == 0


def capacity_needs(compiled: Compiled, program: Program) -> Program:
    """The program's columns, under rows that ask for capacity: in all, and behind each line."""
    rows = compiled.rows(CAPACITY_CUT).ravel()
    matrix, limits = program.matrix[rows], program.row_upper[rows]
    if len(compiled.monitored_lines):
        weights = _pockets(compiled, len(program.row_upper))
        sums = weights @ program.matrix
        behind = sums.minimum(0) @ _at_capacity(compiled, len(program.cost)) + sums.maximum(0)
        matrix = sparse.vstack([matrix, behind], format="csr")
        limits = np.append(limits, weights @ program.row_upper)
    no_floor = np.full(len(limits), -np.inf)
    return replace(program, matrix=matrix, row_lower=no_floor, row_upper=limits)


def _pockets(compiled: Compiled, rows: int) -> sparse.csr_array:
    """For each way along a line, its row less so much of the balance that no output adds to it."""
    system = compiled.structure.market.system
    island = system.network.island
    factors = system.flow_limits.shift_factors(compiled.monitored_lines)
    ways = np.vstack([np.eye(len(factors)), -np.eye(len(factors))])
    balances = [-(ways @ factors[:, island == each]).max(axis=1) for each in np.unique(island)]
    weights = sparse.kron(np.column_stack([ways, *balances]), sparse.eye_array(compiled.periods))
    at = np.append(compiled.rows("line_flow"), compiled.rows("balance"))
    return sparse.csr_array(weights @ membership(at, rows).T)


def _at_capacity(compiled: Compiled, columns: int) -> sparse.csr_array:
    """Puts a cost segment's width times its unit's status, which is no less, in its place."""
    fleet = compiled.structure.market.fleet
    on = compiled.columns("on")[fleet.segment_unit]
    decided = (on >= 0).all(axis=1)
    segments = compiled.columns("segments")[decided]
    target, times = np.arange(columns), np.ones(columns)
    target[segments], times[segments] = on[decided], fleet.segment_width_mw[decided, None]
    return sparse.csr_array((times, target, np.arange(columns + 1)), shape=(columns, columns))


def rounding_cuts(needs: Program, x: Floats) -> tuple[sparse.csr_array, Floats]:
    """Rows `matrix @ x <= limits` that `x` breaks, and that no integer solution of `needs` does."""
    matrix = needs.matrix
    # A row gives no cut if it would hold with its fractional units rounded either way.
    in_doubt_mw = abs(matrix) @ (needs.integer & is_fractional(x))
    rows = (in_doubt_mw > _LEAST_DIVISOR_MW) & (needs.row_upper - matrix @ x < in_doubt_mw)
    columns, weights, limits = [np.zeros(0, dtype=np.int32)], [np.zeros(0)], []
    for row in np.flatnonzero(rows):
        span = slice(*matrix.indptr[row : row + 2])
        at = matrix.indices[span]
        if found := _deepest(needs, at, matrix.data[span], needs.row_upper[row], x[at]):
            cut, limit = found
            columns.append(at[cut != 0])
            weights.append(cut[cut != 0])
            limits.append(limit)
    entries = (np.concatenate(weights), np.concatenate(columns), np.cumsum([*map(len, columns)]))
    return sparse.csr_array(entries, shape=(len(limits), len(x))), np.array(limits)


def _deepest(
    needs: Program, at: Ints, weights: Floats, limit: float, x: Floats
) -> tuple[Floats, float] | None:
    """The best cut from one row. Arrays are by turning point, divisor and column."""
    lower, upper, integer = needs.lower[at], needs.upper[at], needs.integer[at]
    from_upper = np.where(integer, x - lower > _TURNING_POINTS, upper - x < x - lower)
    origin, sign = np.where(from_upper, upper, lower), np.where(from_upper, -1.0, 1.0)
    sizes_mw = np.unique(np.abs(weights[integer]))
    sizes_mw = sizes_mw[sizes_mw > _LEAST_DIVISOR_MW]
    if not (len(sizes_mw) and np.isfinite(origin).all()):
        return None
    divisors = np.append(sizes_mw, sizes_mw / 2)[:, None]
    # Measured from its origin, no column is below zero.
    scaled = weights * sign / divisors
    whole, remainder = np.divmod((limit - origin @ weights)[..., None] / divisors, 1)
    rest, floor = np.maximum(1 - remainder, _LEAST_REMAINDER), np.floor(scaled)
    rounded = floor + np.maximum(scaled - floor - remainder, 0) / rest
    cuts = np.where(integer, rounded, np.minimum(scaled, 0) / rest) * sign
    limits = whole[..., 0] + (cuts * origin).sum(axis=2)
    depth = (cuts @ x - limits) / np.maximum(np.linalg.norm(cuts, axis=2), 1e-9)
    depth[np.minimum(remainder, 1 - remainder)[..., 0] <= _LEAST_REMAINDER] = 0
    best = np.unravel_index(depth.argmax(), depth.shape)
    return (cuts[best], float(limits[best])) if depth[best] > _LEAST_DEPTH else None
