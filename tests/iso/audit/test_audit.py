"""The audit must catch each way in which a schedule can be wrong."""

import re
from dataclasses import replace
from math import inf, nan

import numpy as np
from builders import case, design, real_time, unit
from pytest import fixture, mark

import gateclosure as gc
from gateclosure.iso.audit.checks import audit_clearing, audit_delivery, audit_together
from gateclosure.iso.operation import operator

# Rows: the providers, then the products.
BASE, PEAKER, FARM, BATTERY = range(4)
DOWN, HOURLY, UP = range(3)


@fixture(scope="module")
def system():
    """The peaker runs in hours 2 and 3."""
    ramps = {"ramp_up_mw_per_h": 60, "ramp_down_mw_per_h": 60}
    limits = {"start_limit_mw": 70, "stop_limit_mw": 70, "min_up_h": 2, "min_down_h": 2}
    sizes = {"discharge_mw": 5, "charge_mw": 5, "capacity_mwh": 4, "initial_mwh": 2}
    ends = {"from_bus": "system", "to_bus": "town"}
    return case(
        [
            unit("base", 20, 150, must_run=True, **ramps),
            unit("peaker", 50, min_mw=20, initial_status_h=-1, **limits),
        ],
        [130, 220, 220, 130, 100],
        bus="town",
        renewables=[
            gc.Renewable(name="farm", capacity_mw=30, forecast_mw=[20] * 5, must_take=True)
        ],
        storage=[gc.Storage(name="store", discharge_usd_per_mwh=500, **sizes)],
        buses=[gc.Bus(name="system"), gc.Bus(name="town")],
        lines=[gc.Line(name=name, reactance_pu=1, limit_mw=300, **ends) for name in ("a", "b")],
        links=[gc.Link(name="dc", limit_mw=10, **ends)],
        reserves=[
            gc.Reserve(name="down", direction="down", load_share=0.01),
            gc.Reserve(name="hourly", load_share=0.01),
            gc.Reserve(name="up", load_share=0.01, response_minutes=10, shortage_usd_per_mwh=inf),
        ],
        lost_load_usd_per_mwh=inf,
        surplus_usd_per_mwh=inf,
    )


@fixture(scope="module")
def cleared(system):
    model = gc.MarketModel(system, design())
    model.step()
    return model.iso.problem, model.iso.published


def corrupted(clearing, field, index, value):
    schedule = clearing.schedule.map(np.copy)
    getattr(schedule, field)[index] = value
    return replace(clearing, schedule=schedule)


def test_the_true_schedule_passes(cleared):
    assert cleared[1].schedule.on[PEAKER].tolist() == [0, 1, 1, 0, 0]
    assert audit_clearing(*cleared) == []


@mark.parametrize(
    ("field", "index", "value", "message"),
    [
        ("on", (PEAKER, 1), 0.5, "peaker breaks on or off in period 2"),
        ("on", (PEAKER, 2), 0, "peaker breaks minimum up time in period 3 by 60"),
        ("on", (PEAKER, 4), 1, "peaker breaks minimum down time in period 5 by 60"),
        ("on", (PEAKER, 0), 1, "peaker breaks minimum down time in period 1 by 60"),
        ("on", (PEAKER, 0), 1, "peaker breaks an order to stay off"),
        ("on", (BASE, 4), 0, "base breaks an order to run"),
        ("thermal_mw", (PEAKER, 1), 19, "peaker breaks minimum output in period 2 by 1"),
        ("thermal_mw", (BASE, 1), 151, "base breaks maximum output in period 2 by 1"),
        ("thermal_mw", (BASE, 1), nan, "base breaks maximum output in period 2 by nan"),
        ("thermal_mw", (PEAKER, 0), 5, "peaker breaks no output while off"),
        ("thermal_mw", (BASE, 0), 10, "base breaks ramp up in period 2"),
        ("thermal_mw", (BASE, 4), 10, "base breaks ramp down in period 5 by 40"),
        ("thermal_mw", (PEAKER, 1), 71, "peaker breaks start limit in period 2 by 1"),
        ("thermal_mw", (PEAKER, 2), 71, "peaker breaks stop limit in period 4 by 1"),
        ("renewable_mw", (0, 0), 21, "farm breaks availability"),
        ("renewable_mw", (0, 0), 19, "farm breaks must-take output"),
        ("stored_mwh", (0, 0), 3, "store breaks state of charge"),
        ("stored_mwh", (0, 0), 5, "store breaks storage capacity"),
        ("charge_mw", (0, 0), 6, "store breaks charge limit"),
        ("discharge_mw", (0, 0), -1, "store breaks discharge limit"),
        ("reserve_mw", (UP, slice(None), 0), 0, "up breaks its requirement"),
        ("reserve_mw", (UP, FARM, 0), 1, "farm breaks reserve eligibility"),
        ("reserve_mw", (UP, PEAKER, 0), 1, "peaker breaks headroom"),
        ("reserve_mw", (DOWN, PEAKER, 0), 1, "peaker breaks footroom"),
        ("reserve_mw", (UP, BASE, 4), 11, "base breaks 10-minute response in period 5 by 1"),
        ("reserve_mw", (HOURLY, BASE, 4), 95, "base breaks ramp with reserve"),
        ("reserve_mw", (UP, PEAKER, 1), 25, "peaker breaks start limit with reserve"),
        ("reserve_mw", (UP, PEAKER, 2), 25, "peaker breaks stop limit with reserve"),
        ("reserve_mw", (UP, BATTERY, 0), 3, "store breaks an hour of reserve"),
        ("reserve_mw", (DOWN, BATTERY, 0), 3, "store breaks room for an hour of reserve"),
        ("shortage_mw", (UP, 0), 1, "up breaks its hard requirement"),
        ("shortage_mw", (DOWN, 0), -1, "down breaks a shortage of zero or more"),
        ("demand_mw", (0, 0), 1, "load breaks the demand on file"),
        ("unserved_mw", (0, 0), 1, "load breaks hard demand"),
        ("unserved_mw", (0, 0), -1, "load breaks load shedding limits"),
        ("surplus_mw", (0, 0), 1, "system breaks hard balance"),
        ("surplus_mw", (0, 0), -1, "system breaks a surplus of zero or more"),
        ("backstop_mw", (0, 0), 1, "the backstop breaks its size"),
        ("flow_mw", (0, 0), 0, "town breaks the balance of its bus"),
        ("flow_mw", (0, 0), 0, "a breaks the voltage law"),
        ("flow_mw", (2, 0), 11, "dc breaks its hard limit in period 1 by 1"),
    ],
)
def test_a_corrupted_schedule_is_caught(cleared, field, index, value, message):
    problem, clearing = cleared
    assert message in "\n".join(audit_clearing(problem, corrupted(clearing, field, index, value)))


