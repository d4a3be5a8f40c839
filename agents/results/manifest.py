"""Describes a run in its manifest, and builds its design again from that.

A manifest names the user's own rules and policies, and holds no code.
"""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from math import inf
from typing import Any

from gateclosure.agents.results import migrate
from gateclosure.agents.results.store import FORMAT_VERSION, refusing_damage
from gateclosure.cases.case import Case
from gateclosure.cases.profile import DAY_MINUTES
from gateclosure.common.digest import digest
from gateclosure.common.version import library_versions
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design
from gateclosure.settlement.rules import Settlement
from gateclosure.settlement.uplift import Uplift


def new_manifest(
    case: Case,
    design: Design,
    days: range,
    policies: Mapping[str, object],
    seed: int,
    outages: bool,
    solver: SolverOptions,
) -> dict[str, Any]:
    """The manifest of a run that has not begun. `case` has the design applied to it."""
    settings = {
        "case": case.name,
        "start": case.time_at(days[0] * DAY_MINUTES).date().isoformat(),
        "days": len(days),
        "design": design,
        "policies": {name: describe_policy(policy) for name, policy in policies.items()},
        "outages": bool(outages),
        "solver": solver,
    }
    return {
        "format_version": FORMAT_VERSION,
        "settings": as_settings(settings),
        "seed": int(seed),
        "inputs_hash": digest(case),
        "versions": library_versions(),
        "dates": [],
        "complete": False,
    }


def describe_policy(policy: object) -> str:
    """A policy's repr, or its class's name if the repr would differ in another process."""
    text = repr(policy)
    names = [field.name for field in fields(policy) if field.repr] if is_dataclass(policy) else []
    for name in names:
        held = getattr(policy, name, None)
        if is_dataclass(held):
            text = text.replace(repr(held), describe_policy(held))
    return type(policy).__qualname__ if " at 0x" in text else text


def as_settings(value: object) -> Any:
    """A value as a manifest holds it. Strict JSON has no infinity, so that is written as text."""
    return json.loads(json.dumps(value, default=_as_json), parse_constant=str)


def _as_json(value: Any) -> object:
    if not is_dataclass(value) or isinstance(value, type):
        return str(value)
    held = {x.name: getattr(value, x.name) for x in fields(value)}
    # A subclass that overrides the method is the user's own rule, which its fields cannot rebuild.
    if isinstance(value, Settlement) and type(value).payments is not Settlement.payments:
        return {"name": value.name or value.method, "rule": held}
    if isinstance(value, Uplift) and type(value).shortfall_usd is not Uplift.shortfall_usd:
        return {"name": type(value).__qualname__, "rule": held}
    return held


# They let a day be built where the rule is a user's own, and so is not at hand.
_STAND_INS = {"pricing": "lmp", "uplift": "nrel", "allocation": "load-share"}
# Fields with these endings changed the case, which is stored as they left it.
_APPLIED_TO_THE_CASE = ("_by_technology", "reserves", "revisions")


def stored_design(manifest: Mapping[str, Any], **given: object) -> Design:
    """A run's design, with its built-in settlement rules. `given` are the user's own rules."""
    with refusing_damage("the run is damaged or edited, in the design in its manifest"):
        stored = _with_infinities(migrate.design_settings(manifest))
        for choice in own_rules(manifest):
            stored[choice] = _STAND_INS[choice] if given.get(choice) is None else given[choice]
        built_in = [rule for rule in stored.pop("settlements") if not _is_own(rule)]
        stored["stages"] = [Stage(**stage) for stage in stored["stages"]]
        kept = {name: x for name, x in stored.items() if not name.endswith(_APPLIED_TO_THE_CASE)}
        return Design(**kept, settlements=built_in or ["two"])


def own_rules(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The names of the user's own rules among a run's pricing, uplift and allocation."""
    stored = manifest["settings"]["design"]
    return {choice: stored[choice]["name"] for choice in _STAND_INS if _is_own(stored.get(choice))}


def stored_settlements(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """A run's settlement rules as its manifest holds them, by name and in order."""
    listed = migrate.design_settings(manifest)["settlements"]
    return {x if isinstance(x, str) else x["name"] or x["method"]: x for x in listed}


def _is_own(stored: object) -> bool:
    return isinstance(stored, dict) and "rule" in stored


def _with_infinities(value: Any) -> Any:
    """A manifest writes them as text."""
    if isinstance(value, dict):
        return {key: x if key == "name" else _with_infinities(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_with_infinities, value))
    return {"Infinity": inf, "-Infinity": -inf}.get(value, value)
