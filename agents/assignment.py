"""Gives every participant its policy."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

from gateclosure.agents.policies import base
from gateclosure.agents.policies.base import AlwaysUpdate, Plant, Truthful, owners, plants_of
from gateclosure.agents.policies.forecasting import WithSkill
from gateclosure.agents.policies.offering import TradePolicy
from gateclosure.cases.case import Case
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.cases.validation import ISO_ACCOUNTS
from gateclosure.common.errors import DataWarning, InputError, refuse_unknown, some_names
from gateclosure.settlement.design import Design

_Decider = base.ForecastPolicy | base.OfferPolicy | TradePolicy | base.JointPolicy
Policies = Mapping[str, _Decider | WithSkill]
_Resource = ThermalUnit | Renewable | Storage | Load
# What each kind of agent asks of its policy. The first is a must.
_METHODS = {
    ThermalUnit: ("offer",),
    Storage: ("offer",),
    Renewable: ("submit", "offer_price"),
    Load: ("submit", "bid"),
    type(None): ("trade",),
}


def assign_policies(case: Case, design: Design, policies: Policies) -> dict[str, object]:
    """Each agent's policy, by name. A name overrides an owner, and an owner a technology.

    Each member of a technology gets its own copy. So does any agent whose policy learns, which
    would otherwise carry one run's lessons into the next, or one agent's profit to another.
    An owner's plants share one, and the owner is then an agent too.
    """
    policy_keys(case, policies)
    assigned: dict[str, object] = {}
    keys, owned = _keys(case, policies), _owner_keys(case, policies)
    for row in _resources(case):
        if (key := keys.get(row.name)) is None:
            assigned[row.name] = AlwaysUpdate() if isinstance(row, Renewable | Load) else Truthful()
            continue
        policy = policies[key] if key == row.name else copy.deepcopy(policies[key])
        if key in owned:
            policy = _share_of(policy, owned[key])
        if key in owned and not getattr(decider_of(policy), "by_plant", False):
            assigned[row.name] = _following(key, row, policy, assigned, design)
        else:
            assigned[row.name] = _checked(row.name, row, policy, design)
    for name in trader_names(case, policies):
        _check_trader(name, design)
        assigned[name] = _checked(name, None, policies[name], design)
    _review_entries(case, policies, keys)
    return assigned


def given_policies(case: Case, design: Design, policies: Policies) -> dict[str, object]:
    """The policies of only those agents that an entry of `policies` applies to."""
    assigned = assign_policies(case, design, policies)
    others = {row.name for row in _resources(case)} - _keys(case, policies).keys()
    return {name: policy for name, policy in assigned.items() if name not in others}


def trader_names(case: Case, policies: Policies) -> list[str]:
    """A trader owns nothing in the case, so it exists by being given a policy that trades."""
    free = policies.keys() - {row.name for row in _resources(case)}
    trading = (key for key in free if hasattr(policies[key], "trade"))
    return sorted(k for k in trading if isinstance(k, str) and not isinstance(policies[k], type))


def policy_keys(case: Case, policies: Policies) -> set[str]:
    """The names, owners and technologies that can have a policy. Refuses any other key."""
    if not isinstance(policies, Mapping):
        raise InputError(f"policies must map names or technologies to policies, not {policies!r}")
    valid = {key for row in _resources(case) for key in (row.name, technology_key(row))}
    valid |= {*trader_names(case, policies), *owners(case)}
    refuse_unknown("participant or technology", policies, valid)
    return valid


def with_timing(case: Case, policies: Policies, timing: Mapping[str, Any]) -> Policies:
    """`policies` with those of some producers, or of owners' producers, replaced.

    Each keeps its forecast skill.
    """
    changed, keys, owned = dict(policies), _keys(case, policies), _owner_keys(case, policies)
    for player, new in timing.items():
        for name in (x.name for x in plants_of(case, player) if isinstance(x, Renewable)):
            old = policies.get(key := keys.get(name, ""))
            old = _share_of(old, owned[key]) if key in owned else old
            changed[name] = replace(old, policy=new) if isinstance(old, WithSkill) else new
    return changed


def lost_to_timing(case: Case, policies: Policies, players: Iterable[str]) -> list[str]:
    """The keys whose choice of what to file `with_timing` would take from all that they reach."""
    plants = (plant for player in players for plant in plants_of(case, player))
    timed, keys = {x.name for x in plants if isinstance(x, Renewable)}, _keys(case, policies)
    lost = set(keys.values()) - {key for name, key in keys.items() if name not in timed}
    return sorted(key for key in lost if not _is_default(policies[key]))


def _is_default(policy: object) -> bool:
    return type(decider_of(policy)) is AlwaysUpdate


def undecided(case: Case, policies: Policies) -> list[str]:
    """The renewables with a forecast to correct, and no policy given for it beyond a skill."""
    skills = {key for key, x in policies.items() if isinstance(x, WithSkill) and _is_default(x)}
    chosen = {name for name, key in _keys(case, policies).items() if key not in skills}
    return [x.name for x in case.renewables if (x.actual_mw or x.vintages) and x.name not in chosen]


def participants_of(case: Case, policies: Policies, key: str) -> list[str]:
    """The participant of that name, or else all that have it as their owner or technology."""
    rows = _resources(case)
    if key in (*(row.name for row in rows), *trader_names(case, policies)):
        return [key]
    return [row.name for row in rows if key in (getattr(row, "owner", ""), technology_key(row))]


def technology_key(row: _Resource) -> str:
    return getattr(row, "technology", "load")


def _resources(case: Case) -> list[_Resource]:
    return [*case.thermal_units, *case.renewables, *case.storage, *case.loads]


def decider_of(policy: object) -> object:
    """The policy itself, without any skill that it was given with."""
    return policy.policy if isinstance(policy, WithSkill) else policy


def _asked(row: _Resource | None) -> tuple[str, ...]:
    return next(methods for kind, methods in _METHODS.items() if isinstance(row, kind))


def _owner_keys(case: Case, policies: Policies) -> dict[str, list[Plant]]:
    named = policies.keys() - trader_names(case, policies)
    return {name: plants for name, plants in owners(case).items() if name in named}


def _keys(case: Case, policies: Policies) -> dict[str, str]:
    """By participant, for those that have an entry: its key."""
    keys = {row.name: _key(case, row, policies) for row in _resources(case)}
    for owner, plants in _owner_keys(case, policies).items():
        for plant in plants:
            if plant.name not in policies and _serves(policies[owner], plant):
                keys[plant.name] = owner
    return {name: key for name, key in keys.items() if key is not None}


def _serves(policy: object, plant: Plant) -> bool:
    """Whether an owner's policy has anything to say for one of its plants."""
    decider = decider_of(policy)
    if isinstance(decider, type) or not isinstance(plant, getattr(decider, "suits", object)):
        return False
    return any(callable(getattr(decider, method, None)) for method in ("decide", *_asked(plant)))


