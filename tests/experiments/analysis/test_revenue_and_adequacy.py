"""Revenue sufficiency and resource adequacy, against arithmetic and enumeration."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from builders import case, design, real_time, unit
from pytest import approx, mark

from gateclosure import (
    InputError,
    Profile,
    Renewable,
    Reserve,
    Storage,
    Vintages,
    simulate,
)
from gateclosure.experiments.analysis.adequacy import (
    adjust_fleet,
    loss_of_load_h_per_year,
    scale_renewables,
)
from gateclosure.experiments.analysis.revenue import PriceReport, net_revenue
from gateclosure.experiments.reports.market_figures import price_duration
from gateclosure.experiments.studies.nrel_scenarios import run_scenarios


@cache
def four_hours():
    """Prices are 0, 20, 50 and 1,000."""
    units = [
        unit("big", 20, technology="gas-cc"),
        unit("small", 20, 50, technology="gas-cc", no_load_usd_per_h=10),
        unit("peaker", 50, 50, technology="oil-ct"),
    ]
    farm = Renewable(name="farm", capacity_mw=40, forecast_mw=[40, 10, 10, 10])
    system = case(units, [30, 60, 180, 250], renewables=[farm], lost_load_usd_per_mwh=1000)
    return simulate(system, design())


def test_net_revenue_per_mw_and_year():
    table = net_revenue(four_hours(), "resource")
    per_year = 8760 / 4
    net_usd_per_mw = {"big": 30 + 980, "small": 30 + 980 - 20 / 50, "peaker": 950, "farm": 1070 / 4}
    assert (table.net_usd_per_mw_year / per_year).to_dict() == approx(net_usd_per_mw)
    assert table.capital_recovered["farm"] == approx(1070 / 4 * per_year / 106_702)
    assert np.isnan(table.capital_usd_per_mw_year["peaker"])

    table = net_revenue(four_hours(), capital_usd_per_mw_year={"oil-ct": 50_000})
    assert table.net_usd_per_mw_year["gas-cc"] == approx((1010 - 20 / 150) * per_year)
    assert table.capacity_mw["gas-cc"] == 150
    assert table.capital_usd_per_mw_year.to_dict() == {
        "gas-cc": 68_076,
        "oil-ct": 50_000,
        "wind": 106_702,
    }


def test_reserve_revenue_can_be_left_out():
    reserve = Reserve(name="spinning", requirement_mw=[20], eligible=("cheap",))
    results = simulate(
        case([unit("cheap", 20), unit("dear", 50)], [90], reserves=[reserve]), design()
    )
    for reserves, mw in ((True, 100), (False, 80)):
        table = net_revenue(results, "resource", reserves=reserves)
        assert table.net_usd_per_mw_year["cheap"] == approx(30 * mw / 100 * 8760)


def short_of_reserve(usd_per_mwh, **fields):
    """`dear` runs at its minimum for $1,000 and holds 10 MW. Energy costs $20 more than reserve."""
    reserve = Reserve(name="spinning", requirement_mw=[50], shortage_usd_per_mwh=usd_per_mwh)
    units = [unit("cheap", 20), unit("dear", 50, 30, min_mw=20)]
    return case(units, [110], reserves=[reserve], **fields)


@mark.parametrize(("usd_per_mwh", "paid_usd", "needed_usd"), [(5, 450, 500), (25, 0, 100)])
def test_a_unit_that_was_whole_stays_whole_without_reserves(usd_per_mwh, paid_usd, needed_usd):
    results = simulate(short_of_reserve(usd_per_mwh), design())
    counted, left_out = (
        net_revenue(results, "resource", reserves=reserves).loc["dear"]
        for reserves in (True, False)
    )
    assert counted.uplift_usd_per_mw_year == approx(paid_usd / 30 * 8760)
    assert left_out.uplift_usd_per_mw_year == approx(needed_usd / 30 * 8760)
    assert left_out.net_usd_per_mw_year == approx(0, abs=1e-3)


def test_storage_is_not_made_whole_without_reserves():
    cell = Storage(
        name="cell",
        charge_mw=10,
        discharge_mw=10,
        capacity_mwh=20,
        initial_mwh=5,
        end_of_day_mwh=10,
    )
    reserve = Reserve(name="up", requirement_mw=[50], shortage_usd_per_mwh=5, eligible="cell")
    system = case([unit("A", 20)], [50], reserves=[reserve], storage=[cell])
    results = simulate(system, design())
    assert net_revenue(results, "resource").reserve_usd_per_mw_year["cell"] > 0
    row = net_revenue(results, "resource", reserves=False).loc["cell"]
    assert row.uplift_usd_per_mw_year == 0 > row.net_usd_per_mw_year


def test_leaving_reserves_out_gives_the_same_without_the_schedules():
    whole, few = (
        net_revenue(simulate(short_of_reserve(25), design(), **kept), reserves=False)
        for kept in ({}, {"tables": ["ledger", "resources"]})
    )
    assert few.equals(whole)


def test_price_statistics_duration_and_heat_map():
    report = PriceReport(four_hours())
    mean = 1070 / 4
    std = ((20**2 + 50**2 + 1000**2) / 4 - mean**2) ** 0.5
    assert report.statistics.tolist() == approx([mean, std, 25, 25, 70 / 3])
    assert report.duration_curve.to_dict() == approx({25: 1000, 50: 50, 75: 20, 100: 0})
    assert report.heat_map.loc[1].to_dict() == approx({0: 0, 1: 20, 2: 50, 3: 1000})
    drawn = price_duration(report).axes[0].patches[0].get_data()
    assert drawn.values == approx([1000, 50, 20, 0])
    assert drawn.edges == approx([0, 25, 50, 75, 100])


def fallible(name, max_mw, rate, usd_per_mwh=20, technology="gas-ct", **fields):
    times = {"mean_time_to_failure_h": 100 * (1 - rate), "mean_time_to_repair_h": 100 * rate}
    return unit(name, usd_per_mwh, max_mw, technology=technology, **times, **fields)


def enumerated_h_per_year(units, net_load_mw):
    hours = 0
    for states in product((0, 1), repeat=len(units)):
        rates = [own.mean_time_to_repair_h / 100 for own in units]
        chance = np.prod([1 - r if up else r for r, up in zip(rates, states, strict=True)])
        capacity_mw = sum(own.max_mw * up for own, up in zip(units, states, strict=True))
        hours += chance * np.mean(np.array(net_load_mw) > capacity_mw) * 8760
    return hours


def test_loss_of_load_expectation():
    units = [fallible("a", 100, 0.1), fallible("b", 50.5, 0.2), fallible("c", 30, 0)]
    farm = Renewable(name="farm", capacity_mw=50, forecast_mw=[0] * 4, actual_mw=[10, 20, 0, 50])
    system = case(units, [0] * 4, [140, 150.2, 80.5, 20], renewables=[farm])
    # 130 MW need a; 130.2 MW need a and b; 80.5 MW need either.
    assert loss_of_load_h_per_year(system) == approx((0.1 + 0.28 + 0.02) / 4 * 8760)


@pytest.mark.parametrize("seed", range(2))
def test_the_fleet_chosen_is_the_cheapest_that_meets_the_target(seed):
    rng = np.random.default_rng(seed)
    capital = {"gas-ct": 58_237, "gas-cc": 68_076, "coal": 254_801}
    units = [
        fallible(f"unit-{index}", mw, 0.03, rng.integers(15, 40), str(rng.choice(list(capital))))
        for index, mw in enumerate(rng.choice([40, 60, 100], 6).tolist())
    ]
    load_mw = rng.integers(40, 120, 12)

    def usd(fleet):
        total, left_mw = sum(own.max_mw * capital[own.technology] for own in fleet), load_mw
        for own in sorted(fleet, key=lambda own: own.energy_usd_per_mwh):
            mw = np.minimum(left_mw, 0.97 * own.max_mw)
            total, left_mw = total + own.energy_usd_per_mwh * mw.mean() * 8760, left_mw - mw
        return total

    fleets = [
        [u for u, k in zip(units, kept, strict=True) if k] for kept in product((0, 1), repeat=6)
    ]
    adequate = [fleet for fleet in fleets if enumerated_h_per_year(fleet, load_mw) <= 24]
    chosen = adjust_fleet(case(units, load_mw), 24).thermal_units
    assert list(chosen) in adequate
    assert usd(chosen) == approx(min(map(usd, adequate)))


def test_units_that_must_stay_do_and_reserves_forget_those_that_go():
    units = [
        fallible("atom", 100, 0.01, 500, "nuclear"),
        fallible("old", 100, 0.01, 500, "oil-ct"),
        fallible("spare", 100, 0.01, 500),
    ]
    reserve = Reserve(name="spinning", load_share=0.1, eligible=("old", "spare"))
    adjusted = adjust_fleet(case(units, [50], reserves=[reserve]), keep=["oil-ct"])
    assert [own.name for own in adjusted.thermal_units] == ["atom", "old"]
    assert adjusted.reserves[0].eligible == ("old",)


def sunny_and_windy():
    wind = Renewable(
        name="farm",
        capacity_mw=30,
        forecast_mw=[20, 20],
        actual_mw=Profile([5, 15, 30, 30], 30),
        vintages=Vintages([0], [1], [25]),
    )
    solar = Renewable(name="roof", technology="solar", capacity_mw=10, forecast_mw=[0, 10])
    units = [
        fallible(f"unit-{index}", 100, 0.01, 20 + index, min_mw=30, no_load_usd_per_h=100)
        for index in range(4)
    ]
    return case(units, [100, 100], renewables=[wind, solar])


def test_scaling_to_an_energy_share():
    farm, roof = scale_renewables(sunny_and_windy(), {"wind": 0.5}).renewables
    # 40 MWh of 200 become 100.
    assert (farm.capacity_mw, farm.vintages.mw[0], farm.forecast_mw.mw[0]) == approx((75, 62.5, 50))
    assert farm.actual_mw.mw.mean() == approx(50)
    assert roof == sunny_and_windy().renewables[1]


def test_the_eight_scenarios_on_a_small_case():
    tables = run_scenarios(sunny_and_windy(), ["2020-01-01"], design=design(real_time(30)))
    high_mw = (
        tables["net_revenue"].capacity_mw.sort_index().xs(("high", "adjusted", "traditional", 1000))
    )
    # Of 200 MWh, 30 MW of wind gave 40 and 10 MW of solar gave 10.
    assert high_mw[["wind", "solar"]].tolist() == approx([136 * 0.33 * 30 / 40, 136 * 0.67])
    fleets = tables["systems"].thermal_mw.unstack()
    # One unit is out 87.6 h a year; two are both out for 0.876 h.
    assert fleets.to_numpy().tolist() == [[200, 400], [200, 400]]
    means = tables["price_statistics"].mean_usd_per_mwh.xs(1000, level=3)
    assert len(means) == 8
    assert means["low", "unadjusted"].to_dict() == approx(
        {"traditional": 20, "relaxed minimum": 21}
    )
    # Day-ahead sales keep LMP, and the wind's errors cancel. Gas serves 87% of 100 MW at $20.
    revenue = tables["net_revenue"].energy_usd_per_mw_year.sort_index()
    for pricing in ("traditional", "relaxed minimum"):
        assert revenue["low", "unadjusted", pricing, 1000, "gas-ct"] == approx(87 * 20 * 8760 / 400)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: net_revenue(four_hours(), "fuel"), "unknown grouping"),
        (lambda: net_revenue([four_hours()] * 2), "different days"),
        (lambda: net_revenue(four_hours(), capital_usd_per_mw_year={"oil_ct": 1}), "'oil-ct'"),
        (lambda: net_revenue(four_hours(), capital_usd_per_mw_year={"wind": -1}), "zero or more"),
        (lambda: PriceReport(four_hours(), "real-time"), "unknown stage"),
        (lambda: PriceReport(four_hours(), bus="north"), "unknown bus"),
        (lambda: loss_of_load_h_per_year("herrero"), "no forced outage rates"),
        (lambda: adjust_fleet(sunny_and_windy(), 0), "above zero"),
        (lambda: adjust_fleet(sunny_and_windy(), 1e-9), "no part of it meets"),
        (lambda: adjust_fleet(sunny_and_windy(), keep=["coal"]), "unknown thermal unit"),
        (lambda: adjust_fleet(case([fallible("a", 9, 0.1, 9, "oil")], [1])), "cost for oil"),
        (lambda: scale_renewables(sunny_and_windy(), {"wnd": 0.2}), "did you mean 'wind'"),
        (lambda: scale_renewables(sunny_and_windy(), {"wind": 0}), "above zero"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
