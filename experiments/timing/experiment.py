"""A timing experiment: treatments of one market, run over the same days and seeds."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import Policies, with_timing
from gateclosure.agents.model import resolve
from gateclosure.agents.policies.base import plants_of
from gateclosure.agents.policies.forecasting import UpdateFrom, choose_producers
from gateclosure.agents.results import migrate
from gateclosure.agents.results.manifest import describe_policy
from gateclosure.agents.results.store import REPORT, RUNS, read_stored, write_json
from gateclosure.agents.results.summary import warn_of_violations
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.fields import whole_number
from gateclosure.cases.profile import Floats
from gateclosure.common.errors import GateclosureError, InputError
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.runner import Runner
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design

# Runs are filed by all their inputs, so games, curves and shares can have one folder between them.
FOLDER_KIND = {"kind": "timing study"}
# Differences below a cent are rounding.
CENT_USD = 0.01
# Several dates each begin a run of their own.
Starts: TypeAlias = dt.date | str | Sequence[dt.date | str] | None


@dataclass(frozen=True, eq=False)
class Samples:
    """Dollars a day. The first axis has the days, or with a single day the seeds.

    Seeds change a day's forecasts but not its actuals, so they are not independent samples of
    days, and are averaged within each.
    """

    # Production, with what the ISO gave up on at the case's penalty prices.
    system_cost_usd: Floats
    gap_usd: Floats
    # By sample, settlement rule and, unless it is one player's, producer.
    pay_usd: Floats


def gap_bound_usd(*compared: Samples) -> float:
    """Each run's cost may be too high by its gaps, so a difference may be out by the larger."""
    return float(np.max([samples.gap_usd for samples in compared], axis=0).mean())


def within_gap(difference_usd: float, bound_usd: float) -> bool:
    return bound_usd > CENT_USD and abs(difference_usd) <= bound_usd


@dataclass(eq=False)
class Experiment:
    """What the timing studies share: a baseline, its days and seeds, and whose pay is watched."""

    base: Run
    starts: Sequence[dt.date]
    seeds: Sequence[int]
    # The names, owners or technologies that were asked for, if any were.
    chosen: Sequence[str] | None
    _violations_by_run: dict[str, int] = field(default_factory=dict)

    @cached_property
    def producers(self) -> tuple[str, ...]:
        """The players. Only a study that asks for them needs a case with forecast errors."""
        return choose_producers(self.base.case, self.chosen)

    @property
    def rules(self) -> list[str]:
        return list(self.base.design.settlement_rules)

    @property
    def audit_violations(self) -> int:
        return sum(self._violations_by_run.values())

    @property
    def over_days(self) -> bool:
        """Whether the samples are days. If not, they are seeds."""
        return self.base.days * len(self.starts) > 1

    @property
    def dates(self) -> list[dt.date]:
        """The days of its runs, which follow each start."""
        return [x + dt.timedelta(days) for x in self.starts for days in range(self.base.days)]

    def timed(self, gates: Mapping[str, str]) -> Run:
        """The market in which each producer named corrects its forecast from its gate."""
        timing = {name: UpdateFrom(gate) for name, gate in gates.items()}
        return replace(self.base, policies=with_timing(self.base.case, self.base.policies, timing))

    def sample(self, runner: Runner, treatments: Mapping[str, Run]) -> list[Samples]:
        """Run each treatment on every start and seed. Its label names it if it fails."""
        runs = [
            (f"{label}, seed {seed}, from {start}", replace(run, seed=seed, start=start))
            for seed, start, (label, run) in product(self.seeds, self.starts, treatments.items())
        ]
        keys = self.compute(runner, runs)
        return [self._read(runner, keys[at :: len(treatments)]) for at in range(len(treatments))]

    def compute(self, runner: Runner, runs: Sequence[tuple[str, Run]]) -> list[str]:
        """Compute the labelled runs, and return the name that each is stored under."""
        keys = [run.key.name for _, run in runs]
        for key, error in runner.compute((run for _, run in runs), stop_at_failure=True).items():
            raise GateclosureError(f"the run with {runs[keys.index(key)][0]} failed: {error}")
        for key in keys:
            days = runner.store.read(key, "days")
            self._violations_by_run[key] = int(days["audit_violations"].sum())
        return keys

    def finish(
        self,
        runner: Runner,
        kind: str,
        found: dict[str, Any],
        listed: Run | None = None,
        **settings: object,
    ) -> None:
        """Store a study's result. A folder keeps the latest of each kind, and all their runs.

        The stored settings are those of the run `listed`, which by default is the base.
        """
        base = listed or self.base
        made_with = {
            "case": base.case.name,
            "design": base.design.name,
            "start": ", ".join(map(str, self.starts)),
            "days": int(base.days),
            "dates": list(map(str, self.dates)),
            "seeds": list(self.seeds),
            "gap": base.design.gap if base.solver.gap is None else base.solver.gap,
            **settings,
            "policies": {name: describe_policy(x) for name, x in base.policies.items()},
        }
        if (folder := runner.store.path) is not None and not runner.store.obstacle:
            (folder / REPORT).unlink(missing_ok=True)
            write_json(folder / f"{kind}.json", {"settings": made_with, **as_json(found)})
        warn_of_violations(self.audit_violations)

    def _pay_usd(self, wide: pd.DataFrame, player: str) -> Floats:
        """By day and rule, over all of a player's plants: pay, less running costs and fees."""
        plants = (list(product(self.rules, [x.name])) for x in plants_of(self.base.case, player))
        return np.asarray(sum(wide["profit_usd"][columns].to_numpy() for columns in plants))

    def _read(self, runner: Runner, keys: list[str]) -> Samples:
        by_run = []
        for key in keys:
            days, pay = runner.store.read(key, "days"), runner.store.read(key, "pay")
            wide = pay.pivot(index="date", columns=["settlement", "participant"])
            pay_usd = np.stack([self._pay_usd(wide, name) for name in self.producers], axis=-1)
            by_run.append((days["cost_usd"] + days["penalty_usd"], days["gap_usd"], pay_usd))
        over = 0 if self.over_days else 1
        by_seed = (np.split(np.concatenate(v), len(self.seeds)) for v in zip(*by_run, strict=True))
        return Samples(*(np.mean(values, axis=over) for values in by_seed))


