"""The RTS-GMLC reader, on small folders of our own and on the real data."""

import datetime as dt
import json
import os
import warnings
from collections import Counter
from math import inf
from pathlib import Path

import numpy as np
import pytest

from gateclosure.cases.errors import DataWarning, InputError
from gateclosure.cases.rts_gmlc import is_rts_gmlc, read_rts_gmlc

pytestmark = pytest.mark.filterwarnings("error")

GEN_HEADER = (
    "GEN UID,Bus ID,Unit Type,Fuel,PMax MW,PMin MW,Min Down Time Hr,Min Up Time Hr,"
    "Ramp Rate MW/Min,Start Time Cold Hr,Start Time Warm Hr,Start Time Hot Hr,"
    "Start Heat Cold MBTU,Start Heat Warm MBTU,Start Heat Hot MBTU,Non Fuel Start Cost $,"
    "Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,Output_pct_2,HR_avg_0,HR_incr_1,HR_incr_2"
)
ZEROS = ",0" * 18
SETTINGS = """Simulation_Parameters,Description,DAY_AHEAD,REAL_TIME
Period_Resolution,seconds,3600,300
Date_From,first,2/28/20 0:00,2/28/20 0:00
Date_To,last,3/1/20 0:00,3/1/20 0:00
"""
DAYS = ("2020,2,28", "2020,2,29")


def by_period(periods, columns, days=DAYS):
    """A row per period. Each column is its first value plus a tenth of a MW per row."""
    times = [f"{day},{period + 1}" for day in days for period in range(periods)]
    rows = (
        ",".join([time, *(f"{mw + at / 10:g}" for mw in columns.values())])
        for at, time in enumerate(times)
    )
    return "\n".join(["Year,Month,Day,Period," + ",".join(columns), *rows, ""])


def by_day(periods):
    """A row per day, counting 0, 1, 2, ... MW."""
    rows = (
        ",".join([day, *(str(at * periods + period) for period in range(periods))])
        for at, day in enumerate(DAYS)
    )
    return "\n".join(["Year,Month,Day," + ",".join(str(p + 1) for p in range(periods)), *rows, ""])


