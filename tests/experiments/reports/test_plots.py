"""What each figure draws, against the market in timing_cases.py, which is worked out by hand."""

from dataclasses import replace
from math import nan

import pandas as pd
from builders import case, design, real_time, unit
from pytest import approx, fixture, mark, raises
from timing_cases import (
    DAY_AHEAD_PAY_USD,
    DESIGN,
    EARLY_COST_USD,
    LATE_COST_USD,
    wind_case,
)

import gateclosure as gc
from gateclosure.experiments.reports import market_figures
from gateclosure.experiments.reports.figure_style import fills
from gateclosure.experiments.reports.market_figures import previous_mw
from gateclosure.settlement.presets import DESIGNS

A_ALONE = {"A": gc.UpdateFrom("early"), "B": gc.NeverUpdate()}
STAGES = ["day-ahead", "early", "late", "real-time"]


@fixture(scope="module")
def run():
    """A falls 20 MW short on the first day and 15 on the second. Real time is half-hourly."""
    stages = replace(DESIGN, stages=[*DESIGN.stages[:-1], real_time(30)])
    return gc.simulate(wind_case(2, a_mw=[20, 15]), stages, policies=A_ALONE, days=2)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def at(steps, hour):
    """The height of a step line or layer."""
    values, edges, floor = steps.get_data()
    return (values if floor is None else values - floor)[edges.searchsorted(hour) - 1]


def test_dispatch_is_in_the_designs_order_and_stacks_up_to_the_load(run):
    figure = gc.plot.dispatch(run, date="2020-01-01")
    assert [panel.get_title() for panel in figure.axes] == STAGES
    layers = legend(figure)[::-1]
    at_noon = [
        {name: at(steps, 12.2) for name, steps in zip(layers, panel.patches, strict=True)}
        for panel in figure.axes
    ]
    corrected = {"base": 100, "slow": 10, "A": 10, "B": 30}
    assert at_noon == [
        approx({"base": 90, "slow": 0, "A": 30, "B": 30}),
        approx(corrected),
        approx(corrected),
        approx({"base": 100, "slow": 40, "A": 10, "B": 0}),
    ]
    for panel in figure.axes:
        assert panel.patches[-1].get_data().values == approx([150] * 48)


def test_dispatch_of_a_later_day(run):
    figure = gc.plot.dispatch(run, date="2020-01-02", stages=["early"])
    assert at(figure.axes[0].patches[legend(figure)[::-1].index("A")], 13.7) == approx(15)


def test_every_day_of_a_run_is_drawn(run):
    figure = gc.plot.dispatch(run, stages=["real-time"])
    farm = figure.axes[0].patches[legend(figure)[::-1].index("A")]
    assert [at(farm, hour) for hour in (12.5, 24.5, 36.5, 47.5)] == approx([10, 30, 15, 30])
    (panel,) = gc.plot.prices(run).axes
    assert labels(panel.get_xticklabels()) == ["01-01", "01-02"]
    late = panel.patches[2]
    # The late stage has no price before 10:00 on either day.
    assert [at(late, hour) for hour in (23.5, 25.5, 36.5)] == approx([20, nan, 40], nan_ok=True)


def test_a_long_runs_dispatch_is_in_daily_means(run, monkeypatch):
    monkeypatch.setattr(market_figures, "_MOST_DAYS_BY_HOUR", 1)
    figure = gc.plot.dispatch(run, stages=["real-time"])
    farm = figure.axes[0].patches[legend(figure)[::-1].index("A")]
    assert figure.get_suptitle().endswith("daily means")
    assert [at(farm, 1), at(farm, 47)] == approx([30 - 2 * 20 / 24, 30 - 2 * 15 / 24])


