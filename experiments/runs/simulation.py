"""Simulates whole days in this process: one run, which may be stored and resumed, or several."""

import datetime as dt
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from gateclosure.agents.assignment import Policies, policy_keys
from gateclosure.agents.model import MarketModel, resolve
from gateclosure.agents.results.manifest import new_manifest
from gateclosure.agents.results.results import Results, read_run, results_in_memory
from gateclosure.agents.results.store import Store, Tables, open_store, store_days, write_csv
from gateclosure.agents.results.summary import warn_of_violations
from gateclosure.agents.results.tables import ALL_TABLES, TABLES, day_tables
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.loading import is_made_to_fit
from gateclosure.common.digest import digest
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown
from gateclosure.common.progress import Progress, ProgressBar
from gateclosure.experiments.runs.checkpoint import Checkpoints
from gateclosure.experiments.runs.play import RULES, ReadsRulesError, groups, models_of, play
from gateclosure.experiments.runs.run import Run
from gateclosure.iso.market.system import apply_design
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design, with_settlements


def simulate(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    policies: Policies | None = None,
    start: dt.date | str | None = None,
    days: int = 1,
    seed: int = 0,
    outages: bool = False,
    solver: SolverOptions | None = None,
    pricing: object = None,
    settlements: Sequence[object] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    csv: bool = False,
    tables: Sequence[str] = TABLES,
    progress: Progress | None = None,
) -> Results:
    """Simulate whole days, and settle each under every settlement rule.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        policies: Policies by participant, owner or technology, in that order of precedence. By
            default producers and loads follow `AlwaysUpdate()`, and other units `Truthful()`.
        start: The first delivery day. By default the case's first.
        days: How many delivery days to run. Default 1.
        seed: The seed of the forecast revisions, the outages and each policy's draws. Default 0.
        outages: Whether thermal units fail at random. Default false.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        pricing: A pricing rule or its name. By default the design's.
        settlements: A list of settlement rules or their names. By default the design's.
        out: A folder to which every table goes, day by day. The same call resumes a killed run, and
            one with more `days` extends it. By default results stay in memory.
        overwrite: Whether to replace the run that `out` holds. Default false.
        csv: Whether `out` also gets a CSV file for each table. Default false.
        tables: The tables to keep in memory, if there is no `out`. The default also keeps those
            that `Results.settle` and the explanations need.
        progress: Called with a line of text as work is done. Default none. With or without it, a
            terminal or a notebook shows a bar with the time left.
    """
    if csv and out is None:
        raise InputError("CSV files need a folder to go in: give out as well")
    refuse_unknown("table", tables, ALL_TABLES)
    loaded, design = resolve(case, design, start=start, days=days)
    design = with_settlements(design, settlements)
    if pricing is not None:
        design = replace(design, pricing=pricing)
    policies, solver = {} if policies is None else policies, solver or SolverOptions()
    run = Run(loaded, design, policies, start, days, seed, outages, solver)
    model = run.model()
    if out is None:
        names = ALL_TABLES if set(tables) >= set(TABLES) else sorted({"days", *tables})
        results = results_in_memory(_manifest(run, model), dict(_days(run, model, names, progress)))
    else:
        with open_store(out, "run", overwrite=overwrite) as store:
            had_csv = bool(store.manifest) and Path(out, "days.csv").is_file()
            is_new = _resume(store, run, model, case, progress)
            results = read_run(Path(out))
            # CSV files that were there follow the new days, and stand in a read-only folder.
            if (csv or (had_csv and is_new)) and not (had_csv and store.obstacle):
                write_csv(Path(out), results.manifest["dates"])
    warn_of_violations(results.summary()["audit_violations"])
    return results


