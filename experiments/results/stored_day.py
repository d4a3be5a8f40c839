"""Builds a cleared day again from its tables, with nothing solved and no code loaded."""

import datetime as dt
import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any, cast

import numpy as np
import pandas as pd

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import TABLES as CASE_TABLES
from gateclosure.cases.case_data import CaseData
from gateclosure.cases.profile import Floats, Profile
from gateclosure.cases.resources import ThermalUnit, series_fields
from gateclosure.common.errors import DataWarning, InputError
from gateclosure.experiments.results.day_record import (
    OFFER_CHANGE,
    STATE_FIELDS,
    named_rows,
    schedule_rows,
)
from gateclosure.iso.design.design import Design
from gateclosure.iso.design.gates import Gate, Window
from gateclosure.iso.design.settlements import PLAIN
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.demand_bids import DemandBids
from gateclosure.iso.market.fleet import Fleet, RenewableFleet, RenewableOffer, StorageFleet
from gateclosure.iso.market.problem import State
from gateclosure.iso.market.registry import Market, Registry
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule
from gateclosure.iso.operation.operator import ClearedDay
from gateclosure.settlement.day import Filing, settlement_view
from gateclosure.settlement.view import SettlementView

# From a table's name to one day of it.
Read = Callable[[str], pd.DataFrame]
# By table, name and field.
_Inputs = dict[str, dict[str, dict[str, Any]]]
_UNREAD = {"date", "time", "technology", "reserve_up_mw", "reserve_down_mw", "energy_usd_per_mwh"}
# They let a day be built where the rule is a user's own, and so is not at hand.
_STAND_INS = {"pricing": "lmp", "uplift": "nrel", "allocation": "load-share"}


def own_rules(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The names of the user's own rules among a run's pricing, uplift and allocation."""
    stored = manifest["settings"]["design"]
    return {choice: stored[choice]["name"] for choice in _STAND_INS if is_own(stored.get(choice))}


def own_rule_names(manifest: Mapping[str, Any]) -> list[str]:
    """Of all the user's own rules in a run, those of settlement too."""
    listed = manifest["settings"]["design"].get("settlements", PLAIN)
    return [*own_rules(manifest).values(), *(rule["name"] for rule in listed if is_own(rule))]


def rule_names(manifest: Mapping[str, Any]) -> list[str]:
    """Of a run's settlement rules, in the order of its settings."""
    listed = manifest["settings"]["design"].get("settlements", PLAIN)
    return [x if isinstance(x, str) else x["name"] or x["method"] for x in listed]


def is_own(stored: object) -> bool:
    return isinstance(stored, dict) and "rule" in stored


def stored_design(manifest: Mapping[str, Any], **given: object) -> Design:
    """A run's design, with its built-in settlement rules. `given` are the user's own rules."""

    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: x if key == "name" else restored(x) for key, x in value.items()}
        if isinstance(value, list):
            return list(map(restored, value))
        return {"Infinity": inf, "-Infinity": -inf}.get(value, value)

    with _or_damaged("the design in its manifest"):
        stored = restored(manifest["settings"]["design"])
        stored |= {
            x: _STAND_INS[x] if given.get(x) is None else given[x] for x in own_rules(manifest)
        }
        built_in = [rule for rule in stored.pop("settlements", PLAIN) if not is_own(rule)]
        stored["stages"] = [Stage(**stage) for stage in stored["stages"]]
        # These changed the case, which is stored as they left it.
        kept = {
            x: stored[x]
            for x in stored
            if not x.endswith(("_by_technology", "reserves", "revisions"))
        }
        return Design(**kept, settlements=built_in or ["two"])


@contextmanager
def _or_damaged(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"the run is damaged or edited, in {what} ({error!r})") from error


@dataclass(frozen=True, eq=False)
class StoredDay:
    """Minutes count from its own midnight, and each market's gates are joined into one."""

    cleared: ClearedDay
    view: SettlementView
    # By stage, provider and period: its price in that stage, less that in `cleared.market`.
    offer_change_usd_per_mwh: Mapping[str, Floats]


