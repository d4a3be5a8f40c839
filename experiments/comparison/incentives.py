"""What a producer gains by correcting its forecast early, beside what that saves the system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import Policies, lost_to_timing, undecided, with_timing
from gateclosure.agents.policies.base import ForecastPolicy, plants_of
from gateclosure.agents.policies.forecasting import NEVER, UpdateFrom, timing_choices
from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_number
from gateclosure.cases.profile import HOUR_MINUTES, Floats
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.common.progress import Progress
from gateclosure.experiments.analysis.intervals import estimate, half_width
from gateclosure.experiments.comparison.compare import PRICE_TAKER, SIMULATE, Study
from gateclosure.experiments.comparison.incentive_result import Incentives
from gateclosure.experiments.comparison.misreports import (
    Misreport,
    Tuning,
    candidates,
    misreport_table,
    tuned_table,
)
from gateclosure.experiments.comparison.result import Comparison, Figures
from gateclosure.experiments.comparison.treatments import Treatment
from gateclosure.experiments.runs.runner import Runner, open_runner
from gateclosure.experiments.timing.experiment import (
    CENT_USD,
    FOLDER_KIND,
    Experiment,
    Samples,
    Starts,
    gap_bound_usd,
    plan_experiment,
    within_gap,
)
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design, with_settlements

WHOLE_RUNS = "whole-runs"
_EARLY = "correcting early"


def incentive_curves(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    producers: Sequence[str] | None = None,
    rivals: str | None = None,
    gates: Sequence[str] | None = None,
    policies: Policies | None = None,
    start: Starts = None,
    days: int = 1,
    seeds: Sequence[int] = (0,),
    solver: SolverOptions | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    method: str = SIMULATE,
    settlements: Sequence[object] | None = None,
    precision_usd: float | None = None,
    misreports: Sequence[float] = (),
    tune: Tuning | None = None,
) -> Incentives:
    """What correcting a forecast early gains its producer, and what it saves the system.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        producers: The names, owners or technologies of those who move. Default: the one with the
            largest day-ahead error, or with "whole-runs" all whose forecast can be wrong.
        rivals: Whether the other renewables "never" correct (the default) or "always" do.
        gates: The stages from which each producer's gain is measured, against the latest of them.
            Default: the first intraday stage and "never". The other methods take every stage.
        policies: What other participants do. A rival that is given a policy keeps it. Default none.
        start: The first day, or a list of first days. By default the days are spread over the case,
            unless a policy learns.
        days: How many days to study, from each start. Default 1.
        seeds: Those of the forecast revisions. Each day is averaged over them. Default (0,).
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        out: A folder that keeps every run, so that a later call resumes or extends them, or
            settles them again. Default none.
        workers: How many local processes to use. Default: one for each core.
        scheduler: The address of a Dask cluster to use instead. Default none.
        progress: Called with a line of text as work is done. Default none.
        method: On paired days, "simulate" (the default) clears each choice, and "price-taker"
            settles them all at one run's prices. "whole-runs" has each producer in turn keep a
            choice for all days, and gives curves alone.
        settlements: A list of settlement rules or their names. By default the design's.
        precision_usd: Days are added until each saving and each difference between rules is known
            to within this many $ a day, or `days` is reached. Default none.
        misreports: Shares of the forecast to try filing in place of the truth. Default none.
        tune: By settlement rule and field, values to choose among. Default none.
    """
    refuse_unknown("method", [method], (WHOLE_RUNS, SIMULATE, PRICE_TAKER))
    experiment = plan_experiment(case, design, producers, policies, start, days, seeds, solver)
    base, players = experiment.base, experiment.producers
    choices, settled = (
        timing_choices(base.design, gates),
        with_settlements(base.design, settlements),
    )
    if method == WHOLE_RUNS:
        if precision_usd is not None or len(misreports) or tune or rivals:
            raise InputError(
                'rivals, precision_usd, misreports and tune need a method such as "simulate"'
            )
        experiment.base = replace(base, design=settled)
        with open_runner(FOLDER_KIND, out, workers, scheduler, progress) as runner:
            return _whole_runs(experiment, runner, choices)

    if producers is None:
        players = (max(players, key=lambda name: _error_mw(base.case, name)),)
    _check(method, experiment, players, rivals := rivals or NEVER, misreports, tune)
    first, early, late = timing_choices(settled, None)[0], choices[0], choices[-1]
    others = UpdateFrom(NEVER if rivals == NEVER else first)
    silent = dict.fromkeys(undecided(base.case, base.policies) if rivals == NEVER else (), others)

    own_plants = {x.name for name in players for x in plants_of(base.case, name)}

    def moving(movers: Sequence[str], policy: ForecastPolicy) -> dict[str, Policies]:
        timing = silent | dict.fromkeys(players, others) | dict.fromkeys(movers, policy)
        return {"policies": with_timing(base.case, base.policies, timing)}

    def treatment(movers: Sequence[str], old: ForecastPolicy, new: ForecastPolicy) -> Treatment:
        return Treatment((moving(movers, old),), (moving(movers, new),), movers, False, {})

    headline = treatment(players, UpdateFrom(late), UpdateFrom(early))._replace(has_placebo=True)
    treatments = {_EARLY: headline}
    # The label of each point of the curves. Without gates, only their far end is asked for.
    points = {("together" if len(players) > 1 else players[0], early): _EARLY}
    if gates or method == PRICE_TAKER:
        points = {(x, gate): f"{x} from {gate}" for x, gate in product(players, choices[:-1])}
        if len(players) == 1:
            points[players[0], early] = _EARLY
        for (name, gate), label in points.items():
            treatments.setdefault(label, treatment([name], UpdateFrom(late), UpdateFrom(gate)))
    for share in misreports:
        treatments[str(share)] = treatment(players, UpdateFrom(early), Misreport(early, share))
    rules, tried = list(settled.settlement_rules), candidates(settled, tune or {})

    def shaped(found: Comparison) -> Incentives:
        own, lies = Figures.of(found, _EARLY), {x: Figures.of(found, str(x)) for x in misreports}
        answer, by_day = (x[~x["settlement"].isin(list(tried))] for x in (own.answer, own.by_day))
        question = {"case": found.case, "design": found.design, "producers": list(players)}
        return Incentives(
            **curve_tables(_samples(found, points, late, rules), late, rules, over_days=True),
            audit_violations=found.audit_violations,
            method=method,
            question=question
            | {
                "rivals": rivals,
                "early": early,
                "late": late,
                "silent_rivals": [x for x in silent if x not in own_plants],
            },
            answer=answer.reset_index(drop=True),
            by_day=by_day.reset_index(drop=True),
            misreports=misreport_table(lies, rules),
            tuned=tuned_table(own, lies, tried) if tried else pd.DataFrame(),
            days_with_lost_load=found.days_with_lost_load,
            dates=found.dates,
        )

    study = Study(
        experiment,
        case,
        moving(players, UpdateFrom(first)),
        treatments,
        method=method,
        is_spread=start is None,
        settlements=settlements,
        precision_usd=precision_usd,
        more_rules={name: rule for name, (*_, rule) in tried.items()},
    )
    study.watched = [_EARLY]
    return study.run("curves", shaped, out, workers, scheduler, progress)


def _error_mw(case: Case, player: str) -> float:
    """The root mean square of a player's day-ahead error, over all its plants."""
    span, error_mw = (0, case.minutes, HOUR_MINUTES), np.zeros(1)
    for plant in plants_of(case, player):
        if actual := getattr(plant, "actual_mw", None):
            error_mw = error_mw + actual.between(*span) - vars(plant)["forecast_mw"].between(*span)
    return float(np.sqrt(np.mean(error_mw**2)))


