"""A stored day settles as the live one did, and settling it changes nothing that is stored."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import case, design, intraday, real_time, unit
from folders import contents
from pytest import approx, mark, raises
from rich_day import run_rich_day
from timing_cases import DAY_AHEAD_PAY_USD, DESIGN, wind_case

import gateclosure as gc

FIXTURE = Path(__file__).parents[2] / "fixtures" / "results-format-1"
BUILT_IN = ["two", "multi", "dual-price", "tolerance-band", "forecast-score"]


VARIANTS = {
    "tariff": {"uplift": "tariff", "allocation": "capped", "loss_tolerance_mw": 0.5},
    "caiso": {"reliability": "integrated", "allocation": "caiso", "uplift": "hohl"},
    "lost-opportunity": {"uplift": "lost-opportunity", "pricing": "aic"},
    "held": {
        "uplift": gc.Uplift("whole-day", renewables_real_time_only=True),
        "allocation": "load-share",
    },
}


def by_entry(results):
    return results.ledger.set_index(["date", "settlement", "stage", "account", "item"])["usd"]


@mark.parametrize("variant", VARIANTS)
def test_a_stored_day_settles_as_it_did_live(variant, tmp_path, monkeypatch):
    choices = VARIANTS[variant]
    rules = [*BUILT_IN, gc.Settlement("stages", stages=["day-ahead", "late", "real-time"])]
    rules += ["notice-deadline"] * (choices.get("allocation", "capped") == "capped")
    live = run_rich_day(tmp_path, settlements=rules, **choices)
    assert live.days["uplift_multi_usd"].sum() > 1
    assert {"out_of_service", "virtual_mw", "declined_mw"} <= set(live.quantities["quantity"])
    monkeypatch.setattr(gc.MarketModel, "step", None)
    again = gc.read_results(tmp_path).settle(rules)
    assert by_entry(again).sub(by_entry(live), fill_value=0).abs().max() < 1e-6
    pd.testing.assert_frame_equal(again.days, live.days, atol=1e-6)


@mark.parametrize("last", [[real_time()], []])
def test_a_later_day_keeps_its_own_offers_and_initial_state(last):
    hours = np.arange(30)
    costs = {"no_load_usd_per_h": 90, "start_usd": [(0, 100), (4, 900)], "stop_usd": 40}
    varying = {"added_usd_per_mwh": hours % 7, "intraday_usd_per_mwh": 30 * (hours > 26)}
    units = [
        unit("base", 20),
        unit("peak", 30, min_mw=30, **costs, **varying),
        unit("dear", 55, 15),
    ]
    system = case(units, np.where((hours < 21) | (hours > 25), 120, 80))
    live = gc.simulate(system, design(intraday(1, takes_offers=True), *last), days=2)
    assert live.days["uplift_multi_usd"].iloc[1] > 900
    assert "raised_offers" in set(live.quantities["quantity"])
    assert (
        by_entry(live.settle("two", "multi")).sub(by_entry(live), fill_value=0).abs().max() < 1e-6
    )


@dataclass(frozen=True)
class ErrorFee:
    usd_per_mwh: float = 5

    def payments(self, day):
        error_mwh = abs(day.metered_mw - day.filed_mw[0]) * day.step_h
        fee = gc.Payment("fee", error_mwh, -self.usd_per_mwh, balanced_by="fund")
        return [*day.market_payments(), fee]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    gc.simulate(wind_case(2, a_mw=[20, 10]), DESIGN, days=2, out=folder)
    return folder


def test_a_new_rule_joins_the_stored_ones(stored, tmp_path):
    before = contents(stored)
    for results in (gc.read_results(stored).settle(ErrorFee(), out=x) for x in (None, tmp_path)):
        assert list(results.summary()["uplift"]) == ["two", "multi", "ErrorFee"]
        fee_usd = results.pay()["fee"]["ErrorFee"]
        assert fee_usd[["A", "B", "fund"]].tolist() == approx([-5 * 60, -5 * 120, 5 * 180])
        assert results.on("2020-01-02").pay()["fee"]["ErrorFee", "A"] == approx(-5 * 20)
        assert results.settle(ErrorFee(1)).pay()["fee"]["ErrorFee", "A"] == approx(-60)
    assert "ErrorFee minus two" in gc.write_report(tmp_path).read_text("utf-8")
    with raises(gc.InputError, match="is not empty"):
        gc.read_results(stored).settle("dual-price", out=stored)
    assert contents(stored) == before


class Bad:
    def __init__(self, answer):
        self.answer = answer

    def payments(self, day):
        return self.answer(day) if day.date.day == 2 else day.market_payments()


def scribble(day):
    day.mw[0] = 0


@mark.parametrize(
    ("answer", "message"),
    [
        (lambda day: [gc.Payment("fee", day.mw[0].T)], r"must have shape \(6, 24\)"),
        (lambda day: [gc.Payment("fee", day.mw[0], [1, 2])], "does not fit"),
        (lambda day: [gc.Payment("fee", day.mw[0], np.nan)], "must be finite"),
        (lambda day: [gc.Payment("fee", "much")], "must be numbers"),
        (lambda day: [gc.Payment("fee", [1], accounts=["laod"])], "did you mean 'load'"),
        (lambda day: [gc.Payment("fee", [1], accounts="A")], "must be a list of names"),
        (lambda day: [gc.Payment("fee", day.mw[0], stage="noon")], "unknown settled stage"),
        (lambda day: [gc.Payment("total", day.mw[0])], "a name other than"),
        (lambda day: [gc.Payment("settlement", day.mw[0])], "a name other than"),
        (lambda day: [gc.Payment("fee", day.mw[0], sources={"slow": 3})], "by the hour"),
        (lambda day: [gc.Payment("fee", [7], accounts=["A"], balanced_by=None)], r"out by \$7"),
        (lambda day: {"A": 1}, "must return a list of Payment"),
        (lambda day: [day.market_payments()], "it holds a list"),
        (lambda day: 1 / 0, "raised ZeroDivisionError"),
        (scribble, "read-only"),
    ],
)
def test_a_bad_rule_is_named_with_its_day_and_leaves_the_run_alone(
    stored, tmp_path, answer, message
):
    before = contents(stored)
    with raises(gc.InputError, match=message) as caught:
        gc.read_results(stored).settle(Bad(answer), out=tmp_path / "new")
    assert "Bad" in str(caught.value)
    assert "2020-01-02" in str(caught.value)
    assert contents(stored) == before
    assert not (tmp_path / "new").exists()


def test_a_folder_without_the_record_says_so(tmp_path):
    old = gc.read_results(shutil.copytree(FIXTURE, tmp_path / "old"))
    for call in (lambda: old.settle("dual-price"), lambda: old.awards):
        with raises(gc.InputError, match=r"which gateclosure 0\.1\.0 did not store"):
            call()
    with raises(gc.InputError, match="stored without owners"):
        old.pay(by="owner")


class OnlyB:
    def weights(self, view):
        return [name == "B" for name in view.payers]


def test_a_users_allocation_rule_must_be_given_again():
    run = gc.simulate(wind_case(), replace(DESIGN, allocation=OnlyB()))
    with raises(gc.InputError, match=r"give it again, as allocation=OnlyB"):
        run.settle("dual-price")
    charges_usd = run.settle("dual-price", allocation=OnlyB()).pay()["uplift_charge"]
    assert charges_usd["dual-price", "B"] == approx(-20)
    with raises(gc.InputError, match="only for a run whose uplift rule was your own"):
        run.settle("dual-price", allocation=OnlyB(), uplift="hohl")


def test_pay_by_owner():
    system = wind_case()
    system = replace(system, renewables=[replace(farm, owner="co") for farm in system.renewables])
    pay_usd = gc.simulate(system, DESIGN).pay(by="owner")["total"]["multi"]
    # The two farms buy back 100 MWh at $40, and bear the slow unit's $20.
    assert pay_usd["co"] == approx(2 * DAY_AHEAD_PAY_USD - 4020)
    assert "A" not in pay_usd
    assert pay_usd.sum() == approx(0, abs=1e-6)


def test_a_stored_view_holds_what_was_filed_and_when(stored):
    day = gc.read_results(stored).settlement_view("2020-01-02")
    assert (day.gates, day.gate_h.tolist()) == (("day-ahead", "early", "late"), [-12, 2, 10])
    assert day.filed_mw[:, day.participants.index("A"), 12].tolist() == [30, 20, 20]
    assert day.gate_covers.sum(axis=1).tolist() == [24, 22, 14]


def test_an_edited_manifest_is_named(stored):
    results = gc.read_results(stored)
    results.manifest["settings"]["design"]["stages"][0]["colour"] = "red"
    with raises(gc.InputError, match="damaged or edited, in the design"):
        results.settle("dual-price")


class PaysNothing:
    def payments(self, day):
        return []


def test_lost_opportunity_is_kept_though_no_rule_of_the_run_asked_for_it():
    # At "dear"'s $50, "block" would earn $20 on each of 80 MW. The load has no room for it.
    units = [unit("block", 30, 80, min_mw=80), unit("dear", 50)]
    rules = replace(design(), uplift="lost-opportunity")
    run = gc.simulate(case(units, [60] * 24), rules, settlements=[PaysNothing()])
    assert run.settle("two").pay()["uplift"]["two", "block"] == approx(20 * 80 * 24)


def test_a_finished_run_is_refused_after_an_edit_to_a_users_rule(tmp_path, monkeypatch):
    gc.simulate(wind_case(), DESIGN, settlements=[ErrorFee()], out=tmp_path)
    monkeypatch.setattr(ErrorFee, "payments", PaysNothing.payments)
    with raises(gc.InputError, match="code or value of ErrorFee"):
        gc.simulate(wind_case(), DESIGN, settlements=[ErrorFee()], out=tmp_path)
    assert gc.read_results(tmp_path).pay()["fee"]["ErrorFee", "A"] == approx(-5 * 40)


class WithFee(gc.Settlement):
    payments = ErrorFee.payments
    usd_per_mwh = 5


class NoUplift(gc.Uplift):
    def shortfall_usd(self, view):
        return np.zeros_like(view.cost_usd)


def test_a_subclass_with_a_method_of_its_own_is_not_taken_for_the_built_in_rule():
    rules = replace(DESIGN, uplift=NoUplift(), settlements=[WithFee("multi", name="fee")])
    run = gc.simulate(wind_case(), rules)
    with raises(gc.InputError, match="give it again, as uplift=NoUplift"):
        run.settle("two")
    with raises(gc.InputError, match="'fee' is your own rule"):
        run.settle("fee", uplift=NoUplift())
    assert run.settle("two", uplift=NoUplift()).summary()["uplift"] == {"fee": 0, "two": 0}