def test_charging_and_discharging_at_once_is_caught(cleared):
    problem, clearing = cleared
    wasteful = corrupted(corrupted(clearing, "charge_mw", (0, 0), 1), "discharge_mw", (0, 0), 1)
    assert "store breaks one direction at a time" in audit_clearing(problem, wasteful)[0]


@mark.parametrize(("limit", "message"), [("may_start", "notice time"), ("may_stop", "stopping")])
def test_a_switch_that_was_barred_is_caught(cleared, limit, message):
    problem, clearing = cleared
    limits = replace(problem.limits, **{limit: np.zeros((2, 5), dtype=bool)})
    (violation,) = audit_clearing(replace(problem, limits=limits), clearing)
    assert message in violation


def test_a_wrong_objective_is_caught(cleared):
    problem, clearing = cleared
    (violation,) = audit_clearing(
        problem, replace(clearing, objective_usd=clearing.objective_usd + 1)
    )
    assert "the schedule costs" in violation


def test_real_time_steps_that_do_not_join_up_are_caught(system):
    model = gc.MarketModel(system, design(real_time()))
    model.run_model()
    day = model.settled_days[0].settled.cleared
    clearings = [*day.clearings[:-1], corrupted(day.clearings[-1], "thermal_mw", (BASE, 0), 10)]
    assert day.violations == ()
    assert audit_delivery(day.market, day.window, day.state, clearings, None) == [
        "delivery: base breaks ramp down in period 5 by 40"
    ]


@fixture(scope="module")
def rolling(system):
    """Real time looks an hour ahead, with services, a limit on energy and a value for storage."""
    services = [
        gc.Reserve(name=name, service=name, load_share=0.02, response_minutes=10)
        for name in ("regulation", "non-spinning")
    ]
    base, peaker = system.thermal_units
    system = replace(
        system,
        thermal_units=[replace(base, daily_limit_mwh=9000), peaker],
        reserves=[*system.reserves, *services],
        loads=[replace(system.loads[0], actual_mw=[131, 218, 221, 128, 101])],
        lost_load_usd_per_mwh=9000,
        surplus_usd_per_mwh=900,
    )
    stage = real_time(30, look_ahead_h=1, storage="value", foresight="persistence")
    return system, design(stage)


def test_gates_that_are_audited_together_show_what_each_does_alone(rolling):
    model, gates, rng = gc.MarketModel(*rolling), [], np.random.default_rng(0)
    for _ in range(9):
        model.step()
        gates.append((model.iso.problem, model.iso.published))
    problems, clearings = zip(*(x for x in gates[1:] if x[1].status != "kept"), strict=True)
    assert len(problems) > 4
    assert audit_together(problems, clearings) == []

    def counted_on(text, gates_before):
        return re.sub(r"(?<=period )\d+", lambda x: str(int(x[0]) + 3 * gates_before), text)

    for field in ("on", "thermal_mw", "stored_mwh", "reserve_mw", "renewable_mw", "flow_mw"):
        shape = getattr(clearings[0].schedule, field).shape
        wrong = [
            corrupted(each, field, rng.random(shape) < 0.5, 1 if field == "on" else 200)
            for each in clearings
        ]
        alone = [
            counted_on(text, at)
            for at, gate in enumerate(zip(problems, wrong, strict=True))
            for text in audit_clearing(*gate)
        ]
        assert alone
        assert sorted(audit_together(problems, wrong)) == sorted(alone)


@mark.parametrize("batch_size", [1, 60, inf])
def test_a_violation_in_real_time_is_reported_with_its_gate(rolling, monkeypatch, batch_size):
    clear = operator.clear_gate

    def faulted(problem, solve):
        clearing = clear(problem, solve)
        is_hit = problem.gate.minute == 90
        return corrupted(clearing, "demand_mw", (0, 1), nan) if is_hit else clearing

    monkeypatch.setattr(operator, "clear_gate", faulted)
    monkeypatch.setattr(operator, "_AUDIT_BATCH_SIZE", batch_size)
    model = gc.MarketModel(*rolling)
    model.run_model()
    (violation,) = model.settled_days[0].settled.cleared.violations
    assert violation.startswith("stage 'real-time' for ")
    assert violation.endswith(" 01:30: load breaks the demand on file in period 2 by nan")