def pointers(*series):
    rows = [
        f"{simulation},{what},{file.format(simulation)}"
        for simulation in ("DAY_AHEAD", "REAL_TIME")
        for what, file in series
    ]
    return "\n".join(["Simulation,Category,Object,Parameter,Data File", *rows, ""])


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def upstream_files():
    series = "../SERIES/{}_all.csv"  # The wrong case, as in upstream's pointers.
    columns = {"1": 100, "2": 50, "wind": 10, "hydro": 5, "csp": 98}
    return {
        "bus.csv": "Bus ID,MW Load,Area\n101,30,1\n102,10,1\n103,0,1\n201,20,2\n",
        "branch.csv": """UID,From Bus,To Bus,X,Cont Rating,Tr Ratio
A1,101,102,0.1,175,0
A2,101,102,0.1,175,0
A3,102,103,0.2,400,1.05
AB,103,201,0.3,0,0
""",
        "dc_branch.csv": "UID,From Bus,To Bus,MW Load\nDC1,101,201,100\n",
        "gen.csv": f"""{GEN_HEADER},VOM,MTTF Hr,MTTR Hr,Pump Load MW,Storage Roundtrip Efficiency
coal,101,STEAM,Coal,100,40,4,8,2,60,10,3,500,400,300,7,2,0.4,0.7,1,12000,8000,9000,3,960,40,0,0
ct,102,CT,NG,50,20,2.2,2.2,4,1,0.75,0.25,90,60,30,0,4,0.4,1,NA,13000,7000,NA,0,0,0,0,0
atom,103,NUCLEAR,Nuclear,400,396,48,24,20,9999,9999,9999,8000,0,999,0,1,0.99,1,NA,9000,0,NA,0,0,0,0,0
wind,201,WIND,Wind,80,0{ZEROS},0,0,0,0
hydro,201,ROR,Hydro,80,0{ZEROS},0,0,0,0
csp,201,CSP,Solar,100,30{ZEROS},0,0,0,0
condenser,201,SYNC_COND,Sync_Cond,0,0{ZEROS},0,0,0,0
battery,102,STORAGE,Storage,50,0{ZEROS},0,0,40,81
""",
        "storage.csv": """GEN UID,Storage,Max Volume GWh,Initial Volume GWh,position
csp,csp_head,1.2,0,head
battery,battery_head,0.15,0.075,head
battery,battery_tail,0.15,0.075,tail
""",
        "reserves.csv": (
            "Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,"
            "Eligible Device SubCategories,Direction\n"
            'Spin_Up_R1,600,40,1,"(Gas CT,Oil ST,Coal,Wind)",Up\n'
            'Flex_Down,1200,98,"(1,2)",(Coal),Down\n'
        ),
        "simulation_objects.csv": SETTINGS + 'Reserve_Products,,"(Flex_Down, Spin_Up)",(Spin_Up)\n',
        "timeseries_pointers.csv": pointers(
            ("Area,1,MW Load", series),
            ("Area,2,MW Load", series),
            ("Generator,wind,PMax MW", series),
            ("Generator,hydro,PMax MW", series),
            ("Generator,hydro,PMin MW", series),
            ("Generator,csp_head,Natural_Inflow", series),
            ("Reserve,Spin_Up_R1,Requirement", "../series/{}_spin.csv"),
        ),
        "../series/DAY_AHEAD_all.csv": by_period(24, columns),
        "../series/REAL_TIME_all.csv": by_period(288, columns),
        "../series/DAY_AHEAD_spin.csv": by_day(24),
        "../series/REAL_TIME_spin.csv": by_day(288),
    }


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "RTS_Data" / "SourceData", upstream_files())


@pytest.fixture
def prescient(tmp_path):
    columns = {"Abel": 30, "Adams": 20, "sun": 1}
    files = {
        "bus.csv": "Bus ID,MW Load,Area\n1,0,Abel\n2,97,Adams\n3,0,Adler\n",
        "branch.csv": "UID,From Bus,To Bus,X,Cont Rating\n",
        "gen.csv": f"""{GEN_HEADER}
ct,1,CT,O,20,8,3,1,3,,,3,,,50,0,1,0.4,1,,130000,90000,
cc,2,CC,G,55,22,3,3,4,,,,,,,600,1,0.4,1,,50000,26000,
steam,2,STEAM,C,76,30,4,8,2,12,10,4,30,20,10,0,1,0.39,1,,30000,14000,
sun,3,PV,S,,0{"," * 17}
""",
        "initial_status.csv": "ct,steam\n24,-6\n14,0\n",
        "reserves.csv": "Reserve Product,Requirement (MW)\nReg_Down_RAbel,7\n",
        "simulation_objects.csv": SETTINGS.replace("3600,300", "3600,3600"),
        "timeseries_pointers.csv": pointers(
            ("Area,Abel,MW Load", "{}.csv"),
            ("Area,Adams,MW Load", "{}.csv"),
            ("Generator,sun,PMax MW", "{}.csv"),
        ),
        "DAY_AHEAD.csv": by_period(24, columns),
        "REAL_TIME.csv": by_period(24, columns),
    }
    return write(tmp_path / "prescient", files)


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new, 1))


def named(rows):
    return {row.name: row for row in rows}


def refusal(folder):
    with pytest.raises(InputError) as caught:
        read_rts_gmlc(folder)
    return str(caught.value)


def test_any_of_the_three_folders_is_read(source, tmp_path):
    for folder in (source, source.parent, tmp_path):
        assert is_rts_gmlc(folder)
        assert read_rts_gmlc(str(folder)) == read_rts_gmlc(source)
    for other in (source.parent / "series", source / "bus.csv", tmp_path / "absent"):
        assert not is_rts_gmlc(other)
        assert str(other) in refusal(other)


