"""Reads RTS-GMLC and Prescient's variant of it. docs/reference/rts-gmlc-reader.md has the rules."""

import re
import warnings
from collections import defaultdict
from math import inf, isnan
from pathlib import Path
from typing import Any

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import table_of
from gateclosure.cases.grid import Bus, Line, Link
from gateclosure.cases.importers.rts_gmlc import tables, units
from gateclosure.cases.importers.rts_gmlc.tables import DAY_AHEAD, REAL_TIME, Key, Row, locate
from gateclosure.cases.resources import Load
from gateclosure.cases.tables.table import raise_problems
from gateclosure.common import errors
from gateclosure.common.errors import CaseError, DataWarning, Fault, InputError, unknown_name

_SOURCE = "Files in the RTS-GMLC format, read under the rules in docs/reference/rts-gmlc-reader.md."
_WITH_RESERVOIRS = ("STORAGE", "CSP", "HYDRO", "ROR")
_REQUIRED_FILES = {
    "bus.csv": ("Bus ID", "MW Load", "Area"),
    "branch.csv": ("UID", "From Bus", "To Bus", "X", "Cont Rating"),
    "gen.csv": units.GEN_COLUMNS,
    "simulation_objects.csv": ("Simulation_Parameters", DAY_AHEAD, REAL_TIME),
    "timeseries_pointers.csv": ("Simulation", "Category", "Object", "Parameter", "Data File"),
}
_OPTIONAL_FILES = {
    "dc_branch.csv": ("UID", "From Bus", "To Bus", "MW Load"),
    "storage.csv": ("GEN UID", "Storage", "Max Volume GWh"),
    "reserves.csv": ("Reserve Product", "Requirement (MW)"),
    "initial_status.csv": (),
}
# Where each field that validation can refuse comes from: the first of these columns that its rows
# have. A field that need only be zero or more is refused as its cell is read.
_COLUMNS = {
    "name": ("Storage", "GEN UID", "UID", "Bus ID", "Reserve Product", "Object"),
    "bus": ("Bus ID",),
    "from_bus": ("From Bus",),
    "to_bus": ("To Bus",),
    "reactance_pu": ("X",),
    "emergency_limit_mw": ("STE Rating",),
    "min_mw": ("PMin MW",),
    "minimum_mw": ("PMin MW",),
    "capacity_mwh": ("Max Volume GWh",),
    "initial_mwh": ("Initial Volume GWh",),
    "end_of_day_mwh": ("End State of Charge",),
    "charge_efficiency": ("Storage Roundtrip Efficiency", "Charge Efficiency"),
    "discharge_efficiency": ("Storage Roundtrip Efficiency", "Discharge Efficiency"),
    "charge_usd_per_mwh": ("Charge Cost",),
    "response_minutes": ("Timeframe (sec)",),
    "zones": ("Eligible Regions", "Reserve Product", "Object"),
}


def _source_folder(folder: Path) -> Path | None:
    for relative in (".", "SourceData", "RTS_Data/SourceData"):
        source = locate(folder, relative)
        # Two files are enough, so that a folder that lacks one is refused by that file's name.
        if sum(locate(source, name).is_file() for name in _REQUIRED_FILES) >= 2:
            return source
    return None


def is_rts_gmlc(folder: Path) -> bool:
    """Whether this is an RTS-GMLC clone, its RTS_Data, or a folder of source tables."""
    return _source_folder(Path(folder)) is not None