def simulate_each(
    runs: Mapping[str, Run], names: Sequence[str] = ALL_TABLES, progress: Progress | None = None
) -> dict[str, Results]:
    """What `simulate` would give for each run, with the tables in `names`. Work is shared."""
    manifests: dict[str, dict[str, Any]] = {}
    days: dict[str, dict[str, Tables]] = {label: {} for label in runs}
    waiting = groups(runs)
    while waiting:
        models = models_of(group := waiting.pop(0))
        manifests |= {x: _manifest(runs[x], model) for model in models for x in models[model]}
        try:
            with _gate_bar(list(models), progress) as bar:
                for label, model, day in play(models, bar.update):
                    date = day.settled.date.isoformat()
                    days[label][date] = day_tables(model.case, day, names)
                    bar.say(f"settled {date} for {label}")
        except ReadsRulesError:
            apart = {label: run for item in group for label, run in item.items()}
            waiting += groups(apart, join_rules=False)
    return {label: results_in_memory(manifests[label], days.pop(label)) for label in runs}


def _manifest(run: Run, model: MarketModel) -> dict[str, Any]:
    settings = run.policies, run.seed, run.outages, run.solver
    return new_manifest(model.case, run.design, model.calendar.days, *settings)


def _days(
    run: Run,
    model: MarketModel,
    names: Sequence[str],
    progress: Progress | None,
    on_stored: Callable[[], None] = lambda: None,
) -> Iterator[tuple[str, Tables]]:
    with _gate_bar([model], progress) as bar:
        played = play({model: {"": run}}, bar.update)
        for count, (_, _, day) in enumerate(played, start=model.days_settled + 1):
            yield day.settled.date.isoformat(), day_tables(model.case, day, names)
            on_stored()
            bar.say(f"settled {day.settled.date}, day {count} of {run.days}")


def _gate_bar(models: Sequence[MarketModel], progress: Progress | None) -> ProgressBar:
    """Counts the gates of the days that are not settled yet, taking each to have the first's."""
    calendar = models[0].calendar
    days = sum(len(calendar.days) - model.days_settled for model in models)
    return ProgressBar(days * len(calendar.gates_of(calendar.days[0])), "gates", progress)


def _resume(
    store: Store, run: Run, model: MarketModel, source: Case | str | Path, progress: Progress | None
) -> bool:
    """Compute the days that the folder lacks. Returns whether there were any."""
    assert store.path is not None
    kept = _days_that_stand(store, run, source)
    whole = list(takewhile(lambda date: store.has(date, ALL_TABLES), kept))
    if len(whole) == run.days and store.manifest["complete"]:
        store.warn_of_other_versions()
        if progress:
            progress(f"{store.path} already holds this run")
        return False
    store.check_writable()
    manifest, checkpoints = _manifest(run, model), Checkpoints(store.path, run, model)
    dates = checkpoints.restore(whole)
    if dates and progress:
        progress(f"resuming after {dates[-1]}")
    if again := kept[len(dates) :]:
        cause = f"{kept[len(whole)]} is damaged" if whole != kept else "no checkpoint covers them"
        message = f"{store.path}: the days from {again[0]} are computed again, because {cause}"
        warnings.warn(message, DataWarning, stacklevel=3)

    def save() -> None:
        # One gate can end two days, and then the model is ahead of the first.
        if model.days_settled == len(dates) < run.days and not run.key.own.doubts:
            checkpoints.save(dates)

    manifest |= {"dates": dates, "key": run.key.parts}
    store_days(store, manifest, _days(run, model, ALL_TABLES, progress, save))
    store.write_manifest(manifest | {"complete": True})
    return True