def test_thermal_costs_and_limits(source):
    coal = named(read_rts_gmlc(source).thermal_units)["coal"]
    assert coal.no_load_usd_per_h == 40 * (12 * 2 + 3)
    assert coal.energy_blocks == ((40, 0), (70, 8 * 2 + 3), (100, 9 * 2 + 3))
    assert coal.start_tiers == ((0, 300 * 2 + 7), (10, 400 * 2 + 7), (60, 500 * 2 + 7))
    assert (coal.ramp_up_mw_per_h, coal.ramp_down_mw_per_h) == (120, 120)
    assert (coal.start_limit_mw, coal.stop_limit_mw) == (40, 40)
    assert (coal.min_up_h, coal.min_down_h, coal.notice_h) == (8, 4, 12)
    assert (coal.mean_time_to_failure_h, coal.mean_time_to_repair_h) == (960, 40)
    assert coal.initial_status_h is None


def test_starts_that_cannot_be_warm_are_cold(source):
    units = named(read_rts_gmlc(source).thermal_units)
    assert units.keys() == {"coal", "ct", "atom"}
    assert (units["ct"].start_tiers, units["ct"].notice_h) == (((0, 90 * 4),), 1)
    assert (units["atom"].start_tiers, units["atom"].notice_h) == (((0, 8000),), 12)
    assert (units["ct"].min_down_h, units["ct"].mean_time_to_failure_h) == (2.2, inf)


def test_a_colder_start_is_never_cheaper(source):
    edit(source / "gen.csv", "500,400,300", "500,0,300")
    with pytest.warns(DataWarning, match="coal: a start after 10 h off"):
        coal = named(read_rts_gmlc(source).thermal_units)["coal"]
    assert coal.start_tiers == ((0, 607), (60, 1007))


@pytest.mark.parametrize(
    ("min_mw", "no_load", "blocks"),
    [
        (50, 40 * 27 + 10 * 19, ((50, 0), (70, 19), (100, 21))),
        (100, 40 * 27 + 30 * 19 + 30 * 21, ((100, 0),)),
    ],
)
def test_a_raised_minimum_keeps_the_cost_curve(source, min_mw, no_load, blocks):
    edit(source / "gen.csv", "Coal,100,40", f"Coal,100,{min_mw}")
    coal = named(read_rts_gmlc(source).thermal_units)["coal"]
    assert (coal.no_load_usd_per_h, coal.energy_blocks) == (no_load, blocks)


def test_network_and_loads(source):
    case = read_rts_gmlc(source)
    assert (case.start, case.minutes) == (dt.date(2020, 2, 28), 2 * 1440)
    assert [bus.zone for bus in case.buses] == ["1", "1", "1", "2"]
    assert [line.reactance_pu for line in case.lines] == pytest.approx([0.1, 0.1, 0.21, 0.3])
    assert [line.limit_mw for line in case.lines] == [175, 175, 400, inf]
    assert [(k.from_bus, k.to_bus, k.limit_mw) for k in case.links] == [("101", "201", 100)]
    assert [load.bus_shares for load in case.loads] == [{"101": 0.75, "102": 0.25}, {"201": 1}]
    assert case.loads[0].forecast_mw.mw == pytest.approx(100 + np.arange(48) / 10)
    assert case.loads[1].actual_mw.mw == pytest.approx(50 + np.arange(576) / 10)


def test_renewables_and_battery(source):
    case = read_rts_gmlc(source)
    csp, hydro, wind = case.renewables
    assert [plant.must_take for plant in case.renewables] == [False, True, False]
    assert csp.minimum_mw is hydro.minimum_mw is wind.minimum_mw is None
    assert csp.forecast_mw.mw == pytest.approx(np.minimum(98 + np.arange(48) / 10, 100))
    assert csp.actual_mw.mw.max() == csp.capacity_mw == 100
    (b,) = case.storage
    assert (b.discharge_mw, b.charge_mw, b.capacity_mwh, b.initial_mwh) == (50, 40, 150, 75)
    assert (b.charge_efficiency, b.discharge_efficiency) == pytest.approx((0.9, 0.9))


