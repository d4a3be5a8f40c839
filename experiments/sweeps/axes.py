"""Sets any field of a case, design, solver or policy from a dotted name such as `design.gap`."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from gateclosure.common.errors import InputError, unknown_name
from gateclosure.iso.design.settlements import rules_by_name

# From the rest of a dotted name to its value. An empty name stands for the thing itself.
Changes = Mapping[str, Any]


def field_names(thing: Any) -> list[str]:
    return [field.name for field in fields(thing) if field.init] if is_dataclass(thing) else []


def grouped(changes: Changes) -> dict[str, dict[str, Any]]:
    """By the first part of each name."""
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        groups[head][rest] = value
    return groups


def changed(thing: Any, changes: Changes, where: str) -> Any:
    """All of an object's fields change at once, so that only their final values need agree."""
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
    if not (names := field_names(thing)):
        raise InputError(
            f"{where} is a {type(thing).__name__}, which has no dataclass fields for "
            f"{next(iter(changes))!r} to name; sweep over whole values of {where}"
        )
    values = {}
    for name, inner in grouped(changes).items():
        if name not in names:
            valid = [f"{where}.{other}" for other in names]
            raise InputError(unknown_name("parameter", f"{where}.{name}", valid))
        values[name] = changed(getattr(thing, name), inner, f"{where}.{name}")
    return replace(thing, **values)


def _by_key(changes: Changes, keys: Collection[str], kind: str) -> dict[str, dict[str, Any]]:
    """As `grouped`, where the first part is one of `keys` and may itself hold dots."""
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


def changed_policies(
    policies: Mapping[str, Any], changes: Changes, keys: set[str]
) -> dict[str, Any]:
    """Each name is WHO or WHO.FIELD, where WHO is one of `keys`."""
    result = dict(policies)
    for key, inner in _by_key(changes, keys, "participant or technology").items():
        if key not in policies and "" not in inner:
            raise InputError(f"policies.{key}.{next(iter(inner))}: give {key!r} a policy first")
        result[key] = changed(policies.get(key), inner, f"policies.{key}")
    return result
