"""The back-test, on a made-up year whose prices are known by arithmetic."""

import ast
import os
import re
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from nygrid_folders import tables, write_folder
from pytest import approx

import gateclosure as gc
from gateclosure.experiments.studies import new_york
from gateclosure.experiments.studies.command_line import parse
from gateclosure.experiments.studies.new_york_case import new_york_case
from gateclosure.experiments.studies.new_york_data import (
    THERMAL_FUELS,
    ZONES,
    Records,
    read_gas,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*blank values count as zero")
GAS_CO2_USD_PER_MMBTU = 118 / 2000 * 5.61


def run(line):
    new_york.main(**parse(new_york.main, line.split()))


@pytest.fixture(scope="module")
def clean_folder(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("nygrid"), tables())


def blank(table, name, first, last=None):
    """Empties one name's figures over some hours."""
    hours = (table.index >= first) & (table.index <= (last or first))
    table.loc[hours & (table.iloc[:, 0] == name), table.columns[1:]] = np.nan


def write_fuel(folder):
    """Henry Hub is $2 on weekdays, but $6 on Friday 14 February, before a Monday holiday."""
    days = pd.bdate_range("2020-02-03", "2020-03-31").drop("2020-02-17")
    hub = pd.DataFrame({"Price": 2.0 + 4 * (days == "2020-02-14")}, days)
    hub.to_csv(folder / "henry-hub-daily-2020.csv", index_label="Date")
    # In $/MMBtu these are 3.7 and 1.85 in February, and 4 and 2 in March.
    (folder / "power-plant-gas-2020.csv").write_text(
        "month,new_york_usd_per_mcf,pennsylvania_usd_per_mcf\n"
        "2020-02,3.8332,1.9166\n2020-03,4.144,2.072\n"
    )
    return folder


def test_it_uses_public_names_alone():
    paths = list(Path(new_york.__file__).parent.glob("new_york*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    imported = {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    own = tuple(f"gateclosure.experiments.studies.{x}" for x in ("new_york", "command_line"))
    assert {x for x in imported if x.startswith("gateclosure.") and not x.startswith(own)} == set()
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "gc"}
    assert {"Case", "Sweep"} <= used <= set(gc.__all__)
    assert [node.attr for node in attributes if node.attr.startswith("_")] == []


def test_another_year_is_cleared_compared_and_resumed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    given = tables()
    blank(given["priceHourly"], "CAPITL", "2020-02-08 05:00")
    write_folder(Path("nygrid"), given)
    run(line := "nygrid --year 2020 --months 2 3 --days 2 --gap 0 --out out")
    assert "The baseline is 7.10 MMBtu/MWh" in (printed := capsys.readouterr().out)

    february, march = (2.77 + 7 * gas + 7.1 * GAS_CO2_USD_PER_MMBTU for gas in (3, 4))
    prices = pd.read_csv("out/prices.csv", index_col="zone")
    assert prices.time.iloc[[0, -1]].tolist() == ["2020-02-08 00:00:00", "2020-03-09 23:00:00"]
    assert prices.simulated["CAPITL"].tolist() == approx([february] * 48 + [march] * 48, abs=1e-3)
    # In March the turbine is held at its minimum, and still sets the city's price.
    city_usd = 7.14 + 10 * (5 + GAS_CO2_USD_PER_MMBTU)
    assert prices.simulated["N.Y.C."].tolist() == approx([city_usd] * 96, abs=1e-3)

    errors = pd.read_csv("out/price_errors.csv", index_col="zone")
    assert errors.index.tolist() == [*ZONES.values()]
    real, simulated = (47 * 20 + 48 * 30) / 95, (47 * february + 48 * march) / 95
    expected = {
        "hours": 95,
        "real_mean": real,
        "simulated_mean": simulated,
        "simulated_mean_error_percent": 100 * (simulated / real - 1),
        "simulated_daily_correlation": 1,
        "simulated_daily_mae": (february - 20 + march - 30) / 2,
        "baseline_daily_mae": (7.1 * 3 - 20 + 30 - 7.1 * 4) / 2,
    }
    assert errors.loc["CAPITL", [*expected]].to_dict() == approx(expected, abs=1e-3)
    assert np.isnan(errors.loc["N.Y.C.", "simulated_daily_correlation"])
    for half, hours, error in (("even", 47, february - 20), ("odd", 48, march - 30)):
        row = pd.read_csv(f"out/price_errors_{half}.csv", index_col="zone").loc["CAPITL"]
        assert (row.hours, row.simulated_daily_mae) == approx((hours, error), abs=1e-3)
        assert f"Prices in {half} months" in printed
    duration = pd.read_csv("out/price_duration.csv", index_col=[0, 1])
    assert duration.loc["WEST", "real"].tolist() == [30] * 4 + [25] + [20] * 4

    thermal = pd.read_csv("out/thermal_output.csv")
    assert thermal.simulated.tolist() == approx([1400, 1400, 1360, 1360], abs=1e-3)
    assert thermal["N.Y.C."].tolist() == approx([200, 200, *[0.62 * 285] * 2], abs=1e-3)
    assert thermal.real.tolist() == [1390] * 4
    flows = pd.read_csv("out/interface_flows.csv", index_col=0).loc["SPR/DUN-SOUTH"]
    assert flows.filter(like="mean").tolist() == approx([700, (800 + 960 - 0.62 * 285) / 2])
    assert flows.filter(like="full").tolist() == [0, 100]
    assert not pd.read_csv("out/health.csv")[["audit_violations", "unserved_mwh"]].any(axis=None)
    assert Path("out/new-york.pdf").read_bytes().startswith(b"%PDF")

    monkeypatch.setattr(gc.MarketModel, "step", None)
    monkeypatch.setattr(new_york, "draw_prices", Mock())
    run(line)
    assert capsys.readouterr().out == printed


def test_the_written_case_needs_no_prices_and_holds_the_assumptions(tmp_path):
    given = tables()
    del given["priceHourly"]
    data = write_folder(tmp_path, given) / "Data"
    for _ in range(2):
        new_york.main(str(data), year=2020, write_case=str(tmp_path / "case"))
    case = gc.load_case(tmp_path / "case")
    assert {bus.zone: bus.name for bus in case.buses} == ZONES
    assert (str(case.start), case.minutes) == ("2020-02-01", 45 * 1440)

    ends = {x.name: x.forecast_mw.mw[[0, -1]].tolist() for x in (*case.renewables, *case.loads)}
    assert {name: mw for name, mw in ends.items() if not name.endswith("load")} == {
        "GENESE nuclear": [100, 300],
        "MILLWD nuclear": [200, 0],
        "WEST wind": [12.5, 12.5],
        "MHK VL wind": [37.5, 37.5],
        "LONGIL other": [10, 10],
        "WEST hydro": [100, 100],
        "NORTH hydro": [60, 60],
        "MHK VL hydro": [40, 40],
        "NORTH import": [100, 100],
        "N.Y.C. import": [0, 40],
        "CAPITL export": [30, 30],
        "HUD VL export": [30, 30],
    }
    units = {unit.name: unit for unit in case.thermal_units}
    assert {name: unit.added_usd_per_mwh.mw[0] for name, unit in units.items()} == approx(
        {"Cycle": 7 * 3, "Turbine": 10 * 5, "Twice": 10 * 9, "Upstate oil": 10 * 12, "Small": 180}
    )
    # A tonne is 1.10231 short tons. Twice burns 11 MMBtu/MWh at full load, and Small is exempt.
    assert case.carbon_usd_per_t == approx(5.61 * 1.10231)
    lb_per_mwh = {"Cycle": 7.1 * 118, "Turbine": 1180, "Twice": 11 * 118, "Upstate oil": 1700}
    assert {name: unit.co2_t_per_mwh for name, unit in units.items()} == approx(
        {name: lb_per_mwh.get(name, 0) * 0.45359237e-3 for name in units}, rel=1e-5
    )
    assert (units["Twice"].max_mw, units["Twice"].min_mw) == approx((88, 0.88 * 60))
    assert units["Turbine"].added_no_load_usd_per_h is None
    reactance = {line.name: line.reactance_pu for line in case.lines}
    assert reactance["E-G"] / sum(reactance[x] for x in ("E-G", "E-F", "F-G")) == approx(30 / 50)
    dysinger = next(x for x in case.interfaces if x.name == "DYSINGER EAST")
    assert (dysinger.forward_available_mw.mw[0], dysinger.reverse_available_mw.mw[0]) == (100, 200)


def test_gas_follows_henry_hub_and_averages_what_plants_paid(tmp_path):
    hours = pd.date_range("2020-02-01", "2020-03-16 23:00", freq="h")
    gas_usd = read_gas(write_fuel(tmp_path), hours)
    # Friday's $6 holds from Saturday to Tuesday, so February's mean is (25 * 2 + 4 * 6) / 29.
    usual, dear = 3.7 * 2 * 29 / 74, 3.7 * 6 * 29 / 74
    by_day = [usual] * 14 + [dear] * 4 + [usual] * 11 + [4] * 16
    for zones, share in {"NG_A2E": 0.5, "NG_F2I": 1, "NG_J": 1, "NG_K": 1}.items():
        assert gas_usd[zones].tolist() == approx(share * np.repeat(by_day, 24))


def test_a_blank_gas_price_is_a_day_without_trade(tmp_path):
    path = write_fuel(tmp_path) / "henry-hub-daily-2020.csv"
    path.write_text(path.read_text().replace("6.0", ""))
    with pytest.warns(gc.DataWarning, match="days without trade: 1 of Price"):
        gas_usd = read_gas(tmp_path, pd.date_range("2020-02-15", periods=24, freq="h"))
    assert gas_usd["NG_J"].tolist() == approx([3.7] * 24)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("henry-hub-daily", r"2020-03-1.*\n", "", "no price in the six days before 2020-03-17"),
        ("henry-hub-daily", "2020-", "2019-", "no price in the six days before 2020-02-01"),
        ("henry-hub-daily", "02-04", "02-03", "row 3, .*2020-02-03.* only once"),
        ("henry-hub-daily", r"6\.0", "0", "'0.0' is not a price above zero"),
        ("power-plant-gas", r"2020-03.*\n", "", "has no .*_mcf for 2020-03"),
        ("power-plant-gas", "1.9166", "", "no pennsylvania_usd_per_mcf for 2020-02"),
        ("power-plant-gas", None, None, "power-plant-gas-2020.csv: cannot be read"),
    ],
)
def test_gas_prices_that_cannot_be_used_are_refused(tmp_path, file, old, new, message):
    path = write_fuel(tmp_path) / f"{file}-2020.csv"
    if old is None:
        path.unlink()
    else:
        path.write_text(re.sub(old, new, path.read_text()))
    with pytest.raises(gc.InputError, match=message):
        read_gas(tmp_path, pd.date_range("2020-02-01", "2020-03-16", freq="h"))