def _share_of(policy: Any, plants: list[Plant]) -> Any:
    """An owner pays for its forecasts once, and its producers split the fee."""
    if not isinstance(policy, WithSkill):
        return policy
    producers = sum(isinstance(plant, Renewable) for plant in plants)
    return replace(policy, usd_per_day=policy.usd_per_day / max(producers, 1))


def _following(
    owner: str, row: _Resource, policy: object, assigned: dict[str, object], design: Design
) -> object:
    """What a plant keeps. The first of an owner's plants also gives the owner its policy."""
    if owner not in assigned:
        assigned[owner] = decider_of(policy)
        _check_design(owner, assigned[owner], design)
    shared = base.OwnersPolicy(assigned[owner])
    has_skill = isinstance(policy, WithSkill) and isinstance(row, Renewable)
    return replace(cast(WithSkill, policy), policy=shared) if has_skill else shared


def _key(case: Case, row: _Resource, policies: Policies) -> str | None:
    """The entry that is a participant's by name or technology, if any."""
    key = row.name if row.name in policies else technology_key(row)
    if key not in policies:
        return None
    if key == "load" and row.name != "load":
        # Loads share this key with any unit of that technology. It goes to those whom it suits.
        policy = decider_of(policies[key])

        def suits(other: _Resource) -> bool:
            kind = getattr(policy, "suits", object)
            return isinstance(other, kind) and hasattr(policy, _asked(other)[0])

        if not suits(row) and any(suits(r) for r in _resources(case) if technology_key(r) == key):
            return None
    return key


