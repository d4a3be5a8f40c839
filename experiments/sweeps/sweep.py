"""A grid of runs, given in Python or in a TOML file, and gathered into tidy tables."""

import datetime as dt
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.agents.assignment import Policies
from gateclosure.agents.results import store as files
from gateclosure.agents.results.results import energy_columns, uplift_by_rule_usd
from gateclosure.agents.results.store import MANIFEST, REPORT, RUNS, Store
from gateclosure.agents.results.summary import warn_of_violations
from gateclosure.agents.results.tables import ALL_TABLES
from gateclosure.cases.case import Case
from gateclosure.common.digest import digest
from gateclosure.common.errors import DataWarning, GateclosureError, InputError, refuse_unknown
from gateclosure.common.progress import Progress
from gateclosure.experiments.runs.run import ALWAYS_KEPT, Run
from gateclosure.experiments.runs.runner import open_runner
from gateclosure.experiments.sweeps.grid import Grid, lay_grid
from gateclosure.experiments.sweeps.summary import daily_comparison, every_axis, sweep_summary
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design

_SUMMARY = "summary.parquet"


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns. Each table has the axis values beside its own columns.

    Attributes:
        runs: How many runs the grid has.
        computed: How many this call computed.
        reused: How many were found in the folder, or were the same as another.
        failed: How many raised an error or killed their worker.
        audit_violations: How many violations the audit found over all runs.
        summary: A row per run and settlement rule: `cost` (true production cost), `penalty_usd`,
            `uplift_usd`, `forecast_fees_usd`, `gap_usd`, the energy totals, `audit_violations` and
            `error`. A failed run has its `error`, and no figures.
    """

    runs: int
    computed: int
    reused: int
    failed: int
    audit_violations: int
    summary: pd.DataFrame = field(repr=False)
    _gather: Callable[[str], pd.DataFrame] = field(repr=False)

    def _repr_html_(self) -> str:
        return sweep_summary(self.summary, self.table).notebook_html()

    def table(self, name: str) -> pd.DataFrame:
        """One table of every run.

        Args:
            name: "days", one of the sweep's `tables`, or "pay". That has a row per run, day, rule
                and participant: each item of pay, `pay_usd`, `cost_usd`, `profit_usd`, and
                `is_producer` for a renewable.
        """
        return self._gather(name)

    def against(self, baseline: object = None) -> pd.DataFrame:
        """Each setting's system cost and producers' pay, and their change from a baseline's.

        A setting is a value of each axis but `seed` and `start`. Each row has a `figure`, a
        `setting`, its `mean_usd` a day, and its `change_usd` on the days that it shares with the
        baseline. From ten days on, `change_ci_usd` is half of that change's 95% interval.

        Args:
            baseline: The setting to compare with: its label on the axis, or a list with its label
                on each. By default the first setting.
        """
        return daily_comparison(self.summary, self.table, baseline)


def sweep(
    case: Case | str | Path | None = None,
    design: Design | str | Path | None = None,
    *,
    axes: Mapping[str, Any],
    policies: Policies | None = None,
    start: dt.date | str | None = None,
    days: int = 1,
    seed: int = 0,
    outages: bool = False,
    solver: SolverOptions | None = None,
    tables: Sequence[str] = (),
    max_runs: int = 10_000,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Simulate every combination of the axes' values. Every run is checked before any starts.

    Args:
        case: A `Case`, a built-in case's name, or a path. By default none, as when it is an axis.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        axes: By name, such as "seed", "design.pricing" or "policies.wind.lead_h", a list of values
            or a mapping from labels to values.
        policies: Policies by participant, owner or technology, in that order of precedence. By
            default producers and loads follow `AlwaysUpdate()`, and other units `Truthful()`.
        start: The first delivery day. By default the case's first.
        days: How many delivery days to run. Default 1.
        seed: The seed of the forecast revisions, the outages and each policy's draws. Default 0.
        outages: Whether thermal units fail at random. Default false.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        tables: The results tables to keep beside `days` and `pay`. Default none.
        max_runs: A grid of more runs is refused. Default 10,000.
        out: A folder in which each run is saved as it ends. The same call computes only those that
            are missing or failed, and so does one with more values. By default runs stay in memory.
        workers: How many local processes; 1 stays in the calling one. By default one for each core.
        scheduler: The address of a Dask cluster to use instead. Default none.
        progress: Called with a line of text as work is done. Default none. With or without it, a
            terminal or a notebook shows a bar with the time left.
    """
    if not isinstance(tables, list | tuple):
        raise InputError(f"tables must be a list of names, not {tables!r}")
    refuse_unknown("table", tables, {*ALL_TABLES, *ALWAYS_KEPT})
    extra = tuple(sorted(set(tables) - set(ALWAYS_KEPT)))
    base = {
        "case": case,
        "design": design,
        "policies": {} if policies is None else policies,
        "start": start,
        "days": days,
        "seed": seed,
        "outages": outages,
        "solver": SolverOptions() if solver is None else solver,
        "tables": extra,
    }
    grid = lay_grid(base, axes, max_runs)
    inputs = {
        "kind": "sweep",
        "axes": {name: list(map(str, grid.cells[name].unique())) for name in axes},
        "inputs_hash": digest(grid.keys),
        "runs": grid.keys,
        "code": _code_hashes(grid.runs.values()),
    }
    with open_runner(inputs, out, workers, scheduler, progress) as runner:
        store = runner.store
        _refuse_another_sweep(store, inputs)
        errors = runner.compute(grid.runs.values(), stop_at_failure=False)
        summary = _summary(grid, store, errors)
        if store.path is not None and not store.obstacle:
            _write_summary(store.path, store.manifest, inputs, summary)
        result = _gathered(summary, grid.keys, store, extra, runner.computed)
    warn_of_violations(result.audit_violations)
    if errors:
        error = next(iter(errors.values()))
        message = f"{result.failed} of {result.runs} runs failed, one with: {error}"
        warnings.warn(message, DataWarning, stacklevel=2)
    return result


