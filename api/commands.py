"""The commands. Each calls a public function, and returns its JSON object and text for people."""

import json
import os
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

import gateclosure
from gateclosure.agents.results.results import Results, pay_by_rule_usd, run_summary
from gateclosure.agents.results.summary import audit_cautions, warn_of_violations
from gateclosure.cases.summary import format_summary, summarise
from gateclosure.common.display import Summary, capitalised, in_words, money
from gateclosure.common.errors import InputError
from gateclosure.experiments.sweeps.summary import sweep_summary

Output: TypeAlias = tuple[dict[str, Any], str]
_MOST_ROWS = 60


def _progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _arguments(args: Namespace) -> dict[str, Any]:
    """The options that were typed, under the names of the function's arguments."""
    given = {name: value for name, value in vars(args).items() if name not in ("command", "json")}
    if limits := {name: given.pop(name) for name in ("gap", "time_limit_s") if name in given}:
        given["solver"] = gateclosure.SolverOptions(**limits)
    return given


def study(args: Namespace) -> Output:
    result = gateclosure.herrero_study(**_arguments(args))
    hint = "Add --out DIR for the figures."
    if "out" in args:
        hint = f"Figures and tables are in {args.out}."
    return result.summary(), f"{result}\n\n{hint}"


def clear(args: Namespace) -> Output:
    result = gateclosure.clear(**_arguments(args))
    totals, prices = result.summary(), result.prices
    periods = {
        "Period": [f"{time:%Y-%m-%d %H:%M}" for time in prices.index],
        "Output (MW)": result.output_mw.sum(axis=1),
        "Units on": result.on.sum(axis=1),
        "Lowest price ($/MWh)": prices.min(axis=1).map("{:z9,.2f}".format),
        "Highest price ($/MWh)": prices.max(axis=1).map("{:z9,.2f}".format),
        "Prices unique": result.price_is_unique.all(axis=1),
    }
    lead = (
        f"The schedule costs {money(result.cost_usd)}, and none can cost less than "
        f"{money(result.bound_usd)} ({result.status})."
    )
    details = [
        f"Make-whole payments are {money(sum(totals['make_whole'].values()))}, and lost "
        f"opportunity costs are {money(sum(totals['lost_opportunity'].values()))}.",
        "\n".join(
            f"{capitalised(in_words(key))}: {round(mwh, 6):,.10g}"
            for key, mwh in totals.items()
            if key.endswith("_mwh") and (mwh or key == "unserved_mwh")
        ),
        f"Audit violations: {totals['audit_violations']}",
    ]
    cautions = [*audit_cautions(totals["audit_violations"]), *result.audit_violations]
    tables = {"Each period": pd.DataFrame(periods)}
    return totals, Summary(
        f"The first stage of {args.case}", lead, details, cautions, tables
    ).text()


def run(args: Namespace) -> Output:
    kept = ["days", "ledger", "resources", "stages"]
    results = gateclosure.simulate(**_arguments(args), tables=kept, progress=_progress)
    # A finished run can be printed again from a folder that is read-only.
    if "out" in args and os.access(args.out, os.W_OK):
        _progress(f"wrote {gateclosure.write_report(args.out)}")
    return _of_run(results)


def settle(args: Namespace) -> Output:
    stored = gateclosure.read_results(args.folder, "run")
    return _of_run(stored.settle(args.settlements, out=vars(args).get("out")))


def _of_run(results: Results) -> Output:
    pay = {"pay": pay_by_rule_usd(results).to_dict()}
    return results.summary() | pay, run_summary(results).text()


def backtest(args: Namespace) -> Output:
    result = gateclosure.backtest(**_arguments(args))
    if "out" in args:
        gateclosure.plot.backtest(result).savefig(Path(args.out, "backtest.png"))
    return result.summary(), str(result)


def explain(args: Namespace) -> Output:
    given, is_price = _arguments(args), "bus" in args
    for name in ("date", "settlement") if is_price else ("time", "stage"):
        if name in given:
            raise InputError(f"--{name} goes with --{'account' if is_price else 'bus'}")
    if is_price and "time" not in given:
        raise InputError("a price needs --time, as in --time 2020-01-31T14:05")
    results = gateclosure.read_results(given.pop("folder"), "run")
    found = results.explain_price(**given) if is_price else results.explain_pay(**given)
    warn_of_violations(results.summary()["audit_violations"])
    return found, str(found)


def game(args: Namespace) -> Output:
    result = gateclosure.timing_game(**_arguments(args), progress=_progress)
    return result.summary(), str(result)


def compare(args: Namespace) -> Output:
    given = _arguments(args)
    given = gateclosure.read_comparison(given.pop("file")) | given
    return _with_report(args, gateclosure.compare(**given, progress=_progress))


def _with_report(args: Namespace, result: Any) -> Output:
    # Finished work can be printed again from a folder that is read-only.
    if "out" in args and os.access(args.out, os.W_OK):
        _progress(f"wrote {gateclosure.write_report(args.out)}")
    return result.summary(), str(result)


def incentives(args: Namespace) -> Output:
    given = _arguments(args)
    if "seed" in given:
        given["seeds"] = [given.pop("seed")]
    if "tune" in given:
        given["tune"] = _values_to_tune(given["tune"])
    return _with_report(args, gateclosure.incentive_curves(**given, progress=_progress))


def _values_to_tune(options: list[list[str]]) -> dict[str, dict[str, list[object]]]:
    """By rule and field, the values that the `--tune` options list."""
    tune: dict[str, dict[str, list[object]]] = {}
    for words in options:
        if len(words) < 3:
            raise InputError(f"--tune takes a rule, a field and its values, not {' '.join(words)}")
        rule, field, *values = words
        tune.setdefault(rule, {}).setdefault(field, []).extend(map(_plain_value, values))
    return tune


def _plain_value(word: str) -> object:
    try:
        return json.loads(word)
    except ValueError:
        return word


def sweep(args: Namespace) -> Output:
    given = _arguments(args)
    grid, baseline = gateclosure.read_sweep(given.pop("file")), given.pop("baseline", None)
    result = gateclosure.sweep(**grid, **given, progress=_progress)
    names = ("runs", "computed", "reused", "failed", "audit_violations")
    summary = sweep_summary(result.summary, result.table, baseline)
    short = {name: table for name, table in summary.tables.items() if len(table) <= _MOST_ROWS}
    hint = (
        f"Runs computed: {result.computed}, and reused: {result.reused}. They are stored in "
        f"{args.out}, and `gateclosure report` on that folder shows every table."
    )
    summary = replace(summary, tables=short, details=[*summary.details, hint])
    return {name: getattr(result, name) for name in names}, summary.text()


def view(args: Namespace) -> Output:
    # The other commands would pay for importing matplotlib.
    from gateclosure.experiments.live.server import serve

    address = serve(**_arguments(args), progress=_progress)
    return {"address": address}, f"Stopped the live view at {address}"


def report(args: Namespace) -> Output:
    path = gateclosure.write_report(**_arguments(args))
    return {"report": str(path)}, f"Wrote {path}"


def check(args: Namespace) -> Output:
    summary = summarise(gateclosure.load_case(args.case))
    return summary, format_summary(summary)


def export(args: Namespace) -> Output:
    given = _arguments(args)
    writing = {name: given.pop(name) for name in ("folder", "overwrite") if name in given}
    gateclosure.write_case(gateclosure.load_case(**given), **writing)
    return {"folder": args.folder}, f"Wrote {args.folder}"