def _check(
    method: str,
    experiment: Experiment,
    players: Sequence[str],
    rivals: str,
    misreports: Any,
    tune: object,
) -> None:
    refuse_unknown("choice of the rivals", [rivals], (NEVER, "always"))
    if lost := lost_to_timing(experiment.base.case, experiment.base.policies, players):
        raise InputError(
            f"the policy for {lost[0]!r} would have no effect, as on paired days the study decides "
            "what its producers file; give producers that leave it out"
        )
    if not isinstance(misreports, list | tuple) or not all(
        is_number(share) and 0 <= share < inf and share != 1 for share in misreports
    ):
        raise InputError(
            f"misreports must be a list of shares other than 1, such as 0.8, not {misreports!r}"
        )
    if tune and not (method == SIMULATE and misreports and experiment.over_days):
        raise InputError(
            'to tune a rule needs the method "simulate" for the saving, misreports to test '
            "honesty against, and two or more days"
        )


def _samples(
    found: Comparison, points: Mapping[tuple[str, str], str], late: str, rules: Sequence[str]
) -> dict[tuple[str, str], Samples]:
    """By producer and gate, from each point's treatment. Its baseline is the latest gate's."""
    samples = {}
    for (name, gate), label in points.items():
        daily_usd = Figures.of(found, label).daily_usd
        pay_usd, gain_usd = (
            np.transpose([daily_usd(x, r) for r in rules]) for x in ("baseline pay", "gain")
        )
        cost_usd, gap_usd = daily_usd("baseline system cost"), daily_usd("gap bound")
        samples[name, gate] = Samples(cost_usd - daily_usd("saving"), gap_usd, pay_usd + gain_usd)
        samples.pop((name, late), None)
        samples[name, late] = Samples(cost_usd, 0 * gap_usd, pay_usd)
    return samples


