"""What a participant is shown of the market, against the result tables."""

import pickle

import numpy as np
from branching import system
from builders import case, design, intraday, real_time, unit
from pytest import approx, fixture, mark, raises

import gateclosure as gc
from gateclosure import testing


class Keeps:
    def __init__(self):
        self.views, self.days = [], []

    def learn(self, result):
        self.days.append(result)


class Files(Keeps):
    def submit(self, view):
        self.views.append(view)
        return view.forecast_mw


class Offers(Keeps):
    def offer(self, view):
        self.views.append(view)
        return view.unit


class Trades(Keeps):
    def trade(self, view):
        self.views.append(view)
        return [gc.VirtualBid(bus="south", mw=5, usd_per_mwh=0)]


@fixture(scope="module")
def model():
    """On a network. The third day opens once the first is settled."""
    reserves = [gc.Reserve(name="spin", load_share=0.1)]
    stages = design(intraday(2), real_time(), reserves=reserves)
    policies = {"hill": Files(), "town": Files(), "base": Offers(), "trader": Trades()}
    model = gc.MarketModel(system(49), stages, policies=policies, days=3)
    model.run_model()
    return model


@mark.parametrize("name", ["hill", "town", "base", "trader"])
def test_the_last_settled_day_is_shown_as_it_was_settled(model, name):
    policy = model.participants[name].policy
    market = policy.views[-1].market
    (day,) = [day for day in policy.days if day.date == market.settled_date]
    for stage, mw in day.scheduled_mw.items():
        usd = day.price_usd_per_mwh[stage]
        np.testing.assert_allclose(market.price_usd_per_mwh(stage, day.date), usd)
        np.testing.assert_allclose(market.award_mw(stage, day.date), np.where(usd == usd, mw, usd))
    ledger = model.results.on(day.date).ledger.query("account == @name")
    for rule, booked in ledger.groupby("settlement"):
        assert market.pay_usd[rule] == approx(booked.groupby("item").usd.sum().to_dict())
    assert market.pay_usd["multi"]


def test_reserve_awards_and_other_buses_prices(model):
    market = model.participants["base"].policy.views[-1].market
    date, day = market.settled_date, model.results.on(market.settled_date)
    awards = day.awards.query("stage == 'day-ahead' and resource == 'base'")
    mw = market.award_mw("day-ahead", date, product="spin")
    assert mw[awards.time.dt.hour] == approx(awards.mw.tolist())
    assert mw.sum() == approx(awards.mw.sum())
    assert mw.sum() > 0
    prices = day.prices.query("stage == 'real-time'")
    for bus in market.buses:
        expected = prices.query("product == 'energy' and bus == @bus").usd_per_mwh.tolist()
        assert market.price_usd_per_mwh(None, date, bus=bus) == approx(expected)
    expected = prices.query("product == 'spin'").usd_per_mwh.tolist()
    assert market.price_usd_per_mwh("real-time", date, product="spin") == approx(expected)
    hill = model.participants["hill"].policy.views[-1].market
    assert not hill.award_mw("day-ahead", product="spin")[0]


def test_a_view_that_is_kept_shows_only_what_had_cleared_by_its_gate(model):
    first, *views = model.participants["hill"].policy.views
    assert np.isnan(first.market.price_usd_per_mwh()).all()
    assert (first.market.settled_date, first.market.pay_usd) == (None, {"two": {}, "multi": {}})
    for view in (view for view in views if view.is_real_time):
        for values in (view.market.price_usd_per_mwh, view.market.award_mw):
            assert np.isfinite(values("real-time")).tolist() == [
                hour < view.now.hour for hour in range(24)
            ]


def test_what_is_unknown_or_forgotten_is_refused(model):
    market = model.iso.market
    assert market.price_usd_per_mwh().shape == (len(market.buses), 24)
    for question, message in [
        ({"stage": "realtime"}, "did you mean 'real-time'"),
        ({"bus": "suoth"}, "did you mean 'south'"),
        ({"product": "spn"}, "did you mean 'spin'"),
        ({"date": model.case.start}, "before the last settled day"),
    ]:
        with raises(gc.InputError, match=message):
            market.price_usd_per_mwh(**question)


def test_a_rival_shows_only_through_prices_and_hourly_stages_fill_shorter_steps():
    seen = []
    for rivals_mw in (10, 25):
        farms = [
            gc.Renewable(name=name, capacity_mw=50, forecast_mw=[mw] * 2)
            for name, mw in (("own", 30), ("rival", rivals_mw))
        ]
        two = case([unit("A", 20, 200)], [100] * 2, renewables=farms)
        model = gc.MarketModel(two, design(real_time(30)), policies={"own": Files()})
        model.run_model()
        views = model.participants["own"].policy.views
        seen.append(pickle.dumps(views))
    assert seen[0] == seen[1]
    np.testing.assert_allclose(views[-1].market.award_mw("day-ahead")[:5], [30] * 4 + [np.nan])


def test_a_policy_that_reads_its_pay_is_shown_each_compared_rules_own():
    seen = set()

    class Reads:
        def submit(self, view):
            seen.add(tuple(view.market.pay_usd))

    rules = {name: {"settlements": [name]} for name in ("two", "multi")}
    gc.compare_rules(system(2), rules=rules, policies={"hill": Reads()})
    assert seen == {("two",), ("multi",)}


def test_a_period_that_a_later_market_left_blank_keeps_the_earlier_price():
    prices = {"day-ahead": 20, "intraday": [np.nan] * 12 + [35] * 12}
    market = testing.market_view(prices)
    assert market.price_usd_per_mwh().tolist() == [20] * 12 + [35] * 12
    assert np.isnan(market.price_usd_per_mwh("intraday")[:12]).all()
