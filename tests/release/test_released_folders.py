"""The folders that each release stored open whole. Never edit one of them."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from folders import contents
from names import departures, recorded, with_every_option
from record import figures

import gateclosure as gc

HERE = Path(__file__).parent
STORED = [(path.parent.parent.name, path.parent.name) for path in HERE.glob("*/*/manifest.json")]
RUNS = sorted((version, name) for version, name in STORED if name.startswith("run"))


@pytest.fixture
def copy(tmp_path):
    return lambda version, name: shutil.copytree(HERE / version / name, tmp_path / name)


def assert_holds(opened, path):
    for column, values in pq.read_table(path).to_pydict().items():
        assert opened[column].isna().tolist() == [value is None for value in values]
        assert opened[column].dropna().tolist() == [value for value in values if value is not None]


@pytest.mark.parametrize(("version", "name"), sorted(set(STORED) - {("0.1.0", "curves")}))
def test_a_folder_opens_as_what_its_call_returned(version, name):
    opened = gc.read_results(HERE / version / name)
    found = figures(opened)
    if (version, name) == ("0.1.0", "sweep"):
        found |= {table: opened.table(table) for table in ("pay", "ledger")}
    assert departures(recorded(version, "stored")[name], found) == []


@pytest.mark.parametrize(("version", "name"), RUNS)
def test_every_value_of_a_run_opens(version, name):
    run = gc.read_results(HERE / version / name)
    paths = list((HERE / version / name).glob("*.parquet"))
    assert len(paths) >= 9
    for path in paths:
        assert_holds(getattr(run, path.stem), path)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_every_value_of_a_sweep_opens(version):
    folder = HERE / version / "sweep"
    sweep = gc.read_results(folder)
    assert_holds(sweep.summary, folder / "summary.parquet")
    keys = json.loads((folder / "manifest.json").read_text())["runs"]
    for path in folder.glob("runs/*/*"):
        assert_holds(sweep.table(path.stem).query(f"run == {keys.index(path.parent.name)}"), path)


@pytest.mark.parametrize(
    ("version", "name"), sorted(x for x in STORED if x not in RUNS and x[1] != "sweep")
)
def test_every_run_of_an_experiment_opens(version, name):
    runs = gc.read_results(HERE / version / name, "runs")
    paths = list((HERE / version / name).glob("runs/*/*"))
    assert runs.runs == len({path.parent for path in paths}) > 1
    for path in paths:
        assert_holds(runs.table(path.stem).query(f"key == {path.parent.name!r}"), path)


@pytest.mark.parametrize(("version", "name"), sorted(STORED))
def test_a_report_is_made_of_each(version, name, copy, undrawn):
    assert f"gateclosure: {version}" in gc.write_report(copy(version, name)).read_text("utf-8")


def test_a_stored_case_opens(tmp_path):
    gc.write_case(gc.load_case(HERE / "0.2.0" / "case"), tmp_path / "opened")
    gc.write_case(with_every_option()[0], tmp_path / "made")
    opened, made = (
        {path.name: content for path, content in contents(tmp_path / name).items()}
        for name in ("opened", "made")
    )
    assert opened == made


@pytest.mark.filterwarnings("ignore::gateclosure.DataWarning")
@pytest.mark.parametrize("name", [name for version, name in RUNS if version == "0.2.0"])
def test_a_stored_run_is_settled_again_under_the_rules_that_it_was_made_with(name, copy):
    run = gc.read_results(copy("0.2.0", name))
    again = run.settle([gc.Settlement("multi", name="again"), "dual-price"]).pay()
    # Rounding alone can give an account a row.
    new, old = again.loc["again"].align(run.pay().loc["multi"], fill_value=0.0)
    pd.testing.assert_frame_equal(new, old, atol=0.005)
    assert again.loc["dual-price", "total"].sum() == pytest.approx(0, abs=0.005)


def test_a_stored_run_is_explained():
    """Both farms correct early, so the $40 unit sets the price at noon."""
    run = gc.read_results(HERE / "0.2.0" / "run")
    assert "slow" in str(run.explain_price("system", "2020-01-01 12:00"))
    assert "14,400" in str(run.explain_pay("A"))