def _days_that_stand(store: Store, run: Run, source: Case | str | Path) -> list[str]:
    """The stored days that this run would give too. A folder of another run is refused."""
    stored, wanted = store.manifest, run.key.parts
    if not stored or not (stored["dates"] or store.other_versions):
        return []
    then, days = dict(stored.get("key") or {}), stored["settings"]["days"]
    if run.days >= len(stored["dates"]):
        then["days"] = wanted["days"]
    # A built-in case is made as long as its run, and so changes as the run is extended.
    has_grown = is_made_to_fit(source) and days != run.days
    if has_grown:
        shorter = apply_design(*resolve(source, run.design, start=run.start, days=days))
        has_grown = then.get("input data") == digest(shorter) != wanted["input data"]
    if has_grown:
        then["input data"] = wanted["input data"]
    advice = "choose another folder, or replace it with --overwrite (overwrite=True in Python)"
    if changed := [name for name, text in wanted.items() if then.get(name) != text]:
        store.check_writable()
        what = ", ".join(changed) if "key" in stored else "commands"
        raise InputError(f"{store.path} holds results made with other {what}; {advice}")
    if doubts := run.key.own.doubts:
        problem = f"{store.path} holds results that may be out of date, as your code {doubts[0]}"
        if stored["complete"]:
            raise InputError(f"{problem}; open them with read_results, {advice}")
        warnings.warn(f"{problem}; they are computed again", DataWarning, stacklevel=4)
        return []
    if has_grown:
        message = f"{store.path}: all days are computed again, because the longer case is new"
        warnings.warn(message, DataWarning, stacklevel=4)
        return []
    # A day looks ahead into the next one's market, which a run's last day does not have.
    return list(stored["dates"][: None if days == run.days else min(days, run.days) - 1])


def compare_rules(
    case: Case | str | Path,
    design: Design | str | Path | None = None,
    *,
    rules: Mapping[str, Mapping[str, object]],
    policies: Policies | None = None,
    start: dt.date | str | None = None,
    days: int = 1,
    seed: int = 0,
    outages: bool = False,
    solver: SolverOptions | None = None,
    tables: Sequence[str] = ("ledger", "prices", "resources"),
    progress: Progress | None = None,
) -> dict[str, Results]:
    """Simulate the same days under each of several sets of pricing and settlement rules.

    Each gate is cleared once for all of them. If a policy learns from its pay or reads what the
    rules change, each set of rules gets a run of its own instead.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case.
        design: A `Design`, a preset's name, or a TOML file. By default the case's own.
        rules: By label, what to change of the design's `pricing`, `uplift`, `allocation` and
            `settlements`, as in `{"as designed": {}, "hull": {"pricing": "convex-hull"}}`.
        policies: Policies by participant, owner or technology, in that order of precedence. By
            default producers and loads follow `AlwaysUpdate()`, and other units `Truthful()`.
        start: The first delivery day. By default the case's first.
        days: How many delivery days to run. Default 1.
        seed: The seed of the forecast revisions, the outages and each policy's draws. Default 0.
        outages: Whether thermal units fail at random. Default false.
        solver: The MIP gap, time limit and solver. By default `SolverOptions()`.
        tables: The tables to keep beside `days`. By default `ledger`, `prices` and `resources`.
        progress: Called with a line of text as work is done. Default none. With or without it, a
            terminal or a notebook shows a bar with the time left.

    Returns:
        By label, the `Results` that `simulate` would give under those rules.
    """
    refuse_unknown("table", tables, ALL_TABLES)
    case, chosen = resolve(case, design, start=start, days=days)
    policies, solver = {} if policies is None else policies, solver or SolverOptions()
    policy_keys(case, policies)
    seed = whole_number("the seed", seed, 0)
    run = Run(case, chosen, policies, start, days, seed, outages, solver)
    runs = {label: replace(run, design=x) for label, x in _variants(chosen, rules).items()}
    results = simulate_each(runs, sorted({"days", *tables}), progress)
    warn_of_violations(max(each.summary()["audit_violations"] for each in results.values()))
    return results


def _variants(design: Design, rules: Mapping[str, Mapping[str, object]]) -> dict[str, Design]:
    choices = rules.values() if isinstance(rules, Mapping) else ()
    if not choices or not all(isinstance(changes, Mapping) for changes in choices):
        raise InputError("rules must map labels to choices, as in {'aic': {'pricing': 'aic'}}")
    variants = {}
    for label, changes in rules.items():
        try:
            refuse_unknown("choice", changes, RULES)
            variants[label] = replace(design, **changes)  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"rules {label!r}: {error}") from None
    return variants
