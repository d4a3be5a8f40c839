"""What `WithSkill` lets its holder see, and what it costs."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pytest import approx, mark, raises
from timing_cases import DAY_AHEAD_PAY_USD, DESIGN, wind_case

import gateclosure as gc
from gateclosure.cli import main


class Watcher:
    """Keeps what it sees, and files nothing."""

    def __init__(self):
        self.seen = {}

    def submit(self, view):
        self.seen[view.stage] = view


def seen(case, **skill):
    """The views of A, which has the skill, and of B, by stage."""
    policies = {"A": gc.WithSkill(policy=Watcher(), **skill), "B": Watcher()}
    model = gc.MarketModel(case, DESIGN, policies=policies)
    model.run_model()
    return [model.participants[name].policy.seen for name in "AB"]


def at_noon(view):
    return view.forecast_mw[view.start_h == 12].item()


@mark.parametrize(("factor", "day_ahead_mw"), [(0, 10), (0.25, 15), (2, 50), (4, 60)])
def test_the_error_is_scaled_at_every_lead_and_for_its_holder_alone(factor, day_ahead_mw):
    """A expects 30 MW at noon and gets 10. Its capacity is 60."""
    case = wind_case(known=False)
    (a, b), (usual_a, usual_b) = seen(case, error_factor=factor), seen(case)
    assert at_noon(a["day-ahead"]) == day_ahead_mw
    for stage in ("day-ahead", "early", "late"):
        expected_mw = np.clip(10 + factor * (at_noon(usual_a[stage]) - 10), 0, 60)
        assert at_noon(a[stage]) == approx(expected_mw)
        assert (b[stage].forecast_mw == usual_b[stage].forecast_mw).all()


def test_perfect_foresight_sells_what_is_delivered():
    """Nobody else errs, so A's 40 MWh less are bought day-ahead: half at $20 and half at $40."""
    run = gc.simulate(wind_case(b_mw=0), DESIGN, policies={"A": gc.WithSkill(error_factor=0)})
    assert run.summary()["cost"] == approx(90 * 20 * 24 + 2 * (10 * 20 + 10 * 40 + 10))
    assert set(run.ledger.query("account == 'A' and abs(usd) > 1e-6").stage) == {"day-ahead"}


def test_an_earlier_forecast_is_the_one_that_would_come_later():
    case = wind_case(known=False)
    (a, b), (usual_a, usual_b) = seen(case, earlier_h=8), seen(case)
    assert at_noon(a["early"]) == at_noon(usual_a["late"]) != at_noon(usual_a["early"])
    assert at_noon(a["late"]) == approx(10)
    assert at_noon(b["early"]) == at_noon(usual_b["early"])


@mark.parametrize(
    ("skill", "expected_mw"),
    [
        ({}, [np.nan] * 2),
        ({"earlier_h": 4}, [6, 26]),
        ({"earlier_h": 4, "error_factor": 0.5}, [8, 18]),
    ],
)
def test_quantiles_follow_the_skill(skill, expected_mw):
    """They come out at 06:00, four hours after the early gate. The actual is 10 MW."""
    case = wind_case()
    a, b = case.renewables
    vintages = gc.Vintages([6], [12], [16], quantiles_mw={0.1: [6], 0.9: [26]})
    view = seen(replace(case, renewables=[replace(a, vintages=vintages), b]), **skill)[0]["early"]
    found_mw = [mw[view.start_h == 12].item() for mw in view.quantiles_mw.values()]
    assert found_mw == approx(expected_mw, nan_ok=True)


@mark.parametrize("setting", ["error_factor", "earlier_h"])
@mark.parametrize("value", [-1, np.inf, np.nan, "half"])
def test_an_impossible_skill_is_refused(setting, value):
    with raises(gc.InputError, match=setting):
        gc.WithSkill(**{setting: value})


def test_pay_shows_fees_beside_the_total(tmp_path):
    case = wind_case(days=2, a_mw=0, b_mw=0)
    case = replace(case, renewables=[replace(x, owner="Acme") for x in case.renewables])
    policies = {"Acme": gc.WithSkill(usd_per_day=80), "load": gc.WithSkill(usd_per_day=5)}
    gc.simulate(case, DESIGN, policies=policies, days=2, out=tmp_path / "run")
    run = gc.read_results(tmp_path / "run")
    pay = run.pay()
    assert pay.loc["two", "forecast_fee"].to_dict() == {"A": -80, "B": -80, "base": 0, "load": -10}
    assert pay["total"]["multi", "A"] == approx(2 * DAY_AHEAD_PAY_USD)
    assert pay["total_after_fee"]["multi", "A"] == approx(2 * DAY_AHEAD_PAY_USD - 80)
    assert pay["total"].sum() == approx(0, abs=1e-6)
    assert run.on().pay(by="owner")["forecast_fee"]["two", "Acme"] == -80
    assert run.settle("dual-price").pay()["forecast_fee"]["dual-price", "A"] == -80
    assert gc.simulate(case, DESIGN).pay().columns[-1] == "total"


def test_a_sweep_file_sets_the_skill(tmp_path):
    gc.write_case(wind_case(b_mw=0), tmp_path / "case")
    (tmp_path / "sweep.toml").write_text(
        'case = "case"\ndesign = "day-ahead-only"\n[axes]\n"policies.A" = [\n'
        '{ name = "WithSkill", error_factor = 0.5 }, { name = "WithSkill", earlier_h = 24 }]\n'
    )
    words = ["sweep", str(tmp_path / "sweep.toml"), "--out", str(tmp_path / "out")]
    assert main([*words, "--workers", "1"]) == 0
    # Half of A's shortfall is 10 MW, which the $20 unit has. All of it takes the $40 unit too.
    costs = pd.read_parquet(tmp_path / "out" / "summary.parquet").groupby("run").cost.first()
    assert (costs - 90 * 20 * 24).tolist() == approx([2 * 200, 2 * (200 + 10 * 40 + 10)])