def test_trapped_hydro_sets_the_price_and_both_models_get_real_gas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(new_york, "draw_prices", Mock())
    given = tables()
    mix = given["fuelmixHourly"]
    # The west then has over 600 MW to spare, and Dysinger East takes 100.
    mix.loc[(mix.index == "2020-03-08 03:00") & (mix.FuelCategory == "Hydro"), "GenMW"] = 1000
    write_fuel(write_folder(Path("data"), given))
    run("data --fuel data --year 2020 --months 3 --days 1 --gap 0 --out out")
    prices = pd.read_csv("out/prices.csv", index_col="zone")
    cycle_usd = 2.77 + 7 * 4 + 7.1 * GAS_CO2_USD_PER_MMBTU
    expected = [cycle_usd] * 3 + [0] + [cycle_usd] * 20
    assert prices.simulated["WEST"].tolist() == approx(expected, abs=1e-3)
    assert prices.baseline.groupby("zone").mean()[["WEST", "CAPITL"]].tolist() == approx(
        [7.1 * 2, 7.1 * 4]
    )
    assert not Path("out/price_errors_even.csv").exists()


def test_cogenerators_must_run_and_central_east_keeps_a_margin(tmp_path):
    given = tables()
    flows = given["interflowHourly"]
    flows.loc[flows.InterfaceName == "CENTRAL EAST - VC", "PositiveLimitMWH"] = 500
    path = write_folder(tmp_path, given) / "Data" / "genParamAll_2019.csv"
    path.write_text(path.read_text() + "East River 1,J,Combined Cycle,Natural Gas,500,0,9,9.6,0\n")
    records = Records(tmp_path, 2020)
    case = new_york_case(records, records.hours[:24])
    units = {unit.name: unit for unit in case.thermal_units if unit.must_run}
    assert set(units) == {"East River 1", "Linden Cogen"}
    linden = units["Linden Cogen"]
    assert (linden.bus, linden.max_mw, linden.min_mw) == ("N.Y.C.", 0.95 * 800, 0.95 * 400)
    assert linden.added_usd_per_mwh.mw[0] == approx(5 * (2000 * 7.1 + 500 * 9.6) / 2500)
    central_east = next(x for x in case.interfaces if x.name == "CENTRAL EAST - VC")
    assert set(central_east.forward_available_mw.mw) == {400}


