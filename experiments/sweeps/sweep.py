"""A grid of runs, gathered into tidy tables and summarised in words."""

import datetime as dt
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gateclosure.agents.assignment import Policies
from gateclosure.agents.results import store as files
from gateclosure.agents.results import summary as words
from gateclosure.agents.results.results import energy_columns, uplift_by_rule_usd
from gateclosure.agents.results.store import MANIFEST, REPORT, RUNS, Store
from gateclosure.agents.results.summary import warn_of_violations
from gateclosure.agents.results.tables import ALL_TABLES
from gateclosure.cases.case import Case
from gateclosure.cases.profile import Floats
from gateclosure.common.digest import digest
from gateclosure.common.display import Summary, dollars, rule_label, signed
from gateclosure.common.errors import DataWarning, GateclosureError, InputError, refuse_unknown
from gateclosure.common.progress import Progress
from gateclosure.experiments.analysis.intervals import estimate, half_width
from gateclosure.experiments.runs.run import ALWAYS_KEPT, Run
from gateclosure.experiments.runs.runner import open_runner
from gateclosure.experiments.sweeps.grid import Grid, lay_grid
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


_MOST_NAMED = 4
_COST, _CHANGE = "System cost", ["change_usd", "change_ci_usd"]
# Gives one table of every run, by its name.
Tables = Callable[[str], pd.DataFrame]


def every_axis(summary: pd.DataFrame) -> list[str]:
    return list(summary.columns[1 : list(summary.columns).index("settlement")])


def setting_axes(summary: pd.DataFrame) -> list[str]:
    axes = every_axis(summary)
    return [axis for axis in axes if axis != "seed"] or axes


def finished_rules(summary: pd.DataFrame) -> list[str]:
    """The settlement rules of the runs that did not fail."""
    return list(summary["settlement"][summary["error"] == ""].unique())


def finished_runs(summary: pd.DataFrame) -> pd.DataFrame:
    """A row per run that did not fail."""
    rows = summary[summary["error"] == ""]
    if rows.empty:
        return rows
    uplift = rows.pivot(index="run", columns="settlement", values="uplift_usd")
    runs = rows.drop_duplicates("run").join(
        uplift.add_prefix("uplift_").add_suffix("_usd"), on="run"
    )
    labels = runs[setting_axes(summary)].astype(str).itertuples(index=False)
    return runs.assign(
        setting=[", ".join(label) for label in labels],
        # Without its penalties, a run that sheds load would look cheap.
        system_cost_usd=runs["cost"] + runs["penalty_usd"],
    )


def daily_comparison(summary: pd.DataFrame, table: Tables, baseline: object = None) -> pd.DataFrame:
    """System cost and producers' pay, against a baseline. `Sweep.against` gives the details."""
    axes = [axis for axis in every_axis(summary) if axis not in ("seed", "start")]
    runs = summary[summary["error"] == ""].drop_duplicates("run").set_index("run")
    labels = [", ".join(row) or "all" for row in runs[axes].astype(str).to_numpy()]
    settings = list(dict.fromkeys([_baseline(baseline, labels), *labels]))
    days, pay = table("days"), table("pay")
    parts = [days.assign(figure=_COST, usd=days["cost_usd"] + days["penalty_usd"])]
    # Release 0.1.0 did not mark them.
    if "is_producer" in pay:
        own = pay[pay["is_producer"].fillna(False).astype(bool)]
        who = own["participant"] if own["participant"].nunique() <= _MOST_NAMED else "all producers"
        rule = own["settlement"].map(rule_label).astype(str)
        parts.append(own.assign(figure="Pay of " + who + " under " + rule, usd=own["pay_usd"]))
    usd = pd.concat(parts).groupby(["figure", "run", "date"], sort=False)["usd"].sum().reset_index()
    usd = usd.join(
        runs.assign(setting=labels, seed=runs.get("seed", 0))[["setting", "seed"]], on="run"
    )
    rows = []
    for figure, own in usd.groupby("figure", sort=False):
        by_day = own.pivot_table("usd", ["date", "seed"], "setting").reindex(columns=settings)
        for setting, daily_usd in by_day.dropna(axis=1, how="all").items():
            row = {"figure": figure, "setting": setting, "mean_usd": daily_usd.mean()}
            change_usd = (daily_usd - by_day[settings[0]]).dropna().groupby("date").mean()
            if setting != settings[0] and len(change_usd):
                row |= estimate("change", change_usd.to_numpy(), over_days=True)
            rows.append(row)
    return pd.DataFrame(rows, columns=["figure", "setting", "mean_usd", *_CHANGE])


def _baseline(given: object, labels: list[str]) -> str:
    """The label of the setting that the user named, where 2 is as good as 2.0."""
    if given is None:
        return labels[0]
    label = ", ".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    whole = partial(re.sub, r"(?<=\d)\.0(?=,|$)", "")
    known = {whole(x): x for x in labels} | {x: x for x in labels}
    refuse_unknown("baseline", [label := label if label in known else whole(label)], known)
    return known[label]