class StoredDays:
    """Reads days of one run."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._registry: Registry | None = None

    def read(self, date: dt.date, read: Read) -> StoredDay:
        with _or_damaged(f"the tables of {date}"):
            return self._read(date, read)

    def _read(self, date: dt.date, read: Read) -> StoredDay:
        market = self._market(_inputs(read("inputs")))
        tables = _Tables(date, read)
        gates = read("stages")
        changes, registry = {}, market.registry
        clearings: list[Clearing] = []
        for stage in self.design.markets:
            if len(own := gates[gates["stage"] == stage.name]):
                (minute, *_), (start, *_), (*_, end) = (
                    tables.minutes(own[name]).tolist() for name in ("gate", "start", "end")
                )
                window = Window(start, end, int(own["step_minutes"].iloc[0]))
                gate = Gate(stage, 0, minute, window, window, not clearings)
                schedule = _schedule(tables, registry, stage.name, window)
                prices = _prices(tables, registry, stage.name, window)
                clearings.append(Clearing(gate, schedule, prices, "optimal", nan, nan))
                rows = named_rows(registry.provider_names)
                changes[stage.name] = tables.quantity(stage.name, OFFER_CHANGE, rows, window)
        day = replace(clearings[0].gate.window, step_minutes=int(gates["step_minutes"].min()))

        def of_units(name: str) -> Floats:
            return tables.quantity("", name, named_rows(registry.thermal_names), day)

        initial = {name: of_units(f"initial_{name}")[:, 0] for name in STATE_FIELDS}
        cleared = ClearedDay(
            market=market,
            window=day,
            state=State(**initial, stored_mwh=np.full(len(market.storage), nan)),
            clearings=tuple(clearings),
            violations=(),
            # Settlement wants only the best profit of it, which is stored.
            opening=cast(Any, None),
            out_of_service=of_units("out_of_service") > 0 if self.design.real_time else None,
            raised_offers=of_units("raised_offers") > 0,
        )
        vars(cleared)["best_profit_usd"] = of_units("best_profit_usd")
        filings = self._filings(tables, gates, registry, day)
        return StoredDay(cleared, settlement_view(date, cleared, filings, self.design), changes)

    def _market(self, inputs: _Inputs) -> Market:
        loads = inputs["loads"]
        bids = {name: tuple(map(tuple, x.pop("bid"))) for name, x in loads.items() if "bid" in x}
        registry = self._registry = self._registry or self._new_registry(inputs)
        offers = (inputs["renewable_offers"].get(name, {}) for name in inputs["renewables"])
        return Market(
            registry,
            Fleet(_rows(inputs, "thermal_units")),
            RenewableFleet([_row(RenewableOffer, offer) for offer in offers]),
            StorageFleet(_rows(inputs, "storage")),
            DemandBids(bids, registry.load_names, registry.point_load),
        )

    def _new_registry(self, inputs: _Inputs) -> Registry:
        for row in (*inputs["loads"].values(), *inputs["renewables"].values()):
            row["forecast_mw"] = {"values": [row.pop("mean_mw", 0.0)], "step_minutes": 60}
        rows = {table: _rows(inputs, table) for table in CASE_TABLES}
        # The registry holds what is true of a unit on every day, whatever it offered on this one.
        sites = [
            {name: getattr(unit, name) for name in ("name", "bus", "technology", "owner", "max_mw")}
            for unit in rows["thermal_units"]
        ]
        rows["thermal_units"] = [ThermalUnit(**site, energy_usd_per_mwh=0.0) for site in sites]
        case = cast(Case, CaseData(**rows, **inputs["case"][""]))  # type: ignore[arg-type]
        with warnings.catch_warnings():
            # The run has given these already.
            warnings.simplefilter("ignore", DataWarning)
            return Registry(case, self.design, list(inputs["traders"]))

    def _filings(
        self, tables: "_Tables", gates: pd.DataFrame, registry: Registry, day: Window
    ) -> list[Filing]:
        real_time = self.design.real_time
        gates = gates[gates["stage"] != (real_time.name if real_time else "")]
        agents = pd.Index([*registry.provider_names[registry.renewables], *registry.load_names])
        table = tables.read("filings")
        rows, values = agents.get_indexer(pd.Index(table["agent"])), table["mw"].to_numpy()
        filed_at, periods = tables.minutes(table["gate"]), tables.minutes(table["time"])
        stages, periods = table["stage"].to_numpy(dtype=str), periods // day.step_minutes
        filings, mw = [], np.zeros((len(agents), day.periods))
        times = (tables.minutes(gates[name]).tolist() for name in ("gate", "start", "end"))
        for stage, step, minute, start, end in zip(
            gates["stage"], gates["step_minutes"], *times, strict=True
        ):
            mw, own = mw.copy(), np.flatnonzero((filed_at == minute) & (stages == stage))
            columns = periods[own, None] + np.arange(step // day.step_minutes)
            mw[rows[own, None], columns] = values[own, None]
            filings.append(Filing(stage, minute, Window(start, end, step), day, mw))
        return filings


def _inputs(table: pd.DataFrame) -> _Inputs:
    inputs: _Inputs = defaultdict(dict)
    values = json.loads(f"[{','.join(table['value'].tolist())}]")
    labels = (table[name].tolist() for name in ("table", "name", "field"))
    for kind, name, field, value in zip(*labels, values, strict=True):
        inputs[kind].setdefault(name, {})[field] = value
    return inputs


def _rows(inputs: _Inputs, table: str) -> list[Any]:
    return [_row(CASE_TABLES[table], given) for given in inputs[table].values()]


def _row(kind: type, given: Mapping[str, Any]) -> Any:
    series = {name: given[name] for name in series_fields(kind) if given.get(name)}
    profiles = {name: Profile(x["values"], x["step_minutes"]) for name, x in series.items()}
    return kind(**{**given, **profiles})


class _Tables:
    """Turns a day's rows back into arrays, by their labels and not their order."""

    def __init__(self, date: dt.date, read: Read) -> None:
        self.read, self._midnight = read, np.datetime64(date, "m")
        self._columns: dict[str, dict[str, Any]] = {}

    def minutes(self, times: "pd.Series[Any]") -> Any:
        return (times.to_numpy().astype("datetime64[m]") - self._midnight).astype(np.int64)

    def arrays(
        self,
        table: str,
        where: Mapping[str, str],
        rows: Mapping[str, Sequence[str]],
        window: Window,
        *names: str,
    ) -> list[Floats]:
        """For each named column, by row and period. What the table does not list is zero."""
        columns = self._columns_of(table)
        count = len(next(iter(rows.values())))
        found = np.ones(len(columns["time"]), dtype=bool)
        for name, label in where.items():
            codes, known = columns[name]
            found &= codes == known.get(label, -2)
        at = np.flatnonzero(found)
        arrays = [np.zeros((count, window.periods)) for _ in names]
        if not (count and len(at)):
            return arrays
        # One number for each combination of labels.
        stored, wanted = np.zeros(len(at), np.int64), np.zeros(count, np.int64)
        for name, labels in rows.items():
            codes, known = columns[name]
            stored = stored * (len(known) + 1) + codes[at]
            wanted = wanted * (len(known) + 1) + [known.get(x, len(known)) for x in labels]
        order = np.argsort(wanted)
        row = order[np.searchsorted(wanted, stored, sorter=order).clip(max=count - 1)]
        row, at = row[wanted[row] == stored], at[wanted[row] == stored]
        period = (columns["time"][at] - window.start_minute) // window.step_minutes
        for array, name in zip(arrays, names, strict=True):
            if name in columns:
                array[row, period] = columns[name][at]
        return arrays

    def quantity(
        self, stage: str, name: str, rows: Sequence[tuple[str, str]], window: Window
    ) -> Floats:
        labels = {"name": [x for x, _ in rows], "bus": [x for _, x in rows]}
        where = {"stage": stage, "quantity": name}
        return self.arrays("quantities", where, labels, window, "value")[0]

    def _columns_of(self, name: str) -> dict[str, Any]:
        if name not in self._columns:
            table = self.read(name)
            columns = self._columns[name] = {"time": self.minutes(table["time"])}
            for heading in set(table.columns.tolist()) - _UNREAD:
                if (column := table[heading]).dtype.kind in "fb":
                    columns[heading] = column.to_numpy()
                else:
                    codes, labels = column.array.factorize()
                    columns[heading] = codes, {x: code for code, x in enumerate(labels.tolist())}
        return self._columns[name]


