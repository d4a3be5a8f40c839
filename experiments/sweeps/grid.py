"""Turns a sweep's axes into its runs, and refuses a bad one before anything is computed.

An axis sets any field of a case, design, solver or policy, by a dotted name such as `design.gap`.
"""

import datetime as dt
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Set
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gateclosure.agents.assignment import policy_keys
from gateclosure.agents.model import resolve
from gateclosure.agents.results.manifest import describe_policy
from gateclosure.cases.case import Case
from gateclosure.cases.fields import is_number, whole_number
from gateclosure.cases.loading import is_made_to_fit
from gateclosure.common.errors import DataWarning, InputError, unknown_name
from gateclosure.experiments.runs.run import Run
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design
from gateclosure.settlement.rules import rules_by_name

_PLAIN = ("start", "days", "seed", "outages")
_NESTED = {"case": Case, "design": Design, "solver": SolverOptions}
# From the rest of a dotted name to its value. An empty name stands for the thing itself.
Changes = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Grid:
    # A row per run: its number and its axis values.
    cells: pd.DataFrame
    # Each row's key. Rows that come to the same inputs have the same one.
    keys: list[str]
    runs: dict[str, Run]


def lay_grid(base: Mapping[str, Any], axes: Mapping[str, Any], max_runs: int) -> Grid:
    if not isinstance(axes, Mapping) or not axes:
        raise InputError("a sweep needs at least one axis, such as seed = [1, 2, 3]")
    most = whole_number("max_runs", max_runs, 1)
    points = {name: axis_points(name, values, most) for name, values in axes.items()}
    if (count := prod(map(len, points.values()))) > most:
        raise InputError(f"the grid has {count:,} runs, over the limit of {most:,}; see max_runs")
    rows: list[dict[str, Any]] = []
    keys, runs = [], {}
    cases: dict[object, Case] = {}
    for cell in product(*points.values()):
        labels = {name: label for name, (label, _) in zip(points, cell, strict=True)}
        values = {name: value for name, (_, value) in zip(points, cell, strict=True)}
        try:
            run = changed_run(base, values, cases)
            key = run.key.name
        except InputError as error:
            at = ", ".join(f"{name} = {label}" for name, label in labels.items())
            raise InputError(f"{error} (with {at})") from None
        rows.append({"run": len(rows), **labels})
        keys.append(key)
        runs[key] = run
    if len(runs) < len(keys):
        warnings.warn(
            f"only {len(runs)} of the {len(keys)} runs differ: an axis sets something that another "
            "setting overrides, as a design's lost-load price does the case's",
            DataWarning,
            stacklevel=3,
        )
    return Grid(pd.DataFrame(rows), keys, runs)


def axis_points(name: object, values: Any, most: int) -> list[tuple[Any, Any]]:
    """An axis as (label, value) pairs. A mapping gives its own labels."""
    _check_name(name)
    if isinstance(values, str | Set) or not isinstance(values, Iterable):
        raise InputError(f"axis {name!r} must be a list of values, not {values!r}")
    items = list(islice(values, most + 1))
    if not items:
        raise InputError(f"axis {name!r} is empty")
    if len(items) > most:
        raise InputError(f"axis {name!r} alone is over the limit of {most:,} runs; see max_runs")
    # A numpy array's elements are not the ints and floats that settings are checked to be.
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    labels = [_label(item) for item in items]
    # A Parquet column has one type.
    if not all(map(is_number, labels)) and len(set(map(type, labels))) > 1:
        labels = list(map(str, labels))
    for label, times in Counter(labels).items():
        if times > 1:
            raise InputError(
                f"axis {name!r} has {label!r} more than once; if the values differ, give a "
                "mapping from labels to them"
            )
    if isinstance(values, Mapping):
        items = list(values.values())
    return list(zip(labels, items, strict=True))


def _check_name(name: object) -> None:
    if isinstance(name, str) and all(name.split(".")):
        head, _, rest = name.partition(".")
        if name in _PLAIN or head in _NESTED or (head == "policies" and rest):
            return
    deeper = [f"{head}.{field}" for head, kind in _NESTED.items() for field in _field_names(kind)]
    for path in deeper:
        if path.partition(".")[2] == name:
            raise InputError(f"unknown parameter {name!r}; did you mean {path!r}?")
    raise InputError(unknown_name("parameter", name, [*_PLAIN, *_NESTED, "policies.NAME", *deeper]))


def _label(value: object) -> object:
    if isinstance(value, Case | Design):
        return value.name
    if isinstance(value, Path | dt.date):
        return str(value)
    if isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or describe_policy(value)


