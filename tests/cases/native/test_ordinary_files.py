"""Files with sums, footers, other units and a user's own columns give the right values."""

import dataclasses
from typing import Literal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from operator_files import EAST, expected_mw, operator_file

import gateclosure as gc
from gateclosure.cases.fields import Count, Share
from gateclosure.cases.native import layout

pytestmark = pytest.mark.filterwarnings("ignore:the series share")
DAY = pd.date_range("2025-02-17", periods=24, freq="h")
QUARTERS = pd.date_range("2025-02-17", periods=96, freq="15min")
RISING = list(range(30, 54))
CITY = pd.DataFrame({"City": RISING}, DAY)
FLEET = "name,max_mw,energy_usd_per_mwh\nSteam,70,25\nEngine,40,90\n"


@pytest.fixture
def download(tmp_path):
    def read(*texts, **hints):
        paths = [tmp_path / f"{at}.csv" for at in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text if isinstance(text, str) else text.to_csv(), encoding="utf-8")
        return gc.read_series(paths, **hints)

    return read


@pytest.fixture
def folder(tmp_path):
    def read(setting="", **files):
        usual = {"loads": "name\nCity\n", "thermal_units": FLEET, "forecast_mw": CITY.to_csv()}
        for name, text in (usual | files).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        (tmp_path / "case.toml").write_text(f"format_version = 1\n{setting}")
        return gc.load_case(tmp_path)

    return read


def sizes(case):
    return {unit.name: unit.max_mw for unit in case.thermal_units}


def with_columns(header, cells):
    first, *rows = FLEET.splitlines()
    return "\n".join([f"{first},{header}", *(f"{row},{cells}" for row in rows)])


@pytest.mark.parametrize(
    ("header", "mw"),
    [("Hydro (MWh)", 48), ("hydro_kwh", 0.048), ("HydroGWh", 48_000), ("Hydro [kW]", 0.012)],
)
def test_another_unit_is_converted_only_when_asked(download, header, mw):
    table = pd.DataFrame({header: 12}, QUARTERS)
    with pytest.raises(gc.InputError, match=r"(?i)is in [kmg]wh?, .*convert_units.*Gen MWh"):
        download(table)
    converted = download(table, convert_units=True)
    assert converted.to_numpy() == pytest.approx(mw)
    assert "MW" in converted.columns[0] and "MWh" not in converted.columns[0]
    assert download(table, convert_units=False)[header].tolist() == [12] * 96


@pytest.mark.parametrize("header", ["Price (EUR/MWh)", "usd_per_mwh", "Store 40 MWh", "MWh/h"])
def test_a_price_or_a_name_is_not_energy(download, header):
    assert download(pd.DataFrame({header: 12}, QUARTERS))[header].tolist() == [12] * 96


def test_energy_in_a_case_in_a_column_of_units_and_in_vintages(download, folder):
    assert download(CITY.add_suffix(" MWh"))["City MWh"].tolist() == RISING
    metered = pd.DataFrame({"name": "City", "Quantity": 12, "Unit": "MWh"}, QUARTERS).to_csv()
    with pytest.raises(gc.InputError, match=r"actual_mw\.csv, column Quantity: is in MWh"):
        folder(actual_mw=metered)
    with pytest.raises(gc.InputError, match="column Unit: mixes 'MW', 'MWh'"):
        download(metered.replace("MWh", "MW", 1), convert_units=True)
    vintages = pd.DataFrame({"name": "City", "lead_h": 2, "Forecast MWh": 11}, QUARTERS)
    (load,) = folder(
        "convert_units = true", actual_mw=metered, vintages=vintages.to_csv(index_label="valid")
    ).loads
    assert (load.actual_mw, set(load.vintages.mw)) == (gc.Profile([48] * 96, 15), {44})


def test_a_name_that_looks_like_a_unit_a_sum_or_a_footer_reads_back(tmp_path):
    names = ["Mill (MWh)", "Total:", "Source: the river"]
    case = gc.Case(loads=[gc.Load(name=x, forecast_mw=gc.Profile([3] * 4, 15)) for x in names])
    gc.write_case(case, tmp_path)
    assert gc.load_case(tmp_path) == case