def test_a_series_above_the_nameplate_is_kept(source):
    edit(source / "gen.csv", "Wind,80", "Wind,60")
    with pytest.warns(DataWarning, match="wind: capacity is its series' peak, 67.5 MW"):
        assert named(read_rts_gmlc(source).renewables)["wind"].capacity_mw == 10 + 575 / 10


def test_reserves(source):
    flex, spin = read_rts_gmlc(source).reserves
    assert (spin.direction, spin.response_minutes, spin.zones) == ("up", 10, ("1",))
    assert spin.eligible == ("gas-ct", "coal", "wind")
    assert list(spin.requirement_mw.mw) == list(range(48))
    assert list(spin.real_time_requirement_mw.mw) == list(range(576))
    assert (flex.direction, flex.response_minutes, flex.zones) == ("down", 20, ("1", "2"))
    assert list(flex.requirement_mw.mw) == [98] * 48
    assert (spin.held_in_real_time, flex.held_in_real_time) == (True, False)


def test_a_product_held_only_in_real_time(source):
    edit(source / "simulation_objects.csv", '"(Flex_Down, Spin_Up)"', "(Flex_Down)")
    spin = read_rts_gmlc(source).reserves[1]
    assert not spin.requirement_mw.mw.any()
    assert list(spin.real_time_requirement_mw.mw) == list(range(576))


def test_missing_real_time_series_give_one_warning(source):
    (source / "../series/REAL_TIME_spin.csv").unlink()
    pointer = "REAL_TIME,Generator,wind,PMax MW,../SERIES/REAL_TIME_all.csv\n"
    edit(source / "timeseries_pointers.csv", pointer, "")
    with pytest.warns(DataWarning, match=r"\(wind\).*REAL_TIME_spin.csv.*Spin_Up_R1") as caught:
        case = read_rts_gmlc(source)
    assert len(caught) == 1
    assert named(case.renewables)["wind"].actual_mw is None
    assert case.reserves[1].real_time_requirement_mw is None


def test_prescients_variant(prescient):
    case = read_rts_gmlc(prescient)
    cc, ct, steam = case.thermal_units
    assert [unit.technology for unit in case.thermal_units] == ["gas-cc", "oil-ct", "coal"]
    assert (ct.no_load_usd_per_h, ct.start_tiers, ct.notice_h) == (8 * 130, ((0, 50),), 1)
    assert (cc.start_tiers, cc.notice_h) == (((0, 600),), 0)
    assert (steam.no_load_usd_per_h, steam.energy_blocks) == (30 * 30, ((30, 0), (76, 14)))
    states = [(unit.initial_status_h, unit.initial_mw) for unit in case.thermal_units]
    assert states == [(None, None), (24, 14), (-6, 0)]
    assert [load.bus_shares for load in case.loads] == [{"1": 1}, {"2": 1}]
    assert case.renewables[0].capacity_mw == pytest.approx(1 + 47 / 10)
    (reserve,) = case.reserves
    assert (reserve.direction, reserve.zones, reserve.response_minutes) == ("down", ("Abel",), 5)
    assert case.step_minutes == 60


def test_blank_limits_are_announced(prescient):
    edit(prescient / "gen.csv", "22,3,3,4", "22,3,,")
    with pytest.warns(DataWarning, match="cc: no limit for blank Ramp Rate MW/Min, Min Up Time"):
        cc = read_rts_gmlc(prescient).thermal_units[0]
    assert (cc.ramp_up_mw_per_h, cc.min_up_h, cc.min_down_h) == (inf, 0, 3)


