"""The tools that the formulation is written with: a `ConstraintGroup` adds rows to a `Builder`.

A formulation is compiled once and solved at many gates. What changes from gate to gate enters as
a bound or as a `given`: a variable that the compiler moves to the right-hand side. Every
expression is a flat vector, in which row `r` and period `t` sit at `r * periods + t`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gateclosure.cases.profile import HOUR_MINUTES, Flags, Floats, Ints
from gateclosure.common.errors import unknown_name
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.problem import StageProblem, Structure
from gateclosure.iso.market.schedule import Prices, Schedule
from gateclosure.iso.market.system import Market

# cvxpy's operators are untyped.
Vector: TypeAlias = Any
Data: TypeAlias = ArrayLike | Callable[[StageProblem], ArrayLike]
OfDuals: TypeAlias = Callable[[Floats, StageProblem], Floats]
# Gives a sparse matrix.
Weights: TypeAlias = Callable[[StageProblem], Any]
# Gives a variable as rows by periods. One that the gate does not have has no rows.
Values: TypeAlias = Callable[[str], Floats]
# Fields of a `Schedule`.
Fields: TypeAlias = dict[str, Floats]
RELIABILITY = "reliability_"
PRICE_PARTS = ("reference", "congestion", "loss", "reserve")


@dataclass(frozen=True)
class Tie:
    """Among least-cost schedules, minimise the sum of (value - `toward`)^2 / `size_mw`."""

    size_mw: Data
    toward: Data = 0.0


@dataclass(frozen=True)
class Variable:
    """A cvxpy vector, with its bounds and its part in the tie rule."""

    vector: Vector
    lower: Data
    upper: Data
    # By row and period: the cost of a unit of it.
    usd: Floats
    tie: Tie | None
    integer: bool
    # Rows whose bounds always coincide, so that the solver need not see them.
    given: Flags
    # The part of its cost that changes from gate to gate.
    added_usd: Data | None


@dataclass(frozen=True)
class PriceTerm:
    """How the duals of some rows, by row and period, add to one of `PRICE_PARTS` of a schedule."""

    prefix: str
    part: str
    rows: str
    of_duals: OfDuals


@dataclass
class Builder:
    """Collects the variables, constraints, costs and price terms of one stage."""

    structure: Structure
    # The flow limits that are enforced, by their index in `FlowLimits`.
    monitored_lines: Ints
    # The names that the groups have declared for their variables.
    declared: frozenset[str]
    variables: dict[str, Variable] = field(default_factory=dict)
    constraints: dict[str, tuple[Vector, bool]] = field(default_factory=dict)
    # By the name of some rows: a vector that is added to them, with weights that change.
    varying: dict[str, tuple[Weights, Vector]] = field(default_factory=dict)
    price_terms: list[PriceTerm] = field(default_factory=list)
    # The rest belongs to one schedule. This goes before each name that its builder adds.
    prefix: str = ""
    # Each term is (MW into each bus per unit of each row, the vector).
    injections: list[tuple[Floats, Vector]] = field(default_factory=list)
    # Vectors by island, of what it takes beyond its loads.
    withdrawals: list[Vector] = field(default_factory=list)
    # Vectors whose rows each take a MW off what the providers must supply.
    relief: list[Vector] = field(default_factory=list)
    # The builders of the schedules that were added beside this one.
    others: list["Builder"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.periods, self.step_minutes = self.structure.periods, self.structure.step_minutes
        self.step_h = self.step_minutes / HOUR_MINUTES
        self.stage, self.market = self.structure.stage, self.structure.market
        self.system, self.fleet = self.market.system, self.market.fleet

    def for_reliability(self) -> "Builder":
        """Adds to the same model, for the forecast. A name that it has not added is shared."""
        assert self.structure.reliability is not None
        own: dict[str, Any] = {
            name: [] for name in ("injections", "withdrawals", "relief", "others")
        }
        other = replace(self, structure=self.structure.reliability, prefix=RELIABILITY, **own)
        self.others.append(other)
        return other

    def variable(
        self,
        name: str,
        rows: int,
        *,
        lower: Data = 0.0,
        upper: Data = np.inf,
        usd: ArrayLike = 0.0,
        tie: Tie | None = None,
        integer: bool = False,
        given: ArrayLike = False,
        added_usd: Data | None = None,
    ) -> Vector:
        """A variable per row and period, each unit of which costs `usd` and `added_usd`."""
        if self.prefix:
            added_usd = None if added_usd is None else _of_forecast(added_usd)
            name, lower, upper = self.prefix + name, _of_forecast(lower), _of_forecast(upper)
            tie = tie and Tie(_of_forecast(tie.size_mw), _of_forecast(tie.toward))
        if name in self:
            raise KeyError(f"the variable {name!r} is added twice")
        vector = cp.Variable(rows * self.periods, name=name)
        known = np.broadcast_to(np.asarray(given, dtype=bool), rows)
        usd = np.broadcast_to(by_row(usd), (rows, self.periods))
        self.variables[name] = Variable(vector, lower, upper, usd, tie, integer, known, added_usd)
        return vector

    def given(self, name: str, rows: int, value: Data, added_usd: Data | None = None) -> Vector:
        """Data that may change from gate to gate, as a vector that equations can use."""
        return self.variable(name, rows, lower=value, upper=value, given=True, added_usd=added_usd)

    def hourly(self, is_there: object, usd_per_h: Callable[[Window], Floats]) -> Data | None:
        """A series of costs as `added_usd`."""
        step_h = self.step_h
        return (lambda problem: usd_per_h(problem.gate.window) * step_h) if is_there else None

    def initial(self, name: str, rows: int, value: Callable[[StageProblem], Floats]) -> Vector:
        """A given that holds `value` in the first period and zero in the others."""
        first = np.arange(self.periods) == 0
        return self.given(name, rows, lambda problem: value(problem)[:, None] * first)

    def slack(
        self,
        name: str,
        rows: int,
        usd_per_mwh: ArrayLike,
        upper: Data = np.inf,
        tie: Tie | None = None,
    ) -> Vector:
        """A violation at a price. An infinite price forbids it."""
        soft = np.broadcast_to(np.isfinite(usd_per_mwh), rows)
        usd = np.where(soft, usd_per_mwh, 0.0) * self.step_h

        def where_soft(problem: StageProblem) -> Floats:
            return np.where(soft[:, None], resolve(upper, problem), 0.0)

        return self.variable(
            name, rows, upper=upper if soft.all() else where_soft, usd=usd, tie=tie
        )

    def __getitem__(self, name: str) -> Vector:
        return (self.variables.get(self.prefix + name) or self.variables[name]).vector

    def __contains__(self, name: str) -> bool:
        return declared(name, self.declared) in self.variables

    def at_most(self, name: str, left: Vector, right: Vector, where: Flags | None = None) -> None:
        """Add the constraint `left <= right`, for all rows or those that `where` marks."""
        self._add(name, left - right, where, equality=False)

    def equal(self, name: str, left: Vector, right: Vector, where: Flags | None = None) -> None:
        """Add the constraint `left == right`, for all rows or those that `where` marks."""
        self._add(name, left - right, where, equality=True)

    def _add(self, name: str, excess: Vector, where: Flags | None, *, equality: bool) -> None:
        if (name := self.prefix + name) in self.constraints:
            raise KeyError(f"the rows {name!r} are added twice")
        if where is None or (where.size and where.all()):
            self.constraints[name] = (excess, equality)
        elif where.any():
            self.constraints[name] = (self.pick(np.flatnonzero(where), excess), equality)

    def add_varying(self, rows: str, weights: Weights, vector: Vector) -> None:
        """Add `weights(problem) @ vector` to the left side of these rows."""
        own = _of_forecast(weights) if self.prefix else weights
        self.varying[self.prefix + rows] = (own, vector)

    def inject(self, buses: Ints, vector: Vector, sign: float = 1.0) -> None:
        """Count each row of `vector` as supply at its bus, in the balance and the flows."""
        self.injections.append((sign * np.eye(len(self.system.network.buses))[:, buses], vector))

    def injected(self, bus_weights: Floats) -> Vector:
        """Weighted sums of the buses' net injections."""
        return sum(self.mix(bus_weights @ at_buses, vector) for at_buses, vector in self.injections)

    def price(self, part: str, rows: str, of_duals: OfDuals) -> None:
        """Make the duals of these rows a part of the published prices."""
        term = PriceTerm(self.prefix, declared(part, PRICE_PARTS), self.prefix + rows, of_duals)
        self.price_terms.append(term)

    def mix(self, weights: Any, vector: Vector) -> Vector:
        """Combine rows within each period: `weights @ rows`."""
        entries, period = sparse.coo_array(weights), np.arange(self.periods)
        where = tuple(
            (at[:, None] * self.periods + period).ravel() for at in (entries.row, entries.col)
        )
        shape = (entries.shape[0] * self.periods, vector.size)
        return sparse.csr_array((np.repeat(entries.data, self.periods), where), shape) @ vector

    def pick(self, rows: Ints, vector: Vector) -> Vector:
        """These rows of `vector`, which may repeat."""
        return self.mix(membership(rows, vector.size // self.periods).T, vector)

    def total(self, groups: Ints, count: int, vector: Vector) -> Vector:
        """Add up the rows that belong to each of `count` groups."""
        return self.mix(membership(groups, count), vector)

    def system_total(self, vector: Vector) -> Vector:
        """The sum of all rows, in each period."""
        return self.mix(np.ones((1, vector.size // self.periods)), vector)

    def scale(self, factors: Floats, vector: Vector) -> Vector:
        """Each row times its own factor."""
        return self.lagged(factors[:, None], vector)

    def lagged(
        self, weights: Floats | Flags, vector: Vector, first: int = 0, *, ahead: bool = False
    ) -> Vector:
        """Sum over `i` of `weights[r, i] * vector[r, t - first - i]`, within the window.

        With `ahead`, of `vector[r, t + first + i]`.
        """
        row, lag = np.nonzero(weights[:, : self.periods])
        period = np.arange(self.periods)
        source = period + (1 if ahead else -1) * (lag[:, None] + first)
        inside = (source >= 0) & (source < self.periods)
        base = row[:, None] * self.periods
        values = np.broadcast_to(weights[row, lag].astype(float)[:, None], inside.shape)[inside]
        entries = ((base + period)[inside], (base + source)[inside])
        return sparse.csr_array((values, entries), shape=(vector.size, vector.size)) @ vector

    def in_first_period(self, rows: Flags, vector: Vector) -> Vector:
        """The values of the marked rows in the first period, and zero everywhere else."""
        first = np.outer(rows, np.arange(self.periods) == 0).ravel()
        return sparse.diags_array(first.astype(float)) @ vector

    def previous(self, vector: Vector) -> Vector:
        """Last period's value, and zero in the first period."""
        return self.lagged(np.ones((vector.size // self.periods, 1)), vector, 1)


@dataclass(frozen=True)
class Columns:
    """What a group adds to the result tables. Every array is by row and period."""

    # Rates for each hour, such as MW, that `days` adds up.
    days: Mapping[str, Floats] = field(default_factory=dict)
    # (column, first row, values). The rows are the providers, the loads, then the traders.
    schedules: Sequence[tuple[str, int, Floats]] = ()
    # By bus: parts of the energy price, and other products' prices with where they are not unique.
    price_parts: Mapping[str, Floats] = field(default_factory=dict)
    products: Mapping[str, tuple[Floats, Flags]] = field(default_factory=dict)
    # Further schedules, whose violations are listed under their name.
    others: Mapping[str, Schedule] = field(default_factory=dict)


@dataclass(frozen=True)
class ConstraintGroup:
    """One feature of the model: its variables and rows, and how its results are read."""

    # Adds the variables, the rows and the terms of prices, to a gate for which it `is_on`.
    add: Callable[[Builder], None]
    # The names that it may use for variables, and for rows that tie one resource to another.
    variables: str = ""
    shared_rows: str = ""
    is_on: Callable[[Structure], object] = lambda _: True
    # Its fields of the schedule, on or off, given those of the groups before it.
    read: Callable[[StageProblem, Values, Fields], Fields] = lambda *_: {}
    # The flag says whether the stage is the day's first.
    columns: Callable[[Market, Schedule, Prices, bool], Columns] = lambda *_: Columns()


def add_groups(b: Builder, groups: Sequence[ConstraintGroup]) -> None:
    """Add the groups that apply to the builder's stage."""
    for group in groups:
        if group.is_on(b.structure):
            group.add(b)


def read_groups(
    problem: StageProblem, value: Values, groups: Sequence[ConstraintGroup], known: Fields
) -> Fields:
    """The fields of a schedule: those in `known`, and those that the groups read."""
    for group in groups:
        known = known | group.read(problem, value, known)
    return known


def declared(name: str, names: Collection[str]) -> str:
    """A misspelt name must not pass for something that this gate does not have."""
    if name not in names:
        raise KeyError(unknown_name("name in the formulation", name, names))
    return name


def _of_forecast(data: Data) -> Any:
    return (lambda problem: data(problem.for_reliability)) if callable(data) else data


def membership(groups: Ints, count: int) -> Any:
    """A sparse matrix with a one at (`groups[i]`, `i`)."""
    each = np.arange(len(groups) + 1)
    return sparse.csc_array((np.ones(len(groups)), groups, each), (count, len(groups))).tocsr()


def resolve(data: Data, problem: StageProblem) -> Floats:
    """The values of `data` at one gate."""
    return by_row(data(problem) if callable(data) else data)


def by_row(data: ArrayLike) -> Floats:
    """As an array that broadcasts to rows by periods."""
    values = np.asarray(data, dtype=float)
    return values[:, None] if values.ndim == 1 else values


def spread(values: Floats, rows: Ints, count: int) -> Floats:
    """Add `values` into the given rows of a matrix with `count` rows."""
    periods = values.shape[1]
    places = rows[: len(values), None] * periods + np.arange(periods)
    totals = np.bincount(places.ravel(), values.ravel(), count * periods)
    return totals.astype(float).reshape(count, periods)
