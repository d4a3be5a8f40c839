"""Virtual traders close the spread, on a supply curve that rises by $1 every 10 MW."""

import numpy as np
import pytest
from builders import Submits, case, design, prices, real_time, scheduled, unit
from pytest import approx

import gateclosure as gc

SUPPLY = [unit("gas", [(10 * (at + 1), 20 + at) for at in range(40)], 400)]
COST = 1.5


def run(system, traders, days, mw=20, **policies):
    trader = gc.TradeSpread(bus="system", mw=mw, margin_usd_per_mwh=COST)
    policies |= {f"trader {at}": trader for at in range(traders)}
    tables = ["prices", "schedules", "ledger"]
    return gc.simulate(system, design(real_time()), policies=policies, days=days, tables=tables)


def premium(results):
    """Real time less day-ahead, by day and hour."""
    spread = np.subtract(prices(results, "real-time"), prices(results, "day-ahead"))
    return spread.reshape(-1, 24)


# 105 MW clear at $30 and 205 MW at $40. Buying 85 MW takes all that is cheaper than $38.50.
@pytest.mark.parametrize(
    ("traders", "spread", "bought_mw"), [(2, 6, 40), (4, 2, 80), (5, COST, 85), (20, COST, 85)]
)
def test_the_spread_falls_to_the_cost_of_trading_and_stays_there(traders, spread, bought_mw):
    results = run(case(SUPPLY, [105] * 24 * 8, [205] * 24 * 8), traders, days=8)
    assert premium(results)[:2] == approx(10)
    assert premium(results)[2:] == approx(spread)
    assert scheduled(results, "day-ahead", "gas")[48:] == approx([105 + bought_mw] * 24 * 6)


def test_a_crowd_of_traders_closes_a_noisy_spread_and_lets_prices_follow_the_day():
    days, draws = 24, np.random.default_rng(0)
    load_mw = np.repeat(np.resize([65, 205, 135], days), 24)
    system = case(SUPPLY, load_mw, load_mw + 100 + draws.uniform(-40, 40, 24 * days))
    late = premium(run(system, 3, days, mw=500))[12:]
    # Without traders it is $10. At one price for all days, it would be $7 off on two days in three.
    assert late.mean() == approx(COST, abs=0.5)
    assert late.mean(axis=1) == approx(COST, abs=1.5)


def test_traders_take_away_the_gain_from_under_selling():
    farm = gc.Renewable(name="farm", capacity_mw=50, forecast_mw=[50] * 72)
    system = case(SUPPLY, [155] * 72, [255] * 72, renewables=[farm])

    def gain_usd_per_h(traders):
        pay_usd = []
        for sold_mw in (30, 50):
            ledger = run(system, traders, 3, farm=Submits(**{"day-ahead": [sold_mw] * 24})).ledger
            rows = ledger.query("settlement == 'two' and account == 'farm' and date == date.max()")
            pay_usd.append(rows.usd.sum() / 24)
        return pay_usd[0] - pay_usd[1]

    # Holding 20 MW back lifts day-ahead from $30 to $32, and sells them at $40.
    assert gain_usd_per_h(0) == approx(30 * 32 + 20 * 40 - 50 * 30)
    assert gain_usd_per_h(5) == approx(20 * COST)
