"""`compare`: what each treatment does to the system's cost and to someone's pay."""

import datetime as dt
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gateclosure.agents.results.manifest import describe_policy
from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_number, whole_number
from gateclosure.cases.loading import is_made_to_fit
from gateclosure.cases.profile import DAY_MINUTES
from gateclosure.common.display import dollars
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown, some_names
from gateclosure.common.progress import Progress
from gateclosure.experiments.analysis.intervals import FEWEST_DAYS, describe, half_width
from gateclosure.experiments.comparison.paired_days import PairedDays
from gateclosure.experiments.comparison.pairs import plan_pair
from gateclosure.experiments.comparison.result import DIFFERENCE, Comparison
from gateclosure.experiments.comparison.study_days import (
    SPELL_DAYS,
    StudyDay,
    in_spells,
    spread_days,
)
from gateclosure.experiments.comparison.treatments import (
    Changes,
    Treatment,
    applied,
    checked,
    plan_treatments,
)
from gateclosure.experiments.runs.run import Run
from gateclosure.experiments.runs.runner import Runner, open_runner
from gateclosure.experiments.timing.experiment import (
    FOLDER_KIND,
    Experiment,
    Starts,
    plan_experiment,
)
from gateclosure.iso.market.system import apply_design
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design, with_settlements

SIMULATE, PRICE_TAKER = "simulate", "price-taker"
# Stopping on fewer would often stop on a sample that has yet to meet a bad day.
_FIRST_ROUND_DAYS = 24
_YEAR_DAYS = 366
_RUN_COLUMNS = ["treatment", "date", "seed", "role", "key"]

_Result = TypeVar("_Result")


