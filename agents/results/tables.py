"""A settled day as tidy tables. docs/reference/results.md explains every column."""

import datetime as dt
import json
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gateclosure.agents.results.summary import health_columns
from gateclosure.cases import case_data
from gateclosure.cases.case import Case
from gateclosure.cases.profile import Floats, Profile
from gateclosure.common.sharing import Shared
from gateclosure.iso.design.gates import Window
from gateclosure.iso.formulation.builder import Columns
from gateclosure.iso.formulation.program import CONSTRAINT_GROUPS
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule
from gateclosure.iso.market.system import Market, System
from gateclosure.settlement.day import Entry, SettledDay, on_file_mw
from gateclosure.settlement.positions import thermal_costs

TABLES = (
    *("days", "stages", "schedules", "prices", "flows"),
    *("violations", "ledger", "decisions", "resources"),
)
# With these a day can be settled again, and explained. stored_day.py reads them.
RECORD_TABLES = ("awards", "filings", "quantities", "inputs")
ALL_TABLES = (*TABLES, *RECORD_TABLES)

STATE_FIELDS = ("on", "status_minutes", "output_mw")
OFFER_CHANGE = "offer_change_usd_per_mwh"
_PENALTIES = ("lost_load_usd_per_mwh", "surplus_usd_per_mwh", "overload_usd_per_mwh")
# What these fields of a case come to is in the other tables.
_NOT_INPUTS = {
    *("forecast_mw", "actual_mw", "vintages", "requirement_mw", "real_time_requirement_mw"),
    *("error_multiple", "real_time_error_multiple"),
}
_NOISE_MW = 1e-4
# For each row of an array in `quantities`: its "name" and its "bus".
Labels = dict[str, list[str]]


class Decision(NamedTuple):
    """A forecast that was submitted, and how it changed the one on file over the gate's window."""

    minute: int
    stage: str
    agent: str
    submitted_mwh: float
    change_mwh: float


@dataclass(frozen=True, eq=False)
class Day(Shared):
    """A settled day, with what only the agents know about it."""

    settled: SettledDay
    true_cost_usd: dict[str, float]
    decisions: list[Decision]
    # What producers and loads paid for their forecasts, which is no part of production cost.
    fees_usd: dict[str, float]

    @property
    def number(self) -> int:
        """Counted from the case's first day, which is 0."""
        return self.settled.cleared.opening.gate.day

    @cached_property
    def entries_by_account(self) -> dict[str, list[Entry]]:
        entries: dict[str, list[Entry]] = {}
        for entry in self.settled.entries:
            entries.setdefault(entry.account, []).append(entry)
        return entries

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that a model's `results` have built so far, which its forks share."""
        return {}

    @cached_property
    def own_cost_usd(self) -> dict[str, float]:
        """By participant: true costs and fees."""
        costs, fees = self.true_cost_usd, self.fees_usd
        return {name: costs.get(name, 0.0) + fees.get(name, 0.0) for name in costs | fees}

    @property
    def production_cost_usd(self) -> float:
        """The true cost of what was delivered, with backstop supply and hurdle rates."""
        last = self.settled.positions[-1]
        cleared, delivered = self.settled.cleared, last.schedule
        usd_per_h = last.stage.backstop_usd_per_h(delivered.backstop_mw.sum(axis=0)).sum()
        usd_per_h += cleared.market.system.network.hurdle_usd_per_h(delivered.flow_mw).sum()
        return sum(self.true_cost_usd.values()) + float(usd_per_h) * cleared.window.step_h


def day_tables(case: Case, day: Day, names: Sequence[str] = ALL_TABLES) -> dict[str, pd.DataFrame]:
    """Build the named tables of one day. `case` has the design applied to it."""
    builder = _Builder(case, day)
    return {name: dated(getattr(builder, name)(), day.settled.date) for name in names}


