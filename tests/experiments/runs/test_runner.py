"""Treatments share all work until they differ, and give what each would give alone."""

import os
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from branching import STAGES, assert_same_days, system
from pytest import approx
from timing_cases import DESIGN, EARLY_COST_USD, LATE_COST_USD, wind_case

import gateclosure as gc
from gateclosure.agents.results.tables import TABLES
from gateclosure.experiments.runs.play import groups
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.runner import Workers


def test_a_curve_clears_a_gate_once_for_each_history(cleared):
    # The three choices part at 02:00 and at 10:00.
    gc.incentive_curves(wind_case(), DESIGN, producers=["A"], method="whole-runs", workers=1)
    assert cleared == {"day-ahead": 1, "early": 2, "late": 3, "real-time": 2 + 2 * 8 + 3 * 14}


def test_runs_give_the_same_tables_together_as_alone():
    case = system(5)
    others = {"base": gc.RothErev(settlement="two"), "trader": gc.TradeSpread(bus="south", mw=5)}
    others["Gale"] = gc.TimingBandit(settlement="multi")
    choices = [gc.UpdateFrom("early"), gc.UpdateFrom("never"), gc.UpdateOnChange(25)]
    choices += [gc.WithSkill(policy=gc.UpdateFrom("early"), lead_factor=0.5, usd_per_day=9)]
    treatments = [others | {"hill": policy} for policy in choices] + [others]
    runs = {
        str(at): Run(case, STAGES, policies, outages=True, tables=TABLES)
        for at, policies in enumerate(treatments)
    }
    runs["other seed"] = replace(runs["0"], seed=1)
    assert [len(group) for group in groups(runs)] == [6]
    assert [len(group) for group in groups(runs, workers=4)] == [2, 2, 2]
    together = dict(Workers(1, None).compute(runs))
    for key, run in runs.items():
        ((_, alone),) = Workers(1, None).compute({key: run})
        assert alone.tables.keys() == {*TABLES, "pay"}
        assert_same_days([alone.tables], [together[key].tables])


def test_a_run_that_fails_takes_none_of_its_group_with_it():
    case, never = wind_case(), {"wind": gc.NeverUpdate()}
    lost = gc.WithSkill(policy=gc.UpdateFrom("no such stage"))
    treatments = {"bad": never | {"A": lost}, "late": never, "early": {}}
    runs = {label: Run(case, DESIGN, policies) for label, policies in treatments.items()}
    assert len(groups(runs)) == 1
    outcomes = dict(Workers(1, None).compute(runs))
    assert "no such stage" in outcomes["bad"].error
    costs_usd = [outcomes[label].tables["days"].cost_usd.item() for label in ("early", "late")]
    assert costs_usd == approx([EARLY_COST_USD, LATE_COST_USD])


def test_other_weather_shares_the_day_ahead_market(cleared):
    a, b = wind_case().renewables
    case = replace(wind_case(), renewables=[a, replace(b, capacity_mw=70)])
    gc.shapley_shares(case, DESIGN, workers=1)
    assert (cleared["day-ahead"], cleared["early"]) == (1, 4)


def test_two_cases_share_no_iso_unless_it_knows_the_same_of_both():
    """The farms submit the same, but the ISO may not curtail the second case's."""
    free = replace(wind_case(), loads=[gc.Load(name="load", forecast_mw=[40] * 24)])
    taken = replace(free, renewables=[replace(x, must_take=True) for x in free.renewables])
    forward = replace(DESIGN, stages=DESIGN.stages[:1])
    runs = {"free": Run(free, forward), "taken": Run(taken, forward)}
    assert len(groups(runs)) == 1
    days = {label: x.tables["days"] for label, x in Workers(1, None).compute(runs)}
    assert [days[label].surplus_mwh.item() for label in runs] == approx([0, 24 * 20])