def test_prices_cover_each_stages_own_hours(run):
    figure = gc.plot.prices(run, date="2020-01-01")
    lines = figure.axes[0].patches
    assert legend(figure) == STAGES
    assert [line.get_data().edges[[0, -1]].tolist() for line in lines] == [
        [first_h, 24] for first_h in (0, 2, 10, 0)
    ]
    assert [at(line, 13.7) for line in lines] == approx([20, 40, 40, 40])
    assert [at(line, 14.2) for line in lines] == approx([20] * 4)


def test_a_scarcity_price_stays_in_view_without_flattening_the_rest():
    short = gc.simulate(case([unit("A", 20)], [90] * 23 + [110]), design())
    (panel,) = gc.plot.prices(short).axes
    low, high = panel.get_ylim()
    assert (panel.get_yscale(), low) == ("symlog", 0)
    assert high > 10_000


def test_pay_is_split_by_source(run):
    figure = gc.plot.pay(run.on("2020-01-01"), ["A", "B"])
    assert legend(figure) == [
        *("Energy, day-ahead", "Energy, early", "Energy, real-time", "Uplift charge", "Total")
    ]
    two, multi = ([list(bars.datavalues) for bars in panel.containers] for panel in figure.axes)
    # Each buys back two hours at $40. The slow unit's $20 of no-load cost is the uplift.
    sold = approx([DAY_AHEAD_PAY_USD] * 2)
    assert two == [sold, approx([-1600, -2400]), approx([-8, -12])]
    assert multi == [sold, approx([-1600, 0]), approx([0, -2400]), approx([-20, 0])]


def test_pay_joins_many_intraday_stages_and_keeps_real_time_apart():
    later = [gc.Stage(name=f"at {hour}", gate_h=hour) for hour in (15, 20)]
    stages = replace(DESIGN, stages=[*DESIGN.stages[:-1], *later, real_time()])
    figure = gc.plot.pay(gc.simulate(wind_case(), stages, policies=A_ALONE), ["A", "B"])
    assert legend(figure)[1:3] == ["Energy, early to at 20", "Energy, real-time"]
    assert figure.axes[1].containers[2].datavalues == approx([0, -2400])


def test_the_timeline_shows_gates_horizons_and_look_ahead():
    design = gc.load_design("multi-settlement")
    (panel,) = gc.plot.timeline(replace(design, stages=design.markets)).axes
    assert [line.get_xdata()[0] for line in panel.lines if line.get_marker() == "D"] == [
        *(-12, -2, 4, 10, 16)
    ]
    spans = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in panel.patches]
    assert spans[::2] == [(0, 24), (0, 24), (6, 24), (12, 24), (18, 24), (0, 24)]
    assert spans[1::2] == [(24, 36)] * 5


@mark.parametrize("name", DESIGNS)
def test_every_preset_has_a_timeline(name):
    (panel,) = gc.plot.timeline(name).axes
    assert labels(panel.get_yticklabels()) == [stage.name for stage in DESIGNS[name].stages]


def test_forecast_revisions_show_what_was_known_at_each_gate():
    case = wind_case(2, a_mw=[20, 15])
    figure = gc.plot.forecast_revisions(case, "A", DESIGN, date="2020-01-02")
    assert legend(figure) == ["Actual", "At day-ahead", "At early", "At late"]
    assert [at(steps, 12.5) for steps in figure.axes[0].patches] == approx([15, 30, 15, 15])


def test_incentive_curves_set_gain_beside_saving():
    curves = gc.incentive_curves(
        wind_case(),
        DESIGN,
        producers=["A"],
        policies={"B": gc.NeverUpdate()},
        workers=1,
        method="whole-runs",
    )
    _, multi = gc.plot.incentive_curves(curves).axes
    gain, saving = (bars.lines[0].get_ydata().astype(float) for bars in multi.containers)
    # Correcting early buys 40 MWh back at $40 instead of $100, and bears $20 of uplift.
    assert gain == approx([40 * 60 - 20, 0, 0])
    assert saving == approx([LATE_COST_USD - EARLY_COST_USD, 0, 0])


