"""Prescient's variant of the RTS-GMLC format."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from rts_folders import DAYS, by_period, edit, named, prescient_folder, refusal

from gateclosure.cases.importers.rts_gmlc.reader import read_rts_gmlc
from gateclosure.common.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def prescient(tmp_path):
    return prescient_folder(tmp_path)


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
    assert "row 2, column 'Requirement (MW)': '1.200' could be 1200 or 1.200" in refusal(prescient)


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
    with pytest.warns(DataWarning, match="from 2020-02-28 00:00 to 2020-03-01"):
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


def test_a_comma_after_every_row_changes_nothing(prescient):
    expected = read_rts_gmlc(prescient)
    (prescient / "reserves.csv").unlink()
    for file in prescient.glob("*.csv"):
        header, *rows = file.read_text().splitlines()
        file.write_text("\n".join([header, *(f"{row}," for row in rows)]))
    assert read_rts_gmlc(prescient) == replace(expected, reserves=())


def test_a_comma_after_one_row_is_announced(prescient):
    edit(prescient / "initial_status.csv", "24,-6", "24,-6,")
    with pytest.warns(DataWarning, match="initial_status.csv, row 2: has 3 cells, the header 2"):
        units = named(read_rts_gmlc(prescient).thermal_units)
    assert (units["ct"].initial_status_h, units["steam"].initial_status_h) == (24, -6)


@pytest.mark.parametrize("ending", ["", ","])
def test_a_stray_comma_cannot_hide_in_a_blank_last_cell(prescient, ending):
    header, *rows = (prescient / "gen.csv").read_text().splitlines()
    text = "\n".join([header, *(row + ending for row in rows)])
    (prescient / "gen.csv").write_text(text.replace("G,55,22", "G,55,5,22"))
    assert f"gen.csv, row 3: has {24 + len(ending)} cells, the header 23" in refusal(prescient)


# The unit runs up to 100 MW at $1/MMBTU, so a heat rate of 50,000 is $50/MWh.
@pytest.mark.parametrize(
    ("min_mw", "shares", "minimum_usd_per_h", "blocks"),
    [
        (10, "0.4,0.7,1", 40 * 50 - 30 * 20, ((10, 0), (70, 20), (100, 30))),
        (0, "0.4,0.7,1", 40 * 50 - 40 * 20, ((70, 20), (100, 30))),
        (10, "0.4,0.4,1", 40 * 50 - 30 * 30, ((10, 0), (40, 30), (100, 30))),
        (40, "0.4,0.7,0.9", 40 * 50, ((40, 0), (70, 20), (100, 30))),
        (40, "0.4,0.7,0.7", 40 * 50, ((40, 0), (70, 20), (100, 20))),
        (10, "0.4,0.7,", 40 * 50 - 30 * 20, ((10, 0), (100, 20))),
        (80, "0.4,0.7,", 40 * 50 + 40 * 20, ((80, 0), (100, 20))),
    ],
)
def test_a_short_cost_curve_is_extended(prescient, min_mw, shares, minimum_usd_per_h, blocks):
    edit(prescient / "gen.csv", "G,55,22", f"G,100,{min_mw}")
    edit(prescient / "gen.csv", "0.4,1,,50000,26000,", f"{shares},50000,20000,30000")
    with pytest.warns(DataWarning, match="cc: its cost curve is extended"):
        cc = read_rts_gmlc(prescient).thermal_units[0]
    assert (cc.no_load_usd_per_h, cc.energy_blocks) == (minimum_usd_per_h, blocks)


def test_a_running_unit_with_no_initial_output_is_at_its_minimum(prescient):
    edit(prescient / "initial_status.csv", "14,0\n", "")
    units = named(read_rts_gmlc(prescient).thermal_units)
    assert (units["ct"].initial_mw, units["steam"].initial_mw) == (8, None)


def test_a_unit_that_is_off_has_no_initial_output(prescient):
    edit(prescient / "initial_status.csv", "14,0", "14,30")
    with pytest.warns(DataWarning, match="steam: is off at first, so its initial 30 MW is ignored"):
        assert named(read_rts_gmlc(prescient).thermal_units)["steam"].initial_mw == 0


def test_storage_with_no_initial_volume_starts_half_full(prescient):
    (prescient / "storage.csv").write_text(
        "GEN UID,Storage,Max Volume GWh,Inflow Limit GWh,Rating MVA,Min SoC\n"
        "cc,store,0.1,0.02,25,0.1\n"
    )
    with pytest.warns(DataWarning, match="store: starts half full"):
        (store,) = read_rts_gmlc(prescient).storage
    assert store.initial_mwh == pytest.approx(100 * (0.5 - 0.1))


def test_what_has_no_series_is_constant(prescient):
    edit(prescient / "gen.csv", "sun,", f"river,3,HYDRO,H,12,5{',' * 17}\nsun,")
    edit(prescient / "bus.csv", "3,0,Adler", "3,6,Adler\n4,2,Adler")
    with pytest.warns(DataWarning, match="area Adler: .* always 8 MW; river: has no series"):
        case = read_rts_gmlc(prescient)
    load, river = named(case.loads)["load-Adler"], named(case.renewables)["river"]
    assert (list(load.forecast_mw.mw), load.bus_shares) == ([8] * 48, {"3": 6 / 8, "4": 2 / 8})
    assert (list(river.forecast_mw.mw), list(river.minimum_mw.mw)) == ([12] * 48, [5] * 48)


@pytest.mark.parametrize("series", ["Area,Adams,MW Load", "Generator,sun,PMax MW"])
def test_a_real_time_series_needs_its_forecast(prescient, series):
    edit(prescient / "timeseries_pointers.csv", f"DAY_AHEAD,{series},DAY_AHEAD.csv\n", "")
    assert "timeseries_pointers.csv has no DAY_AHEAD" in refusal(prescient)


def add_column(folder, name, mw):
    for file in ("DAY_AHEAD.csv", "REAL_TIME.csv"):
        (folder / file).write_text(by_period(24, {"Abel": 30, "Adams": 20, "sun": 1, name: mw}))


def test_a_ragged_series_is_read_where_only_an_unused_column_is_blank(prescient):
    expected = read_rts_gmlc(prescient)
    add_column(prescient, "spare", 700)
    edit(prescient / "DAY_AHEAD.csv", ",700.1", "")
    edit(prescient / "DAY_AHEAD.csv", ",700.2", ",700.2,")
    with pytest.warns(DataWarning) as caught:
        assert read_rts_gmlc(prescient) == expected
    assert "DAY_AHEAD.csv, row 4: has 9 cells, the header 8" in str(caught.pop().message)
    edit(prescient / "DAY_AHEAD.csv", "20.1,1.1", "20.1")
    with pytest.warns(DataWarning):
        assert "row 3, column 'sun': needs a number" in refusal(prescient)


def test_a_thermal_units_series_is_its_availability(prescient):
    add_column(prescient, "cc", 50)
    file = prescient / "timeseries_pointers.csv"
    file.write_text(file.read_text() + "REAL_TIME,Generator,cc,PMax MW,REAL_TIME.csv\n")
    assert "no DAY_AHEAD 'PMax MW' for cc" in refusal(prescient)
    file.write_text(file.read_text() + "DAY_AHEAD,Generator,cc,PMax MW,DAY_AHEAD.csv\n")
    cc, ct, _ = read_rts_gmlc(prescient).thermal_units
    assert cc.available_mw.mw == pytest.approx(50 + np.arange(48) / 10)
    assert (cc.max_mw, ct.available_mw) == (55, None)
    edit(prescient / "DAY_AHEAD.csv", ",50\n", ",99\n")
    with pytest.warns(DataWarning, match="(?s)also holds in real time.*capped at its PMax MW, 55"):
        assert read_rts_gmlc(prescient).thermal_units[0].available_mw.mw[0] == 55