def test_gaps_are_filled_and_counted(tmp_path):
    given = tables()
    load = given["loadHourly"]
    load["Load"] += load.index.hour**2 + load.index.day
    blank(load, "WEST", "2020-02-03 02:00")
    blank(load, "NORTH", "2020-02-05 00:00", "2020-02-05 23:00")
    blank(given["interflowHourly"], "SPR/DUN-SOUTH", "2020-02-01", "2020-02-09")
    blank(given["interflowHourly"], "SCH - HQ - NY", "2020-02-09 01:00", "2020-02-09 03:00")
    given["fuelPriceWeekly"].loc["2020-03-03", "NG_F2I"] = np.nan
    with pytest.warns(gc.DataWarning) as caught:
        records = Records(write_folder(tmp_path, given), 2020)
    said = "\n".join(str(warning.message) for warning in caught)
    for words in ("interpolated: 1 of WEST", "around them: 24 of NORTH", "696 of SCH - PJM_HTP"):
        assert words in said
    assert records.load_mw.loc["2020-02-03 02:00", "WEST"] == 103 + (1 + 9) / 2
    assert records.load_mw.loc["2020-02-05 10:00", "NORTH"] == 105 + 100
    assert set(records.forward_limit_mw["SPR/DUN-SOUTH"]) == {800}
    assert set(records.import_mw["SCH - HQ - NY"]) == {100}
    gas_usd = records.fuel_usd_per_mmbtu["NG_F2I"]
    assert gas_usd[["2020-02-01 00:00", "2020-03-09 23:00", "2020-03-10 00:00"]].tolist() == [
        3,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("interflowHourly_2020", "PJM_HTP", "NEW", "tie 'SCH - NEW' enters is not known"),
        ("loadHourly_2020", "WEST", "EAST", "WEST is missing in 100% of the hours"),
        ("loadHourly_2020", "1000.0", "1 GW", "column Load: '1 GW' is not a number"),
        ("fuelPriceWeekly_2020", "/2020", "/2019", "has no row of 2020"),
        ("fuelPriceWeekly_2020", "02/11/2020", "13/02/2020", "row 3, .* month first"),
        ("genParamAll_2019", "Kerosene", "Peat", "burns 'Peat'"),
        ("genParamAll_2019", "Small,K", "Small,Z", "'Z' is not a zone's letter"),
        ("priceHourly_2020", "LBMP", "LMP", "has no column LBMP"),
        ("priceHourly_2020", "", "", "do not cover 2020-01-07 to 2020-01-15"),
    ],
)
def test_what_cannot_be_used_is_refused(clean_folder, tmp_path, file, old, new, message):
    path = shutil.copytree(clean_folder / "Data", tmp_path / "Data") / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(gc.InputError, match=message):
        new_york.main(str(tmp_path), year=2020, months=[2] if old else [1])


def test_the_real_year_balances():
    if "GATECLOSURE_DATA" not in os.environ:
        pytest.skip("GATECLOSURE_DATA does not name a folder that holds nygrid/")
    records = Records(Path(os.environ["GATECLOSURE_DATA"], "nygrid"), 2019)
    case = new_york_case(records, records.hours)
    taken_mw, given_mw = (sum(x.forecast_mw.mw for x in xs) for xs in (case.loads, case.renewables))
    left_mw = (taken_mw - given_mw).mean()
    assert left_mw == approx(records.output_mw[THERMAL_FUELS].sum(axis=1).mean(), rel=0.01)
