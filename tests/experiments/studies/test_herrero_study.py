"""The study against figures from an independent HiGHS model of the paper's Annexes A to C."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.experiments.studies import herrero as study_module

DAY_AHEAD_PRICES = [34, 26, 30, 27, 25, 25, 27, 26, 30, 34, *[30] * 6, *[43] * 6, 40, 35]
# The independent model has no tie rule, and its uplift charges move this much with the seed.
TIE_RANGE_USD = 1600


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def study(folder):
    return gc.herrero_study(out=folder, readings=True)


def test_day_ahead_cost_and_prices(study):
    prices = study.runs["base"].prices.query("stage == 'day-ahead' and product == 'energy'")
    assert study.day_ahead_cost_usd == pytest.approx(3_034_543.20, abs=0.01)
    assert prices["usd_per_mwh"].tolist() == pytest.approx(DAY_AHEAD_PRICES)


def test_cost_of_each_correction(study):
    costs = study.summary()["redispatch_cost"]
    assert costs["base"] == pytest.approx([54_471.20, 100_774.65], abs=0.01)
    assert study.late_premium == pytest.approx(0.850, abs=0.0005)
    assert costs["both_late"][0] == costs["both_early"][1] == 0


@pytest.mark.parametrize("rule", ["two", "multi"])
def test_day_ahead_uplift(study, rule):
    ledger = study.runs["base"].ledger.query("stage == 'day-ahead' and item == 'uplift'")
    assert ledger["usd"][ledger["settlement"] == rule].sum() == pytest.approx(342_340, abs=0.5)


@pytest.mark.parametrize(("rule", "usd"), [("two", [39_894, 39_894]), ("multi", [41_176, 39_894])])
def test_market_revenue(study, rule, usd):
    revenue = study.summary()["revenue"]["base"][rule]
    assert [revenue[name]["market"] for name in ("PV1", "PV2")] == pytest.approx(usd, abs=0.5)
    for pay in revenue.values():
        assert pay["total"] == pytest.approx(pay["market"] - pay["uplift_charge"])


def test_gains_from_moving_a_correction(study):
    expected_usd = np.array([[10_000, -17_000], [24_000, 51_000]])
    assert study.gains.to_numpy() == pytest.approx(expected_usd, abs=TIE_RANGE_USD)


def test_other_readings(study):
    premiums = [reading.late_premium for reading in study.readings.values()]
    assert premiums == pytest.approx([0.850, 0.430, 0.541, 0.552], abs=0.0005)


def test_every_run_is_clean(study):
    for run in study.runs.values():
        assert run.summary()["audit_violations"] == 0
        assert run.summary()["ledger_imbalance"] < 0.01


def test_unit_order_and_solver_seed_change_nothing(study):
    case = gc.load_case("herrero")
    # A case sorts its units by name, so only new names put them in another order.
    order = np.random.default_rng(1).permutation(len(case.thermal_units))
    units = [
        replace(unit, name=f"{place:02} {unit.name}")
        for place, unit in zip(order, case.thermal_units, strict=True)
    ]
    other = study_module.run_scenarios(
        replace(case, thermal_units=units),
        {},
        gc.SolverOptions(seed=7),
    )
    pd.testing.assert_frame_equal(other.revenue, study.revenue, rtol=0, atol=0.5)
    pd.testing.assert_frame_equal(other.corrections, study.corrections, rtol=0, atol=0.5)


def test_the_report_and_the_text_open_with_the_gain_from_correcting_early(study, folder):
    page = gc.write_report(folder).read_text("utf-8")
    lead = r"PV1 loses \$10,\d{3} under two-settlement and gains \$1[67],\d{3} under multi"
    assert re.search(lead, page).end() < page.index("<table")
    assert re.search(lead, study._repr_html_())
    assert "$54,471 in hour 4 and $100,775 in hour 7" in page
    opening = " ".join(str(study).split("\n\n")[1].split())
    assert re.search(lead, opening)
    # The two corrections cost $54,471.20 and $100,774.65, against one for both in hour 7.
    added_usd = 54_471.20 + 100_774.65 - study.corrections["cost_usd"]["both_late"].sum()
    assert f"raises the system's cost by ${added_usd:,.0f}" in opening
    assert "$1,282 comes through energy prices and $25,233 through uplift" in opening
    assert "both_" not in str(study) + page.split("Made with")[0]


def test_the_folder_holds_figures_and_tables(study, folder):
    figures = sorted(folder.glob("*.png"))
    assert [path.name.split("-")[1] for path in figures] == list("456789")
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in figures)
    stored = gc.read_results(folder / "base")
    pd.testing.assert_frame_equal(stored.pay(), study.runs["base"].pay())


def test_the_folder_opens_with_its_readings(study, folder, tmp_path):
    opened = gc.read_results(folder)
    assert (opened.summary(), str(opened)) == (study.summary(), str(study))
    premiums = [reading.late_premium for reading in opened.readings.values()]
    assert premiums == [reading.late_premium for reading in study.readings.values()]
    # Release 0.1.0 kept only the summaries of the other readings.
    old = shutil.copytree(folder, tmp_path / "old", ignore=shutil.ignore_patterns("reading-*"))
    assert gc.read_results(old).summary() == study.summary()


def test_the_command_prints_the_promised_keys(study, monkeypatch, capsys):
    monkeypatch.setattr(gc, "herrero_study", lambda **_: study)
    assert main(["study", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert set(printed["redispatch_cost"]) == {"base", "both_late", "both_early"}
    assert set(printed["revenue"]["both_late"]["multi"]["PV2"]) == {
        "market",
        "uplift_charge",
        "total",
    }
    assert main(["study"]) == 0
    text = capsys.readouterr().out
    assert all(words in text for words in ("85.0%", "83%", "about 95", "43.0%"))


def test_a_folder_in_use_is_refused(study, folder):
    with pytest.raises(gc.InputError, match="not empty"):
        gc.herrero_study(out=folder)
