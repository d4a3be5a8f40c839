"""`compare` on markets whose answers are known; timing_cases.py and linear_market.py have them."""

import datetime as dt
import json
from dataclasses import dataclass, replace

import linear_market
import numpy as np
import pandas as pd
from linear_market import EARLY, NEVER, A, B, linear_case
from pytest import approx, fixture, mark, raises, warns
from timing_cases import DESIGN, EARLY_COST_USD, LATE_COST_USD, wind_case

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.experiments.comparison.study_days import in_spells, spread_days
from gateclosure.experiments.studies.answer import ScaledNews

SILENT = {"policies": {"wind": NEVER}}
CORRECTS = {"policies": {"wind": gc.UpdateFrom("early")}}
FIRST = dt.date(2020, 1, 1)


def compare(case, design=DESIGN, **options):
    return gc.compare(case, design, workers=1, **options)


def means(found):
    return found.answer.set_index(["treatment", "figure", "settlement"])["mean"]


def moves(movers, rivals=""):
    return {
        "baseline": {"policies": dict.fromkeys(rivals, EARLY)},
        "policies": dict.fromkeys(movers, EARLY),
        "placebo": False,
    }


def test_the_small_market_gives_the_closed_form():
    treatments = {"A alone": moves("A"), "B after A": moves("B", "A"), "both": moves("AB")}
    case = linear_case([(-40, -40)])
    found = compare(case, linear_market.DESIGN, baseline=SILENT, treatments=treatments).summary()
    expected = {"A alone": (720, 480, 1120), "B after A": (240, 480, 480)}
    for label, usd in (expected | {"both": (960, 1920, 1920)}).items():
        own = found["treatments"][label]
        got = own["saving"], own["gain"]["two"], own["gain"]["multi"]
        assert [x["mean"] for x in got] == approx(usd, abs=0.005)


def test_the_closed_form_holds_in_expectation_over_random_news():
    """The days are the equally likely outcomes, so their mean is the expectation itself."""
    news_mw = [(-40, -40), (-40, -40), (40, 40), (40, 40), (-40, 40), (40, -40)]
    case, v, c = linear_case(news_mw, [20, -20, 20, -20, 0, 0]), 1600, 1600 / 3
    treatments = {"first": moves("A"), "last": moves("A", "B")}
    treatments["doubles"] = {"policies": {"A": ScaledNews("intraday", 2)}, "placebo": False}
    found = compare(case, linear_market.DESIGN, baseline=SILENT, treatments=treatments, days=6)
    usd = means(found)
    for label, silent in (("first", c), ("last", 0)):
        assert usd[label, "saving", ""] == approx((B - A) * (v / 2 + silent), abs=0.005)
        assert usd[label, "gain, energy", "two"] == approx((B - A) * v, abs=0.005)
        assert usd[label, "gain less two's, energy", "multi"] == approx(B * silent, abs=0.005)
    assert usd["doubles", "gain, energy", "multi"] == approx(2 * (B * c - A * v), abs=0.005)