def sweep_summary(
    summary: pd.DataFrame, table: Tables | None = None, baseline: object = None
) -> Summary:
    """A sweep in words and tables. With `table`, its settings are compared day by day.

    Seeds are repeats, and the other axes make a setting.
    """
    axes, runs = setting_axes(summary), finished_runs(summary)
    failed = summary[summary["error"] != ""].drop_duplicates("run")
    named = ", ".join(axes)
    title = f"A sweep of {words.counted(summary['run'].nunique(), 'run')} over {named}"
    failures = {"Failed runs": failed[[*every_axis(summary), "error"]].astype(str)}
    if runs.empty:
        return Summary(title, "Every run failed.", tables=failures)
    cautions = _cautions(runs, axes, len(failed))
    uplifts = words.uplift_headings(finished_rules(summary))
    columns = ["system_cost_usd", "penalty_usd", *uplifts, "gap_usd"]
    groups = _on_shared_seeds(runs).groupby("setting", sort=False)
    means = groups[columns].mean().assign(runs=groups.size())
    means = means.sort_values("system_cost_usd", kind="stable")
    low, high = means.index[[0, -1]]
    low_usd, high_usd = means["system_cost_usd"].iloc[[0, -1]]
    details = ["System cost is production cost plus penalties, as a mean over any seeds."]
    lead = f"A run's system cost is {dollars(low_usd)} for every value of {named}."
    if high_usd - low_usd >= 0.005:
        lead = (
            f'A run\'s system cost ranges from {dollars(low_usd)}, with "{low}", to '
            f'{dollars(high_usd)}, with "{high}".'
        )
        if high_usd - low_usd <= means["gap_usd"].iloc[[0, -1]].max():
            cautions.append("That range is within the MIP gaps; confirm it at a tighter gap.")
        if "seed" in runs and "seed" not in axes:
            by_seed = runs.pivot_table("system_cost_usd", "seed", "setting")
            if len(paired_usd := (by_seed[high] - by_seed[low]).dropna().to_numpy()) > 1:
                details.append(_over_seeds(paired_usd))
                if abs(paired_usd.mean()) <= half_width(paired_usd):
                    cautions.append("The 95% interval of that range includes zero.")
    tables = {"Each setting's mean, cheapest first": means.reset_index()}
    if table:
        daily = daily_comparison(summary, table, baseline)
        lead += _against_baseline(daily)
        tables["A day's mean, and its change from the baseline"] = daily
    if "seed" in runs and "seed" not in axes:
        tables["Each run"] = runs[["setting", "seed", *columns]].astype({"seed": str})
    shown = {x: words.readable(y, uplifts).rename(columns=uplifts) for x, y in tables.items()}
    return Summary(title, lead, details, cautions, shown | failures)


def _on_shared_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs of the seeds that every setting finished, or all of them if there is none."""
    if "seed" not in runs:
        return runs
    is_shared = runs.groupby("seed")["setting"].transform("nunique") == runs["setting"].nunique()
    return runs[is_shared] if is_shared.any() else runs


def _against_baseline(daily: pd.DataFrame) -> str:
    """A sentence on each setting's cost, or on the cheapest and dearest if there are many."""
    rows = daily[daily["figure"] == _COST].dropna(subset="change_usd").sort_values("change_usd")
    rows = rows if len(rows) <= 3 else rows.iloc[[0, -1]]
    phrases = []
    for setting, usd, half_usd in rows[["setting", *_CHANGE]].to_numpy():
        amount = f"{{}} ± {dollars(half_usd)} a day" if half_usd >= 0.005 else "{} a day"
        verb = signed(usd, f"costs the system {amount} more", f"saves {amount}", "costs the same")
        phrases.append(f'"{setting}" {verb}')
    baseline = daily["setting"][0]
    return f' Against "{baseline}", {words.in_a_sentence(phrases)}.' if phrases else ""


def _cautions(runs: pd.DataFrame, axes: list[str], failed: int) -> list[str]:
    cautions = words.audit_cautions(runs["audit_violations"].sum())
    if failed:
        cautions.append(
            f"{words.counted(failed, 'run')} failed. Settings are compared on the seeds that they "
            "all finished, if there are any."
        )
    if unlike := [axis for axis in axes if axis in ("case", "days", "start")]:
        cautions.append(
            f"The runs differ in {' and '.join(unlike)}, so costs are not like for like."
        )
    if penalised := int((runs["penalty_usd"] >= 0.005).sum()):
        cautions.append(f"Penalties, as for lost load, arose in {words.counted(penalised, 'run')}.")
    return cautions


def _over_seeds(paired_usd: Floats) -> str:
    """How far apart the dearest and cheapest settings are, from their difference by seed."""
    text = f"Over {len(paired_usd)} seeds, the extremes differ by {dollars(paired_usd.mean())}"
    if (half_usd := half_width(paired_usd)) > 0:
        caveat = "with no allowance for having picked them"
        return f"{text} ± {dollars(half_usd)} (95%, {caveat})."
    return f"{text}. The seeds do not move that, so they give no interval."
