"""One physical run under every combination of rules, on seeded random systems."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from builders import Submits, case, design, intraday, real_time, unit
from pytest import approx
from random_systems import random_case, random_design

from gateclosure import AlwaysUpdate, InputError, Renewable, simulate
from gateclosure.experiments.runs.simulation import compare_rules
from gateclosure.iso.pricing.rules import Pricing
from gateclosure.settlement.uplift import UPLIFTS, Uplift

PRICING = {
    "lmp": "lmp",
    "integer-relaxation": Pricing("integer-relaxation", held_units=True),
    "relaxed-minimum": Pricing("relaxed-minimum", offline=True, scarcity_usd_per_mwh=800),
    "aic": "aic",
    "convex-hull": "convex-hull",
}
SETTLING = [
    (Uplift(method, renewables_real_time_only=alone), allocation)
    for method, alone, allocation in product(UPLIFTS, (False, True), ("deviation", "load-share"))
    if allocation == "load-share" or not (alone or method == "whole-day")
]
RULES = {
    f"{name} {index}": {"pricing": pricing, "uplift": uplift, "allocation": allocation}
    for name, pricing in PRICING.items()
    for index, (uplift, allocation) in enumerate(SETTLING)
}
# A relaxation that relaxes nothing.
NOTHING = Pricing("relaxed-minimum", min_share=1, no_load=False, start_cost="none")
SEEDS = range(2)
POLICIES = {"farm": AlwaysUpdate()}


def system_and_design(seed):
    rng = np.random.default_rng([seed, 5])
    system, chosen = random_case(rng, 3, 30), random_design(rng, 30)
    stages = [chosen.stages[0], intraday(1), chosen.real_time or real_time(30)]
    return system, replace(chosen, stages=stages)


@cache
def compared(seed):
    rules = RULES | {"nothing": {"pricing": NOTHING}}
    return compare_rules(*system_and_design(seed), rules=rules, policies=POLICIES)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_combination_balances_each_settlement(seed):
    for results in compared(seed).values():
        ledger = results.ledger
        is_uplift = ledger["item"].str.startswith("uplift")
        assert ledger.groupby(["settlement", "stage", is_uplift]).usd.sum().abs().max() < 0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_no_unit_ends_below_its_offered_cost_where_that_is_promised(seed):
    units = system_and_design(seed)[0].thermal_units
    promised = {method: [own.name for own in units] for method in ("nrel", "whole-day")}
    # Lost opportunity promises it to those that could have stayed off.
    promised["lost-opportunity"] = [
        own.name for own in units if (own.initial_status_h or 0) <= 0 and not own.must_run
    ]
    for label, rule in RULES.items():
        if names := promised.get(rule["uplift"].method):
            results = compared(seed)[label]
            cost_usd = results.resources.set_index("resource").cost_usd[names]
            pay_usd = results.ledger.pivot_table("usd", "account", "settlement", "sum")
            profit_usd = pay_usd.reindex(cost_usd.index).fillna(0).sub(cost_usd, axis=0)
            assert profit_usd.min(axis=None) > -0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pricing_run_that_changes_nothing_gives_lmp(seed):
    runs = compared(seed)
    assert runs["nothing"].prices.usd_per_mwh.tolist() == approx(
        runs["lmp 0"].prices.usd_per_mwh.tolist(), abs=1e-4
    )


@pytest.mark.parametrize("label", ["relaxed-minimum 5", "convex-hull 12"])
def test_each_combination_is_what_a_run_of_its_own_gives(label):
    system, chosen = system_and_design(0)
    alone = simulate(system, replace(chosen, **RULES[label]), policies=POLICIES)
    assert compared(0)[label].manifest == alone.manifest
    for name in ("days", "ledger", "prices", "resources"):
        pd.testing.assert_frame_equal(getattr(compared(0)[label], name), getattr(alone, name))


def test_days_are_kept_apart():
    units = [unit("base", 20, must_run=True), unit("peaker", 50, min_mw=40, no_load_usd_per_h=200)]
    system = case(units, [110] * 24 + [120])
    runs = compare_rules(system, design(), rules={"aic": {"pricing": "aic"}}, days=2)
    assert runs["aic"].prices.usd_per_mwh.tolist() == approx([55] * 25)
    assert runs["aic"].days.uplift_two_usd.tolist() == approx([0, 0])


def test_the_reward_for_correcting_early():
    # 20 MW go missing. Told early, the ISO starts a $30 unit; told late, it has only an $80 one.
    units = [
        unit("base", 20, must_run=True),
        unit("slow", 30, min_mw=1, notice_h=2, initial_status_h=-9),
        unit("fast", 80, must_run=True),
    ]
    farm = Renewable(name="farm", capacity_mw=40, forecast_mw=[40], actual_mw=[20])
    system = case(units, [139], renewables=[farm])
    chosen = design(intraday(-2, delay_h=2), real_time(max_notice_h=1))
    early, late = (
        compare_rules(system, chosen, rules={"lmp": {}}, policies={"farm": policy})["lmp"].pay()
        for policy in (Submits(intraday=[20]), Submits())
    )
    assert (early - late)["total"][:, "farm"].tolist() == approx([20 * (80 - 30)] * 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rules": {}}, "must map labels"),
        ({"rules": ["aic"]}, "must map labels"),
        ({"rules": {"x": {"gap": 0.1}}}, "rules 'x': unknown choice 'gap'"),
        ({"rules": {"x": {"uplift": "whole-day"}}}, "rules 'x'.*no one settlement"),
        ({"rules": {"x": {}}, "tables": ["price"]}, "did you mean 'prices'"),
    ],
)
def test_bad_comparisons_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        compare_rules(case([unit("a", 20)], [50]), design(), **arguments)
