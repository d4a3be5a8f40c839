"""Builds a cleared day again from its tables, with nothing solved and no code loaded."""

import datetime as dt
import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gateclosure.agents.results.migrate import case_settings
from gateclosure.agents.results.store import refusing_damage
from gateclosure.agents.results.tables import STATE_FIELDS, Labels, labelled, schedule_labels
from gateclosure.cases.case_data import TABLES, CaseData
from gateclosure.cases.profile import Floats, Profile, resample
from gateclosure.cases.resources import ThermalUnit, series_fields
from gateclosure.common.errors import DataWarning
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.market.bids import DemandBids
from gateclosure.iso.market.fleet import Fleet, RenewableFleet, RenewableOffer, StorageFleet
from gateclosure.iso.market.problem import State
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule
from gateclosure.iso.market.system import Market, System
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.day import Filing, settlement_view
from gateclosure.settlement.design import Design
from gateclosure.settlement.view import SettlementView

# From a table's name to one day of it.
Read = Callable[[str], pd.DataFrame]
# By table, name and field.
_Inputs = dict[str, dict[str, dict[str, Any]]]
# By table, the columns that say whose a row is.
_LABELS = {
    "schedules": ["stage", "resource"],
    "awards": ["stage", "product", "resource"],
    "flows": ["stage", "branch"],
    "prices": ["stage", "product", "bus"],
    "filings": ["stage", "gate", "agent"],
    "quantities": ["stage", "quantity", "name", "bus"],
}
_NO_ROWS = np.zeros(0, dtype=np.int64)


class DayTables:
    """One day's tables, with their times in minutes from its midnight."""

    def __init__(self, date: dt.date, read: Read) -> None:
        def minutes(times: "pd.Series[Any]") -> Any:
            return (times.to_numpy() - np.datetime64(date)) // np.timedelta64(1, "m")

        stages = read("stages")
        gate, start, end = (minutes(stages[name]).tolist() for name in ("gate", "start", "end"))
        windows = map(Window, start, end, stages["step_minutes"])
        # Each gate's stage, its minute and its binding periods, in order of time.
        self.gates = list(zip(stages["stage"].tolist(), gate, windows, strict=True))
        # By table: its numeric columns, and the positions of the rows that have each label.
        self._indexed: dict[str, tuple[dict[Any, Any], dict[Any, Any]]] = {}
        for name, labels in _LABELS.items():
            table = read(name)
            numbers = {x: own.to_numpy() for x, own in table.items() if own.dtype.kind in "fb"}
            keys = [minutes(table[x]) if x == "gate" else table[x] for x in labels]
            rows = table.groupby(keys, sort=False).indices
            self._indexed[name] = numbers | {"time": minutes(table["time"])}, rows

    def array(
        self, table: str, column: str, labels: Iterable[object], window: Window, absent: float = 0
    ) -> Floats:
        """A column with a row for each tuple of labels, by period. What has no row is `absent`."""
        numbers, rows = self._indexed[table]
        found = [rows.get(each, _NO_ROWS) for each in labels]
        at = np.concatenate([_NO_ROWS, *found])
        row = np.repeat(np.arange(len(found)), list(map(len, found)))
        period = (numbers["time"][at] - window.start_minute) // window.step_minutes
        array = np.full((len(found), window.periods), absent, dtype=float)
        if column in numbers:
            array[row, period] = numbers[column][at]
        return array

    def quantity(self, stage: str, name: str, whose: Labels, window: Window) -> Floats:
        labels = [(stage, name, *x) for x in zip(whose["name"], whose["bus"], strict=True)]
        return self.array("quantities", "value", labels, window)


class StoredDay(NamedTuple):
    """Its minutes count from its own midnight, and each market's gates are joined into one."""

    view: SettlementView
    tables: DayTables


