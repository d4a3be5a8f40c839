"""The market as a PettingZoo environment, and with one agent as a Gymnasium environment."""

import copy
import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Env, spaces
from pettingzoo import ParallelEnv

from gateclosure.agents.assignment import Policies, with_timing
from gateclosure.agents.environment.spaces import Observer, is_due, remotes_for
from gateclosure.agents.model import MarketModel, lay_calendar, resolve
from gateclosure.agents.policies.base import RuleName, plants_of, refuse_settings
from gateclosure.cases.case import Case, parse_date
from gateclosure.cases.fields import NonNegative, Positive, whole_number
from gateclosure.cases.loading import is_made_to_fit, load_case
from gateclosure.cases.resources import Renewable
from gateclosure.cases.weather import random_stream
from gateclosure.common.errors import GateclosureError, InputError, refuse_unknown
from gateclosure.iso.solver.backends import SolverOptions
from gateclosure.settlement.design import Design

ByAgent = dict[str, Any]
_Date = dt.date | str | None


@dataclass(frozen=True)
class _Settings:
    """The ranges of `MarketEnv`'s arguments of these names."""

    settlement: RuleName
    update_cost_usd: NonNegative
    price_scale_usd_per_mwh: Positive


class MarketEnv(ParallelEnv):  # type: ignore[misc,type-arg,unused-ignore]
    """A market in which a step is a gate at which some agent has a choice.

    An agent's reward, in dollars, is its profit on any day settled before the next step, less the
    cost of updating. An owner is one agent, with the totals of its plants.
    docs/guide/learning.md lays out the actions and observations.

    Args:
        case: A `Case`, a built-in name or a path.
        design: A `Design`, a preset's name or a path. By default the case's own.
        settlement: The name of the design's settlement rule that pays the rewards.
        producers: Renewables that are agents, by name, technology or owner. By default all whose
            forecast can be wrong, or none if there are `units`.
        update_cost_usd: $ for each correction at an intraday gate. Default 0.
        policies: The policies of everyone else, by participant, owner or technology. An agent
            keeps only its `WithSkill`. By default the others are truthful and always update.
        start: An episode's first delivery day. By default the case's first.
        days: Delivery days in an episode. Default 1.
        solver: The solver's options. By default `SolverOptions()`.
        units: Thermal and storage units that are agents, by name or technology. Each chooses its
            prices. Default none.
        actions: What producers choose. The default, `["update"]`, is one bit: whether to correct
            the forecast. `"file"` (MW) and `"offer"` (price), alone or together, are continuous.
        block_h: The hours that each number of a continuous action covers. It divides 24. Default 1.
        observe: What to add to each observation, of `"prices"` and `"positions"`. Default neither.
        price_scale_usd_per_mwh: The $/MWh that an action of 1 adds to an offer, and the price that
            is observed as 0.5. Default 100.
        last_start: With it, each episode's first day is drawn from its seed, evenly from `start`
            to this day. Default none.
    """

    metadata = {"name": "gateclosure_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(
        self,
        case: Case | str | Path,
        design: Design | str | Path | None = None,
        *,
        settlement: str,
        producers: Sequence[str] | None = None,
        update_cost_usd: float = 0.0,
        policies: Policies | None = None,
        start: dt.date | str | None = None,
        days: int = 1,
        solver: SolverOptions | None = None,
        units: Sequence[str] = (),
        actions: Sequence[str] = ("update",),
        block_h: int = 1,
        observe: Sequence[str] = (),
        price_scale_usd_per_mwh: float = 100.0,
        last_start: dt.date | str | None = None,
    ) -> None:
        self.settlement, self.update_cost_usd = settlement, update_cost_usd
        self.price_scale_usd_per_mwh = scale = price_scale_usd_per_mwh
        refuse_settings(_Settings(settlement, update_cost_usd, scale), "MarketEnv")
        self._case, self._design = resolve(case, design, start=start, days=days)
        refuse_unknown("settlement rule", [settlement], self._design.settlement_rules)
        # Such a case is made again for each episode, as `simulate` would make it for those days.
        self._source = case if is_made_to_fit(case) else self._case
        self._dates: dict[str, Any] = {"start": start, "last_start": last_start, "days": days}
        self._policies, self._solver = policies or {}, solver
        self._remotes = remotes_for(
            self._case, self._design, producers, units, actions, block_h, scale
        )
        self._observer = Observer(observe, self._design.stages[0].name, scale)
        self.possible_agents = names = list(self._remotes)
        self.agents: list[str] = []
        self._next_seed = 0
        self._model = self._new_model(0, **self._dates)
        shape = (self._observer.size,)
        self.observation_spaces = {name: spaces.Box(-1.0, 1.0, shape, np.float32) for name in names}
        self.action_spaces: ByAgent = {name: self._remotes[name].space for name in names}

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def single_agent(self) -> "Env[Any, Any]":
        """This market as a `gymnasium.Env`. It must have one agent."""
        return SingleAgentEnv(self)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Begin an episode. Each agent's info has the episode's `seed` and its `start` date.

        Args:
            seed: Of the forecast revisions, the policies' draws and any drawn first day. By default
                the one after the last episode's, starting from 0.
            options: Any of `start`, `last_start` and `days`, for this episode alone. A `start`
                without a `last_start` is the day itself. Any other key is an error. Default none.
        """
        seed = whole_number("the seed", self._next_seed if seed is None else seed, 0)
        if not isinstance(options, Mapping | None):
            raise InputError(f"options must be a dict, not {options!r}")
        # PettingZoo's own test of an environment passes one called "options".
        given = {key: value for key, value in (options or {}).items() if key != "options"}
        refuse_unknown("option", given, self._dates)
        if "start" in given:
            given.setdefault("last_start", None)
        self._model = model = self._new_model(seed, **self._dates | given)
        self._next_seed, self.agents = seed + 1, []
        self._run_to_a_choice()
        self.agents = list(self.possible_agents)
        start = model.case.start + dt.timedelta(model.calendar.days[0])
        return self._observe(), {name: {"seed": seed, "start": start} for name in self.agents}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Close the gate, and go on to the next at which some agent has a choice.

        Args:
            actions: For every agent, by name, a member of its action space.
        """
        names, remotes, gate = self.agents, self._remotes, self._model.next_gate
        if not names or gate is None:
            raise GateclosureError("no episode is under way; call reset")
        if not isinstance(actions, Mapping) or set(actions) != set(names):
            raise InputError(f"give an action for each of {names}, not {actions!r}")
        orders = {name: remotes[name].read(name, actions[name], gate) for name in names}
        before_usd = self._profit_usd()
        for name in names:
            remotes[name].obey(orders[name])
        self._model.step()
        cost_usd = {name: self.update_cost_usd * remotes[name].corrected for name in names}
        self._run_to_a_choice()
        rewards = {x: usd - before_usd[x] - cost_usd[x] for x, usd in self._profit_usd().items()}
        observations, ended = self._observe(), dict.fromkeys(names, not self._model.running)
        self.agents = names if self._model.running else []
        return observations, rewards, ended, dict.fromkeys(names, False), {n: {} for n in names}

    def _new_model(self, seed: int, start: _Date, last_start: _Date, days: int) -> MarketModel:
        days = whole_number("days", days, 1)
        if last_start is not None:
            start = self._drawn_start(seed, start, parse_date(last_start), days)
        case = load_case(self._source, start=start, days=days)
        units: ByAgent = {name: x for name, x in self._remotes.items() if hasattr(x, "offer")}
        producers: ByAgent = {name: x for name, x in self._remotes.items() if name not in units}
        policies = with_timing(case, copy.deepcopy(self._policies), producers)
        return MarketModel(
            case,
            self._design,
            policies={**policies, **units},
            start=start,
            days=days,
            rng=seed,
            solver=self._solver,
            collect=False,
        )

    def _drawn_start(self, seed: int, start: _Date, last: dt.date, days: int) -> dt.date:
        first = self._case.start if start is None else parse_date(start)
        if last < first:
            raise InputError(f"last_start, {last}, is before start, {first}")
        if isinstance(self._source, Case):
            # A range that leaves the data fails now, and not at some draw deep into training.
            for day in (first, last):
                lay_calendar(self._case, self._design, day, days, outages=False)
        later_days = random_stream(seed, "start").integers((last - first).days + 1)
        return first + dt.timedelta(int(later_days))

    def _run_to_a_choice(self) -> None:
        parts = {part for remote in self._remotes.values() for part in remote.parts}
        for remote in self._remotes.values():
            remote.obey({})
        while (gate := self._model.next_gate) and not any(is_due(x, gate) for x in parts):
            self._model.step()
        self._model.settled_days.clear()

    def _profit_usd(self) -> dict[str, float]:
        agents = self._model.participants
        return {
            name: sum(
                agents[x.name].profit_usd[self.settlement] for x in plants_of(self._case, name)
            )
            for name in self.agents
        }

    def _observe(self) -> ByAgent:
        if (gate := self._model.next_gate) is None:
            return {name: np.zeros(self._observer.size, np.float32) for name in self.agents}
        open_gate, observations = self._model.open_gate(gate), {}
        agents: ByAgent = self._model.participants
        for name in self.agents:
            plants = plants_of(self._case, name)
            steered = [x for x in plants if isinstance(x, Renewable)] or plants
            views = [agents[x.name].view(open_gate) for x in steered]
            observations[name] = self._observer.observe(gate, views)
        return observations


class SingleAgentEnv(Env):  # type: ignore[misc,type-arg,unused-ignore]
    """A market with one agent as a Gymnasium environment, from `MarketEnv.single_agent`."""

    def __init__(self, market: Any) -> None:
        if len(names := market.possible_agents) != 1:
            raise InputError(
                f"a Gymnasium environment has one agent, and this market has {names}; name one "
                "in producers or units, and give the others policies"
            )
        self._market, self._name = market, names[0]
        self.observation_space = market.observation_space(self._name)
        self.action_space = market.action_space(self._name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode. `options` may have `start`, `last_start` and `days`, and no other.

        Without a seed it draws one, so that workers with consecutive seeds share no episodes.
        """
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        observations, infos = self._market.reset(seed, options)
        return observations[self._name], infos[self._name]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return tuple(by_agent[self._name] for by_agent in self._market.step({self._name: action}))
