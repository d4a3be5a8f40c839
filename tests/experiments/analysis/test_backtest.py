"""A producer's own positions, settled at given prices."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import gateclosure as gc
from gateclosure import cli, testing
from gateclosure.experiments.analysis.backtest import read_backtest

pytestmark = pytest.mark.filterwarnings("error::gateclosure.DataWarning")


def table(start="2024-01-01", minutes=60, periods=24, zone=None, **columns):
    """A value that is a list repeats to fill the table."""
    times = pd.date_range(start, periods=periods, freq=f"{minutes}min", tz=zone, name="time")
    return pd.DataFrame(
        {k: np.resize(np.array(x, float), periods) for k, x in columns.items()}, times
    )


def inputs(**when):
    """60 MW are sold at $20 and cut to 52 at $30. The farm has 40, and real time is at $50."""
    return {
        "positions": table(**when, DA=60, ID=52),
        "prices": table(**when, DA=20, ID=30, RT=50),
        "metered": table(**when, MW=40),
    }


TWO, MULTI = 60 * 20 - 20 * 50, 60 * 20 - 8 * 30 - 12 * 50


def pay(**changes):
    return gc.backtest(**inputs() | changes).summary()["pay"]


class Fee:
    name = "fee"

    def payments(self, day):
        short_mwh = (day.filed_mw[0] - day.metered_mw).clip(min=0) * day.step_h
        short_mwh *= (day.kinds == "renewable")[:, None]
        return [*day.market_payments(), gc.Payment("fee", short_mwh, -8.0, balanced_by="fund")]


def test_a_day_worked_by_hand():
    prices = table(DA=20, ID=30, RT=50, uplift=2, system_imbalance=[-100, 100])
    rules = ["two", "multi", "dual-price", "tolerance-band", "forecast-score", Fee()]
    result = gc.backtest(**inputs() | {"prices": prices}, settlements=rules)
    two, multi = TWO - 20 * 2, MULTI - 12 * 2
    each_hour = {
        "two": two,
        "multi": multi,
        # In every other hour the shortfall helps, and is bought back at the day-ahead price.
        "dual-price": multi + 12 * (50 - 20) / 2,
        "tolerance-band": multi - (12 - 2) * 5,
        "forecast-score": two - 5 * (20 + 12) / 2,
        "fee": multi - 20 * 8,
    }
    assert result.totals["pay"].to_dict() == approx({k: 24 * x for k, x in each_hour.items()})
    assert result.totals["imbalance_cost_per_mwh"]["two"] == approx((40 * 20 - two) / 40)
    assert result.days.set_index("settlement")["uplift_charge"]["multi"] == approx(-24 * 12 * 2)
    assert set(result.ledger["farm"]) == {"MW"}
    assert "taken not to move prices" in str(result)


@pytest.fixture(scope="module")
def simulated():
    """The tiny case, whose farm also has errors that only real time finds."""
    case = testing.tiny_case()
    (farm,) = case.renewables
    actual_mw = np.repeat(farm.actual_mw.mw, 4) + np.resize([3, -6, 1, -4, 5, 2, -1], 96)
    actual_mw[80:84] = 2
    case = replace(case, renewables=[replace(farm, actual_mw=gc.Profile(actual_mw, 15))])
    design = testing.tiny_design()
    stages = [*design.stages[:2], replace(design.stages[2], step_minutes=15)]
    rules = ["two", "multi", "dual-price", "tolerance-band", "notice-deadline", "forecast-score"]
    design = replace(design, stages=stages, settlements=[*rules, Fee()])
    return design, gc.simulate(case, design)


def published(day, stages):
    """What the farm of a simulated day would have on file, with these stages' uplift rates."""
    row, when = day.participants.index("farm"), {"start": day.date, "minutes": 15, "periods": 96}
    prices = dict(
        zip(day.stages, np.where(day.cleared, day.usd_per_mwh[:, row], np.nan), strict=True)
    )
    for x in day.market_payments(stages):
        if x.why == "uplift, charged on deviation":
            prices[f"uplift {x.stage}"] = -np.broadcast_to(x.rate, x.quantity.shape)[0]
    prices["system_imbalance"] = day.imbalance_mwh().sum(axis=0) / day.step_h
    return {
        "positions": table(**when, **dict(zip(day.stages[:2], day.mw[:2, row], strict=True))),
        "prices": table(**when, **prices),
        "metered": table(**when, farm=day.mw[-1, row]),
    }


