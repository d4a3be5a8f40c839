"""The timing game, incentive curves and Shapley shares, on the market of timing_cases.py."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from pandas.testing import assert_frame_equal
from pytest import approx
from timing_cases import DAY_AHEAD_PAY_USD, DESIGN, EARLY_COST_USD, LATE_COST_USD, wind_case

import gateclosure as gc
from gateclosure.cli import main
from gateclosure.experiments.analysis.intervals import half_width
from gateclosure.experiments.comparison.incentives import _estimate
from gateclosure.experiments.timing.equilibria import best_response_search, mixed_equilibria
from gateclosure.experiments.timing.experiment import Samples, gap_bound_usd, within_gap

GATES = ["early", "never"]
EARLY_COST = {"early": 500, "never": 0}
VOLUNTEERS = [{"A": "early", "B": "never"}, {"A": "never", "B": "early"}]


@pytest.fixture(scope="module")
def here(tmp_path_factory):
    return {"out": tmp_path_factory.mktemp("runs"), "workers": 1}


@pytest.fixture(scope="module")
def game(here):
    return gc.timing_game(wind_case(), DESIGN, gates=GATES, early_cost=EARLY_COST, **here)


def test_payoffs_are_those_worked_out_by_hand(game):
    payoffs = game.payoffs.set_index(["settlement", "producer"]).sort_index()
    # A buys back 40 MWh. It owes 2/5 of the $20 uplift, or under multi all that its gate causes.
    bought_back = {"two": [1608, 1608, 1608, 4000], "multi": [1608, 1620, 1600, 4000]}
    for rule, usd in bought_back.items():
        expected = DAY_AHEAD_PAY_USD - np.array(usd) - [500, 500, 0, 0]
        assert payoffs.loc[rule, "A"].payoff_usd.tolist() == approx(expected)
    assert payoffs.loc["two", "A"].regret_usd.tolist() == approx([500, 0, 0, 4000 - 2108])
    assert game.profiles.system_cost_usd.tolist() == approx([EARLY_COST_USD] * 3 + [LATE_COST_USD])


def test_a_forecast_fee_comes_out_of_the_pay_of_a_plant_that_runs_free(game):
    policies = {"A": gc.WithSkill(usd_per_day=300)}
    paying = gc.timing_game(wind_case(), DESIGN, gates=GATES, policies=policies, workers=1).payoffs
    fees_usd = [300 * (name == "A") for name in paying.producer]
    assert (game.payoffs.pay_usd - paying.pay_usd).tolist() == approx(fees_usd)


def test_one_early_correction_serves_both_so_each_waits_for_the_other(game):
    assert game.equilibria == {"two": VOLUNTEERS, "multi": VOLUNTEERS}
    assert game.social_optimum in VOLUNTEERS
    # Each waits just often enough to leave the other indifferent.
    a_waits, b_waits = 500 / (6000 - 2412), 500 / (4000 - 1608)
    (mixed,) = game.mixed_equilibria["two"]
    assert [mixed["A"]["never"], mixed["B"]["never"]] == approx([a_waits, b_waits])
    excess = game.selfish_cost.set_index(["settlement", "equilibrium"]).excess_usd
    worst = (1 - a_waits) * (1 - b_waits) * 500 + a_waits * b_waits * (4780 - 500)
    assert [excess["two", "best"], excess["two", "worst"]] == approx([0, worst], abs=1e-3)


def test_selfish_timing_costs_what_nobody_is_paid_to_save(game, here):
    # $176 an hour for 22 hours is more than either gains, and less than the $4,780 saved.
    told = []
    dear = gc.timing_game(
        wind_case(), DESIGN, gates=GATES, early_cost=176, progress=told.append, **here
    )
    assert told == []
    assert dear.equilibria["multi"] == [{"A": "never", "B": "never"}]
    assert dear.selfish_cost.excess_usd.tolist() == approx([4780 - 176 * 22] * 4)


def test_a_search_finds_equilibria_of_the_full_table(game, here):
    searched = gc.timing_game(
        wind_case(), DESIGN, gates=GATES, early_cost=EARLY_COST, max_profiles=3, **here
    )
    assert not searched.exhaustive
    assert searched.equilibria == game.equilibria
    assert searched.social_optimum in VOLUNTEERS


def test_a_search_asks_for_few_profiles_and_ends_in_a_circle():
    asked = set()

    def own_number(profiles):
        asked.update(profiles)
        return [-np.abs(np.array(profile) - np.arange(5)) for profile in profiles]

    best_response_search(own_number, (0,) * 5, 6)
    assert (0, 1, 2, 3, 4) in asked
    assert len(asked) <= 2 * 5 * 6

    def pennies(profiles):
        asked.update(profiles)
        return [np.array([1, -1]) * (1 if a == b else -1) for a, b in profiles]

    asked.clear()
    best_response_search(pennies, (0, 0), 2)
    assert len(asked) == 4


@pytest.mark.parametrize("size", [3, 9])
def test_a_game_of_hide_and_seek_is_played_evenly(size):
    ((x, y),) = mixed_equilibria(1e6 + 100 * np.eye(size), 1e6 - 100 * np.eye(size))
    assert [*x, *y] == approx([1 / size] * 2 * size)


def test_twins_are_run_once_for_both_mirror_images():
    case, told = wind_case(b_mw=20), []
    twins = gc.timing_game(case, DESIGN, gates=GATES, workers=1, progress=told.append)
    assert len(told) == 3
    direct = gc.simulate(case, DESIGN, policies={"A": gc.NeverUpdate()}).pay().total
    mirrored = twins.payoffs.query("profile == 2").set_index(["settlement", "producer"])
    assert mirrored.gate["multi"].to_dict() == {"A": "never", "B": "early"}
    assert mirrored.pay_usd.tolist() == approx(direct[mirrored.index].tolist())


class FinesA(gc.Settlement):
    def payments(self, day):
        return [*day.market_payments(), gc.Payment("fine", [[1.0]], -100.0, accounts=["A"])]


def test_twins_are_run_apart_if_a_subclass_of_a_rule_tells_them_apart():
    design = replace(DESIGN, settlements=["multi", FinesA("multi", name="fined")])
    twins = gc.timing_game(wind_case(b_mw=20), design, gates=GATES, workers=1)
    pay = twins.payoffs.pivot(index=["profile", "producer"], columns="settlement", values="pay_usd")
    assert (pay["fined"] - pay["multi"]).tolist() == approx([-100, 0] * 4)


def test_incentive_curves_set_each_gain_beside_the_saving(here):
    result = gc.incentive_curves(
        wind_case(), DESIGN, method="whole-runs", policies={"wind": gc.UpdateFrom("never")}, **here
    )
    curves = result.curves.set_index(["settlement", "producer", "gate"])
    gains = {"two": [2392, 3588], "multi": [2380, 3580]}
    for rule, (a_usd, b_usd) in gains.items():
        assert curves.gain_usd[rule].tolist() == approx([a_usd, 0, 0, b_usd, 0, 0], abs=1e-3)
        assert curves.saving_usd[rule].tolist() == approx([4780, 0, 0] * 2, abs=1e-3)
    expected = [1 - (9560 - sum(usd)) / (9560 + sum(usd)) for usd in gains.values()]
    assert result.alignment.alignment.tolist() == approx(expected)
    assert curves.gain_ci_usd.isna().all()


@pytest.mark.parametrize("dates", [{"days": 2}, {"start": ["2020-01-02", "2020-01-01"]}])
def test_the_samples_are_days_and_more_seeds_do_not_make_two_enough(dates):
    case = wind_case(2, a_mw=[20, 30], b_mw=0)
    result = gc.incentive_curves(
        case,
        DESIGN,
        method="whole-runs",
        producers=["A"],
        gates=GATES,
        **dates,
        seeds=[1, 2],
        workers=1,
    )
    savings = [2 * (60 * mw - 10) for mw in (10, 20)]
    row = result.curves.iloc[0]
    assert row.saving_usd == approx(np.mean(savings))
    assert np.isnan(row.saving_ci_usd)


def test_seeds_that_change_nothing_give_no_interval(here):
    # The forecasts' revisions are given, so a seed has nothing to draw.
    given = {"producers": ["A"], "seeds": [0, 1], **here}
    game = gc.timing_game(wind_case(), DESIGN, gates=GATES, **given)
    curves = gc.incentive_curves(wind_case(), DESIGN, method="whole-runs", gates=GATES, **given)
    shares = gc.shapley_shares(wind_case(), DESIGN, **given).drop(columns="sampling_ci_usd")
    for table in (game.profiles, game.payoffs, curves.curves, curves.alignment, shares):
        intervals = table.filter(regex="_(ci|low|high)")
        assert intervals.size > 0
        assert intervals.isna().all(axis=None)


def test_the_interval_of_alignment_stays_between_0_and_1():
    # By seed: a gain and a saving. Without either seed, the alignment is 1 - 10/190 or 1 - 50/150.
    wide = _estimate(np.array([[[90.0], [100]], [[50], [100]]]), over_days=False)
    assert wide["alignment"] == approx(1 - 30 / 170)
    assert (wide["alignment_low"], wide["alignment_high"]) == (0, 1)
    assert np.isnan(wide["alignment_ci"])
    narrow = _estimate(np.array([[[51.0], [100]], [[50], [100]]]), over_days=False)
    half = 12.7062 * (50 / 150 - 49 / 151) / 2
    assert narrow["alignment_ci"] == approx(half, rel=1e-4)
    assert narrow["alignment_high"] == approx(1 - 49.5 / 150.5 + half, rel=1e-4)


def test_starts_that_would_count_a_day_twice_are_refused():
    with pytest.raises(gc.InputError, match="2020-01-01 and 2020-01-02 overlap"):
        gc.incentive_curves(
            wind_case(3), DESIGN, method="whole-runs", start=["2020-01-01", "2020-01-02"], days=2
        )


def test_the_jackknife_gives_students_interval_for_a_mean():
    assert half_width(np.array([1.0, 2, 3, 4, 5])) == approx(2.7764 * np.sqrt(2.5 / 5), rel=1e-4)


def test_a_difference_is_marked_if_the_larger_gap_covers_it():
    loose, tight = (Samples(None, np.array(usd), None) for usd in ([100.0, 0], [40.0, 20]))
    assert gap_bound_usd(loose, tight) == 60
    assert [within_gap(usd, 60) for usd in (-59, 61)] == [True, False]
    assert not within_gap(0, 0)


def test_shapley_shares_stand_beside_the_charges(here):
    # Alone, A's error costs $1,220 and B's $2,020; together they cost $3,620.
    exact = gc.shapley_shares(wind_case(), DESIGN, **here)
    assert exact.share_usd.tolist() == approx([1410, 2210] * 2)
    assert exact.charge_usd.tolist() == approx([1608, 2412] * 2)
    sampled = gc.shapley_shares(wind_case(), DESIGN, orders=200, **here).iloc[:2]
    assert sampled.share_usd.sum() == approx(3620)
    # A adds $1,220 or $1,600, with even odds.
    assert sampled.sampling_ci_usd[0] == approx(1.972 * 190 / np.sqrt(200), rel=0.03)
    assert sampled.share_usd[0] == approx(1410, abs=2 * sampled.sampling_ci_usd[0])


def test_a_shared_folder_opens_as_each_study_that_it_holds(tmp_path):
    given = {"producers": ["A"], "out": tmp_path, "workers": 1}
    shares = gc.shapley_shares(wind_case(), DESIGN, **given)
    assert_frame_equal(gc.read_results(tmp_path), shares, check_exact=True)
    curves = gc.incentive_curves(wind_case(), DESIGN, method="whole-runs", gates=GATES, **given)
    with pytest.raises(gc.InputError, match="holds no 'game', only 'curves', 'shares', 'runs'"):
        gc.read_results(tmp_path, "game")
    game = gc.timing_game(wind_case(), DESIGN, gates=GATES, **given)
    for kind, made, names in (
        ("curves", curves, ["curves", "alignment"]),
        (None, game, ["profiles", "payoffs", "selfish_cost"]),
    ):
        opened = gc.read_results(tmp_path, kind)
        assert str(opened) == str(made)
        for name in names:
            assert_frame_equal(getattr(opened, name), getattr(made, name), check_exact=True)


def test_shedding_load_does_not_count_as_a_saving():
    case = wind_case(lost_load_usd_per_mwh=1000)
    case = replace(case, thermal_units=[u for u in case.thermal_units if u.name != "peaker"])
    alone = {"producers": ["A"], "policies": {"B": gc.NeverUpdate()}}
    curves = gc.incentive_curves(
        case, DESIGN, method="whole-runs", gates=GATES, workers=1, **alone
    ).curves
    assert curves.saving_usd[0] == approx(2 * (40 * 1000 - 40 * 40 - 10))


def test_the_game_command(tmp_path, capsys):
    gc.write_case(wind_case(), tmp_path / "case")
    fields = ("name", "gate_h", "delay_h", "real_time")
    stages = [{name: getattr(stage, name) for name in fields} for stage in DESIGN.stages]
    (tmp_path / "design.toml").write_text(tomli_w.dumps({"gap": 0, "stages": stages}))
    command = f"game {tmp_path}/case --design {tmp_path}/design.toml --out {tmp_path}/runs".split()
    command += ["--gates", *GATES, "--early-cost", "10", "--workers", "1"]
    assert main([*command, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["equilibria"] == {"two": VOLUNTEERS, "multi": VOLUNTEERS}
    assert result["social_optimum"] in VOLUNTEERS
    assert main(command) == 0
    assert "Equilibria under multi-settlement: 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gates": ["erly", "late"]}, "did you mean 'early'"),
        ({"gates": ["early"]}, "two or more"),
        ({"producers": ["wnd"]}, "did you mean 'wind'"),
        ({"early_cost": -1}, "zero or more"),
        ({"early_cost": {"early": 5}}, "missing for late, never"),
        ({"seeds": [1, 1]}, "seeds must differ"),
        ({"design": "two-settlement"}, "no intraday stage"),
        ({"design": replace(DESIGN, stages=DESIGN.stages[:-1])}, "no real-time stage"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_a_bad_game_is_refused(arguments, message):
    with pytest.raises(gc.InputError, match=message):
        gc.timing_game(**{"case": wind_case(), "design": DESIGN, **arguments})
