"""New York as a case. docs/findings/new-york.md gives the reason for each assumption."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gateclosure as gc
from gateclosure.experiments.studies.new_york_data import GAS_BY_ZONE, NO_LIMIT_MW, ZONES, Records


class Kind(NamedTuple):
    # From the NYISO rows of Hohl et al.'s Tables B1 and B2.
    min_share: float
    start_usd_per_mw: float
    stop_usd_per_mw: float
    min_up_h: float
    min_down_h: float
    notice_h: float
    # From NREL's Annual Technology Baseline of 2019, and from RTS-GMLC.
    upkeep_usd_per_mwh: float
    outage_share: float


KINDS = {
    "steam": Kind(0.38, 131.35, 1.31, 8, 5, 6, 2.77, 0.12),
    "gas-cc": Kind(0.50, 61.80, 0.62, 4, 2, 4, 2.77, 0.05),
    "gas-ct": Kind(0.62, 40.60, 0.41, 1, 1, 1, 7.14, 0.05),
    "oil-ct": Kind(0.49, 40.60, 0.41, 1, 1, 1, 7.14, 0.14),
}
# A fuel's column of prices, for `UPNY` or `DSNY`, and its pounds of CO2 for each MMBtu.
OTHER_FUELS = {
    "Coal": ("coal_NY", 210),
    "Fuel Oil 2": ("FO2_{}", 160),
    "Kerosene": ("FO2_{}", 160),
    "Fuel Oil 6": ("FO6_{}", 170),
}
GAS, GAS_CO2_LB_PER_MMBTU = "Natural Gas", 118
DOWNSTATE = "GHIJK"
# RGGI's auction of December 2019, for a short ton. Smaller units need no allowances.
CO2_USD_PER_TON, RGGI_FROM_MW = 5.61, 25
LB_PER_SHORT_TON, LB_PER_TONNE = 2000, 2204.62
# No steam turbine is 57% efficient, so below this heat rate its output was counted twice.
LEAST_STEAM_MMBTU_PER_MWH = 6
# The city's plants that sell steam, and so run whatever the price of power.
COGENERATORS = "East River [12]$|Brooklyn Navy Yard|KIAC|Linden"
# It feeds the city from New Jersey, and NYgrid lists only the plants within the state.
LINDEN_MW = 800

# The share of each tie's flow that enters each zone.
TIES: dict[str, Mapping[str, float]] = {
    "SCH - HQ - NY": {"D": 1},
    "SCH - HQ_CEDARS": {"D": 1},
    # A part of HQ - NY.
    "SCH - HQ_IMPORT_EXPORT": {},
    "SCH - OH - NY": {"A": 1},
    "SCH - PJ - NY": {"A": 0.25, "C": 0.25, "G": 0.5},
    "SCH - NE - NY": {"F": 0.5, "G": 0.5},
    "SCH - PJM_HTP": {"J": 1},
    "SCH - PJM_VFT": {"J": 1},
    "SCH - PJM_NEPTUNE": {"K": 1},
    "SCH - NPX_1385": {"K": 1},
    "SCH - NPX_CSC": {"K": 1},
}
LINES = ("A-B", "B-C", "C-E", "D-E", "E-F", "E-G", "F-G", "G-H", "H-I", "I-J", "I-K")
INTERFACES = {
    "DYSINGER EAST": ("A-B",),
    "WEST CENTRAL": ("B-C",),
    "MOSES SOUTH": ("D-E",),
    "CENTRAL EAST - VC": ("E-F",),
    "TOTAL EAST": ("E-F", "E-G"),
    "UPNY CONED": ("G-H",),
    "SPR/DUN-SOUTH": ("I-J",),
}
# Real flows stop this far short of the posted limit.
MARGIN_MW = {"CENTRAL EAST - VC": 100}
NIAGARA_MW, ST_LAWRENCE_MW = 2460, 856


def fleet(records: Records) -> pd.DataFrame:
    """The thermal units, with what cannot be true of them corrected, and Linden added."""
    units = records.units[~records.units["NYISOName"].str.contains("(RET", regex=False)].copy()
    for fuel in set(units["FuelType"]) - {GAS, *OTHER_FUELS}:
        raise gc.InputError(f"a unit burns {fuel!r}, which has no price")
    turbine = units["FuelType"].map(lambda fuel: "gas-ct" if fuel == GAS else "oil-ct")
    kinds = {"Steam Turbine": "steam", "Combined Cycle": "gas-cc"}
    units["kind"] = units["UnitType"].map(kinds).fillna(turbine)
    units["full_load_rate"] = units["HeatRateLM_1"] + units["HeatRateLM_0"] / units["maxPower"]
    doubled = (units["kind"] == "steam") & (units["full_load_rate"] < LEAST_STEAM_MMBTU_PER_MWH)
    units.loc[doubled, ["maxPower", "minPower", "maxRamp60"]] /= 2
    units.loc[doubled, ["HeatRateLM_1", "full_load_rate"]] *= 2
    # Such a line was fitted near full load, and would make low output nearly free.
    negative = units["HeatRateLM_0"] < 0
    units.loc[negative, "HeatRateLM_1"] = units["full_load_rate"]
    units.loc[negative, "HeatRateLM_0"] = 0.0
    names = units["NYISOName"]
    if names.str.contains(COGENERATORS).any() and not names.str.contains("Linden").any():
        rate = combined_cycle_mmbtu_per_mwh(units)
        linden = {"NYISOName": "Linden Cogen", "Zone": "J", "FuelType": GAS, "kind": "gas-cc"}
        size = {"maxPower": LINDEN_MW, "minPower": 0, "maxRamp60": LINDEN_MW}
        burn = {"HeatRateLM_1": rate, "HeatRateLM_0": 0, "full_load_rate": rate}
        units = pd.concat([units, pd.DataFrame([{**linden, **size, **burn}])], ignore_index=True)
    return units.assign(must_run=units["NYISOName"].str.contains(COGENERATORS))


def combined_cycle_mmbtu_per_mwh(units: pd.DataFrame) -> float:
    """The combined cycles' heat rate at full load, weighted by capacity."""
    cycles = units.query("kind == 'gas-cc'")
    if cycles.empty:
        raise gc.InputError("the baseline needs a combined cycle, and the fleet has none")
    return float(np.average(cycles["full_load_rate"], weights=cycles["maxPower"]))