class _Builder:
    """Has a method for each table, which gives one day's rows."""

    def __init__(self, case: Case, day: Day) -> None:
        self.case, self.day, self.settled = case, day, day.settled
        self.cleared, self.delivered = day.settled.cleared, day.settled.positions[-1]
        self.market, self.window = self.cleared.market, self.cleared.window
        self.system = self.market.system
        self.providers: list[Any] = [*case.thermal_units, *case.renewables, *case.storage]
        # Each market's result, with its gates joined, in the order in which the markets opened.
        self.clearings = [position.clearing for position in day.settled.positions]
        self.clearings.sort(key=lambda clearing: clearing.gate.minute)

    def _times(self, minutes: Any) -> Any:
        offsets = np.asarray(minutes, dtype=np.int64).astype("timedelta64[m]")
        return np.datetime64(self.case.start, "ms") + offsets

    def _when(self, clearing: Clearing) -> dict[str, Any]:
        """The columns that say which stage and period a value belongs to."""
        gate = clearing.gate
        return {"stage": gate.stage.name, "time": self._times(np.arange(*gate.binding.span))}

    def _added(self, x: Clearing) -> list[Columns]:
        return _columns(self.market, x.schedule, x.prices, x.gate.opens_day)

    def days(self) -> pd.DataFrame:
        schedule, settled = self.delivered.schedule, self.settled
        energies_mw = {
            "demand_mwh": schedule.demand_mw,
            "unserved_mwh": schedule.unserved_mw,
            "curtailed_mwh": schedule.available_mw - schedule.renewable_mw,
            "surplus_mwh": schedule.surplus_mw,
            "backstop_mwh": schedule.backstop_mw,
            "reserve_shortage_mwh": schedule.shortage_mw,
            "overload_mwh": schedule.overload_mw(self.system),
        }
        for columns in _columns(self.market, schedule, self.delivered.prices, opens_day=False):
            energies_mw |= columns.days
        row: dict[str, float] = {"cost_usd": self.day.production_cost_usd}
        row |= {x: round(float(mw.sum()) * self.window.step_h, 6) for x, mw in energies_mw.items()}
        row |= ledger_columns(settled.entries, settled.rules)
        row |= {f"forecast_fee_{x}_usd": float(usd) for x, usd in self.day.fees_usd.items() if usd}
        row["gap_usd"] = sum(clearing.gap_usd for clearing in self.cleared.clearings)
        row["audit_violations"] = len(self.cleared.violations)
        return pd.DataFrame([row | health_columns(settled)])

    def stages(self) -> pd.DataFrame:
        clearings, gates = self.cleared.clearings, [x.gate for x in self.cleared.clearings]
        last_gate = {gate.stage.name: row for row, gate in enumerate(gates)}
        cost_usd, fixed_usd = np.full((2, len(gates)), np.nan)
        for position in self.settled.positions:
            row = last_gate[position.stage.name]
            cost = thermal_costs(self.cleared, position.schedule)
            cost_usd[row], fixed_usd[row] = cost.total.sum(), (cost.no_load + cost.switching).sum()
        columns = {
            "stage": [gate.stage.name for gate in gates],
            "gate": self._times([gate.minute for gate in gates]),
            "start": self._times([gate.binding.start_minute for gate in gates]),
            "end": self._times([gate.binding.end_minute for gate in gates]),
            "step_minutes": [gate.window.step_minutes for gate in gates],
        }
        for name in ("status", "objective_usd", "bound_usd", "pricing_gap_usd"):
            columns[name] = [getattr(clearing, name) for clearing in clearings]
        return pd.DataFrame(columns | {"day_cost_usd": cost_usd, "day_fixed_cost_usd": fixed_usd})

    def schedules(self) -> pd.DataFrame:
        system, parts = self.system, []
        is_up = np.array([reserve.direction == "up" for reserve in system.reserves], dtype=bool)
        names = system.provider_names + system.load_names + system.trader_names
        kinds = [unit.technology for unit in self.providers]
        kinds += ["load"] * len(system.load_names) + ["virtual"] * len(system.trader_names)
        for clearing in self.clearings:
            schedule, values = clearing.schedule, dict[str, Floats]()
            blank = np.full((len(names), clearing.gate.binding.periods), np.nan)
            for name, first_row, array in (
                ("mw", 0, schedule.output_mw),
                ("mw", len(self.providers), -system.by_load(schedule.served_mw(system))),
                ("on", 0, schedule.on),
                ("available_mw", system.renewables.start, schedule.available_mw),
                ("stored_mwh", system.storage.start, schedule.stored_mwh),
                ("reserve_up_mw", 0, schedule.reserve_mw[is_up].sum(axis=0)),
                ("reserve_down_mw", 0, schedule.reserve_mw[~is_up].sum(axis=0)),
                *(each for columns in self._added(clearing) for each in columns.schedules),
            ):
                values.setdefault(name, blank.copy())[first_row : first_row + len(array)] = array
            parts.append(_rows(**self._when(clearing), resource=names, technology=kinds, **values))
        return _table(parts)

    def prices(self) -> pd.DataFrame:
        buses, parts = [bus.name for bus in self.case.buses], []
        for clearing in self.clearings:
            prices, when, added = clearing.prices, self._when(clearing), self._added(clearing)
            energy = {
                "usd_per_mwh": prices.energy,
                "energy_usd_per_mwh": prices.energy - prices.congestion - prices.loss,
                "congestion_usd_per_mwh": prices.congestion,
                "unique": ~prices.energy_not_unique,
                **{name: part for columns in added for name, part in columns.price_parts.items()},
            }
            parts.append(_rows(**when, product="energy", bus=buses, **energy))
            others: list[tuple[str, Any, Floats, Any]] = [
                (self.case.reserves[at].name, "", prices.reserve[at], prices.reserve_not_unique[at])
                for at in self.system.products_of(clearing.gate.stage)
            ]
            others += [(name, buses, *x) for each in added for name, x in each.products.items()]
            for name, bus, usd, varies in others:
                parts.append(_rows(**when, product=name, bus=bus, usd_per_mwh=usd, unique=~varies))
        return _table(parts)

    def flows(self) -> pd.DataFrame:
        network, parts = self.system.network, []
        for clearing in self.clearings:
            mw = network.with_interfaces(clearing.schedule.flow_mw)
            parts.append(_rows(**self._when(clearing), branch=network.flow_names, mw=mw))
        return _table(parts)

    def violations(self) -> pd.DataFrame:
        parts = [
            _rows(mw > _NOISE_MW, **self._when(x), kind=kind, where=names, mw=mw)
            for x in self.clearings
            for kind, names, mw in soft_violations(self.market, x.schedule, x.prices)
        ]
        never, found = np.datetime64("NaT", "ms"), list(self.cleared.violations)
        parts.append(_rows(stage="", time=never, kind="audit", where=found, mw=np.nan))
        return _sparse_table(parts)

    def ledger(self) -> pd.DataFrame:
        return ledger_table(self.settled.entries)

    def decisions(self) -> pd.DataFrame:
        table = pd.DataFrame(self.day.decisions, columns=list(Decision._fields))
        table.insert(0, "gate", self._times(table.pop("minute")))
        return table

    def resources(self) -> pd.DataFrame:
        fleet, names, step_h = self.market.fleet, self.system.provider_names, self.window.step_h
        rated_mw = [unit.max_mw for unit in self.case.thermal_units]
        rated_mw += [*self.system.capacity_mw, *(unit.discharge_mw for unit in self.case.storage)]
        output_mwh = self.delivered.schedule.output_mw.sum(axis=1) * step_h
        columns = {
            "resource": names,
            "technology": [unit.technology for unit in self.providers],
            "owner": self.system.provider_owners,
            "is_thermal": np.arange(len(names)) < len(fleet),
            "capacity_mw": np.array(rated_mw, dtype=float),
            "hours": self.window.periods * step_h,
            "output_mwh": output_mwh,
            "cost_usd": [self.day.true_cost_usd.get(name, 0.0) for name in names],
        }
        if (t_per_mwh := fleet.co2_t_per_mwh).any():
            columns["co2_t"] = output_mwh * np.pad(t_per_mwh, (0, len(names) - len(fleet)))
        if self.system.mitigation_margin is not None:
            columns["mitigated"] = [name in self.market.mitigated for name in names]
        return pd.DataFrame(columns)

    def awards(self) -> pd.DataFrame:
        names, parts = self.system.provider_names, []
        products = [reserve.name for reserve in self.system.reserves for _ in names]
        labels = {"product": products, "resource": names * len(self.system.reserves)}
        for clearing in self.clearings:
            mw = clearing.schedule.reserve_mw.reshape(-1, clearing.gate.binding.periods)
            parts.append(_rows(mw != 0, **self._when(clearing), **labels, mw=mw))
        return _sparse_table(parts)

    def filings(self) -> pd.DataFrame:
        agents = self.system.provider_names[self.system.renewables] + self.system.load_names
        filed_mw, parts = on_file_mw(self.window, self.settled.filings), []
        changes = np.diff(filed_mw, axis=0, prepend=np.nan) != 0
        for filing, mw, changed in zip(self.settled.filings, filed_mw, changes, strict=True):
            each = filing.window.step_minutes // self.window.step_minutes
            kept = changed.reshape(len(mw), -1, each).any(axis=2)
            gate = {"gate": self._times(filing.minute), "stage": filing.stage}
            times = self._times(np.arange(*self.window.span)[::each])
            parts.append(_rows(kept, **gate, time=times, agent=agents, mw=mw[:, ::each]))
        return _sparse_table(parts)

    def quantities(self) -> pd.DataFrame:
        cleared, labels, parts = self.cleared, schedule_labels(self.system), []

        def add(stage: str, quantity: str, window: Window, whose: Labels, values: Any) -> None:
            times, value = self._times(np.arange(*window.span)), np.asarray(values, dtype=float)
            columns = {"stage": stage, "quantity": quantity, "time": times, **whose}
            parts.append(_rows(value != 0, **columns, value=value))

        for clearing in self.clearings:
            stage, window = clearing.gate.stage.name, clearing.gate.binding
            for name, whose in labels.items():
                if (values := getattr(clearing.schedule, name)).any():
                    add(stage, name, window, whose, values.reshape(-1, window.periods))
            changes = self._offer_changes(stage)
            add(stage, OFFER_CHANGE, window, labelled(self.system.provider_names), changes)
        units = labelled(self.system.thermal_names)
        first = replace(self.window, end_minute=self.window.start_minute + self.window.step_minutes)
        for name in STATE_FIELDS:
            add("", f"initial_{name}", first, units, getattr(cleared.state, name)[:, None])
        for name in ("out_of_service", "raised_offers", "best_profit_usd"):
            # The best profit takes a solve, so it is here only if the uplift rule asked for it.
            if (values := vars(cleared).get(name)) is not None:
                add("", name, self.window, units, values)
        return _sparse_table(parts)

    def _offer_changes(self, stage: str) -> Floats:
        """By provider and period: its price in a stage, less the one that `inputs` holds."""

        def prices(market: Market, window: Window) -> Floats:
            thermal, storage = market.fleet.added_usd_per_mwh, market.storage.prices_usd_per_mwh
            renewable = market.renewables.usd_per_mwh(window)
            return np.vstack([thermal.mean(window), renewable, storage(window)[0]])

        pairs = zip(self.cleared.clearings, self.settled.offers, strict=True)
        gates = [(market, x.gate.binding) for x, market in pairs if x.gate.stage.name == stage]
        if all(market is self.market for market, _ in gates):
            return np.zeros((1, 1))
        return np.hstack([prices(x, window) - prices(self.market, window) for x, window in gates])

    def inputs(self) -> pd.DataFrame:
        """The system and the day's offers, with a row for each field that is not at its default."""
        case, market = self.case, self.market
        offered: dict[str, Any] = {"thermal_units": market.fleet, "storage": market.storage}
        rows = [("case", "", name, getattr(case, name)) for name in (*_PENALTIES, "overload_steps")]
        if case.carbon_cap_t < np.inf:
            rows.append(("case", "", "carbon_cap_t", case.carbon_cap_t))
        for table, kind in case_data.TABLES.items():
            for row in offered[table].units if table in offered else getattr(case, table):
                rows += [(table, row.name, *pair) for pair in _given(kind, row)]
        for unit, offer in zip(case.renewables, market.renewables.units, strict=True):
            rows += [("renewable_offers", unit.name, *pair) for pair in _given(type(offer), offer)]
        for load, blocks in zip(case.loads, market.demand_bids.blocks_by_load, strict=True):
            rows.append(("loads", load.name, "mean_mw", load.forecast_mw.mw.mean()))
            if blocks:
                rows.append(("loads", load.name, "bid", blocks))
        rows += [("traders", name, "name", name) for name in self.system.trader_names]
        encode = json.JSONEncoder(default=self._as_json).encode
        texts = [(*labels, encode(value)) for *labels, value in rows]
        return pd.DataFrame(texts, columns=["table", "name", "field", "value"])

    def _as_json(self, value: Any) -> object:
        if not isinstance(value, Profile):
            return value.tolist() if hasattr(value, "tolist") else dict(value)
        steps = np.arange(self.window.start_minute, self.window.end_minute, value.step_minutes)
        day_mw = value.mw.take(steps // value.step_minutes, mode="clip")
        return {"step_minutes": value.step_minutes, "values": day_mw.tolist()}


def _given(kind: type, row: object) -> Iterator[tuple[str, object]]:
    for field in fields(kind):
        value = getattr(row, field.name)
        if field.name not in _NOT_INPUTS and (field.default is MISSING or value != field.default):
            yield field.name, value


def labelled(names: list[str], buses: list[str] | None = None) -> Labels:
    return {"name": names, "bus": [""] * len(names) if buses is None else buses}


def schedule_labels(system: System) -> dict[str, Labels]:
    """The fields of a schedule that `quantities` holds, and the name and bus of each row."""
    buses, traders = [bus.name for bus in system.network.buses], system.trader_names
    loads = [system.load_names[load] for load in system.point_load]
    points = labelled(loads, [buses[bus] for bus in system.point_bus])
    at_buses = labelled([""] * len(buses), buses)
    groups = {
        "charge_mw discharge_mw": labelled(system.storage_names),
        "requirement_mw shortage_mw": labelled([reserve.name for reserve in system.reserves]),
        "demand_mw forecast_mw": labelled(system.load_names),
        "unserved_mw declined_mw reliability_unserved_mw": points,
        "surplus_mw backstop_mw loss_mw reliability_surplus_mw reliability_loss_mw": at_buses,
        "virtual_mw": labelled([x for x in traders for _ in buses], buses * len(traders)),
        "reliability_mw": labelled(system.provider_names),
        "reliability_flow_mw": labelled(system.network.branch_names),
    }
    return {field: labels for names, labels in groups.items() for field in names.split()}


def _rows(kept: Any = True, /, **columns: Any) -> dict[str, Any]:
    """Flat columns, with a row for each place where `kept` is true.

    Each column is one value, a list of names by row, or an array by period or by row and period.
    """
    arrays = (np.array(x, str)[:, None] if isinstance(x, list) else x for x in columns.values())
    kept, *spread = np.broadcast_arrays(kept, *arrays)
    return {name: array[kept] for name, array in zip(columns, spread, strict=True)}


def _table(parts: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """The parts' rows in one table. A column that a later part lacks is blank there."""
    whole = [dict.fromkeys(parts[0], np.full(len(x["time"]), np.nan)) | x for x in parts]
    return pd.DataFrame({name: np.concatenate([x[name] for x in whole]) for name in parts[0]})


def _sparse_table(parts: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """A table that may have no rows, so that Parquet must be told which columns are text."""
    texts = {name: "string" for name, values in parts[0].items() if values.dtype.kind == "U"}
    return _table(parts).astype(texts)


def dated(table: pd.DataFrame, date: dt.date) -> pd.DataFrame:
    table.insert(0, "date", np.full(len(table), date, dtype="datetime64[ms]"))
    return table


def ledger_table(entries: Sequence[Entry]) -> pd.DataFrame:
    table = pd.DataFrame(entries, columns=list(Entry._fields))
    return table.astype(dict.fromkeys(Entry._fields, "string") | {"usd": "float64"})


def ledger_columns(entries: Sequence[Entry], rules: Sequence[str]) -> dict[str, float]:
    """The columns of `days` that sum up the ledger."""
    row, imbalances = {}, []
    for rule in rules:
        own = [entry for entry in entries if entry.settlement == rule]
        row[f"uplift_{rule}_usd"] = sum((e.usd for e in own if e.item == "uplift"), 0.0)
        imbalances.append(abs(sum((entry.usd for entry in own), 0.0)))
    return row | {"ledger_imbalance_usd": max(imbalances)}


def _columns(market: Market, schedule: Schedule, prices: Prices, opens_day: bool) -> list[Columns]:
    """What each feature of the formulation adds to the tables."""
    return [group.columns(market, schedule, prices, opens_day) for group in CONSTRAINT_GROUPS]


def soft_violations(
    market: Market, schedule: Schedule, prices: Prices
) -> list[tuple[str, list[str], Floats]]:
    """Each kind of constraint that gives way at a price: its name, its rows' names, and MW."""
    system, network, limits = market.system, market.system.network, market.system.flow_limits
    buses, schedules, kinds = [bus.name for bus in network.buses], {"": schedule}, []
    for columns in _columns(market, schedule, prices, opens_day=True):
        schedules |= {f"{name} ": other for name, other in columns.others.items()}
    for whose, own in schedules.items():
        kinds.append((f"{whose}unserved", [buses[x] for x in system.point_bus], own.unserved_mw))
        kinds.append((f"{whose}surplus", buses, own.surplus_mw))
        kinds.append((f"{whose}overload", network.flow_names, own.overload_mw(system)))
        if len(limits.outages):
            lines, mw = [line.name for line in network.lines], limits.overload_mw(own.flow_mw)
            kinds.append((f"{whose}contingency overload", lines, mw))
    return [*kinds, ("reserve shortage", [x.name for x in system.reserves], schedule.shortage_mw)]