def test_a_possible_thousands_point_is_refused(prescient):
    (prescient / "reserves.csv").write_text("Reserve Product;Requirement (MW)\nSpin_Up;1.200\n")
    assert "reserves.csv, row 2: 1.200 may have a thousands point" in refusal(prescient)


def test_prescients_storage(prescient):
    (prescient / "storage.csv").write_text(
        "GEN UID,Storage,Max Volume GWh,Initial Volume GWh,Inflow Limit GWh,Rating MVA,Min SoC,"
        "Discharge Efficiency,Discharge Cost,Charge Cost,Max Hourly Charge Ramp Up MW\n"
        "cc,store,0.1,0.05,0.02,25,0.1,0.8,4,2,15\n"
    )
    with pytest.warns(DataWarning, match="store: ignored Max Hourly Charge Ramp Up MW"):
        (s,) = read_rts_gmlc(prescient).storage
    assert (s.name, s.bus, s.discharge_mw, s.charge_mw) == ("store", "2", 25, 20)
    assert (s.capacity_mwh, s.initial_mwh) == (90, 40)
    assert (s.discharge_usd_per_mwh, s.charge_usd_per_mwh) == (4 / 0.8, -2)


def test_look_ahead_past_the_stated_dates_is_cut(prescient):
    columns = {"Abel": 30, "Adams": 20, "sun": 1}
    longer = by_period(24, columns, ("2020,2,27", *DAYS, "2020,3,1"))
    (prescient / "DAY_AHEAD.csv").write_text(longer)
    with pytest.warns(DataWarning, match="from 2020-02-28 00:00:00 to 2020-03-01"):
        case = read_rts_gmlc(prescient)
    assert case.loads[0].forecast_mw.mw == pytest.approx(30 + np.arange(24, 72) / 10)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("14,0", "25,0", "row 3, column 'ct': 25 is outside 8 to 20 MW"),
        ("24,-6", "0,-6", "row 2, column 'ct': must be a number other than zero"),
        ("24,-6", ",-6", "row 2, column 'ct': needs a number, not a blank"),
        ("ct,steam", "ct,staem", "unknown generator 'staem'; did you mean 'steam'?"),
    ],
)
def test_a_bad_initial_state_is_refused(prescient, old, new, expected):
    edit(prescient / "initial_status.csv", old, new)
    assert expected in refusal(prescient)


