"""Lists the constraint groups, compiles them to matrices once, and fills in each gate's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from cvxpy.cvxcore.python.canonInterface import get_problem_matrix
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from numpy.typing import ArrayLike
from scipy import sparse

from gateclosure.cases.profile import Flags, Floats, Ints
from gateclosure.common.sharing import Shared
from gateclosure.iso.formulation.balance import DEMAND_BIDS, LOAD, LOSSES, NETWORK, VIRTUAL_BIDS
from gateclosure.iso.formulation.builder import (
    PRICE_PARTS,
    RELIABILITY,
    Builder,
    Data,
    Vector,
    add_groups,
    by_row,
    declared,
    membership,
    read_groups,
    resolve,
)
from gateclosure.iso.formulation.commitment import COMMITMENT
from gateclosure.iso.formulation.cuts import CUTS
from gateclosure.iso.formulation.reliability import RELIABILITY_SCHEDULE, RESIDUAL_COMMITMENT
from gateclosure.iso.formulation.renewables import RENEWABLES
from gateclosure.iso.formulation.reserves import RESERVES, SERVICES
from gateclosure.iso.formulation.storage import STORAGE
from gateclosure.iso.formulation.thermal import CARBON_CAP, ENERGY_LIMITS, THERMAL
from gateclosure.iso.market.problem import StageProblem, Structure
from gateclosure.iso.market.schedule import Schedule

# The row, the column and the value of each entry of a sparse matrix.
Entries: TypeAlias = tuple[Ints, Ints, Floats]

# A group may use the variables of those before it.
CONSTRAINT_GROUPS = (
    COMMITMENT,
    RESERVES,
    SERVICES,
    THERMAL,
    ENERGY_LIMITS,
    CARBON_CAP,
    RENEWABLES,
    STORAGE,
    DEMAND_BIDS,
    VIRTUAL_BIDS,
    LOAD,
    LOSSES,
    NETWORK,
    RELIABILITY_SCHEDULE,
    RESIDUAL_COMMITMENT,
    CUTS,
)


def _declared(kind: str) -> frozenset[str]:
    names = [name for group in CONSTRAINT_GROUPS for name in getattr(group, kind).split()]
    return frozenset(prefix + name for prefix in ("", RELIABILITY) for name in names)


VARIABLES, SHARED_ROWS = _declared("variables"), _declared("shared_rows")
# What can go two ways: the variable of each way, and the one that is 1 for the first way.
_TWO_WAYS = (
    ("charge", "discharge", "charging"),
    ("link_forward", "link_backward", "sending"),
    tuple(RELIABILITY + name for name in ("link_forward", "link_backward", "sending")),
)
DIRECTIONS = tuple(names[2] for names in _TWO_WAYS)
# These cost so much each time, whatever the weight of their period.
_UNWEIGHTED = ("start", "stop", "warm_start", "target_missed", "kept")


def formulate(structure: Structure, monitored_lines: Ints) -> Builder:
    """Write out the model of a stage in cvxpy."""
    b = Builder(structure, monitored_lines, VARIABLES)
    add_groups(b, CONSTRAINT_GROUPS)
    return b


@dataclass(frozen=True, eq=False)
class Program(Shared):
    """Minimise `cost @ x + constant`, with `x` and `matrix @ x` within their bounds."""

    matrix: Any
    cost: Floats
    constant: float
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    integer: Flags

    def objective(self, x: Floats) -> float:
        # Not `@`: BLAS would wake its threads, and the sum would depend on their number.
        return float((self.cost * x).sum()) + self.constant

    def entries(self) -> Entries:
        """The matrix as plain arrays. For a small LP, SciPy's own conversions take too long."""
        starts, matrix = self.matrix.indptr, self.matrix
        rows = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
        return rows, matrix.indices.astype(np.int64), matrix.data

    def relaxed(self) -> "Program":
        """The LP in which no column need be integer."""
        return replace(self, integer=np.zeros_like(self.integer))

    def fixing(self, columns: Flags, x: Floats) -> "Program":
        """The program with these columns held at `x`."""
        return replace(
            self,
            lower=np.where(columns, x, self.lower),
            upper=np.where(columns, x, self.upper),
            integer=self.integer & ~columns,
        )

    def part(self, rows: Ints, columns: Ints) -> "Program":
        """These rows and columns alone, as if the other columns were zero."""
        return Program(
            matrix=self.matrix[rows][:, columns],
            cost=self.cost[columns],
            constant=0.0,
            lower=self.lower[columns],
            upper=self.upper[columns],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            integer=self.integer[columns],
        )

    def restricted(self, free: Flags, x: Floats) -> "Program":
        """The `free` columns, with the others held at `x`, and the rows that they are in."""
        held = np.where(free, 0.0, x)
        activity = self.matrix @ held
        moved = replace(
            self, row_lower=self.row_lower - activity, row_upper=self.row_upper - activity
        )
        rows = np.flatnonzero(abs(self.matrix) @ free)
        return replace(moved.part(rows, np.flatnonzero(free)), constant=self.objective(held))

    def without_rows(self, rows: Ints) -> "Program":
        """The program with these rows left free, so that the others keep their numbers."""
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        row_lower[rows], row_upper[rows] = -np.inf, np.inf
        return replace(self, row_lower=row_lower, row_upper=row_upper)


