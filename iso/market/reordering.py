"""Puts a stage's problem in the order of data_order.py for the solver, and its results back.

Each array of a problem or a result names its leading axes in its annotation, as in
`Annotated[Floats, "reserves", "providers"]`. An array that names none is an error here.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeAlias, TypeVar, get_args
from weakref import WeakKeyDictionary

import numpy as np

from gateclosure.cases.profile import Ints
from gateclosure.iso.market.bids import DemandBids, VirtualBids
from gateclosure.iso.market.data_order import Order
from gateclosure.iso.market.fleet import Fleet, RenewableFleet, StorageFleet
from gateclosure.iso.market.problem import Forward, Limits, Scenarios, StageProblem, State
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule
from gateclosure.iso.market.system import Market, System

_Value = TypeVar("_Value")
_Part: TypeAlias = State | Limits | Scenarios | Schedule | Prices
_Record = TypeVar("_Record", bound=StageProblem | Clearing | _Part)
_Result = TypeVar("_Result", Clearing, Schedule, Prices)

# By kind of record and by field: the axes that its annotation names.
_AXES: dict[type, dict[str, tuple[str, ...]]] = {
    kind: {field.name: getattr(field.type, "__metadata__", ()) for field in fields(kind)}
    for kind in (StageProblem, Clearing, *get_args(_Part))
}


class Reordering:
    """Moves the problems and results of one system between the two orders."""

    def __init__(self, system: System) -> None:
        assert system.reordered is not None
        self._system, self._order = system.reordered, _order_of_axes(system, system.reordered)
        self._inverse = {axis: np.argsort(rows) for axis, rows in self._order.items()}
        # A compiled model serves only the very same offers and bids, so each is reordered once.
        # So is each problem, which both the clearing and the pricing ask for.
        self._done: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def problem(self, problem: StageProblem) -> StageProblem:
        """The same problem in the solver's order. It must not have tangents to its losses yet."""
        assert not problem.tangents
        return self._once(problem, self._problem)

    def result(self, result: _Result) -> _Result:
        """A result in the case's order, put in the solver's."""
        return _moved(result, self._order)

    def restored(self, result: _Result) -> _Result:
        """A result in the solver's order, put back in the case's."""
        return _moved(result, self._inverse)

    def _once(self, value: _Value, reorder: Callable[[Any], Any]) -> _Value:
        if value is not None and value not in self._done:
            self._done[value] = reorder(value)
        return value if value is None else self._done[value]

    def _problem(self, problem: StageProblem) -> StageProblem:
        limited = problem.market.fleet.energy_limited
        order = self._order | {"limited": np.argsort(self._inverse["thermal_units"][limited])}
        if forward := self._once(problem.forward, self._forward):
            market = forward.market.without_energy_prices
        else:
            market = self._once(problem.market, self._offers)
        bids = self._once(problem.virtual_bids, self._virtual_bids)
        # A requirement is a sum over loads, whose last digits depend on their order.
        rounded = replace(problem, requirement_mw=problem.requirement_mw.round(9))
        return _moved(rounded, order, market=market, virtual_bids=bids, forward=forward)

    def _offers(self, market: Market) -> Market:
        system, order, bids = self._system, self._order, market.demand_bids.blocks_by_load
        by_load = dict(zip(market.system.load_names, bids, strict=True))
        return replace(
            market,
            system=system,
            fleet=Fleet([market.fleet.units[at] for at in order["thermal_units"]]),
            renewables=RenewableFleet([market.renewables.units[at] for at in order["renewables"]]),
            storage=StorageFleet([market.storage.units[at] for at in order["storage"]]),
            demand_bids=DemandBids(by_load, system.load_names, system.point_load),
        )

    def _forward(self, forward: Forward) -> Forward:
        return Forward(self._once(forward.market, self._offers), self.result(forward.schedule))

    def _virtual_bids(self, bids: VirtualBids) -> VirtualBids:
        bus = self._inverse["buses"][bids.bus]
        rows = np.lexsort([*bids.mw.T, *bids.usd_per_mwh.T, bus])
        return VirtualBids(bids.trader[rows], bus[rows], bids.mw[rows], bids.usd_per_mwh[rows])


_REORDERINGS: WeakKeyDictionary[System, Reordering] = WeakKeyDictionary()


def reordering_for(problem: StageProblem) -> Reordering:
    """The reordering of the problem's system, which is worked out once."""
    system = (problem.forward or problem).market.system
    return _REORDERINGS.get(system) or _REORDERINGS.setdefault(system, Reordering(system))


def _order_of_axes(system: System, reordered: System) -> Order:
    """The order of the case's tables, and of every other axis that an array may have."""
    order, limits = system.order, system.flow_limits

    def joined(*tables: str) -> Ints:
        firsts = np.cumsum([0, *(len(order[table]) for table in tables[:-1])])
        return np.concatenate([first + order[x] for first, x in zip(firsts, tables, strict=True)])

    points = np.zeros((len(order["loads"]), len(order["buses"])), dtype=np.int64)
    points[system.point_load, system.point_bus] = np.arange(len(system.point_load))
    lost = order["lines"][reordered.flow_limits.outages]
    states = np.append(0, 1 + np.searchsorted(limits.outages, lost))
    line_limits = states[:, None] * len(order["lines"]) + order["lines"]
    return order | {
        "providers": joined("thermal_units", "renewables", "storage"),
        "branches": joined("lines", "links"),
        "points": points[order["loads"][reordered.point_load], order["buses"][reordered.point_bus]],
        "flow_limits": np.append(line_limits, limits.interfaces[order["interfaces"]]),
        "directions": np.arange(2),
        "traders": np.arange(len(system.trader_names)),
    }


def _moved(record: _Record, order: Order, **changes: Any) -> _Record:
    """A copy of a problem or a result, with the rows of all its arrays in the given order."""
    for name, axes in _AXES[type(record)].items():
        value = getattr(record, name)
        if isinstance(value, _Part):
            changes[name] = _moved(value, order)
        elif isinstance(value, np.ndarray) and value.size:
            if not axes:
                raise TypeError(f"{type(record).__name__}.{name} does not name its axes")
            for position, axis in enumerate(axes):
                value = value.take(order[axis], position)
            changes[name] = value
    if isinstance(record, Clearing) and record.residual_on:
        row = np.argsort(order["thermal_units"]).tolist()
        changes["residual_on"] = [[row[unit], period] for unit, period in record.residual_on]
    return replace(record, **changes)
