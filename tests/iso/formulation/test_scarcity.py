"""Requirements that follow the forecast error, demand curves, and the order of giving way."""

from dataclasses import replace

import numpy as np
from builders import case, design, prices, real_time, scheduled, unit
from pytest import approx, mark, raises, warns

import gateclosure as gc
from gateclosure.experiments.runs.last_day import penalty_usd
from gateclosure.iso.audit.checks import audit_clearing, audit_schedule
from gateclosure.settlement.presets import load_design

STEPS = [(0.25, 50), (0.5, 200)]
ZONES = [gc.Bus(name="n", zone="north"), gc.Bus(name="s", zone="south")]
LINE = gc.Line(name="tie", from_bus="n", to_bus="s", reactance_pu=0.1)


def service(name, mw, minutes=10, hours=1, **fields):
    fields = {"service": name.split()[0], "response_minutes": minutes} | fields
    return gc.Reserve(name=name, requirement_mw=[mw] * hours, **fields)


def run(system, market=None, **options):
    results = gc.simulate(system, market or design(), **options)
    assert results.days.audit_violations.sum() == 0
    return results


def day_total(results, column):
    return results.days[column].iloc[0]


def penalty_of(system, market=None):
    model = gc.MarketModel(system, market or design())
    model.run_model()
    return penalty_usd(model.settled_days[0])


def gates(system, market=None):
    """Each problem of the first day with its clearing."""
    model, seen = gc.MarketModel(system, market or design()), []

    solve = model.iso.operator._solve

    def keep(problem):
        seen.append((problem, solve(problem)))
        return seen[-1][1]

    model.iso.operator._solve = keep
    model.run_model()
    assert model.settled_days[0].settled.cleared.violations == ()
    return seen


def windy(*reserves, first_day_mw=(10, 50, 90, 100), first_error_mw=0, **fields):
    """After day 1, 10 MW is missed by -3, -4, 0 or 2 MW, and 90 MW by -30, -40, 0 or 5 MW."""
    forecast = np.tile([10] * 4 + [90] * 4, 6)
    actual = forecast + np.tile([-3, -4, 0, 2, -30, -40, 0, 5], 6)
    first = np.tile(first_day_mw, 6)
    wind = gc.Renewable(
        name="wind",
        capacity_mw=100,
        forecast_mw=[*first, *forecast],
        actual_mw=[*(first + first_error_mw), *actual],
        bus="n",
    )
    units = [unit("N", 20, 400, bus="n"), unit("S", 30, 400, bus="s")]
    grid = {"buses": ZONES, "lines": [LINE], "bus": {"n": 0.25, "s": 0.75}}
    return case(units, [300] * 72, renewables=[wind], reserves=reserves, **grid | fields)


# The root mean square of 3 and 4.
LOW_MW = 12.5**0.5


@mark.parametrize("own_error_mw", [0, -10])
def test_a_requirement_follows_the_other_days_errors_at_the_gates_forecast(own_error_mw):
    up = gc.Reserve(name="a", error_multiple=2)
    down = gc.Reserve(name="b", direction="down", error_multiple=1, load_share=0.01)
    ((_, clearing),) = gates(windy(up, down, first_error_mw=own_error_mw))
    held_mw = clearing.schedule.reserve_mw.sum(axis=1)[:, :4]
    assert held_mw[0] == approx(2 * LOW_MW * np.array([1, 5.5, 10, 10]))
    assert held_mw[1] == approx(3 + np.array([2, 3.5, 5, 5]))


def test_a_zone_counts_its_own_renewables_and_its_share_of_load():
    north, south = (gc.Reserve(name=z, zones=z, error_multiple=1) for z in ("north", "south"))
    # Load is always 8 MW over, of which 2 MW is in the north. With 10 MW of wind the north is
    # then short by 5, 6 and 2 MW, and with 90 MW by 32, 42 and 2 MW.
    ((problem, _),) = gates(windy(north, south, actual_mw=[308] * 72))
    assert problem.requirement_mw[0, [0, 2]] == approx([(65 / 3) ** 0.5, (2792 / 3) ** 0.5])
    assert problem.requirement_mw[1] == approx(6)


@mark.parametrize(("own", "multiple"), [(None, 2), (0.5, 0.5), (0, 0)])
def test_real_time_has_its_own_multiple_and_its_own_forecast(own, multiple):
    reserve = gc.Reserve(name="a", error_multiple=2, real_time_error_multiple=own)
    system = windy(reserve, first_day_mw=[90] * 4, first_error_mw=-40)
    (forward, _), (delivery, _), *_ = gates(system, design(real_time()))
    assert forward.requirement_mw[0, 0] == approx(2 * 10 * LOW_MW)
    assert delivery.requirement_mw[0, 0] == approx(multiple * 5.5 * LOW_MW)


