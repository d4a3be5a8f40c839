"""Storage and must-take output."""

from builders import Submits, case, design, intraday, prices, real_time, scheduled, unit
from pytest import approx

from gateclosure import MarketModel, Renewable, Storage, simulate

UNITS = [unit("A", 20), unit("B", 50)]


def battery(**fields):
    sizes = {"discharge_mw": 50, "charge_mw": 50, "capacity_mwh": 200}
    return [Storage(name="battery", **(sizes | fields))]


def test_losses_set_the_price_at_which_stored_energy_is_sold():
    storage = battery(charge_efficiency=0.8, discharge_efficiency=0.625, discharge_usd_per_mwh=3)
    results = simulate(case(UNITS, [40, 110], storage=storage), design())
    assert scheduled(results, "day-ahead", "battery") == approx([-20, 10])
    assert scheduled(results, "day-ahead", "battery", "stored_mwh") == approx([16, 0], abs=1e-6)
    assert prices(results, "day-ahead") == approx([20, 20 / 0.5 + 3])
    assert results.summary()["cost"] == approx(160 * 20 + 10 * 3)


def test_a_charge_bid_is_what_charging_is_worth():
    storage = battery(charge_usd_per_mwh=30, discharge_usd_per_mwh=99)
    results = simulate(case(UNITS, [70], storage=storage), design())
    assert scheduled(results, "day-ahead", "battery") == approx([-30])
    assert prices(results, "day-ahead") == approx([30])


def test_an_idle_battery_holds_its_charge_over_midnight():
    system = case(
        UNITS, [50] * 26, [55] * 26, storage=battery(initial_mwh=40, charge_efficiency=0.9)
    )
    results = simulate(system, design(intraday(6), real_time(look_ahead_h=1)), days=2)
    assert scheduled(results, "real-time", "battery", "stored_mwh") == approx([40] * 26, abs=1e-3)


def test_the_end_of_day_target_is_met_in_short_steps_and_carried_on():
    system = case(UNITS, [50] * 25, storage=battery(end_of_day_mwh=48, charge_efficiency=0.5))
    results = simulate(system, design(real_time(30)), days=2)
    assert scheduled(results, "real-time", "battery", "stored_mwh")[47] == approx(48)
    assert results.summary()["cost_by_day"] == approx([(24 * 50 + 96) * 20, 50 * 20])


def test_a_full_lossy_battery_does_not_burn_energy_at_a_negative_price():
    hydro = Renewable(name="hydro", capacity_mw=80, forecast_mw=[80], must_take=True)
    storage = battery(initial_mwh=200, charge_efficiency=0.5)
    results = simulate(case([], [70], renewables=[hydro], storage=storage), design())
    assert prices(results, "day-ahead") == approx([-1000])
    assert scheduled(results, "day-ahead", "battery") == approx([0], abs=1e-6)
    assert results.summary()["surplus_mwh"] == approx(10)


def test_real_time_delivers_one_direction_though_its_look_ahead_may_share_a_period():
    """In 1 h, 40 MW in at 50% and 10 MW out at 50% leave a store as it was, and burn 30 MWh."""
    hydro = Renewable(
        name="hydro", capacity_mw=200, forecast_mw=[70] * 3, actual_mw=[170] * 3, must_take=True
    )
    storage = battery(capacity_mwh=0.01, charge_efficiency=0.5, discharge_efficiency=0.5)
    system = case([], [70] * 3, renewables=[hydro], storage=storage)
    model = MarketModel(system, design(real_time(look_ahead_h=2, foresight="perfect")))
    while not (model.iso.last_gate and model.iso.last_gate.stage.real_time):
        model.step()
    schedule = model.iso.published.schedule
    assert min(schedule.charge_mw[0, 0], schedule.discharge_mw[0, 0]) == approx(0, abs=1e-6)
    assert schedule.charge_mw[0, 1:] == approx([40, 40], abs=0.05)
    assert schedule.discharge_mw[0, 1:] == approx([10, 10], abs=0.05)
    model.run_model()
    assert model.results.summary()["audit_violations"] == 0
    assert model.results.summary()["surplus_mwh"] == approx(3 * 100, abs=0.1)


def test_a_market_may_share_an_hour_only_if_real_time_divides_it():
    """As above, a shared hour burns 30 MWh of the surplus."""
    hydro = Renewable(name="hydro", capacity_mw=200, forecast_mw=[170], must_take=True)
    storage = battery(capacity_mwh=0.01, charge_efficiency=0.5, discharge_efficiency=0.5)
    system = case([], [70], renewables=[hydro], storage=storage)
    for step, rule, burnt_mw in ((30, "value", 30), (60, "value", 0), (30, "schedule", 0)):
        results = simulate(system, design(real_time(step_minutes=step, storage=rule)))
        assert scheduled(results, "day-ahead", "battery") == approx([-burnt_mw], abs=0.05)
        assert results.summary()["audit_violations"] == 0


def test_a_battery_that_sold_its_full_power_sells_no_more_intraday():
    system = case(UNITS, [170], storage=battery(initial_mwh=200, end_of_day_mwh=0))
    results = simulate(system, design(intraday(0)), policies={"load": Submits(intraday=[240])})
    assert scheduled(results, "intraday", "battery") == approx([50])
    assert scheduled(results, "intraday", "B") == approx([90])
    assert results.pay().total["multi", "battery"] == approx(50 * 50)


def test_wind_is_curtailed_before_must_take_hydro_and_not_below_its_minimum():
    renewables = [
        Renewable(name="hydro", capacity_mw=50, forecast_mw=[40, 40], must_take=True),
        Renewable(name="farm", capacity_mw=50, forecast_mw=[30, 30], minimum_mw=[0, 25]),
    ]
    results = simulate(case(UNITS, [50, 50], renewables=renewables), design())
    assert scheduled(results, "day-ahead", "hydro") == approx([40, 40])
    assert scheduled(results, "day-ahead", "farm") == approx([10, 25])
    assert prices(results, "day-ahead") == approx([0, -1000])
    assert (results.summary()["curtailed_mwh"], results.summary()["surplus_mwh"]) == approx(
        (25, 15)
    )
