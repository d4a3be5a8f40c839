"""Results on disk: plain to read, safe from overwriting, and resumable."""

import json
import shutil
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path

import pandas as pd
from branching import Remembers
from builders import case, design, intraday, real_time, unit
from folders import contents, made_with
from pytest import approx, fixture, mark, raises, warns
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure.agents.results.tables import TABLES
from gateclosure.cases import loading
from gateclosure.iso.clearing.engine import Engine

HOURS = 51
WIND = gc.Renewable(
    name="farm",
    capacity_mw=60,
    forecast_mw=[30] * HOURS,
    actual_mw=[hour * 7 % 60 for hour in range(HOURS)],
)
UNITS = [unit("A", 20, ramp_up_mw_per_h=15), unit("B", 50, min_mw=10, min_up_h=3, start_usd=90)]
SYSTEM = case(UNITS, [120] * HOURS, renewables=[WIND])
STAGES = design(intraday(16))


class KilledError(Exception):
    pass


def kill_after_day_one(message):
    if "day 1 " in message:
        raise KilledError


def assert_same_tables(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


@fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished")
    gc.simulate(SYSTEM, STAGES, days=3, out=path, csv=True)
    return path


@fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def test_pandas_reads_every_table_unaided(out):
    in_memory = gc.simulate(SYSTEM, STAGES, days=3)
    for name in TABLES:
        expected = getattr(in_memory, name)
        pd.testing.assert_frame_equal(
            pd.read_parquet(out / f"{name}.parquet"), expected, check_dtype=not expected.empty
        )
        assert pd.read_csv(out / f"{name}.csv").shape == expected.shape
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["dates"] == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert {"format_version", "settings", "seed", "inputs_hash", "versions"} <= manifest.keys()


@mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "other seed"),
        ({"days": 2}, "other days"),
        ({"design": design()}, "other design"),
        ({"case": replace(SYSTEM, thermal_units=UNITS[:1])}, "other input data"),
    ],
)
def test_another_runs_results_are_left_untouched(out, change, message):
    before = contents(out)
    with raises(gc.InputError, match=message):
        gc.simulate(**({"case": SYSTEM, "design": STAGES, "days": 3} | change), out=out)
    assert contents(out) == before


def test_overwriting_removes_the_old_days_and_keeps_the_users_files(out):
    (out / "notes.txt").write_text("mine")
    gc.simulate(SYSTEM, STAGES, out=out, overwrite=True)
    assert len(pd.read_parquet(out / "days.parquet")) == 1
    assert not (out / "days.csv").exists()
    assert (out / "notes.txt").read_text() == "mine"


def test_an_overwrite_that_was_killed_leaves_no_old_days_once_resumed(out, monkeypatch):
    def killed_at_a_table(path, missing_ok=False):
        if path.suffix == ".parquet":
            raise KilledError

    with monkeypatch.context() as patch, raises(KilledError):
        patch.setattr(Path, "unlink", killed_at_a_table)
        gc.simulate(SYSTEM, STAGES, out=out, overwrite=True)
    gc.simulate(SYSTEM, STAGES, out=out)
    assert len(pd.read_parquet(out / "days.parquet")) == 1


def test_a_folder_of_other_files_is_refused_even_with_overwrite(tmp_path):
    (tmp_path / "days.csv").write_text("mine")
    with raises(gc.InputError, match="not empty"):
        gc.simulate(SYSTEM, STAGES, out=tmp_path, overwrite=True)
    assert (tmp_path / "days.csv").read_text() == "mine"


@mark.parametrize(
    ("stages", "policy"),
    [(design(intraday(16), real_time()), gc.AlwaysUpdate), (STAGES, Remembers)],
)
def test_a_killed_run_resumes_to_identical_tables(tmp_path, stages, policy):
    def run(name, **settings):
        policies = {"farm": policy()}
        return gc.simulate(
            SYSTEM, stages, days=2, policies=policies, out=tmp_path / name, **settings
        )

    with raises(KilledError):
        run("killed", progress=kill_after_day_one)
    assert len(gc.read_results(tmp_path / "killed").days) == 1
    messages = []
    assert_same_tables(run("killed", progress=messages.append), run("whole"))
    assert messages[0] == "resuming after 2020-01-01"


def test_a_changed_policy_cannot_resume(tmp_path):
    settings = {"days": 2, "out": tmp_path, "progress": kill_after_day_one}
    with raises(KilledError):
        gc.simulate(SYSTEM, STAGES, policies={"farm": Remembers()}, **settings)
    changed = Remembers()
    changed.total = 0.5
    with raises(gc.InputError, match="other policies"):
        gc.simulate(SYSTEM, STAGES, policies={"farm": changed}, **settings)


@mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format 99.*upgrade"),
        ({"dates": "all"}, "not a gateclosure manifest"),
        ({"dates": [None]}, "not a gateclosure manifest"),
    ],
)
def test_a_newer_or_foreign_manifest_is_refused(out, change, message):
    path = out / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with raises(gc.InputError, match=message):
        gc.read_results(out)
    with raises(gc.InputError, match=message):
        gc.simulate(SYSTEM, STAGES, out=out, overwrite="format_version" in change)


def test_a_damaged_table_is_named_and_the_others_still_read(out):
    (out / "prices.parquet" / "2020-01-02.parquet").write_bytes(b"cut short")
    with raises(gc.InputError, match=r"2020-01-02\.parquet is missing or damaged"):
        _ = gc.read_results(out).prices
    assert gc.read_results(out).summary()["demand_mwh"] == approx(120 * HOURS)