def test_a_case_of_one_day_uses_its_own_errors_and_says_so():
    reserves = [gc.Reserve(name="a", error_multiple=2)]
    with warns(gc.DataWarning, match="this day's own errors are used"):
        ((problem, _),) = gates(case([unit("A", 20)], [50, 50], [53, 54], reserves=reserves))
    assert problem.requirement_mw[0] == approx(2 * LOW_MW)


def test_the_audit_works_out_the_requirement_again():
    ((problem, clearing),) = gates(windy(gc.Reserve(name="a", error_multiple=2)))
    halved = replace(clearing.schedule, reserve_mw=clearing.schedule.reserve_mw / 2)
    told = replace(problem, requirement_mw=problem.requirement_mw / 2)
    assert "a breaks its requirement in period 1" in " ".join(audit_schedule(told, halved))


@mark.parametrize("market", [design(), design(real_time(15))])
@mark.parametrize(
    ("load_mw", "price", "penalty_usd"),
    [(65, 50, 5 * 50), (75, 200, 500 + 5 * 200), (90, 1000, 500 + 2000 + 10 * 1000)],
)
def test_a_shortage_climbs_its_demand_curve(market, load_mw, price, penalty_usd):
    spin = gc.Reserve(name="spin", requirement_mw=[40], shortage_steps=STEPS)
    system = case([unit("A", 20)], [load_mw], reserves=[spin])
    results = run(system, market)
    last = market.stages[-1].name
    assert np.array(prices(results, last, "spin")) == approx(price)
    assert np.array(prices(results, last)) == approx(20 + price)
    assert day_total(results, "reserve_shortage_mwh") == approx(load_mw - 60)
    assert penalty_of(system, market) == approx(penalty_usd)


def test_a_cheap_step_is_taken_before_a_dear_start():
    spin = gc.Reserve(name="spin", requirement_mw=[40, 40], shortage_steps=STEPS)
    spare = unit("B", 30, no_load_usd_per_h=600)
    # 10 MW short costs $500, and 11 MW $700.
    ((problem, clearing),) = gates(case([unit("A", 20), spare], [70, 71], reserves=[spin]))
    assert clearing.schedule.on[1].tolist() == [0, 1]
    assert clearing.objective_usd == approx(141 * 20 + 500 + 600)
    at_full_price = replace(clearing, objective_usd=clearing.objective_usd + 10 * 950)
    assert "the schedule costs" in audit_clearing(problem, at_full_price)[0]


def test_a_hard_requirement_gives_way_only_as_far_as_its_steps():
    spin = service("spinning", 40, shortage_steps=STEPS, shortage_usd_per_mwh=np.inf)
    system = case([unit("A", 20)], [80], reserves=[spin], lost_load_usd_per_mwh=np.inf)
    assert penalty_of(system) == approx(2500)
    with raises(gc.ClearingError, match="'spinning' is short by 1 MW"):
        run(replace(system, loads=[gc.Load(name="load", forecast_mw=[81])]))


@mark.parametrize(
    ("load_mw", "price", "penalty_usd"),
    [(45, 30, 5 * 30), (62, 100, 600 + 2 * 100), (75, 300, 600 + 1000 + 5 * 300)],
)
def test_a_cascade_gives_up_its_cheapest_steps_first(load_mw, price, penalty_usd):
    reserves = [
        service("spinning", 20, shortage_steps=[(0.5, 100)]),
        service("non-spinning", 40, shortage_steps=[(0.5, 30)], shortage_usd_per_mwh=300),
    ]
    system = case([unit("A", 20)], [load_mw], reserves=reserves)
    results = run(system)
    assert prices(results, "day-ahead", "spinning") == approx([price])
    assert prices(results, "day-ahead", "non-spinning") == approx([price])
    assert penalty_of(system) == approx(penalty_usd)


def turbine(name, notice_minutes, **fields):
    fields = {"ramp_up_mw_per_h": 60, "start_usd": 1e6, "initial_status_h": -5} | fields
    return unit(name, 90, min_mw=10, notice_h=notice_minutes / 60, **fields)


@mark.parametrize("step_minutes", [60, 15, 5])
@mark.parametrize("rules", [{}, {"may_commit": False, "may_decommit": False}, {"max_notice_h": 0}])
@mark.parametrize(("notice_minutes", "held_mw"), [(5, 15), (10, 10), (11, 0)])
def test_real_time_counts_a_quick_unit_that_is_off(step_minutes, rules, notice_minutes, held_mw):
    units = [unit("A", 20), turbine("B", notice_minutes)]
    system = case(units, [95], [100], reserves=[service("non-spinning", 30)])
    results = run(
        system, design(real_time(step_minutes, look_ahead_h=0.5 * (step_minutes < 60), **rules))
    )
    assert not any(scheduled(results, "real-time", "B"))
    assert day_total(results, "reserve_shortage_mwh") == approx(30 - held_mw)