@pytest.mark.parametrize("name", ["TOTAL", "System total (MW)", "ERCOT"])
def test_a_series_of_sums_is_left_out_unless_it_is_asked_for(download, name):
    wide = CITY.assign(Port=20, **{name: CITY["City"] + 20})
    long = wide.melt(var_name="Zone", value_name="MW", ignore_index=False)
    for table in (wide, long):
        with pytest.warns(gc.DataWarning, match="is a total"):
            assert download(table).sum(axis=1).tolist() == list(range(50, 74))
    assert list(download(wide, values=["City", name])) == ["City", name]
    assert list(download(long, where={"Zone": ["City", name]})) == ["City", name]


def test_series_that_add_up_for_another_reason_are_kept(download):
    shares = CITY.assign(Port=CITY["City"], Plain=2 * CITY["City"])
    parts = pd.DataFrame({"Energy": RISING, "Losses": 2, "LMP": np.add(RISING, 2)}, DAY)
    for table in (shares, parts, CITY.set_axis(["Total"], axis=1)):
        assert list(download(table)) == list(table)


@pytest.mark.parametrize("name", ["Total:", "TOTAL (MW)", "Sum =", "Total thermal", "Gesamt"])
def test_a_row_of_sums_is_no_unit(folder, name):
    with pytest.raises(gc.InputError, match="row 4: looks like a row of totals"):
        folder(thermal_units=f"{FLEET}{name},110,115\n")
    assert sizes(folder(thermal_units=f"{FLEET}'{name},5,1\n"))[name] == 5


def test_a_total_among_loads_is_refused_and_a_company_called_total_is_not(folder):
    assert sizes(folder(thermal_units=f"{FLEET}Total Donges,5,1\n"))["Total Donges"] == 5
    with pytest.raises(gc.InputError, match=r"loads\.csv, row 3: looks like a row of totals"):
        folder(loads="name\nCity\nTotal\n", forecast_mw=CITY.assign(Total=1).to_csv())


@pytest.mark.parametrize(
    "form",
    [
        "{a:%Y-%m-%d %H:%M} (CET/CEST)",
        "{a:%Y-%m-%d %H:%M} Europe/Paris",
        "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M} (CET/CEST)",
        "{a:%Y-%m-%d %H:%M} to {b:%H:%M} CEST",
    ],
)
def test_a_zone_in_each_cell(download, form):
    starts = pd.date_range("2025-06-17", periods=48, freq="h")
    rows = (f"{form.format(a=a, b=a + pd.Timedelta('1h'))},{at}" for at, a in enumerate(starts))
    read = download("\n".join(["time,City", *rows]))
    # Standard time's midnight is 01:00 on the clock.
    assert read.index[0].isoformat() == "2025-06-17T00:00:00+01:00"
    assert read["City"].tolist() == list(range(1, 25))