@pytest.mark.parametrize(
    "rule",
    ["two", "multi", "dual-price", "tolerance-band", "notice-deadline", "forecast-score", "fee"],
)
def test_it_gives_a_simulated_farms_ledger_to_the_cent(simulated, rule):
    design, run = simulated
    ledger = run.ledger.query("account == 'farm' and settlement == @rule")
    expected = ledger.groupby(["stage", "item"], observed=True)["usd"].sum().to_dict()
    stages = list(dict.fromkeys(ledger["stage"]))
    given = published(run.settlement_view(), stages)
    found = gc.backtest(**given, design=design, settlements=[rule]).ledger
    assert found.set_index(["stage", "item"])["pay"].to_dict() == approx(expected, abs=0.005)
    assert "uplift_charge" in set(found["item"])


def test_a_policy_on_the_cases_vintages_sells_what_the_simulated_farm_did(simulated):
    design, run = simulated
    given = published(run.settlement_view(), None)
    hours = np.arange(24)
    vintages = pd.DataFrame(
        {
            "issued_h": np.repeat([-12, 4, 7], 24),
            "valid_h": np.tile(hours, 3),
            # The last vintage comes after the last gate, and so must not be seen.
            "mw": [*[30] * 24, *np.where(np.isin(hours, (12, 13)), 10, 30), *[0] * 24],
        }
    )
    given |= {"positions": gc.AlwaysUpdate(), "against": given["positions"]}
    result = gc.backtest(**given, vintages=vintages, design=design, settlements=["multi"])
    assert result.totals["gain"]["multi"] == approx(0, abs=0.005)
    assert result.totals["pay"]["multi"] == approx(run.pay()["total"]["multi", "farm"], abs=0.005)


def test_a_policy_learns_only_from_days_that_are_over():
    seen = []

    class Watcher:
        def __init__(self):
            self.learnt = []

        def learn(self, result):
            self.learnt.append(result.profit_usd["two"])

        def submit(self, view):
            known = np.isfinite(view.market.price_usd_per_mwh()).sum()
            seen.append((f"{view.now:%d %H}", list(self.learnt), known))

    given = inputs(periods=72) | {"positions": Watcher()}
    vintages = table(periods=72, **{"2d": 60})
    gc.backtest(**given, vintages=vintages, design=testing.tiny_design())
    day = 24 * TWO
    assert seen == [
        ("31 12", [], 0),
        ("01 06", [], 24),
        ("01 12", [], 0),
        ("02 06", [day], 24),
        ("02 12", [day], 0),
        ("03 06", [day, day], 24),
    ]


def test_a_built_in_learner_sells_less_where_a_shortfall_is_dear():
    given = inputs(periods=96) | {"positions": gc.Newsvendor(), "against": gc.NeverUpdate()}
    given["metered"] = table(periods=96, MW=[30, 50])
    vintages = table(periods=96, **{"2d": 40})
    with pytest.warns(gc.DataWarning, match="until a day is settled"):
        result = gc.backtest(**given, vintages=vintages, design=testing.tiny_design())
    # From the third day it sells 30 MW in place of 40, and real time pays $30 more for them.
    assert result.days.query("settlement == 'two'")["gain"].tolist() == approx([0, 0, 7200, 7200])


@pytest.mark.skipif("GATECLOSURE_DATA" not in os.environ, reason="GATECLOSURE_DATA is not set")
@pytest.mark.parametrize(
    ("forecast", "imbalance_mwh", "paid_eur"),
    [
        ("dayahead11hforecast", -396_540.53, -64_805_713.58),
        ("mostrecentforecast", -392_423.66, -58_037_664.54),
    ],
)
def test_elias_offshore_wind_at_its_imbalance_prices(forecast, imbalance_mwh, paid_eur):
    folder = Path(os.environ["GATECLOSURE_DATA"], "elia")
    wind = pd.read_csv(folder / "wind-2023.csv.gz", index_col="datetime")
    wind = wind[wind["offshoreonshore"] == "Offshore"]
    real = pd.read_csv(folder / "imbalance-2023.csv.gz", sep=";", index_col="DateTime")
    prices = pd.DataFrame({"forward": 1.0, "real": real["Positive imbalance price"]})
    with pytest.warns(gc.DataWarning, match="the rest is not settled: 745 h before"):
        result = gc.backtest(wind[[forecast]], prices, wind["measured"], settlements=["two"])
    paid, totals = result.ledger.groupby("stage")["pay"].sum(), result.totals.loc["two"]
    assert totals["hours"] == 8544 / 4
    assert paid["real"] == approx(paid_eur, abs=0.005)
    # At a forward price of 1, that stage's pay is the MWh sold.
    assert totals["produced_mwh"] - paid["forward"] == approx(imbalance_mwh, abs=0.005)