def new_york_case(
    records: Records, hours: pd.DatetimeIndex, co2_usd_per_ton: float = CO2_USD_PER_TON
) -> gc.Case:
    """New York's eleven zones as a case, over `hours`, which must be whole days of the records."""
    fuel_usd = records.fuel_usd_per_mmbtu.loc[hours]
    tie_mw = _ties_mw(records)
    given_mw = _as_it_happened_mw(records) | {"import": tie_mw.clip(lower=0)}
    taken_mw = {"load": records.load_mw.set_axis([*ZONES], axis=1), "export": -tie_mw.clip(upper=0)}
    return gc.Case(
        name=f"new-york-{hours[0].year}",
        source="NYgrid (Anderson Energy Lab, Cornell University), from NYISO's and other data",
        start=hours[0].date(),
        default_design="day-ahead-only",
        carbon_usd_per_t=co2_usd_per_ton * LB_PER_TONNE / LB_PER_SHORT_TON,
        # NYISO's Transmission Shortage Cost.
        overload_steps=[(5, 350), (20, 1175)],
        overload_usd_per_mwh=4000,
        buses=[gc.Bus(name=name, zone=letter) for letter, name in ZONES.items()],
        lines=list(_lines(records)),
        interfaces=list(_interfaces(records, hours)),
        thermal_units=[_unit(row, fuel_usd) for row in fleet(records).to_dict("records")],
        renewables=[
            gc.Renewable(**fields, technology=kind, capacity_mw=mw, must_take=kind == "nuclear")
            for kind, mw, fields in _by_zone(given_mw, hours)
        ],
        loads=[gc.Load(**fields) for *_, fields in _by_zone(taken_mw, hours)],
    )