def _whole_runs(experiment: Experiment, runner: Runner, gates: Sequence[str]) -> Incentives:
    cells = list(product(experiment.producers, gates))
    treatments = {f"{name} from {gate}": experiment.timed({name: gate}) for name, gate in cells}
    samples = {
        (name, gate): replace(each, pay_usd=each.pay_usd[..., experiment.producers.index(name)])
        for (name, gate), each in zip(cells, experiment.sample(runner, treatments), strict=True)
    }
    found = Incentives(
        **curve_tables(samples, gates[-1], experiment.rules, over_days=experiment.over_days),
        audit_violations=experiment.audit_violations,
        dates=list(map(str, experiment.dates)),
    )
    experiment.finish(runner, "curves", vars(found))
    return found


def curve_tables(
    samples: Mapping[tuple[str, str], Samples],
    last: str,
    rules: Sequence[str],
    *,
    over_days: bool,
) -> dict[str, Any]:
    """`samples` are by player and gate, and hold that player's pay alone."""
    rows, alignment = [], []
    for index, rule in enumerate(rules):
        points = []
        for (name, gate), now in samples.items():
            latest = samples[name, last]
            gain_usd = (now.pay_usd - latest.pay_usd)[:, index]
            saving_usd = latest.system_cost_usd - now.system_cost_usd
            bound_usd = 0.0 if gate == last else gap_bound_usd(now, latest)
            points.append([gain_usd, saving_usd])
            rows.append(
                {
                    "settlement": rule,
                    "producer": name,
                    "gate": gate,
                    "pay_usd": now.pay_usd[:, index].mean(),
                    "system_cost_usd": now.system_cost_usd.mean(),
                    **estimate("gain", gain_usd, over_days=over_days),
                    **estimate("saving", saving_usd, over_days=over_days),
                    "gap_bound_usd": bound_usd,
                    "within_gap": within_gap(float(saving_usd.mean()), bound_usd),
                }
            )
        alignment.append({"settlement": rule, **_estimate(np.transpose(points), over_days)})
    return {"curves": pd.DataFrame(rows), "alignment": pd.DataFrame(alignment)}


def _estimate(by_sample: Floats, over_days: bool) -> dict[str, float]:
    """An interval that is cut at 0 or 1 has no half-width: a shorter one would claim too much."""
    middle = _alignment(by_sample.mean(axis=0))
    half = half_width(by_sample, _alignment, over_days=over_days)
    low, high = np.clip([middle - half, middle + half], 0, 1).tolist()
    fits = half <= min(middle, 1 - middle)
    return {
        "alignment": middle,
        "alignment_ci": half if fits else np.nan,
        "alignment_low": low,
        "alignment_high": high,
    }


def _alignment(points_usd: Floats) -> float:
    """1 if every gain equals its saving; 0 if none is rewarded, or each has the wrong sign."""
    gain_usd, saving_usd = points_usd
    size_usd = np.abs(points_usd).sum()
    return (
        float(1 - np.abs(gain_usd - saving_usd).sum() / size_usd) if size_usd > CENT_USD else np.nan
    )