def changed_run(base: Mapping[str, Any], values: Changes, cases: dict[object, Case]) -> Run:
    """The run whose fields are `base`, with these changes. `cases` keeps the cases it makes."""
    groups = _grouped(values)
    whole = {name: groups[name].pop("", value) for name, value in base.items()}
    source, start, days = whole["case"], whole["start"], whole_number("days", whole["days"], 1)
    if source is None:
        raise InputError("a sweep needs a case")
    # A case that does not depend on the dates is read once.
    loaded = (id(source), str(start), days) if is_made_to_fit(source) else id(source)
    if loaded not in cases:
        cases[loaded], _ = resolve(source, whole["design"], start=start, days=days)
    edited = (loaded, *((name, id(value)) for name, value in groups["case"].items()))
    if edited not in cases:
        cases[edited] = changed(cases[loaded], groups["case"], "case")
    case = whole["case"] = cases[edited]
    design = resolve(case, whole["design"])[1]
    whole["design"] = changed(design, groups["design"], "design")
    whole["solver"] = changed(whole["solver"], groups["solver"], "solver")
    whole["policies"] = _changed_policies(case, whole["policies"], groups["policies"])
    return Run(**whole)


def _field_names(thing: Any) -> list[str]:
    return [field.name for field in fields(thing) if field.init] if is_dataclass(thing) else []


def _grouped(changes: Changes) -> dict[str, dict[str, Any]]:
    """The changes, grouped by the first part of each dotted name."""
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        groups[head][rest] = value
    return groups


def changed(thing: Any, changes: Changes, where: str) -> Any:
    """A copy with the named fields changed, all at once, so that only final values need agree."""
    thing = changes.get("", thing)
    changes = {path: value for path, value in changes.items() if path}
    if not changes:
        return thing
    if where == "design.settlements":
        return _changed_rules(rules_by_name(thing), changes, where)
    if isinstance(thing, Mapping):
        return {**thing, **changes}
    if isinstance(thing, list | tuple) and all(hasattr(row, "name") for row in thing):
        return _changed_rows(thing, changes, where)
    if not (names := _field_names(thing)):
        raise InputError(
            f"{where} is a {type(thing).__name__}, which has no dataclass fields for "
            f"{next(iter(changes))!r} to name; sweep over whole values of {where}"
        )
    values = {}
    for name, inner in _grouped(changes).items():
        if name not in names:
            valid = [f"{where}.{other}" for other in names]
            raise InputError(unknown_name("parameter", f"{where}.{name}", valid))
        values[name] = changed(getattr(thing, name), inner, f"{where}.{name}")
    return replace(thing, **values)


def _by_key(changes: Changes, keys: Collection[str], kind: str) -> dict[str, dict[str, Any]]:
    """The changes, grouped by which of `keys` each name starts with. A key may hold dots."""
    by_key: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in changes.items():
        if not (fits := [key for key in keys if f"{path}.".startswith(f"{key}.")]):
            raise InputError(unknown_name(kind, path.partition(".")[0], keys))
        key = max(fits, key=len)
        by_key[key][path[len(key) + 1 :]] = value
    return by_key


def _changed_rules(rules: Mapping[str, Any], changes: Changes, where: str) -> list[Any]:
    """Each name is RULE.FIELD."""
    by_rule = _by_key(changes, rules, "settlement rule")
    return [changed(rule, by_rule[name], f"{where}.{name}") for name, rule in rules.items()]


def _changed_rows(rows: Any, changes: Changes, where: str) -> list[Any]:
    """Each name is ROW.FIELD. A row's own name beats its technology, which beats `*`."""
    keys = [("*", getattr(row, "technology", row.name), row.name) for row in rows]
    valid = {key for row_keys in keys for key in row_keys}
    by_key: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in changes.items():
        key, _, name = path.rpartition(".")
        if not key:
            raise InputError(f"{where}.{path} needs a row and a field, as in {where}.NAME.FIELD")
        if key not in valid:
            raise InputError(f"{where}: {unknown_name('name or technology', key, valid)}")
        by_key[key][name] = value
    result = []
    for row, row_keys in zip(rows, keys, strict=True):
        own = {name: value for key in row_keys for name, value in by_key[key].items()}
        result.append(changed(row, own, f"{where}.{row.name}"))
    return result


def _changed_policies(case: Case, policies: Mapping[str, Any], changes: Changes) -> dict[str, Any]:
    """Each name is WHO or WHO.FIELD, where WHO is a participant, an owner or a technology."""
    keys, result = policy_keys(case, policies), dict(policies)
    for key, inner in _by_key(changes, keys, "participant or technology").items():
        if key not in policies and "" not in inner:
            raise InputError(f"policies.{key}.{next(iter(inner))}: give {key!r} a policy first")
        result[key] = changed(policies.get(key), inner, f"policies.{key}")
    return result