def test_the_payoff_table_has_the_first_producer_in_rows():
    game = gc.timing_game(wind_case(), DESIGN, gates=["early", "never"], workers=1)
    _, multi = gc.plot.payoff_table(game).axes
    cells = {text.get_position(): text.get_text() for text in multi.texts}
    # A early and B never, in the second column of the first row: $14,400 less the buy-backs.
    assert cells[1, 0] == "12,780\n12,000"
    assert cells[1, 1] == "10,400\n8,400"


def test_the_payoff_table_of_one_producer_has_a_row_per_gate():
    game = gc.timing_game(
        wind_case(), DESIGN, producers=["A"], policies={"B": gc.NeverUpdate()}, workers=1
    )
    two, multi = gc.plot.payoff_table(game).axes
    paid = dict(zip(labels(two.get_yticklabels()), labels(multi.texts), strict=True))
    assert paid == {"early": "12,780", "late": "10,400", "never": "10,400"}


def test_learning_curves_show_each_days_choice_and_profit():
    policies = {"A": gc.TimingBandit(settlement="multi"), "B": gc.NeverUpdate()}
    model = gc.MarketModel(wind_case(3), DESIGN, policies=policies, days=3, rng=2)
    model.run_model()
    choice, profit = gc.plot.learning_curves(model, window_days=3).axes
    gates = labels(choice.get_yticklabels())
    assert gates == ["early", "late", "never"]
    played = [gates[level] for level in choice.lines[0].get_ydata()]
    # The axis is in order of time, and this seed tries the gates in another.
    assert played != gates
    assert dict(zip(played, profit.lines[0].get_ydata(), strict=True)) == approx(
        {"early": 12_780, "late": 10_400, "never": 10_400}
    )
    assert profit.lines[1].get_ydata()[-1] == approx((12_780 + 2 * 10_400) / 3)


def test_a_sweeps_costs_include_penalties():
    summary = pd.DataFrame(
        {
            "run": [0, 0, 1, 1],
            "design": ["a", "a", "b", "b"],
            "settlement": ["two", "multi"] * 2,
            "cost": [100, 100, 90, 90],
            "uplift_usd": [1, 2, 3, 4],
            "penalty_usd": [0, 0, 50, 50],
            "error": "",
        }
    )
    cost, uplift = gc.plot.sweep_costs(summary).axes
    assert list(cost.lines[0].get_xdata()) == [100, 140]
    assert [list(line.get_xdata()) for line in uplift.lines] == [[1, 3], [2, 4]]


