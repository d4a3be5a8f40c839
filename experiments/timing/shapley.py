"""Each producer's Shapley share of the redispatch cost, beside what it is charged."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from pathlib import Path

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import Policies
from gateclosure.agents.policies.base import plants_of
from gateclosure.agents.results import summary as words
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.weather import random_stream
from gateclosure.common.display import Summary, signed
from gateclosure.common.progress import Progress
from gateclosure.experiments.analysis.intervals import estimate, half_width
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.runner import open_runner
from gateclosure.experiments.timing import experiment as timing
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design

MOST_PRODUCERS_EXACT = 6
DEFAULT_ORDERS = 20


def shapley_shares(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    producers: Sequence[str] | None = None,
    orders: int | None = None,
    policies: Policies | None = None,
    start: timing.Starts = None,
    days: int = 1,
    seeds: Sequence[int] = (0,),
    solver: SolverOptions | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Each producer's share of what all their errors cost, beside what it is charged.

    A coalition costs what the system does when its members' forecasts are as wrong as in the case,
    and the other producers' come true.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        producers: Names, owners or technologies. By default all whose forecast can be wrong.
        orders: How many random orders of joining to average over. By default the shares are exact
            for up to six producers, and from 20 orders for more.
        policies: When each producer corrects, and what the others do. By default they always
            correct.
        start: The first day, or a list of days that each begin a run. By default the case's first.
        days: How many days to run from each start. Default 1.
        seeds: The seeds of the forecast revisions, which every run shares. By default 0 alone.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        out: A folder that keeps each run. The same call resumes, and games, incentives and shares
            reuse each other's runs. Default none.
        workers: How many local processes; 1 stays in the calling one. By default one for each core.
        scheduler: The address of a Dask cluster to use instead. Default none.
        progress: Called with a line of text as work is done. Default none. With or without it, a
            terminal or a notebook shows a bar with the time left.

    Returns:
        A row per settlement rule and producer, in dollars a day. `charge_usd` is the pay that it
        loses against the case in which all their forecasts come true, and `overcharge_usd` is that
        less its `share_usd`. `sampling_ci_usd` is the error that random orders add.
    """
    study = timing.plan_experiment(case, design, producers, policies, start, days, seeds, solver)
    names, draws = study.producers, random_stream(0, "shapley")
    if orders is None and len(names) <= MOST_PRODUCERS_EXACT:
        drawn = list(permutations(names))
    else:
        orders = whole_number("orders", DEFAULT_ORDERS if orders is None else orders, 2)
        drawn = [draws.permutation(names).tolist() for _ in range(orders)]
    sizes = range(len(names) + 1)
    coalitions = sorted({frozenset(x[:size]) for x, size in product(drawn, sizes)}, key=sorted)
    treatments = {f"errors of {sorted(x)}": _only(study.base, set(names) - x) for x in coalitions}
    with open_runner(timing.FOLDER_KIND, out, workers, scheduler, progress) as runner:
        samples = dict(zip(coalitions, study.sample(runner, treatments), strict=True))
        shares = _shares(study, drawn, samples, is_exact=orders is None)
        study.finish(runner, "shares", {"shares": shares}, orders=orders)
    return shares


def _shares(
    study: timing.Experiment,
    orders: Sequence[Sequence[str]],
    samples: dict[frozenset[str], timing.Samples],
    is_exact: bool,
) -> pd.DataFrame:
    """A share is the mean, over the orders, of what a producer adds to those before it."""
    lost_usd, rows = samples[frozenset()].pay_usd - samples[frozenset(study.producers)].pay_usd, []
    for (at, rule), (player, name) in product(enumerate(study.rules), enumerate(study.producers)):
        before = [frozenset(order[: order.index(name)]) for order in orders]
        pairs = [(samples[x], samples[x | {name}]) for x in before]
        added_usd = np.array([b.system_cost_usd - a.system_cost_usd for a, b in pairs])
        share_usd, charge_usd = added_usd.mean(axis=0), lost_usd[:, at, player]
        bound_usd = float(np.mean([timing.gap_bound_usd(*pair) for pair in pairs]))
        row = {
            **estimate("share", share_usd, over_days=study.over_days),
            "sampling_ci_usd": 0.0 if is_exact else half_width(added_usd.mean(axis=1)),
            **estimate("charge", charge_usd, over_days=study.over_days),
            **estimate("overcharge", charge_usd - share_usd, over_days=study.over_days),
            "gap_bound_usd": bound_usd,
            "within_gap": timing.within_gap(float((charge_usd - share_usd).mean()), bound_usd),
        }
        rows.append({"settlement": rule, "producer": name, **row})
    return pd.DataFrame(rows).assign(audit_violations=study.audit_violations)


def share_summary(shares: pd.DataFrame) -> Summary:
    """What `shapley_shares` returned, in words and a table."""
    usd = shares.groupby("settlement", sort=False)[["share_usd", "charge_usd"]].sum()
    cost = signed(usd["share_usd"].iloc[0], "cost {} a day", "save {} a day", "cost nothing")
    charge = partial(signed, above="charged {}", below="paid {}", zero="charged nothing")
    lead = f"Their errors {cost}, and they are {words.under_each(dict(usd['charge_usd']), charge)}."
    cautions = words.audit_cautions(shares["audit_violations"].iloc[0])
    cautions += words.gap_cautions(shares, "overcharges")
    tables = {"Shares and charges, a day": words.readable(shares.drop(columns="audit_violations"))}
    title = f"The Shapley shares of {', '.join(shares['producer'].unique())}"
    return Summary(title, lead, [words.NO_BOUND_ON_PAY], cautions, tables)


def _only(run: Run, players: set[str]) -> Run:
    """The run in which these players' forecasts come true."""
    without_error = {plant.name for name in players for plant in plants_of(run.case, name)}
    renewables = [
        replace(unit, actual_mw=None, vintages=None) if unit.name in without_error else unit
        for unit in run.case.renewables
    ]
    # Dropping the only five-minute series must not lengthen real time's step.
    step_minutes = run.case.step_minutes
    stages = [replace(x, step_minutes=x.step_minutes or step_minutes) for x in run.design.stages]
    case = replace(run.case, renewables=renewables)
    return replace(run, case=case, design=replace(run.design, stages=stages))
