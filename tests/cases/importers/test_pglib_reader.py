"""The pglib-uc reader: its conventions, its refusals and the published files."""

import json
import os
from math import inf
from pathlib import Path

import pytest
from damage import EDITS, damaged, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

from gateclosure.cases.importers.pglib import read_pglib
from gateclosure.common.errors import InputError

UNIT = {
    "must_run": 0,
    "power_output_minimum": 10,
    "power_output_maximum": 50,
    "ramp_up_limit": 21,
    "ramp_down_limit": 22,
    "ramp_startup_limit": 13,
    "ramp_shutdown_limit": 14,
    "time_up_minimum": 3,
    "time_down_minimum": 2,
    "power_output_t0": 0,
    "unit_on_t0": 0,
    "time_up_t0": 0,
    "time_down_t0": 7,
    "startup": [{"lag": 2, "cost": 100}, {"lag": 6, "cost": 250}],
    "piecewise_production": [
        {"mw": 10, "cost": 300},
        {"mw": 30, "cost": 700},
        {"mw": 50, "cost": 1300},
    ],
}


def document(**changes):
    unit = {key: value for key, value in (UNIT | changes).items() if value is not None}
    wind = {"power_output_minimum": [1, 0], "power_output_maximum": [4, 9]}
    return json.dumps(
        {
            "time_periods": 2,
            "demand": [30, 40],
            "reserves": [3, 4],
            "thermal_generators": {"G1": unit},
            "renewable_generators": {"W1": wind},
        }
    )


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "small.json").write_text(text)
        return read_pglib(tmp_path / "small.json")

    return read


def test_a_unit_is_mapped_field_by_field(read):
    (unit,) = read(document()).thermal_units
    assert unit.no_load_usd_per_h == 300
    assert unit.energy_blocks == ((10, 0), (30, 400 / 20), (50, 600 / 20))
    assert unit.start_tiers == ((2, 100), (6, 250))
    assert (unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h) == (21, 22)
    assert (unit.start_limit_mw, unit.stop_limit_mw) == (13, 14)
    assert (unit.min_up_h, unit.min_down_h) == (3, 2)
    assert (unit.initial_status_h, unit.initial_mw, unit.must_run) == (-7, 0, False)


def test_demand_and_reserve_are_hard(read):
    case = read(document())
    (load,), (reserve,), (wind,) = case.loads, case.reserves, case.renewables
    assert case.lost_load_usd_per_mwh == case.surplus_usd_per_mwh == inf
    assert (reserve.shortage_usd_per_mwh, reserve.response_minutes) == (inf, None)
    assert (load.forecast_mw.mw.tolist(), reserve.requirement_mw.mw.tolist()) == ([30, 40], [3, 4])
    assert (wind.minimum_mw.mw.tolist(), wind.forecast_mw.mw.tolist()) == ([1, 0], [4, 9])
    assert (case.name, case.default_design) == ("small", "day-ahead-only")


def test_a_running_unit_with_a_one_point_curve(read):
    on = {"unit_on_t0": 1, "time_up_t0": 5, "time_down_t0": 0, "power_output_t0": 10}
    text = document(power_output_maximum=10, piecewise_production=[{"mw": 10, "cost": 9}], **on)
    (unit,) = read(text).thermal_units
    assert (unit.no_load_usd_per_h, unit.energy_blocks) == (9, ((10, 0),))
    assert (unit.initial_status_h, unit.initial_mw) == (5, 10)


def test_a_minimum_of_zero_has_no_free_block(read):
    points = [{"mw": 0, "cost": 5}, {"mw": 50, "cost": 105}]
    (unit,) = read(document(power_output_minimum=0, piecewise_production=points)).thermal_units
    assert (unit.no_load_usd_per_h, unit.energy_blocks) == (5, ((50, 2),))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document()[:-5], "line 1, column .*not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("[]", "must be a JSON object"),
        (document(ramp_up_limit=None), "'G1', ramp_up_limit: is missing"),
        (document(ramp_up_limit=float("nan")), "'G1', ramp_up_limit: must be a finite number"),
        (document(ramp_up_limit=True), "'G1', ramp_up_limit: must be a valid number, not True"),
        (document(ramp_up_limit=-1), "'G1', ramp_up_limit: must be zero or more"),
        (document(ramp_up_limt=1), "'G1'.*did you mean 'ramp_up_limit'"),
        (document(power_output_minimum=60), "'G1', power_output_minimum: 60 is above"),
        (document(power_output_maximum=60), "'G1', piecewise_production: runs from 10 to 50"),
        (document(time_down_t0=0), "'G1', time_down_t0: must be above zero"),
        (document().replace("1300", "800"), "'G1', piecewise_production: not convex"),
        (document().replace('"time_up_t0"', '"must_run"'), "'G1', must_run: is given twice"),
        (document().replace('{"W1"', '{"W1": {}, "W1"'), "'W1': is given twice"),
        (document().replace("[1, 0]", "[5, 0]"), "'W1', power_output_minimum: value 1, 5, is ab"),
        (document().replace("[30, 40]", "[30]"), "demand: has 1 values, but time_periods is 2"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_file_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=rf"small\.json.*{message}"):
        read(text)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    key=st.sampled_from(sorted(UNIT)),
    value=st.recursive(
        st.booleans() | st.floats() | st.integers() | st.text(max_size=2),
        lambda inner: (
            st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["mw", "cost"]), inner)
        ),
        max_leaves=4,
    ),
)
def test_any_value_is_read_or_refused_naming_the_unit(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(document(**{key: value}))
    try:
        assert read_pglib(path).thermal_units[0].name == "G1"
    except InputError as error:
        assert "'G1'" in str(error)


def test_published_cost_curves_pass_through_their_points():
    if "GATECLOSURE_DATA" not in os.environ:
        pytest.skip("set GATECLOSURE_DATA to a folder that holds pglib-uc/")
    paths = sorted(Path(os.environ["GATECLOSURE_DATA"], "pglib-uc").glob("*/*.json"))
    assert paths
    for path in paths:
        published = json.loads(path.read_text())["thermal_generators"]
        units = read_pglib(path).thermal_units
        assert {unit.name for unit in units} == set(published)
        for unit in units:
            ends_mw, prices = zip(*unit.energy_blocks, strict=True)
            blocks = list(zip((0, *ends_mw), ends_mw, prices, strict=False))
            for point in published[unit.name]["piecewise_production"]:
                energy = sum(max(min(point["mw"], to) - at, 0) * usd for at, to, usd in blocks)
                assert unit.no_load_usd_per_h + energy == pytest.approx(point["cost"], rel=1e-9)


@seeded(100)
@given(edits=EDITS)
def test_damage_never_gives_a_traceback(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_bytes(damaged(document().encode(), edits))
    try:
        assert read_pglib(path).loads
    except InputError as error:
        assert path.name in str(error)