@fixture
def solved_days(monkeypatch):
    """The delivery days, counted from 0, for which any gate is solved."""
    days, clear = set(), Engine.clear

    def noted(engine, problem):
        days.add(problem.gate.day)
        return clear(engine, problem)

    monkeypatch.setattr(Engine, "clear", noted)
    return days


def test_a_longer_run_reuses_all_but_the_last_day_and_equals_a_fresh_one(tmp_path, solved_days):
    # Looking past midnight makes a day depend on whether another follows.
    stages = design(replace(intraday(16), look_ahead_h=6), real_time())

    def run(days, **where):
        return gc.simulate(SYSTEM, stages, days=days, policies={"farm": Remembers()}, **where)

    shorter = run(2, out=tmp_path, csv=True)
    report = gc.write_report(tmp_path)
    solved_days.clear()
    longer = run(3, out=tmp_path)
    assert solved_days == {1, 2}
    assert_same_tables(longer, run(3))
    assert len(pd.read_csv(tmp_path / "days.csv")) == 3
    assert not report.exists()
    with warns(gc.DataWarning, match="has changed since these results were opened"):
        _ = shorter.days


def test_a_case_that_is_made_to_fit_its_days_is_extended_to_a_fresh_run(tmp_path, monkeypatch):
    def make(start, days):
        return case(UNITS, [120 + days] * 24 * days)

    monkeypatch.setitem(loading._MADE_TO_FIT, "seven-zone", (make, 1))
    gc.simulate("seven-zone", STAGES, days=2, out=tmp_path)
    with warns(gc.DataWarning, match="the longer case"):
        longer = gc.simulate("seven-zone", STAGES, days=3, out=tmp_path)
    assert_same_tables(longer, gc.simulate("seven-zone", STAGES, days=3))


def test_an_extension_that_fails_can_be_taken_back(tmp_path):
    system = case(UNITS[:1], [90] * 48 + [900] * 24, lost_load_usd_per_mwh=inf)
    cost_usd = gc.simulate(system, STAGES, days=2, out=tmp_path).summary()["cost"]
    with raises(gc.GateclosureError):
        gc.simulate(system, STAGES, days=3, out=tmp_path)
    assert gc.simulate(system, STAGES, days=2, out=tmp_path).summary()["cost"] == cost_usd


def test_another_versions_run_is_not_extended(tmp_path):
    gc.simulate(SYSTEM, STAGES, out=tmp_path)
    made_with(tmp_path, cvxpy="1.0")
    before = contents(tmp_path)
    with raises(gc.InputError, match=r"cvxpy 1\.0 \(now "):
        gc.simulate(SYSTEM, STAGES, days=2, out=tmp_path)
    assert contents(tmp_path) == before


def flip_bytes(path):
    data = bytearray(path.read_bytes())
    # Several, since an archive's headers have bytes that nothing reads.
    part = slice(len(data) // 4, len(data) // 4 + 64)
    data[part] = bytes(byte ^ 0xFF for byte in data[part])
    path.write_bytes(data)


@mark.parametrize("day", [0, 1])
@mark.parametrize("damage", [flip_bytes, Path.unlink])
def test_days_are_computed_again_from_one_that_is_damaged(finished, out, solved_days, damage, day):
    damage(out / "schedules.parquet" / f"2020-01-0{day + 1}.parquet")
    with warns(gc.DataWarning, match=f"because 2020-01-0{day + 1} is damaged"):
        results = gc.simulate(SYSTEM, STAGES, days=3, out=out)
    assert solved_days == set(range(day, 3))
    assert_same_tables(results, gc.read_results(finished))


@mark.filterwarnings("error::gateclosure.DataWarning")
def test_a_patch_release_of_pandas_does_not_stop_a_resume(finished, tmp_path):
    with raises(KilledError):
        gc.simulate(SYSTEM, STAGES, days=3, out=tmp_path, progress=kill_after_day_one)
    made_with(tmp_path, pandas=".".join([*pd.__version__.split(".")[:2], "999"]))
    assert_same_tables(gc.simulate(SYSTEM, STAGES, days=3, out=tmp_path), gc.read_results(finished))


@mark.parametrize("name", ["run", "sweep", "game"])
def test_a_folder_of_the_last_release_takes_no_more_work_and_loses_nothing(tmp_path, name):
    out = shutil.copytree(Path(__file__).parents[2] / "release" / "0.2.0" / name, tmp_path / name)
    before = contents(out)
    call = {
        "run": partial(gc.simulate, days=2),
        "sweep": partial(gc.sweep, axes={"seed": [0]}, workers=1),
        "game": partial(gc.timing_game, workers=1),
    }[name]
    with raises(gc.InputError, match=r"made with gateclosure 0\.2\.0 .* read_results"):
        call(wind_case(2), DESIGN, out=out)
    assert contents(out) == before


def test_an_overwrite_that_produces_nothing_changes_nothing(out):
    before = contents(out)
    with raises(gc.GateclosureError):
        gc.simulate(case(UNITS, [900] * 24, lost_load_usd_per_mwh=inf), out=out, overwrite=True)
    assert contents(out) == before


@mark.parametrize("text", ['{"format_ver', "", "[]", '{"format_version": 1}', None])
def test_overwriting_replaces_a_damaged_or_missing_manifest(out, text):
    path = out / "manifest.json"
    path.unlink() if text is None else path.write_text(text)
    assert len(gc.simulate(SYSTEM, STAGES, out=out, overwrite=True).days) == 1
    assert len(pd.read_parquet(out / "days.parquet")) == 1


def test_overwriting_spares_someone_elses_manifest(tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "my site"}')
    before = contents(tmp_path)
    with raises(gc.InputError, match="not a gateclosure manifest"):
        gc.simulate(SYSTEM, STAGES, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