def _profile(values: "pd.Series[float]") -> gc.Profile:
    # Rounded, so that a written case is short.
    return gc.Profile(values.round(3) + 0.0)


def _by_zone(tables: dict[str, pd.DataFrame], hours: pd.DatetimeIndex) -> Iterator[tuple[Any, ...]]:
    """Each series that is not zero throughout: its kind, its peak MW, and a resource's fields."""
    for kind, table in tables.items():
        for zone in table.columns[table.loc[hours].any()]:
            bus, profile = ZONES[zone], _profile(table[zone].loc[hours])
            fields = {"name": f"{bus} {kind}", "bus": bus, "forecast_mw": profile}
            yield kind, float(profile.mw.max()), fields


def _unit(row: Mapping[Any, Any], fuel_usd: pd.DataFrame) -> gc.ThermalUnit:
    kind, zone, fuel = KINDS[row["kind"]], row["Zone"], row["FuelType"]
    gas = GAS_BY_ZONE[zone]
    column, lb_per_mmbtu = OTHER_FUELS.get(fuel, (gas, GAS_CO2_LB_PER_MMBTU))
    usd_per_mmbtu = fuel_usd[column.format("DSNY" if zone in DOWNSTATE else "UPNY")]
    if row["kind"] == "steam" and zone in DOWNSTATE:
        # It burns the cheaper fuel. That is nearly always gas, whose emission rate it takes.
        usd_per_mmbtu, lb_per_mmbtu = usd_per_mmbtu.clip(upper=fuel_usd[gas]), GAS_CO2_LB_PER_MMBTU
    needs_allowances = row["maxPower"] >= RGGI_FROM_MW
    # The whole unit shrinks, so that its heat rate at full load stays as it is.
    size = 1 - kind.outage_share
    max_mw, no_load_usd = size * row["maxPower"], size * row["HeatRateLM_0"] * usd_per_mmbtu
    return gc.ThermalUnit(
        name=" ".join(row["NYISOName"].split()),
        technology=row["kind"],
        bus=ZONES[zone],
        max_mw=max_mw,
        min_mw=max(size * row["minPower"], kind.min_share * max_mw),
        energy_usd_per_mwh=kind.upkeep_usd_per_mwh,
        added_usd_per_mwh=_profile(row["HeatRateLM_1"] * usd_per_mmbtu),
        added_no_load_usd_per_h=_profile(no_load_usd) if row["HeatRateLM_0"] else None,
        start_usd=kind.start_usd_per_mw * max_mw,
        stop_usd=kind.stop_usd_per_mw * max_mw,
        ramp_up_mw_per_h=size * row["maxRamp60"],
        ramp_down_mw_per_h=size * row["maxRamp60"],
        min_up_h=kind.min_up_h,
        min_down_h=kind.min_down_h,
        notice_h=kind.notice_h,
        must_run=row["must_run"],
        co2_t_per_mwh=needs_allowances * row["full_load_rate"] * lb_per_mmbtu / LB_PER_TONNE,
    )


def _shared_out(total_mw: "pd.Series[float]", capacity_mw: "pd.Series[float]") -> pd.DataFrame:
    if not capacity_mw.sum() > 0:
        raise gc.InputError(f"RenewableGen.csv, {capacity_mw.name}: no zone has any to share out")
    shares = capacity_mw / capacity_mw.sum()
    return pd.DataFrame({zone: total_mw * share for zone, share in shares.items()})


def _as_it_happened_mw(records: Records) -> dict[str, pd.DataFrame]:
    """The state's output of each kind, by zone."""
    output_mw, capacity_mw, reactor_mw = records.output_mw, records.capacity_mw, records.reactor_mw
    shares = reactor_mw.div(reactor_mw.sum(axis=1), axis=0).ffill().bfill()
    if shares.isna().any(axis=None):
        raise gc.InputError("the file of reactors has no output, so theirs cannot be placed")
    # Long Island's wind was only planned.
    wind_mw = capacity_mw["Pg Wind Cap"].drop("K", errors="ignore")
    return {
        "nuclear": shares.mul(output_mw["Nuclear"], axis=0),
        "hydro": _hydro_mw(records),
        "wind": _shared_out(output_mw["Wind"], wind_mw),
        "other": _shared_out(output_mw["Other Renewables"], capacity_mw["Pg Other Cap"]),
    }