def _spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each part lies, if they are laid end to end."""
    edges = pairwise(accumulate(sizes.values(), initial=0))
    return {name: slice(*edge) for name, edge in zip(sizes, edges, strict=True)}


def _coefficients(rows: Sequence[Vector], variables: Sequence[Vector]) -> tuple[Any, Floats]:
    """The matrix and the right side for which the expressions equal `matrix @ x - right`.

    This is the last step of cvxpy's own compiler. Its other steps, which check and rewrite a
    problem that may not be linear, would take twice as long.
    """
    *firsts, width = accumulate((variable.size for variable in variables), initial=0)
    columns = {variable.id: first for variable, first in zip(variables, firsts, strict=True)}
    height, trees = sum(row.size for row in rows), [row.canonical_form[0] for row in rows]
    found = get_problem_matrix(trees, width, columns, {CONSTANT_ID: 1}, {CONSTANT_ID: 0}, height)
    # It is one long column, which holds the matrix by columns and then the constants.
    column, row = np.divmod(found.indices, height)
    whole = sparse.csc_array((found.data, (row, column)), shape=(height, width + 1))
    whole.eliminate_zeros()
    return whole[:, :width], -whole[:, [width]].toarray()[:, 0] + 0.0


class Compiled(Shared):
    """A stage's formulation as matrices. It serves every problem of the same structure."""

    def __init__(self, structure: Structure, monitored_lines: Ints) -> None:
        self.structure, self.monitored_lines = structure, monitored_lines
        builder = formulate(structure, monitored_lines)
        # Where duals are not unique, those of the terms that come first are held nearest zero.
        self.price_terms = sorted(builder.price_terms, key=lambda t: PRICE_PARTS.index(t.part))
        self.periods = builder.periods
        self._variables = builder.variables
        self._spans = _spans({name: v.vector.size for name, v in self._variables.items()})
        # The equalities come first. The varying terms are rows only to be added to others.
        ordered = dict(sorted(builder.constraints.items(), key=lambda item: not item[1][1]))
        sizes = {name: row.size for name, (row, _) in ordered.items()}
        self._rows = {name: np.arange(x.start, x.stop) for name, x in _spans(sizes).items()}
        self._is_equality = np.repeat([equal for _, equal in ordered.values()], [*sizes.values()])
        self._varying = {name: weights for name, (weights, _) in builder.varying.items()}
        rows = [*(row for row, _ in ordered.values()), *(x for _, x in builder.varying.values())]
        matrix, self._right = _coefficients(rows, [v.vector for v in self._variables.values()])
        # Herrero (A.1): minimise the sum of every variable's cost.
        cost = np.concatenate([v.usd.ravel() for v in self._variables.values()])

        self._given, integer = (np.zeros(matrix.shape[1], dtype=bool) for _ in range(2))
        for name, variable in self._variables.items():
            self._given[self._spans[name]] = variable.given.repeat(self.periods)
            integer[self._spans[name]] = variable.integer
        self._decided = ~self._given
        self.size = int(self._decided.sum())
        self._integer = integer[self._decided]
        self.integer_variables = [name for name, v in self._variables.items() if v.integer]
        self._matrix = sparse.csr_array(matrix[:, self._decided])
        self._given_matrix = sparse.csr_array(matrix[:, self._given])
        self._cost, self._given_cost = cost[self._decided], cost[self._given]
        self._column = np.where(self._decided, np.cumsum(self._decided) - 1, -1)
        # By store or link, and period: the columns of one way, of the other, and of its direction.
        self.two_ways = [np.vstack([*map(self.columns, x)]) for x in zip(*_TWO_WAYS, strict=True)]
        stores, self.is_one_way = builder.market.storage, np.ones_like(self.two_ways[0], dtype=bool)
        self.is_one_way[: len(stores)] = (stores.may_go_both_ways == 0)[:, None]
        self.is_one_way[: len(stores), structure.one_way_periods :] = False
        variables = self._variables.items()
        ties = {name: v.tie for name, v in variables if v.tie is not None}
        self._lower = self._gatherer({name: v.lower for name, v in variables})
        self._upper = self._gatherer({name: v.upper for name, v in variables if not v.given.all()})
        self._added_usd = self._gatherer({name: v.added_usd for name, v in variables})
        self._tie_size_mw = self._gatherer({name: tie.size_mw for name, tie in ties.items()})
        self._tie_target = self._gatherer({name: tie.toward for name, tie in ties.items()})

    def _gatherer(self, data: Mapping[str, Data | None]) -> Callable[[StageProblem], Floats]:
        """Gives one value for every variable, given or not. Constants are filled in only once."""
        constants, changing = np.zeros((len(self._given) // self.periods, self.periods)), []
        for name, source in data.items():
            span = self._spans[name]
            rows = slice(span.start // self.periods, span.stop // self.periods)
            if callable(source):
                changing.append((rows, source))
            elif source is not None:
                constants[rows] = by_row(source)

        def gather(problem: StageProblem) -> Floats:
            values = constants.copy()
            for rows, source in changing:
                values[rows] = by_row(source(problem))
            return values.ravel()

        return gather

    def program(self, problem: StageProblem) -> Program:
        """The matrices with one gate's data filled in."""
        lower, upper, usd = self._lower(problem), self._upper(problem), self._added_usd(problem)
        right = self._right - self._given_matrix @ lower[self._given]
        cost, given_cost = self._cost + usd[self._decided], self._given_cost + usd[self._given]
        if self.structure.market.system.period_weights:
            weights = np.tile(problem.weights, len(usd) // self.periods)
            for name in self._spans.keys() & _UNWEIGHTED:
                weights[self._spans[name]] = 1
            cost, given_cost = cost * weights[self._decided], given_cost * weights[self._given]
        matrix = self._matrix
        if self._varying:
            mixture = self._mixture(problem)
            matrix, right = (mixture @ matrix).sorted_indices(), mixture @ right
        return Program(
            matrix=matrix,
            cost=cost,
            constant=float((given_cost * lower[self._given]).sum()),
            lower=lower[self._decided],
            upper=upper[self._decided],
            row_lower=np.where(self._is_equality, right, -np.inf),
            row_upper=right,
            integer=self._integer,
        )

    def _mixture(self, problem: StageProblem) -> Any:
        """Keeps each constraint's row, and adds its varying terms to it."""
        rows = len(self._is_equality)
        added = (
            membership(self._rows[name], rows) @ weights(problem)
            for name, weights in self._varying.items()
        )
        return sparse.hstack([sparse.eye_array(rows, format="csr"), *added], format="csr")

    def ties(self, problem: StageProblem) -> tuple[Floats, Floats]:
        """The tie rule's weight and target for every column."""
        size_mw, toward = self._tie_size_mw(problem), self._tie_target(problem)
        weight = np.where(size_mw > 0, 1 / np.maximum(size_mw, 1e-2), 0.0)
        return weight[self._decided], toward[self._decided]

    def rows(self, name: str) -> Ints:
        """A shared constraint's rows, by its own rows and periods. One that is absent has none."""
        rows = self._rows.get(declared(name, SHARED_ROWS), np.zeros(0, dtype=np.int64))
        return rows.reshape(-1, self.periods)

    def shared_rows(self) -> Ints:
        """The rows that tie one resource to another."""
        names = [*(term.rows for term in self.price_terms), *sorted(SHARED_ROWS)]
        in_order = sorted(dict.fromkeys(names), key=lambda name: name.startswith(RELIABILITY))
        return np.concatenate([self.rows(name).ravel() for name in in_order])

    def columns(self, name: str) -> Ints:
        """A variable's columns, by its rows and periods; -1 where it is given."""
        span = self._spans.get(declared(name, VARIABLES), slice(0))
        return self._column[span].reshape(-1, self.periods)

    def mask(self, *names: str) -> Flags:
        """Marks the columns of the named variables."""
        return self.vector(**dict.fromkeys(names, 1.0)) > 0

    def directions(self) -> Flags:
        """Marks the columns that are integer once a store or a link would go both ways."""
        return np.bincount(self.two_ways[2][self.is_one_way], minlength=self.size) > 0

    def with_net_directions(self, x: Floats) -> Floats:
        """A copy of `x` in which each store's and link's direction is that of its net flow."""
        forward, backward, direction = self.two_ways
        netted = x.copy()
        netted[direction] = x[forward] > x[backward]
        return netted

    def vector(self, others: Floats | float = 0.0, /, **values: ArrayLike) -> Floats:
        """By column: these values of the named variables where they are decided, else `others`."""
        # What is given has the column -1, and so falls in a spare last place.
        x = np.empty(self.size + 1)
        x[:-1] = others
        for name, value in values.items():
            if (columns := self.columns(name)).size:
                x[columns] = value
        return x[:-1]

    def value(self, name: str, x: Floats, problem: StageProblem) -> Floats:
        """A variable's values by row and period, whether they are decided or given."""
        columns = self.columns(name)
        if not columns.size or columns.min() >= 0:
            return x[columns]
        return np.where(columns >= 0, x[columns], resolve(self._variables[name].lower, problem))

    def schedule(self, x: Floats, problem: StageProblem) -> Schedule:
        """The schedule that a solution makes up."""
        value = partial(self.value, x=x, problem=problem)
        return Schedule(**read_groups(problem, value, CONSTRAINT_GROUPS, {}))


# In the order of their last use. Real time, its pricing run and one other stage take turns, so
# that many are always kept. A small case's fit for a whole day, and then serve the next day too.
_MODELS: dict[tuple[Structure, bytes], Compiled] = {}
_ALWAYS_KEPT, _MOST_KEPT, _MOST_COLUMNS = 3, 24, 100_000


def compile_for(problem: StageProblem, monitored_lines: Ints) -> Compiled:
    """The compiled model for this problem, which an earlier gate may have left in the cache."""
    key = (problem.structure, monitored_lines.tobytes())
    if (compiled := _MODELS.pop(key, None)) is None:
        compiled = Compiled(problem.structure, monitored_lines)
        columns = compiled.size
        for count, (older, model) in enumerate(reversed(list(_MODELS.items())), 2):
            columns += model.size
            if count > _MOST_KEPT or (count > _ALWAYS_KEPT and columns > _MOST_COLUMNS):
                _MODELS.pop(older, None)
    _MODELS[key] = compiled
    return compiled


# Once any limit is reached, every intact line loaded this much is monitored too, to save a round.
_NEARLY_FULL = 0.9


class MonitoredLines:
    """The flow limits that are rows of the model. The others are checked against each schedule.

    The set only grows. Interfaces are few and are drawn where flows bind, so all are in it.
    """

    def __init__(self) -> None:
        # By their index in `FlowLimits`.
        self.monitored: Ints = np.zeros(0, dtype=np.int64)

    def monitor(self, problem: StageProblem, schedule: Schedule) -> bool:
        """Start to enforce the limits that a stage's schedules fill; say if there were any."""
        limits, before, flow_mw = (
            problem.market.system.flow_limits,
            self.monitored,
            schedule.flow_mw,
        )
        if not limits.can_bind:
            return False
        if problem.forecast_mw is not None:
            flow_mw = np.hstack([flow_mw, schedule.reliability_flow_mw])
        loading = np.abs(limits.flow_mw(flow_mw)).max(axis=2) / limits.limit_mw
        loading.flat[before[before < loading.size]] = 0
        added = [limits.interfaces]
        if len(lines := np.flatnonzero((loading > 1 - 1e-9).any(axis=0))):
            # Meeting a line's worst contingency usually meets its others.
            worst = loading.argmax(axis=0)[lines] * loading.shape[1] + lines
            added += [worst, np.flatnonzero(loading[0] > _NEARLY_FULL)]
        self.monitored = np.union1d(before, np.concatenate(added))
        return len(self.monitored) > len(before)
