"""The answer on markets small enough to work out by hand; timing_cases.py describes the first."""

import json
from dataclasses import replace
from functools import cache

import linear_market
import numpy as np
from pytest import approx, mark, raises, warns
from timing_cases import DAY_AHEAD_PAY_USD, DESIGN, EARLY_COST_USD, LATE_COST_USD, wind_case

import gateclosure as gc
from gateclosure.cli import main

SAVING_USD = LATE_COST_USD - EARLY_COST_USD


def ask(case, design=DESIGN, method="simulate", **options):
    """Unless told otherwise, all the farms move together."""
    if method != "whole-runs" and not isinstance(case, str):
        options = {"producers": ["wind"], "rivals": "always"} | options
    return gc.incentive_curves(case, design, method=method, workers=1, **options)


def means(found):
    return found.answer.set_index(["figure", "settlement"])["mean"]


def printed(capsys, *words):
    assert main(["incentives", *map(str, words), "--workers", "1", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_answer_is_the_arithmetic():
    """100 MWh are bought back at $40 and not $100, and the $20 of no-load is charged for it."""
    found = means(ask(wind_case()))
    assert found["saving", ""] == approx(SAVING_USD, abs=0.01)
    assert found["gain, energy", "two"] == approx(100 * 60, abs=0.01)
    assert found["gain, uplift", "two"] == approx(-20, abs=0.01)
    assert found["gain less two's", "multi"] == approx(0, abs=0.01)
    assert found["gain less saving", "multi"] == approx(5980 - SAVING_USD, abs=0.01)


def test_on_herrero_the_gains_are_those_of_two_direct_runs(capsys):
    producers = ["PV1"]
    answer = printed(capsys, "herrero", "--producers", *producers, "--rivals", "always")
    early, never = (
        gc.simulate("herrero", policies=dict.fromkeys(producers, policy))
        for policy in (gc.AlwaysUpdate(), gc.NeverUpdate())
    )
    gain_usd = (early.pay() - never.pay()).query("account in @producers")["total"]
    for rule, usd in gain_usd.groupby("settlement").sum().items():
        assert answer["gain"][rule]["mean"] == approx(usd, abs=0.005)
        assert answer["by_day"]["gain"][rule] == approx([usd], abs=0.005)
        assert answer["gain"][rule]["low"] is None
    assert (answer["days"], answer["method"]) == (1, "simulate")


def test_by_default_the_farm_with_the_largest_error_moves_and_its_rivals_are_silent():
    """B starts the slow unit, and buys its 60 MWh back at $40 and not $100."""
    found = gc.incentive_curves(wind_case(), DESIGN, workers=1)
    assert (found.summary()["producers"], found.summary()["rivals"]) == (["B"], "never")
    assert means(found)["gain, energy", "two"] == approx(60 * 60, abs=0.01)
    assert "The rivals that never correct are A." in str(found)


@mark.parametrize(
    ("producers", "rivals", "usd"),
    [
        ("A", "never", (720, 480, 1120)),
        ("B", "always", (240, 480, 480)),
        ("AB", "never", (960, 1920, 1920)),
    ],
)
def test_the_rules_differ_only_where_a_rival_is_silent(producers, rivals, usd):
    case = linear_market.linear_case([(-40, -40)])
    found = ask(case, linear_market.DESIGN, producers=list(producers), rivals=rivals)
    own = found.summary()
    got = own["saving"], own["gain"]["two"], own["gain"]["multi"]
    assert [x["mean"] for x in got] == approx(usd, abs=0.005)
    assert own["difference_parts"]["energy"]["mean"] == approx(usd[2] - usd[1], abs=0.005)
    assert ("by construction" in str(found).replace("\n", " ")) == (usd[1] == usd[2])


def test_a_rival_keeps_its_own_policy_and_its_skill():
    """While B corrects, A gains nothing. A skill alone leaves B silent."""
    for policy, gain_usd in ((gc.AlwaysUpdate(), 0), (gc.WithSkill(usd_per_day=1), 40 * 60)):
        found = ask(wind_case(), producers=["A"], rivals="never", policies={"B": policy})
        assert means(found)["gain, energy", "two"] == approx(gain_usd, abs=0.01)


def test_load_that_the_placebo_alone_sheds_is_not_blamed_on_the_answer():
    """The one unit has nothing to spare, so an hour that the placebo files too high is short."""
    case = wind_case(a_mw=0, b_mw=0, lost_load_usd_per_mwh=1000)
    unit = gc.ThermalUnit(name="base", max_mw=89, energy_usd_per_mwh=20)
    slow = replace(case.thermal_units[1], notice_h=1, initial_status_h=24, no_load_usd_per_h=1)
    loads = [gc.Load(name="load", forecast_mw=[149.05] * 24)]
    real_time = replace(DESIGN.stages[-1], may_commit=False)
    design = replace(DESIGN, stages=[*DESIGN.stages[:-1], real_time])
    found = ask(replace(case, thermal_units=[unit, slow], loads=loads), design)
    assert means(found)["saving, penalties", ""] == approx(0, abs=0.01)
    assert means(found)["placebo saving, penalties", ""] < -10
    assert found.days_with_lost_load == 0
    assert "scarcity" in str(found)
    assert "scarcity" not in str(ask(wind_case()))


def test_the_state_left_behind_is_counted():
    """Started early, the slow unit must run 8 h into the next day at $10 an hour."""
    case = wind_case(2)
    units = [replace(x, min_up_h=20 * (x.name == "slow")) for x in case.thermal_units]
    case = replace(case, thermal_units=units)
    found = means(ask(case, start="2020-01-01"))
    assert found["saving, next day", ""] == approx(-80, abs=0.01)
    assert found["saving", ""] == approx(SAVING_USD - 18 * 10, abs=0.01)


@mark.parametrize(
    ("terms", "curtailment_usd"),
    [
        ({}, 0),
        ({"credit_usd_per_mwh": 25, "energy_usd_per_mwh": 3}, 0),
        ({"tariff_usd_per_mwh": 80}, 0),
        ({"offer_usd_per_mwh": -150}, 0),
        ({}, 30),
    ],
)
def test_the_next_day_counts_true_costs_and_not_offers(terms, curtailment_usd):
    """For 8 h the slow unit's minimum of 20 MW displaces 10 of the base unit's and 10 of wind."""
    case = wind_case(2, a_mw=[20, 0], b_mw=[30, 0])
    units = [
        replace(x, min_mw=20, min_up_h=20) if x.name == "slow" else x for x in case.thermal_units
    ]
    case = replace(
        case,
        thermal_units=units,
        renewables=[replace(x, **terms) for x in case.renewables],
        loads=[gc.Load(name="load", forecast_mw=[150] * 24 + [70] * 8 + [150] * 16)],
    )
    first = replace(DESIGN.stages[0], curtailment_usd_per_mwh=curtailment_usd)
    design = replace(DESIGN, stages=[first, *DESIGN.stages[1:]])
    found = means(ask(case, design, start="2020-01-01"))
    usd_per_h = 20 * 40 + 10 - 10 * 20 - 10 * terms.get("energy_usd_per_mwh", 0)
    assert found["saving, next day", ""] == approx(-8 * usd_per_h, abs=0.01)


def test_the_saving_is_split_into_production_and_penalties():
    """With no peaker, 40 MW are shed for 2 h unless the slow unit is started."""
    case = wind_case(lost_load_usd_per_mwh=1000)
    units = [unit for unit in case.thermal_units if unit.name != "peaker"]
    found = means(ask(replace(case, thermal_units=units)))
    assert found["saving, penalties", ""] == approx(2 * 40 * 1000, abs=0.01)
    assert found["saving, production", ""] == approx(-2 * (40 * 40 + 10), abs=0.01)
    assert found["saving", ""] == approx(80_000 - 3220, abs=0.01)


@mark.parametrize("method", ["simulate", "price-taker"])
def test_the_others_correct_early_whichever_gates_are_asked_about(method):
    @cache
    def point_usd(*gates):
        curves = ask(wind_case(), method=method, gates=gates).curves
        return curves.query("producer == 'A' and gate == 'late'")["pay_usd"].tolist()

    # B's correction has started the slow unit, so A buys its 40 MWh back at $40 and not $100.
    assert point_usd("late", "never") == approx(point_usd("early", "late", "never"), abs=0.01)
    assert point_usd("late", "never")[1] == approx(DAY_AHEAD_PAY_USD - 40 * 40, abs=0.01)


def test_a_policy_holds_for_those_who_are_not_studied():
    """A alone starts the slow unit, and buys its 40 MWh back at $40 and not $100."""
    found = ask(wind_case(), producers=["A"], policies={"wind": gc.NeverUpdate()})
    assert means(found)["gain, energy", "two"] == approx(40 * 60, abs=0.01)


def test_no_arm_is_solved_more_often_than_another(tmp_path):
    """One owner's farms share a policy. The news comes before the early gate."""
    case, (day_ahead, early, late, real_time) = wind_case(), DESIGN.stages
    case = replace(case, renewables=[replace(x, owner="firm") for x in case.renewables])
    design = replace(DESIGN, stages=[day_ahead, early, replace(late, delay_h=1), real_time])
    ask(case, design, out=tmp_path)
    stages = gc.read_results(tmp_path, "runs").table("stages")
    solved = stages[stages["status"] != "kept"]["stage"].value_counts()
    assert [solved.get(name, 0) for name in ("early", "late")] == [3, 0]


def test_a_placebo_files_nothing_for_a_farm_that_has_nothing():
    """Else it would always file too much at night, and could be charged an hour's uplift."""
    idle = gc.Renewable(name="idle", capacity_mw=60, forecast_mw=[0] * 24, actual_mw=[0] * 24)
    case = replace(wind_case(), renewables=[*wind_case().renewables, idle])
    found = means(ask(case, producers=["idle"], settlements=["forecast-score"]))
    assert found["placebo", "forecast-score"] == approx(0, abs=1e-6)


def test_a_day_costs_what_it_does_amid_others():
    """A unit that is dear to start idles from 20:00, for 03:00. A look-ahead sees only 2 h."""
    units = [
        gc.ThermalUnit(name="base", max_mw=100, energy_usd_per_mwh=20),
        gc.ThermalUnit(
            name="slow",
            max_mw=100,
            energy_usd_per_mwh=40,
            no_load_usd_per_h=10,
            start_usd=5000,
            initial_status_h=24,
        ),
    ]
    # One more MW at 23:00 is news, which has the look-ahead solved.
    day_mw = [150] * 3 + [200] * 17 + [150] * 4
    load = gc.Load(name="load", forecast_mw=day_mw * 3, actual_mw=[*day_mw[:-1], 151] * 3)
    case = replace(wind_case(3), thermal_units=units, loads=[load])
    day_ahead, early, _, real_time = DESIGN.stages
    stages = [
        replace(day_ahead, look_ahead_h=12),
        replace(early, look_ahead_h=12),
        gc.Stage(
            name="look-ahead",
            foresight="perfect",
            settled=False,
            repeat_minutes=120,
            horizon_h=2,
            step_minutes=60,
        ),
        replace(real_time, may_decommit=False),
    ]
    found = ask(case, replace(DESIGN, stages=stages), start="2020-01-02")
    base_mwh, slow_mwh = 7 * 90 + 17 * 100 + 1, 17 * 40 + 2 * 50
    cost_usd = 20 * base_mwh + 40 * slow_mwh + 24 * 10
    assert found.curves["system_cost_usd"].tolist() == approx([cost_usd] * 4, abs=0.01)


def test_a_price_taker_files_what_its_policy_would_under_every_rule():
    """us-iso at hourly steps. The farm is too small to move a price or a charge rate."""
    hours, us_iso = np.arange(24), gc.load_design("us-iso")
    stages = [replace(x, step_minutes=60) for x in us_iso.stages if x.name != "intraday-4"]
    design = replace(us_iso, stages=stages, reserves=[], pricing="lmp", gap=0)
    small = gc.Renewable(
        name="small", capacity_mw=1, forecast_mw=[0.5] * 24, actual_mw=0.5 + np.sin(hours / 3) / 5
    )
    case = wind_case()
    case = replace(
        case, thermal_units=case.thermal_units[::2], renewables=[*case.renewables, small]
    )
    rules = ["two", "multi", "dual-price", "tolerance-band", "notice-deadline", "forecast-score"]
    given = {"producers": ["small"], "gates": ["intraday-1", "intraday-3"], "settlements": rules}
    cleared, taken = (ask(case, design, x, **given) for x in ("simulate", "price-taker"))
    assert taken.curves["gain_usd"].abs().max() > 0.1
    assert taken.curves["gain_usd"].tolist() == approx(
        cleared.curves["gain_usd"].tolist(), abs=0.005
    )


@mark.parametrize("gate", ["early", "late"])
def test_a_price_taker_is_right_about_a_farm_that_moves_no_price(gate):
    """Under multi, correcting moves A's buy-back to the stage whose uplift B's already shares."""
    given = {"producers": ["A"], "gates": ["early", "late", "never"]}
    cleared, taken = (
        ask(wind_case(a_mw=0.01), method=method, **given).curves.set_index(["gate", "settlement"])
        for method in ("simulate", "price-taker")
    )
    assert taken.gain_usd[gate].tolist() == approx(cleared.gain_usd[gate].tolist(), abs=1e-4)
    assert taken.saving_usd.isna().all()
    # B's 60 MWh and A's 0.02 share the slow unit's $20.
    assert taken.gain_usd["early", "multi"] == approx(-20 * 0.02 / 60.02, abs=1e-6)


def behind_a_line(**terms):
    """From 06:00 to noon the line is full, and the price behind it is -$25 until real time."""
    hours = np.arange(24)

    def farm(name, first_mw, revised_mw, actual_mw, **terms):
        series = {"forecast_mw": [first_mw] * 24, "actual_mw": actual_mw}
        vintages = gc.Vintages(0 * hours, hours, revised_mw)
        return gc.Renewable(
            name=name, bus="west", capacity_mw=200, vintages=vintages, **series, **terms
        )

    is_morning = (hours >= 6) & (hours < 12)
    own_mw = np.where(is_morning, 0.0, 1.0)
    return gc.Case(
        buses=[gc.Bus(name="west"), gc.Bus(name="east")],
        lines=[gc.Line(name="line", from_bus="west", to_bus="east", reactance_pu=0.1, limit_mw=60)],
        thermal_units=[gc.ThermalUnit(name="base", bus="east", max_mw=300, energy_usd_per_mwh=20)],
        renewables=[
            farm("big", 40, np.where(is_morning, 100.0, 40), [40] * 24, credit_usd_per_mwh=25),
            farm("small", 1, own_mw, own_mw, **terms),
        ],
        loads=[gc.Load(name="load", bus="east", forecast_mw=[150] * 24)],
    )


@mark.parametrize("method", ["simulate", "price-taker"])
@mark.parametrize(("must_take", "gain_usd"), [(False, 0), (True, 6 * (20 + 25))])
def test_a_farm_with_nothing_to_curtail_is_still_priced_out(method, must_take, gain_usd):
    """Uncorrected, it is bought out at -$25 all the same, unless it must be taken."""
    found = ask(behind_a_line(must_take=must_take), method=method, producers=["small"])
    assert means(found)["gain, energy", "multi"] == approx(gain_usd, abs=0.01)


@mark.parametrize("method", ["simulate", "price-taker"])
def test_the_only_farm_in_imbalance_worsens_the_systems(method):
    """It is 2 MWh short at $100 against $20 day-ahead, and 'dual-price' leaves it at $100."""
    case = wind_case(a_mw=1, b_mw=0)
    load_mw = [150] * 12 + [170] * 2 + [150] * 10
    known = gc.Vintages(np.zeros(24), np.arange(24), np.array(load_mw))
    load = gc.Load(name="load", forecast_mw=[150] * 24, actual_mw=load_mw, vintages=known)
    units = [unit for unit in case.thermal_units if unit.name != "slow"]
    case = replace(case, loads=[load], thermal_units=units)
    found = ask(case, method=method, producers=["A"], settlements=["multi", "dual-price"])
    assert means(found)["gain", "dual-price"] == approx(0, abs=0.01)


def test_a_price_taker_misses_what_a_large_farm_does_to_the_price():
    assert means(ask(wind_case(), method="price-taker"))["gain, energy", "two"] == approx(0)


def test_a_misreport_is_priced_against_the_truth():
    """Filing half, the farms leave 30 MW to be covered: the slow unit runs for nothing.

    Real time can stop it only in the last hour, when no award follows.
    """
    found = ask(wind_case(a_mw=0, b_mw=0), misreports=[0.5])
    lie = found.misreports.set_index("settlement").loc["two"]
    # Half is sold day-ahead at $40 and half in real time at $20, in place of all at $20.
    assert lie["share"] == 0.5
    assert lie["system_cost_usd"] == approx(23 * 10, abs=0.01)
    assert lie["gain_usd"] == approx(24 * 30 * (40 - 20), abs=0.01)
    assert "Under two-settlement, filing 50% of the forecast beats the truth" in str(found)
    unsure = replace(found, misreports=found.misreports.assign(gain_ci_usd=1e6))
    assert "Under two-settlement, filing 50% of the forecast may beat the truth" in str(unsure)


def test_close_misreports_keep_their_own_rows():
    words = str(ask(wind_case(), method="price-taker", misreports=[0.975, 0.98]))
    assert [x.split()[1] for x in words.splitlines() if x.startswith("two") and "%" in x] == [
        "97.5%",
        "98%",
    ]


def test_a_rule_is_tuned_on_half_of_the_days_without_clearing_again(tmp_path):
    """A score of $x/MWh on three gates' errors pays early correction 2/3 x on 100 MWh."""
    given = {"days": 2, "misreports": [0.5], "out": tmp_path}
    ask(wind_case(2), **given)
    lines = []
    tune = {"forecast-score": {"error_usd_per_mwh": [0, 30, 60]}}
    found = ask(
        wind_case(2), **given, settlements=["forecast-score"], tune=tune, progress=lines.append
    )
    assert lines == []
    excess_usd = [5980 - SAVING_USD + 100 * usd * 2 / 3 for usd in (0, 30, 60)]
    assert found.tuned["excess_usd"].tolist() == approx(excess_usd, abs=0.01)
    # The nearest match invites a lie, so the next is chosen.
    assert found.tuned["choosing_misreport_usd"][0] > 0
    assert found.tuned["is_chosen"].tolist() == [False, True, False]
    assert str(gc.read_results(tmp_path)) == str(found)


def test_precision_stops_early_and_a_longer_study_keeps_the_days_done(tmp_path, monkeypatch):
    monkeypatch.setattr("gateclosure.experiments.comparison.compare._FIRST_ROUND_DAYS", 10)
    case = wind_case(40, a_mw=np.arange(40) % 3)
    design = replace(DESIGN, stages=[*DESIGN.stages[:2], DESIGN.stages[3]])
    given = {"method": "price-taker", "out": tmp_path, "settlements": ["two", "forecast-score"]}
    given["producers"] = ["A"]
    first = ask(case, design, **given, days=40, precision_usd=1e6).summary()
    assert first["days"] == 10
    assert {date[:7] for date in first["by_day"]["date"]} == {"2020-01", "2020-02"}
    assert first["saving"]["mean"] is first["placebo"]["mean"] is first["difference"]["low"] is None
    gain = first["gain"]["forecast-score"]
    assert gain["low"] < gain["mean"] < gain["high"]
    lines = []
    with warns(gc.DataWarning, match=r"11 days give .* not the precision of \$0.01"):
        more = ask(case, design, **given, days=11, precision_usd=0.01, progress=lines.append)
    assert set(more.by_day["date"]) > set(first["by_day"]["date"])
    assert sum(line.startswith("run ") for line in lines) == 1


@mark.parametrize(
    ("options", "message"),
    [
        ({"method": "simulated"}, "unknown method 'simulated'"),
        ({"rivals": "sometimes"}, "unknown choice of the rivals"),
        ({"precision_usd": 0}, "precision must be dollars above zero"),
        ({"precision_usd": 100}, "days is the most to take"),
        ({"misreports": [1]}, "shares other than 1"),
        ({"method": "whole-runs", "misreports": [0.5]}, "need a method"),
        ({"tune": {"two": {"net_by_owner": [True]}}}, "misreports to test honesty"),
        ({"tune": {"dual": {}}, "misreports": [0.5], "days": 2}, "settlement rule to tune"),
        ({"tune": {"two": {"band": [1]}}, "misreports": [0.5], "days": 2}, "field of 'two'"),
        ({"policies": {"B": gc.NeverUpdate()}}, "policy for 'B' would have no effect"),
        ({"policies": {"wind": gc.WithSkill(policy=gc.Shade(0.3))}}, "'wind' would have no effect"),
        (
            {
                "settlements": ["dual-price"],
                "tune": {"dual-price": {"stages": [["day-ahead", "early"]]}},
                "misreports": [0.5],
                "days": 2,
            },
            "must settle 'day-ahead' and 'real-time'",
        ),
        ({"days": 3}, "outside the data"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(options, message):
    with raises(gc.InputError, match=message):
        ask(wind_case(2), **options)


@mark.parametrize("method", ["price-taker", "whole-runs"])
def test_a_result_and_its_folder_state_the_days_that_were_studied(tmp_path, method):
    given = {"producers": ["A"], "gates": ["late", "never"], "out": tmp_path}
    found = ask(wind_case(2), method=method, start="2020-01-02", **given)
    assert found.dates == gc.read_results(tmp_path).dates == ["2020-01-02"]
    assert "The study is of 2020-01-02." in str(found)
    assert json.loads((tmp_path / "curves.json").read_text())["settings"]["dates"] == found.dates