class StoredDays:
    """Reads days of one run. They share one system, which is built from the first that is read."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._system: System | None = None

    def read(self, date: dt.date, read: Read) -> StoredDay:
        with refusing_damage(f"the run is damaged or edited, in the tables of {date}"):
            market, tables = self._market(_inputs(read("inputs"))), DayTables(date, read)
            cleared = self._cleared(date, market, tables)
            filings = list(self._filings(cleared, tables))
            return StoredDay(settlement_view(date, cleared, filings, self.design), tables)

    def _cleared(self, date: dt.date, market: Market, tables: DayTables) -> ClearedDay:
        gates, clearings = tables.gates, list[Clearing]()
        for stage in self.design.markets:
            if own := [(minute, window) for name, minute, window in gates if name == stage.name]:
                (minute, first), (_, last) = own[0], own[-1]
                window = replace(first, end_minute=last.end_minute)
                gate = Gate(stage, 0, minute, window, window, opens_day=not clearings)
                clearings.append(_clearing(tables, market.system, gate))
        day = replace(gates[0][2], step_minutes=min(window.step_minutes for *_, window in gates))

        def of_units(name: str) -> Floats:
            return tables.quantity("", name, labelled(market.system.thermal_names), day)

        initial = {name: of_units(f"initial_{name}")[:, 0] for name in STATE_FIELDS}
        state = State(**initial, stored_mwh=np.full(len(market.storage), nan))
        outages, raised = of_units("out_of_service") > 0, of_units("raised_offers") > 0
        # Of the first stage's problem, settlement wants only the best profit, which is stored.
        opening: Any = None
        cleared = ClearedDay(date, market, day, state, (*clearings,), (), opening, outages, raised)
        vars(cleared)["best_profit_usd"] = of_units("best_profit_usd")
        return cleared

    def _filings(self, cleared: ClearedDay, tables: DayTables) -> Iterator[Filing]:
        """The table holds only what each gate changed, so the rest is carried forward."""
        system, day = cleared.market.system, cleared.window
        agents = system.provider_names[system.renewables] + system.load_names
        forward, mw = {x.name for x in self.design.stages if not x.real_time}, np.zeros(1)
        for stage, minute, binding in (gate for gate in tables.gates if gate[0] in forward):
            window = replace(day, step_minutes=binding.step_minutes)
            new_mw = tables.array("filings", "mw", product([stage], [minute], agents), window, nan)
            new_mw = resample(new_mw, window.step_minutes, day.step_minutes)
            mw = np.where(np.isnan(new_mw), mw, new_mw)
            yield Filing(stage, minute, binding, day, mw)

    def _market(self, inputs: _Inputs) -> Market:
        loads = inputs["loads"]
        bids = {name: tuple(map(tuple, x.pop("bid"))) for name, x in loads.items() if "bid" in x}
        system = self._system = self._system or self._new_system(inputs)
        offers = (inputs["renewable_offers"].get(name, {}) for name in inputs["renewables"])
        renewables = RenewableFleet([_row(RenewableOffer, offer) for offer in offers])
        units, stores = _rows(inputs, "thermal_units"), _rows(inputs, "storage")
        demand_bids = DemandBids(bids, system.load_names, system.point_load)
        return Market(system, Fleet(units), renewables, StorageFleet(stores), demand_bids)

    def _new_system(self, inputs: _Inputs) -> System:
        for row in (*inputs["loads"].values(), *inputs["renewables"].values()):
            row["forecast_mw"] = {"values": [row.pop("mean_mw", 0.0)], "step_minutes": 60}
        rows: dict[str, Any] = {table: _rows(inputs, table) for table in TABLES}
        # The system holds what is true of a unit on every day, whatever it offered on this one.
        lasting = ("name", "bus", "technology", "owner", "max_mw")
        sites = [{name: getattr(unit, name) for name in lasting} for unit in rows["thermal_units"]]
        rows["thermal_units"] = [ThermalUnit(**site, energy_usd_per_mwh=0.0) for site in sites]
        case = CaseData(**rows, **case_settings(inputs["case"][""]))
        # The run has given any warnings already.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return System(case, self.design, list(inputs["traders"]))


def _clearing(tables: DayTables, system: System, gate: Gate) -> Clearing:
    """One market's schedule and prices."""
    stage, window, units = gate.stage.name, gate.window, system.thermal_names
    providers, renewables = system.provider_names, system.provider_names[system.renewables]
    buses, products = [x.name for x in system.network.buses], [x.name for x in system.reserves]

    def read(table: str, column: str, *labels: list[str]) -> Floats:
        return tables.array(table, column, product([stage], *labels), window)

    held = {x: tables.quantity(stage, x, own, window) for x, own in schedule_labels(system).items()}
    reserve_mw = read("awards", "mw", products, providers)
    schedule = Schedule(
        on=read("schedules", "on", units),
        thermal_mw=read("schedules", "mw", units),
        available_mw=read("schedules", "available_mw", renewables),
        renewable_mw=read("schedules", "mw", renewables),
        stored_mwh=read("schedules", "stored_mwh", system.storage_names),
        reserve_mw=reserve_mw.reshape(len(products), len(providers), window.periods),
        flow_mw=read("flows", "mw", system.network.branch_names),
        interface_limit_mw=system.network.interface_limit_mw(window),
        virtual_mw=held.pop("virtual_mw").reshape(-1, len(buses), window.periods),
        **held,
    )
    prices = Prices(
        energy=read("prices", "usd_per_mwh", ["energy"], buses),
        congestion=read("prices", "congestion_usd_per_mwh", ["energy"], buses),
        loss=read("prices", "loss_usd_per_mwh", ["energy"], buses),
        reserve=read("prices", "usd_per_mwh", products, [""]),
        energy_not_unique=read("prices", "unique", ["energy"], buses) == 0,
        reserve_not_unique=read("prices", "unique", products, [""]) == 0,
        reliability=read("prices", "usd_per_mwh", ["reliability"], buses),
        reliability_not_unique=read("prices", "unique", ["reliability"], buses) == 0,
        limits=np.zeros((0, window.periods)),
    )
    return Clearing(gate, schedule, prices, "optimal", nan, nan)


def _inputs(table: pd.DataFrame) -> _Inputs:
    inputs: _Inputs = defaultdict(dict)
    values = json.loads(f"[{','.join(table['value'].tolist())}]")
    labels = (table[name].tolist() for name in ("table", "name", "field"))
    for kind, name, field, value in zip(*labels, values, strict=True):
        inputs[kind].setdefault(name, {})[field] = value
    return inputs


def _rows(inputs: _Inputs, table: str) -> list[Any]:
    return [_row(TABLES[table], given) for given in inputs[table].values()]


def _row(kind: type, given: Mapping[str, Any]) -> Any:
    series = {name: given[name] for name in series_fields(kind) if given.get(name)}
    profiles = {name: Profile(x["values"], x["step_minutes"]) for name, x in series.items()}
    return kind(**{**given, **profiles})