def _code_hashes(runs: Iterable[Run]) -> dict[str, list[str]]:
    """By name, the hashes that each piece of the user's code has in any of the runs."""
    hashes: dict[str, set[str]] = defaultdict(set)
    for run in runs:
        for name, text in run.key.own.hashes.items():
            hashes[name].add(text)
    return {name: sorted(texts) for name, texts in hashes.items()}


def _refuse_another_sweep(store: Store, inputs: dict[str, Any]) -> None:
    """A folder may gain runs, but every run that it lists must still be in the grid."""
    then, now = (
        {key.partition("-")[0] for key in x.get("runs") or ()} for x in (store.manifest, inputs)
    )
    if then <= now:
        return
    store.check_writable()
    code = store.manifest.get("code", {})
    changed = [x for x, texts in inputs["code"].items() if not set(code.get(x, ())) <= set(texts)]
    what = "inputs: the data, a setting, a policy or a value that is gone from its axis"
    what = f"code or value of {', '.join(changed)}" if changed else what
    raise InputError(f"{store.path} was made with other {what}; choose another folder")


def _write_summary(
    folder: Path, stored: dict[str, Any], inputs: dict[str, Any], summary: pd.DataFrame
) -> None:
    if stored and stored | inputs != stored:
        # A summary must never stand beside the keys of another grid, even after a kill.
        (folder / _SUMMARY).unlink(missing_ok=True)
        files.write_json(folder / MANIFEST, stored | inputs)
    if files.write_table(folder / _SUMMARY, summary):
        (folder / REPORT).unlink(missing_ok=True)


def read_sweep_folder(folder: Path) -> Sweep:
    if not (folder / _SUMMARY).is_file():
        raise InputError(f"{folder} holds an unfinished sweep; run it again to resume it")
    keys = files.read_stored(folder / MANIFEST)["runs"]
    kept = {path.stem for key in keys for path in (folder / RUNS / key).glob("*.parquet")}
    return _gathered(files.read_table(folder / _SUMMARY), keys, Store(folder, "sweep"), kept, 0)


def read_runs_by_key(folder: Path) -> Sweep:
    """Whatever runs a folder keeps, as a sweep whose one axis is the key."""
    if not (keys := sorted(path.name for path in (folder / RUNS).glob("[!.]*/"))):
        raise InputError(f"{folder} holds no finished run yet")
    cells = pd.DataFrame({"run": range(len(keys)), "key": keys})
    store = Store(folder, "sweep")
    kept = {path.stem for path in (folder / RUNS / keys[0]).glob("*.parquet")}
    return _gathered(_summary(Grid(cells, keys, {}), store, {}), keys, store, kept, 0)


def _gathered(
    summary: pd.DataFrame, keys: Sequence[str], store: Store, kept: Collection[str], computed: int
) -> Sweep:
    runs = summary.drop_duplicates("run")
    finished = runs["run"][runs["error"] == ""].tolist()

    def gather(name: str) -> pd.DataFrame:
        refuse_unknown("kept table", [name], {*ALWAYS_KEPT, *kept})
        if not finished:
            raise GateclosureError("every run failed; the summary has their errors")
        parts = pd.concat(store.read(keys[number], name).assign(run=number) for number in finished)
        # An item has no column on a day when no rule booked it.
        parts = parts.fillna(0.0) if name == "pay" else parts
        return runs[["run", *every_axis(summary)]].merge(parts, on="run", suffixes=("_axis", ""))

    reused, failed = len(finished) - computed, len(keys) - len(finished)
    violations = int(runs["audit_violations"].sum()) if finished else 0
    return Sweep(len(keys), computed, reused, failed, violations, summary, gather)


def _summary(grid: Grid, store: Store, errors: Mapping[str, str]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for number, key in enumerate(grid.keys):
        if key in errors:
            blank = {"run": number, "cost": float("nan")}
            rows += [
                {"settlement": rule, **blank} for rule in grid.runs[key].design.settlement_rules
            ]
            continue
        days = store.read(key, "days")
        names = ["penalty_usd", "forecast_fees_usd", "gap_usd", "audit_violations"]
        totals = {name: days[name].sum() for name in (*names, *energy_columns(days))}
        for rule, usd in uplift_by_rule_usd(days).items():
            figures = {"cost": days["cost_usd"].sum(), "uplift_usd": usd, **totals}
            rows.append({"run": number, "settlement": rule, **figures})
    table = grid.cells.merge(pd.DataFrame(rows), on="run")
    return table.assign(error=[errors.get(grid.keys[number], "") for number in table["run"]])
