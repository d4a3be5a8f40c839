"""Makes a model's agents, each of the class that the user has chosen for it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any, TypeVar

import mesa

from gateclosure.agents.assignment import Policies, policy_keys, technology_key, trader_names
from gateclosure.agents.bidders import StorageAgent, ThermalAgent, TraderAgent
from gateclosure.agents.forecasters import Forecaster, LoadAgent, ProducerAgent
from gateclosure.agents.iso import IsoAgent
from gateclosure.agents.owners import OwnerAgent
from gateclosure.agents.participants import Participant
from gateclosure.agents.policies.base import owners
from gateclosure.agents.policies.offering import TradeView, VirtualBid
from gateclosure.cases.case import Case
from gateclosure.common.errors import InputError, refuse_unknown

AgentClasses = Mapping[str, type[Participant] | type[IsoAgent]]
# Policies and agents, by name.
_Assigned = Mapping[str, object]
_Agents = dict[str, Participant]
_Agent = TypeVar("_Agent", bound=Participant | IsoAgent)
# In the order in which they submit.
_KINDS: dict[str, type[Participant]] = {
    "thermal_units": ThermalAgent,
    "storage": StorageAgent,
    "renewables": ProducerAgent,
    "loads": LoadAgent,
}


class NoBids:
    """The policy of a trader that was given only a class."""

    def trade(self, view: TradeView) -> list[VirtualBid]:
        return []


class Roster:
    """The agent classes by key. A name overrides an owner, and an owner overrides a technology."""

    def __init__(self, case: Case, classes: AgentClasses, policies: Policies) -> None:
        if not isinstance(classes, Mapping):
            raise InputError(f"agent_classes must map names to classes, not {classes!r}")
        policy_keys(case, policies)
        self._case, self._classes, self.policies = case, dict(classes), dict(policies)
        for key, kind in classes.items():
            if not (isinstance(kind, type) and issubclass(kind, Participant | IsoAgent)):
                raise InputError(
                    f"the agent class for {key!r} must be a subclass of one of ours, such as "
                    f"ProducerAgent, not {kind!r}; any other agent joins as Kind(model)"
                )
            if issubclass(kind, TraderAgent) and all(key != x.name for x, *_ in self._rows()):
                self.policies.setdefault(key, NoBids())

    def check(self, assigned: _Assigned) -> None:
        """Refuse a class that no agent would get."""
        reached: dict[str, set[type]] = {IsoAgent.name: {IsoAgent}}
        places = [(keys, base) for _, keys, base in self._rows()]
        places += [((name,), TraderAgent) for name in trader_names(self._case, self.policies)]
        places += [((name,), OwnerAgent) for name in owners(self._case) if name in assigned]
        for keys, base in places:
            for key in keys:
                reached.setdefault(key, set()).add(base)
        refuse_unknown("participant or technology", self._classes, reached)
        for key, kind in self._classes.items():
            if issubclass(kind, tuple(reached[key])):
                continue
            if issubclass(kind, OwnerAgent) and key in owners(self._case):
                raise InputError(f"owner {key!r} is an agent only if it is given a policy")
            bases = " or ".join(sorted(base.__name__ for base in reached[key]))
            raise InputError(f"the class for {key!r} must be a {bases}, not a {kind.__name__}")

    def class_for(self, base: type[_Agent], *keys: str) -> type[_Agent]:
        given: list[Any] = [self._classes.get(key, object) for key in keys]
        return next((kind for kind in given if issubclass(kind, base)), base)

    def participants(self, model: mesa.Model, assigned: _Assigned, seed: int) -> _Agents:
        """An agent for each plant, load and trader, in the order in which they submit."""
        agents, forecasts = [], count()
        for row, keys, base in self._rows():
            place = (next(forecasts),) if issubclass(base, Forecaster) else ()
            kind: Any = self.class_for(base, *keys)
            agents.append(kind(model, row, *place, assigned[row.name], seed))
        for name in trader_names(self._case, self.policies):
            agents.append(self.class_for(TraderAgent, name)(model, name, assigned[name], seed))
        return {agent.name: agent for agent in agents}

    def new_owners(self, model: mesa.Model, made: _Agents, given: _Assigned, seed: int) -> _Agents:
        """An agent for each owner that is given a policy and is not among those `made` so far."""
        added: _Agents = {}
        for name, plants in reversed(owners(self._case).items()):
            if name in given and name not in made:
                own = [made[plant.name] for plant in plants]
                added[name] = self.class_for(OwnerAgent, name)(model, name, given[name], seed, own)
        return added

    def _rows(self) -> Iterator[tuple[Any, Sequence[str], type[Participant]]]:
        owned = owners(self._case)
        for table, base in _KINDS.items():
            for row in getattr(self._case, table):
                owner = [row.owner] if getattr(row, "owner", "") in owned else []
                yield row, (row.name, *owner, technology_key(row)), base
