"""Marginal losses. The line loses flow squared over 2,000, and all load is at its far end."""

from dataclasses import replace

from builders import case, design, ledger, real_time, scheduled, unit
from pytest import approx, mark, raises

import gateclosure as gc
from gateclosure.iso.audit.checks import audit_schedule
from gateclosure.iso.clearing import gate
from gateclosure.iso.formulation import program

FAR = unit("far", 20, 300, bus="a")
LOSSY = design(real_time(), loss_tolerance_mw=1e-6)


def system(units, load_mw, limit_mw=1000, **fields):
    line = gc.Line(
        name="ab", from_bus="a", to_bus="b", reactance_pu=0.1, resistance_pu=0.05, limit_mw=limit_mw
    )
    buses = [gc.Bus(name="a"), gc.Bus(name="b")]
    return case(units, load_mw, bus="b", buses=buses, lines=[line], **fields)


def test_losses_are_supplied_priced_and_booked():
    # 100 MW lose 5, and the last MW loses a tenth of itself.
    run = gc.simulate(system([FAR], [95]), LOSSY)
    assert scheduled(run, "real-time", "far") == approx([100])
    table = run.prices[run.prices.stage == "day-ahead"]
    assert table.usd_per_mwh.tolist() == approx([20, 20 / 0.9], abs=0.01)
    assert table.loss_usd_per_mwh.tolist() == approx([-2 / 0.9, 0], abs=0.01)
    assert table.energy_usd_per_mwh.tolist() == approx([20 / 0.9] * 2, abs=0.01)
    paid = ledger(run, "two")
    assert paid["marginal losses", "energy"] == approx(95 * 20 / 0.9 - 2000, abs=0.5)
    assert ("congestion rent", "energy") not in paid
    assert (run.summary()["losses_mwh"], run.summary()["audit_violations"]) == approx((5, 0))


def test_two_units_share_the_load_where_their_delivered_costs_meet():
    # 20 / (1 - flow / 1,000) = 25 at a flow of 200.
    result = gc.clear(system([FAR, unit("near", 25, 300, bus="b")], [250]), LOSSY)
    assert result.output_mw.iloc[0].tolist() == approx([200, 70], abs=0.1)
    assert result.prices.iloc[0].tolist() == approx([20, 25])
    assert result.cost_usd == approx(200 * 20 + 70 * 25, abs=0.01)


def test_rent_and_losses_are_told_apart():
    run = gc.simulate(system([FAR, unit("near", 50, 300, bus="b")], [250], 100), LOSSY)
    paid = ledger(run, "two")
    assert paid["congestion rent", "energy"] == approx(100 * (50 * 0.9 - 20))
    assert paid["marginal losses", "energy"] == approx(100 * 5 - 5 * 50)


def test_losses_change_the_commitment():
    near = unit("near", 20.5, 300, bus="b", start_usd=10, min_mw=95, initial_status_h=-5)
    result = gc.clear(system([FAR, near], [95]), LOSSY)
    assert result.cost_usd == approx(10 + 95 * 20.5)


@mark.parametrize("penalty", [0, 40])
def test_worthless_energy_is_curtailed_and_not_burnt(penalty):
    wind = gc.Renewable(name="farm", bus="a", capacity_mw=300, forecast_mw=[300])
    first = replace(LOSSY.stages[0], curtailment_usd_per_mwh=penalty)
    result = gc.clear(system([], [95], renewables=[wind]), replace(LOSSY, stages=[first]))
    assert result.output_mw["farm"].tolist() == approx([100])


@mark.parametrize("method", ["integrated", "sequential"])
def test_each_schedule_covers_its_own_losses(method):
    policies = {"load": gc.PriceResponsive(day_ahead_share=95 / 180)}
    result = gc.clear(system([FAR], [180]), replace(LOSSY, reliability=method), policies=policies)
    assert (result.output_mw.iloc[0, 0], result.reliability_mw.iloc[0, 0]) == approx((100, 200))
    assert result.audit_violations == ()


def test_the_audit_finds_losses_that_are_not_covered():
    lossy, lossless = (gc.MarketModel(system([FAR], [100]), d) for d in (LOSSY, design()))
    lossy.step()
    lossless.step()
    assert audit_schedule(lossy.iso.problem, lossless.iso.published.schedule) == [
        "island 1 breaks the loss tolerance in period 1 by 5"
    ]


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(gate, "_MOST_LOSS_ROUNDS", 1)
    with raises(gc.ClearingError, match=r"'day-ahead'.*did not converge.*out by 5 MW"):
        gc.clear(system([FAR], [100]), LOSSY)


def test_what_cannot_go_with_losses_is_refused():
    with raises(gc.InputError, match="no line has a resistance_pu"):
        gc.clear(case([unit("A", 20)], [50]), LOSSY)


def test_further_rounds_need_no_further_model(monkeypatch):
    compiled, compile_ = [], program.Compiled
    monkeypatch.setattr(program, "Compiled", lambda *args: compiled.append(args) or compile_(*args))
    run = gc.simulate(system([FAR], [90, 140, 70], actual_mw=[95, 150, 60]), LOSSY)
    assert scheduled(run, "real-time", "far")[0] == approx(100)
    # The day-ahead market's, and real time's.
    assert len(compiled) == 2