ALL = "../series/DAY_AHEAD_all.csv"
POINTERS = "timeseries_pointers.csv"
HOUR_3 = "2020,2,28,3,100.2,50.2,10.2,5.2,98.2\n"


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("gen.csv", "ct,102", "ct,999", "row 3, column 'Bus ID': unknown bus '999'"),
        ("gen.csv", "battery,102", "battery,9", "row 9, column 'Bus ID': unknown bus"),
        ("gen.csv", "Coal,100", "Coal,big", "row 2, column 'PMax MW': needs a number, not 'big'"),
        ("gen.csv", "Coal,100,40", "Coal,100,140", "row 2, column 'PMin MW': 140 is above"),
        ("gen.csv", "Coal,100,40", "Coal,100,10", "row 2, column 'Output_pct_0'"),
        ("gen.csv", "Coal,100,40", "Coal,1,000,40", "row 2: has 29 cells where the header has 28"),
        ("gen.csv", "8000,9000", "8000,NA", "row 2, column 'HR_incr_2': needs a number"),
        ("gen.csv", "8000,9000", "8000,7000", "row 2, column 'HR_incr_2': is below"),
        ("gen.csv", "0.4,0.7,1", "0.4,0.7,100", "row 2, column 'Output_pct_2'"),
        ("gen.csv", "60,10,3,500", "60,,3,500", "row 2, column 'Start Time Warm Hr'"),
        ("gen.csv", "7,2,0.4", "7,free,0.4", "row 2, column 'Fuel Price $/MMBTU'"),
        ("gen.csv", "40,81", "40,0.81", "row 9, column 'Storage Roundtrip Efficiency'"),
        ("gen.csv", "ct,102", "coal,102", "row 3, column 'GEN UID': is already used"),
        ("gen.csv", "Ramp Rate", "Ramp", "row 1: the header has no column 'Ramp Rate MW/Min'"),
        ("branch.csv", "103,0.2", "103,0", "row 4, column 'X': must be a finite number other"),
        ("branch.csv", "A2,101,102", "A2,101,7", "row 3, column 'To Bus': unknown bus '7'"),
        ("branch.csv", "Tr Ratio", "tr_ratio", "row 1, column 'tr_ratio': unknown column"),
        ("bus.csv", "102,10", "102,", "row 3, column 'MW Load'"),
        ("dc_branch.csv", "201,100", "201,-1", "row 2, column 'MW Load'"),
        ("bus.csv", "102,10", "102,ten", "row 3, column 'MW Load'"),
        ("storage.csv", "0.15,0.075,head", "0.15,0.2,head", "row 3, column 'Initial Volume GWh'"),
        ("reserves.csv", "40,1,", "40,4,", "row 2, column 'Eligible Regions': unknown zone"),
        ("reserves.csv", "(Coal)", "(Oil CT)", "row 3, column 'Eligible Device SubCategories'"),
        ("reserves.csv", ",Down", ",Sideways", "row 3, column 'Direction'"),
        ("simulation_objects.csv", "3600,300", "3600,420", "row 2, column 'REAL_TIME'"),
        (POINTERS, "REAL_TIME,Generator,wind", "REAL_TIME,Generator,wnid", "row 11, column 'Obj"),
        (POINTERS, "hydro,PMin", "coal,PMin", "row 6, column 'Parameter'"),
        (POINTERS, "DAY_AHEAD_spin", "absent", "row 8, column 'Data File'"),
        (ALL, HOUR_3, "", "row 4, column 'Period': the series has a gap from 2020-02-28 02:00"),
        (ALL, HOUR_3, HOUR_3 * 2, "row 5, column 'Period': repeats the time of row 4"),
        (ALL, ",10.2,", ",,", "row 4, column 'wind': needs a number, zero or more, not a blank"),
        (ALL, ",10.2,", ",calm,", "row 4, column 'wind': needs a number, zero or more, not 'calm'"),
        (ALL, ",10.2,", ",-1,", "row 4, column 'wind'"),
        (ALL, ",10.2,", ",10,2,", "row 4: has more cells than the header"),
        (ALL, "2,28,1,", "2,28,0,", "row 2, column 'Period': must be from 1 to 24"),
        (ALL, "2,29,1,", "2,30,1,", "row 26, column 'Day'"),
        (ALL, "2020,2,29,24,104.7,54.7,14.7,9.7,102.7\n", "", "row 48, column 'Day': ends at"),
        ("../series/DAY_AHEAD_spin.csv", ",25,", ",x,", "row 3, column '2'"),
    ],
)
def test_bad_input_is_refused_at_its_cell(source, file, old, new, expected):
    edit(source / file, old, new)
    message = refusal(source)
    assert f"{Path(file).name}, {expected}" in message
    assert "\n" not in message, "one mistake makes one problem"


def test_problems_are_listed_together(source):
    edit(source / "gen.csv", "ct,102", "ct,999")
    edit(source / "gen.csv", "Coal,100", "Coal,big")
    edit(source / "branch.csv", "103,0.2", "103,0")
    edit(source / ALL, HOUR_3, "")
    (source / "../series/DAY_AHEAD_spin.csv").unlink()
    assert refusal(source).startswith("5 problems:")


