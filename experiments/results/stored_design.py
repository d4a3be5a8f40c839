"""Builds a run's design again from its manifest, which names a user's rules and holds no code."""

from collections.abc import Mapping
from math import inf
from typing import Any

from gateclosure.experiments.results.reading import refusing_damage
from gateclosure.iso.design.design import Design
from gateclosure.iso.design.settlements import PLAIN
from gateclosure.iso.design.stage import Stage

# They let a day be built where the rule is a user's own, and so is not at hand.
_STAND_INS = {"pricing": "lmp", "uplift": "nrel", "allocation": "load-share"}
# Fields with these endings changed the case, which is stored as they left it.
_APPLIED_TO_THE_CASE = ("_by_technology", "reserves", "revisions")


def stored_design(manifest: Mapping[str, Any], **given: object) -> Design:
    """A run's design, with its built-in settlement rules. `given` are the user's own rules."""
    with refusing_damage("the run is damaged or edited, in the design in its manifest"):
        stored = _with_infinities(manifest["settings"]["design"])
        for choice in own_rules(manifest):
            stored[choice] = _STAND_INS[choice] if given.get(choice) is None else given[choice]
        built_in = [rule for rule in stored.pop("settlements", PLAIN) if not _is_own(rule)]
        stored["stages"] = [Stage(**stage) for stage in stored["stages"]]
        kept = {name: x for name, x in stored.items() if not name.endswith(_APPLIED_TO_THE_CASE)}
        return Design(**kept, settlements=built_in or ["two"])


def own_rules(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The names of the user's own rules among a run's pricing, uplift and allocation."""
    stored = manifest["settings"]["design"]
    return {choice: stored[choice]["name"] for choice in _STAND_INS if _is_own(stored.get(choice))}


def stored_settlements(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """A run's settlement rules as its manifest holds them, by name and in order."""
    listed = manifest["settings"]["design"].get("settlements", PLAIN)
    return {x if isinstance(x, str) else x["name"] or x["method"]: x for x in listed}


def own_rule_names(manifest: Mapping[str, Any]) -> list[str]:
    """Of all the user's own rules in a run, those of settlement too."""
    settlements = [name for name, rule in stored_settlements(manifest).items() if _is_own(rule)]
    return [*own_rules(manifest).values(), *settlements]


def _is_own(stored: object) -> bool:
    return isinstance(stored, dict) and "rule" in stored


def _with_infinities(value: Any) -> Any:
    """A manifest writes them as text."""
    if isinstance(value, dict):
        return {key: x if key == "name" else _with_infinities(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_with_infinities, value))
    return {"Infinity": inf, "-Infinity": -inf}.get(value, value)
