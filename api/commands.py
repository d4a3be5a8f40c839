"""The commands. Each calls a public function, and returns its JSON object and text for people.

A command gets the options that were typed, under the names of that function's arguments.
"""

import json
import os
import sys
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
from gateclosure.experiments.sweeps.sweep import sweep_summary

Output: TypeAlias = tuple[dict[str, Any], str]
_MOST_ROWS = 60


def _progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _write_report(given: dict[str, Any]) -> None:
    # Finished work can be printed again from a folder that is read-only.
    if "out" in given and os.access(given["out"], os.W_OK):
        _progress(f"wrote {gateclosure.write_report(given['out'])}")


def study(**given: Any) -> Output:
    result = gateclosure.herrero_study(**given)
    out = given.get("out")
    hint = f"Figures and tables are in {out}." if out else "Add --out DIR for the figures."
    return result.summary(), f"{result}\n\n{hint}"


def clear(case: str, **given: Any) -> Output:
    result = gateclosure.clear(case=case, **given)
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
    title, tables = f"The first stage of {case}", {"Each period": pd.DataFrame(periods)}
    return totals, Summary(title, lead, details, cautions, tables).text()


def run(**given: Any) -> Output:
    kept = ["days", "ledger", "resources", "stages"]
    results = gateclosure.simulate(**given, tables=kept, progress=_progress)
    _write_report(given)
    return _of_run(results)


def settle(folder: str, settlements: list[str], **given: Any) -> Output:
    return _of_run(gateclosure.read_results(folder, "run").settle(settlements, **given))


def _of_run(results: Results) -> Output:
    pay = {"pay": pay_by_rule_usd(results).to_dict()}
    return results.summary() | pay, run_summary(results).text()


def backtest(**given: Any) -> Output:
    result = gateclosure.backtest(**given)
    if "out" in given:
        gateclosure.plot.backtest(result).savefig(Path(given["out"], "backtest.png"))
    return result.summary(), str(result)


def explain(folder: str, **given: Any) -> Output:
    is_price = "bus" in given
    for name in ("date", "settlement") if is_price else ("time", "stage"):
        if name in given:
            raise InputError(f"--{name} goes with --{'account' if is_price else 'bus'}")
    if is_price and "time" not in given:
        raise InputError("a price needs --time, as in --time 2020-01-31T14:05")
    results = gateclosure.read_results(folder, "run")
    found = results.explain_price(**given) if is_price else results.explain_pay(**given)
    warn_of_violations(results.summary()["audit_violations"])
    if not is_price and "date" not in given and len(results.days) > 1:
        return found, f"{found}\n\nThis is the run's first day. --date gives another."
    return found, str(found)


def game(**given: Any) -> Output:
    result = gateclosure.timing_game(**given, progress=_progress)
    return result.summary(), str(result)


def compare(file: str, **given: Any) -> Output:
    result = gateclosure.compare(**gateclosure.read_comparison(file) | given, progress=_progress)
    _write_report(given)
    return result.summary(), str(result)


def incentives(**given: Any) -> Output:
    if "seed" in given:
        given["seeds"] = [given.pop("seed")]
    if "tune" in given:
        given["tune"] = _values_to_tune(given["tune"])
    result = gateclosure.incentive_curves(**given, progress=_progress)
    _write_report(given)
    return result.summary(), str(result)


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


def sweep(file: str, baseline: object = None, **given: Any) -> Output:
    result = gateclosure.sweep(**gateclosure.read_sweep(file), **given, progress=_progress)
    names = ("runs", "computed", "reused", "failed", "audit_violations")
    summary = sweep_summary(result.summary, result.table, baseline)
    short = {name: table for name, table in summary.tables.items() if len(table) <= _MOST_ROWS}
    hint = (
        f"Runs computed: {result.computed}, and reused: {result.reused}. They are stored in "
        f"{given['out']}, and `gateclosure report` on that folder shows every table."
    )
    summary = replace(summary, tables=short, details=[*summary.details, hint])
    return {name: getattr(result, name) for name in names}, summary.text()


def view(**given: Any) -> Output:
    # The other commands would pay for importing matplotlib.
    from gateclosure.experiments.live.server import serve

    address = serve(**given, progress=_progress)
    return {"address": address}, f"Stopped the live view at {address}"


def report(**given: Any) -> Output:
    path = gateclosure.write_report(**given)
    return {"report": str(path)}, f"Wrote {path}"


def check(case: str) -> Output:
    summary = summarise(gateclosure.load_case(case))
    return summary, format_summary(summary)


def export(folder: str, overwrite: bool = False, **given: Any) -> Output:
    gateclosure.write_case(gateclosure.load_case(**given), folder, overwrite=overwrite)
    return {"folder": folder}, f"Wrote {folder}"