def test_the_command_gives_the_independent_models_figures_for_herrero(tmp_path, capsys):
    (tmp_path / "early.toml").write_text(
        """
        case = "herrero"
        accounts = ["PV1"]
        [baseline.policies]
        PV1 = { name = "UpdateFrom", stage = "hour-7" }
        PV2 = { name = "UpdateFrom", stage = "hour-7" }
        [treatments.early.policies]
        PV1 = { name = "UpdateFrom", stage = "hour-4" }
        """
    )
    assert main(["compare", str(tmp_path / "early.toml"), "--workers", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    early = printed["treatments"]["early"]
    assert early["difference_parts"]["energy"]["mean"] == approx(1282, abs=0.5)
    assert early["difference_parts"]["uplift"]["mean"] == approx(25_233, abs=0.5)
    assert abs(early["placebo"]["mean"]) < 100
    assert (printed["days"], early["saving"]["low"]) == (1, None)
    assert "The system's cost rises by $" in early["conclusion"]


def test_a_spell_shares_its_warm_up_and_gives_what_single_days_do(cleared):
    case = wind_case(5, a_mw=[0, 20, 5, 10, 15])
    given = {"baseline": SILENT, "treatments": {"early": CORRECTS}}
    spell = compare(case, **given, start="2020-01-02", days=3)
    # Once for each day, and for the fifth in the baseline, the treatment and the placebo of the
    # fourth. Each day's treatment, and the first day's placebo, clear the next day for themselves.
    assert cleared["day-ahead"] <= 5 + 3 + 1
    assert spell.runs.query("role == 'placebo'")["date"].tolist() == ["2020-01-02"]
    alone = pd.concat(compare(case, **given, start=date).by_day for date in spell.dates[1:])
    both = spell.by_day.merge(alone, on=["date", "figure", "settlement"])
    assert len(both) > 20
    assert both["usd_x"].tolist() == approx(both["usd_y"].tolist(), abs=1e-6)


def test_a_treatment_holds_on_the_day_studied_alone():
    """Started early on the first day, the slow unit would still be running on the second."""
    case = wind_case(2)
    units = [replace(x, min_up_h=40 * (x.name == "slow")) for x in case.thermal_units]
    given = {"baseline": SILENT, "treatments": {"early": CORRECTS}, "start": "2020-01-02"}
    usd = means(compare(replace(case, thermal_units=units), **given))
    assert usd["early", "saving", ""] == approx(LATE_COST_USD - EARLY_COST_USD - 100, abs=0.01)


def test_the_evening_before_does_not_correct_for_a_silent_farm():
    """With a look-ahead, a farm that always corrects files the next morning's news in advance."""
    hours = np.arange(48)
    mw = np.where(hours == 34, 0.0, 30)
    news = {"actual_mw": mw, "vintages": gc.Vintages(0 * hours + 13, hours, mw)}
    case = wind_case(2, a_mw=0, b_mw=0)
    case = replace(case, renewables=[replace(case.renewables[0], **news), case.renewables[1]])
    day_ahead, early, _, real_time = DESIGN.stages
    evening = gc.Stage(name="evening", gate_h=20, look_ahead_h=12)
    design = replace(
        DESIGN, stages=[replace(day_ahead, look_ahead_h=12), early, evening, real_time]
    )
    usd = means(compare(case, design, treatments={"silent": SILENT}, start="2020-01-02"))
    # Of the 30 MWh, 20 come from the peaker at $100, and not from the slow unit at $40 and $10.
    assert usd["silent", "saving", ""] == approx(-(20 * 60 - 10), abs=0.01)


def test_a_rule_is_only_settled_again(cleared):
    """By deviation the farms bear the slow unit's $20, and by load share they do not."""
    found = compare(wind_case(), treatments={"loads pay": {"design": {"allocation": "load-share"}}})
    assert (cleared["day-ahead"], cleared["early"]) == (1, 1)
    own = found.summary()["treatments"]["loads pay"]
    assert own["gain_parts"]["multi"]["uplift"]["mean"] == approx(20, abs=0.005)
    assert (own["saving"]["mean"], own["placebo"]["mean"]) == (0, None)
    assert own["accounts"] == ["A", "B"]


def test_the_case_and_the_design_can_change():
    day_ahead, _, late, real_time = DESIGN.stages
    treatments = {
        "cheaper": {"case.thermal_units.slow.energy_usd_per_mwh": 30},
        "no-load": {"case.thermal_units.slow.no_load_usd_per_h": 30},
        "no early market": {"design": replace(DESIGN, stages=[day_ahead, late, real_time])},
    }
    usd = means(compare(wind_case(), treatments=treatments, accounts=["A"]))
    assert usd["cheaper", "saving", ""] == approx(80 * 10, abs=0.01)
    assert usd["cheaper", "gain, energy", "two"] == approx(40 * 10, abs=0.01)
    assert usd["no-load", "saving", ""] == approx(-2 * 20, abs=0.01)
    assert usd["no early market", "saving", ""] == approx(EARLY_COST_USD - LATE_COST_USD, abs=0.01)


@mark.parametrize("method", ["simulate", "price-taker"])
def test_a_better_forecast_is_counted_net_of_its_fee(method):
    """With no error, A sells 2 MWh less day-ahead at $20, and need not buy them back at $40."""
    perfect = {"policies": {"A": gc.WithSkill(error_factor=0, usd_per_day=7)}}
    usd = means(compare(wind_case(a_mw=1), treatments={"perfect": perfect}, method=method))
    assert usd["perfect", "gain, energy", "two"] == approx(2 * 20, abs=0.01)
    assert usd["perfect", "gain, other", "two"] == approx(-7, abs=0.01)


class Counts:
    """It corrects once it has seen two days settled."""

    days = 0

    def learn(self, result):
        self.days += 1

    def submit(self, view):
        return view.forecast_mw if self.days >= 2 else None


def test_a_learner_gets_days_that_follow_one_another():
    learns = {"policies": {"A": Counts(), "B": Counts()}}
    found = compare(wind_case(6), baseline=SILENT, treatments={"learns": learns}, days=4)
    assert found.dates == [f"2020-01-0{day}" for day in (2, 3, 4, 5)]
    saving_usd = found.by_day.query("figure == 'saving'")["usd"].tolist()
    assert saving_usd == approx([0] + 3 * [LATE_COST_USD - EARLY_COST_USD], abs=0.01)


def test_a_trader_can_join():
    """It buys 5 MW day-ahead at $20, and for 2 h sells them in real time at $100."""
    trader = {"policies": {"trader": gc.VirtualBid(bus="system", mw=-5, usd_per_mwh=50)}}
    found = compare(wind_case(), baseline=SILENT, treatments={"trades": trader})
    assert means(found)["trades", "gain, energy", "two"] == approx(5 * 2 * 80, abs=0.01)


@fixture(scope="module")
def gridded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    grid = {
        "case.thermal_units.peaker.energy_usd_per_mwh": [100, 200],
        "B": {"silent": {}, "corrects": {"policies": {"B": gc.UpdateFrom("early")}}},
    }
    early = {"policies": {"A": gc.UpdateFrom("early")}, "placebo": False}
    return folder, compare(
        wind_case(), baseline=SILENT, treatments={"A": early}, grid=grid, out=folder
    )


def test_each_cell_of_a_grid_has_a_baseline_of_its_own(gridded):
    """Alone, A starts the slow unit and buys 40 MWh back at $40. After B, it is running anyway."""
    _, found = gridded
    gains_usd = found.answer.query("figure == 'gain, energy' and settlement == 'two'")["mean"]
    assert gains_usd.tolist() == approx([40 * 60, 0, 40 * 160, 0], abs=0.01)
    panel = gc.plot.heat_map(found, "gain, energy", "two").axes[0]
    assert [x.get_text() for x in panel.texts] == ["2,400", "0", "6,400", "0"]
    assert [x.get_position() for x in panel.texts] == [(0, 0), (1, 0), (0, 1), (1, 1)]


def test_a_folder_opens_as_the_result_and_exports_its_tables(gridded, tmp_path):
    folder, found = gridded
    stored = gc.read_results(folder)
    assert (str(stored), stored.summary()) == (str(found), found.summary())
    assert (folder / "runs" / found.runs["key"][0] / "prices.parquet").is_file()
    gc.write_report(folder, export=tmp_path)
    assert "wind: UpdateFrom" in (folder / "report.html").read_text("utf-8")
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".tex", ".pdf"}


def test_without_treatments_the_cells_are_the_treatments():
    grid = {"policies.A": {"early": gc.UpdateFrom("early"), "late": gc.UpdateFrom("late")}}
    usd = means(compare(wind_case(), baseline=SILENT, grid=grid))
    assert usd["policies.A = early", "gain, energy", "two"] == approx(40 * 60, abs=0.01)
    assert usd["policies.A = late", "saving", ""] == approx(0, abs=0.01)


def test_risk_is_the_change_in_the_spread_and_in_the_worst_days():
    """A is short by these MW for 2 h, which costs it $100/MWh if all are silent and $40 if not."""
    short_mw = np.array([0, 5, 20])
    given = {"baseline": SILENT, "treatments": {"early": CORRECTS}, "accounts": ["A"], "days": 3}
    design = replace(DESIGN, allocation="load-share")
    risk = compare(wind_case(3, a_mw=short_mw), design, **given).risk.iloc[0]
    assert risk["spread_usd"] == approx(200 * short_mw.std(ddof=1), abs=0.01)
    assert risk["spread_change_usd"] == approx(-120 * short_mw.std(ddof=1), abs=0.01)
    assert risk["worst_days_change_usd"] == approx(120 * 20, abs=0.01)


def test_each_spell_of_a_built_in_case_draws_its_own_revisions(monkeypatch):
    seen = []

    def note(self, runner, runs):
        seen.extend(run for _, run in runs)
        raise KeyboardInterrupt

    monkeypatch.setattr("gateclosure.experiments.timing.experiment.Experiment.compute", note)
    with raises(KeyboardInterrupt):
        compare("high-wind", treatments={"silent": SILENT}, days=4, seeds=[0, 1])
    assert len({run.seed for run in seen}) == 4
    assert {run.case.start for run in seen} == {run.start for run in seen}


@mark.parametrize("count", [1, 2, 7, 91, 113, 365, 366])
def test_every_day_comes_once_and_any_first_few_are_spread(count):
    order = [(day.date - FIRST).days for day in spread_days(FIRST, count, 1)]
    assert sorted(order) == list(range(count))
    for first in (12, 30, 60) if count >= 365 else ():
        assert np.diff([*sorted(order[:first]), count]).max() <= 7 * count / first
    for first in (14, 49) if count >= 91 else ():
        assert np.ptp(np.bincount(np.array(order[:first]) % 7, minlength=7)) <= 2


def test_a_spell_ends_at_a_gap():
    dates = [FIRST + dt.timedelta(at) for at in (0, 1, 2, 3, 5)]
    assert [(day.spell - FIRST).days for day in in_spells(dates)] == [0, 0, 0, 3, 5]


def test_the_result_says_what_the_design_brings_to_it():
    day_ahead, *_, real_time = DESIGN.stages
    reserves = [gc.Reserve(name="spare", load_share=0.01)]
    design = replace(DESIGN, stages=[day_ahead, real_time], default_reserves=reserves)
    notes = compare(wind_case(), design, treatments={"x": SILENT | {"placebo": False}}).notes
    assert "no intraday market" in notes
    assert "adds the reserves spare" in notes


def test_a_treatment_that_is_overridden_is_pointed_out():
    by_name = {"policies": {"A": NEVER, "B": NEVER}}
    with warns(gc.DataWarning, match="'early' is the same as its baseline"):
        compare(wind_case(), baseline=by_name, treatments={"early": CORRECTS})


class ReadsPrices:
    def submit(self, view):
        return (
            None
            if view.is_day_ahead
            else view.forecast_mw + 0 * len(view.market.price_usd_per_mwh())
        )


@mark.parametrize(
    ("options", "message"),
    [
        ({"treatments": {}}, "at least one treatment"),
        ({"treatments": {"x": {"A": NEVER}}}, "policy goes under policies"),
        ({"treatments": {"x": {"seed": 1}}}, "but not 'seed'"),
        ({"treatments": {"x": {"design.pricng": "aic"}}}, "treatment 'x': .*design.pricing"),
        ({"treatments": {"x": {"policies": {"C": NEVER}}}}, "participant or technology 'C'"),
        ({"treatments": [SILENT]}, "treatments must map names"),
        ({"treatments": {"x": SILENT | {"placebo": "false"}}}, "must be true or false"),
        ({"accounts": ["C"]}, "unknown account 'C'"),
        ({"accounts": "A"}, "accounts must be a list"),
        ({"grid": {"share": [1, 2]}}, "map labels to changes"),
        ({"treatments": {"x": {"design.settlements": ["dual-price"]}}}, "no settlement rule in"),
        ({"method": "price-taker", "treatments": {"x": {"design.gap": 0.1}}}, "only the forecasts"),
        (
            {"method": "price-taker", "treatments": {"x": {"policies": {"A": ReadsPrices()}}}},
            "cannot read prices",
        ),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(options, message):
    with raises(gc.InputError, match=message):
        compare(wind_case(), **{"treatments": {"x": SILENT}} | options)


def test_a_file_can_change_fields_and_lay_a_grid(tmp_path):
    (tmp_path / "grid.toml").write_text(
        """
        case = "island"
        seed = 3
        [treatments.hull]
        design.pricing = "convex-hull"
        baseline.policies.Ridge = "NeverUpdate"
        [grid]
        case.lost_load_usd_per_mwh = [1000, 2000]
        skill.better.policies.Ridge = { name = "WithSkill", error_factor = 0.5 }
        """
    )
    read = gc.read_comparison(tmp_path / "grid.toml")
    assert read["seeds"] == [3]
    assert read["treatments"]["hull"] == {
        "design": {"pricing": "convex-hull"},
        "baseline": {"policies": {"Ridge": gc.NeverUpdate()}},
    }
    assert read["grid"] == {
        "case.lost_load_usd_per_mwh": [1000, 2000],
        "skill": {"better": {"policies": {"Ridge": gc.WithSkill(error_factor=0.5)}}},
    }


@dataclass
class Scaled:
    by_hour: np.ndarray

    def submit(self, view):
        return view.forecast_mw * self.by_hour[view.start_h.astype(int) % 24]


def test_policies_that_differ_only_in_an_array_can_be_compared():
    whole, half = ({"policies": {"A": Scaled(np.full(24, x))}} for x in (1.0, 0.5))
    treatments = {"half": half | {"placebo": False}}
    found = compare(wind_case(), DESIGN, baseline=whole, treatments=treatments)
    assert found.answer.query("figure == 'gain'")["mean"].abs().min() > 0