def read_rts_gmlc(folder: str | Path) -> Case:
    """Reads a folder in the RTS-GMLC format, or raises one InputError that lists every problem."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    if (source := _source_folder(folder)) is None:
        cause = f"{', '.join(_REQUIRED_FILES)} are not in it, SourceData or RTS_Data/SourceData"
        raise InputError(f"{folder} is not an RTS-GMLC folder: {cause}")
    reader = _Reader(source)
    case = reader.case()
    if lacking := reader.series.without_real_time:
        causes = (f"{cause} ({errors.some_names(names, 3)})" for cause, names in lacking.items())
        message = "These series have no real-time values, so their day-ahead forecasts come true: "
        warnings.warn(message + "; ".join(causes), DataWarning, stacklevel=2)
    if reader.report.assumptions:
        warnings.warn("; ".join(reader.report.assumptions), DataWarning, stacklevel=2)
    return case


class _Reader:
    """A folder's tables and series, and the objects of a case that have been made of them."""

    def __init__(self, source: Path) -> None:
        self.source, self.report = source, tables.Report()
        self.rows: dict[str, list[Row]] = defaultdict(list)
        for name, required in (_REQUIRED_FILES | _OPTIONAL_FILES).items():
            with self.report.noting():
                self._read_table(name, required)
        # Nothing can be checked against a table that cannot be read.
        raise_problems(list(self.report.problems.values()))
        self.series = tables.Pointers(source, self.rows["timeseries_pointers.csv"], self.settings)
        # By each of the case's tables, its objects with the rows that they came from.
        self.built: dict[str, list[tuple[Any, tuple[Row, ...]]]] = defaultdict(list)

    def _read_table(self, name: str, required: tuple[str, ...]) -> None:
        file = locate(self.source, name)
        # initial_status.csv has a column for any of the generators, so needs them to be read.
        if name in _OPTIONAL_FILES and not (file.exists() and (required or self.generators)):
            return
        rows = self.rows[name] = tables.read_rows(file, required, self.report, self.generators)
        if not rows and name in ("bus.csv", "gen.csv", "timeseries_pointers.csv"):
            raise InputError(f"{file}: has no rows")
        if name == "simulation_objects.csv" and "Period_Resolution" not in self.settings:
            raise InputError(f"{file}: has no row 'Period_Resolution'")

    @property
    def generators(self) -> list[str]:
        return [row.text("GEN UID") for row in self.rows["gen.csv"]]

    @property
    def settings(self) -> dict[str, Row]:
        return {x.text("Simulation_Parameters"): x for x in self.rows["simulation_objects.csv"]}

    def case(self) -> Case:
        self._add_network()
        self._add_loads()
        for row in self.rows["gen.csv"]:
            self._add_generator(row)
        self._refuse_unknown_generators()
        self._add_reserves()
        self.series.refuse_unused(self.generators, [bus.zone for bus, _ in self.built["buses"]])
        parts: dict[str, Any] = {table: [x for x, _ in made] for table, made in self.built.items()}
        try:
            case = Case(name="rts-gmlc", start=self.series.start, source=_SOURCE, **parts)
        except CaseError as error:
            for fault in error.faults:
                self._refuse(fault)
        raise_problems(list(self.report.problems.values()))
        return case

    def _add(self, made: object, *rows: Row) -> None:
        self.built[table_of(made)].append((made, rows))

    def _add_network(self) -> None:
        def ends(row: Row) -> dict[str, Any]:
            columns = {"name": "UID", "from_bus": "From Bus", "to_bus": "To Bus"}
            return {field: row.label(column) for field, column in columns.items()}

        for row in self.rows["bus.csv"]:
            self._add(Bus(name=row.label("Bus ID"), zone=row.label("Area")), row)
        for row in self.rows["branch.csv"]:
            line = Line(
                **ends(row),
                # In a DC power flow a transformer's ratio scales its reactance; 0 marks a line.
                reactance_pu=row.number("X", signed=True) * (row.number("Tr Ratio", 0.0) or 1.0),
                limit_mw=row.number("Cont Rating", 0.0) or inf,
                emergency_limit_mw=row.number("STE Rating", 0.0) or None,
                resistance_pu=row.number("R", 0.0),
            )
            self._add(line, row)
        for row in self.rows["dc_branch.csv"]:
            self._add(Link(**ends(row), limit_mw=row.number("MW Load")), row)

    def _add_loads(self) -> None:
        areas: dict[str, list[Row]] = defaultdict(list)
        for row in self.rows["bus.csv"]:
            areas[row.label("Area")].append(row)
        for area, rows in areas.items():
            weights_mw = {row.label("Bus ID"): row.number("MW Load") for row in rows}
            total_mw, key = sum(weights_mw.values()), Key("Area", area, "MW Load")
            forecast, actual = self.series.both(key, rows[0])
            if forecast and not actual:
                self.series.note_no_real_time(key, f"area {area}")
            elif total_mw and not actual:
                rows[0].assume(f"area {area}: has no series, so its load is always {total_mw:g} MW")
            forecast = forecast or self.series.constant(total_mw)
            bus: str | dict[str, float] = rows[0].label("Bus ID")
            if total_mw == 0 and not (forecast.mw.any() or (actual and actual.mw.any())):
                continue
            if total_mw == 0 and len(rows) > 1:
                rows[0].refuse("MW Load", f"is 0 at every bus of area {area}, which has a series")
            elif len(rows) > 1 and not isnan(total_mw):
                bus = {name: mw / total_mw for name, mw in weights_mw.items() if mw}
            load = Load(name=f"load-{area}", forecast_mw=forecast, actual_mw=actual, bus=bus)
            self._add(load, *rows)

    def _add_generator(self, row: Row) -> None:
        """Adds what a row of gen.csv describes, and any storage that names it."""
        name, kind = row.text("GEN UID"), units.unit_type(row)
        stores = [store for store in self.rows["storage.csv"] if store.text("GEN UID") == name]
        # Upstream writes a battery as pumped hydro, with a tail reservoir that mirrors the head.
        heads = [store for store in stores if store.text("position").lower() != "tail"]
        if kind in units.RENEWABLES:
            self._add(units.renewable(row, self.series, stores), row)
        elif kind not in ("SYNC_COND", "STORAGE"):
            self._add(units.thermal_unit(row, self.rows["initial_status.csv"], self.series), row)
        elif kind == "SYNC_COND" and row.number("PMax MW", 0.0):
            row.refuse("PMax MW", "must be 0 for a synchronous condenser")
        elif kind == "STORAGE" and not heads:
            row.refuse("GEN UID", f"storage.csv has no row for {name}")
        for store in heads:
            # Prescient requires this column, and upstream has none like it.
            if store.has("Max Hourly Charge Ramp Up MW") or kind not in _WITH_RESERVOIRS:
                self._add(units.prescient_storage(store, row.label("Bus ID")), store, row)
            elif kind == "STORAGE":
                self._add(units.battery(row, store), row, store)

    def _refuse_unknown_generators(self) -> None:
        names, initial = self.generators, self.rows["initial_status.csv"]
        for name in initial[0].table.cells.header if initial else ():
            if tables.column_key(name) not in map(tables.column_key, names):
                initial[0].refuse(name, unknown_name("generator", name, names))
        for store in self.rows["storage.csv"]:
            if store.label("GEN UID") not in names:
                store.refuse("GEN UID", unknown_name("generator", store.text("GEN UID"), names))

    def _add_reserves(self) -> None:
        made = [*self.built["thermal_units"], *self.built["renewables"], *self.built["storage"]]
        present, providers = {unit.technology for unit, _ in made}, defaultdict(list)
        for unit, rows in made:
            if category := rows[0].text("Category"):
                providers[category].append(unit.name)
        # One of upstream's categories stands for a technology, and any other for its own units.
        providers |= {x: list({ours} & present) for x, ours in units.TECHNOLOGIES.items()}
        listed = [(row.label("Reserve Product"), row) for row in self.rows["reserves.csv"]]
        # Prescient lets a pointer alone define a product.
        unlisted = [x for x in self.series.pointers("Reserve").items() if x[0] not in dict(listed)]
        products = self.settings.get("Reserve_Products")
        for name, row in listed + unlisted:
            if listed and listed[0][1].has("Direction") and not row.has("Direction"):
                row.refuse("Object", unknown_name("reserve", name, dict(listed)))
            elif product := units.reserve(name, row, products, self.series, providers):
                self._add(product, row)

    def _refuse(self, fault: Fault) -> None:
        """Reports what the case's own validation found at the cell that it came from."""
        if self.report.problems and re.search(r"\bnan\b", fault.message):
            return  # It follows from a cell that is already refused.
        if fault.table not in self.built:
            file = self.source / "timeseries_pointers.csv"
            self.report.problems[fault.message] = f"{file}: {fault.message}"
        elif fault.field in ("initial_status_h", "initial_mw"):
            row = self.rows["initial_status.csv"][fault.field == "initial_mw"]
            row.refuse(fault.name, fault.message)
        else:
            rows, columns = self.built[fault.table][fault.index][1], _COLUMNS.get(fault.field, ())
            row, column = next(((x, y) for x in rows for y in columns if x.has(y)), (rows[0], ""))
            row.refuse(column, fault.message if column else str(fault))