def test_steps_may_differ_and_prices_and_readings_may_be_negative():
    prices = table(minutes=15, periods=96, DA=20, ID=30, RT=[50, -10, 50, 50])
    metered = table(minutes=5, periods=288, MW=[50] * 3 + [-3, -2, -1] + [50] * 6)
    each_hour = 60 * 20 + 0.75 * (50 - 60) * 50 + 0.25 * (-2 - 60) * -10
    assert pay(prices=prices, metered=metered)["two"] == approx(24 * each_hour)


@pytest.mark.parametrize("morning_mw", [np.nan, 60])
def test_a_stage_may_cover_part_of_the_day(morning_mw):
    prices = table(DA=20, ID=[np.nan] * 6 + [30] * 18, RT=50)
    positions = table(DA=60, ID=[morning_mw] * 6 + [52] * 18)
    assert pay(prices=prices, positions=positions)["multi"] == approx(6 * TWO + 18 * MULTI)


@pytest.mark.parametrize("traded", [0, 18])
def test_a_blank_position_beside_a_price_is_no_trade_and_is_told(traded):
    positions = table(DA=60, ID=[52] * traded + [np.nan] * (24 - traded))
    with pytest.warns(gc.DataWarning, match=f"{24 - traded} periods have a price and no position"):
        assert pay(positions=positions)["multi"] == approx((24 - traded) * TWO + traded * MULTI)


@pytest.mark.parametrize(("first", "hours"), [("2024-03-30", 71), ("2024-10-26", 73)])
def test_every_hour_is_settled_across_a_change_of_the_clocks(first, hours):
    given = inputs(start=first, periods=hours, zone="Europe/Brussels")
    given["metered"] = given["metered"].tz_localize(None)
    given["prices"] = given["prices"].tz_convert("UTC")
    result = gc.backtest(**given, against=given["positions"][["DA"]], time_zone="Europe/Brussels")
    assert result.summary()["pay"] == approx({"two": hours * TWO, "multi": hours * MULTI})
    # The part of a day is paid, but is no sample of a day's gain.
    assert result.gain["mean"]["multi"] == approx(24 * (MULTI - TWO))


def test_time_that_one_file_lacks_is_told():
    metered = table(start="2024-01-01 02:30", minutes=15, periods=96, MW=40)
    with pytest.warns(gc.DataWarning, match="column MW.*2.5 h before and 0 h after, in the prices"):
        assert pay(metered=metered)["two"] == approx(21.5 * TWO)


def test_farms_are_matched_by_name_in_either_layout():
    sold = {"b": table(DA=10, ID=10), "a": table(DA=60, ID=52)}
    prices = {"b": table(DA=7, ID=30, RT=50), "a": table(DA=20, ID=30, RT=50)}
    for layout in (
        lambda x: pd.concat(x, names=["farm"]).reset_index(),
        lambda x: pd.concat(x, axis=1).swaplevel(axis=1),
    ):
        ledger = gc.backtest(layout(sold), layout(prices), table(a=40, b=10)).ledger
        by_farm = ledger.query("settlement == 'multi'").groupby("farm")["pay"].sum()
        assert by_farm.to_dict() == approx({"a": 24 * MULTI, "b": 24 * 70})


def without(frame, row):
    return frame.drop(frame.index[row])