@pytest.mark.parametrize("header", ["time", "Interval End"])
@pytest.mark.parametrize("steps", [(60, 15), (15, 60), (60, 30, 5)])
def test_a_step_that_changes_along_a_file(download, header, steps):
    minutes = np.concatenate([[step] * (1440 // step) for step in steps])
    times = DAY[0] + pd.to_timedelta(np.cumsum(minutes) - minutes * (header == "time"), "min")
    table = pd.DataFrame({"MWh": np.arange(len(times))}, times.rename(header))
    read = download(table, convert_units=True)["MW"]
    mw = np.arange(len(times)) * 60 / minutes
    assert read.tolist() == np.repeat(mw, minutes // min(steps)).tolist()


def test_a_few_missing_rows_are_not_a_longer_step(download):
    table = pd.DataFrame({"City": 1}, QUARTERS.delete([41, 42, 43, 45, 46, 47]))
    with pytest.raises(gc.InputError, match=r"a gap.* 6 of 96"):
        download(table)


def test_vintages_whose_step_shortens(folder):
    valid = DAY[:12].append(QUARTERS[48:])
    table = pd.DataFrame({"valid": valid, "name": "City", "2h": range(60)})
    vintages = folder(vintages=table.to_csv(index=False)).loads[0].vintages
    assert vintages.mw.tolist() == [*np.repeat(range(12), 4), *range(12, 60)]


def test_what_pandas_saves(folder):
    units = pd.DataFrame({"max_mw": [70], "energy_usd_per_mwh": 25}, ["Steam"])
    numbered = units.reset_index(names="name")
    for text in (
        units.to_csv(),
        numbered.to_csv(),
        numbered.to_csv().replace(",", "Unnamed: 0,", 1),
    ):
        case = folder(thermal_units=text)
        assert (sizes(case), case.loads[0].forecast_mw) == ({"Steam": 70}, gc.Profile(RISING))
    with pytest.raises(gc.InputError, match="no header row with a column called 'name'"):
        folder(thermal_units=units.reset_index(drop=True).to_csv())


def test_a_zone_in_a_column_and_an_index_that_is_not_the_time(download):
    table = CITY.reset_index(names="Date").assign(tz="America/Denver").set_axis(["x"] * 24)
    assert download(table).index[0].isoformat() == "2025-02-17T00:00:00-07:00"


def test_a_users_own_columns_are_named_and_passed_over(folder):
    clean = folder()
    header = "fuel,status,start_year,heat_rate,fuel_cost,capacity_factor,max_mw_summer,latitude"
    with pytest.warns(gc.DataWarning, match="not read: columns 'fuel', 'status', 'start_year'"):
        assert folder(thermal_units=with_columns(header, "gas,running,1998,9,3,0.4,60,51")) == clean


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("min_kw", "min_mw"),
        ("Pmin", "min_mw"),
        ("Minimum output (MW)", "min_"),
        ("startup_cost", "start_usd"),
        ("Shutdown cost", "stop_usd"),
        ("NoLoadCost", "no_load_usd_per_h"),
        ("ramp_rate_mw_per_min", "ramp_"),
        ("min_mw,min_run_hours", "min_"),
        ("min_up_h,min_downtime", "min_down_h"),
        ("tecnology", "technology"),
    ],
)
def test_a_near_miss_of_our_columns_is_refused(folder, header, meant):
    cells = ",".join("5" for _ in header.split(","))
    with pytest.raises(gc.InputError, match=f"unknown column .*; did you mean '{meant}"):
        folder(thermal_units=with_columns(header, cells))
    assert sizes(folder(thermal_units=with_columns(f"notes {header}".split(",")[0], 5)))


def test_a_series_is_not_taken_for_a_users_own_column(folder):
    with pytest.raises(gc.InputError, match="available_mw is not a column, but a file of its own"):
        folder(thermal_units=with_columns("available_mw", 5))


def test_a_users_own_sheets_and_files(folder, tmp_path):
    with pytest.warns(gc.DataWarning, match=r"not read: checks\.csv"):
        case = folder(checks="a,b\n1,2\n")
    gc.write_case(case, path := tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(path)
    book.create_sheet("Read me", 0)["A1"] = "name"
    book.create_sheet("Workings")["A1"] = "=1/0"
    book.save(path)
    with pytest.warns(gc.DataWarning, match="not read: Workings$"):
        assert gc.load_case(path) == case
    book["thermal_units"].title = "Generators"
    book.save(path)
    with pytest.raises(gc.InputError, match="did you mean 'thermal_units'"):
        gc.load_case(path)
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["Hourly load"]}).to_excel(writer, sheet_name="Intro", index=False)
        CITY.to_excel(writer, sheet_name="February")
    with pytest.warns(gc.DataWarning, match="sheet Intro"):
        assert gc.read_series(path)["City"].tolist() == RISING


@pytest.mark.parametrize(
    "footer",
    ["End of report,24", "\nSource: the city, which revises it, often", "Generated on 2025-02-18"],
)
def test_a_footer(folder, footer):
    clean = folder()
    with pytest.warns(gc.DataWarning, match="the footer from row"):
        assert folder(forecast_mw=CITY.to_csv() + footer) == clean
        assert folder(thermal_units=FLEET + footer.replace(", often", "")) == clean


def test_a_last_row_of_data_is_never_a_footer(folder, download):
    with pytest.raises(gc.InputError, match="row 4, column max_mw: is blank"):
        folder(thermal_units=FLEET + "Diesel\n")
    with pytest.raises(gc.InputError, match=r"row 26, column time: .* is not a time"):
        download(CITY.to_csv() + ",7\n")
    assert download(CITY.assign(Day="Monday"))["City"].tolist() == RISING


def test_rows_that_end_early(folder, recwarn):
    units = "name,max_mw,energy_usd_per_mwh,min_mw,owner\nA,9,1\nB,9,1,2,X\nC,9,1,3\n"
    assert [unit.min_mw for unit in folder(thermal_units=units).thermal_units] == [0, 2, 3]
    assert not recwarn
    with pytest.warns(gc.DataWarning, match="lost or stray separator.*row 2: has 3 cells"):
        folder(thermal_units=units + "D,9,1,,\n")


@pytest.mark.parametrize(
    "hours",
    [
        [f"HE {h}" for h in range(1, 25)],
        [f"Hour {h:02}" for h in range(24)],
        [str(h) for h in range(1, 25)],
        [f"{h:02}:00" for h in range(24)],
    ],
)
def test_a_column_for_each_hour(download, folder, hours):
    table = pd.DataFrame(np.arange(96).reshape(4, 24), columns=hours).assign(Total=1)
    table.insert(0, "Zone", ["City", "Port"] * 2)
    table.index = pd.Index(np.repeat(["2025-02-17", "2025-02-18"], 2), name="Date")
    assert download(table)["Port"].tolist() == [*range(24, 48), *range(72, 96)]
    case = folder(loads="name\nCity\nPort", forecast_mw=table.to_csv())
    assert case.loads[0].forecast_mw == gc.Profile([*range(24), *range(48, 72)])
    with pytest.raises(gc.InputError, match=r"row 3, column \w+ 0?[67].*'x' is not a number"):
        download(table.replace({30: "x"}))


def test_numbered_buses_are_not_hours(download):
    table = pd.DataFrame(np.diag(RISING), DAY.rename("Date"), range(1, 25))
    assert download(table).to_numpy().tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("form", ["NYISO load", "NYISO forecast", "ERCOT quarter hours"])
def test_downloads_that_overlap_across_the_autumn_change(download, form):
    zone, hours, minutes = (EAST, -5, 60) if "NYISO" in form else ("America/Chicago", -6, 15)
    days = [operator_file(form, f"2024-11-0{day}", 2) for day in (3, 2)]
    read = download(*days, time_zone=zone, date_order="month-first")
    assert read["WEST"].tolist() == list(expected_mw("2024-11-02", 3, hours, minutes))


def test_overlapping_rows_fill_each_others_blanks_and_may_not_conflict(download):
    early = CITY[:15].astype(float)
    early.iloc[-1] = np.nan
    assert download(early, CITY[10:])["City"].tolist() == RISING
    assert download(pd.concat([early, CITY[10:]]))["City"].tolist() == RISING
    with pytest.raises(gc.InputError, match=r"1\.csv, row 2, .* is repeated with other values"):
        download(early, CITY[10:] + 1)


def test_equal_values_do_not_hide_a_change_of_the_clocks(download):
    hours = pd.date_range("2024-11-03", periods=25, freq="h", tz=EAST).tz_localize(None)
    with pytest.raises(gc.InputError, match="is repeated; if the clocks change here"):
        download(pd.DataFrame({"Solar": 0}, hours))


def test_one_name_spelt_in_two_ways_is_joined_or_refused(download, folder):
    table = CITY.assign(Zone=["Li\u00e8ge", "Lie\u0300ge"] * 12).rename(columns={"Zone": "name"})
    assert download(table)["Li\u00e8ge"].tolist() == RISING
    with pytest.raises(gc.InputError, match="did you mean 'City'"):
        folder(
            actual_mw=table.set_axis(["mw", "name"], axis=1)
            .assign(name=["City"] * 23 + ["City."])
            .to_csv()
        )


def test_the_type_of_a_new_field_says_how_its_column_is_read():
    @dataclasses.dataclass
    class Row:
        share: Share | None
        count: Count
        side: Literal["a", "b"]
        price: gc.Profile | None

    assert list(layout._kinds(Row).values()) == [float, int, Literal, gc.Profile]