def test_a_name_that_looks_like_a_formula_is_drawn_as_text():
    case = wind_case()
    farms = [replace(case.renewables[0], name=r"_$\frac$"), case.renewables[1]]
    figure = gc.plot.dispatch(gc.simulate(replace(case, renewables=farms), DESIGN))
    assert r"_\$\frac\$" in legend(figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


@mark.parametrize(
    ("draw", "message"),
    [
        (lambda run: gc.plot.dispatch(run, stages=["erly"]), "did you mean 'early'"),
        (lambda run: gc.plot.dispatch(run, stages="early"), "give a list"),
        (lambda run: gc.plot.prices(run, date="2021-01-01"), "outside the results"),
        (lambda run: gc.plot.prices(run, bus="north"), "unknown bus"),
        (lambda run: gc.plot.pay(run, ["C"]), "unknown account"),
        (lambda run: gc.plot.pay("results"), "read_results"),
        (lambda run: gc.plot.dispatch("results"), "read_results"),
        (lambda run: gc.plot.price_duration(run), "PriceReport"),
        (lambda run: gc.plot.payoff_table(run), "timing_game"),
        (lambda run: gc.plot.incentive_curves(run), "incentive_curves"),
        (lambda run: gc.plot.sweep_costs(run), "sweep"),
        (lambda run: gc.plot.learning_curves(run), "MarketModel"),
        (lambda run: gc.plot.learning_curves(gc.MarketModel(wind_case())), "has a history"),
        (lambda run: gc.plot.forecast_revisions(wind_case(), "base"), "unknown renewable or load"),
    ],
)
def test_what_cannot_be_drawn_is_named(run, draw, message):
    with raises(gc.InputError, match=message):
        draw(run)


def test_pay_is_drawn_from_a_ledger_of_energy_alone():
    results = gc.simulate(wind_case(), "day-ahead-only")
    assert set(results.ledger["item"]) == {"energy"}
    titles = [panel.get_title() for panel in gc.plot.pay(results).axes]
    assert titles == ["Two-settlement", "Multi-settlement"]


def test_figures_take_their_rules_from_the_results():
    run = gc.simulate(wind_case(), DESIGN)
    tables = {name: getattr(run, name) for name in ("days", "ledger", "resources", "stages")}
    third = run.ledger.query("settlement == 'two'").assign(settlement="third")
    tables["ledger"] = pd.concat([run.ledger, third], ignore_index=True)
    tables["days"] = run.days.assign(uplift_third_usd=0.0)
    two, _, added = gc.plot.pay(gc.Results(run.manifest, tables.get)).axes
    assert added.get_title() == "Third"
    assert [bar.get_width() for bar in added.patches] == [bar.get_width() for bar in two.patches]

    summary = gc.sweep(wind_case(), DESIGN, axes={"seed": [0]}, workers=1).summary
    summary = pd.concat([summary, summary.tail(1).assign(settlement="third")], ignore_index=True)
    lines = gc.plot.sweep_costs(summary).axes[1].lines
    assert len({line.get_marker() for line in lines}) == len({x.get_color() for x in lines}) == 3


def test_no_name_or_technology_hides_a_unit_in_the_dispatch():
    kinds = {"cut": "load", "plant": "virtual", "coal": "gas", **dict.fromkeys("abcdef", "coal")}
    units = [unit(name, 20, 10, technology=kind) for name, kind in kinds.items()]
    trader = {"t": gc.VirtualBid(bus="system", mw=5, usd_per_mwh=1)}
    day = gc.simulate(case(units, [95]), design(real_time()), policies=trader)
    layers = previous_mw(day, "day-ahead", ["coal"]).iloc[0].to_dict()
    expected = {"load": 10, "virtual": 10, "coal": 10, "other coal": 60, "virtual traders": 5}
    assert layers == approx(expected)


def test_a_technology_keeps_its_colour_and_no_two_layers_look_alike():
    many = fills([*"abcdefghijkl", "gas-cc", "wind", "coal"])
    assert fills(["wind", "gas-cc"]) == {name: many[name] for name in ("wind", "gas-cc")}
    assert len({(look["facecolor"], look["hatch"]) for look in many.values()}) == len(many)


def test_pay_prints_each_total(run):
    two, multi = gc.plot.pay(run.on("2020-01-01"), ["A", "B"]).axes
    # $14,400, less the buy-backs and the charges of test_pay_is_split_by_source.
    assert labels(two.child_axes[0].get_yticklabels()) == ["12,792", "11,988"]
    assert labels(multi.child_axes[0].get_yticklabels()) == ["12,780", "12,000"]


def test_a_title_says_when_stages_are_left_out():
    later = [gc.Stage(name=f"at {hour}", gate_h=hour) for hour in range(15, 20)]
    stages = replace(DESIGN, stages=[*DESIGN.stages[:-1], *later, real_time()])
    figure = gc.plot.prices(gc.simulate(wind_case(), stages))
    assert figure.get_suptitle() == "Energy price in 6 of 9 stages"
    assert legend(figure)[::5] == ["day-ahead", "real-time"]
    figure = gc.plot.forecast_revisions(wind_case(), "A", stages)
    assert figure.get_suptitle() == "Forecasts of A at 6 of 8 gates"
