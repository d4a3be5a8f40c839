"""The environment's actions, rewards and episodes."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from builders import case, design, intraday, real_time, unit
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx
from timing_cases import DESIGN, wind_case

import gateclosure as gc
from gateclosure.agents.environment import MarketEnv

STORE = gc.Storage(name="store", discharge_mw=10, charge_mw=10, capacity_mwh=10)
REOFFERS = design(intraday(1, takes_offers=True), real_time())
EVERYTHING = {
    "producers": ["wind"],
    "units": ["cheap", "storage"],
    "actions": ["file", "offer"],
    "observe": ["prices", "positions"],
}


def three_hours():
    wind = gc.Renewable(name="W", capacity_mw=50, forecast_mw=[20] * 3, actual_mw=[20, 10, 30])
    units = [unit("cheap", 20), unit("dear", 50)]
    return case(units, [80, 140, 100], renewables=[wind], storage=[STORE])


def week_env(**settings):
    """On day d from 0, `cheap` sells 10 + d MW all day, at its own offer."""
    week = case([unit("cheap", 20), unit("dear", 50)], np.repeat(10.0 + np.arange(7), 24))
    week = replace(week, start=dt.date(2024, 3, 1))
    return MarketEnv(week, design(), settlement="two", units=["cheap"], block_h=24, **settings)


def profits(results):
    cost_usd = results.resources.groupby("resource").cost_usd.sum()
    return results.pay().total.sub(cost_usd, level="account")


def play(env, choose, **reset):
    observations, _ = env.reset(**reset)
    totals = dict.fromkeys(env.agents, 0.0)
    while env.agents:
        observations, rewards, *_ = env.step({x: choose(x, observations[x]) for x in env.agents})
        totals = {name: usd + rewards[name] for name, usd in totals.items()}
    return totals


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{"producers": ["W"], "units": ["store"]}, EVERYTHING])
def test_pettingzoos_checks_pass(settings):
    def make():
        return MarketEnv(three_hours(), REOFFERS, settlement="multi", **settings)

    parallel_api_test(make(), num_cycles=10)
    parallel_seed_test(make)


@pytest.mark.filterwarnings("error", "ignore:.*not having a spec")
@pytest.mark.parametrize("settings", [{}, EVERYTHING | {"units": []}])
def test_gymnasiums_check_passes(settings):
    check_env(MarketEnv(three_hours(), REOFFERS, settlement="multi", **settings).single_agent())


class Files:
    def submit(self, view):
        if not view.is_real_time:
            return (view.forecast_mw + (6 if view.is_day_ahead else -3)).clip(0, 60)
        return None

    def offer_price(self, view):
        return np.where(view.start_h < 12, 25, -5)


class Dearer:
    def offer(self, view):
        usd = [5] * 12 + [10 if view.is_day_ahead else 15] * 12
        return replace(view.unit, added_usd_per_mwh=usd)


class Trades:
    def offer(self, view):
        return replace(view.unit, discharge_usd_per_mwh=35, charge_usd_per_mwh=27)


def test_rewards_add_up_to_the_profit_in_the_same_simulation():
    # Revisions are generated, so the seed matters.
    market = wind_case(3, a_mw=[5, 20, 25], known=False, storage=[STORE])
    stages = [replace(stage, takes_offers=stage.name == "early") for stage in DESIGN.stages]
    run = {"design": replace(DESIGN, stages=stages), "start": market.start + dt.timedelta(1)}
    others = {"B": gc.UpdateAt("late")}
    policies = others | {"A": Files(), "base": Dearer(), "store": Trades()}
    profit_usd = profits(gc.simulate(market, policies=policies, days=2, seed=7, **run))

    def choose(name, observation):
        day_ahead = observation[0] < 0
        return {
            "A": [0.1 if day_ahead else -0.05] * 2 + [0.5, -0.1],
            "base": [0.1, 0.2 if day_ahead else 0.3],
            "store": [0.7, 0.7, 0.54, 0.54],
        }[name]

    agents = {"producers": ["A"], "units": ["base", "store"], "actions": ["offer", "file"]}
    sizes = {"block_h": 12, "price_scale_usd_per_mwh": 50}
    for rule in ("two", "multi"):
        env = MarketEnv(market, settlement=rule, policies=others, days=2, **run, **agents, **sizes)
        expected = {name: profit_usd[rule, name] for name in ("A", "base", "store")}
        assert play(env, choose, seed=7) == approx(expected, abs=1e-4)
        assert all(expected.values())
    assert profit_usd["two", "A"] != approx(profit_usd["multi", "A"])


def test_filing_is_bounded_and_only_a_changed_intraday_filing_costs():
    wind = gc.Renewable(name="W", capacity_mw=50, forecast_mw=[20] * 3)
    market = case([unit("gas", 20)], [80] * 3, renewables=[wind])
    settings = {"producers": ["W"], "actions": ["file"], "block_h": 2, "update_cost_usd": 7}
    env = MarketEnv(market, REOFFERS, settlement="multi", **settings).single_agent()
    action = np.array([1, -1] + [0] * 10)
    for later, cost_usd in ((action, 0), (0 * action, 7)):
        env.reset()
        observation, reward, *_ = env.step(action)
        assert (observation[[26, 27]].tolist(), reward) == ([1, 0], 0)
        assert env.step(later)[1:3] == (approx(3 * 20 * 20 - cost_usd), True)


def test_a_bit_counts_only_at_an_intraday_gate_though_a_unit_steps_day_ahead():
    settings = {"producers": ["W"], "units": ["cheap"], "update_cost_usd": 7}
    env = MarketEnv(three_hours(), REOFFERS, settlement="multi", **settings)
    totals = play(env, lambda name, _: 1 if name == "W" else np.zeros(24))
    results = gc.simulate(three_hours(), REOFFERS, policies={"W": gc.UpdateAt("intraday")})
    assert totals["W"] == approx(profits(results)["multi", "W"] - 7)


def test_a_producers_offer_stops_at_the_floor_and_a_store_never_bids_above_its_offer():
    wind = gc.Renewable(name="W", capacity_mw=50, forecast_mw=[40])
    market = case([unit("gas", 20)], [30], renewables=[wind], storage=[STORE])
    settings = {"producers": ["W"], "units": ["store"], "actions": ["offer"], "block_h": 24}
    floored = design(offer_floor_usd_per_mwh=-15)
    env = MarketEnv(market, floored, settlement="two", **settings)
    # At -$50 the store sells nothing, being empty, and its bid falls to that, below the price.
    totals = play(env, lambda name, _: [-1] if name == "W" else [-0.5, 1])
    assert totals == approx({"W": 30 * -15, "store": 0})


def test_the_first_day_is_drawn_from_the_seed_and_is_the_day_played():
    env = week_env(start="2024-03-02", last_start="2024-03-04")
    starts = [env.reset(seed=seed)[1]["cheap"]["start"].day for seed in range(12)]
    assert set(starts) == {2, 3, 4}
    assert [env.reset(None if at else 0)[1]["cheap"]["start"].day for at in range(12)] == starts
    for day in set(starts):
        totals = play(env, lambda *_: [0.1], seed=starts.index(day))
        assert totals["cheap"] == approx((9 + day) * 24 * 10)


def test_options_hold_for_one_episode():
    env = week_env(last_start="2024-03-01")
    options = {"start": "2024-03-06", "days": 2}
    assert play(env, lambda *_: [0.1], options=options)["cheap"] == approx((15 + 16) * 24 * 10)
    assert play(env, lambda *_: [0.1])["cheap"] == approx(10 * 24 * 10)
    with pytest.raises(gc.InputError, match="from 2024-03-07 is outside the data"):
        env.reset(options={"last_start": "2024-03-07", "days": 2})


def test_a_built_in_case_is_made_for_the_day_asked_for():
    env = MarketEnv("high-wind", settlement="two", actions=["file"], block_h=24)
    there = MarketEnv("high-wind", settlement="two", actions=["file"], start="2020-07-01")
    name = env.possible_agents[0]
    moved = env.reset(3, {"start": "2020-07-01"})[0][name]
    assert moved.tolist() == there.reset(3)[0][name].tolist() != env.reset(3)[0][name].tolist()


def test_an_unknown_option_is_named():
    with pytest.raises(gc.InputError, match="option 'strat'; did you mean 'start'"):
        week_env().reset(options={"strat": "2024-03-02"})
    with pytest.raises(gc.InputError, match="option 'strat'; did you mean 'start'"):
        week_env().single_agent().reset(options={"strat": "2024-03-02"})


def test_single_agents_with_consecutive_seeds_share_no_episodes():
    env = week_env().single_agent()

    def seeds(first):
        return [env.reset(seed=seed)[1]["seed"] for seed in (first, None, None)]

    assert seeds(0) == seeds(0)
    assert len({*seeds(0), *seeds(1)}) == 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"actions": "file"}, "actions must be a list"),
        ({"actions": ["files"]}, "did you mean 'file'"),
        ({"actions": ["update", "offer"]}, "'update' alone"),
        ({"actions": ["file"], "design": design()}, "no real-time stage"),
        ({"actions": ["file"], "units": ["cheap"]}, "only a producer"),
        ({"units": ["W"]}, "unknown thermal or storage unit 'W'"),
        ({"observe": ["price"]}, "did you mean 'prices'"),
        ({"block_h": 5}, "divide 24"),
        ({"price_scale_usd_per_mwh": 0}, "price_scale_usd_per_mwh: must be"),
        ({"last_start": "1999-01-01"}, "is before start"),
        ({"units": ["thermal"]}, r"one agent, and this market has \['cheap', 'dear'\]"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(gc.InputError, match=message):
        MarketEnv(three_hours(), settlement="two", **{"design": REOFFERS} | settings).single_agent()


def test_a_bad_action_or_reset_leaves_the_episode_as_it_was():
    env = week_env().single_agent()
    env.reset()
    for action in ([1.5], [np.nan], [0, 0], "dear", None):
        with pytest.raises(gc.InputError, match=r"shape \(1,\), with numbers from -1 to 1"):
            env.step(action)
    with pytest.raises(gc.InputError, match="outside the data"):
        env.reset(options={"days": 8})
    assert env.step([0.1])[1] == approx(10 * 24 * 10)