def _review_entries(case: Case, policies: Policies, keys: Mapping[str, str]) -> None:
    """Refuses an owner's entry that reaches nobody, and warns of any other that may mislead."""
    owned, traders = _owner_keys(case, policies), trader_names(case, policies)
    rows, plants = _resources(case), base.plants_by_owner(case)
    for key, policy in policies.items():
        if key in owned:
            if any(_serves(policy, plant) for plant in owned[key]):
                continue
            raise InputError(
                f"{key}'s policy must be an object with a decide(views) method, or one that suits "
                f"any of {some_names([x.name for x in owned[key]])}, not {decider_of(policy)!r}"
            )
        reached = [row for row in rows if keys.get(row.name) == key]
        doubts = [*_doubts(key, decider_of(policy), reached, is_trader=key in traders)]
        if missed := [x.name for x in plants.get(key, ()) if keys.get(x.name) != key]:
            doubts.append(f"is not taken for that owner's, and does not go to {some_names(missed)}")
        for doubt in doubts:
            warnings.warn(f"the policy for {key!r} {doubt}", DataWarning, stacklevel=4)


def _doubts(key: str, policy: object, rows: list[_Resource], *, is_trader: bool) -> Iterator[str]:
    """The ways in which an entry may not do what its author meant."""
    names = [row.name for row in rows]
    if is_trader and rows:
        yield f"makes a trader of that name, and also goes to {some_names(names)}, by technology"
    elif key in names and len(names) > 1:
        names.remove(key)
        yield f"goes to the agent of that name, and also to {some_names(names)}, by technology"
    elif len({isinstance(row, Load) for row in rows}) > 1:
        units = [row.name for row in rows if not isinstance(row, Load)]
        yield f"goes to the loads, and also to {some_names(units)}, by technology"
    agents = [(row.name, _asked(row)) for row in rows]
    if is_trader:
        agents.append((key, _asked(None)))
    for method in ("submit", "bid", "offer", "offer_price", "trade"):
        silent = [name for name, asked in agents if method not in asked]
        if silent and callable(getattr(policy, method, None)):
            yield f"has a method, {method}(view), that is never called for {some_names(silent)}"


def _checked(name: str, row: _Resource | None, policy: object, design: Design) -> object:
    """The policy that the agent keeps. A trader has no row."""
    method = _asked(row)[0]
    if hasattr(decider_of(policy), "learn"):
        policy = copy.deepcopy(policy)
    decider = decider_of(policy) if method == "submit" else policy
    if isinstance(decider, type) or not callable(getattr(decider, method, None)):
        raise InputError(
            f"{name}'s policy must be an object with a {method}(view) method, not {decider!r}"
        )
    whose = f"{name}'s policy {type(decider).__name__}"
    if row and not isinstance(row, kind := getattr(decider, "suits", object)):
        raise InputError(f"{whose} is for a {kind.__name__}, not a {type(row).__name__}")
    _check_design(name, decider, design)
    return policy


def _check_trader(name: str, design: Design) -> None:
    if name in ISO_ACCOUNTS or not name.strip():
        raise InputError(f"a trader cannot be called {name!r}: it is blank or an ISO account")
    if design.real_time is None:
        raise InputError(
            f"trader {name!r} needs a real-time stage to be closed out in, and design "
            f"{design.name!r} has none"
        )


def _check_design(name: str, policy: object, design: Design) -> None:
    if check := getattr(policy, "check", None):
        try:
            check(design)
        except InputError as error:
            raise InputError(f"{name}'s policy {type(policy).__name__}: {error}") from None
