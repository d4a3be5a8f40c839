"""What the RTS-GMLC reader makes of each table."""

import datetime as dt
from math import inf

import numpy as np
import pytest
from rts_folders import edit, named, refusal, upstream_folder

from gateclosure.cases.importers.rts_gmlc.reader import is_rts_gmlc, read_rts_gmlc
from gateclosure.common.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def source(tmp_path):
    return upstream_folder(tmp_path)


def test_any_of_the_three_folders_is_read(source, tmp_path):
    expected = read_rts_gmlc(source)
    for folder in (source, source.parent, tmp_path):
        assert is_rts_gmlc(folder)
        assert read_rts_gmlc(str(folder)) == expected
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