def test_missing_tables_are_named(source):
    (source / "bus.csv").unlink()
    (source / "gen.csv").write_text("")
    message = refusal(source)
    assert "bus.csv: the file is missing" in message
    assert "gen.csv: the file is empty" in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spreadsheet_habits_change_nothing(source, encoding):
    expected = read_rts_gmlc(source)
    for name in ("bus.csv", "gen.csv", "branch.csv", ALL):
        header, *rows = (source / name).read_text().replace(",", " ; ").splitlines()
        text = "\r\n".join(["", header.upper(), *reversed(rows), ";;;", "  ", ""])
        (source / name).write_bytes(text.encode(encoding))
    assert read_rts_gmlc(source) == expected


@pytest.fixture(scope="module")
def data():
    if not (folder := os.environ.get("GATECLOSURE_DATA")):
        pytest.skip("set GATECLOSURE_DATA to a folder that holds rts-gmlc/ and pglib-uc/")
    return Path(folder)


@pytest.fixture(scope="module")
def real(data):
    with warnings.catch_warnings():
        # Some copies lack real-time files.
        warnings.simplefilter("ignore", DataWarning)
        return read_rts_gmlc(data / "rts-gmlc")


def test_real_inventory(real):
    assert (real.start, real.minutes) == (dt.date(2020, 1, 1), 8784 * 60)
    assert (len(real.buses), len(real.lines), len(real.links)) == (73, 120, 1)
    units = (*real.thermal_units, *real.renewables, *real.storage)
    assert Counter(unit.technology for unit in units) == {
        **{"coal": 16, "gas-cc": 10, "gas-ct": 27, "oil-ct": 12, "oil-steam": 7, "nuclear": 1},
        **{"wind": 4, "solar": 25, "rooftop-solar": 31, "hydro": 20, "csp": 1, "storage": 1},
    }
    for plant in real.renewables:
        assert plant.must_take == (plant.technology in ("hydro", "rooftop-solar"))
    for unit in real.thermal_units:
        assert (unit.notice_h <= 1) == unit.technology.endswith("-ct")
    assert [r.name for r in real.reserves if not r.held_in_real_time] == ["Flex_Down", "Flex_Up"]


def test_real_series_are_the_files_first_values(real):
    load, wind = real.loads[0], named(real.renewables)["303_WIND_1"]
    assert load.forecast_mw.mw[0] == pytest.approx(985.0197922)
    assert load.bus_shares["101"] == pytest.approx(108 / 2850)
    assert (wind.forecast_mw.mw[0], wind.actual_mw.mw[0]) == (480.8, 826.2)
    regulation = named(real.reserves)["Reg_Up"]
    assert list(regulation.requirement_mw.mw[:3]) == [55, 50, 55]
    assert regulation.real_time_requirement_mw.mw[0] == 49


def test_real_costs_match_pglib_ucs_conversion(real, data):
    files = sorted((data / "pglib-uc").rglob("2020-07-06.json"))
    if not files:
        pytest.skip("GATECLOSURE_DATA has no pglib-uc case rts_gmlc/2020-07-06.json")
    published = json.loads(files[0].read_text())["thermal_generators"]
    assert published.keys() == named(real.thermal_units).keys()
    for unit in real.thermal_units:
        other = published[unit.name]
        ends_mw, prices = np.array(unit.energy_blocks).T
        costs = unit.no_load_usd_per_h + np.cumsum(np.diff(ends_mw, prepend=0) * prices)
        expected = [point["cost"] for point in other["piecewise_production"]]
        # pglib-uc replaces the nuclear unit's zero increments with its average heat rate.
        points = 1 if unit.technology == "nuclear" else None
        assert costs[:points] == pytest.approx(expected[:points], rel=1e-3)
        starts_usd = [tier["cost"] for tier in other["startup"]]
        assert [cost for _, cost in unit.start_tiers] == pytest.approx(starts_usd, abs=0.01)
        assert [h for h, _ in unit.start_tiers[1:]] == [t["lag"] for t in other["startup"][1:]]
        assert unit.start_limit_mw == other["ramp_startup_limit"]