def _schedule(tables: _Tables, registry: Registry, stage: str, window: Window) -> Schedule:
    where, providers = {"stage": stage}, registry.provider_names
    columns = ("mw", "on", "available_mw", "stored_mwh")
    mw, on, available_mw, stored_mwh = tables.arrays(
        "schedules", where, {"resource": providers}, window, *columns
    )
    products = [reserve.name for reserve in registry.reserves]
    rows = {
        "product": [x for x in products for _ in providers],
        "resource": providers * len(products),
    }
    (reserve_mw,) = tables.arrays("awards", where, rows, window, "mw")
    rows = {"branch": registry.network.branch_names}
    arrays = {
        name: tables.quantity(stage, name, labels, window)
        for name, labels in schedule_rows(registry).items()
    }
    arrays |= {
        "on": on[registry.thermal],
        "thermal_mw": mw[registry.thermal],
        "available_mw": available_mw[registry.renewables],
        "renewable_mw": mw[registry.renewables],
        "stored_mwh": stored_mwh[registry.storage],
        "reserve_mw": reserve_mw.reshape(len(products), len(providers), window.periods),
        "flow_mw": tables.arrays("flows", where, rows, window, "mw")[0],
        "interface_limit_mw": registry.network.interface_limit_mw(window),
    }
    shape = len(registry.trader_names), len(registry.network.buses), window.periods
    return Schedule(**arrays | {"virtual_mw": arrays["virtual_mw"].reshape(shape)})


def _prices(tables: _Tables, registry: Registry, stage: str, window: Window) -> Prices:
    buses = {"bus": [bus.name for bus in registry.network.buses]}
    columns = ("usd_per_mwh", "unique", "congestion_usd_per_mwh", "loss_usd_per_mwh")
    (energy, unique, congestion, loss), (reliability, sure, *_) = (
        tables.arrays("prices", {"stage": stage, "product": product}, buses, window, *columns)
        for product in ("energy", "reliability")
    )
    products = {"product": [reserve.name for reserve in registry.reserves]}
    where = {"stage": stage, "bus": ""}
    reserve, reserve_unique = tables.arrays("prices", where, products, window, *columns[:2])
    limits = np.zeros((0, window.periods))
    return Prices(
        energy,
        congestion,
        loss,
        reserve,
        unique == 0,
        reserve_unique == 0,
        reliability,
        sure == 0,
        limits,
    )
