"""Runs that differ by their settlement rules alone are cleared once, and settled under all."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from gateclosure.experiments.runs.fingerprint import fingerprint
from gateclosure.experiments.runs.run import Run, Tables
from gateclosure.experiments.runs.workers import Outcome
from gateclosure.iso.design.rules import OwnRule
from gateclosure.iso.design.settlements import PLAIN
from gateclosure.settlement.payments import MARKET_ITEMS

Compute = Callable[[Mapping[str, Run]], Iterator[tuple[str, Outcome]]]
# By run: from each of its rules' labels in the joint run to that rule's name.
_Names = dict[str, dict[str, str]]


def cleared_once(runs: Mapping[str, Run], compute: Compute) -> Iterator[tuple[str, Outcome]]:
    joint: dict[str, Run] = {}
    names: dict[str, _Names] = {}
    for group in _groups(runs):
        first = next(iter(group))
        joint[first], names[first] = _joined(group) if len(group) > 1 else (group[first], {})
    failed: dict[str, Run] = {}
    for first, outcome in compute(joint):
        if not names[first]:
            yield first, outcome
        elif outcome.error:
            failed |= {key: runs[key] for key in names[first]}
        else:
            for key, own in names[first].items():
                yield key, replace(outcome, tables=_own_tables(outcome.tables, own))
                # The joint run's warnings are given once.
                outcome = replace(outcome, warnings=())
    # Tried alone, a bad rule takes no other with it.
    yield from compute(failed)


def _groups(runs: Mapping[str, Run]) -> list[dict[str, Run]]:
    varied = len({fingerprint(run.design.settlements) for run in runs.values()}) > 1
    groups: dict[str, dict[str, Run]] = defaultdict(dict)
    for key, run in runs.items():
        if varied and not any(map(_may_heed_rules, run.policies.values())):
            plain = replace(run, design=replace(run.design, settlements=PLAIN))
            groups[plain.checked_key()][key] = run
        else:
            groups[f"only {key}"][key] = run
    return list(groups.values())


def _may_heed_rules(policy: object) -> bool:
    """It learns from its pay, or is the user's own, which is shown the design and its pay."""
    policy = getattr(policy, "policy", policy) if _is_built_in(policy) else policy
    return hasattr(policy, "learn") or not _is_built_in(policy)


def _is_built_in(policy: object) -> bool:
    return type(policy).__module__.startswith("gateclosure.")


def _joined(group: Mapping[str, Run]) -> tuple[Run, _Names]:
    rules: dict[str, OwnRule] = {}
    names: _Names = {key: {} for key in group}
    for key, run in group.items():
        for name, rule in run.design.settlement_rules.items():
            held = rules.setdefault(fingerprint((name, rule)), OwnRule(f"#{len(rules)}", rule))
            names[key][held.name] = name
    return replace(run, design=replace(run.design, settlements=list(rules.values()))), names


def _own_tables(tables: Tables, own: Mapping[str, str]) -> Tables:
    """One run's part of the joint tables."""
    days: dict[str, pd.Series[float]] = {}
    for heading, column in tables["days"].items():
        if match := re.fullmatch(r"(.*uplift)_#\d+_usd", str(heading)):
            for label, name in own.items():
                days[f"{match[1]}_{name}_usd"] = tables["days"][f"{match[1]}_{label}_usd"]
        else:
            days[str(heading)] = column
    kept = tables | {"days": pd.DataFrame(days)}
    for name in tables.keys() & {"pay", "ledger"}:
        kept[name] = _own_rows(tables[name], own)
    always = {f"{item}_usd" for item in (*MARKET_ITEMS, "pay", "cost", "profit")}
    unused = [x for x in kept["pay"].filter(regex="_usd$") if not kept["pay"][x].any()]
    kept["pay"] = kept["pay"].drop(columns=[x for x in unused if x not in always])
    return kept


def _own_rows(table: pd.DataFrame, own: Mapping[str, str]) -> pd.DataFrame:
    parts = [table[table["settlement"] == label].assign(settlement=x) for label, x in own.items()]
    rows = pd.concat(parts).astype({"settlement": table["settlement"].dtype})
    return rows.sort_values("date", kind="stable", ignore_index=True)