def compare(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    baseline: Changes | None = None,
    treatments: Mapping[str, Changes] | None = None,
    grid: Mapping[str, Any] | None = None,
    accounts: Sequence[str] | None = None,
    start: Starts = None,
    days: int = 1,
    warm_up_days: int = 1,
    seeds: Sequence[int] = (0,),
    settlements: Sequence[object] | None = None,
    method: str = SIMULATE,
    precision_usd: float | None = None,
    solver: SolverOptions | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Compare treatments with a baseline on the same days and the same weather.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        baseline: Its `policies`, and any change to the `design`, `case` or `solver`, whole or by a
            dotted name such as "design.pricing". By default everyone corrects and is truthful.
        treatments: By label, what each changes of the baseline, in the same form. One may also have
            its own `accounts`, a `baseline` that changes the common one, or `placebo` set to false.
            Default none.
        grid: Axes, each a dotted name with its values, or any name with changes by label. Each
            treatment is tried on the baseline of each cell. With no treatments, the cells are the
            treatments. Default none.
        accounts: The participants, owners or technologies whose pay is added up. Default: those
            whose policies a treatment changes, or else the renewables.
        start: The first day, or a list of first days. By default the days are spread over the case,
            unless a policy learns.
        days: How many days to study, from each start. Default 1.
        warm_up_days: How many days are simulated before them, where the case has them. Default 1.
        seeds: Those of the forecast revisions. Each day is averaged over them. Default (0,).
        settlements: A list of settlement rules or their names. By default the design's.
        method: "simulate" (the default) clears every treatment. "price-taker" clears the baseline
            alone, and settles the treatments' forecasts at its prices.
        precision_usd: Days are added until each saving and each difference between rules is known
            to within this many $ a day, or `days` is reached. Default none.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        out: A folder that keeps every run, so that a later call resumes or extends them, or
            settles them again. Default none.
        workers: How many local processes to use. Default: one for each core.
        scheduler: The address of a Dask cluster to use instead. Default none.
        progress: Called with a line of text as work is done. Default none.

    Example:
        >>> import gateclosure as gc
        >>> found = gc.compare(
        ...     "island",
        ...     baseline={"policies": {"Ridge": gc.NeverUpdate()}},
        ...     treatments={"corrects": {"policies": {"Ridge": gc.AlwaysUpdate()}}},
        ... )
        >>> list(found.summary()["treatments"]["corrects"]["gain"])
        ['two', 'multi']
    """
    experiment = plan_experiment(case, design, None, None, start, days, seeds, solver)
    study = Study(
        experiment,
        case,
        checked("the baseline", baseline),
        plan_treatments(treatments, grid, accounts),
        method=method,
        is_spread=start is None,
        warm_up_days=warm_up_days,
        settlements=settlements,
        precision_usd=precision_usd,
    )
    for label in (label for label, pair in study.pairs.items() if pair.changes_nothing):
        message = (
            f"treatment {label!r} is the same as its baseline; note that a policy given by name "
            "overrides one given by owner or technology"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return study.run("comparison", lambda found: found, out, workers, scheduler, progress)


class Study:
    """A comparison whose inputs have been checked, and that is ready to run.

    The arguments are those of `compare`, and `more_rules` are further settlement rules by name.
    """

    def __init__(
        self,
        experiment: Experiment,
        source: Case | str | Path,
        baseline: Changes,
        treatments: Mapping[str, Treatment],
        *,
        method: str,
        is_spread: bool,
        warm_up_days: int = 1,
        settlements: Sequence[object] | None,
        precision_usd: float | None,
        more_rules: Mapping[str, object] | None = None,
    ) -> None:
        refuse_unknown("method", [method], (SIMULATE, PRICE_TAKER))
        _check_precision(precision_usd, experiment)
        self._experiment, self._treatments, self._method = experiment, treatments, method
        self._precision_usd = precision_usd
        # The treatments that must reach the precision.
        self.watched = list(treatments)
        cases: dict[object, Case] = {}
        self._usual, self.pairs = applied(experiment.base, [baseline], cases), {}
        for label, treatment in treatments.items():
            try:
                self.pairs[label] = plan_pair(
                    experiment.base, baseline, treatment, cases, method == PRICE_TAKER
                )
            except InputError as error:
                raise InputError(f"treatment {label!r}: {error}") from None
        if (warm_up_days := whole_number("warm_up_days", warm_up_days, 0)) > _YEAR_DAYS:
            raise InputError(f"warm_up_days can be at most {_YEAR_DAYS}, not {warm_up_days:,}")
        learns = any(pair.learns for pair in self.pairs.values())
        is_spread = is_spread or (precision_usd is not None and not learns)
        self._days = _study_days(experiment, source, warm_up_days, is_spread, learns)
        self._paired = PairedDays(
            experiment,
            source,
            self.pairs,
            warm_up_days,
            len(self._days) if learns else SPELL_DAYS,
            method == PRICE_TAKER,
            settlements,
            more_rules or {},
            cases,
        )
        with_settlements(experiment.base.design, settlements)

    def run(
        self,
        kind: str,
        shaped: Callable[[Comparison], _Result],
        out: str | Path | None,
        workers: int | None,
        scheduler: str | None,
        progress: Progress | None,
    ) -> _Result:
        """Play the days. The result is what `shaped` makes of them, and is stored as `kind`."""
        paired = self._paired
        settles_again = paired.takes_prices or paired.settlements or paired.more_rules
        paired.keeps_records = bool(out is not None or settles_again)
        # The records are too large to hold, so without `out` they go to a folder all the same.
        with (
            TemporaryDirectory() if out is None and settles_again else nullcontext(out) as folder,
            open_runner(FOLDER_KIND, folder, workers, scheduler, progress) as runner,
        ):
            if self._precision_usd is None:
                paired.add(runner, self._days)
            else:
                self._add_until_precise(runner, self._precision_usd, progress)
            comparison = self._comparison()
            result, dates = shaped(comparison), comparison.dates
            settings = {"method": self._method, "days": len(dates), "dates": dates}
            # The report lists the baseline's settings, and each treatment's policies.
            listed = replace(self._usual, policies=self._policies())
            self._experiment.finish(runner, kind, vars(result), listed, **settings)
        return result

    def _policies(self) -> dict[str, Any]:
        changed = {
            f"{who}, with {label}": policy
            for label, treatment in self._treatments.items()
            for changes in treatment.changes
            for who, policy in changes.get("policies", {}).items()
            # Not `!=`, which fails for a dataclass that holds an array.
            if describe_policy(policy) != describe_policy(self._usual.policies.get(who))
        }
        return {**self._usual.policies, **changed}

    def _add_until_precise(self, runner: Runner, usd: float, progress: Progress | None) -> None:
        done, most = 0, len(self._days)
        while done < most:
            first, done = done, min(done + max(done // 4, _FIRST_ROUND_DAYS), most)
            self._paired.add(runner, self._days[first:done])
            half_usd = _widest_usd(self._paired.by_day.query("treatment in @self.watched"))
            if progress and half_usd < inf:
                progress(f"{done} of at most {most} days: ± {dollars(half_usd)}")
            if half_usd <= usd:
                return
        message = f"{most} days give ± ${half_usd:,.2f}, and not the precision of ${usd:,.2f}"
        warnings.warn(f"{message}; allow more days", DataWarning, stacklevel=4)

    def _comparison(self) -> Comparison:
        base, by_day = self._usual, self._paired.by_day
        rows = (
            {"treatment": label, "accounts": list(self.pairs[label].participants), **x.cell}
            for label, x in self._treatments.items()
        )
        return Comparison(
            answer=_described(by_day, "figure"),
            by_day=by_day.reset_index(drop=True),
            by_account=_described(self._paired.gains_by_day, "account"),
            treatments=pd.DataFrame(rows),
            runs=pd.DataFrame(self._paired.runs, columns=_RUN_COLUMNS),
            case=base.case.name,
            design=base.design.name,
            method=self._method,
            notes=" ".join(_notes(self._usual)),
            dates=sorted(set(by_day["date"])),
            days_with_lost_load=len(self._paired.days_with_lost_load),
            audit_violations=self._experiment.audit_violations,
        )


def _notes(run: Run) -> Iterator[str]:
    if all(stage.real_time for stage in run.design.markets[1:]):
        yield "The design has no intraday market, so two- and multi-settlement pay the same."
    if not run.case.reserves and (added := apply_design(run.case, run.design).reserves):
        yield (
            f"The design adds the reserves {some_names([x.name for x in added])}, whose shortage "
            'can set prices. To remove them, set "design.reserves" to [] in the baseline.'
        )


def _check_precision(precision_usd: Any, experiment: Experiment) -> None:
    if precision_usd is None:
        return
    if not (is_number(precision_usd) and 0 < precision_usd < inf):
        raise InputError(f"the precision must be dollars above zero, not {precision_usd!r}")
    if len(experiment.starts) > 1:
        raise InputError("with a precision the days are chosen, so start must be one date")
    if experiment.base.days < FEWEST_DAYS:
        raise InputError(
            f"with a precision, days is the most to take, and an interval needs {FEWEST_DAYS}; "
            f"give more than {experiment.base.days}"
        )


def _study_days(
    experiment: Experiment, source: object, warm_up_days: int, is_spread: bool, learns: bool
) -> list[StudyDay]:
    case, first, days = experiment.base.case, experiment.starts[0], experiment.base.days
    span_days = case.minutes // DAY_MINUTES - (first - case.start).days
    if is_made_to_fit(source):
        span_days = max(_YEAR_DAYS, days + warm_up_days)
    if learns:
        later = dt.timedelta(max(min(warm_up_days, span_days - days), 0) * is_spread)
        return in_spells([date + later for date in experiment.dates], days)
    if is_spread:
        return spread_days(first, max(span_days, days), warm_up_days)[:days]
    return in_spells(experiment.dates)


def _widest_usd(by_day: pd.DataFrame) -> float:
    """Gains are far wider than their differences, and count only where there is nothing else."""
    figures = ["saving", DIFFERENCE]
    rows = by_day[
        by_day["figure"].isin(figures if by_day["figure"].isin(figures).any() else ["gain"])
    ]
    each = rows.groupby(["treatment", "figure", "settlement"])["usd"]
    halves_usd = [half_width(usd.to_numpy(), over_days=True) for _, usd in each]
    return float(np.nan_to_num(halves_usd, nan=inf, posinf=inf).max())


def _described(by_day: pd.DataFrame, name: str) -> pd.DataFrame:
    """A row for each treatment, figure or account, and rule, with the mean and its interval."""
    keys = ["treatment", name, "settlement"]
    return pd.DataFrame(
        dict(zip(keys, labels, strict=True)) | describe(usd.to_numpy())
        for labels, usd in by_day.groupby(keys, sort=False)["usd"]
    )