class FollowsPrices:
    """It files less when the day-ahead price is high, and makes light of any error."""

    def submit(self, view):
        try:
            is_dear = view.market.price_usd_per_mwh("day-ahead").max() > 40.05
        except gc.InputError:
            is_dear = False
        return view.forecast_mw * (0.5 if is_dear else 1)


@pytest.mark.parametrize("policy", [FollowsPrices(), gc.AlwaysUpdate()])
def test_rules_share_a_model_only_if_no_policy_reads_what_they_change(policy, cleared):
    # The slow unit serves 10 MW, and relaxing its commitment lifts the price from $40 to $40.10.
    base, *others = wind_case().thermal_units
    case = replace(wind_case(), thermal_units=[replace(base, max_mw=80), *others])
    given = {"design": replace(DESIGN, stages=DESIGN.stages[:2]), "policies": {"A": policy}}
    rules = ["lmp", "integer-relaxation"]
    swept = gc.sweep(case, **given, axes={"design.pricing": rules}, workers=1).summary
    assert (cleared["early"] == 1) == isinstance(policy, gc.AlwaysUpdate)
    compared = gc.compare_rules(case, **given, rules={x: {"pricing": x} for x in rules})
    alone = [gc.simulate(case, **given, pricing=rule) for rule in rules]
    costs_usd = [run.summary()["cost"] for run in alone]
    assert (costs_usd[0] == costs_usd[1]) == isinstance(policy, gc.AlwaysUpdate)
    assert swept.drop_duplicates("run").cost.tolist() == costs_usd
    for rule, run in zip(rules, alone, strict=True):
        pd.testing.assert_frame_equal(compared[rule].ledger, run.ledger)


def test_a_policy_that_remembers_in_a_closure_sees_one_run_at_a_time():
    minutes = []

    class Notes:
        def submit(self, view):
            minutes.append(view.now)

    given = {"producers": ["A"], "gates": ["late", "never"], "policies": {"B": Notes()}}
    gc.incentive_curves(wind_case(), DESIGN, method="whole-runs", workers=1, **given)
    assert minutes == 2 * sorted(minutes[:27])


def test_a_worker_that_has_grown_is_replaced_in_silence():
    pytest.importorskip("psutil", reason="loky needs it to measure a worker")

    def count_as_grown():
        from loky import process_executor

        process_executor._MAX_MEMORY_LEAK_SIZE = process_executor._MEMORY_LEAK_CHECK_DELAY = -1e12

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with Workers(2, None)._executor() as executor:
            jobs = [executor.submit(job) for job in (os.getpid, count_as_grown, os.getpid)]
    first_pid, _, last_pid = (job.result() for job in jobs)
    assert first_pid != last_pid
    assert [str(warning.message) for warning in caught] == []


CALLS, SHARE = 0, 0.5
NOTES = []


@dataclass
class KeepsToItself:
    calls: int = 0

    def submit(self, view):
        self.calls += 1
        return np.minimum(view.forecast_mw * SHARE, self.calls * view.rng.random())


class CountsInAGlobal:
    def submit(self, view):
        global CALLS
        CALLS += 1


class CountsInItsClass:
    calls = 0

    def submit(self, view):
        type(self).calls += 1


class NotesInAGlobal:
    def submit(self, view):
        NOTES.append(view.now)


class NotesInADefault:
    def submit(self, view, notes=NOTES):
        notes.append(view.now)


class SeedsTheGlobalStream:
    def submit(self, view):
        np.random.seed(0)


@pytest.mark.parametrize(
    "kind",
    [
        KeepsToItself,
        CountsInAGlobal,
        CountsInItsClass,
        NotesInAGlobal,
        NotesInADefault,
        SeedsTheGlobalStream,
    ],
)
def test_a_users_policy_shares_gates_only_if_all_its_memory_is_its_own(kind):
    case = wind_case()
    runs = {x: Run(case, DESIGN, {"A": kind(), "B": gc.UpdateFrom(x)}) for x in ("early", "late")}
    assert len(groups(runs)) == (1 if kind is KeepsToItself else 2)
