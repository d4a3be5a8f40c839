"""Every later version must open the stored folder of format 1, and refuse a damaged one clearly.

make_results_fixture.py wrote it, from the market that timing_cases.py works out by hand.
"""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
from damage import EDITS, damaged, seeded
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx, mark, raises
from timing_cases import DAY_AHEAD_PAY_USD, DESIGN, EARLY_COST_USD, wind_case

import gateclosure as gc

FIXTURE = Path(__file__).parents[2] / "fixtures" / "results-format-1"
STORED_TABLES = sorted(path.stem for path in FIXTURE.glob("*.parquet"))


@mark.parametrize("name", STORED_TABLES)
def test_every_stored_value_opens(name):
    stored = pq.read_table(FIXTURE / f"{name}.parquet").to_pydict()
    opened = getattr(gc.read_results(FIXTURE), name)
    for column, values in stored.items():
        assert opened[column].isna().tolist() == [value is None for value in values]
        assert opened[column].dropna().tolist() == [value for value in values if value is not None]


def test_the_stored_values_keep_their_meaning(tmp_path):
    results = gc.read_results(FIXTURE)
    assert results.summary()["cost_by_day"] == approx([EARLY_COST_USD] * 2)
    assert results.summary()["uplift"] == approx({"two": 40, "multi": 40})
    # Each day A buys back 40 MWh at $40, and bears the slow unit's $20 of no-load cost.
    assert results.pay().loc[("multi", "A"), "total"] == approx(2 * (DAY_AHEAD_PAY_USD - 1620))
    # Two days of stages that cover 24, 22, 14 and 24 hours.
    assert results.flows["mw"].tolist() == approx([150] * 2 * 84)
    assert gc.PriceReport(results).statistics["mean_usd_per_mwh"] == approx((22 * 20 + 2 * 40) / 24)
    page = gc.write_report(shutil.copytree(FIXTURE, tmp_path / "copy")).read_text("utf-8")
    assert f"Production cost was ${2 * EARLY_COST_USD:,} over 2 days" in page


@mark.parametrize(
    "use",
    [
        gc.read_results,
        gc.write_report,
        lambda out: gc.simulate(wind_case(), DESIGN, out=out, overwrite=True),
        lambda out: gc.sweep(wind_case(), DESIGN, axes={"seed": [1]}, workers=1, out=out),
        lambda out: gc.timing_game(wind_case(), DESIGN, workers=1, out=out),
    ],
    ids=["read", "report", "simulate", "sweep", "game"],
)
def test_a_newer_format_is_refused_and_left_alone(tmp_path, use):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 2}))
    with raises(gc.InputError, match=r"is in results format 2, .* up to 1; upgrade gateclosure"):
        use(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.json"]


@seeded(100)
@given(name=st.sampled_from(["manifest.json", "days", "ledger"]), edits=EDITS)
def test_damage_gives_the_same_figures_or_names_the_file(tmp_path_factory, name, edits):
    folder = tmp_path_factory.getbasetemp() / "damaged-results"
    shutil.copytree(FIXTURE, folder, dirs_exist_ok=True)
    path = folder / (name if "." in name else f"{name}.parquet/2020-01-02.parquet")
    path.write_bytes(damaged(path.read_bytes(), edits))
    try:
        results = gc.read_results(folder)
        assert "Production cost" in results._repr_html_()
        assert results.summary()["cost"] == approx(2 * EARLY_COST_USD)
        assert results.pay()["total"]["multi", "A"] == approx(2 * (DAY_AHEAD_PAY_USD - 1620))
    except gc.InputError as error:
        assert str(folder) in str(error)