def test_each_response_time_has_its_own_reach():
    # B reaches 15 MW in 10 minutes and 35 MW in 30. C reaches 20 MW in 30, and D may hold 5.
    units = [unit("A", 20), turbine("B", 5), turbine("C", 20), turbine("D", 20, reserve_share=0.05)]
    reserves = [
        service("non-spinning 10", 20),
        service("non-spinning 30", 50, 30, shortage_usd_per_mwh=100),
    ]
    ((_, clearing),) = gates(case(units, [100], reserves=reserves))
    assert clearing.schedule.reserve_mw[..., 0] == approx(np.array([[0, 15, 0, 0], [0, 20, 20, 5]]))
    assert clearing.schedule.shortage_mw[:, 0] == approx([5, 5])


def test_quicker_non_spinning_reserve_counts_towards_slower():
    reserves = [service("non-spinning 5", 5, 5), service("non-spinning 30", 5, 30, eligible="A")]
    results = run(case([unit("A", 20), turbine("B", 5)], [100], reserves=reserves))
    assert day_total(results, "reserve_shortage_mwh") == approx(0)


@mark.parametrize("step_minutes", [60, 5])
@mark.parametrize(("load_mw", "short_mw", "shed_mw"), [(170, 40, 0), (200, 70, 0), (207, 70, 7)])
def test_all_reserve_goes_before_any_load(step_minutes, load_mw, short_mw, shed_mw):
    reserves = [
        service("regulation", 10, shortage_usd_per_mwh=9000),
        service("spinning", 20, shortage_usd_per_mwh=9000, shortage_steps=STEPS),
        service("non-spinning", 20, shortage_usd_per_mwh=9000, shortage_steps=STEPS),
        service("spinning north", 10, shortage_usd_per_mwh=9000, zones="north"),
        service("non-spinning north", 10, shortage_usd_per_mwh=9000, zones="north"),
    ]
    units = [unit("N", 20, bus="n", notice_h=4), unit("S", 30, bus="s", notice_h=4)]
    system = case(units, [120], [load_mw], bus="n", buses=ZONES, lines=[LINE], reserves=reserves)
    results = run(system, design(real_time(step_minutes)))
    assert day_total(results, "reserve_shortage_mwh") == approx(short_mw)
    assert day_total(results, "unserved_mwh") == approx(shed_mw, abs=1e-6)


@mark.filterwarnings("error::gateclosure.DataWarning")
def test_a_hard_requirement_comes_before_load_without_a_warning():
    hard = service("spinning", 30, shortage_usd_per_mwh=np.inf)
    results = run(case([unit("A", 20)], [90], reserves=[hard]))
    assert day_total(results, "unserved_mwh") == approx(20)


def test_prices_that_would_shed_load_to_keep_reserve_are_warned_of():
    system = case([unit("A", 20)], [90], reserves=[service("spinning", 30)])
    assert day_total(run(system, design(lost_load_usd_per_mwh=1021)), "unserved_mwh") == approx(0)
    with warns(gc.DataWarning, match="load may be shed to keep reserve 'spinning'"):
        results = run(system, design(lost_load_usd_per_mwh=1019))
    assert day_total(results, "unserved_mwh") == approx(20)


@mark.parametrize(
    ("fields", "message"),
    [
        ({"error_multiple": -1}, "error_multiple"),
        ({"real_time_error_multiple": np.inf}, "real_time_error_multiple"),
        ({"shortage_steps": 5}, "both rise"),
        ({"shortage_steps": [(0.5, 50), (0.25, 60)]}, "both rise"),
        ({"shortage_steps": [(25, 50)]}, "below 1"),
        ({"shortage_steps": [(0.5, 1000)]}, "below shortage_usd_per_mwh"),
        ({"shortage_steps": [(0.5, 60)]}, r"\$200/MWh, above the \$60 of 'spinning'"),
    ],
)
def test_bad_curves_and_multiples_are_refused(fields, message):
    reserves = [service("spinning", 5, **fields), service("non-spinning", 5, shortage_steps=STEPS)]
    with raises(gc.InputError, match=message):
        case([unit("A", 20)], [50], reserves=reserves)


def test_a_design_file_and_a_case_folder_hold_the_fields(tmp_path):
    reserve = gc.Reserve(
        name="a", error_multiple=2, real_time_error_multiple=0, shortage_steps=STEPS
    )
    (tmp_path / "design.toml").write_text(
        '[[stages]]\nname = "day-ahead"\n[[reserves]]\nname = "a"\nerror_multiple = 2\n'
        "real_time_error_multiple = 0\nshortage_steps = [[0.25, 50], [0.5, 200]]\n"
    )
    assert load_design(tmp_path / "design.toml").reserves == (reserve,)
    gc.write_case(windy(reserve), tmp_path / "case")
    assert gc.load_case(tmp_path / "case").reserves == (reserve,)