def _hydro_mw(records: Records) -> pd.DataFrame:
    """The state's output by zone. St. Lawrence runs flat, and the others share the rest."""
    hours, dam_mw = records.hours, records.dam_mw
    state_mw = records.output_mw["Hydro"]
    st_lawrence_mw = dam_mw["stlGen"].clip(upper=state_mw)
    rest_mw = state_mw - st_lawrence_mw
    share = dam_mw["rmnGen"] / rest_mw.groupby(hours.month).transform("mean")
    niagara_mw = rest_mw * share.fillna(0).clip(upper=1)
    large_mw = pd.Series({"A": NIAGARA_MW, "D": ST_LAWRENCE_MW}, name="Pg Hydro Cap")
    small_mw = records.capacity_mw["Pg Hydro Cap"].sub(large_mw, fill_value=0).clip(lower=0)
    by_zone_mw = _shared_out(rest_mw - niagara_mw, small_mw)
    by_zone_mw["A"] += niagara_mw
    by_zone_mw["D"] += st_lawrence_mw
    return by_zone_mw


def _ties_mw(records: Records) -> pd.DataFrame:
    """Net imports by zone."""
    total_mw = pd.DataFrame(0.0, records.hours, [*ZONES])
    for tie in records.import_mw.columns[(records.import_mw != 0).any()]:
        if tie not in TIES:
            raise gc.InputError(f"the zone that tie {tie!r} enters is not known; add it to TIES")
        for zone, share in TIES[tie].items():
            total_mw[zone] += share * records.import_mw[tie]
    return total_mw


def _lines(records: Records) -> Iterator[gc.Line]:
    """The lines between zones. Reactances matter only in the loop that holds Central East."""
    both_mw = records.flow_mw.reindex(columns=["CENTRAL EAST - VC", "TOTAL EAST"]).dropna()
    central_mw, total_mw = both_mw.mean()
    if not 0 < central_mw < total_mw:
        raise gc.InputError("the mean flow on CENTRAL EAST - VC must be a part of TOTAL EAST's")
    share = round(central_mw / total_mw, 3)
    loop_pu = {"E-G": share, "E-F": (1 - share) / 2, "F-G": (1 - share) / 2}
    for name in LINES:
        start, end = ZONES[name[0]], ZONES[name[-1]]
        yield gc.Line(name=name, from_bus=start, to_bus=end, reactance_pu=loop_pu.get(name, 1) / 10)


def _interfaces(records: Records, hours: pd.DatetimeIndex) -> Iterator[gc.Interface]:
    for name in sorted(set(records.forward_limit_mw.columns) ^ set(INTERFACES)):
        lacks = "posted limit" if name in INTERFACES else "known place"
        message = f"interface {name!r} has no {lacks}, so it limits nothing"
        warnings.warn(message, gc.DataWarning, stacklevel=2)

    def limit_mw(table: pd.DataFrame, name: str, margin_mw: float = 0) -> gc.Profile | None:
        is_limited = name in table and (table.loc[hours, name] < NO_LIMIT_MW).any()
        return _profile(table[name].loc[hours] - margin_mw) if is_limited else None

    for name, lines in INTERFACES.items():
        yield gc.Interface(
            name=name,
            branches=lines,
            forward_available_mw=limit_mw(records.forward_limit_mw, name, MARGIN_MW.get(name, 0)),
            reverse_available_mw=limit_mw(records.reverse_limit_mw, name),
        )
    # No limit is posted. The net flow in that the other flows imply exceeds this in 1% of hours.
    yield gc.Interface(name="LONG ISLAND", branches=("I-K",), limit_mw=990, reverse_limit_mw=515)