def plan_experiment(
    case: Case | str | Path,
    design: Design | str | Path | None,
    producers: Sequence[str] | None,
    policies: Policies | None,
    start: Starts,
    days: int,
    seeds: Sequence[int],
    solver: SolverOptions | None,
) -> Experiment:
    """Resolve and check the arguments that the public timing studies share."""
    starts = _separate_starts(start, whole_number("days", days, 1))
    span_days = days + ((starts[-1] - starts[0]).days if starts else 0)
    case, design = resolve(case, design, start=starts[0] if starts else None, days=span_days)
    starts = starts or [case.start]
    if isinstance(seeds, str) or not isinstance(seeds, Sequence) or not seeds:
        raise InputError(f"seeds must be a list of whole numbers, not {seeds!r}")
    seeds = [whole_number("a seed", seed, 0) for seed in seeds]
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seeds must differ, or the intervals would be too narrow: {seeds!r}")
    policies, solver = {} if policies is None else policies, solver or SolverOptions()
    base = Run(case, design, policies, starts[0], days, solver=solver)
    # Finding the key refuses bad inputs before a folder is made.
    _ = base.key
    return Experiment(base, starts, seeds, producers)


def as_json(found: dict[str, Any]) -> dict[str, Any]:
    """Each table becomes a list of rows, with None for what is missing."""
    return found | {
        name: table.astype(object).where(table.notna(), None).to_dict("records")
        for name, table in found.items()
        if isinstance(table, pd.DataFrame)
    }


def read_found(folder: Path, kind: str) -> dict[str, Any]:
    """The result that `Experiment.finish` stored, with its lists of rows as tables."""
    stored = migrate.study_result(read_stored(folder / f"{kind}.json"), kind, folder / RUNS)
    return stored | {
        name: pd.DataFrame([{k: np.nan if x is None else x for k, x in r.items()} for r in rows])
        for name, rows in stored.items()
        if isinstance(rows, list) and name != "dates"
    }


def _separate_starts(start: Starts, days: int) -> list[dt.date]:
    if start is None:
        return []
    many = start if isinstance(start, Sequence) and not isinstance(start, str) else [start]
    if not (starts := sorted(map(parse_date, many))):
        raise InputError("start must be a date or a list of dates, not an empty list")
    for first, second in pairwise(starts):
        if (second - first).days < days:
            raise InputError(f"the runs from {first} and {second} overlap, so a day counts twice")
    return starts