BAD = {
    "the meter readings, row 5.*a gap": {"metered": without(table(MW=40), 5)},
    "the positions, row 5.*a gap": {"positions": without(table(DA=60, ID=52), 5)},
    "column RT: is blank": {"prices": table(DA=20, ID=30, RT=[50, np.nan, 50])},
    "prices, .*RT: is blank, and .* no value": {"prices": table(DA=20, ID=30, RT=np.nan)},
    "positions, .*DA: is blank": {"positions": table(DA=np.nan, ID=52)},
    "repeated with other values": {"metered": pd.concat([table(MW=40), table(MW=41)[9:10]])},
    "'ID' has no price": {"prices": table(DA=20, ID=[30, np.nan], RT=50)},
    "has 'ID', 'DA', and the prices": {"positions": table(ID=52, DA=60)},
    "has 'sold', and the prices": {"positions": table(sold=60)},
    "the last, for real time": {"prices": table(RT=50, DA=20, ID=30)},
    "one for real time": {"prices": table(RT=50)},
    "for each MWh": {"prices": table(**{"DA": 20, "ID": 30, "RT ct/kWh": 5})},
    "names no farm": {"metered": table(MW=40, available=50)},
    "has nothing for 'b'": {
        "positions": table(**{"DA|a": 1, "DA|b": 1}),
        "prices": table(**{"DA|a": 20, "RT": 50}),
        "metered": table(a=1, b=1),
    },
    "share no time": {"metered": table(start="2025-01-01", MW=40)},
    "column called system_imbalance": {"settlements": ["dual-price"]},
    "column called uplift": {"settlements": ["notice-deadline"]},
    "give the back-test a design": {
        "settlements": ["notice-deadline"],
        "prices": table(DA=20, ID=30, RT=50, uplift=1),
    },
    "write 0": {"prices": table(DA=20, ID=30, RT=50, uplift=[1, np.nan])},
    "unknown column of uplift": {"prices": table(DA=20, ID=30, RT=50, uplift_DA=1)},
    "a column for each of its markets": {"design": "two-settlement"},
    "a policy needs vintages": {"positions": gc.AlwaysUpdate()},
    "before 'MW' has a forecast": {
        "positions": gc.AlwaysUpdate(),
        "vintages": table(**{"6h": 60}),
        "design": testing.tiny_design(),
    },
    "did you mean 'time_zone'": {"timezone": "UTC"},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    with pytest.raises(gc.InputError, match=message):
        pay(**BAD[message])


def test_a_price_with_no_position_is_told_since_it_may_be_no_stage():
    with pytest.warns(gc.DataWarning, match="no column for 'ID'.*real time is 'RT'"):
        assert pay(positions=table(DA=60))["multi"] == approx(24 * TWO)


def test_trades_in_place_of_positions_are_doubted():
    with pytest.warns(gc.DataWarning, match="not a trade"):
        pay(positions=table(DA=60, ID=-8))


def test_the_command_prints_the_gain_and_stores_the_tables(tmp_path, capsys):
    given = inputs(periods=24 * 12) | {"against": table(periods=24 * 12, sold=60)}
    intraday = np.repeat([30, 40, 45], 24 * 4)
    given["prices"]["ID"] = intraday
    words = ["backtest", "--json", "--out", str(tmp_path / "out"), "--currency", "EUR"]
    for name, frame in given.items():
        frame.to_csv(tmp_path / f"{name}.csv")
        words += [f"--{name}", str(tmp_path / f"{name}.csv")]
    assert cli.main(words) == 0
    printed, gains = json.loads(capsys.readouterr().out), 24 * 8 * (50 - intraday[::24])
    assert printed["pay"] == approx({"two": 288 * TWO, "multi": 288 * TWO + gains.sum()})
    assert printed["gain"]["two"] == {"mean": 0, "median": 0, "low": 0, "high": 0}
    gain = printed["gain"]["multi"]
    assert [gain["mean"], gain["median"]] == approx([gains.mean(), 24 * 8 * 10])
    assert gain["low"] < gain["mean"] - 2 * gains.std() / 12**0.5 < gain["mean"] < gain["high"]
    days = pd.read_csv(tmp_path / "out" / "days.csv").query("settlement == 'multi'")
    assert days["gain"].tolist() == approx(gains)
    assert (tmp_path / "out" / "backtest.png").read_bytes().startswith(b"\x89PNG")
    assert cli.main(words) == 2
    assert "is not empty" in capsys.readouterr().err


def test_it_opens_with_the_pay_and_the_gain_and_is_read_back(tmp_path):
    given = inputs() | {"positions": table(DA=60, ID=60), "against": table(DA=60, ID=52)}
    result = gc.backtest(**given, currency="EUR", out=tmp_path)
    text = " ".join(str(result).split())
    assert f"earn EUR {24 * TWO:,} under two-settlement" in text
    assert f"under two-settlement and loses EUR {24 * (MULTI - TWO):,} under multi" in text
    opened = read_backtest(tmp_path)
    assert (str(opened), opened.summary()) == (str(result), result.summary())
    for name in ("ledger", "days"):
        pd.testing.assert_frame_equal(getattr(opened, name), getattr(result, name))


def test_a_stage_that_never_traded_keeps_its_place():
    prices, positions = table(DA=20, ID=np.nan, RT=50), table(DA=60, ID=np.nan)
    assert pay(prices=prices, positions=positions)["multi"] == approx(24 * TWO)


def test_the_figure_adds_up_the_days():
    given = inputs(periods=48)
    result = gc.backtest(**given, against=given["positions"][["DA"]])
    cost, gain = gc.plot.backtest(result).axes
    assert list(cost.lines[0].get_ydata()) == approx([24 * (800 - TWO), 48 * (800 - TWO)])
    assert list(gain.lines[1].get_ydata()) == approx([24 * (MULTI - TWO), 48 * (MULTI - TWO)])
    assert result.summary()["gain"]["multi"]["low"] is None
